"""Ratios to a peer: in each round both sides take a turn, and the order flips between rounds."""

import signal
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

from .rows import GIB, KIB, Result, Row, Settings, Suite, compared, ratios
from .stand import Array, Members, Stand, Work, open_stand


@dataclass(frozen=True)
class Turn:
    """`how` is direct, tcp, or first: the first pass over a new array."""

    array: Array
    work: Work
    how: str = "direct"
    cores: int = 1

    def take(self, stand: Stand) -> float:
        if self.how == "first":
            return stand.first_pass(self.array, self.work)
        stand.prepare(self.array)
        return stand.run_over_tcp(self.work) if self.how == "tcp" else stand.run(self.work)

    @property
    def copying(self) -> "Turn":
        """The same without `stable_buffers`, where that makes a difference."""
        matters = self.array.module == "csraid" and "write" in self.work.pattern
        return replace(self, array=self.array.copying) if matters else self


@dataclass(frozen=True)
class Match:
    row: Row
    ours: Turn
    theirs: Turn

    def result(self, rates: dict[Turn, list[float]]) -> Result:
        size = self.ours.work.size
        scale, unit = (1000.0, "kIOPS") if size <= 4 * KIB else (GIB / size, "GiB/s")
        result = compared(rates[self.ours], rates[self.theirs], scale, unit)
        if self.ours.copying != self.ours:
            result.default = ratios(rates[self.ours.copying], rates[self.theirs.copying])
        return result


def _schedule(turns: list[Turn], flipped: bool) -> list[Turn]:
    """Keeps an array's turns together, so that it is filled once a round."""
    arrays = list(dict.fromkeys((turn.cores, turn.array.on_disk) for turn in turns))

    def place(turn: Turn) -> tuple[int, bool, bool, bool, bool]:
        array = turn.array
        rank = arrays.index((turn.cores, array.on_disk)) * (-1 if flipped else 1)
        # The first turn fills the array, which is quickest without flushes.
        options = not array.power_loss_protected, array.stable_buffers
        return rank, array.degraded, *options, turn.how != "first"

    return sorted(turns, key=place)


def _play(
    members: Members, matches: list[Match], names: set[str], settings: Settings
) -> Iterator[tuple[str, Result]]:
    matches = [match for match in matches if match.row.name in names]
    sides = [side for match in matches for side in (match.ours, match.theirs)]
    turns = list(dict.fromkeys(sides + [side.copying for side in sides]))
    rates: dict[Turn, list[float]] = defaultdict(list)
    with ExitStack() as stack:
        # A process has a fixed number of cores. Its reactors spin, so it is paused between turns.
        stands: dict[int, Stand] = {}
        for cores in sorted({turn.cores for turn in turns}):
            stands[cores] = stack.enter_context(open_stand(replace(members, cores=cores), settings))
            stands[cores].process.send(signal.SIGSTOP)
        for number in range(settings.rounds):
            for turn in _schedule(turns, flipped=number % 2 == 1):
                stand = stands[turn.cores]
                stand.process.send(signal.SIGCONT)
                rates[turn].append(turn.take(stand))
                stand.process.send(signal.SIGSTOP)
    for match in matches:
        yield match.row.name, match.result(rates)


def tournament(members: Members, matches: list[Match]) -> Suite:
    return Suite([match.row for match in matches], partial(_play, members, matches))
