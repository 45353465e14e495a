"""Sparse files on a file system that fills."""

import signal

import pytest
from harness import NvmeError, noise
from harness.rig import FILE_IO
from harness.serve_rig import ServeRig
from harness.volumes import VolumeRig
from harness.wait import wait_for

CAPACITY_EXCEEDED = 0x81
BLOCKS = 64


def fill_until_it_fails(host):
    """Returns what was written, from block 0 on."""
    written = bytearray()
    with pytest.raises(NvmeError) as failure:
        while True:
            data = noise(BLOCKS, seed=len(written))
            host.write(len(written) // 4096, data)
            written += data
    assert failure.value.status == CAPACITY_EXCEEDED
    return bytes(written)


def serve_on_small_tmpfs(lab, drives, io, rig=ServeRig):
    folder = drives.mount("-t", "tmpfs", "-o", "size=48M", "tmpfs")
    members = [{"file": folder / f"{stem}.img", "size": "128MiB"} for stem in "abcde"]
    rig = rig(lab, members=members)
    rig.top["file_io"] = io
    rig.serve()
    return rig, lambda: lab.run("mount", "-o", "remount,size=1G", folder)


@pytest.mark.parametrize("io", [*FILE_IO, "aio"])
def test_hosts_are_told_and_with_room_again_the_array_is_whole(lab, drives, io):
    rig, enlarge = serve_on_small_tmpfs(lab, drives, io)
    assert "may take" in rig.run("status")
    with rig.export.connect() as host:
        written = fill_until_it_fails(host)
        assert host.read(0, len(written) // 4096) == written
        assert "no space left" in rig.run("status", code=1)
        assert 'csraid_array_out_of_space{array="tank"' in rig.run("status", "--prometheus", code=1)
        assert set(rig.member_states().values()) == {"online"}

        enlarge()
        more = noise(4 * BLOCKS)
        wait_for(lambda: succeeds(host.write, len(written) // 4096, more), "a write")
    assert "space" not in rig.run("status")
    rig.run("remove", "tank", "a.img")
    assert rig.export.holds(written + more)


def test_volumes_lose_nothing_when_the_members_fill_first(lab, drives):
    rig, enlarge = serve_on_small_tmpfs(lab, drives, "auto", VolumeRig)
    rig.volume("create", "old", "1MiB")
    rig.write("old", noise(256))
    rig.volume("snapshot", "old", "kept")
    rig.volume("create", "v", "1GiB")
    with rig.connect("v") as host, rig.connect("old") as old:
        written = fill_until_it_fails(host)
        assert not succeeds(old.write, 0, noise(1, seed=2))
        assert host.read(0, len(written) // 4096) == written and old.read(0, 256) == noise(256)
        enlarge()
        wait_for(lambda: succeeds(old.write, 0, noise(1, seed=2)), "a write")
    rig.crash()
    assert rig.read("old") == noise(1, seed=2) + rig.read("kept")[4096:]
    with rig.connect("v") as host:
        assert host.read(0, len(written) // 4096) == written


def succeeds(call, *args):
    try:
        call(*args)
    except NvmeError as error:
        assert error.status == CAPACITY_EXCEEDED
        return False
    return True


def test_a_target_that_is_stopped_while_full_ends_and_loses_nothing(lab, drives):
    rig, enlarge = serve_on_small_tmpfs(lab, drives, "auto")
    with rig.export.connect() as host:
        written = fill_until_it_fails(host)
    rig.target.send(signal.SIGTERM)
    rig.target.wait()
    enlarge()
    assert rig.serve().array("tank")["state"] == "online"
    assert rig.export.holds(written)


def test_a_device_that_has_shrunk_is_at_fault_though_linux_says_no_space(lab, drives):
    backing = lab.file("medium")
    device = drives.loop(backing)
    rig = ServeRig(lab)
    rig.array["members"][2] = {"device": device, "name": "d"}
    rig.serve()
    lab.run("truncate", "--size=4096", backing)
    lab.run("losetup", "--set-capacity", device)
    data = noise(600)
    rig.export.write(data)
    assert rig.member_states()["d"] != "online"
    assert rig.export.holds(data)
