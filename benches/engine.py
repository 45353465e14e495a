"""The rows that the Rust probes measure: kernels, memory and allocations."""

import json
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tests.harness import MODULE, tool

from .bdevperf import CSRAID, RANDOM_READ, RANDOM_WRITE, READ, WRITE, Members, open_bdevperf
from .rows import MIB, BenchError, Goal, Result, Row, Settings, Suite, at_least, compared

_NONE = Goal("≤", 0)


def probe(*arguments: object) -> Any:
    argv = [str(word) for word in (MODULE.with_name("csraid-probes"), *arguments)]
    done = subprocess.run(argv, capture_output=True, text=True, check=False)
    if done.returncode:
        raise BenchError(f"{' '.join(argv)} failed:\n{done.stderr}")
    return json.loads(done.stdout)


def _kernels(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    isal = tool("bdevperf").parents[1] / "lib/libisal.so"
    figures = probe("kernels", isal, 2 * settings.rounds + 1)
    for name in names:
        ours, theirs = zip(*figures[name], strict=True)
        result = compared(list(ours), list(theirs), 1e9, "GB/s")
        result.detail += f", {figures['simd']}"
        yield name, result


def _memory(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    figures = {key: value / MIB for key, value in probe("memory").items()}
    small, large, cache = figures["at_1_tib"], figures["at_10_tib"], figures["cache"]
    slope = (large - small) / 9
    yield "memory-per-tib", Result([slope], f"{small:.1f} MiB at 1 TiB, {large:.1f} at 10")
    yield "memory-buffers", Result([small - slope - cache], f"beside a {cache:.0f} MiB cache")


def _engine_allocations(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    figures = probe("allocations")
    yield "alloc-engine", Result([figures["allocations"]], f"{figures['requests']:,} requests")


def _process_allocations(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    file = settings.folder / "malloc-count"
    file.write_bytes(bytes(8))
    counter: Path = MODULE.with_name("libcount_malloc.so")

    def count() -> int:
        return int.from_bytes(file.read_bytes(), "little")

    calls, requests = 0, 0.0
    with open_bdevperf(Members(), settings, counter, {"CSRAID_MALLOC_COUNT": str(file)}) as perf:
        perf.prepare(CSRAID.copying)
        if not count():
            raise BenchError(f"{counter} counts nothing")
        for work in (RANDOM_READ, RANDOM_WRITE, READ, WRITE):
            # bdevperf and RPCs allocate, so only the middle of a run counts, with no RPC in it.
            with perf.running(work) as run:
                time.sleep(0.1)
                before, start = count(), time.monotonic()
                time.sleep(0.5)
                calls, seconds = calls + count() - before, time.monotonic() - start
            requests += run.result() * seconds
    yield "alloc-process", Result([calls], f"about {round(requests, -4):,.0f} requests")


_KERNELS = [
    Row(f"{kernel}-{place}", "kernels", f"{label}, {where}", peer, goal)
    for kernel, label, peer, goal in [
        ("checksum", "checksum of 4 KiB blocks", "`crc32_iscsi`", at_least(0.9)),
        ("xor", "4+1 parity and checksums", "`xor_gen`, `crc32_iscsi`", None),
        ("pq", "4+2 parity and checksums", "`pq_gen`, `crc32_iscsi`", None),
    ]
    for place, where in [("cached", "in cache"), ("uncached", "from memory")]
]
_MEMORY = [
    Row("memory-per-tib", "memory", "memory per TiB", goal=Goal("≤", 4), unit="MiB"),
    Row("memory-buffers", "memory", "buffers of a 4+1 array on one core", unit="MiB"),
]
_IN_ENGINE = Row("alloc-engine", "memory", "allocations under load, in the engine", goal=_NONE)
_IN_PROCESS = Row("alloc-process", "memory", "allocations under load, in all of SPDK", goal=_NONE)

SUITES = [
    Suite(_KERNELS, _kernels),
    Suite(_MEMORY, _memory),
    Suite([_IN_ENGINE], _engine_allocations),
    Suite([_IN_PROCESS], _process_allocations),
]
