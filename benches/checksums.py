"""What each checksum function costs, and what inline checksums save."""

from collections.abc import Iterator
from dataclasses import replace

from .bdevperf import CSRAID, RANDOM_READ, RANDOM_WRITE, READ, WRITE, Array, Members, open_bdevperf
from .compare import Comparison, Side, comparison_suite
from .rows import MIB, TIB, Goal, Result, Row, Settings, Suite
from .writes import bytes_per_byte

_FUNCTIONS = ("crc32c", "xxh3", "sha256")
_COSTS = "checksum-costs"
_SINGLE = Array("csraid", "single", width=1)


def _speed() -> Suite:
    works = [
        ("randread", "4 KiB random read, depth 64", RANDOM_READ),
        ("read", "256 KiB read, depth 16", READ),
        ("overwrite", "256 KiB full-stripe overwrite, depth 16", WRITE),
        ("randwrite", "4 KiB random write, depth 64", RANDOM_WRITE),
    ]
    default = CSRAID.copying
    comparisons = [
        Comparison(
            Row(f"{function}-{name}", "checksums", f"{function}, {label}", "crc32c"),
            Side(replace(default, checksum=function), work),
            Side(default, work),
        )
        for function in _FUNCTIONS[1:]
        for name, label, work in works
    ]
    return comparison_suite(Members(), comparisons)


def _sizes(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    members = Members("aio", size=4 * TIB, sparse=True)
    with open_bdevperf(members, settings) as perf:
        for function in _FUNCTIONS:
            results = {}
            for level, array, data_members in ("single", _SINGLE, 1), ("raid5", CSRAID, 4):
                perf.start_array(replace(array, checksum=function))
                tebibytes, memory = perf.capacity() / TIB, perf.status()["checksum_memory"]
                results[level] = 100 * (1 - perf.capacity() / (data_members * members.size))
            space = Result([results["raid5"]], f"{results['single']:.2f}% on one member")
            every_page = f"{memory['wanted_bytes'] / MIB / tebibytes:,.0f} MiB to cache everything"
            index = Result([memory["index_bytes"] / MIB / tebibytes], every_page)
            found = {f"{function}-space": space, f"{function}-index": index}
            yield from ((name, result) for name, result in found.items() if name in names)


_SIZES = [
    Row(f"{function}-{name}", _COSTS, f"{function}, {label}", unit=unit)
    for name, label, unit in [
        ("space", "metadata and headroom, 4+1 of 4 TiB", "%"),
        ("index", "the index's memory per TiB", "MiB"),
    ]
    for function in _FUNCTIONS
]

_AT_DEPTH_1 = replace(RANDOM_WRITE, depth=1)
_BYTES = {
    **{
        Row(f"{function}-bytes", _COSTS, f"{function}, bytes per byte, 4 KiB random, depth 32"): (
            replace(CSRAID, checksum=function),
            replace(RANDOM_WRITE, depth=32),
        )
        for function in _FUNCTIONS
    },
    Row("single-bytes", _COSTS, "`single`, bytes per byte, 4 KiB random, depth 1"): (
        _SINGLE,
        _AT_DEPTH_1,
    ),
    Row("inline-bytes", _COSTS, "the same with inline checksums", goal=Goal("≤", 1.1)): (
        replace(_SINGLE, inline_checksums=True),
        _AT_DEPTH_1,
    ),
}


def _bytes(names: set[str], settings: Settings) -> Iterator[tuple[str, Result]]:
    with open_bdevperf(Members(), settings) as perf:
        for row, (array, work) in _BYTES.items():
            if row.name in names:
                yield row.name, bytes_per_byte(perf, array, work)


SUITES = [_speed(), Suite(_SIZES, _sizes), Suite(list(_BYTES), _bytes)]
