"""The paper's 20 problems, from their standard starts and from perturbed ones."""

import math
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from benchmarks import profiles
from benchmarks.judging import LOOSE, TIGHT, counts, judged, legend, solves
from benchmarks.paper_models import PERTURBATION, paper_model
from benchmarks.plan import Row, Section, Settings
from benchmarks.tables import cell, grouped, markdown
from benchmarks.trials import trial
from lipopt.problems import CLASS_I, NAMES

SIZES, QUICK_SIZES = (10, 100, 1000), (10,)
LIMIT = 20.0
PEER = "ipopt"
USUAL = ("auto", "nqsn", "steepest", "bfgs", "lbfgsb", PEER)
SEEDS, QUICK_SEEDS = (0, 1, 2), (0,)

RATIO_NOTE = (
    """The two ratios are to Ipopt's times, solved or not, over the `compared` problems that both ran."""
)
START_NOTE = (
    f"Each entry of the standard start moves by a seeded uniform share of itself, up to {PERTURBATION:.0%}."
)


def totals(rows: list[Row]) -> Row:
    """One solver's counts and times."""
    paired = [row for row in rows if math.isfinite(row["ratio"])]
    total = counts(rows) | {
        "class I to 1e-4": sum(solves(row, LOOSE) for row in rows if row["problem"] in CLASS_I),
        "seconds": float(sum(row.get("seconds", 0) for row in rows)),
        "compared": len(paired),
    }
    if paired:
        own, peer = (
            sum(row["seconds"] for row in paired),
            sum(row["seconds"] / row["ratio"] for row in paired),
        )
        total |= {
            "total ratio": own / peer,
            "geometric mean ratio": geometric_mean(r["ratio"] for r in paired),
        }
    return total


def _summary(rows: list[Row]) -> str:
    groups = grouped(rows, "size", "solver")
    return markdown([{"size": n, "solver": solver} | totals(own) for (n, solver), own in groups.items()])


def _outcome(row: Row) -> str:
    if "f" not in row:
        return row["status"].partition(":")[0]
    ratio = "" if math.isnan(row["ratio"]) else f" ({cell(row, 'ratio')}×)"
    return f"{cell(row, 'seconds')} s{ratio}, {cell(row, 'gap')}"


def _details(out: Path, n: int, rows: list[Row]) -> list[str]:
    table = [
        {"problem": name} | {row["solver"]: _outcome(row) for row in rivals}
        for (name,), rivals in grouped(rows, "problem").items()
    ]
    picture = profiles.draw(rows, f"n = {n}", out / f"profile_{n}.png")
    return [f"### n = {n}", "Time (ratio to Ipopt), gap.", markdown(table), picture]


def _paper_report(out: Path, limit: float, rows: list[Row]) -> str:
    details = [part for (n,), own in grouped(rows, "size").items() for part in _details(out, n, own)]
    return "\n\n".join([_summary(rows), RATIO_NOTE, legend(limit, rows), *details])


def _perturbed_report(limit: float, rows: list[Row]) -> str:
    groups = grouped(rows, "size", "solver", "seed")
    table = [dict(zip(("size", "solver", "seed"), key)) | counts(own) for key, own in groups.items()]
    parts = [START_NOTE, markdown(table), legend(limit, rows)]
    if missed := [row for row in rows if not solves(row, TIGHT)]:
        parts += [
            "### Not solved to 1e-8",
            markdown(missed, ("problem", "size", "seed", "solver", "gap", "status")),
        ]
    return "\n\n".join(parts)


def paper(settings: Settings) -> list[Section]:
    """The paper's 20 problems beside SciPy and Ipopt, with performance profiles."""
    limit = settings.limit_or(LIMIT)
    jobs = [
        trial(
            {"problem": name, "size": n},
            solver,
            partial(paper_model, name, n),
            settings.limit_for(solver, LIMIT),
        )
        for n in settings.sizes_or(SIZES, QUICK_SIZES)
        for name in settings.among(NAMES)
        for solver in settings.solvers_or(USUAL)
    ]
    report = partial(_paper_report, settings.out, limit)
    return [Section("paper", "The 20 problems", jobs, report, partial(judged, [PEER]))]


def perturbed(settings: Settings) -> list[Section]:
    """How many of the 20 problems are solved from seeded perturbed starts."""
    limit = settings.limit_or(LIMIT)
    jobs = [
        trial(
            {"problem": name, "size": n, "seed": seed},
            solver,
            partial(paper_model, name, n, seed),
            settings.limit_for(solver, LIMIT),
        )
        for n in settings.sizes_or(SIZES, QUICK_SIZES)
        for seed in settings.either(SEEDS, QUICK_SEEDS)
        for name in settings.among(NAMES)
        for solver in settings.solvers_or(["auto"])
    ]
    report = partial(_perturbed_report, limit)
    return [Section("perturbed", "Perturbed starts", jobs, report, partial(judged, [PEER]))]
