"""Arrays that pass between this build and the last release. `make test-compat` runs these."""

import os
from pathlib import Path

import archive
import on_disk
import pytest
from archive import FIXTURES
from harness.paths import MODULE
from module_kit import refused

RELEASED = Path(os.environ["CSRAID_RELEASED"])
OLD_MODULE = RELEASED / MODULE.name


def read_and_write(rig, module):
    rig.module = module
    rig.start()
    rig.wait("online")
    rig.verify_after_crash()
    report = rig.scrub()
    assert (report["repaired_blocks"], report["unrecoverable_blocks"]) == (0, 0)
    with rig.load():
        pass


def crash(rig):
    with rig.load(may_fail=True):
        rig.target.kill()
    rig.disconnect()


@pytest.mark.parametrize("name", [name for name, it in FIXTURES.items() if not it.one_device])
def test_each_build_opens_the_others_array_until_it_is_upgraded(lab, name):
    rig, _ = FIXTURES[name].rig(lab)
    rig.module = OLD_MODULE
    archive.make(rig, FIXTURES[name])
    rig.model, rig.options = FIXTURES[name].model(), {}
    for module in MODULE, OLD_MODULE:
        read_and_write(rig, module)
        rig.stop()
    for module in MODULE, OLD_MODULE:
        read_and_write(rig, module)
        crash(rig)
    read_and_write(rig, MODULE)
    rig.rpc("upgrade")
    rig.stop()

    rig.module = OLD_MODULE
    rig.boot_with_members()
    creation = {"base_bdevs": rig.members, "raid_level": rig.level, "force": True}
    assert "version 2" in refused(rig.rpc, "create", **creation).message
    rig.stop()
    examined = lab.run(RELEASED / "csraid", "examine", rig.file("m0"), check=False)
    assert "version 2" in examined.stdout + examined.stderr
    assert {on_disk.version(rig.file(member)) for member in rig.members} == {2}
    read_and_write(rig, MODULE)
    if rig.parity:
        rig.verify_without(*rig.members[: rig.parity])


def test_a_configuration_that_the_release_saved_starts_the_array(lab):
    rig, _ = FIXTURES["raid5"].rig(lab)
    rig.module, rig.driver = OLD_MODULE, "aio"
    rig.filled(options={"scrub_interval_secs": 3600})
    saved, export = lab.path("saved", ".json"), rig.export
    saved.write_text(lab.rpc_py(rig.target, "save_config").stdout)
    rig.stop()
    lab.spdk_tgt(config=saved)
    with export.connect() as host:
        rig.model.verify(host)
