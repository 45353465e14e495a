"""A member is found by its identity when its path has changed, and a copy of it never is."""

import os
import shutil
import stat

import pytest
from harness import digests, noise
from harness.serve_rig import ServeRig, files

DATA = noise(64)


def filled(lab, **array):
    """A stopped array. Its search has the default, which is the folders of its members."""
    rig = ServeRig(lab, **array)
    del rig.top["search"]
    rig.serve()
    rig.export.write(DATA)
    rig.target.stop()
    return rig


def serves_whole(rig, *members):
    status = rig.serve().array("tank")
    assert sorted(member["name"] for member in status["base_bdevs_list"]) == sorted(members)
    assert status["state"] == "online" and rig.export.holds(DATA)
    assert "does not exist" not in rig.run("status")
    rig.target.stop()


def test_files_that_were_renamed_are_found_and_not_made_anew(lab):
    members = [*files("a", "b"), {**files("c")[0], "name": "bay 3"}]
    rig = filled(lab, members=members, spares=files("s"))
    for old, new in zip("abcs", "wxyz", strict=True):
        (rig.data / f"{old}.img").rename(rig.data / f"{new}.img")
    assert "would start" in lab.csraid("check", rig.yaml()).stdout
    for _ in range(2):
        serves_whole(rig, "w.img", "x.img", "bay 3", "z.img")
    assert sorted(os.listdir(rig.data)) == ["w.img", "x.img", "y.img", "z.img"]
    assert not (lab.dir / "array.yaml.members").exists()

    (lab.dir / "far").mkdir()
    (rig.data / "w.img").rename(lab.dir / "far/v.img")
    (rig.data / "x.img").rename(rig.data / "b.img")
    rig.top["search"] = ["far", "data", "nowhere"]
    serves_whole(rig, "v.img", "b.img", "bay 3", "z.img")


def test_a_copy_is_never_taken_unless_it_is_put_at_the_members_path(lab):
    rig = filled(lab)
    a, copies = rig.data / "a.img", [rig.data / "a.bak", rig.data / "0.img"]
    shutil.copy2(a, copies[0])
    a.rename(rig.data / "moved.img")
    before = digests(copies[:1])
    serves_whole(rig, "moved.img", "b.img", "c.img")
    assert digests(copies[:1]) == before

    # Restored at its path, with the original still in the folder.
    shutil.copy2(rig.data / "moved.img", a)
    serves_whole(rig, "a.img", "b.img", "c.img")

    # An exact copy, which on ext4 gets the number of the inode that has just been freed.
    shutil.copy2(a, lab.dir / "tape")
    a.unlink()
    shutil.copy2(lab.dir / "tape", copies[1])
    before = digests(copies)
    assert rig.serve().array("tank")["state"] == "degraded"
    rig.export.write(noise(64, seed=2))
    rig.target.stop()
    assert digests(copies) == before


def test_a_file_that_holds_something_else_or_has_left_is_not_taken(lab):
    rig = filled(lab, level="raid6", members=files(*"abcd"))
    target = rig.serve()
    rig.run("remove", "tank", "a.img")
    target.stop()
    lab.csraid("wipe", "--yes", rig.data / "b.img")
    for old in "ab":
        (rig.data / f"{old}.img").rename(rig.data / f"{old}.old")
    target = rig.serve(ready="csraid: ready")
    assert not target.has_bdev("a.old") and not target.has_bdev("b.old")
    target.stop()
    (lab.dir / "array.yaml.identities").write_text("[{")
    assert "array.yaml.identities is ignored" in rig.serve().log


@pytest.mark.parametrize("name", [None, "bay 1"])
def test_a_member_that_comes_back_elsewhere_rejoins_a_running_array(lab, name):
    rig = filled(
        lab, members=[{**files("a")[0], **({"name": name} if name else {})}, *files(*"bc")]
    )
    target, old = rig.serve(), name or "a.img"
    (rig.data / "a.img").rename(lab.dir / "unplugged")
    target.rpc("bdev_aio_delete", name=old)
    target.wait_array("tank", "degraded")
    (lab.dir / "unplugged").rename(rig.data / "n.img")
    target.wait_array("tank", "online")
    assert "does not exist" not in rig.run("status")
    target.stop()
    assert not (lab.dir / "array.yaml.members").exists()
    serves_whole(rig, name or "n.img", "b.img", "c.img")


def test_one_device_and_a_member_that_was_added_are_found_too(lab):
    rig = filled(lab)
    rig.serve()
    rig.run("replace", "tank", "a.img", rig.data / "d.img", "--size", "64MiB", "--wait")
    rig.target.wait_for(
        lambda: "d.img" in (lab.dir / "array.yaml.identities").read_text(), "a note"
    )
    rig.target.stop()
    (rig.data / "d.img").rename(rig.data / "e.img")
    lab.file("data/d.img")
    serves_whole(rig, "e.img", "b.img", "c.img")

    del rig.array["members"]
    (lab.dir / "array.yaml.members").unlink()
    rig.array["one_device"] = {**files("one", size="192MiB")[0], "columns": 3}
    rig.serve()
    rig.export.write(DATA)
    rig.target.stop()
    (rig.data / "one.img").rename(rig.data / "two.img")
    serves_whole(rig, "two.imgp0", "two.imgp1", "two.imgp2")


def test_drives_are_renumbered_past_a_mounted_one_a_clone_and_another_array(lab, drives):
    dev = lab.dir / "dev"

    def number(*devices):
        shutil.rmtree(dev, ignore_errors=True)
        dev.mkdir()
        for index, device in enumerate(devices):
            os.mknod(dev / f"nvme{index}n1", stat.S_IFBLK | 0o600, device.stat().st_rdev)

    def listed(*numbers):
        return [{"device": f"dev/nvme{index}n1"} for index in numbers]

    media = lab.members(5)
    number(*map(drives.loop, media))
    rig = ServeRig(lab, members=listed(0, 1, 2))
    del rig.top["search"]
    rig.top["arrays"].append({"name": "pond", "level": "raid1", "members": listed(3, 4)})
    rig.serve()
    rig.export.write(DATA)
    rig.target.stop()

    clone = shutil.copy(media[4], lab.dir / "clone")
    system = drives.loop(lab.file("system"))
    lab.run("mkfs.ext4", "-q", system)
    drives.mount(system)
    # New loop devices, so that no drive keeps its device number either.
    number(system, *map(drives.loop, [*media[:4], clone, media[4]]))
    before = digests([clone])
    for _ in range(2):
        serves_whole(rig, "nvme1n1", "nvme2n1", "nvme3n1")
    pond = rig.serve().array("pond")
    assert [member["name"] for member in pond["base_bdevs_list"]] == ["nvme4n1", "nvme6n1"]
    assert pond["state"] == "online" and digests([clone]) == before
