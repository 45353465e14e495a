"""Test data, and direct access to members' files, behind the back of any target."""

import hashlib
import os
import random

from .nvme import BLOCK


def noise(blocks, seed=1):
    """Random blocks, the same for the same seed."""
    return random.Random(seed).randbytes(blocks * BLOCK)


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF


def peek(path, offset, size=BLOCK):
    with open(path, "rb") as file:
        return os.pread(file.fileno(), size, offset)


def poke(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def overwrite(path, offset, size=BLOCK, seed=0):
    """Puts random bytes into a file. Use a seed that the test's data does not."""
    poke(path, offset, random.Random(seed).randbytes(size))


def digests(paths):
    def digest(path):
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha1").hexdigest()

    return [digest(path) for path in paths]
