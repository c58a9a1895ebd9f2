"""The coordinates that steps are measured in."""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, Matrix, scaled, widened


class Basis(NamedTuple):
    """A step w moves the variables by `units * w`, or by `matrix @ w` if there is a matrix."""

    units: Array
    matrix: Array | None = None
    size: float = 0.0  # with a matrix: about how much a step of length one changes the model

    def step(self, w: Array) -> Array:
        return self.units * w if self.matrix is None else self.matrix @ w

    def coordinates(self, d: Array) -> Array:
        if self.matrix is None:
            return d / self.units
        sizes = np.abs(self.matrix).max(axis=1)
        return np.linalg.solve(self.matrix / sizes[:, None], d / sizes)

    def slopes(self, gradient: Array) -> Array:
        return gradient * self.units if self.matrix is None else gradient @ self.matrix

    def columns(self, jacobian: Matrix) -> Matrix:
        """A Jacobian by the variables, as one by the coordinates. Any further columns stay."""
        n, width = self.units.size, jacobian.shape[1]
        if self.matrix is not None:
            return widened(jacobian[:, :n] @ self.matrix, width)
        if (self.units == 1).all():
            return jacobian
        return scaled(jacobian, None, np.append(self.units, np.ones(width - n)))
