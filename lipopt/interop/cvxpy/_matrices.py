"""Rules for the atoms of whole matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

import lipopt as lo
from lipopt.interop.cvxpy._entropy import trace_x_log_y
from lipopt.interop.cvxpy._sparse import is_complex

# An eigenvalue that constraints hold at zero may come out this far below it.
ROUNDING = 1e-9


def _zero_if_finite(z: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(z), 0.0, np.nan)


def _zero_just_below_zero(z: np.ndarray) -> np.ndarray:
    return np.where(z < -ROUNDING, z, np.maximum(z, 0.0))


_vanishing = lo.smooth_atom("vanishing", _zero_if_finite, np.zeros_like, np.zeros_like)
_forgiven = lo.smooth_atom("floored", _zero_just_below_zero, np.ones_like, np.zeros_like)


def _if_definite(p: lo.Expression, value: lo.Expression) -> lo.Expression:
    """`value`, made NaN unless `p` is positive definite, so that no step is taken across its pole."""
    return value + _vanishing(lo.log_det(p)) if p.variables() else value


def hermitian_part(x: Any) -> lo.Expression:
    x = lo.as_expression(x)
    return (x + x.H) / 2


def mirrored(x: Any) -> lo.Expression:
    """The Hermitian matrices with these lower triangles, which are all that CVXPY's eigenvalue atoms read."""
    x = lo.as_expression(x)
    rows, columns = np.indices(x.shape[-2:])
    lower = x[..., np.maximum(rows, columns), np.minimum(rows, columns)]
    return lower.real + 1j * np.sign(rows - columns) * lower.imag if is_complex(x) else lower


def least_eigenvalue(x: lo.Expression) -> lo.Expression:
    """Of the Hermitian part of a matrix, or of each in a stack."""
    return lo.lambda_min(x) if x.ndim == 2 else lo.stack([least_eigenvalue(part) for part in x])


def _lambda_max(x: lo.Expression) -> lo.Expression:
    return -least_eigenvalue(-mirrored(x))


def _lambda_sum_largest(node: Any, x: lo.Expression) -> lo.Expression:
    return lo.sum(lo.eigvalsh(mirrored(x)) * np.clip(node.k - np.arange(x.shape[-1])[::-1], 0, 1), axis=-1)


def _matrix_frac(node: Any, x: Any, p: Any) -> lo.Expression:
    p = hermitian_part(p)
    x = lo.reshape(x, (len(p), -1))
    return _if_definite(p, lo.sum(lo.conj(x) * lo.solve(p, x)))


def _gen_lambda_max(node: Any, a: Any, b: Any) -> lo.Expression:
    a, b = mirrored(a), mirrored(b)
    return _if_definite(b, lo.spectral_abscissa(lo.solve(b, a)))


def _entropy(x: lo.Expression) -> lo.Expression:
    return lo.sum(special.entr(_forgiven(lo.eigvalsh(x))))


def _as_real(z: lo.Expression) -> lo.Expression:
    """The real matrix that acts as `z` does. It has each eigenvalue of a Hermitian `z` twice."""
    return lo.vstack([lo.hstack([z.real, -z.imag]), lo.hstack([z.imag, z.real])])


def _quantum_rel_entr(node: Any, x: Any, y: Any) -> lo.Expression:
    x, y = hermitian_part(x), hermitian_part(y)
    if not is_complex(x) and not is_complex(y):
        return -_entropy(x) - lo.function(trace_x_log_y, x, y)
    return -_entropy(x) - lo.function(trace_x_log_y, _as_real(x), _as_real(y)) / 2


def _as_matrix(x: lo.Expression) -> lo.Expression:
    return x if x.ndim == 2 else x.reshape((-1, 1))


RULES: dict[str, Callable[..., Any]] = {
    "QuadForm": lambda node, x, p: lo.quad_form(x, p),
    "sigma_max": lambda node, x: lo.sigma_max(_as_matrix(x)),
    "normNuc": lambda node, x: lo.norm_nuc(_as_matrix(x)),
    "lambda_max": lambda node, x: _lambda_max(x),
    "lambda_sum_largest": _lambda_sum_largest,
    "condition_number": lambda node, x: _if_definite(mirrored(x), _lambda_max(x) / -_lambda_max(-x)),
    "gen_lambda_max": _gen_lambda_max,
    "pf_eigenvalue": lambda node, x: lo.spectral_radius(x),
    "log_det": lambda node, x: lo.log_det(x),
    "MatrixFrac": _matrix_frac,
    "tr_inv": lambda node, x: _if_definite(x, lo.trace(lo.inv(hermitian_part(x)))),
    "von_neumann_entr": lambda node, x: _entropy(mirrored(x)),
    "quantum_rel_entr": _quantum_rel_entr,
    "eye_minus_inv": lambda node, x: lo.inv(np.eye(len(x)) - x),
    "gmatmul": lambda node, x, a: lo.exp(lo.as_expression(a) @ lo.log(x)),
}
