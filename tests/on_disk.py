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
    """Each lane's live root."""
    shape = struct.unpack_from("<10I", _superblock(path), 128)
    _, _, lanes, alignment, _, _, ring_blocks, transactions, transaction_rows, _ = shape
    lane_blocks = 4 + ring_blocks + (2 * transactions + 1) * transaction_rows

    def root(lane):
        first = max(alignment // 8, 2) + lane * lane_blocks
        block = _newest(path, range(first, first + 4), b"CSRR", "<2Q", 8)
        rebuilds = struct.iter_unpack("<QQI", block[136:776])
        return Root(struct.unpack_from("<Q", block, 80)[0], [cursor for *_, cursor in rebuilds])

    return [root(lane) for lane in range(lanes)]
