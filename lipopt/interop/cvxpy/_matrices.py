"""Rules for the atoms of whole matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np

import lipopt as lo
from lipopt.interop.cvxpy import _matrix_functions as functions


def symmetric_part(x: Any) -> lo.Expression:
    x = lo.as_expression(x)
    return (x + x.T) / 2


def mirrored(x: Any) -> lo.Expression:
    """The symmetric matrix with this lower triangle, which is all that CVXPY's eigenvalue atoms read."""
    x = lo.as_expression(x)
    rows, columns = np.indices(x.shape)
    return x[np.maximum(rows, columns), np.minimum(rows, columns)]


def each_matrix(rule: Callable[[lo.Expression], lo.Expression], x: lo.Expression) -> lo.Expression:
    """A scalar `rule` of each matrix in a stack."""
    if x.ndim == 2:
        return rule(x)
    return lo.stack([rule(x[place]) for place in np.ndindex(x.shape[:-2])]).reshape(x.shape[:-2])


def _lambda_max(x: lo.Expression) -> lo.Expression:
    return lo.lambda_max(mirrored(x))


def _lambda_sum_largest(node: Any, x: lo.Expression) -> lo.Expression:
    return each_matrix(lambda part: lo.function(functions.lambda_sum_largest, mirrored(part), node.k), x)


def _matrix_frac(x: Any, p: Any) -> lo.Expression:
    p = symmetric_part(p)
    return lo.function(functions.matrix_frac, lo.reshape(x, (len(p), -1)), p)


def _quantum_rel_entr(node: Any, x: Any, y: Any) -> lo.Expression:
    x, y = symmetric_part(x), symmetric_part(y)
    return -lo.function(functions.von_neumann_entr, x) - lo.function(functions.trace_x_log_y, x, y)


def _eye_minus_inv(node: Any, x: lo.Expression) -> lo.Expression:
    """By elimination. The atom is for a positive X of spectral radius below 1, where no pivot is zero."""
    size = len(x)
    table = lo.hstack([np.eye(size) - x, np.eye(size)])
    for _ in range(size):
        row = table[0, 1:] / table[0, 0]
        table = lo.vstack([table[1:, 1:] - lo.outer(table[1:, 0], row), row])
    return table


def _as_matrix(x: lo.Expression) -> lo.Expression:
    return x if x.ndim == 2 else x.reshape((-1, 1))


RULES: dict[str, Callable[..., Any]] = {
    "QuadForm": lambda node, x, p: lo.quad_form(x, p),
    "sigma_max": lambda node, x: lo.sigma_max(_as_matrix(x)),
    "normNuc": lambda node, x: lo.norm_nuc(_as_matrix(x)),
    "lambda_max": lambda node, x: each_matrix(_lambda_max, x),
    "lambda_sum_largest": _lambda_sum_largest,
    "condition_number": lambda node, x: _lambda_max(x) / -_lambda_max(-x),
    "gen_lambda_max": lambda node, a, b: lo.function(functions.gen_lambda_max, mirrored(a), mirrored(b)),
    "pf_eigenvalue": lambda node, x: lo.function(functions.pf_eigenvalue, x),
    "log_det": lambda node, x: lo.function(functions.log_det, symmetric_part(x)),
    "MatrixFrac": lambda node, x, p: _matrix_frac(x, p),
    "tr_inv": lambda node, x: _matrix_frac(np.eye(len(x)), x),
    "von_neumann_entr": lambda node, x: lo.function(functions.von_neumann_entr, mirrored(x)),
    "quantum_rel_entr": _quantum_rel_entr,
    "eye_minus_inv": _eye_minus_inv,
    "gmatmul": lambda node, x, a: lo.exp(lo.as_expression(a) @ lo.log(x)),
}
