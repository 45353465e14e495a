"""A real ext4 image, copied by stock spdk_dd to an array that `csraid serve` exports."""

import itertools
import json
import random
import re

import pytest
from harness import BLOCK, MEDIA_ERROR, MIB, REPO, Export, blocks_in, overwrite, peek
from harness.data import crc32c
from harness.rig import NAME, Rig

IMAGE_BYTES = 8 * MIB


def make_ext4(lab):
    tree = lab.dir / "tree"
    tree.mkdir()
    rng = random.Random(1)
    for n in range(40):
        (tree / f"file{n}").write_bytes(rng.randbytes(rng.randrange(200_000)))
    image = lab.file("ext4.img", IMAGE_BYTES)
    lab.run("mkfs.ext4", "-qb4096", "-O", "metadata_csum,^has_journal", "-d", tree, image)
    return image


class ImageRig(Rig):
    """A rig whose target is `csraid serve`, with the image on its array."""

    def __init__(self, lab, level="raid5"):
        super().__init__(lab, level)
        self.export = Export(lab.port(), f"nqn.2026-12.io.csraid:{NAME}")
        array = {
            "name": NAME,
            "level": level,
            "members": [{"file": f"{m}.img", "size": "64MiB", "name": m} for m in self.members],
            "export": {"listen": f"127.0.0.1:{self.export.port}"},
        }
        self.yaml = lab.dir / "array.yaml"
        self.yaml.write_text(json.dumps({"options": self.options, "arrays": [array]}))
        self.image_file = make_ext4(lab)
        self.image = self.image_file.read_bytes()
        self.serve()
        lab.dd_to(self.export, self.image_file)

    def serve(self):
        self.target = self.lab.serve(self.yaml)

    def check_image(self):
        assert self.lab.dd_from(self.export, IMAGE_BYTES) == self.image

    def block(self, number):
        return self.image[number * BLOCK : (number + 1) * BLOCK]

    def cli_status(self, exit_code):
        """The array as `csraid status` shows it."""
        done = self.lab.csraid("status", "--json", target=self.target, check=False)
        assert done.returncode == exit_code, done.stdout + done.stderr
        return json.loads(done.stdout)[0]


def test_the_image_survives_a_restart_and_a_kill(lab):
    rig = ImageRig(lab)
    rig.check_image()
    rig.target.stop()
    rig.serve()
    rig.check_image()

    lab.run("e2label", rig.image_file, "second")
    rig.image = rig.image_file.read_bytes()
    lab.dd_to(rig.export, rig.image_file)
    rig.target.kill()
    rig.serve()
    copy = lab.dir / "copy.img"
    copy.write_bytes(lab.dd_from(rig.export, IMAGE_BYTES))
    assert copy.read_bytes() == rig.image
    lab.run("e2fsck", "-fn", copy)
    assert rig.cli_status(0)["last_recovery"]["lost_blocks"] == 0


@pytest.mark.parametrize("member", ["m0", "m1", "m2", "m3"])
def test_the_image_survives_any_deleted_member(lab, member):
    rig = ImageRig(lab)
    rig.target.kill() if member in ("m1", "m3") else rig.target.stop()
    rig.file(member).unlink()
    rig.serve()
    rig.check_image()
    assert rig.cli_status(1)["state"] == "degraded"
    assert not rig.file(member).exists()


def test_overwritten_blocks_are_repaired_on_disk_and_counted(lab):
    rig = ImageRig(lab)
    places = {block: rig.locate(block)[0] for block in range(0, 2048, 13)}
    damaged = {block: at for block, (member, at) in places.items() if member == "m1"}
    assert len(damaged) > 20
    rig.target.stop()
    for offset in damaged.values():
        overwrite(rig.file("m1"), offset + 1000, 8)
    rig.serve()
    rig.check_image()
    rig.wait(lambda now: rig.member("m1", now)["repaired_blocks"] >= len(damaged))
    for block, offset in damaged.items():
        assert peek(rig.file("m1"), offset) == rig.block(block)
    counts = {
        entry["name"]: (entry["checksum_errors"], entry["repaired_blocks"])
        for entry in rig.cli_status(0)["base_bdevs_list"]
    }
    assert counts == {"m0": (0, 0), "m1": (len(damaged),) * 2, "m2": (0, 0), "m3": (0, 0)}


def test_two_bad_blocks_in_a_row_fail_alone_until_rewritten(lab):
    rig = ImageRig(lab)
    bad = [5, rig.others_in_row(5)[0]]
    for block in bad:
        member, offset = rig.locate(block)[0]
        overwrite(rig.file(member), offset, BLOCK, seed=block)

    def check(host):
        expected = [MEDIA_ERROR if n in bad else rig.block(n) for n in range(2048)]
        assert host.read_blocks(0, 2048) == expected

    with rig.export.connect() as host:
        check(host)
        assert blocks_in(rig.cli_status(2)["lost_ranges"]) == set(bad)
        while bad:
            block = bad.pop()
            host.write(block, rig.block(block))
            check(host)
    rig.check_image()
    assert rig.cli_status(0)["lost_blocks"] == 0


def test_raid6_survives_a_deleted_member_and_one_of_noise(lab):
    rig = ImageRig(lab, "raid6")
    rig.target.stop()
    rig.file("m0").unlink()
    # Its superblocks stay at first, so that the array takes the noise for a member.
    overwrite(rig.file("m3"), 2 * BLOCK, 64 * MIB - 4 * BLOCK)
    rig.serve()
    rig.check_image()
    assert rig.member("m3")["checksum_errors"] > 0
    rig.target.stop()
    overwrite(rig.file("m3"), 0, 64 * MIB)
    rig.serve()
    rig.check_image()
    assert rig.cli_status(1)["redundancy"] == 0


@pytest.mark.parametrize("level", ["raid5", "raid6"])
def test_a_host_may_write_any_part_of_a_stripe(lab, level):
    rig = Rig(lab, level).create(strip_size_kb=16)
    rng = random.Random(1)
    for first, blocks in itertools.product((11, 4, 3, 1, 0), (1, 2, 5, 12, 13, 30)):
        rig.model.write(rig.host, first, rng.randbytes(blocks * BLOCK))
        assert rig.host.read_blocks(0, 48) == [rig.model.possible(n)[0] for n in range(48)]
    rig.verify_without(*rig.members[: rig.parity])


def test_a_lost_write_of_the_ext4_superblock_is_caught_and_healed(lab):
    image = make_ext4(lab)
    rig = Rig(lab).create()
    lab.dd_to(rig.export, image)
    old = peek(image, 0)
    lab.run("e2label", image, "renamed")
    new = peek(image, 0)
    assert old != new and crc32c(old) == crc32c(new)

    member, offset = rig.locate(0)[0]
    rig.fault("inject", name=member, fault="drop", op="write", block=offset // BLOCK, count=1)
    rig.host.write(0, new)
    rig.stop()
    assert peek(rig.file(member), offset) == old
    rig.start()
    assert rig.host.read(0) == new
    rig.wait(lambda now: rig.member(member, now)["repaired_blocks"] == 1)
    rig.stop()
    assert peek(rig.file(member), offset) == new


def test_spdk_nvme_perf_runs_against_the_quickstart(lab):
    # A copy, so that its member files and its port are this test's own.
    port = lab.port()
    text, listeners = re.subn(
        r"127\.0\.0\.1:4420", f"127.0.0.1:{port}", (REPO / "conf/quickstart.yaml").read_text()
    )
    assert listeners and not re.search(r"file: *[\"']?(/|\.\.)", text)
    yaml = lab.dir / "quickstart.yaml"
    yaml.write_text(text)
    target = lab.serve(yaml)
    export = Export(port, target.wait_log(rf"nvme connect .* -s {port} -n (\S+)")[1])
    work = "-q", 32, "-o", 16384, "-w", "randrw", "-M", 50, "-t", 1
    done = lab.nvme_tool("spdk_nvme_perf", export, *work)
    assert float(re.search(r"Total\s*:\s*([\d.]+)", done.stdout)[1]) > 0
    (status,) = target.rpc("bdev_csraid_get_bdevs")
    assert (status["state"], status["lost_blocks"]) == ("online", 0)
    assert status["used_blocks"] > 0
    with open("/proc/cpuinfo") as cpus:
        if " sse4_2 " in cpus.read():
            assert "portable" not in status["simd"].lower()
    target.stop()
