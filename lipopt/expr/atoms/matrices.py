"""Linear systems, determinants and whole spectra. Each takes a matrix or, as in NumPy, a stack of them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lipopt._errors import ModelError
from lipopt.expr import build, pairs
from lipopt.expr.atoms import linear
from lipopt.expr.build import as_expression, label, labelled
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Constant
from lipopt.expr.limits import check_size
from lipopt.expr.node import AFFINE, COMPLEX, Label
from lipopt.expr.ops.base import Columnwise
from lipopt.expr.ops.matrices import Determinant, LogDet, Solve
from lipopt.expr.ops.round import Abscissa, Radius
from lipopt.expr.ops.spectra import Eigenvalues, SingularValues, Spectrum


def stacked(name: str, x: Any, square: bool = True) -> Expression:
    """`x`, if it is a matrix or a stack of matrices."""
    x = as_expression(x)
    if x.ndim < 2 or not x.size or (square and x.shape[-1] != x.shape[-2]):
        raise ModelError(f"{name} needs a {'square ' * square}matrix, but {x} has shape {x.shape}.")
    return x


def _of_each(
    op: Columnwise, stacks: tuple[Expression, ...], shape: tuple[int, ...], shown: Label
) -> Expression:
    """Apply `op` to each matrix, which gives results of this `shape`."""
    tables = tuple(build.take(x, build.columns(x, (-2, -1), False)[0]) for x in stacks)
    result = build.node(op, tables, (math.prod(shape), tables[0].shape[1]))
    return build.take(result, build.positions(result).T.reshape(stacks[0].shape[:-2] + shape), shown)


def _solved(A: Expression, B: Expression, shown: Label) -> Expression:
    if COMPLEX in (A._kind, B._kind):
        both = _solved(pairs.embedded(A), linear.concatenate(build.parts(B), axis=-2), shown)
        return build.paired(both[..., : A.shape[-1], :], both[..., A.shape[-1] :, :], shown)
    result = _of_each(Solve(A.shape[-1]), (A, B), B.shape[-2:], shown)
    if isinstance(result, Constant) and not np.isfinite(result._flat()).all():
        raise ModelError(
            f"{shown.name} cannot take {shown.operands[0]}, which is singular. Use np.linalg.pinv."
        )
    return result


def _varies(x: Expression) -> bool:
    return any(map(_varies, build.parts(x))) if x._kind == COMPLEX else x._kind >= AFFINE


def _real_form(X: Expression) -> Expression:
    """A real matrix with the values of `X`. For a complex one, it has their conjugates as well."""
    return pairs.embedded(X) if X._kind == COMPLEX else X


def _spectrum(kind: type[Spectrum], X: Expression, shown: Label) -> Expression:
    form = _real_form(X)
    values = _of_each(kind(form.shape[-2]), (form,), form.shape[-2:-1], shown)
    return values if form is X else labelled((values[..., ::2] + values[..., 1::2]) / 2, shown)


def _scalar(kind: Callable[[int], Columnwise], name: str, A: Any) -> Expression:
    A = stacked(name, A)
    form = _real_form(A)
    return _of_each(kind(form.shape[-1]), (form,), (), label(name, A))


def inv(A: Any) -> Expression:
    """The inverse of a square matrix. It is not Lipschitz near a singular matrix, where it is NaN.

    Example:
        >>> lo.inv(lo.Variable((2, 2), value=[[2, 0], [1, 1]])).value
        array([[ 0.5,  0. ],
               [-0.5,  1. ]])
    """
    A = stacked("inv", A)
    check_size(A.size, shown := label("inv", A))
    return _solved(A, build.spread(Constant(np.eye(A.shape[-1])), A.shape), shown)


def solve(A: Any, b: Any) -> Expression:
    """The x with A @ x = b, as `np.linalg.solve`. It is not Lipschitz near a singular A, where it is NaN.

    Example:
        >>> lo.solve(lo.Variable((2, 2), value=[[2, 0], [1, 1]]), [2, 3]).value
        array([1., 2.])
    """
    A, b = stacked("solve", A), as_expression(b)
    shown = label("solve", A, b)
    B = build.reshaped(b, (b.size, 1)) if b.ndim == 1 else b
    try:
        stack = np.broadcast_shapes(A.shape[:-2], B.shape[:-2])
    except ValueError:
        stack = None
    if stack is None or not b.size or B.shape[-2:-1] != A.shape[-1:]:
        raise ModelError(
            f"solve cannot take A of shape {A.shape} with b of shape {b.shape}: they must match."
        )
    if not _varies(A) and _varies(b):  # so that the result is known to be linear in b
        result = inv(A) @ B
    else:
        result = _solved(build.spread(A, stack + A.shape[-2:]), build.spread(B, stack + B.shape[-2:]), shown)
    return build.reshaped(result, result.shape[:-1] if b.ndim == 1 else result.shape, shown)


def log_det(A: Any) -> Expression:
    """log det of the symmetric part (A + A.T) / 2. It is concave, and NaN unless that is positive definite.

    It falls without bound towards a singular matrix, so it is not Lipschitz there.

    Example:
        >>> round(lo.log_det(lo.Variable((2, 2), value=[[2, 1], [1, 2]])).value, 4)
        1.0986
    """
    A = stacked("log_det", A)
    result = _scalar(LogDet, "log_det", A)
    return labelled(result / 2, label("log_det", A)) if A._kind == COMPLEX else result


def determinant(A: Any, log: bool = False) -> Expression:
    """The determinant of any square matrix, or the logarithm of its size."""
    A = stacked("det", build.real_only(A, "det"))
    return _of_each(Determinant(A.shape[-1], log), (A,), (), label("logabsdet" if log else "det", A))


def eigvalsh(X: Any) -> Expression:
    """The eigenvalues of the symmetric part (X + X.T) / 2, in ascending order.

    Each is Lipschitz, with a kink where it meets a neighbour.

    Example:
        >>> lo.eigvalsh(lo.Variable((2, 2), value=[[2, 1], [1, 2]])).value
        array([1., 3.])
    """
    X = stacked("eigvalsh", X)
    return _spectrum(Eigenvalues, X, label("eigvalsh", X))


def svdvals(X: Any) -> Expression:
    """The singular values, in descending order: the roots of the eigenvalues of X @ X.T.

    Each is Lipschitz, with a kink where it meets a neighbour or zero.

    Example:
        >>> lo.svdvals(lo.Variable((2, 2), value=[[0, -3], [4, 0]])).value
        array([4., 3.])
    """
    X = stacked("svdvals", X, square=False)
    wide = X if X.shape[-2] <= X.shape[-1] else X.transpose(*range(X.ndim - 2), -1, -2)
    return _spectrum(SingularValues, wide, label("svdvals", X))


def spectral_abscissa(A: Any) -> Expression:
    """The largest real part of an eigenvalue. x' = A @ x is stable when it is negative.

    It is not convex, and it is not Lipschitz where that eigenvalue is defective, as it often is at a minimum.

    Example:
        >>> round(lo.spectral_abscissa(lo.Variable((2, 2), value=[[0, 1], [-5, -2]])).value, 9)
        -1.0
    """
    return _scalar(Abscissa, "spectral_abscissa", A)


def spectral_radius(A: Any) -> Expression:
    """The largest modulus of an eigenvalue. x[t + 1] = A @ x[t] is stable when it is below 1.

    It is not convex, and it is not Lipschitz where that eigenvalue is defective, as it often is at a minimum.

    Example:
        >>> round(lo.spectral_radius(lo.Variable((2, 2), value=[[0, 1], [-4, 0]])).value, 9)
        2.0
    """
    return _scalar(Radius, "spectral_radius", A)
