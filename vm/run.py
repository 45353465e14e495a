"""`make test-vm`: csraid's package, on PCIe NVMe drives, under Linux's own host and file systems.

The steps run in order on one array, so each also meets what the ones before it left behind. The
later ones make another, of files and devices under Linux's own driver, and a third that fails over.
The last are in hosts.py.
"""

import argparse
import json
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from failover import Heads
from hosts import Hosts
from machine import HERE, SPEC, Failure, Machine, check, io_errors

MIB = 1 << 20
SLOTS: list[str] = SPEC["pci_slots"]
CORRUPTED, UNPLUGGED, GONE_AT_BOOT = SLOTS[2], SLOTS[1], SLOTS[4]
PARTITIONS = {"ext4": "$(readlink /dev/tank)p1", "xfs": "$(readlink /dev/tank)p2"}
FIO = (
    "fio --output-format=terse --direct=1 --ioengine=libaio --iodepth=16"
    " --verify=crc32c --verify_fatal=1 --verify_state_save=0"
)


def address(slot: str) -> str:
    return f"0000:00:{slot}.0"


def fio(name: str, options: str) -> str:
    """A command that runs one fio job in each file system."""
    jobs = " ".join(f"--name={fs} --filename=/mnt/{fs}/{name}" for fs in PARTITIONS)
    return f"{FIO} {options} {jobs}"


class Scenario:
    def __init__(self, machine: Machine, short: bool) -> None:
        self.vm = machine
        self.short = short
        # The fio job whose files are written once, and verified after every later step.
        self.kept_job = fio(
            "kept", f"--rw=randwrite --bsrange=4k-128k --size={8 if short else 64}M"
        )
        self.loads = 0
        self.heads = Heads(machine)
        self.hosts = Hosts(machine)
        # The arguments of `provision`, which choose the array.
        self.members = ""
        # Lines of the ledger that belong to an earlier array.
        self.forgotten = 0

    def status(self) -> Any:
        return json.loads(self.vm.run("csraid status --json", allowed=(0, 1, 2)))[0]

    def expect(self, state: str) -> Any:
        status = self.status()
        check(status["state"] == state and not status["lost_blocks"], f"not {state}: {status}")
        return status

    def boot(self, without: str | None = None) -> None:
        self.vm.boot(without)
        self.provision()

    def provision(self) -> None:
        self.vm.run(f"/opt/guest/provision {self.members}; udevadm settle -t 900")

    def make_file_systems(self) -> None:
        self.vm.run(
            "sfdisk -q /dev/tank; udevadm settle -t 900", stdin="label: gpt\n,400MiB\n,400MiB"
        )
        self.vm.run(f"mkfs.ext4 -q {PARTITIONS['ext4']}; mkfs.xfs -q {PARTITIONS['xfs']}")
        self.mount()

    def mount(self) -> None:
        for fs, partition in PARTITIONS.items():
            self.vm.run(f"mkdir -p /mnt/{fs}; mount -t {fs} {partition} /mnt/{fs}")

    def fsck(self) -> None:
        self.vm.run("umount /mnt/ext4 /mnt/xfs")
        self.vm.run(f"e2fsck -fn {PARTITIONS['ext4']}; xfs_repair -n {PARTITIONS['xfs']}")

    def verify(self) -> str:
        self.vm.run("echo 3 >/proc/sys/vm/drop_caches")
        self.vm.run(f"{self.kept_job} --verify_only")
        ledger = self.vm.ledger()[self.forgotten :]
        self.vm.run("sha256sum --check --strict --quiet", stdin="\n".join(ledger))
        return f"{len(ledger)} synced files intact"

    def scrub(self) -> Any:
        self.vm.run("csraid scrub tank --wait")
        report = self.expect("online")["scrub"]["last"]
        check(report["checked_blocks"] and not report["unrecoverable_blocks"], f"scrub: {report}")
        return report

    def start_load(self) -> int:
        """Verified random writes, and files being synced, until /run/stop appears."""
        self.loads += 1
        churn = fio("churn", "--rw=randwrite --bsrange=4k-128k --size=4M --randrepeat=0")
        job = self.vm.start(
            f"""rm -f /run/stop
            for fs in ext4 xfs; do /opt/guest/write-files /mnt/$fs/{self.loads} & jobs+=($!); done
            until [ -e /run/stop ]; do {churn} >/dev/null; done
            for job in "${{jobs[@]}}"; do wait "$job"; done"""
        )
        self.wait_for_progress(job)
        return job

    def wait_for_progress(self, load: int) -> None:
        """Waits until both file systems have synced some more files."""
        before = len(self.vm.ledger())

        def progressed() -> bool:
            ended = self.vm.poll(load)
            check(not ended, f"the load ended early: {ended}")
            new = "".join(self.vm.ledger()[before:])
            return all(new.count(f"/mnt/{fs}/") >= (4 if self.short else 25) for fs in PARTITIONS)

        self.vm.wait_for(progressed, "files to be synced")

    @contextmanager
    def under_load(self) -> Iterator[int]:
        load = self.start_load()
        yield load
        self.wait_for_progress(load)
        self.vm.run("touch /run/stop")
        self.vm.finish(load, "the load")

    def unplug(self, slot: str, load: int) -> None:
        self.vm.unplug(slot)
        self.vm.wait_for(lambda: self.status()["state"] != "online", "csraid to miss the drive")
        self.expect("degraded")
        self.wait_for_progress(load)

    def recover(self, without: str | None = None) -> str:
        self.vm.cut_power()
        self.boot(without)
        recovery = self.expect("degraded" if without else "online")["last_recovery"]
        check(recovery and not recovery["lost_blocks"], f"recovery report: {recovery}")
        # Mounting replays the file systems' own journals, which a read-only fsck would not.
        self.mount()
        self.fsck()
        self.mount()
        return (
            f"replayed {recovery['replayed_transactions']} transactions, with"
            f" {recovery['interrupted_transactions']} interrupted; fsck clean; {self.verify()}"
        )

    def follow_remedies(self) -> str:
        """Boot, serve with no set-up, and do as the refusal says"""
        self.vm.boot()
        refusal = self.vm.run(
            "udevadm settle -t 900; csraid serve /opt/guest/csraid.yaml", allowed=(1,)
        )
        remedies = [line.replace("sudo ", "") for line in refusal.splitlines() if "sudo " in line]
        self.vm.run("\n".join(remedies))
        report = self.vm.run("csraid check /opt/guest/csraid.yaml")
        check("sudo" not in report, f"after those commands, it still says: {report}")
        return f"{len(remedies)} commands reserve huge pages and bind the drives"

    def start(self) -> str:
        """Start the service, and connect Linux's NVMe/TCP host"""
        self.provision()
        status = self.expect("online")
        size = int(self.vm.run("blockdev --getsize64 /dev/tank"))
        check(size == status["num_blocks"] * status["block_size"], f"Linux sees {size} bytes")
        self.identity = self.vm.run("lsblk -dno WWN /dev/tank").strip()
        check(status["uuid"] in self.identity, f"Linux calls the array {self.identity!r}")
        return f"{size // MIB} MiB over {len(SLOTS)} PCIe drives"

    def count_flushes(self) -> str:
        """Write with no flush from the host"""
        writes = 100
        before = self.vm.flushes()
        self.vm.run(f"dd if=/dev/urandom of=/dev/tank bs=4k count={writes} oflag=direct")
        seen = self.vm.flushes() - before
        # Each completed write is durable, and it touched a data drive and a parity drive.
        check(seen >= 2 * writes, f"only {seen} flushes for {writes} writes")
        return f"QEMU shows {seen} flushes for {writes} writes"

    def fill_and_trim(self) -> str:
        """Make, fill and trim ext4 and XFS"""
        self.make_file_systems()
        for fs in PARTITIONS:
            # Not until ENOSPC, after which fio would verify nothing.
            free = int(self.vm.run(f"df -BM --output=avail /mnt/{fs}").split()[1].rstrip("M"))
            job = f"--name=fill --directory=/mnt/{fs} --filename=fill --rw=write --bs=1M"
            self.vm.run(f"{FIO} {job} --size={16 if self.short else free - 2}M")
        sizes = [int(size) for size in self.vm.run("stat -c %s /mnt/*/fill").split()]
        filled = self.status()["used_blocks"]
        # Unmounting makes the file systems finish freeing the blocks.
        self.vm.run("rm /mnt/*/fill")
        self.fsck()
        self.mount()
        self.vm.run("fstrim /mnt/ext4; fstrim /mnt/xfs")
        freed = (filled - self.status()["used_blocks"]) * 4096
        check(freed >= 0.95 * sum(sizes), f"trimming {sum(sizes)} bytes freed {freed}")
        return f"{sum(sizes) // MIB} MiB written and verified; trimming freed {freed // MIB} MiB"

    def random_writes(self) -> str:
        """Verify random writes with fio"""
        self.vm.run(self.kept_job)
        for member in self.expect("online")["base_bdevs_list"]:
            errors = [member[f"{kind}_errors"] for kind in ("checksum", "read", "write")]
            check(not any(errors), f"errors on a healthy drive: {member}")
        return "4 to 128 KiB at depth 16, in both file systems"

    def corrupt_drive(self) -> str:
        """Overwrite all of one drive, under load"""
        with self.under_load():
            self.vm.corrupt(CORRUPTED, 0, SPEC["drive_mb"] * MIB)
        intact = self.verify()
        members = self.expect("online")["base_bdevs_list"]
        blamed = [member for member in members if member["checksum_errors"]]
        names = [member["name"] for member in blamed]
        check(names == [f"{address(CORRUPTED)}n1"], f"the wrong drives are blamed: {members}")
        check(blamed[0]["repaired_blocks"], f"nothing was repaired: {members}")
        scrubbed = self.scrub()["repaired_blocks"]
        check(scrubbed, "the scrub repaired nothing, yet no read has touched parity")
        return f"I/O repaired {blamed[0]['repaired_blocks']} blocks, a scrub {scrubbed}; {intact}"

    def replace_drive(self) -> str:
        """Unplug another and replace it with a 4Kn drive, under load"""
        new = address(UNPLUGGED)
        with self.under_load() as load:
            self.unplug(UNPLUGGED, load)
            self.vm.plug_blank(UNPLUGGED, 4096)
            self.vm.run(f"/opt/guest/provision bind {new}")
            self.vm.run(f"csraid add tank {new} --wait")
            self.expect("online")
        return f"no I/O failed; {self.verify()}"

    def power_cut(self) -> str:
        """Kill the guest and the drives' caches mid-write, and boot again"""
        self.start_load()
        outcome = self.recover()
        identity = self.vm.run("lsblk -dno WWN /dev/tank").strip()
        check(identity == self.identity, f"the array was {self.identity}, and is now {identity}")
        self.scrub()
        return outcome

    def degraded_power_cut(self) -> str:
        """The same, with a drive gone"""
        self.unplug(GONE_AT_BOOT, self.start_load())
        return self.recover(without=GONE_AT_BOOT)

    def stop(self) -> str:
        """Stop the service"""
        self.fsck()
        self.vm.run("nvme disconnect -n nqn.2026-12.io.csraid:tank; systemctl stop csraid")
        result = self.vm.run("systemctl show --value -p Result csraid").strip()
        check(result == "success", f"systemd's verdict is {result}")
        return "fsck clean; exit status 0"

    def control(self) -> str:
        """Control: tell csraid not to flush, and cut the power"""
        self.vm.run("echo 'options: {power_loss_protected: true}' >>/etc/csraid/csraid.yaml")
        self.provision()
        self.mount()
        self.start_load()
        self.vm.cut_power()
        self.boot(without=GONE_AT_BOOT)
        self.mount()
        ledger = "\n".join(self.vm.ledger())
        lost = self.vm.run("sha256sum --check --quiet", allowed=(1,), stdin=ledger)
        return f"{lost.count('FAILED')} synced files lost, as they must be: the caches are volatile"

    def use_kernel(self) -> str:
        """Serve two of Linux's block devices, and files on ext4, 4Kn ext4 and XFS"""
        self.vm.change_to_virtio(large_sectors=SLOTS[1])
        self.members, self.forgotten = "kernel io_uring", len(self.vm.ledger())
        self.boot()
        flushed = self.count_flushes()
        self.make_file_systems()
        self.random_writes()
        return flushed

    def cut_kernel_members(self, next_io: str) -> str:
        """Parity would hide a member that had lost writes, so none may need repair."""
        self.start_load()
        self.members = f"kernel {next_io}"
        outcome = self.recover()
        report = self.scrub()
        members = self.expect("online")["base_bdevs_list"]
        blamed = [member for member in members if member["checksum_errors"]]
        check(not blamed and not report["repaired_blocks"], f"writes were lost: {members}")
        return f"{outcome}; a scrub repaired nothing"

    def io_uring_power_cut(self) -> str:
        """Cut the power mid-write, with io_uring"""
        return self.cut_kernel_members("threads")

    def threads_power_cut(self) -> str:
        """The same, with threads"""
        return self.cut_kernel_members("io_uring")

    def kernel_control(self) -> str:
        """Control: the same, with no syncs"""
        self.members += " 'options: {power_loss_protected: true}'"
        self.provision()
        self.mount()
        load = self.start_load()
        self.wait_for_progress(load)
        self.vm.cut_power()
        self.vm.boot()
        try:
            self.provision()
            self.mount()
            self.verify()
        except Failure as loss:
            return f"data is lost, as it must be: {str(loss).splitlines()[-1]}"
        raise Failure("nothing was lost, so the drives' caches are not volatile")

    def use_heads(self) -> str:
        """Serve nodes' drives from one of two heads, and reserve the array"""
        self.vm.change_to_virtio(large_sectors=SLOTS[1])
        self.vm.boot()
        self.forgotten = len(self.vm.ledger())
        self.heads.set_up()
        self.make_file_systems()
        self.vm.run(self.kept_job)
        self.vm.run("nvme resv-register /dev/tank --nrkey=0xc5 --rrega=0 --cptpl=3")
        self.vm.run("nvme resv-acquire /dev/tank --crkey=0xc5 --rtype=1 --racqa=0")
        return "ext4 and XFS are mounted"

    def fail_over(self) -> str:
        """Move the array, kill its head, and depose a frozen one, under load"""
        device = "lsblk -dno NAME,WWN,SERIAL /dev/tank; cat /sys/block/nvme*n1/diskseq"
        before = self.vm.run(device)
        with self.under_load() as load:
            for change in (self.heads.move, self.heads.kill, self.heads.depose):
                change()
                self.wait_for_progress(load)
        check(self.vm.run(device) == before, f"the device is no longer {before}")
        kernel = self.vm.run("dmesg")
        # A Connect that gets no answer holds Linux up for a minute.
        errors = io_errors(kernel) + re.findall(r".*(?: sct |Connect command failed).*", kernel)
        check(not errors, f"Linux saw errors: {errors}")
        returns = kernel.count("Successfully reconnected")
        check(returns >= 3, f"Linux reconnected only {returns} times")
        found = json.loads(self.vm.run("nvme resv-report /dev/tank --eds --numd=255 -o json"))
        check((found["rtype"], found["regctl"]) == (1, 1), f"the reservation is now {found}")
        self.fsck()
        self.mount()
        return f"{returns} reconnections, no I/O error, still reserved; fsck clean; {self.verify()}"

    def failover_steps(self) -> list[Callable[[], str]]:
        return [self.use_heads, self.fail_over]

    def steps(self) -> list[Callable[[], str]]:
        steps = [self.follow_remedies, self.start, self.count_flushes, self.fill_and_trim]
        steps += [self.random_writes, self.corrupt_drive, self.replace_drive, self.power_cut]
        kernel = [self.use_kernel, self.io_uring_power_cut, self.threads_power_cut, self.stop]
        if self.short:
            return [*steps, self.stop, *kernel]
        return [
            *steps,
            self.degraded_power_cut,
            self.stop,
            self.control,
            *kernel,
            self.kernel_control,
            *self.failover_steps(),
            *self.hosts.steps(),
        ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("package", type=Path, help="what `make deb` built")
    parser.add_argument("--short", action="store_true", help="less data, and fewer power cuts")
    only = parser.add_mutually_exclusive_group()
    only.add_argument("--failover", action="store_true", help="only the steps that fail over")
    only.add_argument("--hosts", action="store_true", help="only local devices, volumes and vhost")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    tools = Path(subprocess.check_output([HERE / "setup"], text=True).strip())
    folder = Path(tempfile.mkdtemp(prefix="csraid-vm-"))
    machine = Machine(tools, arguments.package, folder)
    started = time.monotonic()
    scenario = Scenario(machine, arguments.short)
    steps = scenario.failover_steps() if arguments.failover else scenario.steps()
    try:
        for step in scenario.hosts.steps() if arguments.hosts else steps:
            print(f"[{time.monotonic() - started:4.0f} s] {step.__doc__}", flush=True)
            print(f"           {step()}", flush=True)
    except (Failure, OSError) as failure:
        for log in ("qemu-system-x86_64.log", f"console-{machine.boots}.log"):
            if (folder / log).exists():
                print(*(folder / log).read_text(errors="replace").splitlines()[-40:], sep="\n")
        print(f"FAILED: {failure}\nThe logs and the drives are in {folder}")
        return 1
    finally:
        machine.cut_power()
        scenario.hosts.close()
    shutil.rmtree(folder)
    print(f"[{time.monotonic() - started:4.0f} s] Passed")
    return 0


if __name__ == "__main__":
    sys.exit(main())
