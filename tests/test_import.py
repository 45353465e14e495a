"""Taking an existing volume into a new array."""

import random
import shutil

import pytest
from harness import BLOCK, RpcError, noise
from harness.data import digests, poke
from harness.rig import Rig
from harness.serve_rig import ServeRig
from harness.status import blocks_in
from module_kit import refused

MIB = 1 << 20
SLOWLY = {"background_min_mb_per_sec": 0, "background_max_mb_per_sec": 1}


def has_ended(status):
    return status["state"] == "online" and not status["import"]


def add_files(lab, image, stem, count):
    """Has e2fsprogs write files into an image, and returns the blocks that this changes."""
    before, rng, commands = image.read_bytes(), random.Random(stem), []
    for n in range(count):
        (lab.dir / f"{stem}{n}").write_bytes(rng.randbytes(rng.randrange(600_000)))
        commands.append(f"write {lab.dir / stem}{n} {stem}{n}\n")
    lab.run("debugfs", "-wf-", image, input="".join(commands))
    after = image.read_bytes()
    blocks = {at // BLOCK: after[at : at + BLOCK] for at in range(0, len(after), BLOCK)}
    return {n: it for n, it in blocks.items() if it != before[n * BLOCK : (n + 1) * BLOCK]}


def test_an_ext4_image_is_imported_under_writes_and_through_a_kill(lab):
    source = lab.file("old.img", 48 * MIB)
    lab.run("mkfs.ext4", "-qb4096", source)
    add_files(lab, source, "old", 60)
    original, mirror = digests([source]), shutil.copy(source, lab.dir / "mirror.img")
    source.chmod(0o400)
    rig = ServeRig(lab, **{"import": {"file": "old.img"}})
    rig.top["options"] = dict(SLOWLY)
    target = rig.serve()
    assert rig.export.holds(source.read_bytes()[-4 * MIB :], 44 * MIB // BLOCK)
    assert "MiB is still unprotected" in rig.run("status")

    changes = list(add_files(lab, mirror, "new", 20).items())
    random.Random(1).shuffle(changes)
    with rig.export.connect() as host:
        for block, data in changes[: len(changes) // 2]:
            host.write(block, data)
        target.wait_array("tank", lambda now: now["import"]["done"])
        for block, data in changes[len(changes) // 2 :][:16]:
            host.submit_write(block, data)
        target.kill()

    target = rig.serve()
    progress = target.array("tank")["import"]
    assert 0 < progress["done"] < progress["total"]
    with rig.export.connect() as host:
        rig.run("tune", "tank", "--background-max-mb-per-sec", "20")
        for block, data in changes[len(changes) // 2 :]:
            host.write(block, data)
    rig.run("tune", "tank", "--background-max-mb-per-sec", "0")
    status = target.wait_array("tank", has_ended)
    target.wait_for(lambda: not target.has_bdev("old.img"), "the source to be detached")
    assert "no longer needs old.img" in rig.run("events")
    assert digests([source]) == original
    expected = mirror.read_bytes()
    not_zero = sum(any(expected[at : at + BLOCK]) for at in range(0, len(expected), BLOCK))
    assert not_zero <= status["used_blocks"] <= not_zero + len(changes)
    target.stop()

    source.unlink()
    (rig.data / "b.img").unlink()
    rig.serve()
    copy = lab.dir / "copy.img"
    with rig.export.connect() as host:
        copy.write_bytes(host.read(0, len(expected) // BLOCK))
    assert copy.read_bytes() == expected
    lab.run("e2fsck", "-fn", copy)


def test_a_source_that_is_missing_or_is_another_stops_the_start(lab):
    source, data = lab.dir / "old.img", noise(4096)[:-1024]
    rig = ServeRig(lab, **{"import": {"file": "old.img"}})
    rig.top["options"] = dict(SLOWLY)
    assert "old.img does not exist" in rig.refusal()
    source.write_bytes(data)
    rig.serve()
    rig.run("reshape", "tank", "--pause")
    rig.target.stop()

    source.write_bytes(noise(4096, seed=2)[:-1024])
    rig.serve()
    assert "not that volume" in " ".join(rig.run("status", code=2).split())
    rig.target.stop()
    source.unlink()
    rig.serve()
    assert "source is missing" in " ".join(rig.run("status", code=2).split())
    (lab.dir / "restored").write_bytes(data)
    (lab.dir / "restored").rename(source)
    rig.target.wait_array("tank", "online")
    rig.target.stop()

    source.rename(lab.dir / "moved.img")
    rig.array["import"] = {"file": "moved.img"}
    del rig.top["options"]
    rig.serve()
    assert "It is done" in rig.run("reshape", "tank", "--resume", "--wait")
    assert rig.export.holds(data + bytes(1024 + BLOCK))


def test_volumes_are_never_made_over_what_is_being_imported(lab):
    (lab.dir / "old.img").write_bytes(data := bytes(8 * MIB) + noise(16))
    rig = ServeRig(lab, volumes=True, **{"import": {"file": "old.img"}})
    rig.top["options"] = dict(SLOWLY)
    assert rig.serve(ready=None).wait() == 1 and "other data" in rig.target.log
    del rig.array["volumes"]
    rig.serve()
    assert rig.export.holds(data)


def importing(lab, data, size=None, **params):
    rig = Rig(lab, **SLOWLY)
    rig.file("old").write_bytes(data)
    if size:
        poke(rig.file("old"), size - 512, bytes(512))
    rig.boot()
    for member in rig.members:
        rig.plug_new(member, size or 64 * MIB)
    rig.plug("old")
    rig.rpc("create", base_bdevs=rig.members, **{"import": "old"}, **params)
    rig.connect()
    return rig


def finish(rig):
    rig.rpc("tune", background_max_mb_per_sec=0)
    return rig.wait(has_ended)


def test_an_unreadable_block_is_listed(lab):
    data = noise(6001)
    rig = importing(lab, data, block_size=512)
    rig.fault("inject", name="old", fault="unreadable", block=5000)
    status = finish(rig)
    assert (status["lost_blocks"], set(blocks_in(status["lost_ranges"]))) == (1, {5000})
    assert rig.host.read(0, 5000) == data[: 5000 * BLOCK]
    assert rig.host.read(5001, 1001) == data[5001 * BLOCK :] + bytes(BLOCK)


def test_a_source_that_is_pulled_loses_nothing_and_no_other_may_write_it(lab):
    data = noise(8192)
    rig = importing(lab, data)
    with pytest.raises(RpcError):
        rig.target.rpc("bdev_lvol_create_lvstore", bdev_name="old", lvs_name="other")
    assert '"import": "old"' in lab.rpc_py(rig.target, "save_config").stdout
    rig.pull("old")
    assert "source" in rig.wait("failed")["reason"]
    rig.plug("old")
    rig.wait("online")
    assert finish(rig)["lost_blocks"] == 0
    rig.pull("old")
    assert rig.host.read(0, 8192) == data


def test_a_discard_hides_the_source_unless_it_would_take_too_long(lab):
    rig = importing(lab, noise(8192), size=2048 * MIB)
    rig.rpc("reshape", action="pause")
    rig.host.deallocate(8000, 1000)
    assert rig.host.read(7999, 2) == noise(8192)[7999 * BLOCK :][:BLOCK] + bytes(BLOCK)
    whole = rig.host.submit_deallocate(0, 2048 * MIB // BLOCK)
    rig.host.wait(whole)
    assert whole.status and "over 1 GiB" in rig.target.log
    assert rig.host.read(0, 8) == noise(8192)[: 8 * BLOCK]


def test_an_array_is_imported_into_another_and_both_stop_cleanly(lab):
    rig = Rig(lab, "single", driver="aio", **SLOWLY).filled()
    rig.disconnect()
    bdevs = [rig.target.aio(it) for it in lab.members(3, stem="new")]
    rig.target.rpc("bdev_csraid_create", name="new", base_bdevs=bdevs, **{"import": "tank"})
    with rig.target.connected("new") as host:
        rig.model.verify(host)
    assert rig.target.array("new")["import"]
    rig.target.stop()


def test_a_source_that_does_not_fit_or_is_a_member_is_refused(lab):
    rig = Rig(lab, driver="aio")
    rig.boot()
    for member in rig.members:
        rig.plug_new(member)
    rig.plug_new("large", 256 * MIB)
    before = digests(map(rig.file, rig.members))
    for source, cause in [("large", "larger members"), ("m1", "both"), ("absent", "no bdev")]:
        error = refused(rig.rpc, "create", base_bdevs=rig.members, **{"import": source})
        assert cause in error.message
    assert digests(map(rig.file, rig.members)) == before
