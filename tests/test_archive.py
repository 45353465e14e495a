"""The checked-in arrays still open, with their contents and their redundancy."""

import archive
import on_disk
import pytest
from archive import FIXTURES, MISSING, REBUILDING, VERSION_2
from harness import BLOCK, MIB, ZEROS, member_states, peek
from harness.volumes import VolumeRig


def verify(rig, name):
    rig.model = FIXTURES[name].model()
    rig.verify()


def start(rig, name, state="online", **how):
    rig.start(**how)
    status, fixture = rig.status(), FIXTURES[name]
    assert (status["raid_level"], status["journal"]) == (fixture.level, fixture.journal)
    assert (status["lanes"], status["one_device"]) == (fixture.lanes, fixture.one_device)
    assert status["state"] == state
    return status


def scrub_and_write(rig, without=None):
    """Nothing is damaged, all reads back from parity, and the array takes writes."""
    report = rig.scrub()
    assert (report["repaired_blocks"], report["unrecoverable_blocks"]) == (0, 0)
    if rig.parity:
        rig.verify_without(*(without or rig.members[: rig.parity]))
    with rig.load():
        pass
    rig.verify()


@pytest.mark.parametrize(
    "name",
    ["raid5", "raid6", "raid1", "single", "raid5-crashed", "raid5-lanes", "raid5-one-device"],
)
def test_a_checked_in_array_opens(lab, name):
    rig = archive.unpack(lab, name)
    status = start(rig, name)
    if name == "raid5-crashed":
        assert status["last_recovery"]["replayed_transactions"] > 0
    else:
        assert status["last_recovery"] is None
    verify(rig, name)
    scrub_and_write(rig)


def test_every_file_is_a_fixture_of_its_format_version(lab):
    assert {path.stem for path in archive.FOLDER.iterdir()} == set(archive.ALL)
    for name in archive.ALL:
        rig = archive.unpack(lab, name)
        for file in list(lab.dir.glob("*.img")):
            assert file == rig.source or on_disk.version(file) == (1 if name in FIXTURES else 2)
            file.unlink()


@pytest.mark.parametrize("name", sorted(VERSION_2.keys() - {"v2-volumes"}))
def test_an_array_of_version_2_opens_and_finishes_what_it_had_begun(lab, name):
    rig, fixture = archive.unpack(lab, name), VERSION_2[name]
    rig.start()
    status, rig.model = rig.status(), fixture.model()
    asked = {"checksum": "crc32c", "block_size": BLOCK, "inline_checksums": False} | fixture.params
    assert (status["checksum"], rig.host.sector_size) == (asked["checksum"], asked["block_size"])
    assert status["inline_checksums"] == asked["inline_checksums"]
    assert bool(status["reservations"]["holder"]) == (name == "v2-raid5")
    if name.endswith("crashed"):
        assert status["last_recovery"]["replayed_transactions"] > 0
    rig.verify()
    if name in ("v2-reshaping", "v2-importing"):
        progress = status["reshape"] or status["import"]
        assert progress["paused"] and 0 < progress["done"] < progress["total"]
        rig.rpc("reshape", action="resume")
    rig.wait(lambda now: now["state"] == "online" and not now["reshape"] and not now["import"])
    rig.verify()
    scrub_and_write(rig)


def test_checked_in_volumes_open(lab):
    rig = archive.served(archive.unpack(lab, "v2-volumes"), VolumeRig)
    old, new = archive.written(0, 8, 1), archive.written(0, 4, 2)
    assert {name: it["nsid"] for name, it in rig.volumes().items()} == {"v": 1, "s": 2}
    assert rig.read("s") == old.ljust(2 * MIB, b"\0")
    assert rig.read("v") == (new + old[len(new) :]).ljust(2 * MIB, b"\0")


def test_a_checked_in_journal_replays_without_a_member(lab):
    rig = archive.unpack(lab, "raid5-crashed")
    rig.start(without=["m0"])
    assert rig.status()["last_recovery"]["replayed_transactions"] > 0
    verify(rig, "raid5-crashed")


def test_every_lane_of_the_checked_in_lanes_holds_data(lab):
    rig = archive.unpack(lab, "raid5-lanes")
    used = [root.used_blocks for root in on_disk.roots(rig.file("m0"))]
    assert len(used) == 4 and all(used)
    assert sum(used) == sum(blocks for _, blocks, _ in FIXTURES["raid5-lanes"].history)


def test_a_checked_in_degraded_crash_recovers_and_its_member_catches_up(lab):
    name = "raid5-degraded-crashed"
    rig = archive.unpack(lab, name)
    assert on_disk.was_left_running(rig.file("m0"))
    # The member had left before the crash, so its own superblock is out of date.
    rig.boot_with_members()
    assert member_states(rig.status())[MISSING] == "stale"
    rig.stop()

    report = start(rig, name, "degraded", without=[MISSING])["last_recovery"]
    assert report["replayed_transactions"] > 0
    assert (report["interrupted_transactions"], report["rolled_forward_blocks"]) == (1, 1)
    assert (report["torn_blocks"], report["lost_blocks"]) == (0, 0)
    verify(rig, name)
    # The member still has a block's old contents, so the new ones can only have come from parity.
    member, offset = rig.locate(20)[0]
    assert (member, peek(rig.file(MISSING), offset)) == (MISSING, archive.contents(20, 1))

    rig.plug(MISSING)
    rig.wait("online")
    scrub_and_write(rig)


def test_a_checked_in_rebuild_resumes_from_its_cursor(lab):
    name = "raid5-rebuilding"
    rig = archive.unpack(lab, name)
    assert all(root.rebuild_cursors[0] > 0 for root in on_disk.roots(rig.file("m1")))

    # Read-only, the rebuild stays where it was.
    rig.boot_with_members()
    rig.rpc("assemble", read_only=True)
    rig.connect()
    # The device that it stands in for had the same name, and is listed until the rebuild ends.
    entries = rig.status()["base_bdevs_list"]
    assert {entry["state"] for entry in entries if entry["slot"] == 0} == {"missing", "rebuilding"}
    verify(rig, name)
    # The member has its share of the first write, and not yet of the last.
    history = FIXTURES[name].history
    places = [dict(rig.locate(first)).get(REBUILDING) for first, *_ in history]
    done, *_, pending = filter(None, places)
    assert peek(rig.file(REBUILDING), done) != ZEROS == peek(rig.file(REBUILDING), pending)
    rig.stop()

    # A rebuild that started over would write to `done`, and fail.
    rig.boot_with_members()
    rig.fault("inject", name=REBUILDING, fault="fail", op="write", block=done // BLOCK)
    rig.rpc("assemble")
    rig.connect()
    rig.wait(lambda now: not now["rebuild"] and now["state"] != "rebuilding")
    assert (rig.status()["state"], rig.disk(REBUILDING)["injected"]) == ("online", 0)
    rig.fault("clear", name=REBUILDING)
    verify(rig, name)
    scrub_and_write(rig, without=["m1"])
