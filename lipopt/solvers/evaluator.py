"""The evaluation of the points that a run tries. It counts, keeps to the limits and keeps the best point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lipopt._matrices import Array, everywhere, largest
from lipopt.expr.compiler.program import Program, Sweep
from lipopt.expr.ops.user_vector import SLOPES_WANTED
from lipopt.local.cuts import Cut
from lipopt.local.model import LocalModel
from lipopt.local.sizes import output_sizes
from lipopt.solvers.limits import Limits
from lipopt.solvers.polyhedron import LEAST_SIZE, allowance
from lipopt.solvers.task import Task

# A nonlinear constraint holds if it is broken by less than this share of the size of its terms.
FEASIBILITY = 1e-9


@dataclass(slots=True)
class Point:
    x: Array
    fun: float  # infinite if the objective or a constraint is not finite
    violations: Array  # of the nonlinear constraints
    feasible: bool
    program: Program
    sweep: Sweep
    is_complete: bool = False  # whether it has its slopes, and has been judged
    _gradient: tuple[Array, Array] | None = None  # the last one, after its seed

    def gradient(self, seed: Array) -> Array:
        """A subgradient of seed @ outputs."""
        if self._gradient is None or self._gradient[0] is not seed:
            self._gradient = seed, self.program.gradient(self.sweep, seed)
        return self._gradient[1]


def point_of(program: Program, sweep: Sweep, feasible: bool = False) -> Point:
    fun, violations = float(sweep.outputs[0]), sweep.outputs[1:]
    is_finite = -math.inf < fun < math.inf and (not violations.size or largest(violations) < math.inf)
    return Point(
        sweep.tape[: program.n], fun if is_finite else math.inf, violations, feasible, program, sweep
    )


@dataclass
class _Record:
    best: Point | None = None
    home: Point | None = None
    models: int = 0


class Evaluator:
    """Evaluates one task, within its bounds. Those that `on` gives share its count and its best point."""

    def __init__(self, task: Task, limits: Limits, record: _Record | None = None) -> None:
        self.task, self.program, self.limits = task, task.program, limits
        self._record = record or _Record()

    def on(self, task: Task) -> "Evaluator":
        return Evaluator(task, self.limits, self._record)

    def afresh(self, task: Task) -> "Evaluator":
        """One that goes on with the counts, and has no best point yet."""
        return Evaluator(task, self.limits, replace(self._record, best=None))

    @property
    def best(self) -> Point | None:
        return self._record.best

    @property
    def home(self) -> Point | None:
        """The first feasible point of a size that the model's constants explain."""
        return self._record.home

    @property
    def work(self) -> float:
        sweep, model = self.task.work
        return self.limits.evaluations * sweep + self._record.models * model

    def sweep(self, x: Array) -> Sweep:
        self.limits.count_evaluation()
        return self.program.forward(self.task.polyhedron.clip(x))

    def evaluate(self, x: Array) -> Point:
        return self._judged(point_of(self.program, self.sweep(x)))

    def peek(self, x: Array) -> Point:
        """The values of a trial that may well be rejected.

        Slopes that are differences wait for `completed`, as does the test of a violation that is not zero.
        """
        if not self.task.noise:
            point = point_of(self.program, self.sweep(x))
            return point if point.violations.size and largest(point.violations) else self._judged(point)
        token = SLOPES_WANTED.set(False)
        try:
            return point_of(self.program, self.sweep(x))
        finally:
            SLOPES_WANTED.reset(token)

    def completed(self, point: Point) -> Point:
        if point.is_complete or point.fun == math.inf:
            return point
        return self.evaluate(point.x) if self.task.noise else self._judged(point)

    def linearise(self, sweep: Sweep, reach: float, cuts: Sequence[Cut] = ()) -> LocalModel:
        """The local model in the task's coordinates, for steps of up to `reach`."""
        self._record.models += 1
        return LocalModel(self.task.jacobians(sweep), sweep, reach, cuts, self.task.least)

    def rank(self, point: Point) -> tuple[bool, float]:
        """Feasible points come first. Infeasible ones are ordered by how far they are from it."""
        if point.feasible:
            return False, point.fun
        distance = float(point.violations @ self.task.coordinates.row_scales)
        polyhedron = self.task.polyhedron
        return True, distance + (
            float(polyhedron.violations(point.x).sum()) if polyhedron.limit.size else 0.0
        )

    def _judged(self, point: Point) -> Point:
        if point.fun < math.inf:
            point.is_complete, point.feasible = True, not self.task.constrained or self._is_feasible(point)
            self._offer(point)
        return point

    def _is_feasible(self, point: Point) -> bool:
        task, step = self.task, self.task.coordinates.natural_step
        if not task.polyhedron.holds(point.x, step):
            return False
        if not largest(point.violations, 0.0):
            return True
        sizes = output_sizes(self.program, point.sweep, np.abs(point.x) + LEAST_SIZE * step, with_values=True)
        allowed = np.maximum(allowance(sizes, FEASIBILITY), task.noise * sizes)
        return everywhere(point.violations <= allowed[1:])

    def _offer(self, point: Point) -> None:
        record, best = self._record, self._record.best
        if best is None or self.rank(point) < self.rank(best):
            record.best = point
        if record.home is None and point.feasible and self.task.polyhedron.is_ordinary(point.x):
            record.home = point
