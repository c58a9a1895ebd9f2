"""A damped BFGS matrix, which `cuts.py` keeps for the curvature of the opaque ops."""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, add, from_triplets, is_dense
from lipopt.local.lagrangian import SHARED, Multipliers
from lipopt.local.model import LocalModel
from lipopt.solvers.evaluator import Point
from lipopt.solvers.qp.factor import cholesky
from lipopt.solvers.qp.form import Hessian
from lipopt.solvers.sqp.inertia import ROUNDING

# Beyond this many variables the matrix is a multiple of the identity.
MAX_BFGS = 600
# Powell's damping keeps at least this share of the curvature along a step.
LEAST_CURVATURE = 0.2


class BFGS(NamedTuple):
    support: Array  # the variables that it covers
    scale: float = 0.0  # the curvature along the last step, which stands in where there is no matrix
    matrix: Array | None = None

    def softened(self, factor: float) -> "BFGS":
        return BFGS(self.support, factor * self.scale, None if self.matrix is None else factor * self.matrix)

    def updated(self, model: LocalModel, last: Multipliers, point: Point) -> "BFGS":
        units = model.basis.units[self.support]
        s = (point.x - model.sweep.tape[: point.x.size])[self.support] / units
        y = _change_of_gradient(model, last, point)[self.support] * units
        if self.matrix is None and not s @ y > SHARED * np.linalg.norm(s) * np.linalg.norm(y):
            return self.softened(0.5)
        scale = float(s @ y / (s @ s))
        if s.size > MAX_BFGS or not s.any():
            return self._replace(scale=scale) if scale > 0 else self
        matrix = scale * np.eye(s.size) if self.matrix is None else self.matrix
        image = matrix @ s
        if s @ y < LEAST_CURVATURE * (s @ image):
            y = image + (1 - LEAST_CURVATURE) * (s @ image) / (s @ image - s @ y) * (y - image)
        matrix = matrix - np.outer(image, image / (s @ image)) + np.outer(y, y / (s @ y))
        matrix += np.diag(ROUNDING * matrix.diagonal())
        return BFGS(self.support, float(s @ y / (s @ s)), None if cholesky(matrix) is None else matrix)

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


def _change_of_gradient(model: LocalModel, last: Multipliers, point: Point) -> Array:
    """That of the opaque ops' share of the Lagrangian, from the model's point to this one."""
    program, change = model.program, np.zeros(last.arguments.size)
    sweep = program.regular(point.sweep)
    for number in model.structure.sampled:
        step = program.steps[number]
        step.op.pull(
            sweep.slopes[number], last.tape[step.results], change[step.arguments].reshape(step.shape)
        )
        change[step.arguments] -= last.arguments[step.arguments]
    return program.adjoints(sweep.slopes, 0 * sweep.outputs, change)[1]
