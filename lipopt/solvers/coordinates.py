"""The coordinates that a task is solved in, and its linear constraints as limits on a step in them.

`scaling.py` and `preconditioning.py` choose coordinates. Points stay in the user's variables, and only steps
and slopes are transformed, so there is no way back to take.
"""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import (
    NONE,
    Array,
    Matrix,
    anywhere,
    favours_dense,
    reciprocal,
    row_norms,
    scaled,
    selection,
    stack_rows,
    stored,
)
from lipopt.local.basis import Basis
from lipopt.solvers.polyhedron import Polyhedron


class Coordinates(NamedTuple):
    basis: Basis
    x: Array  # where they were measured
    natural_step: Array  # for each variable
    row_scales: Array  # turn the nonlinear constraints' violations into distances
    slopes: Array  # how strongly each variable moves the objective nearby
    length: float = 1.0  # the size of the start, in the basis. Up to 1, that is the natural step.
    slope: float = 1.0  # the typical change of the objective for a step of one there
    made_from: "Coordinates | None" = None  # if these are preconditioned
    is_undecidable: bool = False  # whether rounding may have wiped a direction out of them

    @property
    def units(self) -> Array:
        """A change of units[i] in any variable i moves the model about equally."""
        return self.basis.units

    @property
    def is_preconditioned(self) -> bool:
        return self.made_from is not None

    @property
    def plain(self) -> "Coordinates":
        """These without any preconditioning."""
        return self.made_from or self

    def distances(self, x: Array) -> Array:
        """How far each variable might reasonably move from `x`. Most radii are shares of these."""
        return np.abs(x) + self.natural_step

    def is_far_from(self, x: Array) -> bool:
        """Whether some variable has more than doubled its distance, or halved it, since."""
        return anywhere(np.abs(np.log2(self.distances(x) / self.distances(self.x))) > 1)


class StepLimits(NamedTuple):
    """What a step d, in the basis, must meet: lower <= d <= upper, and rows @ d <= slack.

    After the `inequalities` the rows are equations. Each has length one.
    """

    rows: Matrix
    magnitudes: Matrix
    slack: Array
    inequalities: int
    tolerance: Array
    lower: Array
    upper: Array
    holds: bool  # whether the point itself meets them

    @property
    def free(self) -> bool:
        return not self.slack.size


class StepRows:
    """The polyhedron's rows, for steps in a `basis`. If that mixes the variables, bounds become rows too."""

    def __init__(self, polyhedron: Polyhedron, basis: Basis) -> None:
        self._polyhedron, self._basis, n = polyhedron, basis, basis.units.size
        self._low = self._high = NONE
        blocks = [polyhedron.matrix[polyhedron.general]] if polyhedron.general.size else []
        if basis.matrix is not None:
            self._low, self._high = map(np.flatnonzero, np.isfinite([polyhedron.lower, polyhedron.upper]))
            blocks = [selection(self._low, n, -1.0), selection(self._high, n), *blocks]
        self._rows, self._scale = np.zeros((0, n)), np.zeros(0)
        if blocks:
            rows = stack_rows(blocks)
            rows = basis.columns(stored(rows, favours_dense(rows.nnz, *rows.shape)))
            self._scale = reciprocal(row_norms(rows))
            self._rows = scaled(rows, self._scale)
        self._magnitudes = abs(self._rows)
        self._inequalities = self._scale.size - int(polyhedron.is_equal[polyhedron.general].sum())

    def around(self, x: Array, step: Array, reach: Array | float = np.inf) -> StepLimits:
        """The limits on a step from `x` that moves no variable by more than `reach`."""
        polyhedron, units = self._polyhedron, self._basis.units
        slack, tolerance, holds = polyhedron.slacks(x, step)
        lower, upper = np.maximum(polyhedron.lower - x, -reach), np.minimum(polyhedron.upper - x, reach)
        if self._basis.matrix is not None:
            sides = np.concatenate([-lower[self._low], upper[self._high]])
            slack, tolerance = np.concatenate([sides, slack]), np.concatenate([0 * sides, tolerance])
            lower, upper = lower - np.inf, upper + np.inf
        slack, tolerance = slack * self._scale, tolerance * self._scale
        return StepLimits(
            self._rows,
            self._magnitudes,
            slack,
            self._inequalities,
            tolerance,
            lower / units,
            upper / units,
            holds,
        )

    def forces(self, rows: Array, bounds: Array) -> tuple[Array, Array]:
        """A QP's multipliers in the user's units: those of all the polyhedron's rows, and of its bounds."""
        own = rows[: self._scale.size] * self._scale
        low, sides = self._low.size, self._low.size + self._high.size
        of_rows, of_bounds = np.zeros(self._polyhedron.limit.size), bounds / self._basis.units
        of_rows[self._polyhedron.general] = own[sides:]
        of_bounds[self._low] -= own[:low]
        of_bounds[self._high] += own[low:sides]
        return of_rows, of_bounds
