"""The choice of checksum function."""

import json

import pytest
from harness import BLOCK, TIB, noise, peek, poke
from harness.rig import Rig
from harness.serve_rig import ServeRig
from module_kit import INVALID, attach, create, refused, start

# CRC32C's polynomial, highest power first.
POLYNOMIAL = 0x105EC76F1


def spoil_past_crc(path, offset):
    """Adds the polynomial's 64th power, which no order of the bytes in a word can show."""
    block = bytearray(peek(path, offset))
    for term in range(33):
        block[800 + 8 * term] ^= POLYNOMIAL >> term & 1
    poke(path, offset, block)


@pytest.mark.parametrize("checksum", ["crc32c", "xxh3", "sha256"])
def test_damage_that_keeps_the_default_checksum_is_healed_by_the_others(lab, checksum):
    rig = Rig(lab, driver="io_uring").create(checksum=checksum)
    data = noise(64)
    rig.host.write(0, data)
    # One block for a read to meet, and one of parity for a scrub.
    places = [(rig.file(member), at) for member, at in (rig.locate(3)[0], rig.locate(50)[1])]
    good = [peek(*place) for place in places]
    for place in places:
        spoil_past_crc(*place)
    is_read_right = rig.host.read(0, 64) == data
    by_scrub = rig.scrub()["repaired_blocks"]
    are_healed = [peek(*place) for place in places] == good
    expected = (False, 0, False) if checksum == "crc32c" else (True, 1, True)
    assert (is_read_right, by_scrub, are_healed) == expected


@pytest.mark.parametrize(("level", "checksum"), [("raid5", "sha256"), ("raid6", "xxh3")])
def test_a_long_checksum_lasts_through_a_kill_and_a_rebuild(lab, level, checksum):
    rig = Rig(lab, level, cores=2).filled(size=4 * TIB, checksum=checksum)
    with rig.load(may_fail=True):
        rig.kill()
    rig.start(without=["m0"])
    assert rig.status()["checksum"] == checksum
    rig.verify_after_crash(lost_member=True)
    rig.model.fill(rig.host)
    rig.plug_new("new", 4 * TIB)
    rig.rpc("add_base_bdev", base_bdev="new")
    rig.wait("online")
    assert "the index takes up to" in lab.csraid("status", "tank", target=rig.target).stdout
    rig.verify_without("m1")


def test_the_choice_is_made_in_yaml_shown_and_kept(lab):
    rig = ServeRig(lab, checksum="sha256")
    rig.serve()
    assert "sha256 checksums" in rig.run("status", "tank")
    rig.target.stop()
    members = sorted(rig.data.glob("*.img"))
    assert "sha256 checksums" in lab.csraid("examine", *members).stdout
    (found,) = json.loads(lab.csraid("examine", "--json", *members).stdout)["arrays"]
    assert found["status"]["checksum"] == "sha256"
    rig.array["checksum"] = "xxh3"
    assert "keeps its `checksum`, sha256" in rig.serve().log
    rig.target.stop()
    rig.array["checksum"] = "md5"
    assert "use crc32c, xxh3 or sha256" in rig.refusal()


def test_an_unknown_function_is_refused_and_the_default_is_crc32c(lab):
    target, files = start(lab), [lab.file("only.img", 16384 * BLOCK)]
    attach(target, files)
    error = refused(create, target, files, raid_level="single", checksum="md5")
    assert error.code == INVALID and "sha256" in str(error)
    create(target, files, raid_level="single")
    assert target.array("tank")["checksum"] == "crc32c"
