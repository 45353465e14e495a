"""Renaming an array, and two arrays of one name in one target."""

import json
import shlex

import pytest
from harness import RpcError, noise
from harness.serve_rig import ServeRig, files
from harness.target import Export


def names(target):
    return sorted(array["name"] for array in target.rpc("bdev_csraid_get_bdevs"))


def two_called_tank(lab, target):
    """Makes them one after the other, and returns each one's UUID and bdevs. Only the last runs."""
    made = []
    for stem in "ab":
        if made:
            target.rpc("bdev_csraid_delete", name="tank")
        bdevs = [target.aio(path) for path in lab.members(3, stem=stem)]
        target.rpc("bdev_csraid_create", name="tank", base_bdevs=bdevs)
        with target.connected("tank") as host:
            host.write(0, noise(8, seed=stem))
        made.append((target.array("tank")["uuid"], bdevs))
    return made


def test_a_host_stays_connected_and_the_old_yaml_still_serves_it(lab):
    rig = ServeRig(lab)
    target = rig.serve()
    uuid, data = target.array("tank")["uuid"], noise(64)
    with rig.export.connect() as host:
        writes = [host.submit_write(block, data[:4096]) for block in range(16)]
        said = rig.run("rename", "tank", "pond")
        assert rig.export.nqn in said and "lasts across restarts" in said
        host.wait(*writes)
        host.write(0, data)
        assert target.array("pond")["uuid"] == uuid
        assert target.has_bdev("pond") and not target.has_bdev("tank")
        assert '"tank"' not in lab.rpc_py(target, "save_config").stdout
        rig.run("status", "--serving")
        assert "pond is the new name of tank" in rig.run("events")
        rig.run("add", "pond", rig.data / "spare.img", "--spare", "--size", "64MiB")
        assert host.read(0, 64) == data
    target.kill()

    def serves_it():
        target = rig.serve()
        assert names(target) == ["pond"] and rig.export.holds(data)
        assert len(target.array("pond")["base_bdevs_list"]) == 4
        rig.run("status")
        target.stop()

    serves_it()
    assert '"pond"' in lab.csraid("config", rig.yaml()).stdout
    rig.array["name"] = "pond"
    rig.array["export"]["nqn"] = rig.export.nqn
    serves_it()
    serves_it()
    assert "renamed" not in json.loads((lab.dir / "array.yaml.members").read_text())


def test_volumes_go_by_the_new_name(lab):
    rig = ServeRig(lab, volumes=True)
    target, data = rig.serve(), noise(8)
    rig.run("volume", "create", "tank/a", "8MiB")
    with rig.export.connect() as host:
        rig.run("rename", "tank", "pond")
        rig.run("status", "--serving")
        host.write(0, data)
        rig.run("volume", "snapshot", "pond/a", "b")
    target.stop()
    rig.serve()
    with rig.export.connect(namespace=2) as host:
        assert host.read(0, 8) == data


def test_a_stopped_array_stays_stopped_and_a_member_that_was_away_catches_up(lab):
    rig = ServeRig(lab)
    target, data = rig.serve(), noise(16)
    rig.export.write(data)
    uuid = target.array("tank")["uuid"]
    target.stop()
    (rig.data / "a.img").rename(lab.dir / "away")
    target = rig.serve()
    rig.run("stop", "tank")
    rig.run("rename", "tank", "pond")
    assert names(target) == []
    rig.run("assemble", "pond")
    target.stop()

    (lab.dir / "away").rename(rig.data / "a.img")
    # Another head has no note of the rename, but it has the UUID.
    (lab.dir / "array.yaml.members").unlink()
    rig.array["uuid"] = uuid
    rig.array["export"]["failover"] = True
    target = rig.serve()
    assert target.wait_array("pond", "online")["failover"]
    assert rig.export.holds(data)
    target.stop()
    del rig.array["uuid"]
    (lab.dir / "array.yaml.members").unlink()
    assert f"set `uuid: {uuid}`" in rig.refusal()


def test_a_second_array_of_a_name_says_what_to_do(lab):
    rig = ServeRig(lab, members=files("x", "y", "z"))
    target, theirs, ours = rig.serve(), noise(8, seed=1), noise(8, seed=2)
    rig.export.write(theirs)
    uuid = target.array("tank")["uuid"]
    target.stop()
    rig.array["members"] = files("a", "b", "c")
    rig.serve()
    rig.export.write(ours)
    rig.target.stop()

    second = {**rig.array, "name": "old", "members": files("x", "y", "z")}
    rig.top["arrays"].insert(0, second)
    assert f"set `uuid: {uuid}`" in rig.refusal()
    second["uuid"] = uuid
    target = rig.serve()
    assert names(target) == ["tank", "tank"] and rig.export.holds(ours)
    (advice,) = [line for line in rig.run("status", code=2).splitlines() if "csraid rename" in line]
    words = shlex.split(advice)
    assert words[:4] == ["csraid", "rename", uuid, "old"]
    assert "another array" in rig.run("rename", "tank", "a.img", code=1)
    lab.csraid(*words[1:])
    target.wait_log(r"old: raid5")
    assert Export(rig.export.port, "nqn.2026-12.io.csraid:old").holds(theirs)
    assert rig.export.holds(ours)
    rig.run("status")


def test_the_name_that_a_running_array_gives_up_is_free_at_once(lab):
    target = lab.spdk_tgt()
    (first, bdevs), (second, _) = two_called_tank(lab, target)
    with pytest.raises(RpcError, match="bdev_csraid_rename"):
        target.rpc("bdev_csraid_assemble", name=first)
    for name in ("pond", "lake", "pond"):
        assert target.rpc("bdev_csraid_rename", name=second, new_name=name) == {"uuid": second}
    assert not target.has_bdev("lake")
    target.rpc("bdev_csraid_assemble", name="tank")
    # The same name is retired a second time.
    target.rpc("bdev_csraid_rename", name="tank", new_name="lake")
    target.rpc("bdev_csraid_rename", name="pond", new_name="tank")
    for name, seed in (("lake", "a"), ("tank", "b")):
        with target.connected(name) as host:
            assert host.read(0, 8) == noise(8, seed=seed)

    # A configuration that still has the old name must not format it, even with force.
    for name in ("lake", "tank"):
        target.rpc("bdev_csraid_delete", name=name)
    with pytest.raises(RpcError, match="was renamed"):
        target.rpc("bdev_csraid_create", name="tank", base_bdevs=bdevs, force=True)
    assert target.rpc("bdev_csraid_create", name="tank", base_bdevs=bdevs, uuid=first) == "lake"
    target.stop()


def test_refusals_change_nothing(lab):
    target = lab.spdk_tgt()
    (first, bdevs), (second, _) = two_called_tank(lab, target)
    target.rpc("bdev_csraid_manage_exports", failover=["tank"])
    target.rpc("bdev_csraid_rename", name=first, new_name="pond")
    assert target.array("tank")["failover"]
    for new, said in [
        ("", "1 to 63 bytes"),
        ("x" * 64, "1 to 63 bytes"),
        ("a\x1b[2J", "control characters"),
        (first, "taken for a UUID"),
        ("a0", "already a bdev"),
        ("pond", f"{first} is called"),
    ]:
        with pytest.raises(RpcError, match=said):
            target.rpc("bdev_csraid_rename", name="tank", new_name=new)
    target.rpc("bdev_csraid_assemble", name="pond", read_only=True)
    with pytest.raises(RpcError, match="read-only"):
        target.rpc("bdev_csraid_rename", name="pond", new_name="lake")
    assert names(target) == ["pond", "tank"] and not target.has_bdev("lake")
    target.rpc("bdev_csraid_delete", name="pond")
    for bdev in bdevs[:2]:
        target.rpc("bdev_aio_delete", name=bdev)
    with pytest.raises(RpcError, match="needs 2 up-to-date members"):
        target.rpc("bdev_csraid_rename", name="pond", new_name="lake")
    target.rpc("bdev_csraid_rename", name="tank", new_name="lake")
    assert target.array("lake")["uuid"] == second and target.array("lake")["failover"]
