"""The functions of `numpy.linalg` that factor a matrix or take its norm."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from lipopt._errors import ModelError, ModelTypeError
from lipopt.expr import algebra, build
from lipopt.expr.atoms import analytic, elementwise, linear, matrices, reductions, smooth
from lipopt.expr.build import as_expression, label, labelled
from lipopt.expr.expression import Expression
from lipopt.expr.limits import check_size

Atom = Callable[..., Any]


class UnorderedEigenvalues:
    """What `np.linalg.eigvals` gives. Of these, only the largest real part or modulus can be taken."""

    def __init__(self, matrix: Expression, largest: Atom | None = None) -> None:
        self._matrix, self._largest = matrix, largest

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        raise ModelTypeError(
            f"np.linalg.eigvals of {self._matrix} has no continuous order. Take np.max of its .real or of "
            "its np.abs, or use np.linalg.eigvalsh for a symmetric matrix."
        )

    def _measured(self, largest: Atom) -> UnorderedEigenvalues:
        return UnorderedEigenvalues(self._matrix, largest) if self._largest is None else self._refuse()

    @property
    def real(self) -> UnorderedEigenvalues:
        return self._measured(matrices.spectral_abscissa)

    def __abs__(self) -> UnorderedEigenvalues:
        return self._measured(matrices.spectral_radius)

    def max(self, axis: int | None = None) -> Expression:
        if self._largest is None or axis not in (None, -1, self._matrix.ndim - 2):
            self._refuse()
        each = self._largest(self._matrix)
        return reductions.max(each) if axis is None and each.ndim else each

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return abs(self) if ufunc is np.absolute and not options else self._refuse()

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in (np.max, np.amax) and options.keys() <= {"axis"}:
            return self.max(*args[1:2], **options)
        return self.real if function is np.real else self._refuse()

    min = sum = __array__ = __iter__ = __getitem__ = __len__ = __neg__ = __lt__ = __le__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __gt__ = __ge__ = _refuse


class SignAndLog(NamedTuple):
    sign: Expression
    logabsdet: Expression


def _slogdet(a: Any) -> SignAndLog:
    return SignAndLog(
        elementwise.where(matrices.determinant(a) < 0, -1.0, 1.0), matrices.determinant(a, log=True)
    )


def _from_triangle(name: str, a: Any, upper: bool) -> Expression:
    """The Hermitian matrix that NumPy reads from one triangle of `a`."""
    a = matrices.stacked(name, a)
    lower = np.tri(a.shape[-1], dtype=bool)
    mirrored = elementwise.where(lower.T if upper else lower, a, a.conj().mT)
    return elementwise.where(lower & lower.T, a.real, mirrored) if np.iscomplexobj(a) else mirrored


def _eigvalsh(a: Any, UPLO: str = "L") -> Expression:
    if UPLO.upper() not in ("L", "U"):
        raise ModelError(f'UPLO is "L" or "U", not {UPLO!r}.')
    return labelled(
        matrices.eigvalsh(_from_triangle("eigvalsh", a, UPLO.upper() == "U")), label("eigvalsh", a)
    )


def _cholesky(a: Any, *, upper: bool = False) -> Expression:
    """A column at a time, each from the Schur complement that the ones before leave."""
    rest, columns = _from_triangle("cholesky", a, upper), []
    check_size(rest.size * a.shape[-1] // 3, shown := label("cholesky", a, upper=upper), "products")
    for done in range(a.shape[-1]):
        column = rest[..., :1] / smooth.sqrt(rest[..., :1, :1].real)
        rest = rest[..., 1:, 1:] - column[..., 1:, :] * column[..., 1:, :].conj().mT
        columns.append(linear.concatenate([np.zeros((*a.shape[:-2], done, 1)), column], axis=-2))
    factor = linear.concatenate(columns, axis=-1)
    return labelled(factor.conj().mT if upper else factor, shown)


def _svd(a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Expression:
    if compute_uv:
        raise ModelTypeError("np.linalg.svd of an expression needs compute_uv=False: singular vectors jump.")
    return matrices.svdvals(a)


def _matrix_power(a: Any, n: int) -> Expression:
    a = matrices.stacked("matrix_power", a)
    if n == 0:
        return build.spread(
            as_expression(np.eye(a.shape[-1], dtype=complex if np.iscomplexobj(a) else float)), a.shape
        )
    power = analytic.repeated(algebra.matmul, a if n > 0 else matrices.inv(a), abs(n))
    return labelled(power, label("matrix_power", a, n))


def _lstsq(a: Any, b: Any, rcond: float | None = None) -> tuple[Any, ...]:
    a, b = as_expression(a), as_expression(b)
    if a.variables() or a.parameters():
        raise ModelTypeError(
            f"The matrix of np.linalg.lstsq must be data, not {a}. Use solve(A.T @ A, A.T @ b)."
        )
    data, cutoff = a.value, np.finfo(float).eps * (max(a.shape) if rcond is None else 1)
    cutoff = cutoff if rcond is None or rcond < 0 else rcond
    values, x = np.linalg.svdvals(data), np.linalg.pinv(data, cutoff) @ b
    rank = np.count_nonzero(values > cutoff * values[0])
    residuals = smooth.sum_squares(a @ x - b, axis=0).ravel() if rank == a.shape[1] < len(a) else np.zeros(0)
    return x, residuals, rank, values


def _vector_norm(x: Any, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Expression:
    index, shape = build.columns(x, axis, keepdims)
    shown = label("vector_norm", x, ord=ord, axis=axis, keepdims=keepdims)
    return build.reshaped(reductions.norm(build.take(x, index), ord, axis=0), shape, shown)


def _matrix_norm(x: Any, *, keepdims: bool = False, ord: Any = "fro") -> Expression:
    return reductions.norm(x, ord, axis=(-2, -1), keepdims=keepdims)


def _cond(x: Any, p: Any = None) -> Expression:
    if p not in (None, 2):
        return _matrix_norm(x, ord=p) * _matrix_norm(matrices.inv(x), ord=p)
    values = matrices.svdvals(x)
    return labelled(values[..., 0] / values[..., -1], label("cond", x))


FUNCTIONS: dict[str, Atom] = {
    "linalg.solve": matrices.solve,
    "linalg.inv": matrices.inv,
    "linalg.det": matrices.determinant,
    "linalg.slogdet": _slogdet,
    "linalg.cholesky": _cholesky,
    "linalg.lstsq": _lstsq,
    "linalg.matrix_power": _matrix_power,
    "linalg.eigvals": lambda a: UnorderedEigenvalues(matrices.stacked("eigvals", a)),
    "linalg.eigvalsh": _eigvalsh,
    "linalg.svdvals": matrices.svdvals,
    "linalg.svd": _svd,
    "linalg.cond": _cond,
    "linalg.norm": lambda x, ord=None, axis=None, keepdims=False: reductions.norm(
        x, ord, axis=axis, keepdims=keepdims
    ),
    "linalg.vector_norm": _vector_norm,
    "linalg.matrix_norm": _matrix_norm,
}
