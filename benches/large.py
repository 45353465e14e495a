"""Creation and crash recovery of very large arrays, on sparse files."""

import time
from collections.abc import Iterator
from functools import partial

from .bdevperf import CSRAID, Bdevperf, Members, open_bdevperf
from .engine import probe
from .rows import GIB, TIB, BenchError, Goal, Result, Row, Settings, Suite

_GOAL = Goal("<", 2)


def _members(tebibytes: int) -> Members:
    """With room for the metadata, so that the array is no smaller than its name."""
    return Members("aio", size=tebibytes * (TIB // 4 + 4 * GIB), sparse=True)


def _timed_start(perf: Bdevperf) -> float:
    start = time.monotonic()
    perf.start_array(CSRAID, keep=True)
    return time.monotonic() - start


def _create(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    samples = []
    with open_bdevperf(_members(16), settings) as perf:
        for _ in range(settings.rounds):
            samples.append(_timed_start(perf))
            if perf.capacity() < 16 * TIB:
                raise BenchError("the array is smaller than 16 TiB")
            perf.stop_array()
            for name in perf.names:
                perf.replace_with_blank(name)
    yield "create-16tib", Result(samples)


def _recover(tebibytes: int, names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    with open_bdevperf(_members(tebibytes), settings) as perf:
        crash = probe("crash", *(perf.folder / name for name in perf.names))
        samples = [_timed_start(perf)]
        if not perf.status()["last_recovery"]["replayed_transactions"]:
            raise BenchError("the start replayed nothing")
    detail = f"journal {crash['journal_share']:.0%} full, {crash['pages']:,} checksum blocks"
    yield names.pop(), Result(samples, detail)


def _recovery(tebibytes: int) -> Suite:
    label = f"recovery from a full journal, {tebibytes} TiB"
    row = Row(f"recover-{tebibytes}tib", "large", label, goal=_GOAL, unit="s")
    return Suite([row], partial(_recover, tebibytes))


SUITES = [
    Suite([Row("create-16tib", "large", "creating 16 TiB", goal=_GOAL, unit="s")], _create),
    _recovery(1),
    _recovery(10),
]
