"""Short forms of the RPCs that the test_module files make, on stock spdk_tgt with aio members."""

import pytest
from harness import BLOCK, RpcError

# The codes of RPC errors: invalid parameters, -EBUSY and -ENODEV.
INVALID, BUSY, ABSENT = -32602, -16, -19
OPTIONS = {"checksum_cache_mb": 2}


def options(**more):
    """The call that sets the module's options, for a start-up configuration."""
    return "bdev_csraid_set_options", {**OPTIONS, **more}


def start(lab, *, cores=1, **more):
    """Stock spdk_tgt with the module."""
    return lab.spdk_tgt(config=[options(**more)], cores=cores)


def aio(path, block_size=512):
    """The call that makes a file a bdev, for a start-up configuration."""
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


def claimed(target):
    """The names of the bdevs that some module has claimed."""
    return {bdev["name"] for bdev in target.rpc("bdev_get_bdevs") if bdev["claimed"]}


def write(target, data, bdev="tank"):
    with target.connected(bdev) as host:
        host.write(0, data)


def holds(target, data, bdev="tank"):
    with target.connected(bdev) as host:
        return host.read(0, len(data) // BLOCK) == data
