"""Real cuts at every level, and the proof that they can catch a lost write."""

import pytest
from cuts import KINDS, Campaign
from harness import RpcError, Violation


@pytest.mark.parametrize(("level", "journal"), KINDS)
def test_completed_writes_survive_cuts(lab, level, journal):
    counts = Campaign(lab, level, journal, seed=KINDS.index((level, journal))).run(cuts=3)
    assert counts["cuts"] == 3
    assert counts["power cuts"] > 0
    assert counts["completed writes"] > 0


@pytest.mark.parametrize("by_power", [True, False], ids=["power", "kill"])
def test_cuts_catch_power_loss_protected_on_members_that_are_not(lab, by_power):
    # Alone, a member cannot fall behind the others, so the array still starts.
    campaign = Campaign(lab, "single", "full", seed=1)
    campaign.begin()
    rig = campaign.rig
    rig.options["power_loss_protected"] = True
    rig.restart()
    rig.model.fill(rig.host, seed=2)
    assert rig.disk("m0")["cached_sectors"] > 0
    # A kill loses the whole cache. A cut keeps some, which may leave the metadata in pieces.
    caught = (Violation, RpcError) if by_power else Violation
    with pytest.raises(caught, match=r"block \d+ reads as|assemble: .*force"):
        campaign.cut(by_power)


def test_power_loss_protected_is_safe_on_members_that_are(lab):
    campaign = Campaign(lab, "raid5", "ordered", seed=1)
    campaign.rig.options["power_loss_protected"] = True
    campaign.rig.disk_params["write_cache"] = False
    campaign.begin()
    campaign.rig.model.fill(campaign.rig.host)
    assert [disk["flushes"] for disk in campaign.rig.fault("get_bdevs")] == [0] * len(
        campaign.rig.members
    )
    campaign.cut(by_power=True)
