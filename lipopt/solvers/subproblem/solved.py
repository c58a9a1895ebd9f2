"""One solved direction QP, and the direction or the verdict that it gives."""

import math
from typing import NamedTuple

import numpy as np

from lipopt._matrices import EPS, Array, anywhere, largest
from lipopt.local.lagrangian import SHARED
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.linesearch import Direction, Step
from lipopt.solvers.loop import Verdict
from lipopt.solvers.merit import Merit
from lipopt.solvers.qp.form import Hessian
from lipopt.solvers.rays import is_ray
from lipopt.solvers.result import Status
from lipopt.solvers.subproblem import stopping
from lipopt.solvers.subproblem.scaled import Solution, Subproblem
from lipopt.solvers.subproblem.stopping import Tolerances
from lipopt.solvers.task import Task

# A step of this many times the distances is huge: it follows a ray, or only a proximal term has ended it.
HUGE = 1e3
# The stopping test is applied once the QP's decrease is within this many times what counts as none.
WORTH_TESTING = 1e3
# The last step counts as short within this share of the distances.
LAST_STEP = 1e-5


class Solved(NamedTuple):
    task: Task
    point: Point
    merit: float  # at the point
    problem: Subproblem
    hessian: Hessian
    solution: Solution
    tolerances: Tolerances
    d: Array  # the step, in the user's units
    size: float  # its largest entry, in the basis
    multipliers: Array  # of the nonlinear constraints
    gap: float = math.inf  # the most that is left to gain, if the stopping test was passed
    is_indefinite: bool = False  # whether the Hessian curved downward along the active kinks and constraints

    @property
    def is_stationary(self) -> bool:
        return self.gap < math.inf

    @property
    def is_huge(self) -> bool:
        return self.size > HUGE * largest(self.tolerances.distances)

    @property
    def is_ray(self) -> bool:
        task = self.task
        return task.is_convex and self.is_huge and is_ray(task, self.point.x, self.d, task.coordinates.units)

    @property
    def forces(self) -> tuple[Array, Array]:
        """The multipliers of the linear constraints and of the bounds, in the user's units."""
        return self.task.step_rows.forces(self.solution.duals.rows, self.solution.duals.bounds)

    @property
    def small(self) -> float:
        return self.tolerances.gain(self.point.fun)

    @property
    def noise(self) -> float:
        """The rounding in a change of the merit."""
        return stopping.ROUNDINGS * (self.tolerances.noise + EPS * abs(self.merit))

    @property
    def is_worth_testing(self) -> bool:
        return self.solution.decrease <= WORTH_TESTING * max(self.small, self.tolerances.zero)

    def direction(self, known: Step | None = None, radius: float = 0.0) -> Direction:
        """`radius` is the distance of the furthest cut that holds weight."""
        pieces = self.solution.duals.kinks.pieces
        shared = int(np.count_nonzero(pieces > SHARED * largest(pieces, 0.0))) + 1
        slope = min(-self.solution.decrease, 0.0)
        return Direction(self.point, self.d, slope, *self._measures(radius), shared, known)

    def verdict(self, status: Status, point: Point, radius: float = 0.0) -> Verdict:
        multipliers = self.task.polyhedron.multipliers(*self.forces), self.multipliers
        bound = min(self.point.fun - self.gap - self.noise, point.fun)
        return Verdict(status, point, *self._measures(radius), self.small, multipliers, bound, self)

    def _measures(self, radius: float) -> tuple[float, float]:
        """The length of v, and the radius that it comes from: its pieces are all active at the step's end."""
        v = self.problem.model.basis.gradient(stopping.lagrangian_gradient(self.problem, self.solution.duals))
        rounding = EPS * self.task.coordinates.distances(self.point.x)
        return float(v @ v) ** 0.5, max(
            float(self.d @ self.d) ** 0.5, float(rounding @ rounding) ** 0.5, radius
        )


def solved_at(
    task: Task,
    point: Point,
    merit: float,
    problem: Subproblem,
    hessian: Hessian,
    found: Solution,
    wanted: Tolerances,
) -> Solved:
    n = point.x.size
    w, multipliers = found.w[:n], found.duals.kinks.tape[n + task.duals]
    d, size = problem.model.basis.step(w), float(largest(np.abs(w)))
    return Solved(task, point, merit, problem, hessian, found, wanted, d, size, multipliers)


def tested(
    evaluator: Evaluator, solved: Solved, exact: Hessian | None = None, measured: Array | None = None
) -> Solved:
    """Step 2, at a feasible point. `exact` is as for `hidden_gain`, and `measured` as for `tolerances`."""
    task, point, problem, hessian = solved.task, solved.point, solved.problem, solved.hessian
    found, tol = solved.solution, solved.tolerances.tol
    wanted = stopping.tolerances(task, problem, hessian, problem.model.sweep, found.duals, tol, measured)
    gap = stopping.hidden_gain(problem, hessian, point, found, wanted, solved.multipliers, exact)
    if not (
        gap <= wanted.gain(point.fun) and stopping.is_short(evaluator, problem, point.x, found.duals, wanted)
    ):
        above = point.fun - task.least.value  # a bound that needs no multipliers
        gap = above if above <= stopping.ROUNDINGS * wanted.noise else math.inf
    return solved._replace(tolerances=wanted, gap=gap)


def after_the_test(
    evaluator: Evaluator, merit: Merit, solved: Solved, radius: float = 0.0
) -> Direction | Verdict:
    """The step of a QP that has passed the test is still tried. If it gains, the run goes on.

    The branches of a nonconvex model are decided around the QP's point, so a last step must stay near it.
    """
    point = solved.point
    if anywhere((x := point.x + solved.d) != point.x) and (trial := evaluator.evaluate(x)).feasible:
        is_short = solved.size <= LAST_STEP * largest(solved.tolerances.distances)
        may_end = is_short or solved.task.is_convex or not solved.problem.model.count
        gain = solved.merit - merit(trial)
        if gain > (solved.small if may_end else solved.noise):
            return solved.direction(Step(1.0, trial), radius)
        if may_end and gain >= 0:
            point = trial
    return solved.verdict(Status.STATIONARY, point, radius)


def at_the_least_value(task: Task, point: Point) -> Verdict | None:
    """No QP is needed where the value is as low as its parts' signs allow. No constraint has a price."""
    if not (point.feasible and point.fun <= task.least.value):
        return None
    multipliers = np.zeros(task.polyhedron.limit.size), np.zeros(point.violations.size)
    return Verdict(Status.STATIONARY, point, 0.0, 0.0, 0.0, multipliers, point.fun)
