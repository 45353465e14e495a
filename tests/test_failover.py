"""Heads that follow one another on three nodes, as their hosts and the resource agent see it.

tests/cluster/ does the same under Pacemaker, with a floating address.
"""

import json
import os
import signal
from pathlib import Path
from xml.etree import ElementTree

import pytest
from harness import CSRAID, REPO, Disconnected, Export, NvmeError, noise
from harness.nvme import HOST_NQN, host_id
from harness.patient import PatientWriter
from harness.reservations import (
    CONFLICT,
    WRITE_EXCLUSIVE,
    acquire,
    preempt,
    register,
    report,
    try_write,
)
from harness.serve_rig import ServeRig
from harness.volumes import VolumeRig
from harness.wait import wait_for

OTHER_NQN = "nqn.2026-12.io.csraid:other-host"
BLOCKS = 512


class Heads:
    """Stock SPDK nodes. `address` stands for the floating one: it is the last head's port."""

    def __init__(self, lab):
        self.lab = lab
        self.disks = [(file, lab.port()) for file in lab.members(3)]
        self.nodes = [None] * 3
        self.members = [{"nvmeof": self.start_node(n)} for n in range(3)]
        self.address = None

    def start_node(self, number):
        file, port = self.disks[number]
        node = self.lab.app("nvmf_tgt", "--interrupt-mode", preload=(), memory_mb=384).wait_ready()
        self.nodes[number] = node
        return f"tcp://127.0.0.1:{port}/{node.export(node.aio(file), port).nqn}"

    def start(self, rig=ServeRig, **export):
        """A head. It may have to wait for the array."""
        head = rig(self.lab, members=self.members)
        head.array["export"].update(export)
        head.serve()
        return head

    def follow(self, head):
        wait_for(lambda: is_serving(head), "the head to serve")
        self.address = head.export
        return head

    def connect(self, **how):
        return self.address.connect(**how)


def is_serving(head):
    return not head.lab.csraid("status", "--serving", target=head.target, check=False).returncode


def listens(export: Export):
    try:
        export.connect().close()
    except (ConnectionError, NvmeError):
        return False
    return True


@pytest.fixture
def heads(lab):
    return Heads(lab)


def test_a_reservation_outlives_a_crash_and_a_change_of_head(heads):
    first = heads.follow(heads.start())
    assert "--reconnect-delay=1" in first.target.log
    with heads.connect() as host:
        assert register(host, 7) == acquire(host, 7, WRITE_EXCLUSIVE) == 0
    first.target.kill()
    heads.nodes[0].kill()
    heads.follow(heads.start())
    with heads.connect() as host, heads.connect(host_nqn=OTHER_NQN) as other:
        assert (try_write(host, 0), try_write(other, 0)) == (0, CONFLICT)
        assert report(other) == (WRITE_EXCLUSIVE, True, {host_id(HOST_NQN): 7}, [host_id(HOST_NQN)])


def test_a_host_sees_only_a_pause_when_its_head_stops_or_is_deposed(heads):
    first = heads.follow(heads.start())
    writer = PatientWriter(heads.connect, BLOCKS, seed=1)
    writer.wait_for_writes()

    def move(how):
        before = writer.connections
        head = heads.follow(how())
        writer.wait_for_writes(after_connections=before)
        return head

    second = move(lambda: first.target.stop() or heads.start())
    third = move(lambda: second.run("stop", "tank") and heads.start())
    assert not listens(second.export)
    assert "it is stopped" in second.run("status", "--serving", code=2)
    # The host's connection to the third is still good, and it has writes in flight there.
    move(lambda: second.run("assemble", "tank", "--take-over") and second)
    third.target.wait_for(lambda: not listens(third.export), "it to stop listening")
    writer.stop()


def test_volumes_follow_the_array_and_a_head_that_gets_it_back_forgets_what_it_knew(heads):
    first = heads.follow(heads.start(VolumeRig))
    for name in "v", "gone", "held":
        first.volume("create", name, "2MiB")
    first.write("gone", noise(1))
    writer = PatientWriter(heads.connect, BLOCKS, seed=3)
    writer.wait_for_writes()
    listed, second = first.volumes(), heads.start(VolumeRig)

    def take_over(head):
        before = writer.connections
        head.run("assemble", "tank", "--take-over")
        heads.follow(head)
        writer.wait_for_writes(after_connections=before)

    take_over(second)
    for name, volume in second.volumes().items():
        assert (volume["nsid"], volume["uuid"]) == (listed[name]["nsid"], listed[name]["uuid"])
    second.volume("delete", "gone")
    second.volume("snapshot", "v", "s")
    with second.connect("held") as host:
        host.write(0, noise(1, seed=2))
        assert register(host, 7) == acquire(host, 7, WRITE_EXCLUSIVE) == 0
    frozen = second.read("s")
    take_over(first)
    writer.stop()
    assert [it["nsid"] for it in first.volumes().values()] == [1, 3, 4]
    assert first.read("s") == frozen
    with first.connect("held", host_nqn=OTHER_NQN) as other:
        assert (other.read(0), try_write(other, 0)) == (noise(1, seed=2), CONFLICT)


def test_a_host_waits_out_the_loss_of_too_many_nodes(heads):
    head = heads.follow(heads.start())
    writer = PatientWriter(heads.connect, BLOCKS, seed=2)
    writer.wait_for_writes()
    before = writer.connections
    for node in heads.nodes[:2]:
        node.kill()
    head.target.wait_array("tank", "failed")
    writer.wait_until(lambda: not listens(head.export), "it to stop listening")
    assert not is_serving(head)
    for number in range(2):
        heads.start_node(number)
    writer.wait_for_writes(after_connections=before)
    writer.stop()


@pytest.mark.parametrize("failover", [True, False])
def test_each_kind_of_command_goes_unanswered_if_the_array_is_for_failover(lab, failover):
    """With no `csraid serve` to withdraw the listener, the module drops the connection itself."""
    target = lab.spdk_tgt(memory_mb=384)
    target.rpc("bdev_csraid_manage_exports", failover=["tank"] * failover)
    disk = target.aio(lab.file("disk.img"))
    target.rpc("bdev_csraid_create", name="tank", base_bdevs=[disk], raid_level="single")
    export = target.export("tank")
    hosts = [export.connect() for _ in range(6)]
    target.rpc("bdev_aio_delete", name=disk)
    target.wait_array("tank", "failed")
    block = bytes(4096)
    hosts[0].submit_read(0)
    hosts[1].submit_write(0, block)
    hosts[2].submit_deallocate(0, 1)
    hosts[3].submit(5, (0, 0, 0), block)
    hosts[4].submit(5, (0, 0, 0), block, fuse=1)
    hosts[4].submit(1, (0, 0, 0), block, fuse=2)
    hosts[5].submit(0x0D, (3 << 30,), bytes(8) + b"\1" * 8)
    for host in hosts:
        with host:
            if failover:
                pytest.raises(Disconnected, host.reap)
            else:
                assert host.reap().status
    target.stop()


def test_a_head_that_gets_the_array_back_has_the_reservations_of_the_one_between(heads):
    """Without `failover`, its hosts stay connected, to a namespace that has the old ones."""
    first = heads.follow(heads.start(failover=False))
    with heads.connect() as host:
        assert register(host, 7) == acquire(host, 7, WRITE_EXCLUSIVE) == 0
        second = heads.start()
        second.run("assemble", "tank", "--take-over")
        heads.follow(second)
        with heads.connect(host_nqn=OTHER_NQN) as other:
            assert register(other, 8) == preempt(other, 8, WRITE_EXCLUSIVE, 7) == 0
        first.target.wait_array("tank", "failed")
        with pytest.raises(NvmeError):
            host.write(0, bytes(4096))
        second.target.stop()
        with pytest.raises(Disconnected):
            wait_for(lambda: try_write(host, 0) == 0, "the host to be dropped")
    heads.follow(first)
    with heads.connect() as host, heads.connect(host_nqn=OTHER_NQN) as other:
        assert (try_write(host, 0), try_write(other, 0)) == (CONFLICT, 0)


class Agent:
    def __init__(self, lab):
        self.rig = ServeRig(lab)
        self.socket = lab.dir / "run/agent.sock"
        self.record = Path(f"{self.socket}.pid")
        self.parameters = {
            "binary": CSRAID,
            "config": self.rig.yaml(),
            "socket": self.socket,
            "logfile": lab.dir / "agent.log",
            "CRM_meta_timeout": 120_000,
        }

    def __call__(self, action, **changes):
        """Returns its exit status. `said` is its output."""
        env = {f"OCF_RESKEY_{key}": str(it) for key, it in {**self.parameters, **changes}.items()}
        done = self.rig.lab.run(REPO / "packaging/ocf/head", action, env=env, check=False)
        self.said = done.stdout + done.stderr
        return done.returncode

    @property
    def pid(self):
        return int(self.record.read_text().split()[0])

    def status(self):
        done = self.rig.lab.csraid("status", "--json", "--socket", self.socket, check=False)
        return json.loads(done.stdout)[0]


@pytest.fixture
def agent(lab):
    agent = Agent(lab)
    yield agent
    assert agent("stop") == 0


def test_the_agent_starts_watches_and_stops_a_target(agent):
    assert [agent(action) for action in ("monitor", "stop", "start", "monitor")] == [7, 0, 0, 0]
    pid = agent.pid
    assert listens(agent.rig.export) and agent("start") == 0 and agent.pid == pid
    assert [agent(action) for action in ("stop", "monitor")] == [0, 7]

    # Another head would be no less degraded.
    (agent.rig.data / "a.img").unlink()
    assert [agent(action) for action in ("start", "monitor")] == [0, 0]
    assert (agent.status()["state"], agent.status()["last_recovery"]) == ("degraded", None)

    os.kill(agent.pid, signal.SIGSTOP)
    assert agent("monitor", CRM_meta_timeout=2000) == 1 and "does not answer" in agent.said
    assert (agent("stop", CRM_meta_timeout=20_000), agent("monitor"), agent("start")) == (0, 7, 0)
    assert agent.status()["last_recovery"]

    agent.rig.lab.csraid("stop", "tank", "--socket", agent.socket)
    assert agent("monitor") == 2 and "tank: it is stopped" in agent.said
    os.kill(agent.pid, signal.SIGKILL)
    wait_for(lambda: agent("monitor") == 1 and "has died" in agent.said, "it to be missed")


def test_the_agent_says_what_is_wrong_and_touches_no_other_process(agent, lab):
    assert agent("meta-data") == 0
    described = ElementTree.fromstring(agent.said).findall("parameters/parameter")
    assert {it.get("name") for it in described} == agent.parameters.keys() - {"CRM_meta_timeout"}
    assert (agent("validate-all"), agent("promote")) == (0, 3)
    assert agent("start", config="csraid.yaml") == 6 and "absolute" in agent.said
    assert agent("start", config=lab.dir / "none.yaml") == 5 and "none.yaml" in agent.said

    target = agent.rig.serve()
    assert agent("start", socket=target.socket) == 1 and "another target" in agent.said
    # Its files are locked.
    assert agent("start") == 1 and "csraid serve ended" in agent.said
    agent.record.write_text(f"{target.pid} 1\n")
    assert (agent("stop"), agent("monitor")) == (0, 7) and target.running
