"""Real cuts at every level, and the proof that they can catch a lost write."""

import pytest
from cuts import KINDS, Campaign
from harness import RpcError, Violation
from harness.rig import Rig

# What each kind mixes in, and the counts that show it did.
MIXES = {
    ("raid5", "ordered"): {"512": "with 512-byte blocks", "reshape": "during a reshape"},
    ("raid5", "full"): {"512": "with 512-byte blocks", "import": "during an import"},
    ("raid6", "ordered"): {"sha256": "with sha256", "slow": "with a slow member"},
    ("raid6", "full"): {"version 1": "in version 1", "standby": "changes of head"},
    ("raid1", "ordered"): {"xxh3": "with xxh3", "import": "during an import"},
    ("raid1", "full"): {"reshape": "during a reshape", "standby": "changes of head"},
    ("single", "ordered"): {"inline": "with inline checksums", "512": "with 512-byte blocks"},
    ("single", "full"): {},
}


@pytest.mark.parametrize(("level", "journal"), KINDS)
def test_completed_writes_survive_cuts(lab, level, journal):
    mix, seed = MIXES[level, journal], KINDS.index((level, journal))
    counts = Campaign(lab, level, journal, seed, features=mix).run(cuts=3)
    assert counts["cuts"] == 3
    assert all(counts[it] for it in ("power cuts", "completed writes", *mix.values())), counts


@pytest.mark.parametrize("by_power", [True, False], ids=["power", "kill"])
def test_cuts_catch_power_loss_protected_on_members_that_are_not(lab, by_power):
    # Alone, a member cannot fall behind the others, so the array still starts.
    campaign = Campaign(lab, "single", "full", seed=1, features=())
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
    campaign = Campaign(lab, "raid5", "ordered", seed=1, features=())
    rig = campaign.rig = Rig(lab, power_loss_protected=True)
    rig.disk_params["write_cache"] = False
    rig.filled()
    assert [disk["flushes"] for disk in rig.fault("get_bdevs")] == [0] * len(rig.members)
    campaign.cut(by_power=True)
