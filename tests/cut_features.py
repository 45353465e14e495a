"""What a campaign of cuts mixes in: where its array comes from, and what befalls it meanwhile."""

import time

import archive
from harness import BLOCK, MIB, Model, noise
from harness.rig import Rig

WIDTHS = {"raid5": (3, 4, 5), "raid6": (4, 5, 6), "raid1": (2, 3), "single": (1,)}
PARITY = {"raid5": 1, "raid6": 2}
SOURCE_BLOCKS = 16 * MIB // BLOCK
# So that a reshape or an import lasts through several cuts.
SLOWLY = {"background_min_mb_per_sec": 0, "background_max_mb_per_sec": 3}


def any_features(rng, level, journal):
    """A set of those that go together. Version 1 comes from a checked-in array."""
    features = {it for it in ("reshape", "slow", "standby") if rng.random() < 0.4}
    if archive.FIXTURES[level].journal == journal and rng.random() < 0.4:
        return features | {"version 1"}
    features |= {it for it in ("512", "import") if rng.random() < 0.3}
    features |= rng.choice((set(), set(), {"xxh3"}, {"sha256"}))
    if level == "single" and rng.random() < 0.5:
        return features - {"reshape"} | {"inline"}
    return features


def make_array(lab, rng, level, journal, features):
    """Returns a rig that is serving."""
    options = SLOWLY if features & {"import", "reshape"} else {}
    if "version 1" in features:
        return _open_fixture(lab, level, options)
    rig = Rig(lab, level, rng.choice(WIDTHS[level]), **options)
    rig.disk_params["block_size"] = 4096 if "inline" in features else rng.choice((512, 512, 4096))
    params = {"strip_size_kb": rng.choice((4, 16, 64)), "lanes": rng.choice((1, 2, 3))}
    params["checksum"] = next((it for it in ("xxh3", "sha256") if it in features), "crc32c")
    params["block_size"] = 512 if "512" in features else 4096
    params["inline_checksums"] = "inline" in features
    if "import" in features:
        return _import(rig, journal=journal, **params)
    rig.create(journal=journal, **params)
    if rng.random() < 0.7:
        rig.model.fill(rig.host, rng.getrandbits(32))
    return rig


def _open_fixture(lab, level, options):
    rig, fixture = archive.unpack(lab, level), archive.FIXTURES[level]
    rig.options |= options
    rig.start()
    rig.model = fixture.model()
    rig.model.track(range(rig.host.blocks - 512, rig.host.blocks))
    return rig


def _import(rig, **params):
    data = noise(SOURCE_BLOCKS)
    rig.source = rig.lab.file("source.img", len(data))
    rig.source.write_bytes(data)
    rig.create(**params, **{"import": "source"})
    starts = 0, SOURCE_BLOCKS // 2, SOURCE_BLOCKS - 256
    rig.model = Model(*(range(start, start + 512) for start in starts))
    for span in rig.model.spans:
        for block in range(span.start, min(span.stop, SOURCE_BLOCKS)):
            rig.model.expect(block, data[block * BLOCK : (block + 1) * BLOCK])
    return rig


def reshape(rig, rng):
    """Orders one, of an array that is whole. Until it ends, `rig.parity` is the weaker layout's."""
    level = "raid6" if rig.level == "raid6" or rng.random() < 0.3 else "raid5"
    data_members = len(rig.members) - rig.parity + 1
    width = max(data_members + PARITY[level], len(rig.members) + 1)
    added = [f"m{n}" for n in range(len(rig.members), width)]
    for member in added:
        rig.plug_new(member)
    checksum = rng.choice(("crc32c", "crc32c", "xxh3", "sha256"))
    layout = {"raid_level": level, "strip_size_kb": rng.choice((4, 16, 64)), "checksum": checksum}
    rig.rpc("reshape", add=added, **layout)
    rig.members += added
    rig.level, rig.parity = level, min(rig.parity, PARITY[level])


def finish_moving(rig):
    rig.rpc("tune", background_max_mb_per_sec=0)
    rig.wait(lambda now: not now["reshape"] and not now["import"] and now["state"] == "online")


def slow_down(rig, member, workload):
    """Keeps the load going until the array has noticed, or for 4 s. Returns whether it has."""
    rig.fault("inject", name=member, fault="slow")
    end = time.monotonic() + 4
    while not rig.member(member)["slow"] and time.monotonic() < end:
        goal = workload.completions + 8
        workload.run(lambda goal=goal: workload.completions >= goal)
    return rig.member(member)["slow"]
