"""Runs the benchmarks and prints their tables. `make bench ARGS=...` builds first."""

import argparse
import json
import os
import platform
import re
import signal
import subprocess
import sys
import time
import traceback
from dataclasses import asdict
from fnmatch import fnmatch
from pathlib import Path

from tests.harness import MODULE, REPO

from . import (
    chart,
    checksums,
    drive_bound,
    engine,
    full_size,
    idle,
    large,
    rebuild,
    report,
    reshape,
    scale,
    served,
    slow_members,
    throughput,
    volumes,
    writes,
)
from .rows import BenchError, Result, Row, Settings

ROUNDS = 5
_PARTS = (
    throughput,
    served,
    idle,
    volumes,
    full_size,
    drive_bound,
    rebuild,
    reshape,
    slow_members,
    writes,
    checksums,
    scale,
    engine,
    large,
)
SUITES = [suite for part in _PARTS for suite in part.SUITES]
ROWS = [row for suite in SUITES for row in suite.rows]
# Names that earlier releases had, and the rows that took their place.
FORMER = {
    "cache": {"scale-reads", "scale-16mib-1tib"},
    "cache-reads": {"scale-reads"},
    "cache-bytes": {"scale-16mib-1tib"},
    "recover-1tib": {"scale-recover"},
    "recover-10tib": {"scale-recover-slope"},
}
OUTPUT: Path = MODULE.parents[1] / "bench"
SAVED = OUTPUT / "results.json"


def _arguments() -> tuple[argparse.Namespace, set[str]]:
    parser = argparse.ArgumentParser(prog="python -m benches", description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="a row, a table or a pattern; by default all")
    add("--list", action="store_true", help="list the rows and their tables, and stop")
    add("--rounds", type=int, default=ROUNDS, help=f"turns for each side ({ROUNDS})")
    add("--quick", dest="rounds", action="store_const", const=1, help="one round")
    add("--dir", type=Path, default=OUTPUT, help="where members that are files go")
    add("--docs", action="store_true", help="then put all saved results and the chart in docs/")
    add("--saved", action="store_true", help="measure nothing: show the saved results")
    arguments = parser.parse_args()
    if arguments.rounds < (ROUNDS if arguments.docs else 1):
        parser.error(f"--rounds must be 1 or more, and {ROUNDS} or more with --docs")
    names: set[str] = set()
    for pattern in arguments.rows or ["*"]:
        found = {row.name for row in ROWS if fnmatch(row.name, pattern) or row.table == pattern}
        found = found.union(*(rows for name, rows in FORMER.items() if fnmatch(name, pattern)))
        if not found:
            parser.error(f"no row or table is called {pattern!r}; --list names them")
        names |= found
    return arguments, names


def _machine(folder: Path) -> str:
    info = Path("/proc/cpuinfo").read_text()

    def field(name: str) -> str:
        found = re.search(rf"^{name}\s*: (.*)", info, re.MULTILINE)
        return found[1] if found else "unknown"

    where = ["findmnt", "--noheadings", "--first-only", "--output", "FSTYPE", "--target"]
    files = subprocess.check_output([*where, folder], text=True).strip()
    cpus = f"{len(os.sched_getaffinity(0))} {'virtual ' if ' hypervisor' in info else ''}CPUs"
    return (
        f"{field('model name')} (family {field('cpu family')}, model {field('model')}), {cpus}, "
        f"Linux {platform.release().partition('-')[0]}, files on {files}"
    )


def _load(machine: str) -> dict[str, Result]:
    saved = json.loads(SAVED.read_text()) if SAVED.exists() else {}
    return {name: Result(**fields) for name, fields in saved.get(machine, {}).items()}


def _save(machine: str, results: dict[str, Result]) -> None:
    merged = {name: asdict(result) for name, result in (_load(machine) | results).items()}
    SAVED.write_text(json.dumps({machine: merged}, indent=1))


def _measure(names: set[str], settings: Settings, machine: str) -> dict[str, Result]:
    results: dict[str, Result] = {}
    for suite in SUITES:
        if not (wanted := [row.name for row in suite.rows if row.name in names]):
            continue
        print(f"measuring {', '.join(wanted)}", end="", file=sys.stderr, flush=True)
        start = time.monotonic()
        try:
            results.update(suite.measure(set(wanted), settings))
        except Exception:  # One broken suite should not cost the minutes spent on the others.
            print(f"\n{traceback.format_exc()}", end="", file=sys.stderr)
        print(f" ({time.monotonic() - start:.0f} s)", file=sys.stderr)
        if settings.rounds >= ROUNDS:
            _save(machine, results)
    return results


def _update_docs(machine: str) -> None:
    saved = _load(machine)
    if absent := [row.name for row in ROWS if row.name not in saved]:
        raise BenchError(f"docs/ is unchanged; first measure {' '.join(absent)}")
    measured = [(row, saved[row.name]) for row in ROWS]
    parts = {key: report.table(key, measured) for key in report.TABLES}
    parts["summary"] = f"Measured on {machine}.\n{report.summary(measured)}\n"
    page = REPO / "docs/performance.md"
    page.write_text(report.splice(page.read_text(), parts))
    page.with_suffix(".svg").write_text(chart.draw(measured, machine))
    print(f"Updated {page} and its chart.")


def _show(measured: list[tuple[Row, Result]], machine: str) -> None:
    print(f"\n{machine}. No physical NVMe drive is measured.")
    for key, (title, _) in report.TABLES.items():
        if table := report.table(key, measured):
            print(f"\n{title}\n\n{table}", end="")
    (OUTPUT / "performance.svg").write_text(chart.draw(measured, machine))
    print(f"\n{report.summary(measured)}\nChart: {OUTPUT / 'performance.svg'}")


def main() -> None:
    arguments, names = _arguments()
    if arguments.list:
        for row in ROWS:
            if row.name in names:
                print(f"{row.table:8} {row.name:20} {row.work}")
        return
    if not MODULE.exists():
        raise BenchError(f"{MODULE} is missing: `make bench` builds it")
    OUTPUT.mkdir(exist_ok=True)
    if not arguments.dir.is_dir():
        raise BenchError(f"{arguments.dir} is not a folder; make it, or give another --dir")
    settings = Settings(arguments.rounds, arguments.dir.resolve())
    machine = _machine(settings.folder)
    results = _load(machine) if arguments.saved else _measure(names, settings, machine)
    _show([(row, results[row.name]) for row in ROWS if row.name in names & set(results)], machine)
    if failed := sorted(names - set(results)):
        raise BenchError(f"not measured: {' '.join(failed)}")
    if arguments.docs:
        _update_docs(machine)


if __name__ == "__main__":
    # Unwinding ends the SPDK processes and removes the members' files.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except BenchError as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
