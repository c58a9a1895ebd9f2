"""Solve the whole model, and certify the answer. Where that fails, refine it by solving again from there.

Nothing here adapts. A model that these few steps do not settle is left to `retries.py`.
"""

import math

from lipopt._matrices import largest
from lipopt.expr.compiler.program import Program, Sweep
from lipopt.expr.ops.kinks import Hinge
from lipopt.local.curvature import hessian_terms
from lipopt.local.structure import penalty_results
from lipopt.solvers.convex.duality import certified
from lipopt.solvers.evaluator import Point
from lipopt.solvers.linesearch import Direction, Step
from lipopt.solvers.loop import PAUSED, Run, Verdict
from lipopt.solvers.merit import merit_in
from lipopt.solvers.qp.form import Hessian
from lipopt.solvers.result import Status
from lipopt.solvers.subproblem import stopping
from lipopt.solvers.subproblem.scaled import MISSCALED, Duals
from lipopt.solvers.subproblem.solved import Solved, after_the_test, at_the_least_value, solved_at, tested
from lipopt.solvers.subproblem.solving import FINEST, solve_subproblem, subproblem

# A proximal term keeps the QP bounded. It would end a step along a ray after so many natural ones.
FURTHEST = 1e15
# The most QPs to solve. Each that refines an answer gains several digits.
SOLVES = 4


class Convex:
    """`solved` is its last QP. `radius` is the expected size of the next step, if that is only to refine."""

    def __init__(self, run: Run, duals: Duals | None, radius: float = 0.0, left: int = SOLVES) -> None:
        self._run, self._duals, self._radius, self._left = run, duals, radius, left
        self.merit = merit_in(run.task.coordinates)  # its weight holds only equations too bulky to be rows
        self.solved: Solved | None = None
        self._has_stepped = False  # whether that QP's answer is still to be certified

    def resumed(self, run: Run) -> "Convex":
        return Convex(run, self._duals, self._radius, self._left)

    def direction(self, point: Point) -> Direction | Verdict:
        evaluator, solved = self._run.evaluator, None
        if verdict := at_the_least_value(evaluator.task, point):
            return verdict
        if self.solved and self._has_stepped:
            solved, self._has_stepped = certified(evaluator, self.solved, point), False
            if solved is None:  # other coordinates may do better than refining in these
                return Verdict(PAUSED, point)
        elif self._left:
            self.solved, self._left = None, self._left - 1  # so that two models are never held at once
            solved = self.solved = self.solve(point)
        if solved is None:
            return Verdict(Status.STALLED, point, solved=self.solved)
        if solved.is_stationary:
            return after_the_test(evaluator, self.merit, solved)
        return Verdict(Status.UNBOUNDED, point) if solved.is_ray else solved.direction()

    def solve(self, point: Point) -> Solved | None:
        run, task, coordinates = self._run, self._run.task, self._run.task.coordinates
        sweep = _as_constraints(task.program, task.program.regular(point.sweep))
        limits = task.step_rows.around(point.x, coordinates.natural_step)._replace(holds=point.feasible)
        model = run.evaluator.linearise(sweep, math.inf)
        problem = subproblem(model, self.merit.seed, limits, self._duals, hard=True)
        last = problem.fitting(self._duals)
        hessian = Hessian(model.width, None, *hessian_terms(model, problem.seed, last and last.kinks))
        wanted = stopping.tolerances(task, problem, hessian, sweep, last, run.options.tol)
        length = max(coordinates.length, largest(wanted.distances) / MISSCALED)
        proximal, accuracy = coordinates.slope / (FURTHEST * length), wanted.accuracy(point.fun, FINEST)
        found = solve_subproblem(
            problem, run.router, hessian, proximal, self._radius or length, last, accuracy
        )
        if found is None:
            return None
        penalty = problem.seed[1:] @ point.violations  # which the merit has, and this QP has not
        found = found._replace(slack=found.slack + penalty)
        solved = solved_at(task, point, self.merit(point), problem, hessian, found, wanted)
        return tested(run.evaluator, solved) if point.feasible and solved.is_worth_testing else solved

    def search(self, direction: Direction) -> Step:
        """The whole step, put back on the linear constraints. It fails at a plainly worse point."""
        assert self.solved is not None
        run, origin = self._run, direction.origin
        trial = direction.known.point if direction.known else run.nearest(origin.x + direction.d)
        if trial is None:
            return Step(0.0, origin)
        if origin.feasible:
            is_worse = trial.fun > origin.fun + self.solved.noise
        else:
            is_worse = run.evaluator.rank(trial) > run.evaluator.rank(origin)
        return Step(0.0, origin) if is_worse else Step(1.0, trial)

    def update(self, direction: Direction, step: Step) -> None:
        assert self.solved is not None
        solved, radius = self.solved, self._radius or self.solved.task.coordinates.length
        self._duals, self._has_stepped = solved.solution.duals, bool(step.length)
        self._radius = 0.0 if solved.is_huge else max(solved.size, radius) / MISSCALED
        self._left = self._left if step.length else 0


def _as_constraints(program: Program, sweep: Sweep) -> Sweep:
    """`sweep` with each inequality's penalty on its flat piece, so that the other piece is the constraint."""
    if sweep.outputs.size == 1:
        return sweep
    slopes, is_penalty = list(sweep.slopes), penalty_results(program)
    for number, step in enumerate(program.steps):
        if step.op == Hinge(0.0, 1.0):
            slopes[number] = slopes[number] * ~is_penalty[step.results]
    return sweep._replace(slopes=slopes)
