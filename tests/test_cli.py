"""Every csraid command, and the rpc.py plugin, against a real target."""

import json
import os
import re
import shlex

from harness import CSRAID, MIB, REPO, noise
from harness.serve_rig import ServeRig, files

DATA = noise(300)


def test_status_and_scrub_through_damage(lab):
    rig = ServeRig(lab)
    rig.serve()
    rig.export.write(DATA)
    page = rig.run("status")
    assert "tank: online" in page and "the loss of 1 member" in page and "\x1b" not in page
    assert "\x1b[32monline" in rig.run("status", env={"CLICOLOR_FORCE": "1", "NO_COLOR": ""})
    assert "this target has tank" in rig.run("status", "pool", code=3)
    assert "--jsn" in rig.run("status", "--jsn", code=64)
    watcher = lab.start(CSRAID, "status", "--watch", "--socket", rig.target.socket)
    watcher.wait_log("scrubbed +never")

    rig.damage(7)
    assert "1 repaired, 0 past repair" in rig.run("scrub", "tank", "--wait")
    watcher.wait_log("has had 1 error, and 1 block repaired")
    watcher.kill()
    (array,) = json.loads(rig.run("status", "--json"))
    assert sum(member["repaired_blocks"] for member in array["base_bdevs_list"]) == 1
    metrics = rig.run("status", "--prometheus")
    assert re.search(r'^csraid_member_checksum_errors_total\{array="tank".*\} 1$', metrics, re.M)

    rig.damage(9, slice(2))
    assert "past repair" in rig.run("scrub", "tank", "--wait", code=2)
    assert "block 9 (bytes 36864-40959)" in rig.run("status", code=2)
    rig.export.write(DATA)
    rig.run("status")


def test_a_scrub_pauses_resumes_and_is_cancelled(lab):
    rig = ServeRig(lab)
    rig.top["options"] = {"background_max_mb_per_sec": 1}
    rig.serve()
    rig.export.write(bytes(range(256)) * (MIB // 4))
    rig.run("scrub", "tank")
    rig.run("scrub", "tank", "--pause")
    assert "The scrub is paused" in rig.run("status")
    waiter = lab.start(CSRAID, "scrub", "tank", "--wait", "--socket", rig.target.socket)
    waiter.wait_log(r"resumed.\nscrubbing \[[#-]+\] \d+%")
    rig.run("scrub", "tank", "--cancel")
    assert waiter.wait() == 1 and "cancelled" in waiter.log


def test_replace_remove_add_and_grow(lab):
    rig = ServeRig(lab)
    rig.serve()
    rig.export.write(DATA)
    lab.run("mkfs.ext4", "-q", lab.file("data/it's used.img", 128 * MIB))
    assert "ext4" in rig.run("replace", "tank", "a.img", "data/it's used.img", code=1)
    assert "add --size" in rig.run("add", "tank", "data/typo.img", code=1)
    lab.file("b.img")
    assert "or ./b.img" in rig.run("add", "tank", "b.img", "--force", code=1)
    assert "has no member" in rig.run("remove", "tank", "z.img", code=1)
    rig.run("add", "tank", "data/sub/x.img", "--size", "64M", "--replica", code=1)
    assert len(rig.target.rpc("bdev_get_bdevs")) == 4 and not (rig.data / "sub").exists()

    said = rig.run("replace", "tank", "data/a.img", "data/it's used.img", "--force", "--wait")
    assert f"in place of the entry for {rig.data}/a.img" in said
    assert f"""- {{ file: "{rig.data}/it's used.img" }}""" in said
    lab.csraid("wipe", "--yes", "data/a.img")

    # The command that status prints runs as it stands.
    assert "degraded" in rig.run("remove", "tank", "it's used.img")
    command = re.search(r"^ +(csraid add .*)", rig.run("status", code=1), re.M)[1]
    lab.csraid(*shlex.split(command)[1:])
    rig.run("status")

    before = rig.target.array("tank")["num_blocks"]
    rig.run("grow", "tank", code=1)
    for name in "b.img", "c.img":
        os.truncate(rig.data / name, 128 * MIB)
    assert "has grown" in rig.run("grow", "tank")
    with rig.export.connect() as host:
        assert host.blocks > before * 3 // 2
        host.write(host.blocks - 1, noise(1))
    assert rig.export.holds(DATA)


def test_changes_of_members_last_with_the_yaml_unchanged(lab):
    rig = ServeRig(lab, spares=files("s"))
    rig.serve()
    rig.export.write(DATA)
    rig.run("remove", "tank", "s.img")
    for old, new in "ax", "by":
        said = rig.run(
            "replace", "tank", f"{old}.img", f"data/{new}.img", "--size", "64M", "--wait"
        )
        assert "lasts across restarts" in said
    rig.run("add", "tank", "data/z.img", "--size", "64M", "--spare")
    assert "missing after a restart" not in rig.run("status")
    rig.target.kill()
    (rig.data / "b.img").write_bytes(b"in use for something else")

    expected = {"x.img": "online", "y.img": "online", "c.img": "online", "z.img": "spare"}
    for _ in range(2):
        rig.serve().wait_log("nvme connect")
        assert rig.member_states() == expected and rig.export.holds(DATA)
        rig.target.stop()
    assert "x.img" in lab.csraid("config", rig.yaml()).stdout

    roster = lab.dir / "array.yaml.members"
    whole = roster.read_text()
    roster.write_text(whole[:40])
    assert "array.yaml.members" in rig.refusal()
    roster.write_text(whole)
    rig.array.update(members=files("x", "y", "c"), spares=files("z"))
    rig.serve().wait_for(lambda: not roster.exists(), "the noted changes to be dropped")
    assert sorted(rig.member_states()) == sorted(expected)


def test_noted_changes_outlast_a_start_at_which_paths_have_changed_hands(lab):
    rig = ServeRig(lab)
    rig.serve()
    rig.export.write(DATA)
    rig.run("replace", "tank", "a.img", "data/x.img", "--size", "64M", "--wait")
    rig.target.stop()
    for path, other in ("a.img", "x.img"), ("x.img", "a.img"):
        (rig.data / other).rename(rig.data / path)
        (rig.data / other).write_bytes(noise(16, 1))
        rig.serve().wait_array("tank", "online")
        assert rig.member_states()[path] == "online" and rig.export.holds(DATA)
        rig.target.stop()


def test_a_dead_member_is_not_looked_for_once_another_has_its_slot(lab):
    rig = ServeRig(lab)
    rig.serve().stop()
    (rig.data / "a.img").unlink()
    rig.serve()
    rig.export.write(DATA)
    rig.run("add", "tank", "data/x.img", "--size", "64M", "--wait")
    roster = lab.dir / "array.yaml.members"
    rig.target.wait_for(lambda: "a.img" in roster.read_text(), "the loss to be noted")
    rig.target.stop()
    assert "a.img has left it" in rig.serve().log
    assert "a.img" not in rig.run("status")


def test_noted_changes_never_shape_a_new_array(lab):
    rig = ServeRig(lab, level="raid1")
    rig.serve()
    rig.run("remove", "tank", "c.img")
    rig.target.stop()
    for file in rig.data.iterdir():
        file.unlink()
    assert "delete " + str(lab.dir / "array.yaml.members") in rig.refusal()


def test_a_forgotten_edit_of_the_yaml_is_pointed_out_and_mended(lab):
    rig = ServeRig(lab)
    # In the way of the file that would note the changes.
    (lab.dir / "array.yaml.members.new").mkdir()
    rig.serve()
    rig.export.write(DATA)
    for old, new in "ax", "by":
        rig.run("replace", "tank", f"{old}.img", f"data/{new}.img", "--size", "64M", "--wait")
    assert rig.run("status").count("missing after a restart") == 2
    rig.target.stop()

    target = rig.serve()
    assert "csraid add tank DEVICE" in rig.run("status", code=2)
    for new in "xy":
        rig.run("add", "tank", f"data/{new}.img")
    target.wait_array("tank", "online")
    target.wait_log("nvme connect")
    assert rig.export.holds(DATA)
    rig.array["members"] = files("x", "y", "c")
    rig.yaml()
    assert "missing after a restart" not in rig.run("status")


def test_a_mirror_from_single_to_split_and_back(lab):
    rig = ServeRig(lab, level="single", members=files("a"))
    rig.serve()
    rig.export.write(DATA)
    said = rig.run("add", "tank", "data/b.img", "--size", "64M", "--replica", "--wait")
    assert "set `level: raid1`" in said
    rig.array.update(level="raid1", members=files("a", "b"))

    for seed, (kept, away) in enumerate(["ab", "ba"]):
        rig.target.stop()
        (rig.data / f"{away}.img").rename(lab.dir / "away")
        target = rig.serve()
        assert "not running" in target.log and "nvme connect" not in target.log
        assert "csraid assemble tank" in rig.run("status", code=2)
        assert "Risk:" in rig.run("assemble", "tank")
        target.wait_log("nvme connect")
        assert rig.export.holds(DATA) and rig.member_states()[f"{kept}.img"] == "online"
        rig.export.write(noise(1, seed), 500)
        target.stop()
        (lab.dir / "away").rename(rig.data / f"{away}.img")

    assert "diverged" in lab.csraid("examine", "data/a.img", "data/b.img").stdout
    before = rig.snapshot()
    target = rig.serve()
    assert "--prefer b.img" in rig.run("status", code=2)
    rig.run("assemble", "tank", code=1)
    assert "read-only" in rig.run("assemble", "tank", "--prefer", "data/b.img", "--read-only")
    target.wait_log("nvme connect")
    assert rig.export.holds(noise(1, 1), 500)
    rig.run("stop", "tank")
    assert "csraid assemble tank" in rig.run("status", code=2) and rig.snapshot() == before

    rig.run("assemble", "tank", "--prefer", "a.img")
    assert "csraid add tank b.img --force" in rig.run("status", code=1)
    rig.run("add", "tank", "b.img", "--force", "--wait")
    assert "set `level: single`" in rig.run("remove", "tank", "a.img")
    target.wait_for(lambda: target.rpc("nvmf_get_subsystems")[-1]["namespaces"], "the export")
    assert rig.export.holds(noise(1, 0), 500)


def test_examine_and_wipe(lab):
    rig = ServeRig(lab)
    rig.serve().stop()
    members = [f"data/{name}.img" for name in "abc"]
    before = rig.snapshot()

    def examine(*devices):
        return json.loads(lab.csraid("examine", "--json", *devices).stdout)

    whole = examine(*members)
    assert [(d["slot"], d["clean"]) for d in whole["devices"]] == [(n, True) for n in range(3)]
    assert [(a["starts"], a["complete"]) for a in whole["arrays"]] == [("unasked", True)]
    assert "start the array, degraded" in lab.csraid("examine", *members[:2]).stdout
    lone = lab.csraid("examine", "data/typo.img", members[1], check=False)
    assert lone.returncode == 1 and "does not exist" in lone.stderr
    assert "would not start" in lone.stdout

    for answer, devices in ("", members), ("no\n", members), ("yes\n", [*members, "data/typo.img"]):
        declined = lab.csraid("wipe", *devices, input=answer, check=False)
        assert declined.returncode == 1 and "nothing was erased" in declined.stderr
    assert rig.snapshot() == before
    assert 'the array "tank"' in lab.csraid("wipe", members[0], input="yes\n").stdout
    assert [d["contents"] for d in examine(*members)["devices"]] == ["blank", "member", "member"]


def test_wipe_clears_what_serve_objects_to_and_keeps_the_size(lab):
    lab.run("mkfs.ext4", "-q", lab.file("used"))
    sizes = {"used": 64 * MIB, lab.file("odd", 5000).name: 5000, lab.file("empty", 0).name: 0}
    assert "used holds an ext" in lab.csraid("wipe", "--yes", *sizes).stdout
    after = json.loads(lab.csraid("examine", "--json", *sizes).stdout)["devices"]
    assert {d["name"]: d["bytes"] for d in after if d["contents"] == "blank"} == sizes


def test_manual_pages_and_completions(lab):
    lab.csraid("generate", "out")
    assert "prometheus" in (lab.dir / "out/man/csraid-status.1").read_text()
    for name in "csraid.bash", "_csraid", "csraid.fish":
        assert "replica" in (lab.dir / "out/completions" / name).read_text()


def test_the_plugin_covers_every_rpc(lab):
    rig = ServeRig(lab)
    target = rig.serve()
    for path in lab.members(5):
        target.aio(path)
    target.aio(lab.file("new.img", 128 * MIB))
    spare = {"name": "x", "source": {"device": {"path": str(lab.file("x"))}}}
    script = f"""
        bdev_csraid_set_options --checksum-cache-mb auto
        bdev_csraid_get_options
        bdev_csraid_set_options --checksum-cache-mb 2 --no-auto-assemble --stable-buffers
        bdev_csraid_get_options
        bdev_csraid_probe m0
        bdev_csraid_create -n pool -b 'm0 m1 m2' -r raid5 -z 16 -j full --lanes 1
        bdev_csraid_locate pool 0
        bdev_csraid_tune pool --background-min-mb-per-sec 7 --on-slow-member ignore
        bdev_csraid_upgrade pool
        bdev_csraid_manage_exports --failover pool
        bdev_csraid_delete pool
        bdev_csraid_rename pool pond
        bdev_csraid_rename pond pool
        csraid_target_note_rename tank tank --done
        bdev_csraid_assemble pool
        bdev_csraid_scrub pool --action start
        bdev_csraid_add_base_bdev pool m3 --role spare
        bdev_csraid_remove_base_bdev pool m3
        bdev_csraid_replace_base_bdev pool m0 m4
        bdev_csraid_get_bdevs -n pool
        bdev_csraid_get_events --after 1
        csraid_target_hold_member pool '{json.dumps(spare)}'
        csraid_target_release_member x --forget
        csraid_target_get_info
        csraid_target_get_exports --refresh
        bdev_csraid_volume_open pool
        bdev_csraid_volume_create pool v 1048576
        bdev_csraid_volume_snapshot pool v s
        bdev_csraid_volume_clone pool s c
        bdev_csraid_volume_resize pool c 2097152
        bdev_csraid_volume_delete pool v
        bdev_csraid_volume_list -n pool
        bdev_aio_rescan a.img
        bdev_aio_rescan b.img
        bdev_aio_rescan c.img
        bdev_csraid_grow tank
        bdev_csraid_file_create {lab.file("y")} y 4096 --io threads --no-sync-writes
        bdev_csraid_file_rescan y
        bdev_csraid_file_delete y
        bdev_csraid_reshape tank --add new
    """
    for name in "abc":
        os.truncate(rig.data / f"{name}.img", 128 * MIB)
    ours = {method for method in target.rpc("rpc_get_methods") if "csraid" in method}
    assert ours == set(re.findall(r"\w*csraid\w+", script))
    env = {"PYTHONPATH": REPO / "python", "PYTHONDONTWRITEBYTECODE": "1"}
    printed = lab.rpc_py(target, "--plugin", "csraid_rpc", input=script, env=env).stdout
    for said in (
        '"checksum_cache_mb": 0',
        '"stable_buffers": true',
        '"blank"',
        '"parent": "s"',
        '"strip_size_kb": 16',
        '"offset"',
        '"failover": true',
        '"background_min_mb_per_sec": 7',
        "array.yaml",
    ):
        assert said in printed
    target.wait_array("pool", lambda pool: pool["base_bdevs_list"][0]["name"] == "m4")
