"""How time and memory grow with the size of a model."""

from functools import partial

from benchmarks.judging import comparison, judged
from benchmarks.paper_models import paper_model
from benchmarks.plan import Row, Section, Settings
from benchmarks.suites import loops, resolve
from benchmarks.tables import number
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
    "status",
)
NOTE = (
    "`growth` is a time over the same solver's at the smallest size. `peak MB` is the most memory held by "
    "a new process that makes only this run, Python and the libraries included."
)


def with_growth(rows: list[Row]) -> list[Row]:
    smallest: dict[tuple[str, str], Row] = {}
    for row in sorted(rows, key=lambda row: row["size"]):
        smallest.setdefault((row["problem"], row["solver"]), row)
    return [
        row | {"growth": number(row, "seconds") / number(smallest[row["problem"], row["solver"]], "seconds")}
        for row in judged([PEER], rows)
    ]


def scaling(settings: Settings) -> list[Section]:
    """Chains of 100,000 variables beside Ipopt, loop models, and solving again."""
    limit = settings.limit_or(LIMIT)
    jobs = [
        trial({"problem": name, "size": n}, solver, partial(paper_model, name, n), limit, alone=True)
        for name in settings.among(CHAINS)
        for n in settings.sizes_or(SIZES, QUICK_SIZES)
        for solver in settings.solvers_or(["auto", PEER])
    ]
    chains = Section(
        "scaling_chains",
        "Long chains",
        jobs,
        lambda rows: f"{NOTE}\n\n{comparison(limit, rows, COLUMNS)}",
        with_growth,
    )
    return [chains, loops.section(settings), resolve.section(settings)]
