"""Replicas that come and go, and halves that were written apart."""

import pytest
from harness import BLOCK, RpcError
from harness.rig import NAME, Rig


def attach(rig, member):
    rig.plug_new(member)
    rig.rpc("add_base_bdev", base_bdev=member, role="replica")
    rig.members.append(member)
    rig.wait_member(member, "online")


def test_replicas_attach_and_detach_under_load_and_survive_a_crash(lab):
    rig = Rig(lab, "single").filled()
    with rig.load():
        attach(rig, "m1")
        attach(rig, "m2")
    rig.kill()
    rig.start()
    status = rig.status()
    assert (status["raid_level"], status["state"], status["redundancy"]) == ("raid1", "online", 2)
    with rig.load() as load:
        for member in ("m0", "m1"):
            rig.rpc("remove_base_bdev", base_bdev=member)
            load.advance()
    rig.kill()
    # The detached ones are there again, and must not count.
    rig.start()
    status = rig.status()
    assert (status["raid_level"], status["state"], status["redundancy"]) == ("single", "online", 0)
    rig.verify()


def test_reads_spread_over_the_copies_and_fail_over(lab):
    rig = Rig(lab, "raid1", count=3).filled(span_blocks=2048)
    rig.restart()
    rig.verify()
    read = [rig.disk(member)["bytes_read"] for member in rig.members]
    assert min(read) > sum(read) / 10
    for block in range(0, 300, 10):
        places = rig.locate(block)
        del places[block % 3]
        for member, offset in places:
            rig.fault("corrupt", name=member, block=offset // BLOCK)
    rig.verify()
    rig.scrub()
    rig.verify_without("m0", "m1")


def test_half_a_mirror_waits_to_be_asked(lab):
    rig = Rig(lab, "raid1").filled()
    rig.stop()
    rig.boot_with_members(without=["m0"])
    rig.enable_auto_assemble()
    with pytest.raises(RpcError, match="assemble"):
        rig.rpc("create", base_bdevs=rig.members, raid_level="raid1")
    assert (rig.status()["state"], rig.disk("m1")["writes"]) == ("assembling", 0)
    assert rig.rpc("assemble")["risks"]
    rig.connect()
    rig.verify()


@pytest.mark.parametrize(("winner", "loser"), [("m0", "m1"), ("m1", "m0")])
def test_diverged_halves_stay_untouched_until_one_is_picked(lab, winner, loser):
    rig = Rig(lab, "raid1").filled()
    written = {"m0": (0, b"0" * BLOCK), "m1": (300, b"1" * BLOCK)}
    for half, other in [("m0", "m1"), ("m1", "m0")]:
        rig.restart(without=[other])
        rig.host.write(*written[half])
    rig.stop()

    rig.boot_with_members()
    rig.enable_auto_assemble()
    with pytest.raises(RpcError, match="m0.*m1|m1.*m0"):
        rig.rpc("assemble")
    assert not rig.target.has_bdev(NAME)
    assert "diverged" in [rig.member(half)["state"] for half in rig.members]
    assert [rig.disk(half)["writes"] for half in rig.members] == [0, 0]

    rig.rpc("assemble", prefer=winner)
    rig.connect()
    rig.model.expect(*written[winner])
    rig.verify()
    assert rig.disk(loser)["writes"] == 0
    rig.rpc("add_base_bdev", base_bdev=loser, force=True)
    rig.wait("online")
    rig.verify_without(winner)
