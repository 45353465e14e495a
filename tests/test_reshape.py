"""Changing an array's layout while it serves."""

import itertools
import random

import archive
import on_disk
import pytest
from archive import FIXTURES
from harness import BLOCK, Model, noise
from harness.data import digests
from harness.reservations import WRITE_EXCLUSIVE, acquire, register
from harness.rig import Rig
from harness.serve_rig import ServeRig
from harness.volumes import VolumeRig
from harness.workload import Load, Workload
from module_kit import refused

MIB = 1 << 20
SLOWLY = {"background_min_mb_per_sec": 0, "background_max_mb_per_sec": 1}


def fill_all(rig, spans=16, span_blocks=256):
    """Writes the whole array. The model tracks spans all over it; returns a check of the rest."""
    end = rig.host.blocks
    starts = [(end - span_blocks) * n // (spans - 1) for n in range(spans)]
    rig.model = Model(*(range(start, start + span_blocks) for start in starts))
    rig.model.fill(rig.host)
    gaps = [(a + span_blocks, b - a - span_blocks) for a, b in itertools.pairwise(starts)]
    for first, blocks in gaps:
        rig.host.write(first, noise(blocks, seed=first))

    def check():
        for first, blocks in gaps:
            assert rig.host.read(first, blocks) == noise(blocks, seed=first), first

    return check


def reshape(rig, *added, size=64 * MIB, **params):
    for member in added:
        rig.plug_new(member, size)
    rig.rpc("reshape", add=list(added), **params)
    rig.members += added
    rig.level = rig.status()["raid_level"]
    rig.parity = {"raid5": 1, "raid6": 2}[rig.level]


def has_come(share):
    return lambda now: (
        not now["reshape"] or now["reshape"]["done"] >= share * now["reshape"]["total"]
    )


def finish(rig):
    rig.rpc("tune", background_max_mb_per_sec=0)
    return rig.wait(lambda now: not now["reshape"])


def assert_nobody_is_blamed(rig):
    report = rig.scrub()
    assert (report["repaired_blocks"], report["unrecoverable_blocks"]) == (0, 0)
    assert not any(it["checksum_errors"] for it in rig.status()["base_bdevs_list"])


def test_two_and_one_become_three_and_two_through_ten_kills(lab):
    rig = Rig(lab, count=3, background_min_mb_per_sec=0, background_max_mb_per_sec=2).create()
    check_rest, blocks, rng = fill_all(rig), rig.host.blocks, random.Random(1)
    with rig.load():
        reshape(rig, "m3", "m4", raid_level="raid6")
    for kill in range(10):
        with rig.load(may_fail=True) as load:
            rig.rpc("tune", background_max_mb_per_sec=16)
            assert rig.wait(has_come(kill / 20))["reshape"], "it ended before the last kill"
            load.advance(rng.randrange(1, 20))
            rig.target.kill()
        assert not load.workload.failures
        rig.disconnect()
        rig.start()
        rig.rpc("reshape", action="pause")
        rig.verify_after_crash()
        rig.rpc("reshape", action="resume")
    assert rig.host.blocks == blocks
    with rig.load() as load:
        status = finish(rig)
        load.advance()
    assert (status["state"], status["redundancy"], status["lost_blocks"]) == ("online", 2, 0)
    rig.host.rescan()
    assert rig.host.blocks == status["num_blocks"] > 1.4 * blocks
    assert rig.host.read(blocks, 8) == bytes(8 * BLOCK)
    assert_nobody_is_blamed(rig)
    rig.verify_without("m0", "m3")
    check_rest()


def test_it_goes_on_without_a_member_and_heals_what_it_moves(lab):
    rig = Rig(lab, "raid6", count=4, cores=2, **SLOWLY).filled()
    rotten = [rig.rot(block) for block in (3, rig.host.blocks - 3)]
    reshape(rig, "m4", strip_size_kb=16, checksum="xxh3")
    lost = next(it for it in rig.members if it not in dict(rotten))
    rig.pull(lost)
    rig.restart(without=[lost])
    status = finish(rig)
    assert (status["state"], status["strip_size_kb"], status["checksum"]) == (
        "degraded",
        16,
        "xxh3",
    )
    assert sum(it["checksum_errors"] for it in status["base_bdevs_list"]) == 2
    rig.verify()


def test_a_start_that_has_only_the_last_step_left_succeeds(lab):
    rig = Rig(lab, count=3, **SLOWLY).filled()
    reshape(rig, "m3")
    rig.rpc("reshape", action="pause")
    for member in rig.members:
        rig.fault("inject", name=member, fault="slow")
    rig.rpc("tune", background_max_mb_per_sec=0)
    rig.rpc("reshape", action="resume")
    # That is logged just before the superblocks are written, and they are slow.
    rig.target.wait_log("reshape finished")
    rig.kill()
    rig.boot_with_members()
    rig.rpc("assemble")
    rig.connect()
    assert finish(rig)["state"] == "online"
    rig.verify_without("m0")


def test_a_mirror_becomes_raid5_and_only_written_blocks_are_moved(lab):
    rig = Rig(lab, "raid1", driver="io_uring").filled(size=1 << 40)
    used = rig.status()["used_blocks"]
    reshape(rig, "m2", size=1 << 40, raid_level="raid5")
    assert finish(rig)["used_blocks"] == used
    # Each member has two journals and an index, and little else.
    assert all(rig.file(member).stat().st_blocks * 512 < 256 * MIB for member in rig.members)
    rig.restart()
    rig.verify_without("m1")


@pytest.mark.parametrize("name", ["raid5", "raid5-crashed"])
def test_version_1_ends_as_a_new_array_would_be(lab, name):
    rig = archive.unpack(lab, name)
    rig.start()
    rig.wait("online")
    rig.model = FIXTURES[name].model()
    size = rig.file("m0").stat().st_size
    with rig.load():
        reshape(rig, "new", size=size)
        after = finish(rig)
    assert {on_disk.version(rig.file(member)) for member in rig.members} == {2}
    rig.verify_without("m0")

    bdevs = [rig.target.aio(it) for it in lab.members(len(rig.members), size, stem="fresh")]
    rig.target.rpc("bdev_csraid_create", name="fresh", base_bdevs=bdevs)
    fresh = rig.target.array("fresh")
    for key in "format_version", "num_blocks", "max_lanes", "lanes", "journal_blocks":
        assert after[key] == fresh[key], key


def test_a_refusal_names_the_cause_and_changes_nothing(lab):
    rig = Rig(lab, count=4, driver="aio", **SLOWLY).filled()
    rig.plug_new("blank")
    rig.plug_new("small", 32 * MIB)
    lab.run("mkfs.ext4", "-q", lab.file("used.img"))
    rig.plug("used")
    others = [rig.file(it) for it in ("blank", "small", "used")]
    before, contents = rig.status(), digests(others)
    for params, cause in [
        ({}, "laid out so already"),
        ({"raid_level": "raid6"}, "would not fit"),
        ({"checksum": "sha256"}, "would not fit"),
        ({"raid_level": "raid1"}, "not supported"),
        ({"strip_size_kb": 48}, "48"),
        ({"add": ["small"]}, "small"),
        ({"add": ["blank", "used"]}, "ext"),
        ({"add": ["blank", "blank"]}, "twice"),
        ({"add": ["m1"]}, "already"),
        ({"add": ["blank", "absent"]}, "no bdev"),
        ({"add": ["tank"]}, "itself"),
        ({"action": "pause"}, "neither"),
        ({"action": "pause", "add": ["blank"]}, "keeps its goal"),
    ]:
        assert cause in refused(rig.rpc, "reshape", **params).message, params
        assert rig.status()["base_bdevs_list"] == before["base_bdevs_list"], params
    assert digests(others) == contents

    rig.rpc("reshape", add=["blank"])
    rig.rpc("reshape", action="pause")
    for method, params in [("reshape", {"strip_size_kb": 8}), ("scrub", {}), ("grow", {})]:
        assert "reshape" in refused(rig.rpc, method, **params).message
    rig.verify()


def test_volumes_are_served_throughout_and_gain_the_room(lab):
    rig = VolumeRig(lab)
    target = rig.serve()
    rig.volume("create", "home", "48MiB")
    size = rig.space()["size_bytes"]
    with rig.connect("home") as host:
        model = Model(range(host.blocks))
        with Load(Workload(model, host, seed=1)) as load:
            rig.run("reshape", "tank", "--add", rig.data / "d.img", "--size", "64MiB", "--wait")
            load.advance()
        model.verify(host)
    target.wait_for(lambda: rig.space()["size_bytes"] > 1.4 * size, "the volumes' new room")


def test_a_leased_array_keeps_its_host_and_its_reservation(lab):
    node = lab.spdk_tgt(preload=())
    exports = [node.export(node.aio(it)) for it in lab.members(4)]
    urls = [f"tcp://127.0.0.1:{it.port}/{it.nqn}" for it in exports]
    rig = ServeRig(lab, members=[{"nvmeof": url} for url in urls[:3]])
    rig.array["export"]["failover"] = True
    target = rig.serve()
    with rig.export.connect() as host:
        register(host, 7)
        acquire(host, 7, WRITE_EXCLUSIVE)
        model, held = Model(range(2048)), target.array("tank")["reservations"]
        with Load(Workload(model, host, seed=1)) as load:
            rig.run("reshape", "tank", "--add", urls[3], "--wait")
            load.advance()
        model.verify(host)
    after = target.array("tank")
    assert held["holder"] and after["reservations"] == held
    assert after["owner"]["fencing"] != "locks" and "array_failed" not in rig.run(
        "events", "--json"
    )


def test_the_command_needs_no_change_to_the_yaml(lab):
    rig = ServeRig(lab)
    rig.top["options"] = dict(SLOWLY)
    target, data = rig.serve(), noise(8192)
    rig.export.write(data)
    rig.run("add", "tank", rig.data / "d.img", "--spare", "--size", "64MiB")
    assert "raid6" in rig.run("reshape", "tank", "--level", "6", code=1)
    new = ("--add", rig.data / "e.img", "--size", "64MiB")
    assert "not supported" in rig.run("reshape", "tank", *new, "--level", "single", code=1)
    assert not (rig.data / "e.img").exists()

    said = rig.run("reshape", "tank", "--add", rig.data / "d.img", *new, "--level", "raid6")
    assert "becoming raid6 on 5 members" in said and "`level: raid6`" in said
    rig.run("reshape", "tank", "--pause")
    assert 'csraid_array_reshape_progress_ratio{array="tank"' in rig.run("status", "--prometheus")
    assert "is being reshaped from raid5" in rig.run("events")
    assert "rebuilt" not in rig.run("events")
    target.kill()

    del rig.top["options"]
    target = rig.serve()
    shown = rig.run("status")
    assert "paused [" in shown and "reshape tank --resume" in shown
    with rig.export.connect() as host:
        blocks = host.blocks
        assert "resize2fs" in rig.run("reshape", "tank", "--resume", "--wait")
        host.rescan()
        assert host.blocks > 1.4 * blocks and host.read(0, 8192) == data
    assert "has its new layout" in rig.run("events")
    target.stop()
    for stem in "ae":
        (rig.data / f"{stem}.img").unlink()
    rig.serve()
    assert rig.export.holds(data)
