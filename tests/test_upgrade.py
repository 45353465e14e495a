"""The checked-in arrays of format version 1 stay that until they are upgraded."""

import archive
import on_disk
import pytest
from archive import FIXTURES
from module_kit import refused


def running(lab, name):
    """A rig on the fixture, with every member up to date and a model of its contents."""
    rig = archive.unpack(lab, name)
    rig.start()
    rig.wait("online")
    rig.model = FIXTURES[name].model()
    return rig


def versions(lab):
    return {on_disk.version(file) for file in lab.dir.glob("*.img")}


@pytest.mark.parametrize("name", FIXTURES)
def test_an_array_runs_as_version_1_and_then_upgrades_under_load(lab, name):
    rig = running(lab, name)
    rig.verify()
    with rig.load():
        pass
    before = rig.status()
    rig.stop()
    assert (before["format_version"], versions(lab)) == (1, {1})

    rig.start()
    with rig.load():
        rig.rpc("upgrade")
    assert (rig.status()["format_version"], versions(lab)) == (2, {2})
    with rig.load(may_fail=True):
        rig.target.kill()
    rig.disconnect()

    rig.start()
    rig.verify_after_crash()
    after = rig.status()
    assert (after["format_version"], after["max_lanes"]) == (2, FIXTURES[name].lanes)
    assert (after["uuid"], after["num_blocks"]) == (before["uuid"], before["num_blocks"])
    # From the upgrade on, its lanes follow the cores.
    assert (before["lanes"], after["lanes"]) == (FIXTURES[name].lanes, rig.cores)
    report = rig.scrub()
    assert (report["repaired_blocks"], report["unrecoverable_blocks"]) == (0, 0)
    rig.stop()
    rig.start()
    rig.verify()
    if rig.parity:
        rig.verify_without(*rig.members[: rig.parity])


def test_the_command_is_advised_and_says_what_it_cannot_bring(lab):
    rig = running(lab, "raid5")

    def run(*args):
        return " ".join(lab.csraid(*args, target=rig.target).stdout.split())

    assert "format version 1" in run("status") and "csraid upgrade tank" in run("status")
    said = run("upgrade", "tank")
    assert "now has format version 2" in said and "2 cores at most" in said
    assert "2 cores at most" in run("status") and "csraid upgrade" not in run("status")
    assert "version 2 already" in run("upgrade", "tank")
    rig.verify()


def test_a_member_that_missed_the_upgrade_catches_up(lab):
    rig = running(lab, "raid5")
    rig.restart(without=["m1"])
    rig.rpc("upgrade")
    with rig.load():
        pass
    rig.stop()
    assert on_disk.version(rig.file("m1")) == 1
    rig.start()
    rig.wait("online")
    assert versions(lab) == {2}
    rig.verify_without("m0")


def test_a_read_only_array_is_not_upgraded(lab):
    rig = archive.unpack(lab, "raid5")
    rig.boot_with_members()
    rig.rpc("assemble", read_only=True)
    assert "read-only" in refused(rig.rpc, "upgrade").message
    rig.stop()
    assert versions(lab) == {1}
