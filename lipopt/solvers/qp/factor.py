"""Factoring symmetric matrices, dense or sparse."""

from collections.abc import Callable

import numpy as np
import qdldl
from scipy.linalg import lapack

from lipopt._matrices import Array, Matrix, everywhere, is_dense, upper_triangle

Solve = Callable[[Array], Array]

# The shares of its diagonal that are added to a matrix, in turn, until it can be factored.
SHIFTS = (1e-15, 1e-12, 1e-9, 1e-6, 1e-3)


def ldl(upper: Matrix) -> "qdldl.Solver | None":
    """The LDL factors of a quasi-definite matrix, from its `upper_triangle`. None at a zero pivot."""
    try:
        return qdldl.Solver(upper, upper=True)
    except (RuntimeError, ValueError):
        return None


def cholesky(matrix: Matrix) -> Solve | None:
    """A function that solves with `matrix`, or None if it is not positive definite."""
    if is_dense(matrix):
        factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
        if failed or not everywhere(np.isfinite(factor.diagonal())):
            return None
        return lambda right: lapack.dpotrs(factor, right, lower=True)[0]
    solver = ldl(upper_triangle(matrix, matrix.shape[0]))
    return solver.solve if solver is not None and (solver.factors()[1] > 0).all() else None


def shifted_cholesky(matrix: Array) -> Solve:
    """For a dense matrix that is positive definite but for rounding. Its diagonal may be raised."""
    main = np.abs(matrix.diagonal()) + np.finfo(float).tiny
    for shift in SHIFTS:
        np.fill_diagonal(matrix, main * (1 + shift))
        if (solve := cholesky(matrix)) is not None:
            return solve
    return lambda right: right / main
