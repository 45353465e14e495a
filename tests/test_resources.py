"""An array takes the cores and the checksum memory that each start offers."""

import json
import os
import random
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import BLOCK, MIB, TIB, Model, blocks_in, noise, overwrite, poke
from harness.rig import Rig
from module_kit import aio, attach, create, holds, write

MACHINE_BYTES = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def spread(rig, runs=32):
    """Has the model track a run of blocks in each part of the array, and so in every lane."""
    step = rig.host.blocks // runs
    rig.model.track(*(range(n * step + 600, n * step + 608) for n in range(runs - 1)))
    rig.model.fill(rig.host)
    return rig


def work(rig):
    rig.verify()
    with rig.load():
        pass
    rig.verify()


def test_lanes_follow_the_cores(lab):
    rig = spread(Rig(lab).create())
    status = rig.status()
    assert (status["format_version"], status["lanes"], status["max_lanes"]) == (2, 1, 4)
    for rig.cores in 2, 1, 2:
        rig.restart()
        assert (rig.status()["lanes"], rig.status()["last_recovery"]) == (rig.cores, None)
        work(rig)
    assert rig.scrub()["repaired_blocks"] == 0
    rig.verify_without("m1")


def test_lanes_that_were_asked_for_stay(lab):
    rig = spread(Rig(lab).create(lanes=3))
    for rig.cores in 2, 1:
        rig.restart()
        assert rig.status()["lanes"] == 3
        rig.verify()


@pytest.mark.parametrize("without", [[], ["m2"]])
def test_lanes_follow_the_cores_after_a_crash(lab, without):
    rig = spread(Rig(lab).create(journal="full"))
    for rig.cores in 2, 1:
        with rig.load(may_fail=True):
            rig.target.kill()
        rig.disconnect()
        rig.start(without)
        status = rig.status()
        assert status["lanes"] == rig.cores and status["last_recovery"]
        rig.verify_after_crash()
    for member in without:
        rig.plug(member)
    rig.wait("online")
    assert rig.scrub()["unrecoverable_blocks"] == 0
    rig.verify_without("m0")


def test_torn_blocks_are_listed_although_the_lanes_changed(lab):
    rig = Rig(lab).filled(strip_size_kb=4)
    rig.restart()
    places = [rig.locate(block)[0] for block in range(3)]
    for member, offset in places:
        rig.fault("inject", name=member, fault="hang", op="write", block=offset // BLOCK)
    new = noise(3, seed=7)
    with ThreadPoolExecutor() as pool:
        # The host must stay at it, since the target asks for the data of a write this long.
        pool.submit(rig.host.write, 0, new)
        rig.target.wait_for(lambda: rig.disk(places[0][0])["hung"], "the write to hang")
        rig.target.kill()
    rig.disconnect()
    # More blocks of the row are torn than its parity can restore.
    for block, (member, offset) in enumerate(places):
        poke(rig.file(member), offset, new[block * BLOCK :][:512])

    rig.cores = 2
    rig.boot_with_members()
    rig.rpc("assemble")
    status = rig.status()
    assert (status["state"], status["lanes"]) == ("online", 2)
    assert blocks_in(status["last_recovery"]["torn_ranges"]) == {0, 1, 2}


def test_a_forced_start_keeps_its_lanes_and_says_so(lab):
    rig = Rig(lab).filled()
    rig.kill()
    rig.cores = 2
    rig.boot_with_members()
    rig.rpc("assemble", force=True)
    assert rig.status()["lanes"] == 1
    rig.target.wait_log("stop and start it to have 2")
    rig.rpc("delete")
    rig.rpc("assemble")
    assert rig.status()["lanes"] == 2
    rig.connect()
    rig.verify()


def test_arrays_share_a_quarter_of_the_memory_and_take_it_as_needed(lab):
    target = lab.spdk_tgt()
    for name, size in ("small", 64 * MIB), ("large", 8 * TIB), ("late", 8 * TIB):
        files = lab.members(3, size, stem=name)
        attach(target, files)
        create(target, files, name)
        write(target, noise(8), name)
        assert holds(target, noise(8), name)
    small, large, late = (target.array(it)["checksum_memory"] for it in ("small", "large", "late"))
    assert small["wanted_bytes"] <= small["limit_bytes"] < 128 * MIB
    assert large["limit_bytes"] > 64 * MIB
    share = MACHINE_BYTES // 4
    assert small["limit_bytes"] + large["limit_bytes"] <= share
    assert 63 * MIB <= late["limit_bytes"] <= max(64 * MIB, share - large["limit_bytes"])
    assert large["used_bytes"] < 64 * MIB


def test_a_saved_config_keeps_the_memory_automatic(lab):
    files = lab.members(3, TIB)
    target = lab.spdk_tgt(config=[aio(file) for file in files])
    automatic = target.rpc("bdev_csraid_get_options")
    assert automatic["checksum_cache_mb"] == 0
    create(target, files)
    # The array was started without this, and must not get it from the saved options.
    target.rpc("bdev_csraid_set_options", checksum_cache_mb=2)
    saved = lab.path("saved", ".json")
    saved.write_text(lab.rpc_py(target, "save_config").stdout)
    assert set(re.findall(r'"checksum_cache_\w+": (\w+)', saved.read_text())) == {"2", "0"}
    target.stop()

    target = lab.spdk_tgt(config=saved)
    assert target.wait_array("tank", "online")["checksum_memory"]["limit_bytes"] > 64 * MIB
    target.rpc("bdev_csraid_set_options", checksum_cache_mb=None)
    assert target.rpc("bdev_csraid_get_options")["checksum_cache_mb"] == 2
    target.rpc("bdev_csraid_set_options", **automatic)
    assert target.rpc("bdev_csraid_get_options") == automatic


def test_a_given_bound_holds_and_status_says_when_it_is_short(lab):
    rig = Rig(lab, checksum_cache_mb=1).create(size=16 << 30)
    blocks = random.Random(1).sample(range(1024, rig.host.blocks // 2), 1000)
    rig.model.track(*(range(block, block + 1) for block in blocks))
    rig.model.fill(rig.host)
    assert "is short" not in lab.csraid("status", target=rig.target).stdout
    rig.restart()
    rig.verify()
    memory = rig.status()["checksum_memory"]
    assert 0 < memory["used_bytes"] <= memory["limit_bytes"] <= MIB < memory["wanted_bytes"]

    def status(*flags):
        return lab.csraid("status", *flags, target=rig.target).stdout

    assert "hit rate" in status() and "Checksum memory is short" in status()
    assert json.loads(status("--json"))[0]["checksum_memory"]["misses"] == memory["misses"]
    assert "csraid_array_checksum_memory_hit_ratio{" in status("--prometheus")


def test_a_discard_of_everything_leaves_nothing_to_scrub_or_rebuild(lab):
    rig = spread(Rig(lab, cores=2).create(size=TIB))
    member, offset = rig.locate(0)[0]
    discard = rig.host.submit_deallocate(0, rig.host.blocks)
    rig.host.wait(discard)
    assert discard.status == 0
    rig.model = Model(*rig.model.spans)
    rig.verify()
    rig.model.write(rig.host, 100, noise(1))
    rig.kill()
    # What the members still hold of the discarded blocks no longer matters.
    overwrite(rig.file(member), offset)
    rig.start()
    rig.verify()
    assert rig.status()["used_blocks"] == 1
    report = rig.scrub()
    assert report["repaired_blocks"] == 0 and report["checked_blocks"] < 200

    rig.pull("m1")
    rig.wait("degraded")
    rig.plug_new("new", TIB)
    rig.rpc("add_base_bdev", base_bdev="new")
    rig.wait("online")
    rig.verify_without("m0")
