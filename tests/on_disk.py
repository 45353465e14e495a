"""Reads a few fields of a member's file as docs/format.md gives them, with none of csraid's code.

It checks no CRC, so it suits only files whose metadata writes all completed.
"""

import struct
from dataclasses import dataclass

from harness import BLOCK, peek

_RUNNING = 2


@dataclass(frozen=True)
class Root:
    used_blocks: int
    # For each slot, the next page that its rebuild will fill.
    rebuild_cursors: list[int]


def _newest(path, blocks, magic, layout, offset):
    """Of these metadata blocks, the one whose fields at `offset` are greatest."""
    copies = [peek(path, block * BLOCK) for block in blocks]
    written = [copy for copy in copies if copy[4:8] == magic]
    return max(written, key=lambda copy: struct.unpack_from(layout, copy, offset))


def _superblock(path):
    return _newest(path, range(2), b"CSRS", "<Q", 184)


def version(path):
    return struct.unpack_from("<I", _superblock(path), 8)[0]


def was_left_running(path):
    return _superblock(path)[40] == _RUNNING


def roots(path):
    """Each shard's live root. Version 1 has a shard for each lane."""
    shape = struct.unpack_from("<10I", _superblock(path), 128)
    _, _, shards, alignment, _, _, ring_blocks, transactions, transaction_rows, _ = shape
    shard_blocks = 4 + ring_blocks + (2 * transactions + 1) * transaction_rows

    def root(shard):
        first = max(alignment // 8, 2) + shard * shard_blocks
        block = _newest(path, range(first, first + 4), b"CSRR", "<2Q", 8)
        rebuilds = struct.iter_unpack("<QQI", block[136:776])
        return Root(struct.unpack_from("<Q", block, 80)[0], [cursor for *_, cursor in rebuilds])

    return [root(shard) for shard in range(shards)]
