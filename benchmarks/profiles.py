"""Dolan and Moré's performance profiles."""

import math
from pathlib import Path

from benchmarks.judging import TOLERANCES, solves
from benchmarks.plan import Row, installed, skipped
from benchmarks.tables import grouped, number
from lipopt.plot import performance_profile

PANELS = (("seconds", "1e-4"), ("seconds", "1e-8"), ("evaluations", "1e-4"))
PANEL_INCHES, DOTS_PER_INCH = 4.6, 120


def costs(rows: list[Row], column: str, tolerance: float) -> dict[str, list[float]]:
    """Each solver's cost on each problem, infinite where it did not solve it."""
    solved = {(row["solver"], row["problem"]): row for row in rows if solves(row, tolerance)}
    problems = dict.fromkeys(row["problem"] for row in rows)
    counting = [solver for (solver,), own in grouped(rows, "solver").items() if _reports(own, column)]
    return {
        solver: [solved.get((solver, problem), {}).get(column, math.inf) for problem in problems]
        for solver in counting
    }


def _reports(rows: list[Row], column: str) -> bool:
    """CVXPY answers without a count of evaluations, which must not be drawn as failure."""
    return not any(math.isnan(number(row, column)) for row in rows if "f" in row)


def draw(rows: list[Row], title: str, path: Path) -> str:
    """Save the picture, and return the Markdown that shows it."""
    if not installed("matplotlib"):
        return skipped("the picture", "matplotlib")
    from matplotlib.figure import Figure

    panels = {
        f"{column}, solved to {name}": table
        for column, name in PANELS
        if (table := costs(rows, column, TOLERANCES[name]))
    }
    figure = Figure(figsize=(PANEL_INCHES * len(panels), PANEL_INCHES), layout="constrained")
    for place, (caption, table) in enumerate(panels.items(), 1):
        performance_profile(table, figure.add_subplot(1, len(panels), place)).set_title(caption)
    figure.suptitle(title)
    figure.savefig(path, dpi=DOTS_PER_INCH)
    return f"![Performance profiles, {title}]({path.name})"
