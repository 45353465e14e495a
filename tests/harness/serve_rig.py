"""An array under `csraid serve`: its YAML file, its target, and the commands run against it."""

import hashlib
import json

from .data import overwrite, peek
from .status import member_states
from .target import Export


def files(*stems, size="64MiB"):
    """YAML entries for members that are files in `data`."""
    return [{"file": f"data/{stem}.img", "size": size} for stem in stems]


class ServeRig:
    """One exported array, `tank`. Change `array` or `top`, and the next `serve` has the change."""

    def __init__(self, lab, **array):
        self.lab = lab
        self.data = lab.dir / "data"
        self.export = Export(lab.port(), "nqn.2026-12.io.csraid:tank")
        listen = {"listen": f"127.0.0.1:{self.export.port}"}
        self.array = {"name": "tank", "members": files("a", "b", "c"), "export": listen, **array}
        # By default a loop device that is missing would be looked for in all of /dev.
        self.top = {"arrays": [self.array], "search": ["data"]}
        self.target = None

    def yaml(self):
        path = self.lab.dir / "array.yaml"
        path.write_text(json.dumps(self.top, indent=1, default=str))
        return path

    def serve(self, **how):
        self.target = self.lab.serve(self.yaml(), **how)
        return self.target

    def refusal(self):
        """The output of a `serve` that must fail, and leave `data` as it was."""
        before = self.snapshot()
        target = self.lab.serve(self.yaml(), ready=None)
        assert target.wait() == 1
        assert self.snapshot() == before
        return target.log

    def snapshot(self):
        """A write changes a time; the digest is in case the clock is coarse."""

        def state(path):
            if not path.is_file():
                return None
            return path.stat().st_mtime_ns, hashlib.sha1(peek(path, 0, 1 << 20)).digest()

        return {path: state(path) for path in [*self.data.rglob("*"), self.data] if path.exists()}

    def run(self, *args, code=0, **options):
        """Runs csraid against the target, and returns all that it printed."""
        done = self.lab.csraid(*args, target=self.target, check=False, **options)
        assert done.returncode == code, done.stdout + done.stderr
        return done.stdout + done.stderr

    def member_states(self):
        return member_states(self.target.array("tank"))

    def damage(self, block, places=slice(1)):
        """Overwrites a host block in its member's file. `slice(2)` overwrites its parity too."""
        for place in self.target.locate("tank", block)[places]:
            overwrite(self.data / place["base_bdev"], place["offset"], seed=place["slot"] + 1000)
