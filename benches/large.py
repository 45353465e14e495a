"""Creation of a very large array, on sparse files."""

import time
from collections.abc import Iterator

from .bdevperf import CSRAID, Bdevperf, Members, open_bdevperf
from .rows import GIB, TIB, BenchError, Goal, Result, Row, Settings, Suite


def _members(tebibytes: int) -> Members:
    """With room for the metadata, so that the array is no smaller than its name."""
    return Members("aio", size=tebibytes * (TIB // 4 + 4 * GIB), sparse=True)


def timed_start(perf: Bdevperf) -> float:
    start = time.monotonic()
    perf.start_array(CSRAID, keep=True)
    return time.monotonic() - start


def _create(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    samples = []
    with open_bdevperf(_members(16), settings) as perf:
        for _ in range(settings.rounds):
            samples.append(timed_start(perf))
            if perf.capacity() < 16 * TIB:
                raise BenchError("the array is smaller than 16 TiB")
            perf.stop_array()
            for name in perf.names:
                perf.replace_with_blank(name)
    yield "create-16tib", Result(samples)


_CREATE = Row("create-16tib", "large", "creating 16 TiB", goal=Goal("<", 2), unit="s")

SUITES = [Suite([_CREATE], _create)]
