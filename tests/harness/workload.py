"""Random I/O from a host, checked against a `Model`."""

import random
import threading

from .model import Violation
from .nvme import BLOCK, Disconnected
from .wait import wait_for


class Workload:
    """Seeded, overlapping reads, writes, write-zeroes and deallocates, checked against a model."""

    def __init__(self, model, host, seed, depth=16, stripe_blocks=64):
        self.model, self.host, self.depth = model, host, depth
        self.stripe_blocks = stripe_blocks
        self.rng = random.Random(seed)
        self.completions = 0
        # Commands that failed for no reason that the model knows.
        self.failures = []
        # Half of the blocks that it writes end in zeros.
        self.compressible = False
        # Blocks of which some sectors are being written. The model allows those no other write.
        self._partly_written = {}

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

    def _data(self, blocks):
        data = bytearray(self.rng.randbytes(blocks * BLOCK))
        for end in range(BLOCK, len(data) + 1, BLOCK) if self.compressible else ():
            if self.rng.random() < 0.5:
                data[end - 256 : end] = bytes(256)
        return bytes(data)

    def _write_sectors(self, block):
        """Writes part of a block, if its contents are certain. Returns whether it has."""
        (old, *others), size = self.model.possible(block), self.host.sector_size
        if others or isinstance(old, int):
            return False
        first = self.rng.randrange(BLOCK // size)
        count = self.rng.randint(1, BLOCK // size - first)
        data = self.rng.randbytes(count * size)
        command = self.host.submit_sectors("write", block * BLOCK // size + first, count, data)
        self.model.sent_part(
            command, block, old[: first * size] + data + old[(first + count) * size :]
        )
        self._partly_written[command] = block
        return True

    def _submit(self):
        block, blocks = self._extent()
        host = self.host
        if any(block <= busy < block + blocks for busy in self._partly_written.values()):
            self._reap()
            return
        if host.sector_size < BLOCK and self.rng.random() < 0.3 and self._write_sectors(block):
            return
        match self.rng.choices(("write", "read", "zeroes", "deallocate"), (14, 4, 1, 1))[0]:
            case "write":
                command = host.submit_write(block, self._data(blocks))
            case "read":
                command = host.submit_read(block, blocks)
            case "zeroes":
                command = host.submit_write_zeroes(block, blocks)
            case _:
                command = host.submit_deallocate(block, blocks)
        self.model.sent(command)

    def _reap(self):
        command = self.host.reap()
        self._partly_written.pop(command, None)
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
