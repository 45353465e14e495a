"""A model of what each block may hold, built only from a host's commands and their completions.

A version of a block stays possible until a write that was sent after it completed has succeeded.
So overlapping writes may land in either order, and a failed or unanswered one may land or not.
"""

import itertools
import random
from dataclasses import dataclass

from .nvme import BLOCK, MEDIA_ERROR, ZEROS

_SECTOR = 512


class Violation(AssertionError):
    """The array broke a promise."""


@dataclass
class _Write:
    sent: int
    answered: int | None = None
    succeeded: bool = False


def _describe(value):
    if isinstance(value, int):
        return f"status {value:#x}"
    return "zeros" if value == ZEROS else f"{value[:6].hex()}..{value[-6:].hex()}"


class Model:
    """`spans` are the ranges of blocks that it tracks."""

    def __init__(self, *spans):
        self.spans = []
        self._clock = itertools.count(1)
        self._versions = {}
        self._writes = {}
        self._reads = {}
        self.completed_writes = 0
        self.track(*spans)

    def track(self, *spans):
        """Starts to track the blocks in these ranges, which are unwritten so far."""
        self.spans += spans
        for block in itertools.chain(*spans):
            self.expect(block, ZEROS)

    def expect(self, block, value):
        """From now on the block holds these bytes, or fails with this status."""
        self._versions[block] = [(value, _Write(0, 0, True))]

    def possible(self, block):
        return [value for value, _ in self._versions[block]]

    def in_flight(self, block):
        return not all(write.succeeded for _, write in self._versions[block])

    def sent(self, command):
        blocks = range(command.block, command.block + command.blocks)
        if command.kind == "read":
            self._reads[command] = {block: self.possible(block) for block in blocks}
            return
        is_write = command.kind == "write"
        self._begin_write(command, blocks, command.data if is_write else ZEROS * len(blocks))

    def sent_part(self, command, block, whole):
        """A write of some sectors of a block, which is then `whole`."""
        command.block, command.blocks = block, 1
        self._begin_write(command, [block], whole)

    def _begin_write(self, command, blocks, data):
        write = self._writes[command] = _Write(next(self._clock))
        for n, block in enumerate(blocks):
            value = data[n * BLOCK : (n + 1) * BLOCK]
            self._versions[block].append((value, write))
            for possible in self._reads.values():
                if block in possible:
                    possible[block].append(value)

    def answered(self, command):
        if command.kind == "read":
            self._check_read(command, self._reads.pop(command))
            return
        write = self._writes.pop(command)
        write.answered, write.succeeded = next(self._clock), command.status == 0
        if write.succeeded:
            self.completed_writes += 1
            for block in range(command.block, command.block + command.blocks):
                self._versions[block] = [
                    (value, other)
                    for value, other in self._versions[block]
                    if other.answered is None or other.answered > write.sent
                ]

    def _check_read(self, command, possible):
        if command.status == 0:
            for n, (block, values) in enumerate(possible.items()):
                self._require(block, bytes(command.data[n * BLOCK : (n + 1) * BLOCK]), values)

    def explains(self, command):
        """Whether a read in flight may fail because it covers a block that is known to be lost."""
        return any(command.status in values for values in self._reads.get(command, {}).values())

    @staticmethod
    def _require(block, found, values):
        if found not in values:
            wanted = " or ".join(map(_describe, values))
            raise Violation(f"block {block} reads as {_describe(found)}, not {wanted}")

    def disconnected(self):
        """Whatever is outstanding will never be answered."""
        for write in self._writes.values():
            write.answered = next(self._clock)
        self._writes.clear()
        self._reads.clear()

    def write(self, host, block, data):
        host.write(block, data)
        for n in range(len(data) // BLOCK):
            self.expect(block + n, data[n * BLOCK : (n + 1) * BLOCK])

    def fill(self, host, seed=0):
        rng = random.Random(seed)
        for span in self.spans:
            self.write(host, span.start, rng.randbytes(len(span) * BLOCK))

    def verify(self, host, may_tear=(), may_lose=()):
        """Reads every block. What it finds must be possible, and is expected from then on.

        A block in flight may also be a mix of its versions' sectors if it is in `may_tear`, and a
        media error if it is in `may_lose`. Returns how many were torn, and how many lost.
        """
        torn = lost = 0
        for span in self.spans:
            for block, found in zip(span, host.read_blocks(span.start, len(span)), strict=True):
                values = self.possible(block)
                was_in_flight = found not in values and self.in_flight(block)
                if was_in_flight and found == MEDIA_ERROR and block in may_lose:
                    lost += 1
                elif was_in_flight and block in may_tear and _is_mix(found, values):
                    torn += 1
                else:
                    self._require(block, found, values)
                self.expect(block, found)
        return torn, lost


def _is_mix(found, values):
    # A block that was lost has no known contents for the new sectors to mix with.
    return isinstance(found, bytes) and all(
        any(
            isinstance(value, int) or value[at : at + _SECTOR] == found[at : at + _SECTOR]
            for value in values
        )
        for at in range(0, BLOCK, _SECTOR)
    )
