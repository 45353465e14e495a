"""Results as Markdown tables, for the terminal and for docs/performance.md."""

import re

from .rows import BenchError, Result, Row

# Each table's title, and the heading of its figures.
TABLES = {
    "malloc": ("One core, malloc members", "ratio"),
    "cores": ("Two cores", "ratio"),
    "aio": ("Members that are aio files", "ratio"),
    "tcp": ("Over NVMe/TCP", "ratio"),
    "levels": ("Mirrors and double parity", "ratio"),
    "shapes": ("Strips and widths", "ratio"),
    "rebuild": ("Rebuild", "ratio"),
    "kernels": ("Kernels against ISA-L", "ratio"),
    "latency": ("Write latency", "ratio"),
    "bytes": ("Bytes written to members per byte from the host", "bytes"),
    "scale": ("From 64 GiB to 100 TiB", "figure"),
    "memory": ("Memory", "figure"),
    "large": ("Creation", "time"),
}


def missed(row: Row, result: Result) -> bool:
    return row.goal is not None and not row.goal.met_by(result.figure)


def _number(row: Row, value: float) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    # A figure must not be rounded onto its goal from the wrong side.
    near = row.goal is not None and value != row.goal.bound == round(value, 2)
    return f"{value:.{3 if near else 2}f}"


def _cells(row: Row, result: Result, figure_heading: str) -> dict[str, str]:
    low, high = min(result.samples), max(result.samples)
    return {
        "row": f"`{row.name}`",
        "work": row.work,
        "peer": row.peer,
        figure_heading: f"{_number(row, result.figure)} {row.unit}".strip(),
        "spread": f"{low:.2f}–{high:.2f}" if len(result.samples) > 1 else "",
        "copying": f"{Result(result.default).figure:.2f}" if result.default else "",
        "goal": f"{row.goal.sign} {row.goal.bound:g}" if row.goal else "",
        "met": "" if not row.goal else "**no**" if missed(row, result) else "yes",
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
    goals = sum(row.goal is not None for row, _ in measured)
    misses = [f"`{row.name}`" for row, result in measured if missed(row, result)]
    met = f"{goals - len(misses)} of {goals} goals are met."
    return f"{met} Not met: {', '.join(misses)}." if misses else met


def splice(page: str, parts: dict[str, str]) -> str:
    """Replaces what stands between `<!-- bench KEY -->` and the next `<!-- end -->`."""
    for key, text in parts.items():
        found = re.search(rf"<!-- bench {key} -->\n(.*?)<!-- end -->", page, re.DOTALL)
        if not found:
            raise BenchError(f"the page has no `<!-- bench {key} -->` and `<!-- end -->`; add them")
        page = f"{page[: found.start(1)]}\n{text}\n{page[found.end(1) :]}"
    return page
