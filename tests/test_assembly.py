"""Which members an array starts from, and when it must not."""

import os
import shutil

import pytest
from harness import BLOCK, MIB, NvmeError, RpcError, digests
from harness.rig import NAME, Rig


def assert_waits(rig):
    """The array does not start by itself, or when asked."""
    rig.enable_auto_assemble()
    with pytest.raises(RpcError) as refusal:
        rig.rpc("assemble")
    assert rig.status()["state"] == "failed"
    with pytest.raises(NvmeError):
        rig.host.read(0)
    return refusal.value.message


def test_members_are_known_by_identity_whatever_their_names_and_order(lab):
    rig = Rig(lab).filled()
    rig.stop()
    rig.boot()
    rig.target.rpc("bdev_csraid_set_options", auto_assemble=True, assemble_wait_ms=600_000)
    for member, name in [("m2", "m0"), ("m0", "m3"), ("m3", "other"), ("m1", "m2")]:
        assert not rig.target.has_bdev(NAME)
        rig.plug(member, name)
    rig.connect()
    assert [rig.member(name)["slot"] for name in ("m0", "m3", "other", "m2")] == [2, 0, 3, 1]
    rig.verify()


def test_an_unclean_stop_with_a_member_gone_keeps_every_completed_write(lab):
    rig = Rig(lab).filled()
    with rig.load(may_fail=True):
        rig.target.kill()
    rig.disconnect()
    rig.start(without=["m0"])
    rig.verify_after_crash(lost_member=True)
    rig.target.wait_log(r"(?i)recover")


@pytest.mark.parametrize("bdevs", ["stay", "vanish"])
def test_after_most_members_lose_power_it_assembles_whole(lab, bdevs):
    rig = Rig(lab).filled(journal="full")
    unpowered = ["m0", "m1", "m3"]
    with rig.load(may_fail=True) as load:
        rig.fault("cut_power", names=unpowered, seed=1)
        rig.target.wait_for(lambda: load.workload.failures, "I/O to fail")
    rig.wait("failed")
    if bdevs == "stay":
        rig.fault("restore_power")
        rig.rpc("assemble")
    else:
        rig.target.rpc("bdev_csraid_set_options", auto_assemble=True, assemble_wait_ms=600_000)
        for step in (rig.pull, rig.plug):
            for member in unpowered:
                step(member)
    rig.wait("online")
    rig.verify()
    rig.verify_without("m2")


def test_the_first_to_fail_in_a_power_loss_rejoins_even_if_it_returns_last(lab):
    rig = Rig(lab).filled(journal="full")
    # m1 and m3 answer, so that the array sets about dropping m0, but cannot record it.
    for member in ("m1", "m3"):
        for block in (0, rig.file(member).stat().st_size // BLOCK - 2):
            rig.fault("inject", name=member, fault="fail", op="write", block=block, blocks=2)
    with rig.load(may_fail=True):
        rig.fault("cut_power", names=["m0"], seed=1)
        rig.wait("failed")
    rig.kill()
    rig.start(without=["m0"])
    rig.plug("m0")
    rig.wait("online")
    rig.verify()
    rig.verify_without("m2")


def pull_m0_and_later_m1(rig):
    with rig.load(may_fail=True) as load:
        rig.pull("m0")
        rig.wait("degraded")
        load.advance(200)
        rig.pull("m1")
        rig.target.wait_for(lambda: load.workload.failures, "I/O to fail")
    rig.wait("failed")


def test_the_older_of_two_dropped_members_is_never_served(lab):
    rig = Rig(lab).filled(journal="full")
    pull_m0_and_later_m1(rig)
    rig.plug("m0")
    assert "m1" in assert_waits(rig)
    assert rig.member("m0")["state"] == "stale"
    rig.plug("m1")
    rig.wait(lambda now: now["state"] != "failed")
    rig.verify()
    rig.wait("online")
    rig.verify_without("m1")


def test_forcing_a_stale_member_in_names_the_risk_and_serves_no_wrong_data(lab):
    rig = Rig(lab).filled()
    rig.restart(without=["m0"])
    rig.model.write(rig.host, 0, b"x" * (48 * BLOCK))
    missed = [block for block in range(48) if rig.locate(block)[0][0] == "m0"]
    rig.stop()
    rig.boot_with_members(without=["m1"])
    assert "m0" in " ".join(rig.rpc("assemble", force=True)["risks"])
    rig.connect()
    found = rig.host.read_blocks(0, 512)
    failed = {block for block in range(512) if isinstance(found[block], int)}
    assert missed and set(missed) <= failed <= set(range(48))
    assert all(found[n] in rig.model.possible(n) for n in range(512) if n not in failed)


def test_blank_devices_do_not_revive_a_failed_array(lab):
    rig = Rig(lab).filled(journal="full")
    pull_m0_and_later_m1(rig)
    for blank in ("b0", "b1"):
        rig.plug_new(blank)
        with pytest.raises(RpcError):
            rig.rpc("add_base_bdev", base_bdev=blank)
    with pytest.raises(RpcError):
        rig.rpc("create", base_bdevs=["b0", "b1", "m2", "m3"], force=True)
    assert_waits(rig)
    assert rig.disk("b0")["writes"] == rig.disk("b1")["writes"] == 0
    rig.plug("m1")
    rig.wait("degraded")
    rig.verify()


def test_create_refuses_devices_in_use_and_names_what_is_on_them(lab):
    rig = Rig(lab).filled()
    ext4 = lab.file("ext4.img")
    lab.run("mkfs.ext4", "-q", ext4)
    rig.plug("ext4")
    rig.plug_new("b0")
    rig.plug_new("b1")
    with rig.load() as load:
        for used, contents in [("ext4", "ext4.*ext"), ("m0", f"m0.*{NAME}")]:
            with pytest.raises(RpcError, match=contents):
                rig.target.rpc("bdev_csraid_create", name="new", base_bdevs=["b0", "b1", used])
        load.advance()
    assert [rig.disk(name)["writes"] for name in ("ext4", "b0", "b1")] == [0, 0, 0]
    rig.verify()


def test_a_truncated_member_is_explained_and_left_out(lab):
    rig = Rig(lab).filled()
    rig.stop()
    os.truncate(rig.file("m1"), 40 * MIB)
    rig.start()
    entry = rig.member("m1")
    assert entry["state"] == "truncated" and entry["reason"]
    with rig.load():
        pass
    rig.verify()
    assert rig.disk("m1")["writes"] == 0


def test_an_old_clone_of_a_member_is_explained_and_left_out(lab):
    rig = Rig(lab).filled()
    rig.stop()
    shutil.copyfile(rig.file("m1"), rig.file("clone"))
    rig.start()
    rig.model.fill(rig.host, seed=1)
    rig.stop()
    rig.members.insert(0, "clone")
    rig.start()
    assert rig.member("m1")["state"] == "online"
    assert rig.member("clone")["state"] in ("cloned", "stale")
    rig.verify_without("m0")
    assert rig.disk("clone")["writes"] == 0


@pytest.mark.parametrize("without", [[], ["m2"]], ids=["whole", "degraded"])
def test_read_only_assembly_leaves_the_members_byte_identical(lab, without):
    rig = Rig(lab).filled(journal="full")
    # Outside the model's spans, so that the load leaves it, and reading it needs a repair.
    rig.host.write(1000, b"r" * BLOCK)
    if not without:
        rig.rot(1000)
    with rig.load(may_fail=True):
        rig.target.kill()
    rig.disconnect()
    before = digests(map(rig.file, rig.members))
    rig.boot_with_members(without)
    rig.rpc("assemble", read_only=True)
    rig.connect()
    assert rig.status()["read_only"]
    rig.verify()
    assert rig.host.read(1000) == b"r" * BLOCK
    with pytest.raises(NvmeError):
        rig.host.write(0, bytes(BLOCK))
    assert {(d["writes"], d["unmaps"]) for d in rig.fault("get_bdevs")} == {(0, 0)}
    rig.stop()
    assert digests(map(rig.file, rig.members)) == before
