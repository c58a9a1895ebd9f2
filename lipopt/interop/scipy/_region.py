"""Where the user's functions may be called: within the bounds, and the linear rows marked keep_feasible."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

import lipopt as lo

# The user adds a row up in another order, so a point is held this share of the row's terms inside it.
MARGIN = 16 * float(np.finfo(float).eps)


def _side(limits: Any, default: float) -> np.ndarray:
    return np.array([default if limit is None else np.asarray(limit).item() for limit in limits], dtype=float)


def read_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper bounds, from a Bounds or from a pair for each variable."""
    try:
        if hasattr(bounds, "lb"):
            pairs = list(zip(*map(np.ravel, np.broadcast_arrays(bounds.lb, bounds.ub))))
        else:
            pairs = [(low, high) for low, high in (() if bounds is None else bounds)]
        lows, highs = zip(*(pairs or [(None, None)]))
        lower, upper = _side(lows, -np.inf), _side(highs, np.inf)
    except (TypeError, ValueError):
        raise lo.ModelTypeError("bounds must be a Bounds, or a (min, max) pair for each variable.") from None
    if lower.size not in (1, size):
        raise lo.ModelError(f"There are {lower.size} bounds for {size} variables. Give one pair for each.")
    return np.resize(lower, size), np.resize(upper, size)


def kept_rows(constraint: Any) -> tuple[Any, np.ndarray]:
    """The inequalities of a LinearConstraint that are to be kept feasible, as `rows @ x <= limits`."""
    matrix, kept = sparse.csr_array(constraint.A), constraint.keep_feasible & (constraint.lb < constraint.ub)
    limits = np.concatenate([constraint.ub, -constraint.lb])
    chosen = np.flatnonzero(np.tile(kept, 2) & np.isfinite(limits))
    return sparse.vstack([matrix, -matrix], format="csr")[chosen], limits[chosen]


class Region:
    """The points between `lower` and `upper` that satisfy each (rows, limits) of `walls`."""

    def __init__(
        self, lower: np.ndarray, upper: np.ndarray, walls: Sequence[tuple[Any, np.ndarray]], start: np.ndarray
    ) -> None:
        self.lower, self.upper = lower, upper
        self._limits = np.concatenate([np.zeros(0), *(limits for _, limits in walls)])
        self.centre: np.ndarray | None = None  # well inside the walls, if there are any and they leave room
        if self._limits.size:
            self._rows = sparse.vstack([rows for rows, _ in walls], format="csr")
            self._sizes = abs(self._rows)
            self.centre = self._deep_point(start)

    def _deep_point(self, start: np.ndarray) -> np.ndarray | None:
        """The centre of a cube that fits inside the walls, and that is half as wide as the widest."""
        from scipy.optimize import linprog

        reach = self._sizes @ (np.maximum(np.abs(start), 1.0) * (self.lower < self.upper))
        n, box = start.size, [*zip(self.lower, self.upper)]
        table = sparse.hstack([self._rows, reach[:, None]])
        widest = linprog(np.append(np.zeros(n), -1.0), table, self._limits, bounds=[*box, (0, 1)])
        if not widest.success or widest.x[-1] <= 0:
            return None
        # Of such centres take the one nearest to the start, in the 1-norm.
        eye = sparse.eye_array(n)
        table = sparse.block_array([[self._rows, None], [eye, -eye], [-eye, -eye]])
        limits = np.concatenate([self._limits - reach * widest.x[-1] / 2, start, -start])
        nearest = linprog(np.repeat([0.0, 1.0], n), table, limits, bounds=box + [(0, None)] * n)
        return np.clip((nearest if nearest.success else widest).x[:n], self.lower, self.upper)

    def pulled(self, x: np.ndarray, room: Any = 0.0) -> np.ndarray:
        """`x` moved inside, far enough that each entry can then change by `room` without meeting a wall."""
        x = np.minimum(np.maximum(x, self.lower), self.upper)
        if self.centre is None:
            return x
        terms = self._sizes @ (np.abs(x) + np.abs(self.centre)) + np.abs(self._limits)
        excess = self._rows @ x - self._limits + MARGIN * terms + self._sizes @ (room * np.ones(x.size))
        gain = self._rows @ (x - self.centre)
        broken = (excess > 0) & (gain > 0)
        share = min(np.max(excess[broken] / gain[broken], initial=0.0), 1.0)
        return np.clip(x + share * (self.centre - x), self.lower, self.upper)

    def towards(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """`step`, with each entry that would cross a bound turned to the side that has more room."""
        above, below = self.upper - x, x - self.lower
        size = np.abs(step)
        fits = size <= np.where(step > 0, above, below)
        return np.where(
            fits, step, np.where(above >= below, np.minimum(size, above), -np.minimum(size, below))
        )
