"""How time and memory grow with the size of a model."""

import math
from collections.abc import Sequence
from functools import partial

from benchmarks.judging import comparison, judged
from benchmarks.paper_models import paper_model
from benchmarks.plan import Job, Row, Section, Settings
from benchmarks.suites import loops, resolve
from benchmarks.tables import grouped, number
from benchmarks.trials import trial

CHAINS = ("chained_lq", "chained_cb3_1", "chained_mifflin2")
SIZES, QUICK_SIZES = (10_000, 100_000), (100, 1000)
LIMIT = 60.0
PEER = "ipopt"
COLUMNS = (
    "problem",
    "size",
    "solver",
    "seconds",
    "ratio",
    "growth",
    "gap",
    "iterations",
    "peak MB",
    "added MB",
    "memory growth",
    "status",
)
MILLION, QUICK_MILLION = 1_000_000, 2000
MILLION_LIMIT = 300.0
GROWTH_NOTE = (
    "`peak MB` is the most memory held by a new process that makes only this run, and `added MB` is that "
    "less what Python and the libraries held before the data were made. `growth` is a time over the same "
    "solver's at the smallest size, and `memory growth` is the same ratio of `added MB`."
)


def with_growth(peers: Sequence[str], rows: list[Row]) -> list[Row]:
    def ratio(row: Row, column: str) -> float:
        smallest = min(runs[row["problem"], row["solver"]], key=lambda run: run["size"])
        return number(row, column) / (number(smallest, column) or math.nan)

    runs = grouped(rows, "problem", "solver")
    return [
        row | {"growth": ratio(row, "seconds"), "memory growth": ratio(row, "added MB")}
        for row in judged(peers, rows)
    ]


def _chains(
    names: Sequence[str], sizes: Sequence[int], solvers: Sequence[str], limit: float, settings: Settings
) -> list[Job]:
    return [
        trial(
            {"problem": name, "size": n},
            solver,
            partial(paper_model, name, n),
            settings.limit_for(solver, limit),
            alone=True,
        )
        for name in settings.among(names)
        for n in sizes
        for solver in settings.solvers_or(solvers)
    ]


def million(settings: Settings) -> list[Section]:
    """A chain of a million variables, judged by its known optimum."""
    sizes = settings.sizes_or([MILLION], [QUICK_MILLION])
    jobs = _chains(CHAINS if settings.problems else CHAINS[:1], sizes, ["auto"], MILLION_LIMIT, settings)
    columns = ("problem", "size", "solver", "seconds", "gap", "iterations", "peak MB", "status", "optimality")
    report = partial(comparison, settings.limit_or(MILLION_LIMIT), columns=columns)
    return [Section("million", "A million variables", jobs, report, partial(judged, [PEER]))]


def scaling(settings: Settings) -> list[Section]:
    """Chains of 100,000 variables beside Ipopt, loop models, and solving again."""
    limit = settings.limit_or(LIMIT)
    jobs = _chains(CHAINS, settings.sizes_or(SIZES, QUICK_SIZES), ["auto", PEER], LIMIT, settings)
    chains = Section(
        "scaling_chains",
        "Long chains",
        jobs,
        lambda rows: f"{GROWTH_NOTE}\n\n{comparison(limit, rows, COLUMNS)}",
        partial(with_growth, [PEER]),
    )
    return [chains, loops.section(settings), resolve.section(settings)]
