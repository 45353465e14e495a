"""Arrays that start, stop and fail as their bdevs come and go."""

import itertools
import json
import os
import shutil

import pytest
from harness import BLOCK, MIB, NvmeError, member_states, noise, start_up_config
from module_kit import aio, attach, claimed, create, detach, holds, options, refused, start, write

NEVER = 3_600_000
DATA = noise(96, seed=0)


def filled(lab, count=3, cores=1, level="raid5", **settings):
    """A target with the array tank, which holds DATA."""
    target, files = start(lab, cores=cores, **settings), lab.members(count)
    attach(target, files)
    create(target, files, raid_level=level)
    write(target, DATA)
    return target, files


def unplug(target, files):
    target.rpc("bdev_csraid_delete", name="tank")
    detach(target, files)
    assert target.rpc("bdev_csraid_get_bdevs") == []


def workers(target):
    """The core of each of the module's threads."""
    reactors = target.rpc("framework_get_reactors")["reactors"]
    cores = {thread["name"]: core["lcore"] for core in reactors for thread in core["lw_threads"]}
    return {name: core for name, core in cores.items() if name.startswith("csraid")}


def test_members_assemble_in_any_order_and_under_any_names(lab):
    target, files = filled(lab, assemble_wait_ms=NEVER)
    target.rpc("bdev_csraid_delete", name="tank")
    assert (target.array("tank"), claimed(target)) == (None, set())
    # One member that comes back does not undo a delete.
    detach(target, files[:1])
    attach(target, files[:1])
    assert not target.has_bdev("tank")
    assert "bdev_csraid_assemble" in refused(target.rpc, "bdev_csraid_scrub", name="tank").message
    detach(target, files)

    for order in itertools.permutations(files):
        for name, file in zip("xyz", order, strict=True):
            assert not target.has_bdev("tank")
            target.aio(file, name)
            status = target.array("tank")
            assert status["state"] == ("online" if name == "z" else "assembling")
            assert bool(status["reason"]) == (name != "z")
        assert holds(target, DATA)
        target.rpc("bdev_csraid_delete", name="tank")
        for name in "xyz":
            target.rpc("bdev_aio_delete", name=name)

    # It stops cleanly while members are claimed for an array that has not started.
    attach(target, files[:1])
    assert claimed(target) == {"m0"}
    target.stop()
    assert "claimed bdev" not in target.log


def test_an_incomplete_array_waits_then_starts_and_takes_its_member_back(lab):
    target, files = filled(lab, assemble_wait_ms=NEVER)
    unplug(target, files)
    attach(target, files[1:])
    assert "bdev_csraid_assemble" in target.array("tank")["reason"]
    target.rpc("bdev_csraid_set_options", assemble_wait_ms=200)
    target.wait_array("tank", "degraded")
    target.wait_for(lambda: target.has_bdev("tank"), "the bdev")
    newer = noise(96, seed=1)
    write(target, newer)
    attach(target, files[:1])
    target.wait_array("tank", "online")
    detach(target, files[1:2])
    assert holds(target, newer)
    target.stop()


def test_a_failed_array_keeps_its_bdev_and_restarts_by_itself(lab):
    target, files = filled(lab, 4, cores=2, assemble_wait_ms=NEVER)
    with target.connected("tank") as host:
        detach(target, files)
        assert target.wait_array("tank", "failed")["reason"]
        for call in (lambda: host.read(0), lambda: host.write(0, bytes(BLOCK))):
            with pytest.raises(NvmeError):
                call()
        blank = target.aio(lab.file("blank.img"))
        refused(target.rpc, "bdev_csraid_add_base_bdev", name="tank", base_bdev=blank)
        attach(target, files[::-1])
        target.wait_array("tank", "online")
        assert host.read(0, len(DATA) // BLOCK) == DATA
        host.write(0, noise(96, seed=1))

        # It also stops cleanly while failed.
        detach(target, files[:2])
        target.wait_array("tank", "failed")
    target.stop()


@pytest.mark.parametrize("pulled", [False, True])
def test_a_member_that_hangs_is_reset_and_dropped(lab, pulled):
    target, files = start(lab, auto_assemble=False), lab.members(3)
    attach(target, files)
    target.rpc("bdev_error_create", base_name="m0")

    def reads():
        return sum(bdev["num_read_ops"] for bdev in target.rpc("bdev_get_iostat")["bdevs"])

    timeout = {"member_timeout_ms": 2000}
    target.rpc("bdev_csraid_create", name="tank", base_bdevs=["EE_m0", "m1", "m2"], options=timeout)
    write(target, DATA)
    target.rpc("bdev_error_inject_error", name="EE_m0", io_type="all", error_type="pending", num=99)
    with target.connected("tank") as host:
        before = reads()
        command = host.submit_read(0, 96)
        if pulled:
            # Its commands still hang, and keep it from being deleted until they are ended.
            target.wait_for(lambda: reads() > before, "the read")
            target.rpc("bdev_error_delete", name="EE_m0")
        host.wait(command)
        assert (command.status, command.data == DATA) == (0, True)
    state = member_states(target.wait_array("tank", "degraded"))["EE_m0"]
    assert state in ({"missing", "failed"} if pulled else {"failed"})
    assert holds(target, DATA)
    target.wait_for(lambda: "EE_m0" not in claimed(target), "its release")
    target.stop()


def test_clones_and_diverged_members_are_listed_and_left_alone(lab):
    target, files = filled(lab, 2, level="raid1", assemble_wait_ms=NEVER)
    clone = shutil.copy(files[0], lab.dir / "clone.img")
    attach(target, [clone])
    assert member_states(target.array("tank")) == {
        "m0": "online",
        "m1": "online",
        "clone": "cloned",
    }
    assert claimed(target) == {"m0", "m1"}
    unplug(target, [*files, clone])

    # Each half is written without the other.
    for seed, file in enumerate(files):
        attach(target, [file])
        assert target.array("tank")["state"] == "assembling"
        assert target.rpc("bdev_csraid_assemble", name="tank")["risks"]
        write(target, noise(96, seed=seed + 1))
        unplug(target, [file])
    attach(target, files)
    status = target.array("tank")
    assert (status["state"], "diverged" in member_states(status).values()) == ("assembling", True)
    refused(target.rpc, "bdev_csraid_assemble", name="tank")
    refused(target.rpc, "bdev_csraid_assemble", name="tank", prefer="nowhere")
    target.rpc("bdev_csraid_assemble", name="tank", prefer="m1")
    assert member_states(target.array("tank")) == {"m0": "diverged", "m1": "online"}
    assert holds(target, noise(96, seed=2))
    refused(target.rpc, "bdev_csraid_add_base_bdev", name="tank", base_bdev="m0")
    assert member_states(target.array("tank"))["m0"] == "diverged"
    target.rpc("bdev_csraid_add_base_bdev", name="tank", base_bdev="m0", force=True)
    target.wait_array("tank", "online")
    target.stop()


def test_what_a_host_wrote_is_never_taken_for_a_member(lab):
    target, files = start(lab), lab.members(1, 256 * MIB)
    inner = lab.file("inner.img")
    attach(target, [*files, inner])
    create(target, [inner], name="guest", raid_level="single")
    target.rpc("bdev_csraid_delete", name="guest")
    detach(target, [inner])
    create(target, files, raid_level="single")
    write(target, inner.read_bytes()[: 16 * BLOCK])

    target.rpc("bdev_csraid_delete", name="tank")
    target.rpc("bdev_csraid_assemble", name="tank")
    target.rpc("bdev_wait_for_examine")
    parts = target.rpc("bdev_split_create", base_bdev="tank", split_count=2)
    target.rpc("bdev_wait_for_examine")
    assert target.rpc("bdev_csraid_probe", base_bdev=parts[0])["array_name"] == "guest"
    assert [array["name"] for array in target.rpc("bdev_csraid_get_bdevs")] == ["tank"]
    error = refused(target.rpc, "bdev_csraid_add_base_bdev", name="tank", base_bdev=parts[1])
    assert "itself" in error.message
    target.stop()


def test_members_are_swapped_and_resized_and_the_bdev_grows(lab):
    target, files = filled(lab, cores=2)
    new, spare = lab.file("new.img"), lab.file("spare.img")
    attach(target, [new, spare])
    refused(target.rpc, "bdev_csraid_add_base_bdev", name="tank", base_bdev="m1")
    target.rpc("bdev_csraid_replace_base_bdev", name="tank", base_bdev="m0", new_base_bdev="new")
    target.wait_for(lambda: "m0" not in claimed(target), "the old member's release")
    target.rpc("bdev_csraid_add_base_bdev", name="tank", base_bdev="spare")
    assert member_states(target.array("tank"))["spare"] == "spare"
    target.rpc("bdev_csraid_remove_base_bdev", name="tank", base_bdev="m1")
    assert claimed(target) == {"new", "m2", "spare"}
    blocks = target.wait_array("tank", lambda s: member_states(s)["spare"] == "online")[
        "num_blocks"
    ]

    with target.connected("tank") as host:
        target.wait_for(lambda: workers(target) == {"csraid_0": 0, "csraid_1": 1}, "both cores")
        for file in (new, spare, files[2]):
            os.truncate(file, 192 * MIB)
            target.rpc("bdev_aio_rescan", name=file.stem)
        more = target.wait_array("tank", lambda s: s["growable_to_blocks"] > blocks)
        target.rpc("bdev_csraid_grow", name="tank")
        grown = more["growable_to_blocks"]
        assert target.rpc("bdev_get_bdevs", name="tank")[0]["num_blocks"] == grown
        host.write(grown - 1, DATA[:BLOCK])
        assert host.read(grown - 1) + host.read(1, 95) == DATA
    target.stop()


def test_a_start_up_config_finds_the_bdev_of_a_complete_array(lab):
    target, files = filled(lab)
    target.stop()
    nqn = "nqn.2026-12.io.csraid:early"
    nvmf = [
        ("nvmf_create_subsystem", {"nqn": nqn}),
        ("nvmf_subsystem_add_ns", {"nqn": nqn, "namespace": {"bdev_name": "tank"}}),
    ]
    config = start_up_config({"bdev": [options(), *map(aio, files)], "nvmf": nvmf})
    config["subsystems"][0]["config"].append({"method": "bdev_wait_for_examine"})
    path = lab.path("start", ".json")
    path.write_text(json.dumps(config, default=str))
    target = lab.spdk_tgt(config=path)
    assert "tank" in claimed(target)
    assert target.array("tank")["last_recovery"] is None
    target.stop()


@pytest.mark.parametrize("late_member", [False, True])
def test_a_saved_config_restores_the_array_and_never_formats(lab, late_member):
    target, files = filled(lab, assemble_wait_ms=NEVER)
    if late_member:
        old, files[0] = files[0], lab.file("late.img")
        attach(target, files[:1])
        target.rpc(
            "bdev_csraid_replace_base_bdev", name="tank", base_bdev="m0", new_base_bdev="late"
        )
        target.wait_for(lambda: "m0" not in claimed(target), "the replacement")
        detach(target, [old])
        # The array was started without this, and must not get it from the saved options.
        target.rpc("bdev_csraid_set_options", read_only=True)
    export = target.export("tank")
    saved = lab.path("saved", ".json")
    subsystems = [
        {"subsystem": name, "config": target.rpc("framework_get_config", name=name)}
        for name in ("iobuf", "bdev", "nvmf", "iscsi")
    ]
    saved.write_text(json.dumps({"subsystems": subsystems}))
    target.stop()

    def blank(file):
        os.truncate(file, 0)
        os.truncate(file, 64 * MIB)

    blank(files[1])
    target = lab.spdk_tgt(config=saved)
    status = target.array("tank")
    assert (status["state"], status["read_only"]) == ("degraded", False)
    assert export.holds(DATA)
    target.stop()

    for file in files:
        blank(file)
    assert lab.app("spdk_tgt", config=saved).wait() != 0
    assert all(file.stat().st_blocks == 0 for file in files)


def test_an_array_restarts_when_its_members_answer_again(lab):
    target, files = start(lab, auto_assemble=False, assemble_wait_ms=NEVER), lab.members(3)
    names = [f"EE_{name}" for name in attach(target, files)]
    for file in files:
        target.rpc("bdev_error_create", base_name=file.stem)

    def inject(**how):
        for name in names:
            target.rpc("bdev_error_inject_error", name=name, error_type="failure", **how)

    target.rpc("bdev_csraid_create", name="tank", base_bdevs=names)
    with target.connected("tank") as host:
        host.write(0, DATA)
        inject(io_type="all", num=1 << 30)
        with pytest.raises(NvmeError):
            host.write(0, DATA[:BLOCK])
        target.wait_array("tank", "failed")
        inject(io_type="clear")
        target.wait_array("tank", "online")
        assert host.read(0, len(DATA) // BLOCK) == DATA

    # While they cannot be read, nothing says that they do not hold the array.
    target.rpc("bdev_csraid_delete", name="tank")
    inject(io_type="read", num=1 << 30)
    error = refused(target.rpc, "bdev_csraid_create", name="tank", base_bdevs=names, force=True)
    assert "cannot be read" in error.message
    inject(io_type="clear")
    target.rpc("bdev_csraid_assemble", name="tank")
    assert holds(target, DATA)
    target.stop()
