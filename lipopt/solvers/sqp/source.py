"""One step of sequential quadratic programming: the QP, the stopping test, the search and the update."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from lipopt.solvers.evaluator import Point
from lipopt.solvers.linesearch import Direction, Step
from lipopt.solvers.loop import Run, Verdict
from lipopt.solvers.merit import Merit, first_weight
from lipopt.solvers.result import Status
from lipopt.solvers.sqp.corrections import corrected
from lipopt.solvers.sqp.cuts import Cuts, cuts_of
from lipopt.solvers.sqp.damping import Damping
from lipopt.solvers.sqp.forcing import ROUGHEST, Forcing
from lipopt.solvers.sqp.hessian import Curvature
from lipopt.solvers.sqp.penalty import Penalty
from lipopt.solvers.sqp.search import Search
from lipopt.solvers.subproblem import stopping
from lipopt.solvers.subproblem.scaled import Duals
from lipopt.solvers.subproblem.solved import Solved, after_the_test, at_the_least_value, solved_at, tested
from lipopt.solvers.subproblem.solving import FINEST, solve_subproblem, subproblem

# Searches in a row that gain nothing, before giving up. They are enough to take any damping away. Under the
# heaviest penalty the second figure will do. More would let the point drift off along a flat violation.
STALLED_AFTER, INFEASIBLE_AFTER = 10, 3
# A norm is kept as a cone while its apex is within this many expected steps.
NEAR = 4.0


class Parts(NamedTuple):
    penalty: Penalty
    curvature: Curvature
    damping: Damping
    forcing: Forcing
    cuts: Cuts


class SQP:
    """`solved` is its last QP. `idle` counts the searches since the last gain."""

    def __init__(self, run: Run, parts: Parts, idle: int = 0) -> None:
        self._run, self._parts, self._idle = run, parts, idle
        self.solved: Solved | None = None

    @staticmethod
    def first(
        run: Run,
        *,
        radius: float = 0.0,
        heavier: float = 1.0,
        reach: float = math.inf,
        is_near: bool = False,
        duals: Duals | None = None,
        seen: Sequence[Point] = (),
    ) -> "SQP":
        """One with nothing learnt yet, but for the multipliers `duals` and cuts at the points `seen`.

        If the answer `is_near`, it begins with exact and undamped steps.
        """
        task, coordinates = run.task, run.task.coordinates
        penalty = Penalty.of(coordinates, heavier * first_weight(coordinates))
        first = Forcing(radius or coordinates.length, duals, FINEST if is_near else ROUGHEST)
        return SQP(
            run,
            Parts(penalty, Curvature(), Damping.of(task, reach, is_near=is_near), first, cuts_of(task, seen)),
        )

    def resumed(self, run: Run) -> "SQP":
        """One that goes on in the coordinates of `run`."""
        (penalty, curvature, damping, forcing, cuts), coordinates = self._parts, run.task.coordinates
        if not coordinates.basis.is_same(self._run.task.coordinates.basis):
            forcing, cuts = forcing.in_another_basis(), cuts.in_another_basis()
        penalty = Penalty.of(coordinates, penalty.merit.weight)
        source = SQP(
            run, Parts(penalty, curvature, damping, forcing._replace(tolerances=None), cuts), self._idle
        )
        source.solved = self.solved
        return source

    @property
    def merit(self) -> Merit:
        return self._parts.penalty.merit

    def direction(self, point: Point) -> Direction | Verdict:
        evaluator, task = self._run.evaluator, self._run.task
        if not (point.feasible or task.is_on_the_polyhedron(point.x)):
            return Verdict(Status.STALLED, point)
        if verdict := at_the_least_value(task, point):
            return verdict
        while self._idle < self._patience(point):
            self.solved = None  # so that two models are never held at once
            solved, parts = self.solve(point), self._parts
            self.solved = solved
            if solved is None:
                self._parts = parts._replace(damping=parts.damping.after_a_failed_qp())
                self._idle += 2
            elif not solved.is_stationary and solved.is_ray:
                return Verdict(Status.UNBOUNDED, point)
            elif task.is_convex and parts.penalty.is_heaviest and parts.penalty.is_in_vain(solved):
                return solved.verdict(Status.INFEASIBLE, point)
            elif not solved.is_stationary:
                return solved.direction(None, parts.cuts.radius(solved))
            elif (cuts := parts.cuts.as_evidence(evaluator, point)) is not parts.cuts:
                self._parts = parts._replace(cuts=cuts)
            else:
                return after_the_test(evaluator, self.merit, solved, cuts.radius(solved))
        return self._without_progress(point)

    def solve(self, point: Point) -> Solved | None:
        """Build the local model and solve its QP. Near the end, apply the stopping test.

        It keeps the inertia correction that it took, from which the next search for one begins.
        """
        run, task, (penalty, curvature, damping, forcing, cuts) = self._run, self._run.task, self._parts
        sweep, coordinates = task.program.regular(point.sweep), task.coordinates
        model = run.evaluator.linearise(sweep, NEAR * forcing.radius, cuts.pieces)
        reach = damping.reach * coordinates.distances(point.x)
        limits = task.step_rows.around(point.x, coordinates.natural_step, reach)
        problem = subproblem(model, penalty.merit.seed, limits, forcing.duals)
        last = problem.fitting(forcing.duals)
        curvature, convex, exact = curvature.at(problem, last, damping.weight)
        self._parts = Parts(penalty, curvature, damping, forcing, cuts)
        hessian, level = cuts.added_to(convex), penalty.merit(point)
        wanted = forcing.tolerances or stopping.tolerances(
            task, problem, hessian, sweep, last, run.options.tol, cuts.slopes
        )
        accuracy = wanted.accuracy(level, forcing.term)
        if not point.feasible:
            slopes = model.basis.slopes(point.gradient(problem.seed))
            accuracy = stopping.for_restoration(
                accuracy, penalty.merit.weight * penalty.merit.violation(point), slopes
            )
        found = solve_subproblem(problem, run.router, hessian, damping.weight, forcing.radius, last, accuracy)
        if found is None:
            return None
        solved = solved_at(task, point, level, problem, hessian, found, wanted)
        if point.feasible and (self._idle or solved.is_worth_testing):
            solved = tested(run.evaluator, solved, exact and cuts.added_to(exact), cuts.slopes)
        return solved._replace(is_indefinite=True) if curvature.is_indefinite else solved

    def search(self, direction: Direction) -> Step:
        run, solved, (penalty, _, damping, forcing, cuts) = self._run, self.solved, self._parts
        assert solved is not None
        room = run.task.polyhedron.longest_step(solved.point.x, solved.d)
        longest = max(room, 1.0) if damping.reach == math.inf else 1.0
        correct = partial(corrected, run.router, solved, damping.weight, forcing.term)
        search = Search(run, penalty.merit, direction._replace(longest=longest), solved.merit, correct)
        step = search.step(solved.noise, cuts.shortest)
        is_slow = step.length == 1 and not step.rejected and forcing.is_crawling(solved) and not cuts.pieces
        return search.projected(search.polished(step) if is_slow else step)

    def update(self, direction: Direction, step: Step) -> None:
        solved, (before, curvature, damping, forcing, cuts) = self.solved, self._parts
        assert solved is not None
        length, gain = step.length, solved.merit - before.merit(step.point)
        has_gained = gain > max(solved.small, solved.tolerances.gain(solved.merit))
        if cuts.is_null_step(step):  # it blames the cuts, so the penalty stays and the step is only halved
            length, penalty = 0.5, before
        else:
            penalty = before.after(solved, step.point, is_stuck=not has_gained)
        is_heavier = penalty.merit.weight > before.merit.weight
        self._idle = 0 if has_gained or is_heavier else self._idle + 1
        if is_heavier and (not has_gained or before.is_in_vain(solved)):
            # The step was only the QP's noise, which would brake the damping and collapse the radius.
            self._parts = self._parts._replace(penalty=penalty)
            return
        self._parts = Parts(
            penalty,
            curvature.after(solved, length, gain),
            damping.after(solved, length, gain),
            forcing.after(solved, length, gain),
            cuts.after(self._run.evaluator, solved, step),
        )

    def _patience(self, point: Point) -> int:
        is_hopeless = not point.feasible and self._parts.penalty.is_heaviest
        return (INFEASIBLE_AFTER if is_hopeless else STALLED_AFTER) + self._parts.cuts.null_steps

    def _without_progress(self, point: Point) -> Verdict:
        """The constraints are taken to be inconsistent if even the heaviest penalty finds nothing to gain."""
        solved = self.solved
        if solved is None or point.feasible:
            return Verdict(Status.STALLED, point, small=solved.small if solved else 0.0, solved=solved)
        is_in_vain = self._parts.penalty.is_in_vain(solved)
        return solved.verdict(Status.INFEASIBLE if is_in_vain else Status.STALLED, point)
