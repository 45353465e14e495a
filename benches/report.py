"""Results as Markdown tables, for the terminal and for docs/performance.md."""

import re

from .rows import BenchError, Goal, Result, Row

# Each table's title, and the heading of its figures.
TABLES = {
    "malloc": ("One core, malloc members", "ratio"),
    "30tib": ("30 TiB with default settings", "ratio"),
    "drive": ("Members that behave like drives", "ratio"),
    "tail": ("The slowest writes on those drives", "figure"),
    "cores": ("Two cores", "ratio"),
    "aio": ("Members that are aio files", "ratio"),
    "tcp": ("Over NVMe/TCP", "ratio"),
    "idle": ("An idle target, with a host connected", "figure"),
    "woken": ("A target that may sleep, under load", "ratio"),
    "volumes": ("A thin volume", "ratio"),
    "volumes-30tib": ("Volumes on 30 TiB", "figure"),
    "levels": ("Mirrors and double parity", "ratio"),
    "shapes": ("Strips and widths", "ratio"),
    "rebuild": ("Rebuild", "ratio"),
    "reshape": ("Reshape", "ratio"),
    "paced": ("A rebuild beside hosts, on members of 80 µs", "ratio"),
    "slow": ("One member at 20 ms, and the rest at 80 µs", "ratio"),
    "checksums": ("The long checksums against crc32c", "ratio"),
    "checksum-costs": ("What checksums cost in space, memory and writes", "figure"),
    "kernels": ("Kernels against ISA-L", "ratio"),
    "latency": ("Write latency", "commands"),
    "bytes": ("Bytes written to members per byte from the host", "bytes"),
    "scale": ("From 64 GiB to 100 TiB", "figure"),
    "memory": ("Memory", "figure"),
    "large": ("Creation", "time"),
}


def missed(row: Row, result: Result) -> bool:
    return row.goal is not None and not row.goal.met_by(result.figure)


def _verdicts(row: Row, result: Result) -> list[tuple[str, Goal, bool]]:
    """Each goal of a row, with a word for which it is, and whether it is met."""
    found = [("", row.goal, not missed(row, result))] if row.goal else []
    if goal := row.copying_goal:
        found.append(("copying ", goal, goal.met_by(result.copying_figure)))
    return found


def _number(value: float, goal: Goal | None) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    # A figure must not be rounded onto its goal from the wrong side.
    near = goal is not None and value != goal.bound == round(value, 2)
    return f"{value:.{3 if near else 2}f}"


def _cells(row: Row, result: Result, figure_heading: str) -> dict[str, str]:
    low, high = min(result.samples), max(result.samples)
    verdicts = _verdicts(row, result)
    return {
        "row": f"`{row.name}`",
        "work": row.work,
        "peer": row.peer,
        figure_heading: f"{_number(result.figure, row.goal)} {row.unit}".strip(),
        "spread": f"{low:.2f}–{high:.2f}" if len(result.samples) > 1 else "",
        "copying": _number(result.copying_figure, row.copying_goal) if result.default else "",
        "goal": ", ".join(f"{which}{goal}" for which, goal, _ in verdicts),
        "met": ", ".join("yes" if met else "**no**" for _, _, met in verdicts),
        "csraid / peer" if row.peer else "detail": result.detail,
    }


def table(key: str, measured: list[tuple[Row, Result]]) -> str:
    """Empty if the table has no results. Columns with nothing in them are left out."""
    lines = [_cells(row, result, TABLES[key][1]) for row, result in measured if row.table == key]
    if not lines:
        return ""
    headings = [heading for heading in lines[0] if any(line[heading] for line in lines)]
    widths = {name: max(len(name), *(len(line[name]) for line in lines)) for name in headings}
    head = [{name: name for name in headings}, {name: "-" * widths[name] for name in headings}]
    return "".join(
        "| " + " | ".join(line[name].ljust(widths[name]) for name in headings) + " |\n"
        for line in head + lines
    )


def summary(measured: list[tuple[Row, Result]]) -> str:
    goals = [(row, verdict) for row, result in measured for verdict in _verdicts(row, result)]
    misses = [f"{which}`{row.name}`" for row, (which, _, is_met) in goals if not is_met]
    met = f"{len(goals) - len(misses)} of {len(goals)} goals are met."
    return f"{met} Not met: {', '.join(misses)}." if misses else met


def splice(page: str, parts: dict[str, str]) -> str:
    """Replaces what stands between `<!-- bench KEY -->` and the next `<!-- end -->`."""
    for key, text in parts.items():
        found = re.search(rf"<!-- bench {key} -->\n(.*?)<!-- end -->", page, re.DOTALL)
        if not found:
            raise BenchError(f"the page has no `<!-- bench {key} -->` and `<!-- end -->`; add them")
        page = f"{page[: found.start(1)]}\n{text}\n{page[found.end(1) :]}"
    return page
