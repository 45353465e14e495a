"""The module inside stock spdk_tgt, started from the examples in conf/."""

import json
import random

import pytest
from harness import (
    BLOCK,
    MIB,
    REPO,
    Export,
    NvmeError,
    RpcError,
    member_entry,
    noise,
    overwrite,
    peek,
)

NQN = "nqn.2026-12.io.csraid:"


def example(lab, name, changes):
    """A copy of an example, with the strings in `changes` replaced: its ports may be taken."""
    text = (REPO / "conf" / name).read_text()
    for old, new in changes.items():
        assert f'"{old}"' in text
        text = text.replace(f'"{old}"', f'"{new}"')
    copy = lab.path("example", ".json")
    copy.write_text(text)
    return copy


def save_config(lab, target):
    saved = lab.path("saved", ".json")
    saved.write_text(lab.rpc_py(target, "save_config").stdout)
    return saved


def calls(config, prefix):
    subsystems = json.loads(config.read_text())["subsystems"]
    every = [call for subsystem in subsystems for call in subsystem["config"] or []]
    return [call for call in every if call["method"].startswith(prefix)]


def test_from_json_through_save_config_and_back(lab):
    files = [lab.file(f"{name}.img") for name in "abc"]
    export = Export(lab.port(), NQN + "tank")
    config = example(lab, "spdk_tgt.json", {4420: export.port})
    data = noise(2 * MIB // BLOCK)

    target = lab.spdk_tgt(config=config)
    uuid = target.array("tank")["uuid"]
    with export.connect() as host:
        host.write(0, data)
        nguid = host.nguid
    saved = save_config(lab, target)
    target.stop()

    for start_from in (saved, config):
        target = lab.spdk_tgt(config=start_from)
        assert target.wait_array("tank", "online")["uuid"] == uuid
        with export.connect() as host:
            assert host.nguid == nguid
            assert host.read(0, len(data) // BLOCK) == data
        assert calls(save_config(lab, target), "bdev_csraid") == calls(saved, "bdev_csraid") != []
        target.stop()

    # Blank drives in the old ones' place must not become an empty array under the old name.
    for file in files:
        file.unlink()
        lab.file(file.name)
    assert lab.run_app("spdk_tgt", config=saved, check=False).wait() != 0
    assert [file.stat().st_blocks for file in files] == [0, 0, 0]


def test_logical_volume_and_snapshot_survive_a_crash_and_a_lost_member(lab):
    files = {name: lab.file(f"{name}.img") for name in "abc"}
    export = Export(lab.port(), NQN + "volumes")
    target = lab.spdk_tgt(config=example(lab, "lvol.json", {4420: export.port}))
    old, patch = noise(6 * MIB // BLOCK, seed=2), noise(17, seed=3)
    new = old[: 5 * BLOCK] + patch + old[22 * BLOCK :]

    def add_namespace(name):
        target.rpc("nvmf_subsystem_add_ns", nqn=export.nqn, namespace={"bdev_name": name})

    target.rpc("bdev_lvol_create_lvstore", bdev_name="tank", lvs_name="pool")
    target.rpc(
        "bdev_lvol_create", lvs_name="pool", lvol_name="disk", size_in_mib=32, thin_provision=True
    )
    add_namespace("pool/disk")
    with export.connect() as host:
        host.write(0, old)
        target.rpc("bdev_lvol_snapshot", lvol_name="pool/disk", snapshot_name="before")
        host.write(5, patch)
    add_namespace("pool/before")
    saved = save_config(lab, target)

    # Logical volumes never flush, so they rely on every completed write being durable.
    target.kill()
    files["b"].unlink()
    lab.file("b.img")
    target = lab.spdk_tgt(config=saved)
    assert target.array("tank")["state"] == "degraded"
    for namespace, expected in ((1, new), (2, old)):
        with export.connect(namespace=namespace) as host:
            assert host.read(0, len(expected) // BLOCK) == expected
    with export.connect(namespace=2) as host, pytest.raises(NvmeError):
        host.write(0, patch)
    target.stop()


class Span:
    """conf/span.json over three of conf/node.json, with a record of what it should hold."""

    BLOCKS = 1024

    def __init__(self, lab):
        self.lab = lab
        self.export = Export(lab.port(), NQN + "tank")
        self.exports = {name: Export(lab.port(), NQN + "member") for name in "abc"}
        self.files = {f"{name}n1": lab.file(f"{name}.img") for name in "abc"}
        self.nodes = {name: self.start_node(name) for name in "abc"}
        for node in self.nodes.values():
            node.wait_ready()
        ports = {4421 + n: export.port for n, export in enumerate(self.exports.values())}
        self.config = example(lab, "span.json", {4420: self.export.port, **ports})
        self.random = random.Random(4)
        self.expected = bytearray(self.random.randbytes(self.BLOCKS * BLOCK))
        self.start_head()
        self.host.write(0, bytes(self.expected))

    def start_node(self, name):
        changes = {"member.img": f"{name}.img", 4421: self.exports[name].port}
        config = example(self.lab, "node.json", changes)
        # Four spinning reactors would mostly wait for each other's turn on a small machine.
        return self.lab.app("spdk_tgt", "--interrupt-mode", config=config, preload=())

    def start_head(self, *args):
        self.head = self.lab.spdk_tgt(*args, config=self.config)
        self.host = self.export.connect()

    def bring_back(self, name):
        self.nodes[name] = self.start_node(name).wait_ready()
        method, params = self.exports[name].attach(name)
        self.head.rpc(method, **params)
        self.head.wait_array("tank", "online")

    def submit_writes(self, count=24):
        """Starts writes of 1 to 8 blocks that do not overlap."""
        starts = self.random.sample(range(0, self.BLOCKS, 8), count)
        sizes = [self.random.randint(1, 8) * BLOCK for _ in starts]
        return [
            self.host.submit_write(start, self.random.randbytes(size))
            for start, size in zip(starts, sizes, strict=True)
        ]

    def complete(self, writes):
        self.host.wait(*writes)
        for write in writes:
            assert write.status == 0
            self.expected[write.block * BLOCK : write.block * BLOCK + len(write.data)] = write.data

    def kill_node_under_load(self, name):
        writes = self.submit_writes()
        self.nodes[name].kill()
        self.complete(writes)
        self.complete(self.submit_writes())
        self.head.wait_array("tank", "degraded")
        self.head.wait_for(lambda: not self.has_controller(name), "SPDK to give the node up")

    def has_controller(self, name):
        try:
            return bool(self.head.rpc("bdev_nvme_get_controllers", name=name))
        except RpcError:
            return False

    def verify(self, in_flight=()):
        """Each block is as last written, or as one of the writes that were in flight."""
        found = self.host.read(0, self.BLOCKS)
        for write in in_flight:
            for start in range(0, len(write.data), BLOCK):
                place = slice(write.block * BLOCK + start, write.block * BLOCK + start + BLOCK)
                if found[place] == write.data[start : start + BLOCK]:
                    self.expected[place] = found[place]
        assert found == self.expected


def test_array_across_targets_heals_and_outlives_each_process(lab):
    span = Span(lab)

    # A bad block on a node is repaired over the network.
    place = span.head.locate("tank", 100)[0]
    name, offset = place["base_bdev"], place["offset"]
    overwrite(span.files[name], offset)
    span.verify()
    span.head.wait_array("tank", lambda status: member_entry(status, name)["repaired_blocks"] == 1)
    assert peek(span.files[name], offset) == span.expected[100 * BLOCK : 101 * BLOCK]

    # The head dies mid-write.
    writes = span.submit_writes()
    span.complete(writes[:1])
    span.head.kill()
    span.host.close()
    span.start_head()
    assert span.head.array("tank")["last_recovery"]
    span.verify(in_flight=writes)

    # A node dies mid-write and comes back. Losing another then shows that it really caught up.
    span.kill_node_under_load("b")
    span.verify()
    span.bring_back("b")
    span.kill_node_under_load("c")
    span.verify()

    # The head dies too, and starts while that node is still down.
    span.head.kill()
    span.host.close()
    span.start_head("--json-ignore-init-errors")
    assert span.head.array("tank")["state"] == "degraded"
    span.verify()
    span.bring_back("c")
    lab.csraid("scrub", "tank", "--wait", target=span.head)
    scrub = span.head.array("tank")["scrub"]["last"]
    assert scrub["checked_blocks"] >= span.BLOCKS
    assert (scrub["repaired_blocks"], scrub["unrecoverable_blocks"]) == (0, 0)
    span.host.close()
    span.head.stop()
