"""What a write costs: bytes on the members, and round trips to them."""

from collections.abc import Iterator
from dataclasses import replace

from .bdevperf import (
    CSRAID,
    DELAY_US,
    RAID0,
    RANDOM_READ,
    RANDOM_WRITE,
    WRITE,
    Array,
    Bdevperf,
    Members,
    Work,
    open_bdevperf,
)
from .rows import GIB, BenchError, Goal, Result, Row, Settings, Suite, compared

_SCATTERED = replace(RANDOM_WRITE, depth=32)


def bytes_per_byte(perf: Bdevperf, array: Array, work: Work, new: bool = False) -> Result:
    if new:
        perf.start_array(array)
    else:
        perf.prepare(array)
        # Restart it, so that the checkpoint that follows the fill is not counted.
        perf.start_array(array, keep=True)
    before = perf.counters(*perf.names)
    perf.run(work, seconds=2)
    host = perf.counters().written
    if new and host > perf.capacity():
        raise BenchError("the writes wrapped round, so not all of them were first writes")
    perf.stop_array()
    return Result([(perf.counters(*perf.names).written - before.written) / host])


def _bytes_suite(members: Members, cases: list[tuple[str, str, Work, float]]) -> Suite:
    def measure(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
        with open_bdevperf(members, settings) as perf:
            for name, _, work, _ in cases:
                if name in names:
                    yield name, bytes_per_byte(perf, CSRAID, work, new=members.sparse)

    rows = [Row(name, "bytes", label, goal=Goal("≤", most)) for name, label, _, most in cases]
    return Suite(rows, measure)


def _latency(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    read, write = (replace(work, depth=1) for work in (RANDOM_READ, RANDOM_WRITE))
    ours, copying, command = [], [], []
    with open_bdevperf(Members("delay"), settings) as perf:
        for _ in range(settings.rounds):
            perf.prepare(CSRAID)
            ours.append(1 / perf.run(write))
            perf.prepare(CSRAID.copying)
            copying.append(1 / perf.run(write))
            perf.prepare(RAID0)
            command.append((1 / perf.run(read) + 1 / perf.run(write)) / 2)
    result = compared(ours, command, 1e-6, "µs")
    result.default = compared(copying, command, 1e-6, "µs").samples
    yield "latency", result


_LATENCY = Row(
    "latency",
    "latency",
    f"member commands of {DELAY_US} µs that a 4 KiB write waits for in turn",
    "one command on raid0",
    Goal("≤", 3.3),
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
