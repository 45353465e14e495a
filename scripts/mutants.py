"""Tests the tests: how many of a seeded sample of the engine's mutants do the quick ones catch?

cargo-mutants makes the mutants. Each is tried in a copy of the tree, against one stage of tests
after another, the quickest first, until one fails or runs out of time.
"""

import argparse
import json
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

REPO = Path(__file__).resolve().parents[1]
VERSION = "27.0.0"
# The vector code, and what exists only for tests.
LEFT_OUT = ("**/simd/**", "**/model/**", "**/testing.rs", "**/fixtures.rs", "**/tests.rs")
MEMORY_BYTES = 6 << 30
UNBUILT, MISSED = "does not compile", "missed"

_SIM = ("--locked", "--profile", "mutants", "-p", "csraid-sim")
_UNIT = ("test", "--locked", "-p", "csraid-engine", "--tests")
_SCENARIOS = ("test", *_SIM, "--test", "scenarios")
Command = tuple[str, ...]
# How cargo builds it, how it runs it, and the seconds that it may take.
Stage = tuple[Command, Command, int]


def histories(seconds: int, *arguments: str) -> Stage:
    return ("build", *_SIM), ("run", *_SIM, "--", "run", *arguments), seconds


# Parts of `make test`.
STAGES: dict[str, Stage] = {
    "3 rounds": histories(60, "--rounds", "3"),
    "unit tests": ((*_UNIT, "--no-run"), _UNIT, 120),
    "scenarios": ((*_SCENARIOS, "--no-run"), (*_SCENARIOS, "--", "--skip", "planted_bugs"), 400),
    "heads": histories(200, "--only", "heads"),
    "long": histories(400, "--only", "long"),
    "move": histories(400, "--only", "move"),
    "24 rounds": histories(400, "--rounds", "24"),
}


@dataclass(frozen=True)
class Mutant:
    name: str
    file: str
    diff: str


def cargo_mutants() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    root = Path(os.environ.get("CSRAID_CACHE") or home / "csraid") / f"cargo-mutants-{VERSION}"
    program = root / "bin/cargo-mutants"
    if not program.exists():
        install = ["install", "--locked", "--debug", f"cargo-mutants@{VERSION}", f"--root={root}"]
        subprocess.run(["cargo", *install], check=True)
    return program


def all_mutants() -> list[Mutant]:
    command = [str(cargo_mutants()), "mutants", "--list", "--json", "--package=csraid-engine"]
    command += [f"--exclude={pattern}" for pattern in LEFT_OUT]
    listed = json.loads(subprocess.check_output(command, cwd=REPO))
    return [Mutant(it["name"], it["file"], it["diff"]) for it in listed]


class Tree:
    """A copy of the checkout, which keeps its builds from one run to the next."""

    def __init__(self, path: Path, jobs: int) -> None:
        self.path = path
        self.environment = os.environ | {"CARGO_TARGET_DIR": "target", "CARGO_BUILD_JOBS": "2"}
        self.environment["RUST_TEST_THREADS"] = str(max(1, (os.cpu_count() or 1) // jobs))
        files = subprocess.check_output(["git", "ls-files", "-co", "--exclude-standard"], cwd=REPO)
        for name in files.decode().splitlines():
            source, copy = REPO / name, path / name
            if source.is_file() and not (
                copy.exists() and copy.read_bytes() == source.read_bytes()
            ):
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(source, copy)

    def passes(self, arguments: Command, seconds: int) -> bool:
        """Ends at the first test that fails."""
        with subprocess.Popen(
            ["cargo", *arguments],
            cwd=self.path,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        ) as process:
            resource.prlimit(process.pid, resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
            timer = threading.Timer(seconds, os.killpg, (process.pid, signal.SIGKILL))
            timer.start()
            if any(line.rstrip().endswith(b" FAILED") for line in process.stdout or ()):
                os.killpg(process.pid, signal.SIGKILL)
            code = process.wait()
            timer.cancel()
            return code == 0

    def outcome(self) -> str:
        """The stage that fails."""
        for name, (build, run, seconds) in STAGES.items():
            if not self.passes(build, 3600):
                return UNBUILT
            began = time.monotonic()
            if not self.passes(run, seconds):
                return name if time.monotonic() - began < seconds else f"{name}, hung"
        return MISSED

    def try_mutant(self, mutant: Mutant) -> str:
        file = self.path / mutant.file
        original = file.read_bytes()
        try:
            subprocess.run(["patch", "--silent", file], input=mutant.diff.encode(), check=True)
            return self.outcome()
        finally:
            file.write_bytes(original)


def work(tree: Tree, mutants: Iterator[Mutant], wanted: threading.Semaphore) -> Counter[str]:
    """The sample is the first mutants that compile, however many trees share the work."""
    outcomes: Counter[str] = Counter()
    while wanted.acquire(blocking=False):
        for mutant in mutants:
            began, outcome = time.monotonic(), tree.try_mutant(mutant)
            print(f"{outcome:17} {time.monotonic() - began:4.0f} s  {mutant.name}", flush=True)
            outcomes[outcome] += 1
            if outcome != UNBUILT:
                break
    return outcomes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=100, help="of those that compile")
    parser.add_argument("--jobs", type=int, default=min(os.cpu_count() or 1, 4))
    parser.add_argument("--only", action="append", metavar="TEXT", help="those named with this")
    args = parser.parse_args()
    mutants = [it for it in all_mutants() if any(text in it.name for text in args.only or [""])]
    random.Random(args.seed).shuffle(mutants)
    print(f"seed {args.seed}: {args.count} of {len(mutants)} mutants", flush=True)
    folder = REPO / os.environ.get("CARGO_TARGET_DIR", "target") / "mutated"
    trees = [Tree(folder / str(job), args.jobs) for job in range(args.jobs)]
    queue, wanted = iter(mutants), threading.Semaphore(args.count)
    with ThreadPoolExecutor(args.jobs) as pool:
        others = [pool.submit(work, tree, queue, wanted) for tree in trees[1:]]
        if (control := trees[0].outcome()) != MISSED:
            print(f"It fails with no mutant, so no figure counts: {control}", file=sys.stderr)
            mutants.clear()
            return 1
        total = work(trees[0], queue, wanted)
        total += sum((it.result() for it in others), Counter[str]())
    built = total.total() - total[UNBUILT]
    print(f"{built - total[MISSED]} of {built} are caught: {dict(total)}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
