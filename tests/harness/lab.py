"""One test's folder, ports and processes. Whatever a `Lab` starts, `close` ends."""

import itertools
import json
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

from .paths import CSRAID, MODULE, built, tool
from .process import Process
from .target import Target
from .wait import TIMEOUT

# Most of an SPDK process's start goes into filling pools that are sized for a whole server.
_SMALL_POOLS = {
    "iobuf": [("iobuf_set_options", {"small_pool_count": 2048, "large_pool_count": 256})],
    "bdev": [("bdev_set_options", {"bdev_io_pool_size": 8191})],
}
_ISCSI_POOLS = {"pdu_pool_size": 64, "immediate_data_pool_size": 64, "data_out_pool_size": 16}
_SMALL_ISCSI = {"iscsi": [("iscsi_set_options", {"max_sessions": 1, **_ISCSI_POOLS})]}


def start_up_config(*parts):
    """SPDK's JSON configuration, from dicts of {subsystem: [(method, params)]}."""
    merged = {}
    for part in parts:
        for subsystem, calls in part.items():
            merged.setdefault(subsystem, []).extend(
                {"method": method, "params": params} for method, params in calls
            )
    return {"subsystems": [{"subsystem": name, "config": calls} for name, calls in merged.items()]}


class Lab:
    """A temporary folder, and the processes that run in it."""

    def __init__(self, preload=()):
        """Every `app` gets the libraries of `preload`, beside its own."""
        self.preload = preload
        # Not pytest's tmp_path: a Unix socket's path has 107 bytes at most.
        self.dir = Path(tempfile.mkdtemp(prefix="csraid-"))
        self.processes = []
        self.keep = bool(os.environ.get("CSRAID_KEEP"))
        self._ports = []
        self._numbers = itertools.count()

    def close(self):
        died = [process for process in self.processes if process.reap()]
        crash_logs = "\n".join(f"{process} died:\n{process.log[-4000:]}" for process in died)
        for reservation in self._ports:
            reservation.close()
        if self.keep:
            print(f"kept {self.dir}")
        else:
            shutil.rmtree(self.dir)
        assert not died, crash_logs

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def logs(self):
        """The end of each of the last few logs, with titles."""
        return [
            (process.log_path.name, "\n".join([f"$ {process}", *process.log.splitlines()[-60:]]))
            for process in self.processes[-5:]
        ]

    def path(self, stem, suffix):
        """A name in the lab's folder that has not been used."""
        return self.dir / f"{stem}-{next(self._numbers)}{suffix}"

    def port(self):
        """A loopback port that is ours until the lab closes, also while nothing serves it."""
        # A socket that is bound but not listening keeps the kernel from handing the port out, yet
        # lets a server with SO_REUSEADDR have it.
        reservation = socket.socket()
        self._ports.append(reservation)
        reservation.bind(("127.0.0.1", 0))
        reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        return reservation.getsockname()[1]

    def file(self, name, size=64 << 20):
        """A new sparse file."""
        path = self.dir / name
        with open(path, "xb") as file:
            file.truncate(size)
        return path

    def members(self, count, size=64 << 20, stem="m"):
        """New sparse files: m0.img, m1.img and so on."""
        return [self.file(f"{stem}{n}.img", size) for n in range(count)]

    def _environment(self, env=None):
        # DPDK makes a folder for each process, and never removes it. e2fsprogs is in sbin, which
        # an ordinary user's PATH lacks.
        path = os.environ["PATH"] + ":/usr/sbin:/sbin"
        return {"RUNTIME_DIRECTORY": self.dir, "PATH": path, **(env or {})}

    def start(self, *argv, env=None, rpc_socket=None):
        """Starts any program in the background: a `Target` if it has a socket, else a `Process`."""
        how = argv, self.path(Path(argv[0]).name, ".log"), self.dir, self._environment(env)
        process = Target(self, rpc_socket, *how) if rpc_socket else Process(*how)
        self.processes.append(process)
        return process

    def run(self, *argv, check=True, env=None, input="", timeout=TIMEOUT):
        """Runs any program to its end, and returns the `CompletedProcess`, with text."""
        done = subprocess.run(
            argv,
            cwd=self.dir,
            env={**os.environ, **self._environment(env)},
            input=input,
            capture_output=True,
            text=True,
            timeout=timeout,
        )
        assert not check or done.returncode == 0, (
            f"{argv} exited with {done.returncode}:\n{done.stdout}{done.stderr}"
        )
        return done

    def app(self, name, *args, config=None, cores=1, preload=(MODULE,), memory_mb=1024):
        """Starts a stock SPDK application (bdevperf, bdevio, ...) and does not wait for it.

        `config` is a JSON file, or {subsystem: [(method, params)]}, or that list for "bdev".
        """
        if not isinstance(config, Path):
            calls = config if isinstance(config, dict) else {"bdev": config or []}
            whole = start_up_config(_SMALL_POOLS, _SMALL_ISCSI if name == "spdk_tgt" else {}, calls)
            config = self.path(name, ".json")
            config.write_text(json.dumps(whole, default=str))
        # Reactors float over the CPUs, so there may be more of them than the machine has.
        cpus = ",".join(map(str, sorted(os.sched_getaffinity(0))))
        reactors = ",".join(f"{core}@({cpus})" for core in range(cores))
        env = {"LD_PRELOAD": ":".join(str(built(module)) for module in (*preload, *self.preload))}
        mask = f"--lcores={reactors}"
        return self.start_spdk(name, config, *args, core_mask=mask, memory_mb=memory_mb, env=env)

    def start_spdk(self, name, config_file, *args, core_mask, memory_mb, env):
        """Starts an SPDK program with no huge pages, no PCI and no files outside the lab."""
        rpc_socket = self.path("rpc", ".sock")
        return self.start(
            tool(name),
            *("--no-huge", "-s", memory_mb, "--no-pci", "--disable-cpumask-locks"),
            *("-m", core_mask, "--limit-coredump", "--num-trace-entries", 0),
            *("--msg-mempool-size", 32767, "-r", rpc_socket, "--json", config_file, *args),
            env=env,
            rpc_socket=rpc_socket,
        )

    def run_app(self, name, *args, check=True, **options):
        """Runs `app` to its end, and returns it for its `log`."""
        process = self.app(name, *args, **options)
        code = process.wait()
        assert not check or code == 0, f"{name} exited with {code}"
        return process

    def spdk_tgt(self, *args, **options):
        """Stock spdk_tgt, ready for RPCs. Takes the options of `app`."""
        return self.app("spdk_tgt", *args, **options).wait_ready()

    def serve(self, yaml, *args, ready="csraid: ready", under=()):
        """`csraid serve`, once its log matches `ready`. `under` is a command that executes it."""
        rpc_socket = self.path("rpc", ".sock")
        command = built(CSRAID), "serve", yaml, "--socket", rpc_socket, *args
        target = self.start(*under, *command, rpc_socket=rpc_socket)
        if ready:
            target.wait_log(ready)
            target.wait_ready()
        return target

    def csraid(self, *args, target=None, **options):
        """Runs the csraid command, against `target` if given. Takes the options of `run`."""
        where = ("--socket", target.socket) if target else ()
        return self.run(built(CSRAID), *map(str, args), *where, **options)

    def rpc_py(self, target, *args, **options):
        return self.run(tool("rpc.py"), "-s", target.socket, *map(str, args), **options)

    def dd_to(self, export, source, *args, unit=65536, **options):
        """Copies a file to an export with stock spdk_dd."""
        return self._dd(export, unit, "--if", source, "--ob", "remoten1", *args, **options)

    def dd_from(self, export, size, *args, unit=65536, **options):
        """The first `size` bytes of an export, as stock spdk_dd reads them."""
        assert size % unit == 0
        copy = self.path("dd", ".out")
        ends = "--ib", "remoten1", "--of", copy, "--count", size // unit
        self._dd(export, unit, *ends, *args, **options)
        data = copy.read_bytes()
        copy.unlink()
        return data

    def _dd(self, export, unit, *args, **options):
        how = {"config": [export.attach()], "preload": (), "memory_mb": 512, **options}
        return self.run_app("spdk_dd", "--bs", unit, "--qd", 16, "--aio", *args, **how)

    def nvme_tool(self, name, export, *args, **options):
        """Runs spdk_nvme_perf or spdk_nvme_identify against an export."""
        memory = "-s" if name == "spdk_nvme_perf" else "-d"
        where = "--no-huge", memory, "512", "-r", export.transport_id
        return self.run(tool(name), *where, *map(str, args), **options)
