"""lipopt's runs against its peer's, summed up over many models."""

import math
from statistics import geometric_mean

from benchmarks.judging import judged
from benchmarks.plan import Row
from benchmarks.tables import grouped, number

OURS = "auto"
# Two values differ if they are this far apart, and a point is feasible if it is violated by no more. It is
# what a peer's default tolerances can be held to.
APART = 1e-6
NOTE = (
    "A run `did not finish` unless its status is `stationary`. It counts in the ratios with the time that it "
    "took, or with the limit if it gave no answer. `excess` is (f − the peer's f) / (1 + |f|), where the "
    f"peer's point is feasible to {APART:g}. `higher` and `lower` count the successes whose excess is beyond "
    f"{APART:g} either way, and `not compared` those without one. A nonconvex model may have several minima."
)


def against_peer(peers: list[str], limit: float, rows: list[Row]) -> list[Row]:
    """The judged rows, with each one's excess over its peer's value."""
    timed = [{"seconds": limit} | row if row["solver"] == OURS else row for row in rows]
    result = []
    for rivals in grouped(judged(peers, timed), "problem", "size", "seed").values():
        feasible = (row for row in rivals if number(row, "violation") <= APART)
        value = next((row["f"] for row in feasible if row["solver"] == row["peer"]), math.nan)
        result += [
            row | {"excess": (number(row, "f") - value) / (1 + abs(number(row, "f")))} for row in rivals
        ]
    return result


def _standing(runs: list[Row]) -> Row:
    finished = [row for row in runs if row["status"] == "stationary"]
    unfinished = len(runs) - len(finished)
    ratios = [row["ratio"] for row in runs if row["ratio"] > 0]
    return {
        "models": len(runs),
        "did not finish": f"{unfinished} ({unfinished / len(runs):.1%})",
        "geometric mean ratio": geometric_mean(ratios) if ratios else math.nan,
        "worst ratio": max(ratios, default=math.nan),
        "higher": sum(row["excess"] > APART for row in finished),
        "lower": sum(row["excess"] < -APART for row in finished),
        "not compared": sum(math.isnan(row["excess"]) for row in finished),
        "worst violation": max((row["violation"] for row in finished), default=math.nan),
    }


def standings(rows: list[Row], *columns: str) -> list[Row]:
    """A row for each group of lipopt's runs that agree in the `columns`."""
    groups = grouped([row for row in rows if row["solver"] == OURS], *columns)
    return [dict(zip(columns, key)) | _standing(groups[key]) for key in sorted(groups)]
