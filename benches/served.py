"""The rows that measure `csraid serve` itself, on files, as a newcomer first runs it."""

import json
import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tests.harness import Export, Lab

from .bdevperf import CPUS, RANDOM_WRITE, WRITE
from .rows import MIB, BenchError, Result, Row, Settings, Suite, at_least, compared
from .tcp import nvme_perf

MEMBERS, MEMBER_BYTES = 5, 256 * MIB
SECONDS = 2


@dataclass(frozen=True)
class Side:
    file_io: str = "auto"
    protected: bool = False


DEFAULT, PROTECTED = Side(), Side(protected=True)


def _row(name: str, label: str, peer: str, goal: float | None) -> Row:
    work = f"`csraid serve`{label}, 4 KiB random write, depth 64, over NVMe/TCP"
    return Row(name, "aio", work, peer, at_least(goal) if goal else None)


_AIO, _PROTECTED = "`file_io: aio`", "`power_loss_protected`"
# Each row, with its own side and its peer's.
_ROWS = [
    (_row("served-randwrite", "", _PROTECTED, 0.70), DEFAULT, PROTECTED),
    (_row("served-default", "", _AIO, 1), DEFAULT, Side("aio")),
    (_row("served-protected", f", {_PROTECTED}", _AIO, 1), PROTECTED, Side("aio", True)),
    (_row("served-threads", ", `file_io: threads`", _AIO, None), Side("threads"), Side("aio")),
]


class Served:
    """One array on files, which a new target serves for each measurement."""

    def __init__(self, lab: Any, folder: Path) -> None:
        self.lab = lab
        self.export = Export(lab.port(), "nqn.2026-12.io.csraid:tank")
        self.files = [folder / f"m{index}" for index in range(MEMBERS)]
        for path in self.files:
            # Written out, so that no side pays for the file system's allocations.
            with open(path, "wb") as file:
                file.writelines(bytes(MIB) for _ in range(MEMBER_BYTES // MIB))
                os.fsync(file.fileno())
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def start(self, side: Side, **keys: object) -> Any:
        """`keys` are more of the YAML file's."""
        array = {
            "name": "tank",
            "members": [{"file": str(path)} for path in self.files],
            "export": {"listen": f"127.0.0.1:{self.export.port}"},
        }
        options = {"power_loss_protected": side.protected}
        top = {"cores": CPUS[:1], "file_io": side.file_io, "options": options, "arrays": [array]}
        yaml = self.lab.path("served", ".yaml")
        yaml.write_text(json.dumps(top | keys))
        return self.lab.serve(yaml)

    def fill(self) -> None:
        """A write to an empty row needs no read and no journal, so none may be left."""
        target = self.start(PROTECTED)
        blocks = target.array("tank")["num_blocks"]
        nvme_perf(self.lab, self.export, WRITE, 600, "--number-ios", blocks // 64)
        if target.array("tank")["used_blocks"] != blocks:
            raise BenchError("the served array was not filled")
        target.stop()

    def measure(self, side: Side) -> float:
        target = self.start(side)
        rate = nvme_perf(self.lab, self.export, RANDOM_WRITE, SECONDS)
        if target.array("tank")["state"] != "online":
            raise BenchError(f"the served array lost a member:\n{target.log}")
        target.stop()
        return rate


def _measure(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    if len(CPUS) < 2:
        raise BenchError("NVMe/TCP needs a second CPU for the host")
    wanted = [(row, ours, theirs) for row, ours, theirs in _ROWS if row.name in names]
    sides = list(dict.fromkeys(side for _, *pair in wanted for side in pair))
    rates: dict[Side, list[float]] = defaultdict(list)
    with (
        tempfile.TemporaryDirectory(prefix="members-", dir=settings.folder) as folder,
        Lab() as lab,
    ):
        served = Served(lab, Path(folder))
        served.fill()
        for number in range(settings.rounds):
            for side in sides[:: -1 if number % 2 else 1]:
                rates[side].append(served.measure(side))
    for row, ours, theirs in wanted:
        yield row.name, compared(rates[ours], rates[theirs], 1000, "kIOPS")


SUITES = [Suite([row for row, _, _ in _ROWS], _measure)]
