"""The one function of matrices that no atom expresses, in the form that `lo.function` takes."""

from typing import Any

import numpy as np

Array = np.ndarray


def trace_x_log_y(X: Array, Y: Array) -> tuple[Any, ...]:
    """The value and both gradients. That in Y is the Daleckii-Krein formula, with divided differences."""
    values, vectors = np.linalg.eigh(Y)
    if values[0] <= 0:
        return np.nan, np.zeros_like(X), np.zeros_like(Y)
    logarithm = (vectors * np.log(values)) @ vectors.T
    gaps = (values[:, None] - values) / values
    differences = np.divide(np.log1p(gaps), gaps, out=np.ones_like(gaps), where=gaps != 0) / values
    return np.vdot(X, logarithm), logarithm, vectors @ (differences * (vectors.T @ X @ vectors)) @ vectors.T
