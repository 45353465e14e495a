"""Creation and crash recovery of very large arrays, on sparse files."""

import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

from .rows import GIB, TIB, BenchError, Goal, Result, Row, Settings, Suite
from .stand import CSRAID, RANDOM_WRITE, Members, Stand, open_stand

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


def _kill_at_fullest(stand: Stand) -> float:
    """Kills the process under load, when its journal is as full as it gets. Returns how full."""

    def fullness() -> float:
        status = stand.status()
        return float(status["journal_used_blocks"] / status["journal_blocks"])

    # Flushes would only make the journal take longer to fill.
    stand.mount(replace(CSRAID, power_loss_protected=True), keep=True)
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(stand.run, replace(RANDOM_WRITE, depth=32), 100)
        try:
            peak = 0.0
            # A checkpoint has ended when the level falls. The next climb is then cut near the top.
            while not run.done() and peak <= (level := fullness()) < 0.95:
                peak = level
            while not run.done() and (level := fullness()) < 0.95 * peak:
                peak *= 0.9999
            if run.done():
                raise BenchError(f"the journal never filled, at {run.result():.0f} writes a second")
        finally:
            stand.process.kill()
    return level


def _recover(tebibytes: int, names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    samples, levels, replayed = [], [], []
    with open_stand(_members(tebibytes), settings) as stand:
        for _ in range(min(settings.rounds, 3)):
            levels.append(_kill_at_fullest(stand))
            stand.start()
            samples.append(_timed_start(stand))
            replayed.append(stand.status()["last_recovery"]["replayed_transactions"])
    level, transactions = statistics.median(levels), statistics.median(replayed)
    yield names.pop(), Result(samples, f"journal {level:.0%} full, {transactions:,.0f} replayed")


def _recovery(tebibytes: int) -> Suite:
    words = f"recovery after `kill -9`, {tebibytes} TiB"
    row = Row(f"recover-{tebibytes}tib", "large", words, goal=_GOAL, unit="s")
    return Suite([row], partial(_recover, tebibytes))


SUITES = [
    Suite([Row("create-16tib", "large", "creating 16 TiB", goal=_GOAL, unit="s")], _create),
    _recovery(1),
    _recovery(10),
]
