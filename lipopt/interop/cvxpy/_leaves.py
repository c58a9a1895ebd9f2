"""CVXPY's variables and parameters as ours, with their attributes and values."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

import lipopt as lo
from lipopt import _triangle
from lipopt.interop.cvxpy._nodes import refusal
from lipopt.interop.cvxpy._sparse import Sparse, dense, expanded, summed_into

SYMMETRIC = ("symmetric", "PSD", "NSD")


def _declared(variable: Any, name: str) -> np.ndarray:
    """The mask of the entries that are "integer" or "boolean". CVXPY takes a flag, or an index of them."""
    declared, mask = variable.attributes[name], np.zeros(variable.shape, dtype=bool)
    if np.isscalar(declared):
        mask[...] = declared
    elif len(declared):
        try:
            np.atleast_1d(mask)[tuple(np.reshape(declared, (max(variable.ndim, 1), -1)))] = True
        except (IndexError, ValueError):
            what = f"{name}={declared!r} on {variable.name()}"
            raise refusal(what, "it needs a sequence of indices for each axis") from None
    return mask


def value_of(leaf: Any) -> Any:
    """The value, which may be sparse, or None. CVXPY warns if `.value` is read from a sparse leaf."""
    return leaf.value if leaf.sparse_idx is None else leaf.value_sparse


def _stand_in(leaf: Any, item: Any, shape: tuple[int, ...]) -> lo.Expression:
    """What the user gave for a leaf, as an expression of the right shape."""
    ours = lo.as_expression(item)
    if ours.shape != shape:
        raise lo.ModelError(
            f"What stands for {leaf.name()} has shape {ours.shape}, but it needs shape {shape}."
        )
    return ours


def _nonzeros(leaf: Any) -> tuple[np.ndarray, ...] | None:
    """The index of the entries that may be nonzero, or None if all may."""
    if leaf.attributes["diag"]:
        *stack, diagonal = np.indices(leaf.shape[:-1]).reshape(leaf.ndim - 1, -1)
        return *stack, diagonal, diagonal
    return None if leaf.sparse_idx is None else tuple(leaf.sparse_idx)


def _is_hermitian(variable: Any) -> bool:
    return variable.is_complex() and not variable.is_imag() and variable.is_hermitian()


def _box(variable: Any) -> list[Any]:
    """The bounds that are data."""
    sides = zip(variable.bounds or (None, None), (-np.inf, np.inf))
    return [end if side is None or isinstance(side, cp.Expression) else side for side, end in sides]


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


class _Leaf:
    """A CVXPY leaf. Our leaf `free` holds the entries that `index` picks, or all of them if that is None.

    CVXPY knows a leaf by its `.id`, which a copy or a pickle shares. `twins` holds every such object.
    """

    free: Any

    def __init__(self, leaf: Any, index: tuple[np.ndarray, ...] | None) -> None:
        self.leaf, self.twins, self._index = leaf, [leaf], index
        self.shape = leaf.shape if index is None else index[0].shape
        self.is_empty = 0 in self.shape

    def adopt(self, twin: Any) -> None:
        if twin.shape != self.leaf.shape or isinstance(twin, cp.Variable) != isinstance(
            self.leaf, cp.Variable
        ):
            raise lo.ModelError(
                f"{self.leaf!r} and {twin!r} differ but have one .id, as can happen when a pickle comes "
                "from another process. Pickle the whole problem at once."
            )
        self.twins.append(twin)

    def held(self, value: Any) -> Any:
        """Our entries of data that is a scalar, or shaped like the CVXPY leaf."""
        if self._index is None or not np.shape(value):
            return dense(value)
        if np.shape(value) != self.leaf.shape:
            raise lo.ModelError(
                f"A value for {self.leaf.name()} has shape {np.shape(value)}, "
                f"but it needs shape {self.leaf.shape}."
            )
        whole = (
            sparse.csr_array(value)
            if sparse.issparse(value) and value.ndim == 2
            else np.asarray(dense(value))
        )
        return np.ravel(dense(whole[self._index]))

    def whole(self) -> Any:
        """Our expression in the shape of the CVXPY leaf."""
        if self.is_empty:
            return np.zeros(self.leaf.shape)
        if self._index is None:
            return self.free
        if self.leaf.ndim == 2:
            return Sparse(self.leaf.shape, self._index[0], self._index[1], self.free)
        places = np.ravel_multi_index(self._index, self.leaf.shape)
        return summed_into(places, self.leaf.size, self.free).reshape(self.leaf.shape)


class Known(_Leaf):
    """A CVXPY parameter. In a problem, ours holds only the entries of a pattern.

    A lipopt Parameter is finite. So one that holds an infinite limit is `frozen`: it is taken as data.
    """

    def __init__(self, parameter: Any, given: Any, in_problem: bool) -> None:
        super().__init__(parameter, _nonzeros(parameter) if in_problem else None)
        self.frozen = self._limits() if in_problem else None
        if given is not None:
            self.free = _stand_in(parameter, given, self.shape)
        elif not self.is_empty:
            self.free = lo.Parameter(self.shape, name=parameter.name(), complex=parameter.is_complex())

    def _limits(self) -> np.ndarray | None:
        value = value_of(self.leaf)
        return np.array(dense(value)) if value is not None and np.isinf(self.held(value)).any() else None

    def is_outdated(self) -> bool:
        """Whether the parameter's new value needs a new translation."""
        return not np.array_equal(self._limits(), self.frozen)  # type: ignore[arg-type]

    def whole(self) -> Any:
        return super().whole() if self.frozen is None else self.frozen

    def load(self) -> None:
        if self.frozen is None and not self.is_empty:
            value = value_of(self.leaf)
            self.free.value = None if value is None else self.held(value)


class Unknown(_Leaf):
    """A CVXPY variable. Of a symmetric one, ours holds the upper triangle."""

    def __init__(self, variable: Any, given: Any = None) -> None:
        self._whole = {name: _declared(variable, name) for name in ("integer", "boolean")}
        if variable.is_complex() and any(mask.any() for mask in self._whole.values()):
            raise refusal(variable.name(), "it is complex and integer. Write it as a + 1j * b")
        self._is_mirrored = any(variable.attributes[name] for name in SYMMETRIC) and not _is_hermitian(
            variable
        )
        index = np.nonzero(_triangle.upper(variable.shape)) if self._is_mirrored else _nonzeros(variable)
        super().__init__(variable, index)
        if given is not None:
            self.free = _stand_in(variable, given, self.shape)
        elif not self.is_empty:
            self.free = self._new()

    def _new(self) -> lo.Variable:
        if self.leaf.attributes["complex"]:
            return lo.Variable(self.shape, name=self.leaf.name(), complex=True)
        whole = {name: self._shared(np.logical_or, mask) != 0 for name, mask in self._whole.items()}
        return lo.Variable(self.shape, name=self.leaf.name(), bounds=self._bounds(), **whole)

    def _shared(self, combine: np.ufunc, data: Any) -> Any:
        """Our entries of an attribute. Mirrored entries `combine` theirs."""
        if not self._is_mirrored:
            return self.held(data)
        return _triangle.shared(combine, np.broadcast_to(dense(data), self.leaf.shape))

    def _bounds(self) -> tuple[Any, Any]:
        """`pos` and `neg` are closed, as in CVXPY. Mirrored entries share the tighter of their bounds."""
        lower, upper = _box(self.leaf)
        has = self.leaf.attributes
        return (
            np.maximum(self._shared(np.maximum, lower), 0.0 if has["nonneg"] or has["pos"] else -np.inf),
            np.minimum(self._shared(np.minimum, upper), 0.0 if has["nonpos"] or has["neg"] else np.inf),
        )

    def _mirrored(self, entries: Any) -> Any:
        return entries[_triangle.places(self.leaf.shape)]

    def whole(self) -> Any:
        return self._mirrored(self.free) if self._is_mirrored and not self.is_empty else super().whole()

    def given(self) -> Any:
        """Our entries of the value that the variable has in CVXPY, or None."""
        values = [value for value in map(value_of, self.twins) if value is not None]
        return self.held(values[0]) if values else None

    def _solution(self) -> Any:
        """Our Variable's value in the form that CVXPY's solvers leave. One that is not used has none yet."""
        entries = np.zeros(self.shape) if self.is_empty else self.free.value
        if entries is None:
            entries = np.zeros(self.shape) if self.leaf.is_complex() else np.clip(0.0, *self.free.bounds)
        entries = np.array(entries)
        if self._index is None:
            return entries
        if self._is_mirrored:
            return self._mirrored(entries)
        if self.leaf.ndim == 2:
            listed = sparse.coo_array((entries, self._index), shape=self.leaf.shape)
            return listed.todia() if self.leaf.attributes["diag"] else listed
        value = np.zeros(self.leaf.shape, entries.dtype)
        value[self._index] = entries
        return value

    def store(self, has_point: bool) -> None:
        """Write our value into the CVXPY variable, or clear it. Its setter would refuse a rounding error."""
        for twin in self.twins:
            value = self._solution() if has_point else None
            twin.save_value(value, sparse.issparse(value))


class _Imaginary(Unknown):
    """Ours holds the imaginary parts."""

    def _new(self) -> lo.Variable:
        return lo.Variable(self.shape, name=self.leaf.name())

    def held(self, value: Any) -> Any:
        return np.imag(super().held(value))

    def whole(self) -> Any:
        return 1j * expanded(super().whole())

    def _solution(self) -> Any:
        return 1j * super()._solution()


class _Hermitian(Unknown):
    """Ours is the real part plus the imaginary one, which are its symmetric and its skew part."""

    def _new(self) -> lo.Variable:
        if np.isfinite(np.append(*self._bounds())).any():
            raise refusal(f"bounds on {self.leaf.name()}", "it is complex. Constrain its real part instead")
        return lo.Variable(self.shape, name=self.leaf.name())

    def held(self, value: Any) -> Any:
        value = super().held(value)
        return np.real(value) + np.imag(value)

    def _unpacked(self, x: Any) -> Any:
        transposed = np.swapaxes(x, -1, -2)
        return (x + transposed) / 2 + 0.5j * (x - transposed)

    def whole(self) -> Any:
        return self._unpacked(super().whole())

    def _solution(self) -> Any:
        return self._unpacked(super()._solution())


def unknown_for(variable: Any, given: Any) -> Unknown:
    kind = _Imaginary if variable.is_imag() else _Hermitian if _is_hermitian(variable) else Unknown
    return kind(variable, given)
