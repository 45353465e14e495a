"""The fault-injecting bdev does what the other tests count on it for."""

import pytest
from harness import BLOCK, FAULT_MODULE, MEDIA_ERROR, MIB, ZEROS, NvmeError, RpcError, peek

A, B, C = (bytes([value]) * BLOCK for value in (0xAA, 0xBB, 0xCC))


class Drives:
    def __init__(self, lab):
        self.lab = lab
        self.target = lab.spdk_tgt(preload=(FAULT_MODULE,), cores=2)

    def __call__(self, method, **params):
        return self.target.rpc(f"bdev_fault_{method}", **params)

    def add(self, name, **params):
        """Returns a new drive's file, and a host."""
        path = self.lab.file(name, MIB)
        self("create", name=name, filename=path, **params)
        return path, self.target.export(name).connect()

    def state(self, name):
        return self("get_bdevs", name=name)[0]


@pytest.fixture
def drives(lab):
    return Drives(lab)


def bits_apart(one, other):
    return (int.from_bytes(one) ^ int.from_bytes(other)).bit_count()


def test_kill_loses_exactly_what_was_not_flushed(drives):
    path, host = drives.add("cached")
    direct_path, direct = drives.add("direct", write_cache=False)
    host.write(0, A + A)
    host.flush()
    host.write(1, B + B)
    direct.write(0, C)
    assert host.read(0, 3) == A + B + B
    drives.target.kill()
    assert peek(path, 0, 3 * BLOCK) == A + A + ZEROS
    assert peek(direct_path, 0) == C


@pytest.mark.parametrize("sector", [512, 4096])
def test_a_cut_leaves_each_sector_as_any_unflushed_version(drives, sector):
    path, host = drives.add("disk", block_size=sector)

    def cut(seed):
        host.write(0, A * 16)
        host.flush()
        host.write(0, B * 16)
        host.write(0, C * 16)
        drives("cut_power", seed=seed)
        with pytest.raises(NvmeError):
            host.read(0)
        drives("restore_power")
        found = host.read(0, 16)
        assert found == peek(path, 0, 16 * BLOCK)
        assert drives.state("disk")["last_cut"]["kept_sectors"] == found.count(0xCC) // sector
        return found

    outcomes = [cut(seed) for seed in range(20)]
    assert cut(7) == outcomes[7]

    def pieces(size):
        return {each[at : at + size] for each in outcomes for at in range(0, len(each), size)}

    assert pieces(sector) == {A[:sector], B[:sector], C[:sector]}
    assert (pieces(BLOCK) > {A, B, C}) == (sector < BLOCK)


def test_a_cut_falls_after_so_many_commands_on_the_named_drives_together(drives):
    hosts = {name: drives.add(name)[1] for name in "xyz"}
    drives("cut_power", names=["x", "y"], seed=1, after_commands=3)
    for name in "xzzy":
        hosts[name].write(0, A)
        hosts[name].read(0)
    assert [disk["powered"] for disk in drives("get_bdevs")] == [True, True, True]
    hosts["x"].flush()
    assert [disk["powered"] for disk in drives("get_bdevs")] == [False, False, True]


def test_faults_strike_their_block_alone(drives):
    path, host = drives.add("disk")

    def once(fault, op, **params):
        host.write(0, A * 5)
        drives("inject", name="disk", fault=fault, op=op, block=1, count=1, **params)

    once("drop", "write")
    host.write(0, B * 3)
    assert host.read(0, 3) == B + A + B

    once("misdirect", "write", to_block=4)
    host.write(0, B + C + B)
    assert host.read(0, 5) == B + A + B + A + C

    once("misdirect", "read", to_block=9)
    assert host.read(0, 3) == A + ZEROS + A

    once("corrupt", "read")
    assert [bits_apart(found, A) for found in host.read_blocks(0, 3)] == [0, 1, 0]
    assert host.read(1) == A

    once("corrupt", "write")
    host.write(0, B * 3)
    assert [bits_apart(found, B) for found in host.read_blocks(0, 3)] == [0, 1, 0]

    once("fail", "write")
    host.write(0, C)
    with pytest.raises(NvmeError):
        host.write(1, C)
    assert host.read(0, 2) == C + A
    assert drives.state("disk")["injected"] == 6

    drives("inject", name="disk", fault="unreadable", block=1, blocks=3)
    host.write(2, B)
    assert host.read_blocks(0, 5) == [C, MEDIA_ERROR, B, MEDIA_ERROR, A]

    drives("corrupt", name="disk", block=4)
    assert bits_apart(host.read(4), A) == bits_apart(peek(path, 4 * BLOCK), A) == 1

    drives("inject", name="disk", fault="drop", op="flush")
    host.flush()
    assert peek(path, 0) == ZEROS


def test_hung_commands_wait_for_a_clear_or_a_removal(drives):
    _, host = drives.add("disk")

    def hang():
        drives("inject", name="disk", fault="hang", block=1)
        write = host.submit_write(1, A)
        drives.target.wait_for(lambda: drives.state("disk")["hung"] == 1, "the write to hang")
        host.read(0)
        assert write.status is None
        return write

    write = hang()
    drives("clear", name="disk")
    host.wait(write)
    assert (write.status, host.read(1)) == (0, A)

    write = hang()
    drives("delete", name="disk")
    host.wait(write)
    assert write.status != 0
    drives.target.stop()


def test_bad_requests_are_refused(drives):
    path, _ = drives.add("disk")
    for method, params, message in [
        ("create", {"name": "disk", "filename": path}, "in use"),
        ("create", {"name": "new", "filename": path.with_name("absent")}, "No such file"),
        ("create", {"name": "new", "filename": path, "block_size": 520}, "512 or 4096"),
        ("inject", {"name": "other", "fault": "fail"}, "no fault bdev"),
        ("inject", {"name": "disk", "fault": "fail", "block": 2**63}, "256 blocks"),
        ("inject", {"name": "disk", "fault": "drop", "op": "read"}, "does not apply"),
        ("inject", {"name": "disk", "fault": "misdirect", "block": 1}, "to_block"),
        ("corrupt", {"name": "disk", "block": 255, "blocks": 2}, "256 blocks"),
    ]:
        with pytest.raises(RpcError, match=message):
            drives(method, **params)
