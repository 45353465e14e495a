"""Arrays written by an earlier build, kept in tests/fixtures so that later ones must open them.

Run as a program, it writes them afresh with the real target. Do that only to add a format, never
to make a test pass.
"""

import hashlib
import lzma
import struct
from pathlib import Path

from harness import BLOCK, ZEROS, Lab, poke
from harness.rig import Rig

FOLDER = Path(__file__).resolve().parent / "fixtures"
MEMBER_BYTES = 64 << 20
# Name: level, members, journal mode, and whether the target was killed with a journal to replay.
ARRAYS = {
    "raid5": ("raid5", 3, "ordered", False),
    "raid6": ("raid6", 4, "full", False),
    "raid1": ("raid1", 2, "ordered", False),
    "single": ("single", 1, "ordered", False),
    "raid5-crashed": ("raid5", 4, "ordered", True),
}
# (First block, blocks, generation), in order. Generation 0 is a deallocate.
HISTORY = [(0, 100, 1), (5000, 20, 1), (10, 5, 2), (40, 3, 0), (63, 2, 3), (5019, 3, 4)]
SPANS = range(128), range(4990, 5030)
_PLACE = struct.Struct("<BI")


def contents(block, generation):
    """Different in every block, yet it compresses, and so does its parity."""
    if not generation:
        return ZEROS
    return hashlib.sha256(f"{block} {generation}".encode()).digest() * (BLOCK // 32)


def expected():
    """What every block of SPANS holds."""
    blocks = {block: ZEROS for span in SPANS for block in span}
    for first, count, generation in HISTORY:
        blocks.update((n, contents(n, generation)) for n in range(first, first + count))
    return blocks


def pack(name, files):
    """One xz stream of (member, block number, block), for each block that is not zeros."""
    with lzma.open(FOLDER / f"{name}.xz", "wb") as archive:
        for member, path in enumerate(files):
            data = path.read_bytes()
            for at in range(0, len(data), BLOCK):
                if (block := data[at : at + BLOCK]) != ZEROS:
                    archive.write(_PLACE.pack(member, at // BLOCK) + block)


def unpack(lab, name):
    """Returns a rig, not yet started, on sparse copies of the members."""
    level, count, *_ = ARRAYS[name]
    files = lab.members(count, MEMBER_BYTES)
    with lzma.open(FOLDER / f"{name}.xz") as archive:
        while place := archive.read(_PLACE.size):
            member, number = _PLACE.unpack(place)
            poke(files[member], number * BLOCK, archive.read(BLOCK))
    return Rig(lab, level, count)


def write(lab, name):
    level, count, journal, crashed = ARRAYS[name]
    rig = Rig(lab, level, count).create(MEMBER_BYTES, journal=journal, lanes=2)
    for first, blocks, generation in HISTORY:
        if generation:
            data = b"".join(contents(first + n, generation) for n in range(blocks))
            rig.host.write(first, data)
        else:
            rig.host.deallocate(first, blocks)
    # A kill this soon comes before the idle checkpoint; the test checks that it did.
    rig.kill() if crashed else rig.stop()
    pack(name, map(rig.file, rig.members))


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in ARRAYS:
        with Lab() as lab:
            write(lab, name)
        print(f"{name}.xz: {(FOLDER / f'{name}.xz').stat().st_size} bytes")
