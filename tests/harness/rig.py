"""An array on files in stock spdk_tgt, with a host and a model of what it has written."""

import itertools

from .model import Model
from .nvme import BLOCK
from .paths import FAULT_MODULE, MODULE
from .status import blocks_in, member_entry
from .workload import Load, Workload

NAME = "tank"
FILE_IO = ["io_uring", "threads"]
MEMBERS = {"raid5": 4, "raid6": 5, "raid1": 2, "single": 1}


class Rig:
    """Members are called m0, m1 and so on, and their bdevs too unless a test says otherwise.

    `driver` is "fault", "aio", or one of `FILE_IO` for the module's own file bdev. `options` go to
    `bdev_csraid_set_options` at every boot.
    """

    def __init__(self, lab, level="raid5", count=None, driver="fault", cores=1, **options):
        self.lab, self.level, self.driver, self.cores = lab, level, driver, cores
        self.options = {"checksum_cache_mb": 4, **options}
        self.members = [f"m{n}" for n in range(count or MEMBERS[level])]
        self.parity = {"raid5": 1, "raid6": 2}.get(level, len(self.members) - 1)
        # More parameters for the bdev of each member, or of a named one.
        self.disk_params = {"block_size": 512}
        self.disk_params_of = {}
        # More arguments for spdk_tgt, and the build that it preloads.
        self.arguments, self.module = (), MODULE
        # A file that every boot makes the bdev "source", for an import.
        self.source = None
        self.target = self.export = self.host = self.model = None
        self._seeds = itertools.count(1)

    def file(self, member):
        return self.lab.dir / f"{member}.img"

    def rpc(self, method, **params):
        """Calls `bdev_csraid_{method}` on the array."""
        return self.target.rpc(f"bdev_csraid_{method}", name=NAME, **params)

    def fault(self, method, **params):
        return self.target.rpc(f"bdev_fault_{method}", **params)

    def disk(self, member):
        """A fault bdev's power and counters."""
        return self.fault("get_bdevs", name=member)[0]

    def boot(self):
        """Starts a target with no members, in which no array starts unasked."""
        options = {**self.options, "auto_assemble": False}
        self.target = self.lab.spdk_tgt(
            *self.arguments,
            cores=self.cores,
            memory_mb=384,
            preload=(self.module, FAULT_MODULE),
            config=[("bdev_csraid_set_options", options)],
        )
        if self.source:
            self.target.aio(self.source, "source", readonly=True)

    def plug(self, member, name=None):
        """Makes a member's file a bdev, and waits until it has been examined."""
        params = {**self.disk_params, **self.disk_params_of.get(member, {})}
        if self.driver == "aio":
            self.target.aio(self.file(member), name or member, fallocate=True, **params)
        elif self.driver in FILE_IO:
            self.target.file_bdev(self.file(member), name or member, io=self.driver, **params)
        else:
            self.fault("create", name=name or member, filename=self.file(member), **params)
        self.target.rpc("bdev_wait_for_examine")

    def plug_new(self, member, size=64 << 20):
        """Creates a blank file, and plugs it in."""
        self.lab.file(self.file(member).name, size)
        self.plug(member)

    def pull(self, name):
        """Hot-removes a bdev."""
        module = "csraid_file" if self.driver in FILE_IO else self.driver
        self.target.rpc(f"bdev_{module}_delete", name=name)

    def create(self, size=64 << 20, span_blocks=512, **params):
        """Boots and makes the array. The model tracks its start, its middle and its end."""
        self.boot()
        for member in self.members:
            if not self.file(member).exists():
                self.lab.file(self.file(member).name, size)
            self.plug(member)
        self.rpc("create", base_bdevs=self.members, raid_level=self.level, **params)
        self.connect()
        end = self.host.blocks
        starts = (0, end // 2, end - span_blocks)
        self.model = Model(*(range(start, start + span_blocks) for start in starts))
        return self

    def filled(self, **params):
        """`create`, and then writes every block that the model tracks."""
        self.create(**params).model.fill(self.host)
        return self

    def connect(self):
        """Waits for the array's bdev, exports it, and connects `host`."""
        self.target.wait_for(lambda: self.target.has_bdev(NAME), "the array's bdev")
        self.export = self.target.export(NAME)
        self.host = self.export.connect()

    def disconnect(self):
        if self.host:
            self.host.close()
        if self.export and self.target.running:
            self.target.unexport(self.export)
        self.host = self.export = None

    def stop(self):
        self.disconnect()
        self.target.stop()

    def kill(self):
        self.target.kill()
        self.disconnect()

    def boot_with_members(self, without=()):
        """Boots and plugs the members in, but does not assemble the array."""
        self.boot()
        for member in self.members:
            if member not in without:
                self.plug(member)

    def enable_auto_assemble(self):
        """From now on arrays start unasked, with no wait for absent members."""
        self.target.rpc("bdev_csraid_set_options", auto_assemble=True, assemble_wait_ms=1)

    def start(self, without=()):
        """Boots, and has the array start: by itself if it may, or else on request."""
        self.boot_with_members(without)
        self.enable_auto_assemble()
        if 2 * len(without) >= len(self.members) or (without and self.level == "raid1"):
            self.rpc("assemble")
        self.connect()

    def restart(self, without=()):
        self.stop()
        self.start(without)

    def status(self):
        return self.target.array(NAME)

    def wait(self, state):
        return self.target.wait_array(NAME, state)

    def member(self, name, status=None):
        """A member's entry in the status, or None."""
        return member_entry(status or self.status(), name)

    def wait_member(self, name, state):
        status = self.wait(lambda now: (self.member(name, now) or {}).get("state") == state)
        return self.member(name, status)

    def locate(self, block):
        """The (member, byte offset) of a block, and then of its parity or copies."""
        return [(at["base_bdev"], at["offset"]) for at in self.target.locate(NAME, block)]

    def rot(self, block, copy=0):
        """Flips a bit of a block, or of its parity or a copy. Returns where, as `locate` does."""
        member, offset = self.locate(block)[copy]
        self.fault("corrupt", name=member, block=offset // BLOCK)
        return member, offset

    def others_in_row(self, block):
        """The other data blocks of a block's row, which must be in the first stripe."""
        strip, parity = self.status()["strip_size_kb"] // 4, self.locate(block)[1]
        near = range(block % strip, strip * len(self.members), strip)
        return [other for other in near if other != block and self.locate(other)[1] == parity]

    def scrub(self):
        """Scrubs to the end, and returns the report."""
        self.rpc("scrub")
        return self.wait(lambda now: now["scrub"]["state"] == "idle")["scrub"]["last"]

    def workload(self, seed=None, depth=16):
        data_members = len(self.members) - self.parity
        stripe_blocks = self.status()["strip_size_kb"] // 4 * data_members
        return Workload(self.model, self.host, seed or next(self._seeds), depth, stripe_blocks)

    def load(self, may_fail=False):
        return Load(self.workload(), may_fail)

    def verify(self):
        self.model.verify(self.host)

    def verify_after_crash(self, lost_member=False, listed=True):
        """`verify`, but in `ordered` mode a block in flight may be torn, or lost with a member.

        If `listed`, the recovery report must name each such block.
        """
        status = self.status()
        if status["journal"] == "full":
            return self.model.verify(self.host)
        report = status["last_recovery"] or {"torn_ranges": [], "lost_ranges": []}
        torn, lost = (
            blocks_in(report[key]) if listed else range(status["num_blocks"])
            for key in ("torn_ranges", "lost_ranges")
        )
        return self.model.verify(self.host, torn, lost if lost_member else ())

    def verify_without(self, *members):
        """Proves the redundancy: all reads back when these are hot-removed."""
        for member in members:
            self.pull(member)
        self.wait("degraded")
        self.verify()
