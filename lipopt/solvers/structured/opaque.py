"""What is learnt of the ops that cannot be seen into: a BFGS matrix, and cuts where that is not enough.

A smooth function needs the matrix alone, and the method is then quasi-Newton SQP. A step that fails shows a
kink, and from then on the slopes at earlier points serve as its pieces.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lipopt._matrices import Array, add, from_triplets, is_dense
from lipopt.expr.compiler.program import Program
from lipopt.local.lagrangian import SHARED, Multipliers
from lipopt.local.model import Cut, LocalModel, cut_at
from lipopt.local.structure import structure_of
from lipopt.solvers.evaluator import Point
from lipopt.solvers.linesearch import Step
from lipopt.solvers.qp.factor import cholesky
from lipopt.solvers.qp.form import Hessian
from lipopt.solvers.structured.inertia import ROUNDING

# Cuts kept: enough to surround a point in the variables that the ops see, up to a cap, in little memory.
CUTS_PER_VARIABLE, SPARE_CUTS, MOST_CUTS, CUT_NUMBERS = 2, 10, 200, 2_000_000
# Beyond this many variables the BFGS matrix is a multiple of the identity.
MAX_BFGS = 600
# Powell's damping keeps at least this share of the curvature along a step.
LEAST_CURVATURE = 0.2
FADING = 0.1


@dataclass(frozen=True)
class Opaque:
    support: Array  # the variables that the ops see
    capacity: int
    cuts: tuple[Cut, ...] = ()
    scale: float = 0.0
    matrix: Array | None = None

    @staticmethod
    def of(program: Program, seen: Sequence[Point] = ()) -> "Opaque":
        steps = [program.steps[number] for number in structure_of(program).sampled]
        support = _support(program)
        numbers = sum(step.shape[0] * (step.results.stop - step.results.start) for step in steps)
        wanted = min(CUTS_PER_VARIABLE * support.size, MOST_CUTS, CUT_NUMBERS // numbers)
        return Opaque(support, int(wanted) + SPARE_CUTS, _cuts_at(program, seen))

    def after(
        self,
        model: LocalModel,
        last: Multipliers,
        origin: Point,
        step: Step,
        rejected: Sequence[Point],
        gains: bool,
    ) -> "Opaque":
        """What a search has taught. Once the QP `gains` no more, the matrix fades, so that v gets short."""
        known = self
        if self.cuts or not step.length:
            known = known.with_cuts(model, last.pieces, [origin] * bool(step.length) + list(rejected))
        known = known.updated(model, last, step.point) if step.length else known
        return known if gains else known.softened(FADING)

    def with_cuts(self, model: LocalModel, pieces: Array, points: Sequence[Point]) -> "Opaque":
        """Add cuts at `points`. To make room, drop first the oldest that had no weight in `pieces`."""
        new = _cuts_at(model.program, points)
        surplus = max(len(self.cuts) + len(new) - self.capacity, 0)
        kept = np.sort(np.argsort(self.used(model, pieces), kind="stable")[surplus:])
        return replace(self, cuts=(*(self.cuts[i] for i in kept), *new))

    def used(self, model: LocalModel, pieces: Array) -> Array:
        """Which cuts hold weight."""
        weights, first = np.zeros(len(self.cuts)), 0
        for block in model.blocks:
            own = block.kinks.pieces
            if model.program.steps[block.step].op.sampled:
                np.add.at(
                    weights, own.switch // own.active_switch.size - 1, pieces[first : first + own.switch.size]
                )
            first += own.switch.size
        return weights > SHARED * weights.max(initial=0.0)

    def near(self, x: Array, distances: Array) -> "Opaque":
        """Without the cuts from beyond `distances`, which prove nothing."""
        kept = tuple(cut for cut in self.cuts if (np.abs(cut.x - x) <= distances).all())
        return self if len(kept) == len(self.cuts) else replace(self, cuts=kept)

    def softened(self, factor: float) -> "Opaque":
        return replace(
            self,
            scale=factor * self.scale,
            matrix=None if self.matrix is None or not factor else factor * self.matrix,
        )

    def updated(self, model: LocalModel, last: Multipliers, point: Point) -> "Opaque":
        """The BFGS update, from the change in the ops' share of the Lagrangian's gradient."""
        program = model.program
        sweep = model.program.regular(point.sweep)
        change = np.zeros(last.arguments.size)
        for number in model.structure.sampled:
            step = program.steps[number]
            step.op.pull(
                sweep.slopes[number], last.tape[step.results], change[step.arguments].reshape(step.shape)
            )
            change[step.arguments] -= last.arguments[step.arguments]
        units, tape = (
            model.basis.units[self.support],
            program.adjoints(sweep.slopes, 0 * sweep.outputs, change)[1],
        )
        s = (point.x - model.sweep.tape[: program.n])[self.support] / units
        y = tape[self.support] * units
        if self.matrix is None and not s @ y > SHARED * np.linalg.norm(s) * np.linalg.norm(y):
            return self.softened(0.5)
        scale = float(s @ y / (s @ s))
        if s.size > MAX_BFGS or not s.any():
            return replace(self, scale=scale) if scale > 0 else self
        matrix = scale * np.eye(s.size) if self.matrix is None else self.matrix
        image = matrix @ s
        if s @ y < LEAST_CURVATURE * (s @ image):
            y = image + (1 - LEAST_CURVATURE) * (s @ image) / (s @ image - s @ y) * (y - image)
        matrix = matrix - np.outer(image, image / (s @ image)) + np.outer(y, y / (s @ y))
        matrix += np.diag(ROUNDING * matrix.diagonal())
        return replace(
            self, scale=float(s @ y / (s @ s)), matrix=None if cholesky(matrix) is None else matrix
        )

    def added_to(self, hessian: Hessian) -> Hessian:
        if not self.scale > 0:
            return hessian
        support, width = self.support, hessian.width
        if self.matrix is None:
            own = from_triplets(support, support, np.full(support.size, self.scale), (width, width))
        else:
            places = np.repeat(support, support.size), np.tile(support, support.size)
            own = from_triplets(*places, self.matrix.ravel(), (width, width), 2 * support.size > width)
        parts = [own] if hessian.matrix is None else [own, hessian.matrix]
        return Hessian(width, add(parts, any(map(is_dense, parts))), hessian.terms, hessian.operators)


def _cuts_at(program: Program, points: Sequence[Point]) -> tuple[Cut, ...]:
    return tuple(cut_at(program, program.regular(point.sweep)) for point in points if point.merit < np.inf)


def _support(program: Program) -> Array:
    if program.recursive:
        return np.arange(program.n)
    wiring = program.magnitudes
    reached = np.zeros(wiring.outputs.stop)
    for step, back in zip(program.steps[::-1], wiring.backs[::-1]):
        used = (back.linear(reached) > 0).reshape(-1, step.shape[1]).any(axis=0)
        reached[step.arguments] = np.tile(used | step.op.sampled, step.shape[0])
    return np.flatnonzero(wiring.back_to_variables.linear(reached))
