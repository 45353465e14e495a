"""`volumes: true` and `csraid volume`, as operators and NVMe hosts see them."""

import json
import os
import uuid

import pytest
from harness import BLOCK, MEDIA_ERROR, MIB, TIB, NvmeError, RpcError, noise
from harness.reservations import CONFLICT, WRITE_EXCLUSIVE, acquire, register, report, try_write
from harness.serve_rig import ServeRig, files
from harness.volumes import VolumeRig

CLUSTER = MIB // BLOCK
WRITE_PROTECTED, NO_SPACE, MISMATCH = 0x20, 0x81, 0x285
DATA, PATCH = noise(3 * CLUSTER + 5), noise(40, seed=2)


def padded(data, megabytes):
    return data.ljust(megabytes * MIB, b"\0")


def patched(data, block, patch):
    return data[: block * BLOCK] + patch + data[block * BLOCK + len(patch) :]


def status_of(host, command):
    host.wait(command)
    return command.status


def kinds_of_events(rig):
    return [it["kind"] for it in rig.target.rpc("bdev_csraid_get_events")["events"]]


@pytest.fixture
def rig(lab):
    rig = VolumeRig(lab)
    rig.serve()
    return rig


@pytest.mark.parametrize("block_size", [4096, 512])
def test_volumes_keep_their_numbers_identities_and_data(lab, block_size):
    rig = VolumeRig(lab, block_size=block_size)
    rig.serve()
    assert "volume of 1 MiB, and namespace 1." in rig.volume("create", "gone", "1")
    rig.volume("create", "home", "6MiB")
    rig.write("home", DATA)
    rig.volume("snapshot", "home", "before")
    rig.volume("clone", "before", "tank/copy")
    rig.volume("delete", "gone")
    rig.write("home", PATCH, CLUSTER - 20)
    with rig.connect("copy") as host:
        rig.volume("resize", "copy", "9MiB")
        host.rescan()
        assert (host.blocks, host.sector_size) == (9 * CLUSTER, block_size)
        host.write(8 * CLUSTER, PATCH)
    expected = {
        "home": patched(padded(DATA, 6), CLUSTER - 20, PATCH),
        "before": padded(DATA, 6),
        "copy": patched(padded(DATA, 9), 8 * CLUSTER, PATCH),
    }
    listed = rig.volumes()
    facts = [(it["nsid"], it["parent"], it["used_bytes"] // MIB) for it in listed.values()]
    assert facts == [(2, "before", 2), (3, None, 4), (4, "before", 1)]
    for restart in rig.crash, lambda: rig.target.stop() or rig.serve():
        restart()
        assert rig.volumes() == listed
        for name, data in expected.items():
            with rig.connect(name) as host:
                assert host.nguid == uuid.UUID(listed[name]["uuid"]).bytes
                assert host.read(0, host.blocks) == data
    assert "namespace 5." in rig.volume("create", "next", "1MiB")
    assert "3 volumes, 1 snapshot" in rig.run("status")

    assert '"home"' in rig.volume("delete", "before", code=1)
    rig.volume("delete", "home")
    rig.volume("delete", "before")
    assert rig.read("copy") == expected["copy"]
    rig.run("stop", "tank")
    rig.run("assemble", "tank")
    rig.target.rpc("csraid_target_get_exports", refresh=True)
    assert rig.read("copy") == expected["copy"]
    rig.run("status", "--serving")


def test_a_snapshot_takes_no_change_and_hosts_are_told(rig):
    rig.volume("create", "v", "4MiB")
    rig.write("v", DATA)
    rig.volume("snapshot", "v", "s")
    with rig.connect("s") as host, rig.connect("v") as other:
        assert (host.identify(0, 2)[99], host.identify(0, 1)[99]) == (1, 0)
        assert status_of(host, host.submit_write(0, PATCH)) == WRITE_PROTECTED
        assert status_of(host, host.submit_write_zeroes(0, 1)) == WRITE_PROTECTED
        assert status_of(host, host.submit_deallocate(0, CLUSTER))
        other.write_zeroes(CLUSTER - 1, CLUSTER + 2)
        other.flush()
        across = (CLUSTER - 2, 0, 3)
        held = DATA[(CLUSTER - 2) * BLOCK :][: 4 * BLOCK]
        assert status_of(host, host.submit(5, across, held)) == 0
        assert status_of(other, other.submit(5, across, held)) == MISMATCH
    assert rig.read("s") == padded(DATA, 4)
    assert rig.read("v") == patched(padded(DATA, 4), CLUSTER - 1, bytes((CLUSTER + 2) * BLOCK))
    assert "never changes" in rig.volume("resize", "s", "8MiB", code=1)


def test_running_out_of_space_is_said_and_loses_nothing(rig):
    rig.volume("create", "old", "4MiB")
    rig.write("old", DATA)
    rig.volume("snapshot", "old", "kept")
    rig.volume("create", "big", "1TiB")
    room, marks = rig.space()["free_bytes"] // MIB, noise(1024, seed=3)
    with rig.connect("big") as host, rig.connect("old") as old:
        writes = [
            host.submit_write(n * 999 * CLUSTER, marks[n * BLOCK :][:BLOCK])
            for n in range(room + 9)
        ]
        host.wait(*writes)
        assert sorted(it.status for it in writes) == [0] * room + [NO_SPACE] * 9
        assert status_of(old, old.submit_write(0, PATCH)) == NO_SPACE
        host.write(1, PATCH)
    assert "taken all the space" in rig.run("status", code=1)
    assert "csraid_volumes_free_bytes" in rig.run("status", "--prometheus", code=1)
    assert kinds_of_events(rig).count("volumes_full") == 1
    rig.crash()
    assert rig.read("old") == padded(DATA, 4)
    with rig.connect("big") as host:
        for write in writes:
            assert host.read(write.block) == (bytes(BLOCK) if write.status else write.data)
        host.deallocate(0, CLUSTER)
        assert rig.space()["free_bytes"] == MIB
    rig.write("old", PATCH)
    rig.volume("delete", "big")
    rig.run("status")
    assert rig.target.array("tank")["used_blocks"] < 7 * CLUSTER


def test_volumes_get_the_space_that_the_array_gains(rig):
    rig.volume("create", "v", "1GiB")
    before = rig.space()["size_bytes"]
    for name in "abc":
        os.truncate(rig.data / f"{name}.img", 128 * MIB)
    rig.run("grow", "tank")
    rig.target.wait_for(lambda: rig.space()["size_bytes"] > before + 100 * MIB, "more space")
    space = rig.space()
    with rig.connect("v") as host:
        for cluster in range(space["free_bytes"] // MIB):
            host.submit_write(cluster * CLUSTER, PATCH[:BLOCK])
        assert not any(host.reap().status for _ in range(host.outstanding))
    assert "volumes_low" in kinds_of_events(rig)
    rig.crash()
    assert (rig.space()["size_bytes"], rig.space()["free_bytes"]) == (space["size_bytes"], 0)


def test_an_array_of_tens_of_tebibytes_has_volumes_as_large(lab):
    rig = VolumeRig(lab, members=files("a", "b", "c", size="15TiB"))
    rig.top["options"] = {"checksum_cache_mb": 256}
    rig.serve()
    assert rig.space()["cluster_bytes"] == 4 * MIB
    rig.volume("create", "huge", "25TiB")
    last = 25 * TIB // BLOCK - 40
    rig.write("huge", PATCH, last)
    rig.volume("create", "v", "1040GiB")
    # Enough regions that the table of them takes several pages.
    places = range(0, 1040 * 1024 * CLUSTER, 2049 * CLUSTER)
    with rig.connect("v") as host:
        for block in places:
            host.submit_write(block, noise(1, block))
        assert not any(host.reap().status for _ in places)
    rig.volume("snapshot", "v", "s")
    rig.write("v", PATCH, 1)
    rig.crash()
    rig.volume("delete", "s")
    with rig.connect("v") as host, rig.connect("huge") as huge:
        assert huge.read(last - 1, 41) == bytes(BLOCK) + PATCH
        assert all(host.read(block) == noise(1, block) for block in places)
        assert host.read(1, 41) == PATCH + bytes(BLOCK)


def test_an_array_that_holds_other_data_is_left_alone(lab):
    rig = ServeRig(lab)
    rig.serve()
    rig.export.write(PATCH, 20_000)
    assert "volumes: true" in rig.run("volume", "create", "tank/v", "1MiB", code=1)
    rig.target.stop()
    rig.array["volumes"] = True
    refused = rig.serve(ready=None)
    assert refused.wait() == 1 and "tank: it holds other data" in refused.log
    assert "needs `csraid serve`" in lab.csraid("config", rig.yaml(), check=False).stderr
    rig.array["volumes"] = False
    rig.serve()
    with rig.export.connect() as host:
        assert host.read(0, 512) == bytes(512 * BLOCK) and host.read(20_000, 40) == PATCH
        host.deallocate(0, host.blocks)
    rig.target.stop()
    rig.array["volumes"] = True
    rig.serve()
    rig.run("volume", "create", "tank/v", "1MiB")


def test_a_read_only_array_serves_its_volumes(rig):
    rig.volume("create", "v", "8MiB")
    rig.write("v", DATA)
    rig.target.stop()
    before = rig.snapshot()
    rig.top["options"] = {"read_only": True}
    rig.serve()
    assert rig.read("v") == padded(DATA, 8)
    with rig.connect("v") as host:
        for block in 0, 7 * CLUSTER:
            assert status_of(host, host.submit_write(block, PATCH)) == WRITE_PROTECTED
    assert "read-only" in rig.volume("snapshot", "v", "s", code=1)
    rig.target.stop()
    assert rig.snapshot() == before


def test_a_lost_block_of_a_snapshot_is_an_error_and_never_zeros(rig):
    rig.volume("create", "v", "2MiB")
    rig.write("v", DATA[: 2 * MIB])
    rig.volume("snapshot", "v", "s")
    status = rig.target.array("tank")
    first = status["num_blocks"] // CLUSTER - rig.space()["size_bytes"] // MIB
    rig.damage(first * CLUSTER + 7, slice(2))
    with rig.connect("v") as host:
        assert status_of(host, host.submit_read(7)) == MEDIA_ERROR
        assert status_of(host, host.submit_write(0, PATCH[:BLOCK])) == MEDIA_ERROR
        host.write(CLUSTER, PATCH)
        host.write_zeroes(0, CLUSTER)
        assert host.read(0, CLUSTER + 40) == bytes(MIB) + PATCH


def test_each_volume_has_its_own_reservations_and_they_last(rig):
    other_nqn = "nqn.2026-12.io.csraid:other-host"
    for name in "ab":
        rig.volume("create", name, "1MiB")
    with rig.connect("a") as host:
        assert register(host, 7) == acquire(host, 7, WRITE_EXCLUSIVE) == 0
    rig.volume("snapshot", "a", "s")
    rig.crash()
    with rig.connect("a") as host, rig.connect("a", host_nqn=other_nqn) as other:
        assert (try_write(host, 0), try_write(other, 0)) == (0, CONFLICT)
        assert report(other)[:2] == (WRITE_EXCLUSIVE, True)
        copy = other.submit(0x19, (1, 0, 0), bytes(32))
        assert status_of(other, copy) == CONFLICT
    with rig.connect("b", host_nqn=other_nqn) as other, rig.connect("s") as snapshot:
        assert try_write(other, 0) == 0 and not report(snapshot).keys


def test_names_stay_text_and_bad_requests_are_refused(rig):
    name = """it's "$(touch x)" `é`; -*"""
    assert name in rig.volume("create", name, "1MiB")
    rig.volume("snapshot", name, name + "@1")
    rig.crash()
    assert f"{name}@1" in rig.run("volume", "list", "tank")
    (listed,) = json.loads(rig.run("volume", "list", "--json"))
    assert [it["name"] for it in listed["volumes"]] == [name, name + "@1"]
    assert not (rig.lab.dir / "x").exists()
    for words, why in [
        (("create", "tank/", "1M"), "1 to 63 bytes"),
        (("create", "tank/" + "x" * 64, "1M"), "1 to 63 bytes"),
        (("create", "tank/..", "1M"), "begin with a dot"),
        (("create", "tank/a\x1b[2J", "1M"), "control character"),
        (("create", "tank/a", "0"), "1 byte to 32 TiB"),
        (("create", "tank/a", "33TiB"), "1 byte to 32 TiB"),
        (("create", f"tank/{name}", "1M"), "already"),
        (("create", "pool/a", "1M"), "pool"),
        (("snapshot", f"tank/{name}", "a/b"), "no slash"),
        (("snapshot", f"tank/{name}@1", "a"), "is a snapshot"),
        (("clone", f"tank/{name}", "a"), "not a snapshot"),
        (("delete", "tank/a"), "no volume called"),
    ]:
        said = rig.run("volume", *words, code=1)
        assert why in said and "\x1b" not in said
    assert "tank/home" in rig.run("volume", "delete", "home", code=64)
    rig.volume("resize", name, "2MiB")
    assert "lose data" in rig.volume("resize", name, "1MiB", code=1)
    with pytest.raises(RpcError, match="Give such a size"):
        rig.target.rpc("bdev_csraid_volume_create", name="tank", volume="a", size_bytes=2**64 - 1)


def test_full_metadata_is_refused_cleanly_and_can_be_emptied(rig):
    rig.volume("create", "v", "4MiB")
    rig.write("v", DATA)
    with pytest.raises(RpcError, match="no space for more metadata"):
        for number in range(512):
            rig.target.rpc(
                "bdev_csraid_volume_snapshot", name="tank", volume="v", snapshot=str(number)
            )
    assert number > 300
    with pytest.raises(NvmeError):
        rig.write("v", PATCH)
    rig.crash()
    assert len(rig.volumes()) == number + 1
    for name in "0", "100", "200", "201":
        rig.volume("delete", name)
    rig.write("v", PATCH)
    assert rig.read("v") == patched(padded(DATA, 4), 0, PATCH)
    assert rig.read("300") == padded(DATA, 4)
