"""Matrices with few entries that are not data: sparse and diagonal leaves, and `diag` of a vector.

They stay sparse through sums, scalings and products. Any other atom gets the whole matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

import lipopt as lo


def dense(data: Any) -> Any:
    return data.toarray() if sparse.issparse(data) else data


def is_complex(x: Any) -> bool:
    return lo.real(x) is not x if isinstance(x, lo.Expression) else np.iscomplexobj(x)


def has_infinity(x: Any) -> bool:
    return not isinstance(x, lo.Expression) and bool(np.isinf(x.data if sparse.issparse(x) else x).any())


def summed_into(places: np.ndarray, size: int, terms: lo.Expression) -> lo.Expression:
    """`size` rows, of which row `places[k]` gets the row k of `terms` added to it."""
    count = len(places)
    return sparse.csr_array((np.ones(count), (places, np.arange(count))), shape=(size, count)) @ terms


@dataclass(frozen=True, eq=False)
class Sparse:
    """The sum, over k, of `entries[k]` at the place (`rows[k]`, `columns[k]`)."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    entries: Any

    @cached_property
    def whole(self) -> lo.Expression:
        height, width = self.shape
        places = self.rows.astype(np.int64) * width + self.columns
        return summed_into(places, height * width, self.entries).reshape(self.shape)

    def transposed(self) -> "Sparse":
        return Sparse(self.shape[::-1], self.columns, self.rows, self.entries)

    def holding(self, entries: Any) -> "Sparse":
        return Sparse(self.shape, self.rows, self.columns, entries)

    def picked(self, x: Any) -> Any:
        """The entries of `x` at these places."""
        x = expanded(x)
        if sparse.issparse(x):
            return np.ravel(dense(sparse.csr_array(x)[self.rows, self.columns]))
        return np.broadcast_to(x, self.shape)[self.rows, self.columns] if x.ndim else x

    def times(self, x: Any) -> lo.Expression:
        entries = self.entries if x.ndim == 1 else self.entries[:, None]
        return summed_into(self.rows, self.shape[0], entries * dense(x)[self.columns])


def expanded(x: Any) -> Any:
    return x.whole if isinstance(x, Sparse) else x


def _diagonal(node: Any, x: Any) -> Sparse:
    places = np.arange(x.size)
    return Sparse(node.shape, places + max(-node.k, 0), places + max(node.k, 0), lo.reshape(x, -1))


def _transposed(node: Any, a: Sparse) -> Sparse:
    return a if node.axes is not None and node.axes[0] % 2 == 0 else a.transposed()


def _listed(data: Any) -> Sparse:
    listed = sparse.coo_array(data)
    return Sparse(listed.shape, listed.row, listed.col, listed.data)


def _added(node: Any, *terms: Any) -> Sparse | None:
    parts = [_listed(term) if sparse.issparse(term) else term for term in terms]
    if not all(isinstance(part, Sparse) and part.shape == node.shape for part in parts):
        return None
    rows, columns, entries = zip(*((part.rows, part.columns, part.entries) for part in parts))
    return Sparse(node.shape, np.concatenate(rows), np.concatenate(columns), lo.concatenate(entries))


def _multiplied(node: Any, a: Any, b: Any) -> Sparse | None:
    a, b = (a, b) if isinstance(a, Sparse) else (b, a)
    return a.holding(a.entries * a.picked(b)) if a.shape == node.shape else None


def _divided(node: Any, a: Any, b: Any) -> Sparse | None:
    return a.holding(a.entries / a.picked(b)) if isinstance(a, Sparse) and a.shape == node.shape else None


def _product(node: Any, a: Any, b: Any) -> lo.Expression | None:
    if not all(arg.ndim in (1, 2) for arg in node.args):
        return None
    return a.times(expanded(b)) if isinstance(a, Sparse) else b.transposed().times(a.T).T


def _quad_form(node: Any, x: Any, p: Any) -> lo.Expression:
    x = lo.reshape(expanded(x), -1)
    return lo.conj(x) @ (p.times(x) if isinstance(p, Sparse) else p @ x)


def _sum(node: Any, a: Sparse) -> lo.Expression:
    if np.size(node.axis) == 2 or node.axis is None:
        return lo.sum(a.entries)
    a = a if np.ravel(node.axis)[0] % 2 else a.transposed()
    return summed_into(a.rows, a.shape[0], a.entries)


# A rule applies where an operand is Sparse, and returns None if it needs the whole matrix after all.
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("psd_wrap", "nsd_wrap", "symmetric_wrap", "hermitian_wrap"), lambda node, a: a),
    "NegExpression": lambda node, a: a.holding(-a.entries),
    "transpose": _transposed,
    "AddExpression": _added,
    "multiply": _multiplied,
    "DivExpression": _divided,
    "MulExpression": _product,
    "QuadForm": _quad_form,
    "Sum": _sum,
    "Trace": lambda node, a: (a.rows == a.columns) @ a.entries,
}


def kept_sparse(name: str, node: Any, values: list[Any]) -> Any:
    """The atom `name` of these values, if it can be had without a whole matrix. Otherwise None."""
    if name == "diag_vec":
        return _diagonal(node, expanded(values[0]))
    applies = name in _RULES and any(isinstance(value, Sparse) for value in values)
    return _RULES[name](node, *values) if applies else None
