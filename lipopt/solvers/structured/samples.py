"""What the structured source learns of the ops that it cannot see into: cuts, and a BFGS matrix."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lipopt._matrices import Array, Matrix, diagonal, is_dense
from lipopt.expr.compiler.program import Program
from lipopt.local.model import Blend, Cut, LocalModel, blended, cut_at
from lipopt.local.structure import structure_of
from lipopt.solvers.evaluator import Point
from lipopt.solvers.qp.factor import cholesky
from lipopt.solvers.structured.convexify import ROUNDING

# Cuts kept: enough to surround a point in the variables that the ops see, up to a cap, in little memory.
CUTS_PER_VARIABLE, SPARE_CUTS, MOST_CUTS, CUT_NUMBERS = 2, 10, 200, 2_000_000
# Beyond this many variables the BFGS matrix is a multiple of the identity.
MAX_BFGS = 600
# A pair is learnt only if the cosine between s and y is above this.
LEAST_COSINE = 1e-6


class Samples:
    def __init__(self, program: Program) -> None:
        self._program = program
        self.steps = structure_of(program).sampled
        self.convex = all(program.steps[number].op.convex for number in self.steps)  # type: ignore[attr-defined]
        self.cuts: list[Cut] = []
        self._support = self._variables_seen()
        numbers = sum(np.prod(program.steps[number].shape) for number in self.steps)
        wanted = min(CUTS_PER_VARIABLE * self._support.size, MOST_CUTS, CUT_NUMBERS // max(numbers, 1))
        self.capacity = int(wanted) + SPARE_CUTS
        self._matrix: Array | None = None
        self._scale = 0.0

    def _variables_seen(self) -> Array:
        if not self.steps:
            return np.zeros(0, dtype=int)
        program, wiring = self._program, self._program.magnitudes
        reached = np.zeros(wiring.outputs.stop)
        for number in reversed(range(len(program.steps))):
            step = program.steps[number]
            used = (wiring.backs[number].linear(reached) > 0).reshape(-1, step.shape[1]).any(axis=0)
            reached[step.arguments] = np.tile(used | (number in self.steps), step.shape[0])
        return np.flatnonzero(wiring.back_to_variables.linear(reached))

    def cuts_at(self, points: Sequence[Point]) -> list[Cut]:
        return [cut_at(self._program, self._program.regular(p.sweep)) for p in points if p.merit < np.inf]

    def remember(self, model: LocalModel, rows: Array, points: list[Point]) -> None:
        """Add cuts at `points`. To make room, drop first the oldest that had no weight in `rows`."""
        weights = np.zeros(len(self.cuts))
        for block in model.blocks:
            if block.cut is not None:
                np.add.at(weights, block.cut, rows[block.rows])
        new = self.cuts_at(points)
        used = weights > LEAST_COSINE * weights.max(initial=0.0)
        surplus = max(len(self.cuts) + len(new) - self.capacity, 0)
        self.cuts = [self.cuts[i] for i in np.sort(np.argsort(used, kind="stable")[surplus:])] + new

    def keep_near(self, x: Array, distances: Array) -> bool:
        """Drop the cuts from beyond `distances`, which prove nothing unless the op is convex. True if any."""
        before = len(self.cuts)
        self.cuts = [cut for cut in self.cuts if self.convex or (np.abs(cut.x - x) <= distances).all()]
        return len(self.cuts) < before

    def learn(self, model: LocalModel, blend: Blend, point: Point) -> None:
        """The BFGS update, from the change in the sampled ops' share of the subgradient."""
        program, wiring = self._program, self._program.wiring
        sweep, old = program.regular(point.sweep), blended(model.sweep, blend)
        now = blended(sweep, {number: mix for number, mix in blend.items() if number not in self.steps})
        then = [old[number] if number in self.steps else slope for number, slope in enumerate(now)]
        ends = [
            wiring.back_to_variables.linear(wiring.backward(program.steps, s, model.seed))
            for s in (now, then)
        ]
        units = model.units[self._support]
        s = (point.x - model.sweep.tape[: program.n])[self._support] / units
        y = (ends[0] - ends[1])[self._support] * units
        if not s @ y > LEAST_COSINE * np.linalg.norm(s) * np.linalg.norm(y):
            self.soften(0.5)
            return
        self._scale = float(s @ y / (s @ s))
        if s.size <= MAX_BFGS:
            matrix = self._scale * np.eye(s.size) if self._matrix is None else self._matrix
            image = matrix @ s
            matrix = matrix - np.outer(image, image / (s @ image)) + np.outer(y, y / (s @ y))
            matrix += np.diag(ROUNDING * matrix.diagonal())
            self._matrix = None if cholesky(matrix) is None else matrix

    def soften(self, factor: float) -> None:
        self._scale *= factor
        if self._matrix is not None:
            self._matrix = factor * self._matrix if factor else None

    def added_to(self, metric: Matrix) -> Matrix:
        if not self._scale:
            return metric
        support = self._support
        if self._matrix is None:
            main = np.zeros(metric.shape[0])
            main[support] = self._scale
            return metric + diagonal(main, is_dense(metric))
        rows, columns = np.repeat(support, support.size), np.tile(support, support.size)
        return metric + sparse.csr_array((self._matrix.ravel(), (rows, columns)), shape=metric.shape)
