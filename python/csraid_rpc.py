"""csraid's methods for SPDK's rpc.py.

    PYTHONPATH=python rpc.py --plugin csraid_rpc bdev_csraid_get_bdevs

An argument that is left out is not sent, so the module's own default applies.
"""

import argparse
import json
import shlex
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol


def size_or_auto(text: str) -> int:
    return 0 if text == "auto" else int(text)


class Subparsers(Protocol):
    def add_parser(self, name: str, *, help: str, description: str) -> argparse.ArgumentParser: ...


class Method:
    """A command whose arguments are the RPC's parameters, under the same names."""

    def __init__(self, subparsers: Subparsers, name: str, summary: str) -> None:
        self.name = name
        self.parameters: list[str] = []
        self.parser = subparsers.add_parser(name, help=summary, description=summary)
        self.parser.set_defaults(func=self.call)

    def add(self, *flags: str, **how: Any) -> None:
        self.parameters.append(self.parser.add_argument(*flags, default=None, **how).dest)

    def call(self, args: argparse.Namespace) -> None:
        given = {name: getattr(args, name) for name in self.parameters}
        params = {k: v for k, v in given.items() if v is not None}
        result = args.client.call(self.name, params)
        # As with SPDK's own commands, plain success prints nothing.
        if result is not None and result is not True:
            print(result if isinstance(result, str) else json.dumps(result, indent=2))


def add_volumes(method: Callable[[str, str], Method]) -> None:
    def on_volumes(action: str, summary: str, *operands: str) -> None:
        command = method(f"bdev_csraid_volume_{action}", summary)
        command.add("name", help="the array's name, or its UUID")
        for operand in operands:
            command.add(operand, type=int if operand == "size_bytes" else str)

    on_volumes("open", "Serve an array's thin volumes; a blank array is given a store for them")
    on_volumes("create", "Make an empty thin volume", "volume", "size_bytes")
    on_volumes("snapshot", "Take a read-only snapshot of a volume", "volume", "snapshot")
    on_volumes("clone", "Make a volume from a snapshot", "snapshot", "volume")
    on_volumes("resize", "Make a volume larger", "volume", "size_bytes")
    on_volumes("delete", "Delete a volume or a snapshot", "volume")
    method("bdev_csraid_volume_list", "Show volumes").add("-n", "--name", help="only this array's")


def add_create(method: Callable[[str, str], Method]) -> None:
    create = method("bdev_csraid_create", "Create an array, or start it if it exists")
    create.add("-n", "--name", required=True, help="the array's name, and its bdev's")
    create.add("-b", "--base-bdevs", required=True, type=shlex.split, help="'Nvme0n1 Nvme1n1 ...'")
    create.add("-r", "--raid-level", choices=["raid5", "raid6", "raid1", "single"])
    create.add("-z", "--strip-size-kb", type=int, help="4 to 1024, a power of two")
    create.add("-j", "--journal", choices=["ordered", "full"])
    create.add("--checksum", choices=["crc32c", "xxh3", "sha256"])
    create.add("--inline-checksums", action="store_true", help="single only; misses lost writes")
    create.add("--lanes", type=int, help="how many cores write at once; by default, all")
    create.add("--block-size", type=int, help="what hosts address: 4096 (the default) or 512")
    create.add("--headroom-percent", type=float, help="of each member to leave unused; usually 0.1")
    create.add("--one-device", action="store_true", help="the members are parts of one drive")
    create.add("--import", metavar="BDEV", help="serve this bdev's contents, and copy them in")
    create.add("--uuid", help="only ever start this array; never format")
    create.add("--force", action="store_true", help="format bdevs that hold something else")
    create.add("--options", type=json.loads, help="a JSON object of options for this array alone")
    create.add("--defer", action="store_true", help="with --uuid: start it when its bdevs appear")


def add_tunable(command: Method) -> None:
    for flag, summary in [
        ("--background-share-percent", "time that rebuild and scrub take from busy hosts"),
        ("--background-min-mb-per-sec", "floor on rebuild and scrub, for each member"),
        ("--background-max-mb-per-sec", "ceiling on rebuild and scrub, for each member"),
        ("--scrub-interval-secs", "scrub this long after the last one"),
    ]:
        command.add(flag, type=int, metavar="N", help=summary)
    command.add("--on-slow-member", choices=["read_around", "set_aside", "ignore"])


def add_options(method: Callable[[str, str], Method]) -> None:
    options = method("bdev_csraid_set_options", "Set options for the arrays that start later")
    add_tunable(options)
    summary = "most memory for each array's checksums, or 'auto'"
    options.add("--checksum-cache-mb", type=size_or_auto, metavar="N", help=summary)
    for flag, summary in [
        ("--checksum-cache-blocks", "the same, in blocks of 4 KiB"),
        ("--member-timeout-ms", "fail a member that takes this long to answer"),
        ("--max-checksum-errors", "fail a member after this many bad blocks in an hour"),
        ("--assemble-wait-ms", "how long an incomplete array waits for its other members"),
    ]:
        options.add(flag, type=int, metavar="N", help=summary)
    for flag, summary in [
        ("--stable-buffers", "hosts never change a buffer in flight, so do not copy it"),
        ("--power-loss-protected", "members need no flush"),
        ("--read-only", "write nothing to the members"),
        ("--auto-assemble", "start arrays as their members appear"),
    ]:
        options.add(flag, action=argparse.BooleanOptionalAction, help=summary)
    options.add("--on-unrecoverable", choices=["continue", "read_only"])
    method("bdev_csraid_get_options", "Show the options")


def add_files(method: Callable[[str, str], Method]) -> None:
    create = method("bdev_csraid_file_create", "Make a bdev of a file or a kernel block device")
    create.add("filename")
    create.add("name", help="the bdev's name")
    create.add("block_size", type=int, nargs="?", help="512 or 4096; by default, to suit the file")
    create.add("--io", choices=["auto", "io_uring", "threads"])
    summary = "make each write durable by itself; on by default"
    create.add("--sync-writes", action=argparse.BooleanOptionalAction, help=summary)
    create.add("-r", "--readonly", action="store_true", help="open it for reading only")
    create.add("-u", "--uuid", help="the bdev's UUID")
    method("bdev_csraid_file_delete", "Remove a file's bdev; the file stays").add("name")
    method("bdev_csraid_file_rescan", "Have a file's bdev take its present size").add("name")


def spdk_rpc_plugin_initialize(subparsers: Subparsers) -> None:
    method = partial(Method, subparsers)

    def on_array(name: str, summary: str) -> Method:
        command = method(name, summary)
        command.add("name", help="the array's name")
        return command

    add_create(method)
    add_options(method)
    add_files(method)
    add_volumes(method)
    method("bdev_csraid_get_bdevs", "Show arrays").add("-n", "--name", help="only this one")
    events = method("bdev_csraid_get_events", "Show what has happened to the arrays")
    events.add("--after", type=int, metavar="ID", help="only later events")
    method("bdev_csraid_probe", "Say what a bdev holds").add("base_bdev")
    on_array("bdev_csraid_delete", "Stop an array; its data stays")
    on_array("bdev_csraid_grow", "Use the space that all members now have")
    on_array("bdev_csraid_upgrade", "Move an array to the current on-disk format, for good")
    on_array("bdev_csraid_rename", "Give an array another name, running or not").add("new_name")
    on_array("bdev_csraid_remove_base_bdev", "Take a member or spare out").add("base_bdev")
    on_array("bdev_csraid_locate", "Show where a block is stored").add("block", type=int)

    exports = method("bdev_csraid_manage_exports", "Keep hosts' reservations on the members")
    exports.add("--failover", nargs="*", metavar="ARRAY", help="hosts wait while these are down")

    add_tunable(on_array("bdev_csraid_tune", "Show or change the options of a running array"))

    assemble = on_array("bdev_csraid_assemble", "Start an array with the members present")
    assemble.add("--force", action="store_true", help="also use stale members")
    assemble.add("--read-only", action="store_true", help="write nothing to the members")
    assemble.add("--take-over", action="store_true", help="do not wait for another head")
    assemble.add("--prefer", metavar="BDEV", help="of diverged members, keep this one's side")

    add = on_array("bdev_csraid_add_base_bdev", "Fill a missing slot, or add a spare or a copy")
    add.add("base_bdev")
    add.add("--role", choices=["auto", "spare", "replica"])
    add.add("--force", action="store_true", help="overwrite what the bdev holds")

    replace = on_array("bdev_csraid_replace_base_bdev", "Copy a member to another bdev")
    replace.add("base_bdev")
    replace.add("new_base_bdev")
    replace.add("--force", action="store_true", help="overwrite what the new bdev holds")

    reshape = on_array("bdev_csraid_reshape", "Change an array's layout while it serves")
    reshape.add("--add", type=shlex.split, help="bdevs or spares that become members")
    reshape.add("-r", "--raid-level", choices=["raid5", "raid6"])
    reshape.add("-z", "--strip-size-kb", type=int, help="4 to 1024, a power of two")
    reshape.add("--checksum", choices=["crc32c", "xxh3", "sha256"])
    reshape.add("--force", action="store_true", help="overwrite what the new bdevs hold")
    reshape.add("-a", "--action", choices=["start", "pause", "resume"])

    scrub = on_array("bdev_csraid_scrub", "Verify and repair every written block")
    scrub.add("-a", "--action", choices=["start", "pause", "cancel"])

    method("csraid_target_get_info", "csraid serve: show its YAML file and its members")
    offers = method("csraid_target_get_exports", "csraid serve: show its local and vhost exports")
    offers.add("--refresh", action="store_true", help="first export whatever is new")
    hold = method("csraid_target_hold_member", "csraid serve: lock a member before attaching it")
    hold.add("array")
    hold.add("member", type=json.loads, help="a JSON object, as csraid_target_get_info shows")
    note = method("csraid_target_note_rename", "csraid serve: remember an array's new name")
    note.add("array")
    note.add("new_name")
    note.add("--done", action="store_true", help="it has that name now")
    release = method("csraid_target_release_member", "csraid serve: unlock a detached member")
    release.add("name")
    release.add("--forget", action="store_true", help="also drop it from the list")
