"""Who may connect to csraid serve, and members that are other targets' namespaces."""

import base64
import os
import shlex
import struct
import zlib

import pytest
from harness import MIB, NvmeError, RpcError, noise
from harness.serve_rig import ServeRig, files

DATA = noise(300)
LISTED_HOST, UNLISTED_HOST = "nqn.2026-12.io.csraid:friend", "nqn.2026-12.io.csraid:stranger"


def key(lab, name, prefix):
    """A key file in NVMe's interchange format, as nvme-cli writes it."""
    secret = name.encode().ljust(32, b".")
    text = base64.b64encode(secret + struct.pack("<I", zlib.crc32(secret))).decode()
    path = lab.dir / name
    path.touch(0o600)
    path.write_text(f"{prefix}:{text}:\n")
    return path


def test_an_unlisted_host_is_refused(lab):
    rig = ServeRig(lab, strip="256K")
    rig.array["export"]["hosts"] = [LISTED_HOST]
    assert f"-q {LISTED_HOST}" in rig.serve().log
    with pytest.raises(NvmeError):
        rig.export.connect(host_nqn=UNLISTED_HOST)
    with rig.export.connect(host_nqn=LISTED_HOST) as host:
        host.write(0, DATA)
        assert host.read(0, 300) == DATA
        assert host.max_blocks >= 128, "a full stripe fits one command"


def test_other_addresses_need_a_host_list(lab):
    rig = ServeRig(lab, export={"listen": "192.0.2.1:4420"})
    refused = lab.csraid("check", rig.yaml(), check=False)
    assert refused.returncode == 1 and "`hosts: any`" in refused.stderr
    rig.array["export"]["hosts"] = "any"
    lab.csraid("check", rig.yaml())


def test_keys_guard_an_export_and_open_it_to_a_member(lab):
    keys = {
        "dhchap_key": key(lab, "host", "DHHC-1:00"),
        "dhchap_controller_key": key(lab, "controller", "DHHC-1:00"),
        "tls_key": key(lab, "psk", "NVMeTLSkey-1:01"),
    }
    below = ServeRig(lab, level="single", members=files("below", size="128MiB"))
    below.array["export"]["hosts"] = [{"nqn": LISTED_HOST, **keys}]
    keys["tls_key"].chmod(0o644)
    assert "chmod 600" in below.refusal()
    keys["tls_key"].chmod(0o600)
    lab.run(*shlex.split(below.refusal().partition("run: ")[2]))
    log = below.serve().log
    assert "--dhchap-secret" in log and "DHHC" not in log

    url = f"tcp://127.0.0.1:{below.export.port}/{below.export.nqn}"
    above = ServeRig(
        lab, level="single", members=[{"nvmeof": url, "host_nqn": LISTED_HOST, **keys}]
    )
    above.top["cores"] = [min(os.sched_getaffinity(0))]
    target = above.serve()
    above.export.write(DATA)
    assert above.export.holds(DATA) and below.target.array("tank")["used_blocks"] >= 300

    target.stop()

    # SPDK's own host, with one thing wrong at a time.
    key(lab, "wrong", "DHHC-1:00")
    wrong = key(lab, "wrong-psk", "NVMeTLSkey-1:01")
    wrong.write_text(wrong.read_text().strip())
    quick = [("bdev_nvme_set_options", {"dhchap_dhgroups": ["ffdhe2048"]})]
    client = lab.spdk_tgt(preload=(), config=quick)
    for name in "host", "controller", "psk", "wrong", "wrong-psk":
        client.rpc("keyring_file_add_key", name=name, path=lab.dir / name)
    method, address = below.export.attach()
    right = {
        "hostnqn": LISTED_HOST,
        "dhchap_key": "host",
        "dhchap_ctrlr_key": "controller",
        "psk": "psk",
    }
    for change in (
        {"dhchap_key": "wrong"},
        {"dhchap_ctrlr_key": "wrong"},
        {"dhchap_key": None, "dhchap_ctrlr_key": None},
        {"psk": "wrong-psk"},
        {"psk": None},
    ):
        params = {name: value for name, value in {**right, **change}.items() if value}
        with pytest.raises(RpcError):
            client.rpc(method, **address, **params)
    assert client.rpc(method, **address, **right) == ["remoten1"]


def test_a_remote_member_comes_back_by_itself(lab):
    disk, port = lab.file("remote.img", 64 * MIB), lab.port()

    def start_remote():
        remote = lab.spdk_tgt(preload=())
        return remote, remote.export(remote.aio(disk), port)

    remote, export = start_remote()
    rig = ServeRig(
        lab, members=[*files("a", "b"), {"nvmeof": f"tcp://localhost:{port}/{export.nqn}"}]
    )
    target = rig.serve()
    calls = target.rpc("framework_get_config", name="bdev")
    assert any(call.get("params", {}).get("enable_flush") for call in calls)

    remote.kill()
    rig.export.write(DATA)
    target.wait_array("tank", "degraded")
    remote, _ = start_remote()
    target.wait_array("tank", "online")

    # Unreachable from the start, too.
    target.stop()
    remote.kill()
    target = rig.serve()
    assert "cannot reach" in rig.run("status", code=1) and rig.export.holds(DATA)
    remote, _ = start_remote()
    target.wait_array("tank", "online")

    other = remote.export(remote.aio(lab.file("other.img")))
    url = f"tcp://127.0.0.1:{other.port}/{other.nqn}"
    assert f'- {{ nvmeof: "{url}" }}' in rig.run("replace", "tank", "a.img", url, "--wait")
    rig.run("remove", "tank", "b.img")
    assert rig.export.holds(DATA)
