"""Stock spdk_tgt in the place of bdevperf, with the load from an NVMe/TCP host on another core."""

import os
import re
from pathlib import Path
from typing import Any

from tests.harness.paths import tool

from .bdevperf import ARRAY, CPUS, POOLS, Bdevperf, Work
from .rows import MIB, BenchError, Settings


def start_nvme_perf(lab: Any, export: Any, work: Work, seconds: int, *more: object) -> Any:
    """spdk_nvme_perf, on the last CPU."""
    load = "-w", work.pattern, "-o", work.size, "-q", work.depth, "-t", seconds, *more
    where = "--no-huge", "-s", 512, "-r", export.transport_id, "-c", f"[{CPUS[-1]}]"
    return lab.start(tool("spdk_nvme_perf"), *where, *load)


def rate_of(perf: Any) -> float:
    """I/Os a second, once it has ended."""
    code = perf.wait()
    total = re.search(r"^Total\s*:\s*([\d.]+)", perf.log, re.MULTILINE)
    if code or not total or "completed with error" in perf.log:
        raise BenchError(f"spdk_nvme_perf failed:\n{perf.log}")
    return float(total[1])


def nvme_perf(lab: Any, export: Any, work: Work, seconds: int = 1, *more: object) -> float:
    return rate_of(start_nvme_perf(lab, export, work, seconds, *more))


class TcpTarget(Bdevperf):
    _export: Any = None

    @staticmethod
    def rounds(settings: Settings) -> int:
        """Loopback has two speeds, by where a virtual machine's CPUs happen to run."""
        return 2 * settings.rounds + 1

    def _launch(self, preload: Path | None, env: dict[str, str]) -> Any:
        if len(CPUS) < 2:
            raise BenchError("NVMe/TCP needs a second CPU for the host")
        target = self.lab.spdk_tgt(config=POOLS, memory_mb=self.members.spdk_memory // MIB)
        # The process's first thread is its reactor.
        os.sched_setaffinity(target.pid, CPUS[:1])
        target.rpc("nvmf_create_transport", trtype="TCP", max_io_size=MIB, num_shared_buffers=512)
        return target

    def stop_array(self) -> None:
        if self._export:
            self.process.unexport(self._export)
            self._export = None
        super().stop_array()

    def run(self, work: Work, seconds: int = 1) -> float:
        self._export = self._export or self.process.export(ARRAY)
        watch = self.stopwatch()
        return nvme_perf(self.lab, self._export, work, seconds) / watch.share()
