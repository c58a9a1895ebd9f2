"""Comparing the solvers' answers to the same model."""

import math
from collections.abc import Sequence

from benchmarks.plan import Row
from benchmarks.solvers import SOLVERS
from benchmarks.tables import grouped, markdown, number

LOOSE, TIGHT = 1e-4, 1e-8  # the paper's tolerance, and full accuracy
TOLERANCES = {"1e-4": LOOSE, "1e-8": TIGHT}
# An answer may stand for the optimum only if it is this feasible, since a violation can buy a lower value.
FEASIBLE = 1e-10
COLUMNS = ("problem", "size", "solver", "seconds", "peer", "ratio", "gap", "violation", "status")

DEFINITIONS = """\
- Time runs from building the model to the answer. Imports, a warm-up and making the data are left out. \
`ratio` is a time over the peer's, so below 1 is faster.
- NumPy evaluates the original objective f and the worst constraint violation at each returned point. \
`gap` is (f − f\\*) / (1 + |f\\*|), where f\\* is the best known value, or else the lowest feasible value \
of two or more answers in this run. A run solves a problem to a tolerance if gap and violation are both \
within it.
- `status` is the solver's own claim, and is never scored. A run that `overran` was ended from outside: it \
has no answer, and its time counts as the limit."""


def solves(row: Row, tolerance: float) -> bool:
    return number(row, "gap") <= tolerance and number(row, "violation") <= tolerance


def _optimum(rivals: list[Row]) -> float:
    for row in rivals:
        if row.get("known f") is not None:
            return row["known f"]
    answers = [row for row in rivals if math.isfinite(number(row, "f"))]
    feasible = [row["f"] for row in answers if row["violation"] <= FEASIBLE]
    return min(feasible) if feasible and len(answers) > 1 else math.nan  # a lone answer cannot judge itself


def _peer(peers: Sequence[str], rivals: list[Row]) -> Row:
    timed = {row["solver"]: row for row in rivals if "seconds" in row}
    return next((timed[name] for name in peers if name in timed), {})


def judged(peers: Sequence[str], rows: list[Row]) -> list[Row]:
    """The rows with their gaps, and their ratios to the first of `peers` that took the model on."""
    result = []
    for rivals in grouped(rows, "problem", "size", "seed").values():
        best, peer = _optimum(rivals), _peer(peers, rivals)
        for row in rivals:
            accuracy = {"f*": best, "gap": (number(row, "f") - best) / (1 + abs(best))}
            ratio = number(row, "seconds") / number(peer, "seconds")
            result.append(row | accuracy | {"peer": peer.get("solver", "–"), "ratio": ratio})
    return result


def counts(rows: list[Row]) -> Row:
    solved = {f"solved to {name}": sum(solves(row, tau) for row in rows) for name, tau in TOLERANCES.items()}
    return {"runs": len(rows)} | solved


def legend(limit: float, rows: list[Row]) -> str:
    names = [name for name in dict.fromkeys(row["solver"] for row in rows) if name in SOLVERS]
    solvers = [f"- `{name}`: {SOLVERS[name].description}." for name in names]
    return "\n".join(
        [
            f"- Each solve has a limit of {limit:g} s, or for a peer that of `--peer-limit`.",
            DEFINITIONS,
            *solvers,
        ]
    )


def comparison(limit: float, rows: list[Row], columns: Sequence[str] = COLUMNS) -> str:
    return f"{markdown(rows, columns)}\n\n{legend(limit, rows)}"
