"""Models that the defaults were not chosen for: fits drawn by seed, and studies from many fields."""

from functools import partial

from benchmarks.convex_studies import CONVEX_STUDIES
from benchmarks.judging import comparison
from benchmarks.nonconvex_studies import CONSTRAINED_STUDIES, UNCONSTRAINED_STUDIES
from benchmarks.plan import Job, Row, Section, Settings
from benchmarks.standings import APART, NOTE, OURS, against_peer, standings
from benchmarks.suites.applications import CONVEX_PEER, LIMIT, NONCONVEX_PEER, QUICK_FACTOR
from benchmarks.tables import markdown
from benchmarks.trials import trial
from benchmarks.zoo import KINDS, SHAPES, SPARSE_GROWTH, fit, recipe

FIT_LIMIT = 10.0
SEEDS, QUICK_SEEDS = (0, 100), (0, 3)  # the first, and how many
PEERS = {"convex": CONVEX_PEER, "nonconvex": NONCONVEX_PEER, "constrained": "ipopt_default"}
STUDIES = {"convex": CONVEX_STUDIES, "nonconvex": UNCONSTRAINED_STUDIES, "constrained": CONSTRAINED_STUDIES}
SLOWEST = 10  # fits that are listed for their ratio alone
PARTS = ("shape", "data", "loss", "penalty", "constraint", "link")
ENDS = ("seconds", "ratio", "excess", "violation", "status", "iterations")
SHAPE_NOTE = (
    "The shapes are "
    + ", ".join(f"{name} ({rows} × {columns})" for name, (rows, columns) in SHAPES.items())
    + f". Sparse data has {SPARSE_GROWTH} times the rows and the columns."
)


def _fit_jobs(kind: str, seed: int, settings: Settings) -> list[Job]:
    parts = recipe(kind, seed)
    labels = {"problem": kind, "seed": seed} | {name: getattr(parts, name) for name in PARTS}
    return [
        trial(labels, solver, partial(fit, parts), settings.limit_for(solver, FIT_LIMIT))
        for solver in settings.solvers_or([OURS, PEERS[kind]])
    ]


def _notable(rows: list[Row]) -> list[Row]:
    """The fits that did not finish, the convex ones that ended above the peer, and the slowest."""
    ours = [row for row in rows if row["solver"] == OURS]
    slowest = sorted((row for row in ours if row["ratio"] > 0), key=lambda row: row["ratio"])[-SLOWEST:]
    return [
        row
        for row in ours
        if row["status"] != "stationary"
        or (row["problem"] == "convex" and row["excess"] > APART)
        or row in slowest
    ]


def zoo(settings: Settings) -> list[Section]:
    """Fits drawn by seed from a grammar, beside Clarabel and L-BFGS-B. See --seeds."""
    first, count = settings.seeds or settings.either(SEEDS, QUICK_SEEDS)
    limit = settings.limit_or(FIT_LIMIT)
    jobs = [
        job
        for kind in settings.among(KINDS)
        for seed in range(first, first + count)
        for job in _fit_jobs(kind, seed, settings)
    ]

    def report(rows: list[Row]) -> str:
        parts = [
            NOTE,
            markdown(standings(rows, "problem", "peer")),
            SHAPE_NOTE,
            markdown(standings(rows, "problem", "shape")),
            "The fits that did not finish, the convex ones that ended higher, and the slowest:",
            comparison(limit, _notable(rows), ("problem", "seed", *PARTS, *ENDS)),
        ]
        return "\n\n".join(parts)

    derive = partial(against_peer, list(PEERS.values()), limit)
    return [Section("zoo", f"Fits from seeds {first} to {first + count - 1}", jobs, report, derive)]


def studies(settings: Settings) -> list[Section]:
    """Seventeen models in their natural units, beside Clarabel, L-BFGS-B and Ipopt."""
    limit = settings.limit_or(LIMIT)
    jobs = [
        trial(
            {"kind": kind, "problem": name, "size": factor},
            solver,
            partial(builders[name], factor),
            settings.limit_for(solver, LIMIT),
            alone=not settings.quick,
        )
        for kind, builders in STUDIES.items()
        for name in settings.among(builders)
        for factor in settings.factors_or([1.0], [QUICK_FACTOR])
        for solver in settings.solvers_or([OURS, PEERS[kind]])
    ]

    def report(rows: list[Row]) -> str:
        table = comparison(limit, rows, ("problem", "size", "solver", *ENDS, "peak MB"))
        return "\n\n".join([NOTE, markdown(standings(rows, "kind", "size", "peer")), table])

    return [Section("studies", "Studies", jobs, report, partial(against_peer, list(PEERS.values()), limit))]
