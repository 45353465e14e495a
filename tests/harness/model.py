"""What each block may hold, judged only from what a host sent and what it was told.

A version of a block stays possible until a write that was sent after it completed has succeeded.
So overlapping writes may land in either order, and a failed or unanswered one may land or not.
"""

import itertools
import random
import threading
from dataclasses import dataclass

from .nvme import BLOCK, MEDIA_ERROR, Disconnected
from .wait import wait_for

ZEROS = bytes(BLOCK)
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
    def __init__(self, *spans):
        self.spans = []
        self._clock = itertools.count(1)
        self._versions = {}
        self._writes = {}
        self._reads = {}
        self.completed_writes = 0
        self.follow(*spans)

    def follow(self, *spans):
        """Takes on the blocks in these ranges, which are unwritten so far."""
        self.spans += spans
        for block in itertools.chain(*spans):
            self.settle(block, ZEROS)

    def settle(self, block, value):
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
        write = self._writes[command] = _Write(next(self._clock))
        for n, block in enumerate(blocks):
            value = command.data[n * BLOCK : (n + 1) * BLOCK] if command.kind == "write" else ZEROS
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
            self.settle(block + n, data[n * BLOCK : (n + 1) * BLOCK])

    def fill(self, host, seed=0):
        rng = random.Random(seed)
        for span in self.spans:
            self.write(host, span.start, rng.randbytes(len(span) * BLOCK))

    def verify(self, host, may_tear=(), may_lose=()):
        """Reads every block. What it finds must be possible, and must then stay.

        A block in flight may also be a mix of its versions' sectors if it is in `may_tear`, and a
        media error if it is in `may_lose`. Returns how many were torn, and how many lost.
        """
        torn = lost = 0
        for span in self.spans:
            for block, found in zip(span, host.read_blocks(span.start, len(span)), strict=True):
                values = self.possible(block)
                excusable = found not in values and self.in_flight(block)
                if excusable and found == MEDIA_ERROR and block in may_lose:
                    lost += 1
                elif excusable and block in may_tear and _is_mix(found, values):
                    torn += 1
                else:
                    self._require(block, found, values)
                self.settle(block, found)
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


class Workload:
    """Seeded, overlapping reads, writes, write-zeroes and deallocates, checked against a model."""

    def __init__(self, model, host, seed, depth=16, stripe_blocks=64):
        self.model, self.host, self.depth = model, host, depth
        self.stripe_blocks = stripe_blocks
        self.rng = random.Random(seed)
        self.completions = 0
        # Commands that failed for no reason that the model knows.
        self.failures = []

    def _extent(self):
        rng, stripe = self.rng, self.stripe_blocks
        span = rng.choice(self.model.spans)
        # Half of all commands crowd into a few stripes, where they share rows and blocks.
        reach = rng.choice((len(span), min(len(span), 3 * stripe)))
        block = span.start + rng.randrange(reach)
        blocks = rng.choice((1, 1, 1, rng.randint(2, 8), rng.randint(2, 2 * stripe), stripe))
        if blocks == stripe:
            block = max(span.start, block - block % stripe)
        return block, min(blocks, span.stop - block, self.host.max_blocks)

    def _submit(self):
        block, blocks = self._extent()
        host = self.host
        match self.rng.choices(("write", "read", "zeroes", "deallocate"), (14, 4, 1, 1))[0]:
            case "write":
                command = host.submit_write(block, self.rng.randbytes(blocks * BLOCK))
            case "read":
                command = host.submit_read(block, blocks)
            case "zeroes":
                command = host.submit_write_zeroes(block, blocks)
            case _:
                command = host.submit_deallocate(block, blocks)
        self.model.sent(command)

    def _reap(self):
        command = self.host.reap()
        if command.status and not self.model.explains(command):
            self.failures.append(command)
        self.model.answered(command)
        self.completions += 1

    def run(self, until):
        """Keeps the queue full until `until()`, and returns with commands in flight."""
        while not until():
            while self.host.outstanding < self.depth:
                self._submit()
            self._reap()

    def drain(self):
        """Waits for every command, or for the connection's end. Returns whether it still stands."""
        try:
            while self.host.outstanding:
                self._reap()
        except Disconnected:
            self.model.disconnected()
            return False
        return True


class Load:
    """A workload that runs in a thread for the length of a `with` block."""

    def __init__(self, workload, may_fail=False):
        self.workload = workload
        self._may_fail = may_fail
        self._ending = threading.Event()
        self._error = None
        self._thread = threading.Thread(target=self._run, daemon=True)

    def _run(self):
        try:
            self.workload.run(self._ending.is_set)
            if not self.workload.drain():
                raise Disconnected("the target closed the connection")
        except Exception as error:
            self.workload.model.disconnected()
            self._error = error

    def advance(self, completions=50):
        """Waits until this many more commands have completed."""
        goal = self.workload.completions + completions
        wait_for(lambda: self._error or self.workload.completions >= goal, "I/O to go on")
        if self._error:
            raise self._error

    def __enter__(self):
        self._thread.start()
        self.advance()
        return self

    def __exit__(self, failure, *_):
        self._ending.set()
        if failure:
            return
        self._thread.join()
        if self._error and not (self._may_fail and isinstance(self._error, Disconnected)):
            raise self._error
        if self.workload.failures and not self._may_fail:
            raise Violation(f"I/O failed: {self.workload.failures[:3]}")
