"""Watching a run: its history, iteration limit, callback and table."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from lipopt._matrices import Array, largest
from lipopt.solvers.evaluator import Point
from lipopt.solvers.limits import Limits, Stop
from lipopt.solvers.linesearch import Direction
from lipopt.solvers.options import Options
from lipopt.solvers.result import History, Iterate, Status
from lipopt.solvers.task import Task

# The paper allows 10,000 iterations. A quasi-Newton method on subgradients needs more as n grows.
ITERATIONS, ITERATIONS_PER_VARIABLE, MOST_ITERATIONS = 10_000, 50, 100_000
# Iterates with no more entries than this are kept without being asked for.
SMALL = 20
# The table shows every one of the first rows, and then thins out tenfold with each power of ten.
FIRST_ROWS = 100
HEADER = (
    f"{'iter':>6} {'f':>17} {'step':>9} {'|v|':>9} {'epsilon':>9} {'pieces':>7} {'violation':>9} {'evals':>7}"
)


def violations(task: Task, point: Point) -> tuple[Array, Array]:
    """Those of the linear constraints and of the others, as the user stated them."""
    others = point.violations if task.stated is None else task.stated.forward(point.x).outputs[1:]
    return task.polyhedron.violations(point.x), others


def violation(task: Task, point: Point) -> float:
    return float(largest(np.concatenate(violations(task, point)), 0.0)) if task.constrained else 0.0


class Monitor:
    def __init__(self, task: Task, options: Options, limits: Limits, caller_errors: dict[str, Any]) -> None:
        self._task, self._options, self._limits, self._caller_errors = task, options, limits, caller_errors
        n = task.program.n
        default = min(max(ITERATIONS_PER_VARIABLE * n, ITERATIONS), MOST_ITERATIONS)
        self._limit = default if options.max_iter is None else options.max_iter
        self._keep = n <= SMALL if options.keep_iterates is None else options.keep_iterates
        self.history = History()
        self.nit = 0
        self.last: Direction | None = None

    def record_jump(self, origin: Point, point: Point) -> None:
        """Note the move to a point that a retry goes on from."""
        self.check_limit()
        self.record(point, Direction(origin, point.x - origin.x, 0.0, np.nan, np.nan, 0))

    def check_limit(self) -> None:
        if self.nit >= self._limit:
            raise Stop(Status.ITERATION_LIMIT)

    def record(self, point: Point, direction: Direction | None) -> None:
        """Note the step along `direction` to `point`. Without a direction, note the start."""
        measures = (0.0, np.nan, np.nan, 0)
        if direction is not None:
            self.nit, self.last = self.nit + 1, direction
            moved = point.x - direction.origin.x
            measures = (
                float(np.sqrt(moved @ moved)),
                direction.stationarity,
                direction.epsilon,
                direction.pieces,
            )
        row = Iterate(
            self.nit,
            self._task.sign * point.fun,
            *measures,
            violation(self._task, point),
            self._limits.evaluations,
            time.perf_counter() - self._limits.started,
            point.x.copy() if self._keep else None,
        )
        self.history.append(row)
        if self._options.verbose:
            self._print(row)
        if self._options.callback is not None and direction is not None:
            self._call_back(replace(row, x=point.x.copy()))

    def _print(self, row: Iterate) -> None:
        if row.nit == 0:
            print(HEADER)
        if row.nit <= FIRST_ROWS or row.nit % 10 ** (len(str(row.nit)) - 2) == 0:
            sizes = " ".join(f"{size:9.2e}" for size in (row.step, row.stationarity, row.epsilon))
            sizes = sizes.replace("nan", "  -")
            print(
                f"{row.nit:6d} {row.fun:17.10g} {sizes} {row.pieces:7d} {row.violation:9.2e} {row.nfev:7d}",
                flush=True,
            )

    def _call_back(self, row: Iterate) -> None:
        assert self._options.callback is not None
        try:
            with np.errstate(**self._caller_errors):
                answer = self._options.callback(row)
        except StopIteration:
            answer = True
        if answer is True or answer is np.True_:
            raise Stop(Status.INTERRUPTED)
