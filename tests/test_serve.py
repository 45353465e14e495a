"""csraid serve: the examples, restarts, and bad input that must change nothing."""

import json
import signal
import socket
import struct
import zlib

from harness import BLOCK, CSRAID, MIB, REPO, Export, noise, overwrite
from harness.serve_rig import ServeRig, files

DATA = noise(300)


def test_every_example_serves(lab):
    examples = sorted((REPO / "conf").glob("*.yaml"))
    levels = set()
    for example in examples:
        port, copy = lab.port(), lab.dir / example.name
        copy.write_text(example.read_text().replace("127.0.0.1:4420", f"127.0.0.1:{port}"))
        assert "would create" in lab.csraid("check", copy).stdout
        target = lab.serve(copy)
        nqn = target.wait_log(rf"nvme connect -t tcp -a 127.0.0.1 -s {port} -n (\S+)")[1]
        with Export(port, nqn).connect() as host:
            host.write(5, DATA)
            assert host.read(5, 300) == DATA
        (array,) = json.loads(lab.csraid("status", "--json", target=target).stdout)
        levels.add((array["raid_level"], array["one_device"]))
        target.stop()
        assert "would start" in lab.csraid("check", copy).stdout
    assert levels == {(level, False) for level in ("raid5", "raid6", "raid1", "single")} | {
        ("raid5", True)
    }


def test_restarts_keep_the_data_and_the_identity(lab):
    rig = ServeRig(lab)
    identities = set()
    for number, stop in enumerate([signal.SIGINT, signal.SIGKILL, signal.SIGTERM]):
        target = rig.serve()
        assert number == 0 or rig.export.holds(noise(64, number - 1))
        rig.export.write(noise(64, number))
        (subsystem,) = target.rpc("nvmf_get_subsystems", nqn=rig.export.nqn)
        (namespace,) = subsystem["namespaces"]
        assert namespace["uuid"] == target.array("tank")["uuid"]
        identities.add((subsystem["serial_number"], namespace["uuid"], namespace["nguid"]))
        assert ("recovery" in rig.run("status")) == (number == 2)
        target.kill() if stop == signal.SIGKILL else target.stop(stop)
    assert len(identities) == 1
    assert "csraid: stopped" in target.log


def test_a_bare_command_finds_the_target_and_systemd_is_told(lab):
    rig = ServeRig(lab)
    env = {"CSRAID_SOCKET": str(lab.dir / "run/s"), "NOTIFY_SOCKET": lab.dir / "notify"}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(env["NOTIFY_SOCKET"]))
        target = lab.start(CSRAID, "serve", rig.yaml(), env=env)
        target.wait_log("csraid: ready; see `csraid status`")
        assert systemd.recv(99) == b"READY=1"
    assert "tank: online" in lab.csraid("status", env=env).stdout
    for private in lab.dir / "run/s", lab.dir / "run", rig.data / "a.img":
        assert private.stat().st_mode & 0o077 == 0
    target.stop()
    gone = lab.csraid("status", env=env, check=False)
    assert gone.returncode == 3 and "no target is running" in gone.stderr


def test_bad_input_changes_nothing(lab):
    rig = ServeRig(lab)
    with socket.create_server(("127.0.0.1", rig.export.port)):
        assert "the port is in use" in rig.refusal()
    for change, said in [
        ({"members": files("a", "b")}, "3 to 32 members"),
        ({"members": files("a", "b", "a")}, "listed twice"),
        ({"strip": "48K"}, "power of two"),
        ({"stripe": "64K"}, "did you mean `strip`"),
        ({"members": [*files("a", "b"), {"pcie": "ffff:ff:1f.7"}]}, "no PCI device"),
    ]:
        assert said in ServeRig(lab, **change).refusal()

    rig.data.mkdir()
    lab.file("data/tiny.img", MIB)
    lab.run("mkfs.ext4", "-q", lab.file("data/used.img"))
    (rig.data / "link.img").symlink_to("used.img")
    assert "same file" in ServeRig(lab, members=files("a", "used", "link")).refusal()

    # The first array is in order, and is not made either.
    nobody = f"tcp://127.0.0.1:{lab.port()}/nqn.2026-12.io.csraid:nobody"
    bad = [*files("new", "tiny", "used"), {"file": "data/typo.img"}, {"nvmeof": nobody}]
    rig.top["arrays"].append({"name": "pool", "members": bad})
    log = rig.refusal()
    for said in "too small", "ext4", "give a `size`", "cannot reach":
        assert said in log
    bad.pop()
    assert "ext4" in lab.csraid("check", rig.yaml(), check=False).stderr


def test_members_are_locked_and_never_taken_for_another_array(lab):
    rig = ServeRig(lab)
    rig.serve()
    rig.run("add", "tank", "data/late.img", "--size", "64M")
    lab.file("data/raw.img")
    rig.target.aio(rig.data / "raw.img")
    for name in "a", "late":
        rival = ServeRig(lab, level="single", members=files(name))
        target = lab.serve(rival.yaml(), ready=None)
        assert target.wait() == 1 and "holds its lock" in target.log

    def locked(name):
        return "in use" in lab.csraid("wipe", f"data/{name}.img", check=False).stderr

    assert locked("a") and locked("late")
    rig.target.wait_for(lambda: locked("raw"), "a lock on the file that rpc.py attached")
    rig.run("remove", "tank", "late.img")
    assert not locked("late")
    rig.target.stop()
    log = ServeRig(lab, name="pool", members=files("x", "y", "a")).refusal()
    assert 'member of the array "tank"' in log


def test_a_deleted_member_is_not_made_again_until_asked(lab):
    rig = ServeRig(lab)
    rig.serve()
    rig.export.write(DATA)
    rig.target.stop()
    (rig.data / "b.img").unlink()
    rig.serve()
    assert not (rig.data / "b.img").exists() and rig.export.holds(DATA)
    assert "csraid add tank b.img --wait" in rig.run("status", code=1)
    assert "tank is online" in rig.run("add", "tank", "b.img", "--wait")
    rig.target.stop()

    # This one comes back, and only the rebuilt member can have stood in for it.
    (rig.data / "a.img").rename(lab.dir / "away")
    rig.serve()
    assert rig.export.holds(DATA)
    rig.export.write(noise(9, 2), 400)
    (lab.dir / "away").rename(rig.data / "a.img")
    rig.target.wait_array("tank", "online")
    assert "0 repaired, 0 past repair" in rig.run("scrub", "tank", "--wait")


def test_with_a_uuid_nothing_is_created(lab):
    rig = ServeRig(lab)
    rig.array["uuid"] = rig.serve().array("tank")["uuid"]
    rig.export.write(DATA)
    rig.target.stop()
    rig.data.rename(lab.dir / "unmounted")
    rig.serve()
    assert not rig.data.exists()
    assert "a.img does not exist" in " ".join(rig.run("status", code=2).split())
    (lab.dir / "unmounted").rename(rig.data)
    rig.target.wait_log("nvme connect")
    assert rig.export.holds(DATA)


def test_a_spare_takes_over_and_stays_a_member(lab):
    rig = ServeRig(lab, spares=files("s"))
    rig.serve()
    rig.export.write(DATA)
    assert rig.member_states()["s.img"] == "spare"
    rig.target.stop()
    (rig.data / "c.img").unlink()
    for _ in range(2):
        rig.serve().wait_array("tank", "online")
        assert rig.member_states()["s.img"] == "online" and rig.export.holds(DATA)
        rig.target.stop()
    assert not (rig.data / "c.img").exists()


def partition_table(sector, sectors):
    """A GPT with one of the partitions that SPDK's gpt module makes bdevs of."""
    kind = bytes.fromhex("9478526e8f5a054c91d5b07ebc28a9b1")
    entries = struct.pack("<16s16sQQ", kind, b"p" * 16, 64, 127).ljust(128 * 128, b"\0")
    fields = 0x10000, 92, 0, 0, 1, sectors - 1, 40, sectors - 40, b"d" * 16, 2, 128, 128
    header = bytearray(struct.pack("<8sIIIIQQQQ16sQIII", b"EFI PART", *fields, zlib.crc32(entries)))
    header[16:20] = struct.pack("<I", zlib.crc32(header))
    mbr = bytes(446) + struct.pack("<4xB3xII", 0xEE, 1, sectors - 1) + bytes(48) + b"\x55\xaa"
    return (mbr.ljust(sector, b"\0") + header.ljust(sector, b"\0") + entries).ljust(
        8 * BLOCK, b"\0"
    )


def test_no_module_claims_the_array_for_what_a_host_wrote(lab):
    rig = ServeRig(lab)
    rig.serve()
    with rig.export.connect() as host:
        table = partition_table(host.sector_size, host.blocks * BLOCK // host.sector_size)
    for contents in table, (rig.data / "a.img").read_bytes()[: 8 * BLOCK]:
        rig.export.write(contents)
        rig.target.stop()
        rig.serve()
        assert rig.export.holds(contents)
        assert len(rig.target.rpc("bdev_get_bdevs")) == 4
    modules = {method.split("_")[1] for method in rig.target.rpc("rpc_get_methods")}
    assert "split" in modules and not modules & {"lvol", "raid"}


def test_one_device_heals_itself_and_says_what_it_risks(lab):
    rig = ServeRig(lab, one_device={"file": "data/one.img", "size": "200MiB", "columns": 3})
    del rig.array["members"]
    rig.serve()
    rig.export.write(DATA)
    place = rig.target.locate("tank", 20)[0]
    overwrite(rig.data / "one.img", place["slot"] * 66 * MIB + place["offset"], seed=9)
    assert "1 repaired" in rig.run("scrub", "tank", "--wait")
    assert rig.export.holds(DATA) and "NOT the loss of its one drive" in rig.run("status")
    rig.target.stop()
    assert "start the array, complete" in lab.csraid("examine", "data/one.img").stdout
    lab.csraid("wipe", "--yes", "data/one.img")
    assert "would create" in lab.csraid("check", rig.yaml()).stdout


def test_config_gives_stock_spdk_the_same_array(lab):
    rig = ServeRig(lab)
    rig.serve()
    rig.export.write(DATA)
    rig.target.stop()
    config = lab.dir / "spdk.json"
    config.write_text(lab.csraid("config", rig.yaml()).stdout)
    rig.target = lab.spdk_tgt(config=config)
    assert rig.export.holds(DATA) and "tank: online" in rig.run("status")
    rig.run("replace", "tank", "data/b.img", "data/new.img", "--size", "64M", "--wait")
    assert rig.member_states() == dict.fromkeys(["a.img", "new.img", "c.img"], "online")
