"""What a write costs: bytes on the members, and round trips to them."""

from collections.abc import Iterator
from dataclasses import replace

from .rows import GIB, BenchError, Goal, Result, Row, Settings, Suite, compared
from .stand import (
    CSRAID,
    DELAY_US,
    RAID0,
    RANDOM_READ,
    RANDOM_WRITE,
    WRITE,
    Members,
    Stand,
    Work,
    open_stand,
)

_SCATTERED = replace(RANDOM_WRITE, depth=32)


def _bytes_per_byte(stand: Stand, work: Work, new: bool) -> Result:
    if new:
        stand.mount(CSRAID)
    else:
        stand.prepare(CSRAID)
        # The fill's checkpoint is not this row's to pay for.
        stand.mount(CSRAID, keep=True)
    before = stand.counters(*stand.names)
    stand.run(work, seconds=2)
    host = stand.counters().written
    if new and host > stand.capacity():
        raise BenchError("the writes wrapped round, so not all of them were first writes")
    stand.unmount()
    return Result([(stand.counters(*stand.names).written - before.written) / host])


def _bytes_suite(members: Members, cases: list[tuple[str, str, Work, float]]) -> Suite:
    def measure(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
        with open_stand(members, settings) as stand:
            for name, _, work, _ in cases:
                if name in names:
                    yield name, _bytes_per_byte(stand, work, new=members.sparse)

    rows = [Row(name, "bytes", words, goal=Goal("≤", most)) for name, words, _, most in cases]
    return Suite(rows, measure)


def _latency(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    read, write = (replace(work, depth=1) for work in (RANDOM_READ, RANDOM_WRITE))
    ours, copying, allowed = [], [], []
    with open_stand(Members("delay"), settings) as stand:
        for _ in range(settings.rounds):
            stand.prepare(CSRAID)
            ours.append(1 / stand.run(write))
            stand.prepare(CSRAID.copying)
            copying.append(1 / stand.run(write))
            stand.prepare(RAID0)
            allowed.append(1 / stand.run(read) + 3 / stand.run(write))
    result = compared(ours, allowed, 1e-6, "µs")
    result.default = compared(copying, allowed, 1e-6, "µs").samples
    yield "latency", result


_LATENCY = Row(
    "latency",
    "latency",
    f"4 KiB random write, depth 1, members of {DELAY_US} µs",
    "one read and three writes on raid0",
    Goal("≤", 1.10),
)

SUITES = [
    Suite([_LATENCY], _latency),
    _bytes_suite(
        Members(),
        [
            ("bytes-random", "4 KiB random, depth 32, malloc", _SCATTERED, 3.6),
            ("bytes-overwrite", "256 KiB sequential overwrite, malloc", WRITE, 1.56),
        ],
    ),
    _bytes_suite(
        Members("aio"),
        [
            ("bytes-aio-random", "4 KiB random, depth 32, aio", _SCATTERED, 3.6),
            ("bytes-aio-overwrite", "256 KiB sequential overwrite, aio", WRITE, 1.56),
        ],
    ),
    _bytes_suite(
        Members("aio", size=16 * GIB, sparse=True),
        [("bytes-aio-first", "256 KiB sequential first write, aio", WRITE, 1.30)],
    ),
]
