"""Operators, hot-plugs and a host all at once: any call may fail, but nothing may hang or be lost.

The seed fixes what each thread does, not how they interleave. Set CSRAID_SEED to repeat one.
"""

import contextlib
import os
import random
from concurrent.futures import ThreadPoolExecutor

from harness import BLOCK, NvmeError, RpcError, noise
from module_kit import attach, claimed, create, holds, start, write

STEPS = int(os.environ.get("CSRAID_CHURN_STEPS", 25))
DATA = noise(32, seed=0)


def test_concurrent_changes_lose_nothing(lab):
    seed = int(os.environ.get("CSRAID_SEED") or random.getrandbits(32))
    print(f"CSRAID_SEED={seed}")
    target, files = start(lab, cores=2, assemble_wait_ms=20), lab.members(6)
    attach(target, files)
    create(target, files[:4], raid_level="raid6")
    write(target, DATA)
    identity = target.array("tank")["uuid"]
    export = target.export("tank")

    def call(method, **params):
        return target.rpc(f"bdev_csraid_{method}", name="tank", **params)

    def plug(rng):
        file = rng.choice(files)
        if rng.random() < 0.3:
            target.rpc("bdev_aio_delete", name=file.stem)
        else:
            attach(target, [file for file in files if not target.has_bdev(file.stem)][:2])

    def operate(rng):
        one, other = (file.stem for file in rng.sample(files, 2))
        rng.choice(
            [
                lambda: call("delete"),
                lambda: call("assemble"),
                lambda: create(target, files, uuid=identity),
                lambda: call("add_base_bdev", base_bdev=one),
                lambda: call("remove_base_bdev", base_bdev=one),
                lambda: call("replace_base_bdev", base_bdev=one, new_base_bdev=other),
                lambda: call("scrub"),
                lambda: target.rpc("bdev_get_bdevs"),
                lambda: target.rpc("framework_get_config", name="bdev"),
            ]
        )()

    def use(rng):
        if "tank" not in claimed(target):
            target.rpc("nvmf_subsystem_add_ns", nqn=export.nqn, namespace={"bdev_name": "tank"})
        try:
            host = export.connect()
        except (AssertionError, NvmeError, ConnectionError):
            return  # The namespace went with its bdev.
        with contextlib.suppress(NvmeError, ConnectionError), host:
            block = rng.randrange(32)
            host.write(block, DATA[block * BLOCK :])
            assert host.read(0, 32) == DATA

    def repeat(number, step):
        rng = random.Random(seed + number)
        for _ in range(STEPS):
            with contextlib.suppress(RpcError):
                step(rng)

    with ThreadPoolExecutor() as pool:
        list(pool.map(repeat, range(4), [plug, operate, operate, use]))

    target.unexport(export)
    attach(target, [file for file in files if not target.has_bdev(file.stem)])
    call("assemble")
    assert holds(target, DATA)
    call("delete")
    assert claimed(target) == set()
    target.stop()
