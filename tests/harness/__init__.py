"""Drives real SPDK processes from outside. Tests start from the `lab` fixture, a `Lab`."""

from .lab import Export, Lab, Target, start_up_config
from .model import Load, Model, Violation, Workload
from .nvme import BLOCK, MEDIA_ERROR, Command, Disconnected, Host, NvmeError
from .paths import CSRAID, FAULT_MODULE, MODULE, REPO, tool
from .process import Process
from .rpc import Rpc, RpcError
from .wait import PATIENCE, wait_for

KIB, MIB, GIB, TIB = (1 << shift for shift in (10, 20, 30, 40))

__all__ = [
    "BLOCK",
    "CSRAID",
    "FAULT_MODULE",
    "GIB",
    "KIB",
    "MEDIA_ERROR",
    "MIB",
    "MODULE",
    "PATIENCE",
    "REPO",
    "TIB",
    "Command",
    "Disconnected",
    "Export",
    "Host",
    "Lab",
    "Load",
    "Model",
    "NvmeError",
    "Process",
    "Rpc",
    "RpcError",
    "Target",
    "Violation",
    "Workload",
    "start_up_config",
    "tool",
    "wait_for",
]
