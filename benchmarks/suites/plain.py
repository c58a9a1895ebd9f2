"""Plain functions through `scipy.optimize.minimize`."""

import math
import time
from functools import partial

from scipy.optimize import minimize

import lipopt as lo
from benchmarks.judging import LOOSE, solves
from benchmarks.plain_models import PLAIN
from benchmarks.plan import Job, Measurement, Row, Section, Settings, installed
from benchmarks.tables import grouped, markdown, number

LIMIT, FEASIBLE = 20.0, 1e-6
REPEATS, REPEAT_SECONDS = 5, 1.0  # a quick solve is repeated, and its best time counts
OURS = {"lipopt": True, "lipopt, trace=False": False}
FREE, BOUNDED, CONSTRAINED = ("BFGS",), ("L-BFGS-B", "Nelder-Mead", "Powell"), ("SLSQP", "COBYLA")
COLUMNS = ("problem", "solver", "seconds", "calls", "gap", "violation", "peer", "ratio", "status")
NOTE = (
    "Every method has its default options and no jac. `gap` is the distance above the lowest feasible value "
    "in this run, relative to 1 + |f|. `peer` is the quickest of SciPy's methods whose gap and violation are "
    f"within {LOOSE:g}, if there is one, and `ratio` is a time over its time. `calls` are those of the "
    "objective, or of its formula."
)


def _measure(name: str, solver: str, limit: float) -> list[Row]:
    model, times = PLAIN[name](), []
    method, options = (
        (lo.scipy_method, {"trace": OURS[solver], "time_limit": limit}) if solver in OURS else (solver, {})
    )
    while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
        started = time.perf_counter()
        result = minimize(
            model.fun,
            model.x0,
            method=method,
            bounds=model.bounds,
            constraints=model.constraints,
            options=options,
        )
        times.append(time.perf_counter() - started)
    answer = {"f": float(model.fun(result.x)), "violation": model.violation(result.x)}
    return [
        {"seconds": min(times), "calls": result.nfev, "status": "success" if result.success else "failure"}
        | answer
    ]


def _prepare(name: str, solver: str, limit: float) -> Measurement:
    return partial(_measure, name, solver, limit)


def _solvers(name: str) -> list[str]:
    model = PLAIN[name]()
    return [*OURS, *FREE * (model.bounds is None), *BOUNDED * (not model.constraints), *CONSTRAINED]


def _compared(rows: list[Row]) -> list[Row]:
    result = []
    for rivals in grouped(rows, "problem").values():
        best = min((row["f"] for row in rivals if number(row, "violation") <= FEASIBLE), default=math.nan)
        rivals = [row | {"gap": (number(row, "f") - best) / (1 + abs(best))} for row in rivals]
        right = [row for row in rivals if row["solver"] not in OURS and solves(row, LOOSE)]
        peer = min(right, key=lambda row: row["seconds"], default={"solver": "–"})
        ratios = [number(row, "seconds") / number(peer, "seconds") for row in rivals]
        result += [row | {"peer": peer["solver"], "ratio": ratio} for row, ratio in zip(rivals, ratios)]
    return result


def plain(settings: Settings) -> list[Section]:
    """Plain Python functions, traced and by differences, beside SciPy's methods."""
    limit = settings.limit_or(LIMIT)
    jobs = [
        Job({"problem": name, "solver": solver}, partial(_prepare, name, solver, limit), limit)
        for name in settings.among(PLAIN if installed("pandas") else ())
        for solver in _solvers(name)
    ]
    return [
        Section(
            "plain", "Plain functions", jobs, lambda rows: f"{NOTE}\n\n{markdown(rows, COLUMNS)}", _compared
        )
    ]
