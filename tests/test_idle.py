"""An idle `csraid serve` sleeps. How little it then uses, and how soon it wakes, is in benches/."""

import os
from pathlib import Path

import pytest
from harness import noise
from harness.serve_rig import ServeRig
from harness.volumes import VolumeRig

CORES = min(2, len(os.sched_getaffinity(0)))
PPOLL = {"x86_64": "271", "aarch64": "73"}[os.uname().machine]


def reactors(target):
    threads = Path(f"/proc/{target.pid}/task").iterdir()
    return [it for it in threads if (it / "comm").read_text().startswith("reactor_")]


def naps(reactor):
    """How many descriptors it is asleep on, or 0. All but the first are sockets."""
    call = (reactor / "syscall").read_text().split()
    return int(call[2], 16) if call[0] == PPOLL else 0


def watched_sockets(target):
    return sum(max(naps(reactor) - 1, 0) for reactor in reactors(target))


def remote_members(lab):
    node = lab.spdk_tgt()
    exports = [node.export(node.aio(path)) for path in lab.members(3)]
    return [{"nvmeof": f"tcp://127.0.0.1:{it.port}/{it.nqn}"} for it in exports]


@pytest.mark.parametrize("kind", ["io_uring", "threads", "aio", "nvmeof"])
def test_every_core_sleeps_with_a_host_connected_and_wakes_for_it(lab, kind):
    rig = ServeRig(lab)
    rig.top["cores"] = CORES
    if kind == "nvmeof":
        rig.array["members"] = remote_members(lab)
    else:
        rig.top["file_io"] = kind
    target = rig.serve()
    assert len(reactors(target)) == CORES
    with rig.export.connect() as host:
        for seed in range(3):
            for reactor in reactors(target):
                target.wait_for(lambda it=reactor: naps(it), "a reactor to sleep")
            # Each reactor has one of the host's two queues, or one has both.
            target.wait_for(
                lambda: watched_sockets(target) > CORES, "the host's sockets and the RPC's"
            )
            data = noise(300, seed=seed)
            host.write(0, data)
            assert host.read(0, 300) == data
    rig.run("scrub", "tank", "--wait")
    target.stop()


def test_it_sleeps_with_volumes_and_a_vhost_socket(lab):
    rig = VolumeRig(lab)
    rig.top["cores"] = CORES
    rig.array["export"]["vhost"] = "sockets"
    target = rig.serve()
    rig.volume("create", "v", "4MiB")
    with rig.connect("v") as host:
        for block in 0, 512:
            for reactor in reactors(target):
                target.wait_for(lambda it=reactor: naps(it), "a reactor to sleep")
            host.write(block, noise(300))
            assert host.read(block, 300) == noise(300)


def test_idle_poll_never_sleeps(lab):
    rig = ServeRig(lab)
    rig.top["idle"] = "poll"
    target = rig.serve()
    (reactor,) = reactors(target)
    for _ in range(50):
        target.array("tank")
        assert not naps(reactor)
    rig.top["idle"] = "doze"
    assert "sleep" in lab.csraid("check", rig.yaml(), check=False).stderr
