"""The rows that compare csraid's rate of I/O with a peer's."""

from dataclasses import replace

from .rows import KIB, MIB, Row, Suite, at_least
from .stand import (
    CSRAID,
    RAID0,
    RAID5F,
    RANDOM_READ,
    RANDOM_WRITE,
    READ,
    WRITE,
    Array,
    Members,
    Work,
)
from .turns import Match, Turn, tournament

_WORDS = {
    RANDOM_READ: "4 KiB random read, depth 64",
    RANDOM_WRITE: "4 KiB random write, depth 64",
    READ: "256 KiB read, depth 16",
    WRITE: "256 KiB full-stripe overwrite, depth 16",
}


def _match(
    name: str,
    table: str,
    work: Work,
    goal: float | None,
    ours: Array = CSRAID,
    theirs: Array = RAID5F,
    how: str = "direct",
    words: str = "{}",
) -> Match:
    peer = ("degraded " if theirs.degraded else "") + theirs.level
    peer = f"csraid {peer}" if theirs.module == "csraid" else peer
    words = words.format(_WORDS.get(work))
    row = Row(name, table, words, peer, at_least(goal) if goal else None)
    return Match(row, Turn(ours, work, how), Turn(theirs, work, how))


def _malloc() -> Suite:
    table = "malloc"
    degraded = replace(CSRAID, degraded=True), replace(RAID5F, degraded=True)
    first, missing = "256 KiB first write, depth 16", "{}, one member missing"
    matches = [
        _match("randread", table, RANDOM_READ, 0.90),
        _match("read", table, READ, 0.80),
        _match("overwrite", table, WRITE, 0.70),
        _match("first-write", table, WRITE, None, how="first", words=first),
        _match("randwrite", table, RANDOM_WRITE, 0.20, theirs=RAID0),
        _match("degraded-read", table, RANDOM_READ, 0.80, *degraded, words=missing),
    ]
    return tournament(Members(), matches)


def _cores() -> Suite:
    def scaling(name: str, array: Array, work: Work, goal: float | None) -> Match:
        who = "csraid" if array == CSRAID else array.level
        words = f"{_WORDS[work]} a core, {who} on two"
        row = Row(name, "cores", words, f"{who} on one", at_least(goal) if goal else None)
        return Match(row, Turn(array, work, cores=2), Turn(array, work))

    matches = [
        scaling("cores-randread", CSRAID, RANDOM_READ, 1.7),
        scaling("cores-randwrite", CSRAID, RANDOM_WRITE, 1.7),
        scaling("cores-raid0", RAID0, RANDOM_WRITE, None),
    ]
    return tournament(Members(), matches)


def _transport(table: str, how: str) -> list[Match]:
    protected = replace(CSRAID, power_loss_protected=True)
    words = "{}, `power_loss_protected`"
    return [
        _match(f"{table}-randread", table, RANDOM_READ, 0.95, protected, how=how),
        _match(f"{table}-read", table, READ, 0.95, protected, how=how),
        _match(f"{table}-overwrite", table, WRITE, 0.72, protected, how=how, words=words),
    ]


def _files() -> Suite:
    words = "{}, real flushes"
    flushed = [
        _match("aio-flush-overwrite", "aio", WRITE, None, words=words),
        _match("aio-flush-randwrite", "aio", RANDOM_WRITE, None, theirs=RAID0, words=words),
    ]
    return tournament(Members("aio"), _transport("aio", "direct") + flushed)


def _levels() -> Suite:
    table = "levels"
    mirrors = Array("csraid", "raid1", width=2), Array("raid", "raid1", width=2)
    raid6 = Array("csraid", "raid6", width=6)
    matches = [
        _match("raid1-randread", table, RANDOM_READ, 0.90, *mirrors, words="raid1, {}"),
        _match("raid1-read", table, READ, 0.90, *mirrors, words="raid1, {}"),
        _match("raid6-overwrite", table, WRITE, 0.70, raid6, CSRAID, words="raid6 4+2, {}"),
    ]
    return tournament(Members(count=6), matches)


def _shape(name: str, width: int = 5, strip: int = 64) -> list[Match]:
    ours, theirs = (replace(array, width=width, strip_kb=strip) for array in (CSRAID, RAID5F))

    def match(pattern: str, verb: str) -> Match:
        work = Work(pattern, (width - 1) * strip * KIB, 16)
        words = f"{width} members, {strip} KiB strips, full-stripe {verb}"
        return _match(f"{name}-{verb}", "shapes", work, None, ours, theirs, words=words)

    return [match("read", "read"), match("write", "overwrite")]


SUITES = [
    _malloc(),
    _cores(),
    _files(),
    tournament(Members(), _transport("tcp", "tcp")),
    _levels(),
    tournament(Members(), _shape("strip16", strip=16) + _shape("strip256", strip=256)),
    tournament(Members(count=3), _shape("width3", width=3)),
    tournament(Members(count=16, size=96 * MIB), _shape("width16", width=16)),
]
