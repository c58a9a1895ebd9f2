"""A user's function of real numbers, with its own derivatives or with finite differences."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import lipopt as lo

# The relative step. A kink is blurred over this distance, so it is shorter than is usual for central
# differences, while a slope keeps about eight digits.
STEP = 1e-8


def _real(answer: Any, what: str) -> np.ndarray:
    array = np.asarray(answer.toarray() if sparse.issparse(answer) else answer)
    if array.dtype.kind not in "fiub":
        raise lo.ModelTypeError(f"{what} returned {answer!r}. It must return real numbers.")
    return array.astype(float)


class Function:
    """`fun(x, *args)` as a flat vector. It is called at points within `bounds` only."""

    def __init__(
        self, name: str, fun: Callable[..., Any], jac: Any, args: Any, bounds: tuple[np.ndarray, np.ndarray]
    ) -> None:
        if not callable(fun):
            raise lo.ModelTypeError(f"{name} must be a function, not {fun!r}.")
        self.name, self.fun, self.args, self.bounds = name, fun, tuple(args), bounds
        self.jac = jac if callable(jac) else None
        self.calls = 0
        self._size: int | None = None
        self._latest: tuple[bytes, np.ndarray, np.ndarray] | None = None

    def values(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        answer = self.fun(x.copy(), *self.args)
        if isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0]) < np.ndim(answer[1]):
            raise lo.ModelTypeError(f"{self.name} returned a pair. For (value, gradient), pass jac=True.")
        values = _real(answer, self.name).ravel()
        if self._size not in (None, values.size):
            raise lo.ModelError(f"{self.name} returned {self._size} numbers, and then {values.size}.")
        self._size = values.size
        return values

    def expression(self, x: lo.Variable) -> lo.Expression:
        """The function as a vector of opaque entries, which share one call at each point."""
        size = self.values(x.value).size if self._size is None else self._size
        entries = [lo.function(partial(self._entry, row), x) for row in range(size)]
        return lo.stack(entries) if entries else lo.as_expression(np.zeros(0))

    def _entry(self, row: int, x: np.ndarray) -> tuple[float, np.ndarray]:
        latest = self._latest
        if latest is None or latest[0] != x.tobytes():
            values = self.values(x)
            latest = self._latest = x.tobytes(), values, self._jacobian(x, values)
        return latest[1][row], latest[2][row]

    def _jacobian(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        shape = values.size, x.size
        if not np.isfinite(values).all():  # the solver steps back from such a point
            return np.zeros(shape)
        if self.jac is None:
            return np.column_stack([self._difference(x, values, i) for i in range(x.size)])
        jacobian = _real(self.jac(x.copy(), *self.args), f"The jac of {self.name}")
        if jacobian.size != values.size * x.size or (min(shape) > 1 and jacobian.shape != shape):
            wanted = shape if values.size > 1 else x.shape
            raise lo.ModelError(f"The jac of {self.name} has shape {jacobian.shape}, but needs {wanted}.")
        return jacobian.reshape(shape)

    def _difference(self, x: np.ndarray, values: np.ndarray, i: int) -> np.ndarray:
        """A central difference, which is one-sided at a bound or at the edge of the domain."""
        ends = []
        for sign in (-1, 1):
            point = x.copy()
            moved = x[i] + sign * STEP * max(1.0, abs(x[i]))
            point[i] = min(max(moved, self.bounds[0][i]), self.bounds[1][i])
            there = values if point[i] == x[i] else self.values(point)
            ends.append((point[i], there) if np.isfinite(there).all() else (x[i], values))
        (left, below), (right, above) = ends
        return (above - below) / (right - left) if right > left else np.zeros(values.size)
