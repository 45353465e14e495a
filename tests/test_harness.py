"""The harness's own NVMe host, checked against stock SPDK with no module of ours loaded."""

import random

import pytest
from harness import BLOCK, MIB, Disconnected, NvmeError

LBA_OUT_OF_RANGE = 0x80


def test_the_host_agrees_with_the_file_and_with_spdk_dd(lab):
    disk = lab.file("disk.img", 8 * MIB)
    target = lab.spdk_tgt(preload=())
    export = target.export(target.aio(disk, fallocate=True))
    expected = bytearray(random.Random(1).randbytes(8 * MIB))
    with export.connect() as host:
        assert (host.blocks, host.sector_size) == (2048, 512)
        host.write(0, bytes(expected))
        host.write(3, b"x" * BLOCK)
        host.write_zeroes(10, 5)
        host.deallocate(20, 300)
        host.flush()
        expected[3 * BLOCK : 4 * BLOCK] = b"x" * BLOCK
        expected[10 * BLOCK : 15 * BLOCK] = bytes(5 * BLOCK)
        expected[20 * BLOCK : 320 * BLOCK] = bytes(300 * BLOCK)
        assert disk.read_bytes() == expected
        assert host.read(0, 2048) == expected
        assert lab.dd_from(export, 8 * MIB) == expected

        queued = [host.submit_read(block) for block in range(3 * host.depth)]
        assert {host.reap() for _ in queued} == set(queued)
        assert b"".join(read.data for read in queued) == expected[: len(queued) * BLOCK]

        assert host.read_blocks(2047, 2) == [expected[-BLOCK:], LBA_OUT_OF_RANGE]
        with pytest.raises(NvmeError):
            host.write(2048, bytes(BLOCK))
        target.kill()
        with pytest.raises(Disconnected):
            host.read(0)
