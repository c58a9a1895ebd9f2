"""The functions that a benchmark's formula may call, so that one formula serves every library.

A formula takes a dialect `m` and a flat vector `x`. Beside the shared names below, it has `multiply`
(elementwise), `dot` (data matrix times vector), `row_norms`, and `abs_as_is`, an abs that the model does not
increase with and that therefore has no epigraph form.
"""

import operator
from functools import reduce
from types import SimpleNamespace
from typing import Any

import numpy as np

import lipopt as lo

_SHARED = ("abs", "max", "maximum", "min", "sum", "exp", "log", "log1p", "power", "cumsum", "diag")
_STACKS = ("hstack", "vstack")
_NOT_CONVEX = ("clip", "tanh")
_TRIGONOMETRIC = ("sin", "cos", "sinh")
_NOT_NUMPY = ("norm1", "norm_inf", "sum_squares", "sum_smallest", "tv", "huber", "lambda_max")
_NOT_NUMPY += ("norm", "sum_largest", "log_det", "sigma_max", "quad_form")
_ALSO_OURS = ("signed_power", "reshape", "softplus", "norm_nuc", "solve")


class Refused(Exception):
    """A library does not accept a model."""


def _dialect(library: Any, names: tuple[str, ...], **own: Any) -> SimpleNamespace:
    common = {"multiply": operator.mul, "dot": operator.matmul, "abs_as_is": library.abs}
    return SimpleNamespace(**common | {name: getattr(library, name) for name in names} | own)


LIPOPT = _dialect(
    lo,
    (*_SHARED, *_STACKS, *_TRIGONOMETRIC, *_NOT_CONVEX, *_NOT_NUMPY, *_ALSO_OURS),
    row_norms=lambda z: lo.norm2(z, axis=1),
)

NUMPY = _dialect(
    np,
    (*_SHARED, *_STACKS, *_TRIGONOMETRIC, *_NOT_CONVEX, "reshape"),
    norm=np.linalg.norm,
    row_norms=lambda z: np.linalg.norm(z, axis=1),
    sum_largest=lambda z, k: np.sort(z)[-k:].sum(),
    log_det=lambda z: np.log(np.linalg.eigvalsh(z)).sum(),
    sigma_max=lambda z: np.linalg.norm(z, 2),
    quad_form=lambda z, matrix: z @ matrix @ z,
    solve=np.linalg.solve,
    maximum=lambda *pieces: reduce(np.maximum, pieces),
    norm1=lambda z: np.abs(z).sum(),
    norm_inf=lambda z: np.abs(z).max(),
    sum_squares=lambda z: np.sum(z**2),
    sum_smallest=lambda z, k: np.sort(z)[:k].sum(),
    softplus=lambda z: np.logaddexp(0, z),
    huber=lambda z: np.where(np.abs(z) <= 1, z**2, 2 * np.abs(z) - 1),
    norm_nuc=lambda z: np.linalg.norm(z, "nuc"),
    lambda_max=lambda z: np.linalg.eigvalsh(z)[-1],
    signed_power=lambda z, p: np.sign(z) * np.abs(z) ** p,
    tv=lambda u: np.hypot(u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]).sum(),
)


def no_such_atom(*_: Any) -> Any:
    raise Refused("no such atom")


def cvxpy_dialect() -> SimpleNamespace:
    import cvxpy as cp

    return _dialect(
        cp,
        (*_SHARED, *_STACKS, *_NOT_NUMPY, "multiply"),
        **dict.fromkeys((*_NOT_CONVEX, "solve"), no_such_atom),
        row_norms=lambda z: cp.norm(z, 2, axis=1),
        quad_form=lambda z, matrix: cp.quad_form(z, matrix, assume_PSD=True),
        **{name: getattr(cp.nlp, name) for name in _TRIGONOMETRIC},
        log1p=lambda z: cp.log(1 + z),  # nlp=True has no log1p
        reshape=lambda z, shape: cp.reshape(z, shape, order="C"),
        power=lambda z, p: cp.power(z, p) if np.isscalar(p) else no_such_atom(),
        signed_power=no_such_atom,
        softplus=cp.logistic,
        norm_nuc=cp.normNuc,
    )
