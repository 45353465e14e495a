"""A running bdevperf with a set of members, on which one array runs at a time.

bdevperf is told its bdev once, at start, so every array is called `ARRAY`. It runs for whole
seconds only; shorter spans are measured from the bdev layer's own counters while it runs.
"""

import json
import os
import signal
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from tests.harness import BLOCK, MODULE, Lab, start_up_config

from .rows import GIB, KIB, MIB, BenchError, Settings
from .stopwatch import Stopwatch

ARRAY = "tank"
DELAY_US = 100
# The module's default bound on a machine of 16 GiB.
DEFAULT_CHECKSUM_MEMORY = 4 * GIB
CPUS = sorted(os.sched_getaffinity(0))


@dataclass(frozen=True)
class Members:
    """`kind` is malloc, aio (files), delay (malloc behind bdev_delay), or drive for `Drives`."""

    kind: str = "malloc"
    count: int = 5
    size: int = 256 * MIB
    cores: int = 1
    # Otherwise every block is written before any timing, as a first touch is very slow.
    sparse: bool = False
    delay_us: int = DELAY_US

    @property
    def spdk_memory(self) -> int:
        """Bytes that SPDK must reserve for a process with these members."""
        in_memory = self.kind in ("malloc", "delay")
        return GIB + (self.count * (self.size + 4 * MIB) if in_memory else 0)


@dataclass(frozen=True)
class Array:
    """`module` is csraid, or raid for SPDK's own."""

    module: str
    level: str
    width: int = 5
    strip_kb: int = 64
    stable_buffers: bool = True
    power_loss_protected: bool = False
    degraded: bool = False
    checksum: str = "crc32c"
    inline_checksums: bool = False

    @property
    def on_disk(self) -> tuple[object, ...]:
        """Arrays that agree in this differ only in how they are started."""
        shape = self.module, self.level, self.width, self.strip_kb
        return *shape, self.checksum, self.inline_checksums

    @property
    def title(self) -> str:
        """Its name as a peer."""
        level = ("degraded " if self.degraded else "") + self.level
        return f"csraid {level}" if self.module == "csraid" else level

    @property
    def copying(self) -> "Array":
        """The same array with the default, which copies the host's buffer on each write."""
        return replace(self, stable_buffers=False)


@dataclass(frozen=True)
class Work:
    pattern: str
    size: int
    depth: int
    # For the pattern randrw.
    read_percent: int = 0


RANDOM_READ = Work("randread", 4 * KIB, 64)
RANDOM_WRITE = Work("randwrite", 4 * KIB, 64)
READ = Work("read", 256 * KIB, 16)
WRITE = Work("write", 256 * KIB, 16)

CSRAID = Array("csraid", "raid5")
RAID5F = Array("raid", "raid5f")
RAID0 = Array("raid", "raid0")

# Ample for these depths. SPDK's defaults, sized for a whole server, take seconds to set up.
POOLS = {
    "iobuf": [("iobuf_set_options", {"small_pool_count": 2048, "large_pool_count": 512})],
    "bdev": [("bdev_set_options", {"bdev_io_pool_size": 16383})],
}


@dataclass(frozen=True)
class Counters:
    seconds: float
    read: int
    written: int

    def rate_since(self, before: "Counters") -> float:
        """Bytes a second."""
        moved = self.read + self.written - before.read - before.written
        return moved / (self.seconds - before.seconds)


class Bdevperf:
    def __init__(self, lab: Any, members: Members, folder: Path) -> None:
        self.lab, self.members, self.folder = lab, members, folder
        self.names = [f"m{index}" for index in range(members.count)]
        self.array: Array | None = None
        # What the members hold, if that is a whole, filled array.
        self.filled: tuple[object, ...] | None = None
        self._fill_seconds = 1

    def start(self, preload: Path | None = None, env: dict[str, str] | None = None) -> None:
        """Starts the process on pinned cores, and makes its members."""
        if self.members.cores > len(CPUS):
            raise BenchError(f"this needs {self.members.cores} CPUs, and there are {len(CPUS)}")
        self.process = self._launch(preload, env or {})
        self.rpc = self.process.rpc
        self.rpc("bdev_csraid_set_options", auto_assemble=False)
        self._make_members()

    def _launch(self, preload: Path | None, env: dict[str, str]) -> Any:
        config = self.lab.path("bdevperf", ".json")
        config.write_text(json.dumps(start_up_config(POOLS)))
        return self.lab.start_spdk(
            "bdevperf",
            config,
            *("-z", "-C", "-T", ARRAY),
            core_mask=str(CPUS[: self.members.cores]).replace(" ", ""),
            memory_mb=self.members.spdk_memory // MIB,
            env={"LD_PRELOAD": f"{preload or ''} {MODULE}".strip(), **env},
        ).wait_ready()

    def _make_members(self) -> None:
        for name in self.names:
            self._make_member(name)

    @staticmethod
    def rounds(settings: Settings) -> int:
        """The turns that each side of a comparison needs in a process of this kind."""
        return settings.rounds

    def pause(self) -> None:
        """Its reactors spin, so it must not run while another process is timed."""
        self.process.send(signal.SIGSTOP)

    @contextmanager
    def resumed(self) -> Iterator[Self]:
        self.process.send(signal.SIGCONT)
        yield self
        self.pause()

    def touch_members(self) -> None:
        """Writes every block once, so that no timing pays for a page fault or an allocation."""
        self.start_array(replace(RAID0, width=self.members.count))
        self.fill()
        self.stop_array()
        self._fill_seconds = 1

    def _make_member(self, name: str) -> None:
        kind, size = self.members.kind, self.members.size
        if kind == "aio":
            with open(self.folder / name, "ab") as file:
                file.truncate(size)
            self.process.aio(self.folder / name, block_size=BLOCK)
            return
        base = name if kind == "malloc" else f"{name}-base"
        self.rpc("bdev_malloc_create", name=base, num_blocks=size // BLOCK, block_size=BLOCK)
        if kind == "delay":
            delays = (f"{a}_{b}_latency" for a in ("avg", "p99") for b in ("read", "write"))
            latencies = dict.fromkeys(delays, self.members.delay_us)
            self.rpc("bdev_delay_create", base_bdev_name=base, name=name, **latencies)

    def replace_with_blank(self, name: str) -> None:
        """Swaps a member for a new one. A malloc member gets the memory that was touched before."""
        self.rpc(f"bdev_{self.members.kind}_delete", name=name)
        (self.folder / name).unlink(missing_ok=True)
        self._make_member(name)

    def copy_members(self, folder: Path) -> None:
        """Gives each member the contents of its namesake in `folder`, by rebuilding a raid1."""
        self.stop_array()
        self.filled = None
        for name in self.names:
            source = self.process.aio(folder / name, "source", block_size=BLOCK)
            self.rpc("bdev_raid_create", name="copy", raid_level="raid1", base_bdevs=[source, name])
            self.rpc("bdev_raid_remove_base_bdev", name=name)
            copied = self.counters(name).written + self.members.size
            self.rpc("bdev_raid_add_base_bdev", raid_bdev="copy", base_bdev=name)
            self._wait_for_copy(name, copied)
            self.rpc("bdev_raid_delete", name="copy")
            self.rpc("bdev_aio_delete", name=source)

    def _wait_for_copy(self, name: str, written: int) -> None:
        def done() -> bool:
            busy = "process" in self.rpc("bdev_raid_get_bdevs", category="online")[0]
            return not busy and self.counters(name).written >= written

        self.process.wait_for(done, f"the copy to {name}")

    def _create(self, array: Array, name: str = ARRAY, force: bool = False) -> None:
        """For csraid, this starts the array of that name if the members hold one."""
        shape = {"name": name, "raid_level": array.level, "base_bdevs": self.names[: array.width]}
        strip = {} if array.level == "raid1" else {"strip_size_kb": array.strip_kb}
        if array.module == "raid":
            self.rpc("bdev_raid_create", **shape, **strip)
            return
        self.rpc(
            "bdev_csraid_set_options",
            stable_buffers=array.stable_buffers,
            power_loss_protected=array.power_loss_protected,
        )
        checksums = {"checksum": array.checksum, "inline_checksums": array.inline_checksums}
        self.rpc("bdev_csraid_create", **shape, **strip, **checksums, force=force)

    def erase_arrays(self) -> None:
        """Formats all members under another name: `force` never formats the array that it names."""
        self.stop_array()
        self.filled = None
        name = self.lab.path("other", "").name
        self._create(replace(CSRAID, width=self.members.count), name, force=True)
        self.rpc("bdev_csraid_delete", name=name)

    def start_array(self, array: Array, keep: bool = False) -> None:
        """Makes `array` the running one: with `keep` from what the members hold, else empty."""
        self.stop_array()
        if not keep:
            self.filled = None
            if array.module == "csraid":
                self.erase_arrays()
        self._create(array, force=not keep)
        self.array = replace(array, degraded=False)

    def stop_array(self) -> None:
        if self.array:
            self.rpc(f"bdev_{self.array.module}_delete", name=ARRAY)
            self.array = None

    def prepare(self, array: Array) -> None:
        """Makes `array` the running one, and full, with as little work as that takes."""
        full = self.filled == array.on_disk
        if full and self.array == array:
            return
        if not full or self.array != replace(array, degraded=False):
            self.start_array(array, keep=full)
        # SPDK's levels do the same I/O whatever has been written.
        if array.module == "csraid" and not full:
            self.fill()
        self.filled = array.on_disk
        if array.degraded:
            self.remove_member(self.names[0])

    def remove_member(self, name: str) -> None:
        assert self.array
        if self.array.module == "raid":
            self.rpc("bdev_raid_remove_base_bdev", name=name)
        else:
            self.rpc("bdev_csraid_remove_base_bdev", name=ARRAY, base_bdev=name)
            self.process.wait_array(ARRAY, "degraded")
        self.array = replace(self.array, degraded=True)

    def status(self) -> Any:
        return self.process.array(ARRAY)

    def capacity(self) -> int:
        return int(self.rpc("bdev_get_bdevs", name=ARRAY)[0]["num_blocks"] * BLOCK)

    def fill(self, work: Work = WRITE) -> None:
        """Writes the whole array. Each run starts at block 0, so one run must cover it all."""
        assert self.array
        capacity = self.capacity()
        if self.array.level in ("raid5", "raid5f"):
            work = replace(work, size=(self.array.width - 1) * self.array.strip_kb * KIB)
        while True:
            before = self.counters().written
            self.run(work, self._fill_seconds)
            written = self.counters().written - before
            if written >= capacity and self._is_full(work):
                break
            self._fill_seconds += 1 + self._fill_seconds // 2
        self.filled = self.array.on_disk

    def _is_full(self, work: Work) -> bool:
        if self.array and self.array.module == "raid":
            return True
        status = self.status()
        # Each core's job leaves out the end of its share that is less than one write.
        slack = self.members.cores * work.size // BLOCK
        return bool(status["used_blocks"] >= status["num_blocks"] - slack)

    def counters(self, *names: str) -> Counters:
        """What the named bdevs, or else the array, have moved so far."""
        answer = self.rpc("bdev_get_iostat")
        bdevs = [bdev for bdev in answer["bdevs"] if bdev["name"] in (names or [ARRAY])]
        read, written = (sum(b[key] for b in bdevs) for key in ("bytes_read", "bytes_written"))
        return Counters(answer["ticks"] / answer["tick_rate"], read, written)

    def run(self, work: Work, seconds: int = 1) -> float:
        """I/Os a second, over all cores."""
        watch = self.stopwatch()
        jobs = self.rpc(
            "perform_tests",
            workload_type=work.pattern,
            io_size=str(work.size),
            queue_depth=work.depth,
            time_in_sec=seconds,
            rw_percentage=work.read_percent,
        )["results"]
        if any(job["io_failed"] or job["status"] != "finished" for job in jobs):
            raise BenchError(f"I/O failed: {jobs}")
        return float(sum(job["iops"] for job in jobs)) / watch.share()

    def stopwatch(self) -> Stopwatch:
        """A file's drive goes on while the reactor is held up, so there the wall clock counts."""
        return Stopwatch(
            None if self.members.kind == "aio" else self.process.pid, self.members.cores
        )

    @contextmanager
    def running(self, work: Work, seconds: int = 1) -> Iterator[Future[float]]:
        """`run` in the background. The body starts once I/O has, and the run is then waited for."""
        before = self.counters()
        with ThreadPoolExecutor(1) as pool:
            run = pool.submit(self.run, work, seconds)
            while not run.done() and not self.counters().rate_since(before):
                time.sleep(0.001)
            yield run
            run.result()

    def first_pass(self, array: Array, work: Work) -> float:
        """I/Os a second on a new array, until the writes wrap round to its beginning."""
        self.start_array(array)
        capacity = self.capacity()
        with self.running(work) as run:
            first = last = self.counters()
            watch, share = self.stopwatch(), 1.0
            while not run.done() and (now := self.counters()).written < capacity:
                last, share = now, watch.share()
        if last.written - first.written < min(capacity, run.result() * work.size) / 4:
            raise BenchError("the array filled before it could be timed; is the machine busy?")
        if self._is_full(work):
            self.filled = array.on_disk
        return last.rate_since(first) / share / work.size


def _remove(folder: Path) -> None:
    """All files at once: freeing a scattered one waits on the drive for each of its pieces."""
    with ThreadPoolExecutor() as pool:
        list(pool.map(Path.unlink, folder.iterdir()))
    folder.rmdir()


Process = TypeVar("Process", bound=Bdevperf)


@contextmanager
def open_process(
    kind: type[Process],
    members: Members,
    settings: Settings,
    preload: Path | None = None,
    env: dict[str, str] | None = None,
) -> Iterator[Process]:
    with ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(prefix="members-", dir=settings.folder))
        stack.callback(_remove, folder)
        perf = kind(stack.enter_context(Lab()), members, folder)
        perf.start(preload, env)
        if not members.sparse:
            perf.touch_members()
        yield perf


open_bdevperf = partial(open_process, Bdevperf)
