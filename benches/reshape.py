"""How fast an array is reshaped, and what hosts notice of it."""

import time
from collections.abc import Iterator
from dataclasses import replace

from .bdevperf import ARRAY, CSRAID, RANDOM_READ, WRITE, Bdevperf, Members, open_bdevperf
from .rebuild import idle_rebuild
from .rows import GIB, KIB, BenchError, Result, Row, Settings, Suite, at_least, compared

_MEMBERS = Members(size=GIB, count=CSRAID.width + 1)
_PATIENCE = 120


def _prepare(perf: Bdevperf) -> None:
    """bdevperf writes zeros unless it is to verify them, and a reshape passes zeros over."""
    perf.start_array(CSRAID)
    perf.fill(replace(WRITE, pattern="verify"))


def _begin(perf: Bdevperf) -> None:
    perf.rpc("bdev_csraid_reshape", name=ARRAY, add=perf.names[-1:], force=True)


def _finish(perf: Bdevperf, used_blocks: int) -> None:
    deadline = time.monotonic() + _PATIENCE
    while (status := perf.status())["reshape"]:
        if time.monotonic() > deadline:
            raise BenchError(f"the reshape does not end: {status['reshape']}")
        time.sleep(0.002)
    if status["state"] != "online" or status["used_blocks"] < 0.999 * used_blocks:
        raise BenchError(f"the reshape has not moved all {used_blocks} blocks: {status}")
    perf.filled = None


def _idle_rates(perf: Bdevperf) -> tuple[float, float]:
    """Bytes of hosts' data a second that a reshape covers, and a rebuild of the same array."""
    _prepare(perf)
    capacity, used = perf.capacity(), perf.status()["used_blocks"]
    rebuild = idle_rebuild(perf, capacity)
    start = time.monotonic()
    _begin(perf)
    _finish(perf, used)
    return capacity / (time.monotonic() - start), capacity / rebuild


def _host_rates(perf: Bdevperf) -> tuple[float, float]:
    """Bytes a second that a host reads during a reshape, and before it."""
    _prepare(perf)
    used = perf.status()["used_blocks"]
    with perf.running(RANDOM_READ, seconds=3):
        start = perf.counters()
        time.sleep(0.7)
        before = perf.counters().rate_since(start)
        _begin(perf)
        first = perf.counters()
        time.sleep(1.2)
        last, is_under_way = perf.counters(), perf.status()["reshape"]
    if not is_under_way or last.seconds > start.seconds + 2.8:
        raise BenchError("the reshape and the host ran together too briefly; is the machine busy?")
    _finish(perf, used)
    return last.rate_since(first), before


def _measure(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    with open_bdevperf(_MEMBERS, settings) as perf:
        for name, rates, unit in [
            ("reshape-idle", _idle_rates, (GIB, "GiB/s")),
            ("reshape-host-read", _host_rates, (4 * KIB * 1000, "kIOPS")),
        ]:
            if name in names:
                ours, peers = zip(*(rates(perf) for _ in range(settings.rounds)), strict=True)
                yield name, compared(list(ours), list(peers), *unit)


_ROWS = [
    Row("reshape-idle", "reshape", "rate from 4+1 to 5+1, array full", "rebuild", at_least(0.5)),
    Row("reshape-host-read", "reshape", "4 KiB random read meanwhile", "before", at_least(0.7)),
]

SUITES = [Suite(_ROWS, _measure)]
