"""Functions of a matrix's eigenvalues or singular values."""

from typing import Any

from lipopt._errors import ModelError
from lipopt.expr import build, pairs
from lipopt.expr.build import as_expression, label, labelled
from lipopt.expr.expression import Expression
from lipopt.expr.node import COMPLEX
from lipopt.expr.ops.round import LambdaMax, NuclearNorm, SigmaMax

OPS = {"lambda_max": LambdaMax, "sigma_max": SigmaMax, "norm_nuc": NuclearNorm}


def over_axes(name: str, x: Expression, axes: tuple[int, ...]) -> Expression:
    """The function `name` of each matrix that lies along the two `axes`."""
    if x._kind == COMPLEX:  # the real form has each of its values twice
        others = [axis for axis in range(x.ndim) if axis not in axes]
        result = over_axes(name, pairs.embedded(x.transpose(*others, *axes)), (-2, -1))
        return result / 2 if name == "norm_nuc" else result
    op = OPS[name](x.shape[axes[0]])
    return build.reduced(lambda table: build.down_columns(op, table), name, x, axes, False)


def _matrix(name: str, x: Any, square: bool) -> Expression:
    x = as_expression(x)
    if x.ndim != 2 or (square and x.shape[0] != x.shape[1]):
        raise ModelError(f"{name} needs a {'square ' * square}matrix, but {x} has shape {x.shape}.")
    return x


def _of_matrix(name: str, x: Any, square: bool = False) -> Expression:
    x = _matrix(name, x, square)
    return labelled(over_axes(name, x, (0, 1)), label(name, x))


def lambda_max(X: Any) -> Expression:
    """The largest eigenvalue of the symmetric part (X + X.T) / 2."""
    return _of_matrix("lambda_max", X, square=True)


def lambda_min(X: Any) -> Expression:
    """The smallest eigenvalue of the symmetric part (X + X.T) / 2."""
    X = _matrix("lambda_min", X, square=True)
    return labelled(-lambda_max(-X), label("lambda_min", X))


def sigma_max(X: Any) -> Expression:
    """σ[0], the largest singular value: the most that ‖X v‖ can be for ‖v‖ = 1."""
    return _of_matrix("sigma_max", X)


def norm_nuc(X: Any) -> Expression:
    """Σ σ[i], the sum of the singular values."""
    return _of_matrix("norm_nuc", X)
