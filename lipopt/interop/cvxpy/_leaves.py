"""CVXPY's variables and parameters as ours, with their attributes and values."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

import lipopt as lo
from lipopt.interop.cvxpy._nodes import refusal

NOT_REAL = "its unknowns and data are real. Write the real and imaginary parts separately"
NOT_CONTINUOUS = "its unknowns are continuous. Drop the attribute, or use a mixed-integer solver"
REFUSED_ATTRIBUTES = {
    **dict.fromkeys(("complex", "imag", "hermitian"), NOT_REAL),
    **dict.fromkeys(("integer", "boolean"), NOT_CONTINUOUS),
}
SYMMETRIC = ("symmetric", "PSD", "NSD")
ZERO = -1  # the source of an entry that is always zero


def dense(data: Any) -> Any:
    return data.toarray() if sparse.issparse(data) else data


def check_attributes(leaf: Any) -> None:
    is_variable = isinstance(leaf, cp.Variable)
    for name, reason in REFUSED_ATTRIBUTES.items():
        declared = leaf.attributes[name]  # a flag, or the indices that it applies to
        if (declared if np.isscalar(declared) else len(declared)) and (is_variable or reason == NOT_REAL):
            raise refusal(f"{leaf.name()}, which is declared {name}", reason)


def value_of(leaf: Any) -> Any:
    """The value as dense data, or None. CVXPY warns if `.value` is read from a sparse leaf."""
    return dense(leaf.value if leaf.sparse_idx is None else leaf.value_sparse)


def stand_in(leaf: Any, item: Any, shape: tuple[int, ...]) -> lo.Expression:
    """What the user gave for a leaf, as an expression of the right shape."""
    ours = lo.as_expression(item)
    if ours.shape != shape:
        raise lo.ModelError(
            f"What stands for {leaf.name()} has shape {ours.shape}, but it needs shape {shape}."
        )
    return ours


def _sources(variable: Any) -> np.ndarray | None:
    """For each entry, the flat position of the entry that it equals, or ZERO. None if all are free."""
    places = np.arange(variable.size).reshape(variable.shape)
    if any(variable.attributes[name] for name in SYMMETRIC):
        return np.minimum(places, places.swapaxes(-1, -2))
    if variable.attributes["diag"]:
        return np.where(np.eye(variable.shape[-1], dtype=bool), places, ZERO)
    if variable.sparse_idx is None:
        return None
    sources = np.full(variable.shape, ZERO)
    sources[variable.sparse_idx] = places[variable.sparse_idx]
    return sources


def _box(variable: Any) -> tuple[np.ndarray, np.ndarray]:
    """The bounds that are data, from `bounds` and the signs. `pos` and `neg` are closed, as in CVXPY."""
    sides = []
    for side, default in zip(variable.bounds or (None, None), (-np.inf, np.inf)):
        data = default if side is None or isinstance(side, cp.Expression) else dense(side)
        sides.append(np.broadcast_to(data, variable.shape))
    lower, upper = sides
    if variable.attributes["nonneg"] or variable.attributes["pos"]:
        lower = np.maximum(lower, 0.0)
    if variable.attributes["nonpos"] or variable.attributes["neg"]:
        upper = np.minimum(upper, 0.0)
    return lower, upper


def implied_constraints(variable: Any) -> list[Any]:
    """The attributes that are neither bounds made of data nor a pattern, as CVXPY constraints."""
    lower, upper = variable.bounds or (None, None)
    implied = [variable >= lower] if isinstance(lower, cp.Expression) else []
    if isinstance(upper, cp.Expression):
        implied.append(variable <= upper)
    if variable.attributes["PSD"]:
        implied.append(variable >> 0)
    if variable.attributes["NSD"]:
        implied.append(variable << 0)
    return implied


class Unknown:
    """A CVXPY variable. `free` is our Variable, which holds only the free entries of a pattern."""

    def __init__(self, variable: Any, free: Any = None) -> None:
        check_attributes(variable)
        self.variable = variable
        self._sources = sources = _sources(variable)
        if sources is not None:
            self._kept = np.unique(sources[sources != ZERO])
            self._slots = np.where(sources == ZERO, self._kept.size, np.searchsorted(self._kept, sources))
        self.shape = variable.shape if sources is None else self._kept.shape
        self.free: Any = self._new() if free is None else stand_in(variable, free, self.shape)

    def _new(self) -> lo.Variable:
        lower, upper = _box(self.variable)
        if self._sources is not None:
            # Entries that are tied together share the tightest of their bounds.
            low, high = np.full(self._kept.size + 1, -np.inf), np.full(self._kept.size + 1, np.inf)
            np.maximum.at(low, self._slots, lower)
            np.minimum.at(high, self._slots, upper)
            lower, upper = low[:-1], high[:-1]
        return lo.Variable(self.shape, name=self.variable.name(), bounds=(lower, upper))

    def whole(self) -> lo.Expression:
        """Our expression in the shape of the CVXPY variable."""
        return self.free if self._sources is None else lo.hstack([self.free, 0.0])[self._slots]

    def start_at(self, value: Any) -> None:
        """Set our Variable from a value in the shape of the CVXPY variable, or None."""
        if value is not None and self._sources is not None:
            if np.shape(value) != self.variable.shape:
                raise lo.ModelError(
                    f"The value of {self.variable.name()} has shape {np.shape(value)}, "
                    f"but it needs shape {self.variable.shape}."
                )
            value = np.ravel(dense(value))[self._kept]
        self.free.value = value

    def solution(self) -> Any:
        """The value of our Variable in the form that CVXPY's solvers leave."""
        value = np.array(self.free.value)
        if self._sources is not None:
            value = np.append(value, 0.0)[self._slots]
        return sparse.dia_array(value) if self.variable.attributes["diag"] else value
