"""The guest: QEMU under software emulation, with no network and no shared folder.

It boots from memory, so nothing but its NVMe drives outlives it. Each drive is an nbdkit
process that holds writes back until a flush: killing it loses them, as a power cut would.
(A plain image file would keep them, in the host's page cache.)

It has one CPU: with two, QEMU 7.2's emulation can hang while Linux boots.
"""

import base64
import json
import os
import re
import shutil
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

HERE = Path(__file__).resolve().parent
SPEC = json.loads((HERE / "machine.json").read_text())
# Emulation on a busy machine is slow, so only a wait this long counts as a hang.
TIMEOUT_S = 900
FLUSH_EVENT = "pci_nvme_flush_ns"

KERNEL_ARGUMENTS = " ".join(
    [
        "console=ttyS0 loglevel=5 panic=-1 oops=panic",
        # On a busy machine Linux measures the TSC's rate wrongly, and time would race.
        "no_timer_check tsc=unstable clocksource=hpet",
        # ACPI works out each drive's interrupt in a loop that takes seconds to emulate.
        "acpi=noirq",
        "rdinit=/lib/systemd/systemd systemd.unit=agent.service systemd.show_status=error",
        f"systemd.default_timeout_start_sec={TIMEOUT_S} udev.event_timeout={TIMEOUT_S}",
        "systemd.journald.forward_to_console=1",
        SPEC["kernel_arguments"],
    ]
)

AGENT_UNIT = """[Unit]
DefaultDependencies=no
Wants=sysinit.target
After=sysinit.target
StartLimitIntervalSec=0
[Service]
ExecStart=/usr/sbin/qemu-ga --path /dev/virtio-ports/agent --statedir /run
# Until udev has made the port.
Restart=always
RestartSec=1
LogLevelMax=warning
"""

T = TypeVar("T")
# Linux's REQ_RAHEAD.
READ_AHEAD = 1 << 19


class Failure(Exception):
    """A check that did not hold, or a guest that did not do as asked."""


def check(holds: object, message: str) -> None:
    if not holds:
        raise Failure(message)


def io_errors(dmesg: str) -> list[str]:
    """A read-ahead is left out. Linux fails one with its connection, and reads again if need be."""
    found = re.finditer(r".*(?:I/O error|EXT4-fs error)(?:.* flags (0x\w+))?.*", dmesg)
    return [it[0] for it in found if not int(it[1] or "0", 16) & READ_AHEAD]


class Channel:
    """Commands and replies as lines of JSON: QMP, or QEMU's guest agent."""

    def __init__(self, path: Path) -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(TIMEOUT_S)
        self.socket.connect(str(path))
        self.lines = self.socket.makefile()

    def call(self, command: str, arguments: dict[str, Any] | None = None) -> Any:
        request = {"execute": command, "arguments": arguments or {}}
        self.socket.sendall(json.dumps(request).encode() + b"\n")
        for line in self.lines:
            reply = json.loads(line)
            if "error" in reply:
                raise Failure(f"{command}: {reply['error']['desc']}")
            if "return" in reply:
                return reply["return"]
        raise Failure(f"QEMU ended during {command}")

    def close(self) -> None:
        self.lines.close()
        self.socket.close()


class Machine:
    def __init__(self, tools: Path, package: Path, folder: Path) -> None:
        self.tools = tools
        self.folder = folder
        self.boots = 0
        self.is_virtio = False
        self.qemu: subprocess.Popen[bytes] | None = None
        self.caches: dict[str, subprocess.Popen[bytes]] = {}
        self.sector_sizes: dict[str, int] = {}
        for slot in SPEC["pci_slots"]:
            self._blank_drive(slot, 512)
        self._make_root(package)

    def _blank_drive(self, slot: str, sector_size: int) -> None:
        with open(self.folder / f"{slot}.img", "wb") as image:
            image.truncate(SPEC["drive_mb"] << 20)
        self.sector_sizes[slot] = sector_size

    def change_to_virtio(self, large_sectors: str) -> None:
        """Cuts the power, and puts blank virtio drives in. The one in that slot is 4Kn.

        Those are for Linux's own file systems, whose journals use FUA where a drive offers it.
        QEMU's NVMe drive offers it and keeps such writes in the cache; virtio does not offer it.
        """
        self.cut_power()
        self.is_virtio = True
        for slot in SPEC["pci_slots"]:
            self._blank_drive(slot, 4096 if slot == large_sectors else 512)

    def _make_root(self, package: Path) -> None:
        """Linux unpacks one archive after another: the cached root, then this run's files."""
        tree = self.folder / "package"
        subprocess.run(["dpkg-deb", "--extract", package, tree], check=True)
        shutil.copytree(HERE / "guest", tree / "opt/guest")
        (tree / "etc/systemd/system").mkdir(parents=True)
        (tree / "etc/systemd/system/agent.service").write_text(AGENT_UNIT)
        # With none, systemd would take this for a first boot and ask questions.
        (tree / "etc/machine-id").touch()
        names = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
        shutil.copyfile(self.tools / "root.cpio", self.folder / "root.cpio")
        with open(self.folder / "root.cpio", "ab") as archive:
            cpio = [str(self.tools / "bin/cpio"), "--quiet", "-o", "-H", "newc", "-R", "0:0"]
            subprocess.run(cpio, input=names.encode(), stdout=archive, cwd=tree, check=True)

    def _start(self, tool: str, *arguments: str) -> subprocess.Popen[bytes]:
        with open(self.folder / f"{tool}.log", "ab") as log:
            return subprocess.Popen(
                [self.tools / "bin" / tool, *arguments],
                cwd=self.folder,
                env={**os.environ, "TMPDIR": str(self.folder)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def _power_drive(self, slot: str) -> tuple[dict[str, Any], dict[str, Any]]:
        """Starts a drive's cache. Returns QEMU's options for its block node and its device."""
        ready = self.folder / f"{slot}.pid"
        ready.unlink(missing_ok=True)
        (self.folder / f"{slot}.nbd").unlink(missing_ok=True)
        parts = self.tools / "host/usr/lib/x86_64-linux-gnu/nbdkit"
        self.caches[slot] = self._start(
            "nbdkit",
            *("--exit-with-parent", "--unix", f"{slot}.nbd", "--pidfile", ready.name),
            f"--filter={parts}/filters/nbdkit-cache-filter.so",
            # The image stands for the medium, so the host's own disk need not be flushed.
            f"--filter={parts}/filters/nbdkit-fua-filter.so",
            f"{parts}/plugins/nbdkit-file-plugin.so",
            *(f"{slot}.img", "cache=writeback", "cache-min-block-size=4K", "fuamode=discard"),
        )
        self.wait_for(ready.exists, "nbdkit to listen")
        server = {"type": "unix", "path": f"{slot}.nbd"}
        node = {"driver": "nbd", "node-name": f"medium{slot}", "server": server, "discard": "unmap"}
        device = {
            "driver": "nvme",
            "id": f"nvme{slot}",
            "addr": f"{slot}.0",
            "serial": f"csraid-{slot}-{self.sector_sizes[slot]}",
            "drive": f"medium{slot}",
            "write-cache": "on",
            "logical_block_size": self.sector_sizes[slot],
            "physical_block_size": self.sector_sizes[slot],
        }
        if self.is_virtio:
            device |= {"driver": "virtio-blk-pci", "serial": f"csraid-{slot}"}
        return node, device

    def _cut_drive(self, slot: str) -> None:
        cache = self.caches.pop(slot)
        cache.kill()
        cache.wait()

    def boot(self, without: str | None = None, vhost: str | None = None) -> None:
        """`vhost` is the socket of one more disk, which goes in PCI slot 9."""
        self.boots += 1
        drives = []
        for slot in SPEC["pci_slots"]:
            if slot != without:
                node, device = self._power_drive(slot)
                drives += ["-blockdev", json.dumps(node), "-device", json.dumps(device)]
        if vhost:
            drives += [
                *("-object", f"memory-backend-memfd,id=ram,size={SPEC['memory_mb']}M,share=on"),
                *("-machine", "memory-backend=ram"),
                *("-chardev", f"socket,id=vhost,path={vhost},reconnect=1"),
                *("-device", "vhost-user-blk-pci,chardev=vhost,addr=9.0"),
            ]
        for name in ("qmp", "agent"):
            (self.folder / name).unlink(missing_ok=True)
        share = self.tools / "host/usr/share"
        self.qemu = self._start(
            "qemu-system-x86_64",
            *("-L", f"{share}/qemu", "-L", f"{share}/seabios", "-nodefaults", "-no-user-config"),
            *("-machine", "pc", "-accel", "tcg", "-cpu", "max", "-nic", "none", "-display", "none"),
            *("-smp", str(SPEC["cpus"]), "-m", str(SPEC["memory_mb"]), "-no-reboot"),
            *("-kernel", str(self.tools / "vmlinuz"), "-initrd", "root.cpio", "-append"),
            KERNEL_ARGUMENTS,
            *("-serial", f"file:console-{self.boots}.log", "-device", "virtio-serial"),
            *("-chardev", "file,id=ledger,path=ledger,append=on"),
            *("-device", "virtserialport,chardev=ledger,name=ledger"),
            *("-chardev", "socket,id=agent,path=agent,server=on,wait=off"),
            *("-device", "virtserialport,chardev=agent,name=agent"),
            *("-trace", FLUSH_EVENT, "-D", f"trace-{self.boots}.log"),
            *("-qmp", "unix:qmp,server=on,wait=off", *drives),
        )
        self.qmp = self.wait_for(lambda: self._connect("qmp"), "QEMU to start")
        self.qmp.call("qmp_capabilities")
        self.wait_for(self._agent_listens, "the guest to boot")
        self.agent = Channel(self.folder / "agent")

    def _connect(self, name: str) -> Channel | None:
        try:
            return Channel(self.folder / name)
        except (FileNotFoundError, ConnectionRefusedError):
            return None

    def _agent_listens(self) -> bool:
        ports = self.qmp.call("query-chardev")
        return any(port["label"] == "agent" and port["frontend-open"] for port in ports)

    def cut_power(self) -> None:
        """Kills QEMU and every drive's cache, with no warning to either."""
        if self.qemu:
            self.qemu.kill()
            self.qemu.wait()
            self.qemu = None
        for slot in list(self.caches):
            self._cut_drive(slot)

    def wait_for(self, condition: Callable[[], T | None], what: str) -> T:
        deadline = time.monotonic() + TIMEOUT_S
        pause = 0.05
        while not (result := condition()):
            if self.qemu and self.qemu.poll() is not None:
                raise Failure(f"QEMU ended while waiting for {what}")
            if time.monotonic() > deadline:
                raise Failure(f"waited {TIMEOUT_S} s for {what}")
            time.sleep(pause)
            pause = min(pause * 1.5, 1)
        return result

    def start(self, script: str, stdin: str = "") -> int:
        """Starts a shell script in the guest, which stops at its first error."""
        arguments = ["-euo", "pipefail", "-c", f"exec 2>&1; {script}"]
        request = {"path": "/bin/bash", "arg": arguments, "capture-output": True}
        request["input-data"] = base64.b64encode(f"{stdin}\n".encode()).decode()
        return int(self.agent.call("guest-exec", request)["pid"])

    def poll(self, job: int) -> tuple[int, str] | None:
        """A job's exit status and output, once, when it has ended."""
        state = self.agent.call("guest-exec-status", {"pid": job})
        if not state["exited"]:
            return None
        output = base64.b64decode(state.get("out-data", "")).decode(errors="replace")
        return state.get("exitcode", 128 + state.get("signal", 0)), output

    def finish(self, job: int, what: str, allowed: tuple[int, ...] = (0,)) -> str:
        status, output = self.wait_for(lambda: self.poll(job), what)
        with open(self.folder / "commands.log", "a") as log:
            log.write(f"$ {what}\n{output}[exit {status}]\n")
        if status not in allowed:
            raise Failure(f"in the guest, `{what}` exited with {status}:\n{output}")
        return output

    def run(self, script: str, allowed: tuple[int, ...] = (0,), stdin: str = "") -> str:
        return self.finish(self.start(script, stdin), script, allowed)

    def flushes(self) -> int:
        """The drives' flushes in this boot. QEMU's counters miss NVMe's, but it traces those."""
        if self.is_virtio:
            return sum(it["stats"]["flush_operations"] for it in self.qmp.call("query-blockstats"))
        return (self.folder / f"trace-{self.boots}.log").read_text().count(FLUSH_EVENT)

    def _plugged_in(self, slot: str) -> bool:
        drives = self.qmp.call("query-blockstats")
        return any(drive["node-name"] == f"medium{slot}" for drive in drives)

    def corrupt(self, slot: str, offset: int, length: int) -> None:
        """Overwrites part of a drive, unknown to the guest."""
        line = f'qemu-io -d nvme{slot} "write -f -P 0xa5 {offset} {length}"'
        if error := self.qmp.call("human-monitor-command", {"command-line": line}):
            raise Failure(f"{line}: {error}")

    def unplug(self, slot: str) -> None:
        self.qmp.call("device_del", {"id": f"nvme{slot}"})
        self.wait_for(lambda: not self._plugged_in(slot), "the drive to go")
        self.qmp.call("blockdev-del", {"node-name": f"medium{slot}"})
        self._cut_drive(slot)

    def plug_blank(self, slot: str, sector_size: int) -> None:
        self._blank_drive(slot, sector_size)
        node, device = self._power_drive(slot)
        self.qmp.call("blockdev-add", node)
        self.qmp.call("device_add", device)

    def ledger(self) -> list[str]:
        """`sha256sum` lines for the files that the guest has reported as synced."""
        return (self.folder / "ledger").read_text().split("\n")[:-1]
