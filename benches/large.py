"""Creation and crash recovery of very large arrays, on sparse files."""

import time
from collections.abc import Iterator
from functools import partial

from .engine import probe
from .rows import GIB, TIB, BenchError, Goal, Result, Row, Settings, Suite
from .stand import CSRAID, Members, Stand, open_stand

_GOAL = Goal("<", 2)


def _members(tebibytes: int) -> Members:
    """With room for the metadata, so that the array is no smaller than its name."""
    return Members("aio", size=tebibytes * (TIB // 4 + 4 * GIB), sparse=True)


def _timed_start(stand: Stand) -> float:
    start = time.monotonic()
    stand.mount(CSRAID, keep=True)
    return time.monotonic() - start


def _create(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    samples = []
    with open_stand(_members(16), settings) as stand:
        for _ in range(settings.rounds):
            samples.append(_timed_start(stand))
            if stand.capacity() < 16 * TIB:
                raise BenchError("the array is smaller than 16 TiB")
            stand.unmount()
            for name in stand.names:
                stand.blank(name)
    yield "create-16tib", Result(samples)


def _recover(tebibytes: int, names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    with open_stand(_members(tebibytes), settings) as stand:
        crash = probe("crash", *(stand.folder / name for name in stand.names))
        samples = [_timed_start(stand)]
        if not stand.status()["last_recovery"]["replayed_transactions"]:
            raise BenchError("the start replayed nothing")
    detail = f"journal {crash['journal_share']:.0%} full, {crash['pages']:,} checksum blocks"
    yield names.pop(), Result(samples, detail)


def _recovery(tebibytes: int) -> Suite:
    words = f"recovery from a full journal, {tebibytes} TiB"
    row = Row(f"recover-{tebibytes}tib", "large", words, goal=_GOAL, unit="s")
    return Suite([row], partial(_recover, tebibytes))


SUITES = [
    Suite([Row("create-16tib", "large", "creating 16 TiB", goal=_GOAL, unit="s")], _create),
    _recovery(1),
    _recovery(10),
]
