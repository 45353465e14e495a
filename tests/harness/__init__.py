"""Drives real SPDK processes from outside.

Every test starts from the `lab` fixture: a `Lab`, which owns a temporary folder and the processes
that run in it. Most then put an array in it, in one of three ways:

- `rig.Rig`: stock spdk_tgt with fault-injecting members, a host, and a `Model` of the data.
- `serve_rig.ServeRig`: `csraid serve` on a YAML file, for tests of the commands.
- tests/module_kit.py: stock spdk_tgt and bare RPCs, for tests of the bdev module itself.
"""

from .data import digests, noise, overwrite, peek, poke
from .lab import Lab, start_up_config
from .model import Model, Violation
from .nvme import BLOCK, MEDIA_ERROR, ZEROS, Disconnected, NvmeError
from .paths import CSRAID, FAULT_MODULE, MODULE, REPO, tool
from .rpc import RpcError
from .status import blocks_in, member_entry, member_states
from .target import Export

KIB, MIB, TIB = (1 << shift for shift in (10, 20, 40))

__all__ = [
    "BLOCK",
    "CSRAID",
    "FAULT_MODULE",
    "KIB",
    "MEDIA_ERROR",
    "MIB",
    "MODULE",
    "REPO",
    "TIB",
    "ZEROS",
    "Disconnected",
    "Export",
    "Lab",
    "Model",
    "NvmeError",
    "RpcError",
    "Violation",
    "blocks_in",
    "digests",
    "member_entry",
    "member_states",
    "noise",
    "overwrite",
    "peek",
    "poke",
    "start_up_config",
    "tool",
]
