"""The volumes' metadata on the array: through kills, lost blocks, and SPDK's own module."""

import random
import struct
import threading
import time

import pytest
from harness import BLOCK, MIB, Disconnected, noise
from harness.data import crc32c
from harness.volumes import VolumeRig

CLUSTER = MIB // BLOCK
DATA = noise(2 * CLUSTER)
LABEL, LOG = 1, 2


def with_raw_array(rig, work):
    """Stops the target, calls `work` with a host on the whole array, and serves volumes again."""
    rig.target.stop()
    rig.array["volumes"] = False
    rig.serve()
    with rig.export.connect() as host:
        result = work(host)
    rig.target.stop()
    rig.array["volumes"] = True
    rig.serve()
    return result


def metadata(host):
    """The superblock and each metadata page, by block."""
    start, length = struct.unpack_from("<II", host.read(0), 48)
    pages = host.read(start, length)
    return {0: host.read(0)} | {start + n: pages[n * BLOCK :][:BLOCK] for n in range(length)}


def log_record(pages):
    """As docs/format.md has it."""
    index = b"".join(struct.pack("<I", at | (not any(it)) << 31) for at, it in pages.items())
    data = b"".join(it for it in pages.values() if any(it))
    rest = struct.pack("<II", len(pages), 1 + len(data) // BLOCK) + index.ljust(BLOCK - 16, b"\0")
    return b"CSVL" + struct.pack("<I", crc32c(rest + data)) + rest + data


@pytest.fixture
def rig(lab):
    rig = VolumeRig(lab)
    rig.serve()
    rig.volume("create", "v", "2MiB")
    rig.write("v", DATA)
    return rig


def test_a_change_that_was_cut_is_finished_from_the_log_or_never_happened(rig):
    old = with_raw_array(rig, metadata)
    rig.volume("snapshot", "v", "s")
    new = {at: page for at, page in with_raw_array(rig, metadata).items() if page != old[at]}
    record = log_record(new)
    assert len(new) >= 3

    def cut(host, record, in_place):
        host.write(LOG, record)
        for number, at in enumerate(new):
            host.write(at, new[at] if number < in_place else old[at])

    with_raw_array(rig, lambda host: cut(host, record[:-BLOCK] + noise(1), 0))
    assert list(rig.volumes()) == ["v"] and rig.read("v") == DATA
    with_raw_array(rig, lambda host: cut(host, record, 2))
    rig.write("v", noise(1, seed=2))
    rig.crash()
    assert rig.read("s") == DATA and rig.read("v") == noise(1, seed=2) + DATA[BLOCK:]


def test_a_block_of_metadata_that_is_past_repair_loses_no_volume(rig):
    used = [at for at, page in with_raw_array(rig, metadata).items() if any(page)]
    for blocks in [*used, LABEL], [LABEL]:
        for block in blocks:
            rig.damage(block, slice(2))
        rig.crash()
        assert rig.read("v") == DATA


def test_a_store_that_a_host_has_overwritten_is_reported_and_left(rig):
    with_raw_array(rig, lambda host: host.write_zeroes(0, 1))
    assert "has been overwritten" in rig.run("status", code=2)
    assert "has been overwritten" in rig.run("status", "--serving", code=2)
    assert with_raw_array(rig, lambda host: host.read(0)) == bytes(BLOCK)


def test_a_new_cluster_never_shows_what_was_there_before(rig):
    free = rig.space()["free_bytes"] // BLOCK
    with_raw_array(rig, lambda host: host.write(host.blocks // CLUSTER * CLUSTER - free, DATA * 2))
    rig.volume("create", "new", "2MiB")
    sparse = noise(1, seed=2) + bytes(MIB - BLOCK)
    rig.write("new", sparse[:BLOCK])
    rig.volume("snapshot", "new", "s")
    rig.write("new", sparse[:BLOCK], 1)
    assert rig.read("s") == sparse + bytes(MIB)
    assert rig.read("new") == (sparse[:BLOCK] * 2).ljust(2 * MIB, b"\0")


def hand_to_spdk(lab, rig):
    rig.target.stop()
    stock = lab.spdk_tgt()
    for name in "abc":
        stock.aio(rig.data / f"{name}.img", f"{name}.img")
    stock.wait_for(lambda: stock.has_bdev("tank/s") and stock.has_bdev("tank/v"), "the volumes")
    return stock


def enlarge_after_a_snapshot(rig, mib):
    """Returns the last block, which is written."""
    rig.volume("snapshot", "v", "s")
    rig.volume("resize", "v", f"{mib}MiB")
    rig.write("v", noise(1, seed=2), mib * CLUSTER - 1)
    return mib * CLUSTER - 1


@pytest.mark.parametrize(("mib", "heir"), [(600, "v"), (600, "later"), (5, "v")])
def test_deleting_a_snapshot_from_before_a_resize_loses_nothing(rig, mib, heir):
    last = enlarge_after_a_snapshot(rig, mib)
    if heir != "v":
        rig.volume("snapshot", "v", heir)
    rig.volume("delete", "s")
    rig.crash()
    with rig.connect("v") as host:
        assert host.blocks == last + 1
        assert host.read(0, 3 * CLUSTER) == DATA + bytes(MIB)
        assert host.read(last) == noise(1, seed=2)


def test_no_snapshot_is_deleted_beside_a_volume_that_cannot_be_opened(lab, rig):
    rig.volume("snapshot", "v", "first")
    rig.write("v", DATA)
    enlarge_after_a_snapshot(rig, 600)
    stock = hand_to_spdk(lab, rig)
    stock.rpc("bdev_lvol_delete", name="tank/s")
    stock.stop()
    assert "cannot open 1 of its volumes" in rig.serve().log
    assert "cannot open" in rig.volume("delete", "first", code=1)
    assert rig.read("first") == DATA


def test_spdk_opens_them_as_its_own_logical_volumes(lab, rig):
    rig.volume("snapshot", "v", "s")
    stock = hand_to_spdk(lab, rig)
    made = stock.rpc("bdev_lvol_clone", snapshot_name="tank/s", clone_name="theirs")
    with stock.connected(made) as host:
        assert host.read(0, 2 * CLUSTER) == DATA
        host.write(0, noise(1, seed=2))
    stock.stop()
    rig.serve()
    assert (rig.volumes()["theirs"]["uuid"], rig.volumes()["theirs"]["nsid"]) == (made, 3)
    assert rig.read("theirs") == noise(1, seed=2) + DATA[BLOCK:]
    rig.volume("delete", "v")
    rig.crash()
    assert rig.read("s") == DATA


class Churn:
    """A host writes to `v` while an operator takes and deletes snapshots and clones.

    Each block of `v` has a rising number, or is zeros. `low` is the last that was answered.
    """

    BLOCKS = range(0, 24 * CLUSTER, CLUSTER // 4)

    def __init__(self, rig, seed):
        self.rig, self.random, self.count = rig, random.Random(seed), 0
        self.low, self.high = dict.fromkeys(self.BLOCKS, 0), dict.fromkeys(self.BLOCKS, 0)
        # For each snapshot and clone that must exist: the bounds on its blocks.
        self.kept, self.failure = {}, None

    def write(self, queue):
        """Two of these take turns along each cluster, from two cores."""
        rng = random.Random(self.random.random())
        with self.rig.connect("v") as host:
            while True:
                for block in rng.sample(self.BLOCKS[queue::2], 12):
                    self.high[block] += 1
                    host.submit_write(block, struct.pack("<II", block, self.high[block]) * 512)
                while host.outstanding:
                    done = host.reap()
                    assert done.status == 0
                    self.low[done.block] = self.high[done.block]

    def operate(self):
        def call(action, **params):
            self.rig.target.rpc(f"bdev_csraid_volume_{action}", name="tank", **params)

        while True:
            self.count += 1
            name, volumes = f"n{self.count}", self.rig.volumes()
            parents = [it["parent"] for it in volumes.values()]
            snapshots = [it for it in self.kept if volumes[it]["snapshot"]]
            if len(volumes) > 3:
                name = self.random.choice(
                    [it for it in volumes if it != "v" and parents.count(it) < 2]
                )
                self.kept.pop(name, None)
                call("delete", volume=name)
            elif snapshots and self.random.random() < 0.3:
                call("clone", snapshot=snapshots[0], volume=name)
                self.kept[name] = self.kept[snapshots[0]]
            else:
                low = dict(self.low)
                call("snapshot", volume="v", snapshot=name)
                self.kept[name] = low, dict(self.high)

    def until_killed(self, work, *args):
        try:
            work(*args)
        except (Disconnected, OSError):
            pass
        except Exception as failure:
            self.failure = failure

    def numbers(self, name):
        with self.rig.connect(name) as host:
            reads = [host.submit_read(block, 2) for block in self.BLOCKS]
            host.wait(*reads)
        for read in reads:
            assert read.data[:BLOCK] == read.data[:8] * 512 and not any(read.data[BLOCK:])
            assert not read.status and struct.unpack_from("<I", read.data)[0] in (0, read.block)
        return {read.block: struct.unpack_from("<I", read.data, 4)[0] for read in reads}

    def round(self):
        jobs = [(self.write, 0), (self.write, 1), (self.operate,)]
        threads = [threading.Thread(target=self.until_killed, args=job) for job in jobs]
        goal = self.count + self.random.randrange(3, 9)
        for thread in threads:
            thread.start()
        self.rig.target.wait_for(lambda: self.count >= goal or self.failure, "some changes")
        time.sleep(self.random.random() / 20)
        self.rig.target.kill()
        for thread in threads:
            thread.join()
        if self.failure:
            raise self.failure
        self.rig.serve()
        for name, (low, high) in {**self.kept, "v": (self.low, self.high)}.items():
            found = self.numbers(name)
            assert all(low[at] <= found[at] <= high[at] for at in found), name
            self.kept[name] = found, found
        self.low, self.high = map(dict, self.kept.pop("v"))
        space = self.rig.space()
        used = sum(it["used_bytes"] for it in space["volumes"])
        assert used + space["free_bytes"] == space["size_bytes"]


def test_kills_among_writes_snapshots_and_deletions_lose_nothing(lab, seed=1, rounds=4):
    print(f"seed {seed}")
    rig = VolumeRig(lab, members=[{"file": f"data/{it}", "size": "128MiB"} for it in "abc"])
    rig.top["cores"] = 2
    rig.serve()
    rig.volume("create", "v", "24MiB")
    churn = Churn(rig, seed)
    for _ in range(rounds):
        churn.round()
    assert any(churn.low.values())
