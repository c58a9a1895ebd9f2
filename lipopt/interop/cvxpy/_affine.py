"""Rules for the atoms that add, multiply or rearrange entries."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

import lipopt as lo
from lipopt.interop.cvxpy._sparse import summed_into

Rule = Callable[..., Any]

REARRANGING = (
    *("index", "special_index", "reshape", "transpose"),
    *("Promote", "broadcast_to", "diag_mat", "upper_tri"),
)
JOINING = ("Hstack", "Vstack", "Concatenate")
# These only tell CVXPY something about the argument.
UNCHANGING = (
    *("nonneg_wrap", "nonpos_wrap", "psd_wrap", "nsd_wrap"),
    *("symmetric_wrap", "hermitian_wrap", "skew_symmetric_wrap"),
)


def flat(x: Any, order: str = "C") -> lo.Expression:
    return lo.reshape(x, -1, order=order)


def _picks(node: Any) -> np.ndarray:
    """Where each entry comes from, among the arguments laid end to end. CVXPY's own code works it out."""
    ends = np.cumsum([arg.size for arg in node.args])
    places = [np.arange(end - arg.size, end).reshape(arg.shape) for arg, end in zip(node.args, ends)]
    return np.asarray(node.numeric(places)).astype(int).reshape(node.shape)


def _rearranged(node: Any, x: lo.Expression) -> lo.Expression:
    x = x if x.ndim else flat(x)
    return x[np.unravel_index(_picks(node), x.shape)]


def _joined(node: Any, *parts: Any) -> lo.Expression:
    return lo.concatenate(parts, axis=None)[_picks(node)]


def _matmul(node: Any, a: Any, b: Any) -> lo.Expression:
    a = lo.as_expression(a)
    return a @ b if all(arg.ndim for arg in node.args) else a * b


def _entries(x: Any) -> tuple[np.ndarray, Any]:
    """The flat positions of the entries that may be nonzero, and those entries."""
    if isinstance(x, lo.Expression):
        return np.arange(x.size), flat(x)
    listed = sparse.coo_array(x if sparse.issparse(x) else np.atleast_2d(x))
    return np.ravel_multi_index(listed.coords, listed.shape), listed.data


def _pairwise(node: Any, a: Any, b: Any, target: Rule) -> lo.Expression:
    """The product of entry i of `a` and entry j of `b` is added to the flat entry `target(i, j)`."""
    (i, left), (j, right) = _entries(a), _entries(b)
    rows = target(i[:, None], j[None, :]).ravel()
    if not rows.size:
        return lo.as_expression(np.zeros(node.shape))
    return summed_into(rows, node.size, flat(lo.outer(left, right)))


def _kron(node: Any, a: Any, b: Any) -> lo.Expression:
    (_, width), (rows, columns) = (arg.shape for arg in node.args)

    def target(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return (i // width * rows + j // columns) * node.shape[1] + i % width * columns + j % columns

    return _pairwise(node, a, b, target)


def _sum(node: Any, x: lo.Expression) -> lo.Expression:
    return lo.sum(x, axis=node.axis) if x.ndim else x


RULES: dict[str, Any] = {
    **dict.fromkeys(REARRANGING, _rearranged),
    **dict.fromkeys(JOINING, _joined),
    **dict.fromkeys(UNCHANGING, lambda node, x: x),
    **dict.fromkeys(("conv", "convolve"), lambda node, a, b: _pairwise(node, a, b, operator.add)),
    **dict.fromkeys(("real", "imag", "conj"), lambda node, x: getattr(lo, type(node).__name__)(x)),
    "AddExpression": lambda node, *terms: functools.reduce(operator.add, map(lo.as_expression, terms)),
    "NegExpression": lambda node, x: -x,
    "multiply": lambda node, a, b: lo.as_expression(a) * b,
    "DivExpression": lambda node, a, b: lo.as_expression(a) / b,
    "MulExpression": _matmul,
    "kron": _kron,
    "Sum": _sum,
    "cumsum": lambda node, x: lo.cumsum(x, axis=node.axis if x.ndim else None),
    "Trace": lambda node, x: lo.sum(x[..., np.arange(x.shape[-1]), np.arange(x.shape[-1])], axis=-1),
}
