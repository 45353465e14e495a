"""What the test_module files share."""

import hashlib
import random

import pytest
from harness import BLOCK, RpcError

INVALID, BUSY, ABSENT = -32602, -16, -19
MEMBERS = {"raid5": 3, "raid6": 4, "raid1": 2, "single": 1}
OPTIONS = {"checksum_cache_mb": 2}


def options(**more):
    return "bdev_csraid_set_options", {**OPTIONS, **more}


def start(lab, calls=(), *, cores=1, **more):
    """Stock spdk_tgt with the module."""
    return lab.spdk_tgt(config=[options(**more), *calls], cores=cores)


def aio(path, block_size=512):
    return "bdev_aio_create", {"name": path.stem, "filename": path, "block_size": block_size}


def attach(target, files):
    return [target.aio(file) for file in files]


def detach(target, files):
    for file in files:
        target.rpc("bdev_aio_delete", name=file.stem)


def create(target, files, name="tank", **params):
    names = [file.stem for file in files]
    return target.rpc("bdev_csraid_create", name=name, base_bdevs=names, **params)


def refused(call, *args, **params):
    """The error that a call must end in."""
    with pytest.raises(RpcError) as caught:
        call(*args, **params)
    return caught.value


def states(status):
    return {member["name"]: member["state"] for member in status["base_bdevs_list"]}


def claimed(target):
    return {bdev["name"] for bdev in target.rpc("bdev_get_bdevs") if bdev["claimed"]}


def digests(files):
    def digest(path):
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha1").hexdigest()

    return [digest(path) for path in files]


def pattern(seed, blocks=96):
    return random.Random(seed).randbytes(blocks * BLOCK)


class Served:
    """A host on a bdev, for the length of a `with`."""

    def __init__(self, target, bdev="tank"):
        self.target, self.export = target, target.export(bdev)

    def __enter__(self):
        self.host = self.export.connect()
        return self.host

    def __exit__(self, *_):
        self.host.close()
        self.target.unexport(self.export)


def write(target, data, bdev="tank"):
    with Served(target, bdev) as host:
        host.write(0, data)


def holds(target, data, bdev="tank"):
    with Served(target, bdev) as host:
        return host.read(0, len(data) // BLOCK) == data
