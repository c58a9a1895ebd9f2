"""Many small fits through `solve_each`: beside loops over the peers, and on two workers against one."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks import many_fits
from benchmarks.plan import Job, Measurement, Row, Section, Settings
from benchmarks.tables import grouped, noted_table, number

PROBLEM = "median_regression"
COUNT, QUICK_COUNT = 1000, 20
LONGER = 4  # the workers get this many times the fits
FITTERS = {
    "solve_each": (many_fits.by_solve_each, "lipopt"),
    "cvxpy": (many_fits.by_cvxpy, "cvxpy"),
    "quantreg": (many_fits.by_quantreg, "statsmodels"),
}
NOTE = (
    f"`size` median regressions of {many_fits.ROWS} rows and {many_fits.UNKNOWNS} unknowns. `cvxpy` is a "
    "loop over one problem with parameters, and `quantreg` one over statsmodels' QuantReg. `ratio` is the "
    f"time of `solve_each` over that row's. `gap` is the worst relative excess over HiGHS's value, in up to "
    f"{many_fits.JUDGED} of the fits."
)
POOL_NOTE = "The same fits on a pool of processes. `ratio` is the time of two workers over that row's."


def _prepare(name: str, count: int) -> Measurement:
    return partial(many_fits.measure, FITTERS[name][0], count)


def _on_a_pool(workers: int, count: int) -> list[Row]:
    command = [sys.executable, "-m", many_fits.__name__, str(workers), str(count)]
    return json.loads(subprocess.check_output(command, cwd=Path(many_fits.__file__).parents[1]))


def _prepare_pool(workers: int, count: int) -> Measurement:
    return partial(_on_a_pool, workers, count)


def _with_ratios(rows: list[Row]) -> list[Row]:
    """Of the first row of each size to the others."""
    return [
        row | {"ratio": number(runs[0], "seconds") / number(row, "seconds")}
        for runs in grouped(rows, "size").values()
        for row in runs
    ]


def cases(settings: Settings) -> list[Section]:
    """Many median regressions through solve_each, beside CVXPY and statsmodels, and on two workers."""
    counts = settings.sizes_or([COUNT], [QUICK_COUNT]) if settings.among([PROBLEM]) else []
    loops = [
        Job(
            {"problem": PROBLEM, "size": count, "solver": name},
            partial(_prepare, name, count),
            package=package,
        )
        for count in counts
        for name, (_, package) in FITTERS.items()
    ]
    pools = [
        Job(
            {"problem": PROBLEM, "size": LONGER * count, "workers": workers},
            partial(_prepare_pool, workers, LONGER * count),
        )
        for count in counts
        for workers in (2, 1)
    ]
    return [
        Section("cases", "Many small fits", loops, partial(noted_table, NOTE), _with_ratios),
        Section(
            "cases_workers", "Many fits on two workers", pools, partial(noted_table, POOL_NOTE), _with_ratios
        ),
    ]
