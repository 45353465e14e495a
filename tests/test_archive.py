"""The checked-in arrays still open, with their contents and their redundancy."""

import archive
import pytest
from harness import Model


def verify(rig):
    rig.model = Model(*archive.SPANS)
    for block, contents in archive.expected().items():
        rig.model.expect(block, contents)
    rig.verify()


def test_a_checked_in_journal_replays_without_a_member(lab):
    rig = archive.unpack(lab, "raid5-crashed")
    rig.start(without=["m0"])
    assert rig.status()["last_recovery"]["replayed_transactions"] > 0
    verify(rig)


@pytest.mark.parametrize("name", archive.ARRAYS)
def test_a_checked_in_array_opens(lab, name):
    level, _, journal, crashed = archive.ARRAYS[name]
    rig = archive.unpack(lab, name)
    rig.start()
    status = rig.status()
    assert (status["raid_level"], status["journal"], status["state"]) == (level, journal, "online")
    if crashed:
        assert status["last_recovery"]["replayed_transactions"] > 0
    else:
        assert status["last_recovery"] is None
    verify(rig)
    report = rig.scrub()
    assert (report["repaired_blocks"], report["unrecoverable_blocks"]) == (0, 0)
    if rig.parity:
        rig.verify_without(*rig.members[: rig.parity])
    with rig.load():
        pass
    rig.verify()
