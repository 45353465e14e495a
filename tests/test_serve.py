"""csraid serve: the examples, restarts, and bad input that must change nothing."""

import json
import signal
import socket
import struct
import zlib

from harness import BLOCK, CSRAID, MIB, REPO, Export
from harness.site import Site, files, noise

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
    site = Site(lab)
    identities = set()
    for number, stop in enumerate([signal.SIGINT, signal.SIGKILL, signal.SIGTERM]):
        target = site.serve()
        assert number == 0 or site.holds(noise(64, number - 1))
        site.write(noise(64, number))
        (subsystem,) = target.rpc("nvmf_get_subsystems", nqn=site.export.nqn)
        (namespace,) = subsystem["namespaces"]
        assert namespace["uuid"] == target.array("tank")["uuid"]
        identities.add((subsystem["serial_number"], namespace["uuid"], namespace["nguid"]))
        assert ("recovery" in site.run("status")) == (number == 2)
        target.kill() if stop == signal.SIGKILL else target.stop(stop)
    assert len(identities) == 1
    assert "csraid: stopped" in target.log


def test_a_bare_command_finds_the_target_and_systemd_is_told(lab):
    site = Site(lab)
    env = {"CSRAID_SOCKET": str(lab.dir / "run/s"), "NOTIFY_SOCKET": lab.dir / "notify"}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(env["NOTIFY_SOCKET"]))
        target = lab.start(CSRAID, "serve", site.yaml(), env=env)
        target.wait_log("csraid: ready; see `csraid status`")
        assert systemd.recv(99) == b"READY=1"
    assert "tank: online" in lab.csraid("status", env=env).stdout
    for private in lab.dir / "run/s", lab.dir / "run", site.data / "a.img":
        assert private.stat().st_mode & 0o077 == 0
    target.stop()
    gone = lab.csraid("status", env=env, check=False)
    assert gone.returncode == 3 and "no target is running" in gone.stderr


def test_bad_input_changes_nothing(lab):
    site = Site(lab)
    with socket.create_server(("127.0.0.1", site.export.port)):
        assert "the port is in use" in site.refusal()
    for change, said in [
        ({"members": files("a", "b")}, "3 to 32 members"),
        ({"members": files("a", "b", "a")}, "listed twice"),
        ({"strip": "48K"}, "power of two"),
        ({"stripe": "64K"}, "did you mean `strip`"),
        ({"members": [*files("a", "b"), {"pcie": "ffff:ff:1f.7"}]}, "no PCI device"),
    ]:
        assert said in Site(lab, **change).refusal()

    site.data.mkdir()
    lab.file("data/tiny.img", MIB)
    lab.run("mkfs.ext4", "-q", lab.file("data/used.img"))
    (site.data / "link.img").symlink_to("used.img")
    assert "same file" in Site(lab, members=files("a", "used", "link")).refusal()

    # The first array is in order, and is not made either.
    nobody = f"tcp://127.0.0.1:{lab.port()}/nqn.2026-12.io.csraid:nobody"
    bad = [*files("new", "tiny", "used"), {"file": "data/typo.img"}, {"nvmeof": nobody}]
    site.top["arrays"].append({"name": "pool", "members": bad})
    log = site.refusal()
    for said in "too small", "ext4", "give a `size`", "cannot reach":
        assert said in log
    bad.pop()
    assert "ext4" in lab.csraid("check", site.yaml(), check=False).stderr


def test_members_are_locked_and_never_taken_for_another_array(lab):
    site = Site(lab)
    site.serve()
    site.run("add", "tank", "data/late.img", "--size", "64M")
    lab.file("data/raw.img")
    site.target.aio(site.data / "raw.img")
    for name in "a", "late":
        rival = Site(lab, level="single", members=files(name))
        target = lab.serve(rival.yaml(), ready=None)
        assert target.wait() == 1 and "holds its lock" in target.log

    def locked(name):
        return "in use" in lab.csraid("wipe", f"data/{name}.img", check=False).stderr

    assert locked("a") and locked("late")
    site.target.wait_for(lambda: locked("raw"), "a lock on the file that rpc.py attached")
    site.run("remove", "tank", "late.img")
    assert not locked("late")
    site.target.stop()
    log = Site(lab, name="pool", members=files("x", "y", "a")).refusal()
    assert 'member of the array "tank"' in log


def test_a_deleted_member_is_not_made_again_until_asked(lab):
    site = Site(lab)
    site.serve()
    site.write(DATA)
    site.target.stop()
    (site.data / "b.img").unlink()
    site.serve()
    assert not (site.data / "b.img").exists() and site.holds(DATA)
    assert "csraid add tank b.img --wait" in site.run("status", code=1)
    assert "tank is online" in site.run("add", "tank", "b.img", "--wait")
    site.target.stop()

    # This one comes back, and only the rebuilt member can have stood in for it.
    (site.data / "a.img").rename(lab.dir / "away")
    site.serve()
    assert site.holds(DATA)
    site.write(noise(9, 2), 400)
    (lab.dir / "away").rename(site.data / "a.img")
    site.target.wait_array("tank", "online")
    assert "0 repaired, 0 past repair" in site.run("scrub", "tank", "--wait")


def test_with_a_uuid_nothing_is_created(lab):
    site = Site(lab)
    site.array["uuid"] = site.serve().array("tank")["uuid"]
    site.write(DATA)
    site.target.stop()
    site.data.rename(lab.dir / "unmounted")
    site.serve()
    assert not site.data.exists()
    assert "a.img does not exist" in " ".join(site.run("status", code=2).split())
    (lab.dir / "unmounted").rename(site.data)
    site.target.wait_log("nvme connect")
    assert site.holds(DATA)


def test_a_spare_takes_over_and_stays_a_member(lab):
    site = Site(lab, spares=files("s"))
    site.serve()
    site.write(DATA)
    assert site.members()["s.img"] == "spare"
    site.target.stop()
    (site.data / "c.img").unlink()
    for _ in range(2):
        site.serve().wait_array("tank", "online")
        assert site.members()["s.img"] == "online" and site.holds(DATA)
        site.target.stop()
    assert not (site.data / "c.img").exists()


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


def test_what_a_host_wrote_claims_nothing(lab):
    site = Site(lab)
    site.serve()
    with site.export.connect() as host:
        table = partition_table(host.sector_size, host.blocks * BLOCK // host.sector_size)
    for contents in table, (site.data / "a.img").read_bytes()[: 8 * BLOCK]:
        site.write(contents)
        site.target.stop()
        site.serve()
        assert site.holds(contents)
        assert len(site.target.rpc("bdev_get_bdevs")) == 4
    modules = {method.split("_")[1] for method in site.target.rpc("rpc_get_methods")}
    assert "split" in modules and not modules & {"lvol", "raid"}


def test_one_device_heals_itself_and_says_what_it_risks(lab):
    site = Site(lab, one_device={"file": "data/one.img", "size": "200MiB", "columns": 3})
    del site.array["members"]
    site.serve()
    site.write(DATA)
    place = site.target.rpc("bdev_csraid_locate", name="tank", block=20)[0]
    with open(site.data / "one.img", "r+b") as device:
        device.seek(place["slot"] * 66 * MIB + place["offset"])
        device.write(noise(1, 9))
    assert "1 repaired" in site.run("scrub", "tank", "--wait")
    assert site.holds(DATA) and "NOT the loss of its one drive" in site.run("status")
    site.target.stop()
    assert "start the array, complete" in lab.csraid("examine", "data/one.img").stdout
    lab.csraid("wipe", "--yes", "data/one.img")
    assert "would create" in lab.csraid("check", site.yaml()).stdout


def test_config_gives_stock_spdk_the_same_array(lab):
    site = Site(lab)
    site.serve()
    site.write(DATA)
    site.target.stop()
    config = lab.dir / "spdk.json"
    config.write_text(lab.csraid("config", site.yaml()).stdout)
    site.target = lab.spdk_tgt(config=config)
    assert site.holds(DATA) and "tank: online" in site.run("status")
    site.run("replace", "tank", "data/b.img", "data/new.img", "--size", "64M", "--wait")
    assert site.members() == dict.fromkeys(["a.img", "new.img", "c.img"], "online")
