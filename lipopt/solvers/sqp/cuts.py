"""The pieces and the curvature of the ops that cannot be seen into. SQP knows of those ops only through this.

A smooth function needs a BFGS matrix alone, and the method is then quasi-Newton SQP. A step that fails shows
a kink, and from then on the slopes at earlier points serve as its pieces, as in a bundle method.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.compiler.program import Program
from lipopt.local.cuts import Cut, cut_at
from lipopt.local.lagrangian import SHARED
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.linesearch import Step
from lipopt.solvers.qp.form import Hessian
from lipopt.solvers.scaling import slopes_near
from lipopt.solvers.sqp.bfgs import BFGS
from lipopt.solvers.subproblem.solved import Solved
from lipopt.solvers.task import Task

# Cuts kept: enough to surround a point in the variables that the ops see, up to a cap, in little memory.
CUTS_PER_VARIABLE, SPARE_CUTS, MOST_CUTS, CUT_NUMBERS = 2, 10, 200, 2_000_000
# A search that gains nothing still brings a cut, so this many more are allowed for each cut that is kept.
NULL_STEPS = 3
# Cuts are evidence only from within this share of the distances.
CUT_RADIUS = 1e-5
# Once the QP gains no more, the matrix fades by this factor at each step, so that v gets short.
FADING = 0.1


@dataclass(frozen=True, kw_only=True)
class Cuts:
    """The interface. This base holds none, and serves a model that lists all its pieces."""

    pieces: tuple[Cut, ...] = ()
    slopes: Array | None = None  # those measured nearby, for the stopping test
    shortest: float = 1e-12  # the least share of the QP's step that is tried
    null_steps: int = 0

    def added_to(self, hessian: Hessian) -> Hessian:
        return hessian

    def is_null_step(self, step: Step) -> bool:
        return False

    def radius(self, solved: Solved) -> float:
        """The distance of the furthest cut that holds weight."""
        return 0.0

    def as_evidence(self, evaluator: Evaluator, point: Point) -> "Cuts":
        """Itself, if a verdict at `point` may rest on it. Else one for which the QP must be solved again."""
        return self

    def after(self, evaluator: Evaluator, solved: Solved, step: Step) -> "Cuts":
        return self

    def in_another_basis(self) -> "Cuts":
        return self


@dataclass(frozen=True, kw_only=True)
class OpaqueCuts(Cuts):
    bfgs: BFGS
    capacity: int
    measured_at: Array
    shortest: float = 0.1  # a failed trial adds a cut instead

    def added_to(self, hessian: Hessian) -> Hessian:
        return self.bfgs.added_to(hessian)

    def is_null_step(self, step: Step) -> bool:
        return not step.length

    def radius(self, solved: Solved) -> float:
        used = np.flatnonzero(self._used(solved))
        return max((float(np.linalg.norm(self.pieces[i].x - solved.point.x)) for i in used), default=0.0)

    def as_evidence(self, evaluator: Evaluator, point: Point) -> "OpaqueCuts":
        distances = evaluator.task.coordinates.distances(point.x)
        radius = max(CUT_RADIUS, evaluator.task.slope_error) * distances
        near = tuple(cut for cut in self.pieces if (np.abs(cut.x - point.x) <= radius).all())
        if (np.abs(self.measured_at - point.x) > radius).any():
            slopes = slopes_near(evaluator, point, distances)
            return replace(self, pieces=near, slopes=slopes, measured_at=point.x)
        return self if len(near) == len(self.pieces) else replace(self, pieces=near)

    def after(self, evaluator: Evaluator, solved: Solved, step: Step) -> "OpaqueCuts":
        pieces, bfgs = self.pieces, self.bfgs
        if pieces or not step.length:
            points = [solved.point] if step.length else []
            new = _cuts_at(evaluator.program, points + [evaluator.completed(each) for each in step.rejected])
            # To make room, drop first the oldest that had no weight.
            surplus = max(len(pieces) + len(new) - self.capacity, 0)
            kept = np.sort(np.argsort(self._used(solved), kind="stable")[surplus:])
            pieces = (*(pieces[i] for i in kept), *new)
        if step.length:
            bfgs = bfgs.updated(solved.problem.model, solved.solution.duals.kinks, step.point)
        if solved.solution.decrease <= solved.small:
            bfgs = bfgs.softened(FADING)
        return replace(self, pieces=pieces, bfgs=bfgs)

    def in_another_basis(self) -> "OpaqueCuts":
        return replace(self, bfgs=BFGS(self.bfgs.support))

    def _used(self, solved: Solved) -> Array:
        """Which cuts hold weight."""
        model, held = solved.problem.model, solved.solution.duals.kinks.pieces
        weights, first = np.zeros(len(self.pieces)), 0
        for block in model.blocks:
            own = block.kinks.pieces
            if model.program.steps[block.step].op.sampled:
                np.add.at(
                    weights, own.switch // own.active_switch.size - 1, held[first : first + own.switch.size]
                )
            first += own.switch.size
        return weights > SHARED * weights.max(initial=0.0)


def cuts_of(task: Task, seen: Sequence[Point]) -> Cuts:
    if not task.is_opaque:
        return Cuts()
    capacity, coordinates = capacity_of(task), task.coordinates
    return OpaqueCuts(
        pieces=_cuts_at(task.program, seen),
        slopes=coordinates.slopes,
        null_steps=NULL_STEPS * capacity,
        bfgs=BFGS(_support(task.program)),
        capacity=capacity,
        measured_at=coordinates.x,
    )


def capacity_of(task: Task) -> int:
    steps = [task.program.steps[number] for number in task.structure.sampled]
    numbers = sum(step.shape[0] * (step.results.stop - step.results.start) for step in steps)
    wanted = CUTS_PER_VARIABLE * _support(task.program).size
    return min(wanted, MOST_CUTS, CUT_NUMBERS // numbers) + SPARE_CUTS


def _cuts_at(program: Program, points: Sequence[Point]) -> tuple[Cut, ...]:
    return tuple(cut_at(program, program.regular(point.sweep)) for point in points if point.fun < np.inf)


def _support(program: Program) -> Array:
    """The variables that the opaque ops see."""
    if program.recursive:
        return np.arange(program.n)
    wiring = program.magnitudes
    reached = np.zeros(wiring.outputs.stop)
    for step, back in zip(program.steps[::-1], wiring.backs[::-1]):
        used = (back.linear(reached) > 0).reshape(-1, step.shape[1]).any(axis=0)
        reached[step.arguments] = np.tile(used | step.op.sampled, step.shape[0])
    return np.flatnonzero(wiring.back_to_variables.linear(reached))
