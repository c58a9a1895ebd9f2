"""Functions that the CVXPY bridge supplied itself, before atoms expressed them.

One of matrices returns its value and its gradients. Outside its domain the value is NaN.
"""

from typing import Any

import numpy as np
from scipy import linalg

from lipopt._pickling import Portable
from lipopt.expr.ops.smooth import RULES

Array = np.ndarray


def _outside(*args: Array) -> tuple[Any, ...]:
    return np.nan, *map(np.zeros_like, args)


def _with_eigenvalues(vectors: Array, values: Array) -> Array:
    return (vectors * values) @ vectors.T


def old_log_det(A: Array) -> tuple[Any, ...]:
    values, vectors = np.linalg.eigh(A)
    if values[0] <= 0:
        return _outside(A)
    return np.log(values).sum(), _with_eigenvalues(vectors, 1 / values)


def old_matrix_frac(X: Array, P: Array) -> tuple[Any, ...]:
    try:
        solved = linalg.cho_solve(linalg.cho_factor(P), X)
    except linalg.LinAlgError:
        return _outside(X, P)
    return np.vdot(X, solved), 2 * solved, -solved @ solved.T


def old_von_neumann_entr(A: Array) -> tuple[Any, ...]:
    values, vectors = np.linalg.eigh(A)
    if values[0] <= 0:
        return _outside(A)
    return -values @ np.log(values), _with_eigenvalues(vectors, -1 - np.log(values))


def old_lambda_sum_largest(A: Array, count: float) -> tuple[Any, ...]:
    values, vectors = np.linalg.eigh(A)
    weights = np.clip(count - np.arange(len(A))[::-1], 0, 1)
    return weights @ values, _with_eigenvalues(vectors, weights), 0.0


def old_gen_lambda_max(A: Array, B: Array) -> tuple[Any, ...]:
    try:
        values, vectors = linalg.eigh(A, B)
    except linalg.LinAlgError:
        return _outside(A, B)
    gradient = np.outer(vectors[:, -1], vectors[:, -1])
    return values[-1], gradient, -values[-1] * gradient


def old_pf_eigenvalue(X: Array) -> tuple[Any, ...]:
    """The spectral radius. It has a gradient where its eigenvalue is simple, as for a positive matrix."""
    values, left, right = linalg.eig(X, left=True)
    top = np.argmax(np.abs(values))
    u, v = left[:, top].conj(), right[:, top]
    with np.errstate(all="ignore"):
        gradient = np.exp(-1j * np.angle(values[top])) * np.outer(u, v) / (u @ v)
    return np.abs(values[top]), gradient.real


BY_OLD_NAME = {
    "log_det": old_log_det,
    "matrix_frac": old_matrix_frac,
    "von_neumann_entr": old_von_neumann_entr,
    "lambda_sum_largest": old_lambda_sum_largest,
    "gen_lambda_max": old_gen_lambda_max,
    "pf_eigenvalue": old_pf_eigenvalue,
}


class OldElementwise(Portable):
    """One of the language's smooth functions, or its derivative of this order."""

    def __init__(self, name: str, order: int) -> None:
        self.name, self.order = name, order

    def __call__(self, z: Array) -> Array:
        value, *derivatives = RULES[self.name]
        return derivatives[self.order - 1](z, value(z)) if self.order else value(z)


ENTRYWISE = {
    old + suffix: OldElementwise(name, order)
    for old, name in {
        "_x_log_x": "xlogx",
        "_asinh": "arcsinh",
        "_atanh": "arctanh",
        "_normcdf": "ndtr",
    }.items()
    for order, suffix in enumerate(("", "_first", "_second"))
}
