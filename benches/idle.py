"""The rows that measure an idle `csraid serve`, and what its sleep costs hosts."""

import json
import os
import random
import signal
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tests.harness import BLOCK, Export, Lab

from .bdevperf import CPUS, RANDOM_READ, RANDOM_WRITE, Work
from .rows import BenchError, Goal, Result, Row, Settings, Suite, at_least, compared
from .served import Served, Side
from .tcp import rate_of, start_nvme_perf

IDLE_SECONDS = 2
FIRST_READS, PAUSE = 20, 0.1
NODES = 3
LOADED_SECONDS, SLICE = 3, 0.025

_POLL, _FILES, _NODES = "`idle: poll`", "five files", "three NVMe/TCP nodes"
_LOADS = {
    "idle-randread": ("4 KiB random read, depth 128", RANDOM_READ),
    "idle-randwrite": ("4 KiB random write, depth 64", RANDOM_WRITE),
    "idle-depth-1": ("4 KiB random read, depth 1", Work("randread", BLOCK, 1)),
}
_AT_REST = [
    Row("idle-cpu", "idle", f"idle on two cores, {_FILES}", goal=Goal("≤", 3), unit="%"),
    Row("idle-cpu-nodes", "idle", f"idle on one core, {_NODES}", goal=Goal("≤", 3), unit="%"),
    Row("idle-first-read", "idle", "a read after 0.1 s of idling", goal=Goal("≤", 2), unit="ms"),
]
_LOADED = [Row(name, "woken", work, _POLL, at_least(0.97)) for name, (work, _) in _LOADS.items()]


def _cpu_percent(target: Any) -> float:
    """Of one core, for all the threads of the process."""

    def used() -> int:
        threads = Path(f"/proc/{target.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads)

    before, start = used(), time.monotonic_ns()
    time.sleep(IDLE_SECONDS)
    return 100 * (used() - before) / (time.monotonic_ns() - start)


def _first_read_ms(host: Any, blocks: int) -> float:
    time.sleep(PAUSE * random.uniform(1, 1.2))
    start = time.perf_counter()
    host.read(random.randrange(blocks))
    return 1000 * (time.perf_counter() - start)


def _on_files(served: Served, rounds: int) -> Result:
    target = served.start(Side(), cores=CPUS[:2])
    with served.export.connect() as host:
        host.read(0)
        samples = [_cpu_percent(target) for _ in range(rounds)]
    target.stop()
    return Result(samples)


def _first_reads(served: Served, idle: str) -> list[float]:
    target = served.start(Side(), idle=idle)
    blocks = target.array("tank")["num_blocks"]
    # A host on the reactor's core would wait for that, once it is awake.
    os.sched_setaffinity(0, CPUS[-1:])
    try:
        with served.export.connect() as host:
            times = [_first_read_ms(host, blocks) for _ in range(FIRST_READS)]
    finally:
        os.sched_setaffinity(0, CPUS)
    target.stop()
    return times


def _waking(served: Served, rounds: int) -> Result:
    """A virtual machine's stalls make the slowest reads, asleep or not, so both are shown."""
    turns = [[_first_reads(served, idle) for idle in ("sleep", "poll")] for _ in range(rounds)]
    ours, theirs = (sorted(sum(side, [])) for side in zip(*turns, strict=True))
    detail = (
        f"{_POLL}: {statistics.median(theirs):.2f} ms. Nine in ten are within "
        f"{ours[len(ours) * 9 // 10]:.2f} ms, and {theirs[len(theirs) * 9 // 10]:.2f} with that"
    )
    return Result([statistics.median(asleep) for asleep, _ in turns], detail)


def _on_nodes(lab: Any, rounds: int) -> Result:
    node = lab.spdk_tgt()
    os.sched_setaffinity(node.pid, CPUS[-1:])
    drives = [node.export(node.aio(path)) for path in lab.members(NODES)]
    export = Export(lab.port(), "nqn.2026-12.io.csraid:span")
    array = {
        "name": "span",
        "members": [{"nvmeof": f"tcp://127.0.0.1:{it.port}/{it.nqn}"} for it in drives],
        "export": {"listen": f"127.0.0.1:{export.port}"},
    }
    yaml = lab.path("span", ".yaml")
    yaml.write_text(json.dumps({"cores": CPUS[:1], "arrays": [array]}))
    target = lab.serve(yaml)
    with export.connect() as host:
        host.read(0)
        samples = [_cpu_percent(target) for _ in range(rounds)]
    target.stop()
    node.stop()
    return Result(samples, "with a lease, and ready to fail over")


def _in_slices(sides: list[tuple[Served, Any]], work: Work) -> list[float]:
    """The targets' rates. Each runs with its host for every second slice, and is paused between."""
    hosts = [start_nvme_perf(it.lab, it.export, work, LOADED_SECONDS) for it, _ in sides]
    pairs = [(host, target) for host, (_, target) in zip(hosts, sides, strict=True)]

    def send(pair: tuple[Any, Any], number: int) -> None:
        for process in pair:
            if process.running:
                process.send(number)

    while any(host.running for host in hosts):
        send(pairs[0], signal.SIGSTOP)
        send(pairs[1], signal.SIGCONT)
        pairs.reverse()
        time.sleep(SLICE)
    send(pairs[1], signal.SIGCONT)
    return [2 * rate_of(host) for host in hosts]


def _loaded(arrays: list[Served], names: list[str], rounds: int) -> Iterator[tuple[str, Result]]:
    rates: dict[tuple[str, str], list[float]] = defaultdict(list)
    for number in range(rounds):
        modes = ("sleep", "poll")[:: -1 if number % 2 else 1]
        sides = [(it, it.start(Side(), idle=idle)) for it, idle in zip(arrays, modes, strict=True)]
        for name in names:
            for idle, rate in zip(modes, _in_slices(sides, _LOADS[name][1]), strict=True):
                rates[name, idle].append(rate)
        for _, target in sides:
            target.stop()
    for name in names:
        yield name, compared(rates[name, "sleep"], rates[name, "poll"], 1000, "kIOPS")


def _measure(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    if len(CPUS) < 2:
        raise BenchError("NVMe/TCP needs a second CPU for the host")
    with (
        tempfile.TemporaryDirectory(prefix="members-", dir=settings.folder) as folder,
        Lab() as lab,
    ):
        served = Served(lab, Path(folder))
        served.fill()
        if "idle-cpu" in names:
            yield "idle-cpu", _on_files(served, settings.rounds)
        if "idle-first-read" in names:
            yield "idle-first-read", _waking(served, settings.rounds)
        if "idle-cpu-nodes" in names:
            yield "idle-cpu-nodes", _on_nodes(lab, settings.rounds)
        if loads := [name for name in _LOADS if name in names]:
            other = Served(lab, Path(tempfile.mkdtemp(dir=folder)))
            other.fill()
            yield from _loaded([served, other], loads, 2 * settings.rounds)


SUITES = [Suite(_AT_REST + _LOADED, _measure)]
