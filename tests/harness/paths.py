"""Where the programs under test are."""

import functools
import os
import subprocess
from pathlib import Path

REPO = Path(__file__).resolve().parents[2]
_BUILT = Path(
    os.environ.get("CSRAID_BUILT")
    or REPO / os.environ.get("CARGO_TARGET_DIR", "target") / "release"
).resolve()

CSRAID = _BUILT / "csraid"
MODULE = _BUILT / "libspdk_bdev_csraid.so"
FAULT_MODULE = _BUILT / "libspdk_bdev_fault.so"


@functools.cache
def _prefix():
    return Path(subprocess.check_output([REPO / "scripts/spdk-prefix"], text=True).strip())


def tool(name):
    """The path of one of SPDK's own programs."""
    return built(_prefix() / "bin" / name)


def built(path):
    """`path`, which must exist: the loader only warns about a missing preload."""
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing: `make test-real` builds what the tests need")
    return path
