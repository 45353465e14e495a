"""How fast a member is rebuilt, and what hosts keep meanwhile."""

import math
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

from .bdevperf import (
    ARRAY,
    CSRAID,
    RAID5F,
    RANDOM_READ,
    RANDOM_WRITE,
    WRITE,
    Bdevperf,
    Counters,
    Members,
    Work,
    open_bdevperf,
)
from .rows import GIB, KIB, MIB, BenchError, Goal, Result, Row, Settings, Suite, at_least, compared

# Large enough that a tenth of a rebuild still takes many times as long as an RPC.
_MEMBERS = Members(size=GIB)
_HOST_WORK = {"rebuild-host-read": RANDOM_READ, "rebuild-host-write": RANDOM_WRITE}


def _lose_member(perf: Bdevperf) -> None:
    perf.remove_member(perf.names[0])
    perf.replace_with_blank(perf.names[0])


def _add_member(perf: Bdevperf) -> Callable[[], bool]:
    """Returns once the rebuild has begun, with a test for its end."""
    name = perf.names[0]
    if perf.array and perf.array.module == "csraid":
        perf.rpc("bdev_csraid_add_base_bdev", name=ARRAY, base_bdev=name)
        return lambda: bool(perf.status()["state"] == "online")
    perf.rpc("bdev_raid_add_base_bdev", raid_bdev=ARRAY, base_bdev=name)
    perf.process.wait_for(lambda: perf.counters(name).written, "the rebuild's start")
    return lambda: "process" not in perf.rpc("bdev_raid_get_bdevs", category="online")[0]


def idle_rebuild(perf: Bdevperf, used_bytes: int) -> float:
    """Seconds that it takes, from the request on."""
    _lose_member(perf)
    start = time.monotonic()
    done = _add_member(perf)
    while not done():
        if time.monotonic() > start + 120:
            raise BenchError("the rebuild does not end")
    seconds = time.monotonic() - start
    if perf.counters(perf.names[0]).written < used_bytes // (_MEMBERS.count - 1):
        raise BenchError("the rebuild ended without having written the member's share")
    perf.array = perf.array and replace(perf.array, degraded=False)
    return seconds


def _fill_a_tenth(perf: Bdevperf) -> int:
    """Returns the bytes written. bdevperf can only be given a time, so SPDK limits its rate."""
    perf.start_array(CSRAID)
    tenth = perf.capacity() / 10
    limit = math.ceil(tenth / MIB)
    while (used := perf.status()["used_blocks"] * 4 * KIB) < tenth:
        perf.rpc("bdev_set_qos_limit", name=ARRAY, w_mbytes_per_sec=limit)
        perf.run(WRITE)
        limit += limit // 20
    return int(used)


def _has_moved(status: Any) -> bool:
    return bool(status["state"] == "online" or (status["rebuild"] and status["rebuild"]["done"]))


def follow_rebuild(
    perf: Bdevperf, run: Future[Any], seen: tuple[Counters, Any], until: float
) -> tuple[Counters, Any]:
    """The last counters and progress, from `seen` on, while both the run and the rebuild go on."""
    while seen[0].seconds < until:
        time.sleep(0.05)
        now, progress = perf.counters(), perf.status()["rebuild"]
        if run.done() or not progress:
            break
        seen = now, progress
    return seen


def _host_rates(perf: Bdevperf, work: Work) -> tuple[float, float, float]:
    """Bytes a second: the host's while degraded and while rebuilding, and the rebuild's."""
    perf.prepare(CSRAID)
    _lose_member(perf)
    with perf.running(work, seconds=2) as run:
        start = perf.counters()
        time.sleep(0.7)
        degraded = perf.counters().rate_since(start)
        done = _add_member(perf)
        before = perf.process.wait_array(ARRAY, _has_moved)["rebuild"]
        first = perf.counters()
        last, after = follow_rebuild(perf, run, (first, before), start.seconds + 1.7)
    if last is first or not before or after["done"] == before["done"]:
        raise BenchError(
            f"the rebuild went from {before} to {after} in the "
            f"{last.seconds - first.seconds:.2f} s shared with the host; is the machine busy?"
        )
    perf.process.wait_for(done, "the rebuild's end")
    perf.array = CSRAID
    rebuilt = (after["done"] - before["done"]) / after["total"] * _MEMBERS.size
    return degraded, last.rate_since(first), rebuilt / (last.seconds - first.seconds)


def _measure(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    seen: dict[str, list[float]] = defaultdict(list)
    hosts: dict[str, list[tuple[float, float, float]]] = defaultdict(list)
    with open_bdevperf(_MEMBERS, settings) as perf:
        for _ in range(settings.rounds):
            for array in (RAID5F, CSRAID) if names - set(_HOST_WORK) else ():
                perf.prepare(array)
                capacity = perf.capacity()
                seconds = idle_rebuild(perf, capacity)
                seen[f"{array.module} seconds"].append(seconds)
                seen[f"{array.module} rate"].append(capacity / (_MEMBERS.count - 1) / seconds)
            for name in sorted(names & set(_HOST_WORK)):
                hosts[name].append(_host_rates(perf, _HOST_WORK[name]))
            if "rebuild-tenth" in names:
                seen["tenth"].append(idle_rebuild(perf, _fill_a_tenth(perf)))
    if "rebuild-full" in names:
        yield "rebuild-full", compared(seen["csraid rate"], seen["raid rate"], GIB, "GiB/s")
    if "rebuild-tenth" in names:
        yield "rebuild-tenth", compared(seen["tenth"], seen["csraid seconds"], 1e-3, "ms")
    for name, rounds in hosts.items():
        degraded, during, rebuild = (list(column) for column in zip(*rounds, strict=True))
        result = compared(during, degraded, 4 * KIB * 1000, "kIOPS")
        result.detail += f", rebuilding {statistics.median(rebuild) / MIB:.0f} MiB/s"
        yield name, result


_ROWS = [
    Row("rebuild-full", "rebuild", "rate of an idle rebuild, array full", "raid5f", at_least(0.8)),
    Row("rebuild-tenth", "rebuild", "its time, array 10% full", "array full", Goal("≤", 0.2)),
    Row("rebuild-host-read", "rebuild", "4 KiB random read meanwhile", "degraded", at_least(0.7)),
    Row("rebuild-host-write", "rebuild", "4 KiB random write meanwhile", "degraded", at_least(0.7)),
]

SUITES = [Suite(_ROWS, _measure)]
