"""What bdev_csraid_create does with what it finds, and the bdev that it makes."""

import uuid

import pytest
from harness import BLOCK, MEDIA_ERROR, MIB, NvmeError, digests, member_states, noise, overwrite
from module_kit import (
    ABSENT,
    BUSY,
    INVALID,
    attach,
    claimed,
    create,
    detach,
    holds,
    options,
    refused,
    start,
    write,
)

WRITE_PROTECTED = 0x20


def test_create_never_formats_its_own_array(lab):
    target, files, data = start(lab, auto_assemble=False), lab.members(5), noise(96, seed=1)
    attach(target, files)
    assert create(target, files) == "tank"
    identity = target.array("tank")["uuid"]
    write(target, data)

    def starts_again(named, **params):
        assert create(target, named, **params) == "tank"
        assert target.array("tank")["uuid"] == identity
        assert holds(target, data)
        return target.array("tank")

    starts_again(files, force=True)
    assert refused(create, target, files, name="other", force=True).code == BUSY
    target.rpc("bdev_csraid_delete", name="tank")
    assert "tank" in refused(create, target, files, name="other").message
    assert "tank" in refused(create, target, files, name="other", uuid=identity).message
    assert refused(create, target, files, uuid=uuid.UUID(int=7), force=True).code == ABSENT
    status = starts_again(files[::-1], force=True, raid_level="raid6", strip_size_kb=16)
    assert (status["state"], status["raid_level"]) == ("online", "raid5")

    # A member is swapped for a blank disk: it is left alone, and the array starts degraded.
    target.rpc("bdev_csraid_delete", name="tank")
    detach(target, files[:1])
    files[0].unlink()
    target.aio(lab.file(files[0].name))
    blank = digests(files[:1])
    status = starts_again(files, force=True)
    assert (status["state"], member_states(status)["m0"]) == ("degraded", "missing")
    assert digests(files[:1]) == blank

    # With too few members it neither starts nor formats.
    target.rpc("bdev_csraid_delete", name="tank")
    detach(target, files[1:2])
    before = digests(files)
    assert refused(create, target, files, force=True).code == ABSENT
    assert (digests(files), claimed(target)) == (before, set())

    assert create(target, files[2:], name="other", force=True) == "other"
    assert holds(target, bytes(len(data)), "other")
    target.stop()


def test_the_bdev_reports_media_errors_and_write_protection(lab):
    target, files, data = start(lab), lab.members(3), noise(96, seed=2)
    attach(target, files)
    create(target, files)
    (bdev,) = target.rpc("bdev_get_bdevs", name="tank")
    assert (bdev["block_size"], bdev["uuid"]) == (BLOCK, target.array("tank")["uuid"])
    assert bdev["driver_specific"]["csraid"]["state"] == "online"
    assert refused(target.rpc, "bdev_csraid_locate", name="tank", block=1 << 40).code == INVALID
    write(target, data)
    places = target.locate("tank", 5)
    target.rpc("bdev_csraid_delete", name="tank")
    for place in places:
        overwrite(lab.dir / f"{place['base_bdev']}.img", place["offset"], seed=place["slot"] + 10)

    before = digests(files)
    assert target.rpc("bdev_csraid_assemble", name="tank", read_only=True) == {"risks": []}
    with target.connected("tank") as host:
        assert host.read_blocks(4, 2) == [data[4 * BLOCK : 5 * BLOCK], MEDIA_ERROR]
        with pytest.raises(NvmeError) as caught:
            host.write(0, data[:BLOCK])
        assert caught.value.status == WRITE_PROTECTED
    target.stop()
    assert digests(files) == before


@pytest.mark.parametrize("enable_flush", [False, True])
def test_a_pretended_flush_is_never_trusted(lab, enable_flush):
    remote = lab.spdk_tgt(preload=())
    export = remote.export(remote.aio(lab.file("far.img", 256 * MIB)))
    nvme = "bdev_nvme_set_options", {"enable_flush": enable_flush}
    target = lab.spdk_tgt(config=[options(), nvme, export.attach()])
    # The drive is two layers down, and SPDK's RAID claims to have no cache.
    parts = target.rpc("bdev_split_create", base_bdev="remoten1", split_count=2)
    stripe = {"raid_level": "raid0", "strip_size_kb": 64}
    target.rpc("bdev_raid_create", name="stripe", base_bdevs=parts, **stripe)
    call = {"name": "tank", "base_bdevs": ["stripe"], "raid_level": "single"}
    if not enable_flush:
        message = refused(target.rpc, "bdev_csraid_create", **call).message
        assert all(word in message for word in ("stripe", "remoten1", "enable_flush"))
        target.rpc("bdev_csraid_create", **call, options={"power_loss_protected": True})
        target.rpc("bdev_csraid_delete", name="tank")
        assert "enable_flush" in refused(target.rpc, "bdev_csraid_assemble", name="tank").message
        target.rpc("bdev_csraid_set_options", power_loss_protected=True)
    assert target.rpc("bdev_csraid_create", **call) == "tank"
    target.stop()
