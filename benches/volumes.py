"""The rows that measure thin volumes: beside the whole array, and on an array of 30 TiB."""

import shutil
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tests.harness import BLOCK, TIB, Lab
from tests.harness.serve_rig import ServeRig

from .bdevperf import CPUS, RANDOM_READ, RANDOM_WRITE, WRITE
from .rows import MIB, BenchError, Result, Row, Settings, Suite, compared
from .tcp import nvme_perf

# Of 4 MiB each. One page of the metadata names this many.
REGION_BLOCKS = 512 * 4 * MIB // BLOCK
VOLUMES = 29

_WHOLE = "the whole array"
_RATES = [
    Row("volume-fill", "volumes", "256 KiB first write, depth 16", _WHOLE),
    Row("volume-randread", "volumes", "4 KiB random read, depth 128", _WHOLE),
    Row("volume-randwrite", "volumes", "4 KiB random write, depth 64", _WHOLE),
]
_REGION = "a first write to 2 GiB of a volume of"
_AT_SIZE = [
    Row("volume-open-empty", "volumes-30tib", "what a start takes more, with no volume", unit="s"),
    Row(
        "volume-open-full",
        "volumes-30tib",
        f"the same with {VOLUMES} of 1 TiB, and a snapshot of each",
        unit="s",
    ),
    Row("volume-region-1tib", "volumes-30tib", f"{_REGION} 1 TiB", unit="ms"),
    Row("volume-region-25tib", "volumes-30tib", f"{_REGION} 25 TiB", unit="ms"),
]


def _rig(lab: Any, folder: Path, count: int, size: str, volumes: bool) -> Any:
    members = [{"file": str(folder / f"m{index}"), "size": size} for index in range(count)]
    rig = ServeRig(lab, members=members, volumes=volumes)
    rig.top["cores"] = CPUS[:1]
    rig.serve()
    return rig


def _create(rig: Any, name: str, size: int) -> None:
    rig.target.rpc("bdev_csraid_volume_create", name="tank", volume=name, size_bytes=size)
    rig.target.rpc("csraid_target_get_exports", refresh=True)


def _rates(lab: Any, folder: Path, volumes: bool) -> list[float]:
    rig = _rig(lab, folder, 5, "128MiB", volumes)
    if volumes:
        _create(rig, "v", rig.target.rpc("bdev_csraid_volume_list")[0]["free_bytes"])
    with rig.export.connect() as host:
        count = host.blocks // 64
    rates = [nvme_perf(lab, rig.export, WRITE, 600, "--number-ios", count)]
    rates += [nvme_perf(lab, rig.export, work) for work in (RANDOM_READ, RANDOM_WRITE)]
    rig.target.stop()
    shutil.rmtree(folder)
    return rates


def _beside_the_array(_: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    if len(CPUS) < 2:
        raise BenchError("NVMe/TCP needs a second CPU for the host")
    turns: dict[bool, list[list[float]]] = defaultdict(list)
    with (
        tempfile.TemporaryDirectory(prefix="members-", dir=settings.folder) as folder,
        Lab() as lab,
    ):
        for number in range(settings.rounds):
            for volumes in (True, False)[:: -1 if number % 2 else 1]:
                turns[volumes].append(_rates(lab, Path(folder) / "array", volumes))
    for index, row in enumerate(_RATES):
        ours, theirs = ([turn[index] for turn in turns[side]] for side in (True, False))
        yield row.name, compared(ours, theirs, 1000, "kIOPS")


def _openings(rig: Any, rounds: int) -> Result:
    """Each follows a kill. The array is served without an export, so that the call can be timed."""
    array, seconds = dict(rig.array), []
    del rig.array["volumes"], rig.array["export"]
    for _ in range(rounds):
        rig.target.kill()
        target = rig.serve()
        start = time.perf_counter()
        target.rpc("bdev_csraid_volume_open", name="tank")
        seconds.append(time.perf_counter() - start)
    rig.array.update(array)
    rig.target.stop()
    rig.serve()
    return Result(seconds)


def _first_write_ms(host: Any, region: int) -> float:
    start = time.perf_counter()
    host.write(region * REGION_BLOCKS, bytes([1]) * BLOCK)
    return 1000 * (time.perf_counter() - start)


def _regions(rig: Any, nsid: int, rounds: int) -> Result:
    with rig.export.connect(namespace=nsid) as host:
        times = [_first_write_ms(host, region) for region in range(5 * rounds)]
    return Result([statistics.mean(times[at : at + 5]) for at in range(0, len(times), 5)])


def _at_size(_: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    with (
        tempfile.TemporaryDirectory(prefix="members-", dir=settings.folder) as folder,
        Lab() as lab,
    ):
        rig = _rig(lab, Path(folder), 9, "3850GiB", True)
        yield "volume-open-empty", _openings(rig, settings.rounds)
        for nsid, size in enumerate((1, 25), 1):
            _create(rig, "first", size * TIB)
            yield f"volume-region-{size}tib", _regions(rig, nsid, settings.rounds)
            rig.target.rpc("bdev_csraid_volume_delete", name="tank", volume="first")
        # One cluster in each region gives it as much metadata as if it were full.
        for number in range(VOLUMES):
            _create(rig, f"v{number}", TIB)
            with rig.export.connect(namespace=3 + 2 * number) as host:
                for block in range(0, host.blocks, REGION_BLOCKS):
                    host.submit_write(block, bytes([1]) * BLOCK)
                if any(host.reap().status for _ in range(host.outstanding)):
                    raise BenchError(f"a write to a volume failed:\n{rig.target.log}")
            rig.target.rpc(
                "bdev_csraid_volume_snapshot",
                name="tank",
                volume=f"v{number}",
                snapshot=f"s{number}",
            )
        yield "volume-open-full", _openings(rig, settings.rounds)
        rig.target.stop()


SUITES = [Suite(_RATES, _beside_the_array), Suite(_AT_SIZE, _at_size)]
