"""The term of a norm. Its multipliers lie in the ball of the dual norm, or in the cone of such balls."""

from dataclasses import dataclass

import numpy as np

from lipopt._matrices import Array, norms
from lipopt.solvers.qp.sets import Derivative, Measures, Outer, Projection


@dataclass
class Balls:
    """The `p`-norm of each run of `length` rows, times its cap.

    Without caps each run has one more row t, and is the constraint that its norm plus t is at most zero.
    """

    count: int
    length: int
    caps: Array | None
    p: float = 2.0

    @property
    def size(self) -> int:
        return self.count * (self.length + (self.caps is None))

    def project(self, v: Array, weight: float = 0.0) -> Projection:
        """For a p other than 2 the multipliers are only scaled into their set, which is not the nearest."""
        table = v.reshape(self.count, -1)
        lengths = norms(table[:, : self.length], self.p / (self.p - 1))
        if self.caps is None:
            radii = np.maximum(np.maximum((lengths + table[:, -1]) / 2, table[:, -1]), 0)
        else:
            radii = self.caps
        shrink = np.where(lengths > radii, radii / lengths, 1.0 * (radii > 0))
        y = table * shrink[:, None]
        if self.caps is None:
            y[:, -1] = radii

        def derivative() -> Derivative:
            rim = np.flatnonzero((lengths > radii) & (radii > 0))
            diagonal = np.repeat(shrink[:, None], table.shape[1], axis=1)
            unit = table[rim] / lengths[rim, None]
            group = np.repeat(np.arange(rim.size), table.shape[1])
            rows = (rim[:, None] * table.shape[1] + np.arange(table.shape[1])).ravel()
            if self.caps is not None:
                return Derivative(diagonal.ravel(), (Outer(group, rows, unit.ravel(), -shrink[rim]),))
            diagonal[rim, -1] = unit[:, -1] = 0
            radial = Outer(group, rows, unit.flatten(), -shrink[rim])
            unit[:, -1] = 1
            return Derivative(
                diagonal.ravel(), (radial, Outer(group, rows, unit.ravel(), np.full(rim.size, 0.5)))
            )

        return y.ravel(), derivative

    def measure(self, z: Array, y: Array) -> Measures:
        z, y = z.reshape(self.count, -1), y.reshape(self.count, -1)
        lengths = norms(z[:, : self.length], self.p)
        aligned = np.einsum("ij,ij->i", z[:, : self.length], y[:, : self.length])
        if self.caps is not None:
            return Measures(float(self.caps @ lengths), abs((self.caps * lengths - aligned).sum()), 0.0)
        excess = lengths + z[:, -1]
        gap = abs((y[:, -1] * lengths - aligned).sum()) + y[:, -1] @ np.abs(excess)
        return Measures(0.0, gap, excess.max(initial=0.0))
