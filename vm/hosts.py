"""Linux on a 512-byte array, on local devices, on volumes, and through vhost; and the README.

The arrays in the guest are of files in its memory. The one for vhost is served outside it.
"""

import json
import re
import shutil
import subprocess
from collections.abc import Callable
from typing import Any

from machine import HERE, Failure, Machine, check, io_errors

NQN = "nqn.2026-12.io.csraid:tank"
FIO = (
    "fio --output-format=terse --name=job --ioengine=libaio --iodepth=16 --rw=randwrite"
    " --verify=crc32c --verify_fatal=1 --verify_state_save=0"
)
ODD_NAME = "it's $(odd)"


def array(name: str, **keys: Any) -> Any:
    members = [{"file": f"/run/{name}/{it}.img", "size": "192MiB"} for it in "abc"]
    return {"name": name, "members": members, **keys}


CONFIG = {
    "memory": "640MiB",
    "arrays": [
        array("tank", block_size=512, export={"listen": "127.0.0.1:4420"}),
        array("near", export={"local": True}),
        array("pool", volumes=True, export={"local": True}),
    ],
}


class Hosts:
    def __init__(self, machine: Machine) -> None:
        self.vm = machine
        self.outside: subprocess.Popen[bytes] | None = None

    def serve_outside(self) -> None:
        """Kills the last one, if there is one."""
        self.close()
        folder = self.vm.folder
        members = [{"file": f"outside/{it}.img", "size": "64MiB"} for it in "abc"]
        disk = {"name": "disk", "members": members, "export": {"vhost": "vhost"}}
        (folder / "outside.yaml").write_text(json.dumps({"socket": "rpc", "arrays": [disk]}))
        with open(folder / "outside.log", "wb") as log:
            command = [f"{folder}/package/usr/bin/csraid", "serve", f"{folder}/outside.yaml"]
            self.outside = subprocess.Popen(command, stdout=log, stderr=log)

        def is_ready() -> bool:
            said = (folder / "outside.log").read_text()
            check(self.outside and self.outside.poll() is None, f"the target has ended: {said}")
            return "csraid: ready" in said

        self.vm.wait_for(is_ready, "the target outside")

    def close(self) -> None:
        if self.outside:
            self.outside.kill()
            self.outside.wait()
            self.outside = None

    def job(self, name: str) -> str:
        """A fio job that writes a file once. With --verify_only it checks that."""
        sizes = "--bsrange=512-64k" if name == "tank" else "--bsrange=4k-128k"
        return f"{FIO} {sizes} --size=4M --direct=1 --filename=/mnt/{name}/kept"

    def fill(self, name: str, device: str) -> None:
        self.vm.run(f"mkfs.ext4 -q {device}; mkdir -p /mnt/{name}; mount {device} /mnt/{name}")
        self.vm.run(f"{self.job(name)} --end_fsync=1")

    def fsck(self, name: str, device: str) -> None:
        """And verifies the job's file, and every file that the ledger has there."""
        self.vm.run(f"umount /mnt/{name}; e2fsck -fn {device}; mount {device} /mnt/{name}")
        self.vm.run(f"{self.job(name)} --verify_only")
        if ledger := [line for line in self.vm.ledger() if f"  /mnt/{name}/" in line]:
            self.vm.run("sha256sum --check --strict --quiet", stdin="\n".join(ledger))

    def ride_through(self, names: list[str], harm: Callable[[], object]) -> None:
        """Files are being synced in each file system before, during and after the harm."""
        writers = "".join(f"/opt/guest/write-files /mnt/{it}/$$ & jobs+=($!)\n" for it in names)
        load = self.vm.start(f'rm -f /run/stop\n{writers}for j in "${{jobs[@]}}"; do wait $j; done')

        def progress() -> None:
            before = len(self.vm.ledger())

            def has_progressed() -> bool:
                ended = self.vm.poll(load)
                check(not ended, f"the load ended early: {ended}")
                new = "".join(self.vm.ledger()[before:])
                return all(new.count(f"/mnt/{it}/") >= 3 for it in names)

            self.vm.wait_for(has_progressed, "files to be synced")

        progress()
        harm()
        progress()
        self.vm.run("touch /run/stop")
        self.vm.finish(load, "the load")
        errors = io_errors(self.vm.run("dmesg"))
        check(not errors, f"Linux saw errors: {errors}")

    def use_vhost(self) -> str:
        """Use ext4 through vhost, and kill the target outside the guest"""
        self.vm.cut_power()
        self.serve_outside()
        self.vm.boot(vhost="vhost")
        device = "/dev/disk/by-path/virtio-pci-0000:00:09.0"
        self.vm.run(f"udevadm settle -t 900; test -b {device}")
        self.fill("vhost", device)
        self.ride_through(["vhost"], self.serve_outside)
        self.fsck("vhost", device)
        self.vm.run("umount /mnt/vhost")
        self.close()
        shutil.rmtree(self.vm.folder / "outside")
        return "no I/O failed; fsck clean, and all verified"

    def follow_readme(self) -> str:
        """Run the README's first commands"""
        screen = (HERE.parent / "README.md").read_text().split("\n## ")[0]
        lines = [it.split("#")[0].strip() for it in re.findall(r"^    (\S.*)", screen, re.M)]
        (serve,) = [it for it in lines if it.startswith("make run")]
        for name in "Makefile", "conf/quickstart.yaml":
            self.vm.run(
                f"install -D /dev/stdin /run/src/{name}", stdin=(HERE.parent / name).read_text()
            )
        # The guest is root, and has the package in place of a compiler.
        self.vm.run("install -D /dev/stdin /run/src/bin/sudo", stdin='#!/bin/sh\nexec "$@"')
        self.vm.run(
            "mkdir -p /run/src/target/release /mnt; ln -s /usr/bin/csraid /run/src/target/release"
        )
        shell = 'cd /run/src; PATH=$PWD/bin:$PATH; make() { command make -o build "$@"; }\n'
        said = self.vm.run(shell + "csraid check conf/quickstart.yaml")
        check("sudo modprobe nbd" in said, f"with no nbd module, it says {said}")
        self.vm.run(shell + "\n".join(lines[: lines.index(serve)]))
        target = self.vm.start(f"{shell}{serve} &>/run/src/log")

        def is_ready() -> bool:
            log = self.vm.run("cat /run/src/log", allowed=(0, 1))
            check(not self.vm.poll(target), f"`{serve}` has ended: {log}")
            return "csraid: ready" in log

        self.vm.wait_for(is_ready, "the target")
        self.vm.run(shell + "\n".join(lines[lines.index(serve) + 1 :]))
        mounted = self.vm.run("echo hello >/mnt/file; findmnt -no SOURCE,FSTYPE /mnt; umount /mnt")
        check(re.match(r"/dev/nbd\d+ +ext4", mounted), f"/mnt has {mounted}")
        self.vm.run(f"udevadm settle -t 900; kill -INT $(pgrep -P $(pgrep -P {target} -d ,))")
        self.vm.finish(target, serve)
        self.vm.run(
            """test ! -L /dev/csraid/tank; grep -s csraid /sys/block/nbd*/backend && exit 1
            rm -r /run/src"""
        )
        return f"its {len(lines)} commands mount the array; stopping frees the device"

    def start(self) -> str:
        """Make and fill ext4 on a 512-byte array, a local device and a volume"""
        self.vm.run("install -D /dev/stdin /etc/csraid/csraid.yaml", stdin=json.dumps(CONFIG))
        self.vm.run(
            f"""modprobe nvme_tcp; systemctl start csraid
            nvme connect -t tcp -a 127.0.0.1 -s 4420 -n {NQN} --reconnect-delay=1
            until disk=$(grep -ls {NQN} /sys/block/nvme?n1/device/subsysnqn); do sleep 0.2; done
            udevadm settle -t 900; ln -sf $(cut -d / -f 4 <<<$disk) /dev/tank
            csraid volume create pool/home 64MiB"""
        )
        sizes = self.vm.run("blockdev --getss --getpbsz /dev/tank").split()
        check(sizes == ["512", "4096"], f"Linux sees sectors of {sizes}")
        self.fill("tank", "/dev/tank")
        self.fill("near", "/dev/csraid/near")
        self.fill("clone", "/dev/csraid/pool/home")
        return "fio verifies writes of 512 bytes and up"

    def clone(self) -> str:
        """Snapshot the mounted volume, overwrite it, and mount a clone of the snapshot"""
        self.vm.run(
            """read -r odd; snapshot=/dev/csraid/pool/$odd
            fsfreeze -f /mnt/clone; csraid volume snapshot pool/home "$odd"; fsfreeze -u /mnt/clone
            csraid volume delete pool/home && exit 1
            umount /mnt/clone
            dd if=/dev/zero of=/dev/csraid/pool/home bs=1M count=24 oflag=direct status=none
            [ $(blockdev --getro "$snapshot") = 1 ]; e2fsck -fn "$snapshot"
            csraid volume clone "pool/$odd" copy; mount /dev/csraid/pool/copy /mnt/clone
            csraid volume delete pool/home; test ! -L /dev/csraid/pool/home
            csraid volume resize pool/copy 96MiB
            [ $(blockdev --getsize64 /dev/csraid/pool/copy) = $((96 << 20)) ]""",
            stdin=ODD_NAME,
        )
        # 271 is ppoll, in which a reactor naps.
        asleep = "grep '^271 ' /proc/$(systemctl show --value -p MainPID csraid)/syscall"
        self.vm.wait_for(lambda: self.vm.run(asleep, allowed=(0, 1)), "the idle target to sleep")
        return "the snapshot is read-only; a mounted volume cannot be deleted; the target sleeps"

    def kill(self) -> str:
        """Kill the target under load, and then restart it cleanly, with all three mounted"""
        devices = {
            "tank": "/dev/tank",
            "near": "/dev/csraid/near",
            "clone": "/dev/csraid/pool/copy",
        }
        show = (
            "readlink /dev/csraid/{near,pool/copy}; csraid volume list --json | grep 'uuid\\|nsid'"
        )
        before = self.vm.run(show)

        def harm() -> None:
            self.vm.run(
                """systemctl kill -s KILL csraid
                until [ $(systemctl show --value -p NRestarts csraid) = 1 ]; do sleep 0.5; done
                systemctl start csraid; sync /mnt/near /mnt/clone; systemctl restart csraid"""
            )

        self.ride_through(list(devices), harm)
        if (after := self.vm.run(show)) != before:
            raise Failure(f"the devices were {before}, and are now {after}")
        for name, device in devices.items():
            self.fsck(name, device)
        return "no I/O failed; the devices are the same; fsck clean, and all verified"

    def squeeze(self) -> str:
        """Write through the page cache of a local device with almost no memory free"""
        used = "csraid status --json near | sed -n 's/.*\"used_blocks\": \\([0-9]*\\).*/\\1/p'"
        freed = self.vm.run(
            f"""write() {{ dd if=/dev/zero of=/mnt/near/large bs=1M count=96 conv=fsync,notrunc; }}
            # The members are in memory too, so they take theirs first.
            write; echo 3 >/proc/sys/vm/drop_caches
            available=$(sed -n 's/MemAvailable:\\(.*\\)kB/\\1/p' /proc/meminfo)
            mkdir /run/ballast; mount -t tmpfs -o size=100% ballast /run/ballast
            fallocate -l $((available - 40000))K /run/ballast/file
            sysctl -q vm.dirty_ratio=90 vm.dirty_background_ratio=80
            write; umount /run/ballast
            before=$({used}); rm /mnt/near/large; sync; fstrim /mnt/near
            echo $(((before - $({used})) >> 8))"""
        ).split()[-1]
        check(int(freed) >= 90, f"trimming 96 MiB freed {freed}")
        return f"96 MiB went through 40 MiB; trimming freed {freed} MiB"

    def steps(self) -> list[Callable[[], str]]:
        return [self.use_vhost, self.follow_readme, self.start, self.clone, self.kill, self.squeeze]
