"""Inline checksums."""

import random
import struct
import tempfile
from pathlib import Path

import pytest
from harness import BLOCK, MEDIA_ERROR, MIB, ZEROS, NvmeError, noise, peek, poke
from harness.rig import NAME, Rig
from harness.serve_rig import ServeRig, files
from module_kit import INVALID, refused, start

LOST_OVERWRITE = "a lost overwrite is not caught"


def compressible(blocks, seed=1):
    """Noise in which each block begins with 100 zeros."""
    return b"".join(bytes(100) + noise(1, seed * 4096 + n)[100:] for n in range(blocks))


def inline_rig(lab, **params):
    rig = Rig(lab, "single")
    rig.disk_params = {"block_size": 4096}
    return rig.create(inline_checksums=True, **params)


def commands(rig):
    """The member's reads and writes so far. The lease adds some each second."""
    (stats,) = rig.target.rpc("bdev_get_iostat", name="m0")["bdevs"]
    return stats["num_read_ops"], stats["num_write_ops"]


def stored(rig, block):
    member, offset = rig.locate(block)[0]
    return rig.file(member), offset


@pytest.mark.parametrize("checksum", ["crc32c", "sha256"])
def test_a_cold_read_and_an_overwrite_are_one_command_each(lab, checksum):
    rig = inline_rig(lab, checksum=checksum, size=8192 * MIB)
    # Each in a page of its own.
    blocks = range(0, 1000 * 1024, 1024)
    for block in blocks:
        rig.host.write(block, compressible(1, block))
    rig.restart()
    before = commands(rig)
    assert all(rig.host.read(block) == compressible(1, block) for block in blocks)
    reads = commands(rig)[0] - before[0]
    assert rig.status()["checksum_memory"]["misses"] == 0
    before = commands(rig)
    for block in blocks:
        rig.host.write(block, compressible(1, block + 1))
    writes = commands(rig)[1] - before[1]
    assert 1000 <= reads < 1500 and 1000 <= writes < 1500
    assert rig.status()["journal_used_blocks"] == 0


def test_blocks_change_form_under_power_cuts(lab):
    rig, rng = inline_rig(lab), random.Random(1)
    held = dict.fromkeys(range(64), ZEROS)
    for turn in range(4):
        sent = {}
        for block in held:
            form = rng.choice([compressible, compressible, noise, None])
            sent[block] = form(1, 100 * turn + block) if form else ZEROS
            if form:
                rig.host.submit_write(block, sent[block])
            else:
                rig.host.submit_write_zeroes(block, 1)
        done = [rig.host.reap() for _ in range(rng.randrange(1, 32))]
        assert not any(command.status for command in done)
        rig.fault("cut_power", seed=turn)
        rig.kill()
        rig.start()
        held |= {command.block: sent[command.block] for command in done}
        found = {block: rig.host.read(block) for block in held}
        assert all(found[block] in (held[block], sent[block]) for block in held)
        held = found
        rig.restart()
        assert {block: rig.host.read(block) for block in held} == held


@pytest.mark.parametrize("blocks", [3, 8000])
def test_unmapped_blocks_read_as_zeros_though_the_member_keeps_them(lab, blocks):
    rig = inline_rig(lab)
    starts = range(0, blocks, 128)
    for first in starts:
        rig.host.write(first, compressible(1, first) * min(128, blocks - first))
    # Unlike an unmap, this is not passed to the member.
    rig.host.write_zeroes(0, blocks)
    rig.restart()
    assert all(rig.host.read(first, 128) == 128 * ZEROS for first in starts)
    assert rig.status()["used_blocks"] == 0


def test_a_host_cannot_pass_its_data_off_as_an_inline_block(lab):
    rig = inline_rig(lab)
    rig.host.write(7, compressible(1))
    image = peek(*stored(rig, 7))
    assert image[4:8] == b"CSRD" and struct.unpack_from("<H", image, 8)[0] < BLOCK - 10
    # With this few zeros, the inline block fills its room and does not compress again.
    for zeros in range(24, 60):
        rig.host.write(7, bytes(zeros) + noise(1)[zeros:])
        if (image := peek(*stored(rig, 7)))[4:8] == b"CSRD":
            break
    rig.host.write(7, image)
    assert peek(*stored(rig, 7)) == image[:4] + bytes(~byte & 255 for byte in b"CSRD") + image[8:]
    rig.restart()
    assert rig.host.read(7) == image
    assert rig.scrub()["unrecoverable_blocks"] == 0


def test_a_rotten_or_misplaced_inline_block_is_an_error(lab):
    rig = inline_rig(lab)
    rig.host.write(0, compressible(3))
    rig.rot(0)
    poke(*stored(rig, 1), peek(*stored(rig, 2)))
    rig.restart()
    for block in 0, 1:
        with pytest.raises(NvmeError) as error:
            rig.host.read(block)
        assert error.value.status == MEDIA_ERROR
    assert rig.scrub()["unrecoverable_blocks"] == 2
    rig.host.write(0, compressible(3))
    assert rig.host.read(0, 3) == compressible(3) and rig.status()["lost_blocks"] == 0


def test_only_one_member_that_writes_blocks_whole_is_taken(lab):
    target = start(lab)
    for name, sector, physical in ("a", 512, 512), ("b", 512, 4096), ("c", 4096, 4096):
        sizes = {"block_size": sector, "physical_block_size": physical}
        target.rpc("bdev_malloc_create", name=name, num_blocks=64 * MIB // sector, **sizes)

    def create(level, *members):
        how = {"raid_level": level, "base_bdevs": members, "inline_checksums": True}
        return target.rpc("bdev_csraid_create", name=NAME, **how)

    for how, why in (("single", "a"), "4 KiB atomically"), (("raid1", "b", "c"), "single only"):
        error = refused(create, *how)
        assert error.code == INVALID and why in str(error)
    create("single", "b")
    error = refused(target.rpc, "bdev_csraid_add_base_bdev", name=NAME, base_bdev="c")
    assert "inline_checksums" in str(error)


def test_a_member_that_can_now_tear_blocks_starts_only_read_only(lab):
    rig = inline_rig(lab)
    rig.host.write(0, compressible(1))
    rig.stop()
    rig.disk_params = {"block_size": 512}
    rig.boot_with_members()
    assert "4 KiB atomically" in str(refused(rig.rpc, "assemble"))
    rig.rpc("assemble", read_only=True)
    rig.connect()
    assert rig.host.read(0) == compressible(1)


def test_it_is_asked_for_in_yaml_and_the_status_says_what_it_misses(lab):
    assert "`level: single`" in ServeRig(lab, inline_checksums=True).refusal()
    # Linux knows of no drive under this folder, so the file's own sector size decides.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as name:
        folder = Path(name)
        (member,) = [{**entry, "file": folder / "only.img"} for entry in files("only")]
        rig = ServeRig(lab, level="single", members=[member], inline_checksums=True)
        rig.top["file_io"] = "aio"
        assert "4 KiB atomically" in rig.refusal()
        del rig.top["file_io"]
        member["sector"] = 4096
        assert rig.serve().array(NAME)["inline_checksums"]
        assert LOST_OVERWRITE in rig.run("status", NAME)
        rig.target.stop()
        assert LOST_OVERWRITE in lab.csraid("examine", member["file"]).stdout
