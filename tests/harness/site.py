"""A YAML file in a lab, and what the tests of the csraid command do around one."""

import hashlib
import json
import random

from .lab import Export
from .nvme import BLOCK


def noise(blocks, seed=1):
    return random.Random(seed).randbytes(blocks * BLOCK)


def files(*stems, size="64MiB"):
    return [{"file": f"data/{stem}.img", "size": size} for stem in stems]


class Site:
    """One exported array, `tank`. Change `array` or `top`, and the next `serve` has the change."""

    def __init__(self, lab, **array):
        self.lab = lab
        self.data = lab.dir / "data"
        self.export = Export(lab.port(), "nqn.2026-12.io.csraid:tank")
        listen = {"listen": f"127.0.0.1:{self.export.port}"}
        self.array = {"name": "tank", "members": files("a", "b", "c"), "export": listen, **array}
        self.top = {"arrays": [self.array]}
        self.target = None

    def yaml(self):
        path = self.lab.dir / "site.yaml"
        path.write_text(json.dumps(self.top, indent=1, default=str))
        return path

    def serve(self):
        self.target = self.lab.serve(self.yaml())
        return self.target

    def refusal(self):
        """The output of a `serve` that must fail, and leave `data` as it was."""
        before = self.snapshot()
        target = self.lab.serve(self.yaml(), ready=None)
        assert target.wait() == 1
        assert self.snapshot() == before
        return target.log

    def snapshot(self):
        """Any write changes a file's time; the digest is for clocks that tick slowly."""

        def state(path):
            if not path.is_file():
                return None
            with open(path, "rb") as file:
                return path.stat().st_mtime_ns, hashlib.sha1(file.read(1 << 20)).digest()

        return {path: state(path) for path in [*self.data.rglob("*"), self.data] if path.exists()}

    def run(self, *args, code=0, **options):
        """Runs csraid against the target, and returns all that it printed."""
        done = self.lab.csraid(*args, target=self.target, check=False, **options)
        assert done.returncode == code, done.stdout + done.stderr
        return done.stdout + done.stderr

    def members(self):
        return {m["name"]: m["state"] for m in self.target.array("tank")["base_bdevs_list"]}

    def write(self, data, block=0):
        with self.export.connect() as host:
            host.write(block, data)

    def holds(self, data, block=0):
        with self.export.connect() as host:
            return host.read(block, len(data) // BLOCK) == data

    def damage(self, block, places=slice(1)):
        """Overwrites a host block on its member file, or also its parity."""
        for place in self.target.rpc("bdev_csraid_locate", name="tank", block=block)[places]:
            with open(self.data / place["base_bdev"], "r+b") as member:
                member.seek(place["offset"])
                member.write(noise(1, seed=place["slot"] + 1000))
