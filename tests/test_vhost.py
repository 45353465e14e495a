"""`export: {vhost: PATH}`, with a real QEMU. vm/hosts.py does the same with Linux in it."""

import functools
import socket
import stat
import subprocess
from pathlib import Path

from harness import BLOCK, REPO, noise
from harness.serve_rig import ServeRig
from harness.volumes import VolumeRig

SECTOR = 512
COPIED, REFUSED = 33, 35
PAYLOAD = noise(8)


@functools.cache
def qemu():
    tools = Path(subprocess.check_output([REPO / "vm/setup"], text=True).strip())
    share = tools / "host/usr/share"
    return tools / "bin/qemu-system-x86_64", "-L", share / "qemu", "-L", share / "seabios"


def image(lab):
    lab.run("as", "-o", "boot.o", REPO / "tests/boot_sector.s")
    lab.run("ld", "-e0x7c00", "-Ttext=0x7c00", "--oformat=binary", "-o", "boot", "boot.o")
    return ((lab.dir / "boot").read_bytes() + PAYLOAD).ljust(9 * BLOCK, b"\0")


def boot(lab, path, *more):
    return lab.start(
        *qemu(),
        *("-nodefaults", "-no-user-config", "-accel", "tcg", "-nic", "none", "-display", "none"),
        *("-object", "memory-backend-memfd,id=ram,size=32M,share=on", "-m", "32"),
        *("-machine", "pc,memory-backend=ram", "-device", "isa-debug-exit,iobase=0xf4"),
        *("-chardev", f"socket,id=disk,path={path}"),
        *("-device", "vhost-user-blk-pci,chardev=disk,bootindex=1", *more),
    )


def copy_in(disk):
    return disk[4090 * SECTOR :][: len(PAYLOAD)]


def test_qemu_reads_and_writes_an_array(lab):
    rig, path = ServeRig(lab, block_size=512), lab.dir / "run/it's $(x).sock"
    rig.array["export"]["vhost"] = path
    assert f"vhost-user-blk it is {path}" in rig.serve().log
    assert str(path) in rig.run("status") and not path.stat().st_mode & 0o077
    rig.export.write(image(lab))
    rig.target.kill()
    rig.serve()
    rig.run("stop", "tank")
    rig.run("assemble", "tank")
    rig.target.rpc("csraid_target_get_exports", refresh=True)
    assert boot(lab, path).wait() == COPIED
    with rig.export.connect() as host:
        assert copy_in(host.read(0, 1024)) == PAYLOAD
    rig.target.stop()
    assert not path.exists()


def test_each_volume_has_a_socket_and_a_snapshot_takes_no_writes(lab):
    rig, folder = VolumeRig(lab, block_size=512), lab.dir / "sockets"
    folder.mkdir()
    folder.chmod(0o2770)
    rig.array["export"]["vhost"] = folder
    rig.serve()
    assert str(folder / "v.sock") in rig.volume("create", "v", "4MiB")
    assert stat.S_IMODE((folder / "v.sock").stat().st_mode) == 0o660
    rig.write("v", image(lab))
    rig.volume("snapshot", "v", "s")
    rig.volume("clone", "s", "a clone")
    guests = [boot(lab, folder / f"{name}.sock") for name in ("s", "a clone")]
    assert [guest.wait() for guest in guests] == [REFUSED, COPIED]
    copies = [copy_in(rig.read(name)) for name in ("v", "s", "a clone")]
    assert copies == [bytes(len(PAYLOAD))] * 2 + [PAYLOAD]

    def guests_of_v():
        return rig.target.rpc("csraid_target_get_exports")[0]["disks"][0]["guests"]

    paused = boot(lab, folder / "v.sock", "-S")
    paused.wait_for(guests_of_v, "it to connect")
    assert "a QEMU is connected" in rig.volume("delete", "v", code=1)
    rig.volume("delete", "a clone")
    assert sorted(it.name for it in folder.iterdir()) == ["s.sock", "v.sock"]
    rig.target.stop()


def test_a_path_that_will_not_do_is_refused_and_no_port_is_opened_unasked(lab):
    rig = ServeRig(lab, export={"vhost": "x" * 100})
    assert "shorten `vhost`" in rig.refusal()
    rig.array["export"]["vhost"] = lab.file("mine")
    assert "is not a socket" in rig.refusal()
    with socket.socket(socket.AF_UNIX) as taken:
        taken.bind(str(lab.dir / "taken"))
        taken.listen()
        rig.array["export"]["vhost"] = "taken"
        assert "another program listens" in rig.refusal()
    assert not rig.serve().rpc("nvmf_get_transports")
    rig.run("status", "--serving")
