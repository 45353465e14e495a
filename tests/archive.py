"""Arrays written by an earlier build, kept in tests/fixtures so that later ones must open them.

Run as a program, it writes those that have no file yet, with the real target. Never delete a
fixture to make a test pass.
"""

import hashlib
import json
import lzma
import struct
from collections.abc import Callable
from dataclasses import dataclass, field

from harness import BLOCK, MIB, REPO, ZEROS, Export, Lab, Model, poke
from harness.reservations import WRITE_EXCLUSIVE, acquire, register
from harness.rig import NAME, Rig
from harness.serve_rig import ServeRig
from harness.volumes import VolumeRig

FOLDER = REPO / "tests/fixtures"
_PLACE = struct.Struct("<BI")

# A history is a list of writes: (first block, blocks, generation). Generation 0 is a deallocate.
HISTORY = [(0, 100, 1), (5000, 20, 1), (10, 5, 2), (40, 3, 0), (63, 2, 3), (5019, 3, 4)]
SPANS = range(128), range(4990, 5030)

# The member that `raid5-degraded-crashed` loses, and the writes that it misses: overwrites of its
# blocks and of others in their rows, a first write and a deallocate. The last is in flight.
MISSING = "m1"
DEGRADED_HISTORY = [(12, 30, 5), (20, 1, 6), (96, 12, 5), (5002, 4, 0), (2, 1, 7)]
# The member that `raid5-rebuilding` is rebuilding.
REBUILDING = "m0"
# What the source of `v2-importing` holds, as a write.
SOURCE = (0, 1024, 9)


def _scattered(runs, blocks, step):
    """A history and its spans: a run of blocks every `step`, so that it reaches many pages."""
    starts = range(0, runs * step, step)
    return {
        "history": [(start, blocks, 1) for start in starts],
        "spans": [range(start, start + blocks + 2) for start in starts],
    }


def contents(block, generation):
    """Different in every block, yet it compresses, and so does its parity."""
    if not generation:
        return ZEROS
    return hashlib.sha256(f"{block} {generation}".encode()).digest() * (BLOCK // 32)


def written(first, blocks, generation):
    return b"".join(contents(first + n, generation) for n in range(blocks))


def _apply(rig, history):
    for first, blocks, generation in history:
        if generation:
            rig.host.write(first, written(first, blocks, generation))
        else:
            rig.host.deallocate(first, blocks)


def _stop(rig, history):
    _apply(rig, history)
    rig.stop()


def _crash(rig, history):
    _apply(rig, history)
    # A kill this soon comes before the idle checkpoint; the test checks that it did.
    rig.kill()


def _crash_degraded(rig, history):
    *completed, (block, _, generation) = history[len(HISTORY) :]
    _apply(rig, history[: len(HISTORY)])
    rig.restart()
    rig.pull(MISSING)
    rig.wait("degraded")
    _apply(rig, completed)
    # The last write hangs on its way in place, so the journal has its ready record but no commit.
    member, offset = rig.locate(block)[0]
    rig.fault("inject", name=member, fault="hang", op="write", block=offset // BLOCK)
    rig.host.submit_write(block, contents(block, generation))
    rig.target.wait_for(lambda: rig.disk(member)["hung"], "the write to hang")
    rig.kill()


def _stop_in_rebuild(rig, history):
    _apply(rig, history)
    rig.stop()
    rig.file(REBUILDING).unlink()
    rig.options["background_max_mb_per_sec"] = 1
    rig.start(without=[REBUILDING])
    rig.disconnect()
    rig.plug_new(REBUILDING)
    rig.rpc("add_base_bdev", base_bdev=REBUILDING)
    rig.wait(lambda now: now["rebuild"] and now["rebuild"]["done"] >= 6)
    rig.stop()


def served(rig, kind=ServeRig):
    """The same files, under `csraid serve`."""
    other = kind(rig.lab, members=[{"file": rig.file(it).name} for it in rig.members])
    other.serve()
    return other


def _stop_reserved(rig, history):
    _stop(rig, history)
    other = served(rig)
    with other.export.connect() as host:
        register(host, 7)
        acquire(host, 7, WRITE_EXCLUSIVE)
    other.target.stop()


def _crash_with_volumes(rig, _):
    rig.stop()
    other = served(rig, VolumeRig)
    other.volume("create", "v", "2MiB")
    other.write("v", written(0, 8, 1))
    other.volume("snapshot", "v", "s")
    other.write("v", written(0, 4, 2))
    other.target.kill()


def _pause_and_crash(rig, key):
    rig.wait(lambda now: now[key]["done"] > now[key]["total"] // 8)
    rig.rpc("reshape", action="pause")
    rig.kill()


def _crash_in_reshape(rig, history):
    _apply(rig, history)
    rig.rpc("tune", background_min_mb_per_sec=0, background_max_mb_per_sec=1)
    rig.plug_new("m3")
    rig.rpc("reshape", add=["m3"], strip_size_kb=16)
    _pause_and_crash(rig, "reshape")


def _crash_in_import(rig, history):
    _apply(rig, history[1:])
    _pause_and_crash(rig, "import")


class OneDeviceRig(Rig):
    """A `one_device` array under `csraid serve`, which is what decides where the columns lie."""

    DEVICE_BYTES = 200 * MIB

    def __init__(self, lab, level, count):
        super().__init__(lab, level, count)
        self.members = [f"devicep{n}" for n in range(count)]
        self.params = {}

    def create(self, **params):
        self.params = params
        self.start()

    def start(self):
        self.export = Export(self.lab.port(), f"nqn.2026-12.io.csraid:{NAME}")
        device = {"name": "device", "file": "device.img", "size": self.DEVICE_BYTES}
        array = {
            "name": NAME,
            "level": self.level,
            "one_device": {**device, "columns": len(self.members)},
            "export": {"listen": f"127.0.0.1:{self.export.port}"},
            **self.params,
        }
        yaml = self.lab.path("array", ".yaml")
        yaml.write_text(json.dumps({"options": self.options, "arrays": [array]}))
        self.target = self.lab.serve(yaml)
        self.host = self.export.connect()

    def pull(self, name):
        """A column's bdev cannot be deleted alone."""
        self.rpc("remove_base_bdev", base_bdev=name)


@dataclass(frozen=True)
class Fixture:
    level: str
    members: int
    journal: str = "ordered"
    lanes: int = 2
    one_device: bool = False
    history: list = field(default_factory=lambda: HISTORY)
    # The ranges of blocks that a test reads back.
    spans: list | tuple = SPANS
    # Takes a rig with a new array, applies the history, and ends the target.
    run: Callable = _stop
    # More parameters for the creation, and the members that `run` adds.
    params: dict = field(default_factory=dict)
    added: int = 0

    def model(self):
        """Knows what every block of `spans` holds."""
        model = Model(*self.spans)
        for first, count, generation in self.history:
            for block in range(first, first + count):
                model.expect(block, contents(block, generation))
        return model

    def rig(self, lab):
        """A rig that has not started, and the paths of its files, with their sizes."""
        if self.one_device:
            rig = OneDeviceRig(lab, self.level, self.members)
            return rig, {rig.file("device"): rig.DEVICE_BYTES}
        rig = Rig(lab, self.level, self.members)
        sizes = dict.fromkeys(map(rig.file, rig.members), 64 * MIB)
        if "import" in self.params:
            rig.source = rig.file("source")
            sizes[rig.source] = SOURCE[1] * BLOCK
        if self.params.get("inline_checksums"):
            rig.disk_params["block_size"] = BLOCK
        return rig, sizes


# Those of format version 1, which the release wrote.
FIXTURES = {
    "raid5": Fixture("raid5", 3),
    "raid6": Fixture("raid6", 4, journal="full"),
    "raid1": Fixture("raid1", 2),
    "single": Fixture("single", 1),
    "raid5-crashed": Fixture("raid5", 4, run=_crash),
    "raid5-lanes": Fixture("raid5", 5, lanes=4, **_scattered(16, 6, 500)),
    "raid5-one-device": Fixture("raid5", 3, one_device=True),
    "raid5-degraded-crashed": Fixture(
        "raid5", 4, history=HISTORY + DEGRADED_HISTORY, run=_crash_degraded
    ),
    "raid5-rebuilding": Fixture("raid5", 3, **_scattered(16, 16, 672), run=_stop_in_rebuild),
}
VERSION_2 = {
    "v2-raid5": Fixture("raid5", 3, run=_stop_reserved),
    "v2-raid6-crashed": Fixture("raid6", 4, "full", run=_crash, params={"checksum": "xxh3"}),
    "v2-raid1": Fixture("raid1", 2, params={"checksum": "sha256", "block_size": 512}),
    "v2-inline-crashed": Fixture("single", 1, run=_crash, params={"inline_checksums": True}),
    "v2-degraded-crashed": FIXTURES["raid5-degraded-crashed"],
    "v2-rebuilding": FIXTURES["raid5-rebuilding"],
    "v2-reshaping": Fixture("raid5", 4, added=1, **_scattered(32, 24, 672), run=_crash_in_reshape),
    "v2-importing": Fixture(
        "raid5",
        3,
        history=[SOURCE, *HISTORY, (1010, 2, 5), (1015, 2, 0)],
        spans=(*SPANS, range(1000, 1040)),
        run=_crash_in_import,
        params={"import": "source"},
    ),
    "v2-volumes": Fixture("raid5", 3, history=[], run=_crash_with_volumes),
}
ALL = FIXTURES | VERSION_2


def unpack(lab, name):
    """Returns a rig, not yet started, on sparse copies of the fixture's files."""
    rig, sizes = ALL[name].rig(lab)
    files = [lab.file(path.name, size) for path, size in sizes.items()]
    with lzma.open(FOLDER / f"{name}.xz") as archive:
        while place := archive.read(_PLACE.size):
            index, number = _PLACE.unpack(place)
            poke(files[index], number * BLOCK, archive.read(BLOCK))
    return rig


def make(rig, fixture):
    """Brings a new array to the fixture's state, and ends the target."""
    rig.members = rig.members[: len(rig.members) - fixture.added]
    if rig.source:
        rig.source.write_bytes(written(*SOURCE))
        rig.options |= {"background_min_mb_per_sec": 0, "background_max_mb_per_sec": 1}
    rig.create(journal=fixture.journal, lanes=fixture.lanes, **fixture.params)
    fixture.run(rig, fixture.history)


def write(lab, name):
    """A fixture is one xz stream of (file, block number, block), for each block but zeros."""
    rig, files = ALL[name].rig(lab)
    make(rig, ALL[name])
    with lzma.open(FOLDER / f"{name}.xz", "xb") as archive:
        for index, path in enumerate(files):
            data = path.read_bytes()
            for at in range(0, len(data), BLOCK):
                if (block := data[at : at + BLOCK]) != ZEROS:
                    archive.write(_PLACE.pack(index, at // BLOCK) + block)


if __name__ == "__main__":
    for name in VERSION_2:
        if not (path := FOLDER / f"{name}.xz").exists():
            with Lab() as lab:
                write(lab, name)
            print(f"{path.name}: {path.stat().st_size} bytes")
