"""Applications at users' sizes, and at larger ones, beside the tools that users would otherwise pick."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from statistics import geometric_mean

from benchmarks.applications import APPLICATIONS, CONVEX, ESTIMATED
from benchmarks.judging import comparison, judged
from benchmarks.plan import Job, Row, Section, Settings
from benchmarks.suites.scaling import GROWTH_NOTE, with_growth
from benchmarks.tables import grouped, markdown, number
from benchmarks.trials import trial

LIMIT, LARGE_LIMIT = 20.0, 60.0
QUICK_FACTOR = 0.05
CONVEX_PEER, NONCONVEX_PEER = "clarabel_default", "lbfgsb_3000"
# At ten times the data a peer is there to judge the answer, so it is the quickest that takes the model.
GROWN = {
    "wide_lasso": "sklearn",
    "sparse_logistic": "sklearn",
    "battery_year": CONVEX_PEER,
    "robust_factors": NONCONVEX_PEER,
}
COMPLETION_FACTOR = (100 / 30) ** 2  # 100 rows and columns
COMPLETION_PEERS = ("scs", CONVEX_PEER)

LABELS, ENDS = ("problem", "size", "solver", "seconds"), ("gap", "violation", "status", "optimality")
COLUMNS = (*LABELS, "ratio", "peak MB", *ENDS, "QPs")
GROWTH_COLUMNS = (*LABELS, "growth", "peak MB", "added MB", "memory growth", *ENDS)
NOTE = (
    "`size` multiplies the amount of data. `peak MB` is the most memory held by a new process that makes "
    "only this run, Python and the libraries included. `QPs` counts the direction QPs by who solved them."
)


def _jobs(
    name: str, factors: Sequence[float], peers: Sequence[str], limit: float, settings: Settings
) -> list[Job]:
    return [
        trial(
            {"problem": name, "size": factor},
            solver,
            partial(APPLICATIONS[name], factor),
            settings.limit_for(solver, limit),
            alone=not settings.quick,
        )
        for factor in factors
        for solver in settings.solvers_or(["auto", *peers])
    ]


def _peers(name: str) -> list[str]:
    return [CONVEX_PEER if name in CONVEX else NONCONVEX_PEER, *["sklearn"] * (name in ESTIMATED)]


def _summary(rows: list[Row]) -> list[Row]:
    ours = [
        row | {"models": "convex" if row["problem"] in CONVEX else "nonconvex"}
        for row in rows
        if row["solver"] == "auto" and number(row, "ratio") > 0
    ]
    return [
        {
            "models": kind,
            "size": size,
            "peer": peer,
            "stationary": f"{sum(row['status'] == 'stationary' for row in runs)} of {len(runs)}",
            "geometric mean ratio": geometric_mean(row["ratio"] for row in runs),
            "worst ratio": max(row["ratio"] for row in runs),
            "peak MB": max(number(row, "peak MB") for row in runs),
        }
        for (kind, size, peer), runs in grouped(ours, "models", "size", "peer").items()
    ]


def _shares(rows: list[Row]) -> list[Row]:
    counts = sum((Counter(row.get("QPs")) for row in rows), Counter[str]())
    return [
        {"QP solver": name, "QPs": count, "share": f"{count / counts.total():.0%}"}
        for name, count in counts.most_common()
    ]


def _report(limit: float, rows: list[Row]) -> str:
    tables = [markdown(table) for table in (_summary(rows), _shares(rows)) if table]
    return "\n\n".join([NOTE, *tables, comparison(limit, rows, COLUMNS)])


def applications(settings: Settings) -> list[Section]:
    """Fourteen applications at users' sizes, beside Clarabel, L-BFGS-B and scikit-learn."""
    factors, limit = settings.factors_or([1.0], [QUICK_FACTOR]), settings.limit_or(LIMIT)
    jobs = [
        job
        for name in settings.among(APPLICATIONS)
        for job in _jobs(name, factors, _peers(name), LIMIT, settings)
    ]
    derive = partial(judged, [CONVEX_PEER, NONCONVEX_PEER])
    return [Section("applications", "Applications", jobs, partial(_report, limit), derive)]


def growth(settings: Settings) -> list[Section]:
    """Time and memory of four applications at ten times the data."""
    factors, limit = (
        settings.factors_or([1.0, 10.0], [QUICK_FACTOR, 2 * QUICK_FACTOR]),
        settings.limit_or(LARGE_LIMIT),
    )
    jobs = [
        replace(job, alone=True)
        for name in settings.among(GROWN)
        for job in _jobs(name, factors, [GROWN[name]], LARGE_LIMIT, settings)
    ]

    def report(rows: list[Row]) -> str:
        return f"{GROWTH_NOTE}\n\n{comparison(limit, rows, GROWTH_COLUMNS)}"

    return [Section("growth", "More data", jobs, report, partial(with_growth, list(GROWN.values())))]


def completion(settings: Settings) -> list[Section]:
    """Completing a 100 x 100 matrix, beside SCS and Clarabel."""
    factors, limit = settings.factors_or([COMPLETION_FACTOR], [QUICK_FACTOR]), settings.limit_or(LIMIT)
    jobs = [
        job
        for name in settings.among(["matrix_completion"])
        for job in _jobs(name, factors, COMPLETION_PEERS, LIMIT, settings)
    ]

    def derive(rows: list[Row]) -> list[Row]:
        ranked = sorted((row for row in rows if "seconds" in row), key=lambda row: row["seconds"])
        return judged([row["solver"] for row in ranked if row["solver"] in COMPLETION_PEERS], rows)

    def report(rows: list[Row]) -> str:
        return f"{NOTE} The peer is the faster one.\n\n{comparison(limit, rows, (*COLUMNS, 'peer'))}"

    return [Section("completion", "A large matrix completion", jobs, report, derive)]
