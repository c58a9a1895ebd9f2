"""Reductions and running results, the methods of ufuncs among them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from lipopt._errors import ModelError
from lipopt.expr import algebra, build
from lipopt.expr.atoms import elementwise, linear, order, reductions, smooth
from lipopt.expr.build import as_expression, label, labelled
from lipopt.expr.expression import Expression
from lipopt.expr.limits import check_size
from lipopt.expr.node import Label
from lipopt.expr.ops.linear import SparseMap

Atom = Callable[..., Any]


def _reducing(atom: Atom) -> Atom:
    return lambda a, axis=None, *, keepdims=False: atom(a, axis=axis, keepdims=keepdims)


def _folding(atom: Atom, combine: Atom, default_axis: int | None = None) -> Atom:
    """A reduction that can start from an `initial` value."""

    def fold(a: Any, axis: Any = default_axis, *, keepdims: bool = False, initial: Any = None) -> Expression:
        a = as_expression(a)
        if initial is None:
            return atom(a, axis=axis, keepdims=keepdims)
        if not a.size:
            return build.spread(as_expression(initial), build.columns(a, axis, keepdims)[1])
        return combine(atom(a, axis=axis, keepdims=keepdims), initial)

    return fold


def _running(atom: Atom, default_axis: int | None = None) -> Atom:
    return lambda a, axis=default_axis: atom(a, axis=axis)


def _cumulative(atom: Atom, identity: float) -> Atom:
    def run(x: Any, *, axis: int | None = None, include_initial: bool = False) -> Expression:
        if axis is None and x.ndim > 1:
            raise ModelError(f"{x} has shape {x.shape}, so its running results need axis=.")
        result, axis = atom(np.atleast_1d(x), axis=axis), axis or 0
        first = np.full(build.columns(result, axis, True)[1], identity)
        return linear.concatenate([first, result], axis=axis) if include_initial else result

    return run


def _freedom(a: Any, count: int, ddof: float) -> float:
    if count <= ddof:
        raise ModelError(f"{a} has shape {np.shape(a)}, which is too small for a variance with ddof={ddof}.")
    return count - ddof


def _variance(
    a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False, correction: float = 0
) -> Expression:
    squares = smooth.sum_squares(a - linear.mean(a, axis=axis, keepdims=True), axis=axis, keepdims=keepdims)
    freedom = _freedom(a, a.size // max(squares.size, 1), ddof + correction)
    return labelled(
        squares / freedom, label("var", a, axis=axis, ddof=ddof + correction or None, keepdims=keepdims)
    )


@functools.wraps(_variance)
def _deviation(*args: Any, **options: Any) -> Expression:
    return smooth.sqrt(_variance(*args, **options))


def _range(a: Any, *, axis: Any, keepdims: bool) -> Expression:
    return reductions.max(a, axis=axis, keepdims=keepdims) - reductions.min(a, axis=axis, keepdims=keepdims)


def _average(
    a: Any, axis: Any = None, weights: Any = None, returned: bool = False, *, keepdims: bool = False
) -> Any:
    a = as_expression(a)
    weights, axes = as_expression(np.ones(a.shape) if weights is None else weights), build.axes_of(a, axis)
    if weights.shape != a.shape:
        if axis is None or weights.shape != tuple(a.shape[each] for each in axes):
            raise ModelError(
                f"Weights of shape {weights.shape} do not fit {a} of shape {a.shape} along axis={axis}."
            )
        weights = weights.transpose(np.argsort(axes)).reshape(
            [side if i in axes else 1 for i, side in enumerate(a.shape)]
        )
    total = linear.sum(weights, axis=axis, keepdims=keepdims)
    result = labelled(
        linear.sum(a * weights, axis=axis, keepdims=keepdims) / total, label("average", a, weights, axis=axis)
    )
    return (result, build.spread(total, result.shape)) if returned else result


def _quantile(whole: float) -> Atom:
    def atom(
        a: Any,
        q: Any,
        axis: Any = None,
        *,
        overwrite_input: bool = False,
        method: str = "linear",
        keepdims: bool = False,
    ) -> Expression:
        shares = q if isinstance(q, Expression) else np.divide(q, whole)
        return order.quantile(a, shares, axis=axis, keepdims=keepdims, method=method)

    return atom


def _centered(m: Any, y: Any, rowvar: bool) -> Expression:
    """A row for each quantity, less its mean."""
    tables = [np.atleast_2d(as_expression(item)) for item in (m, y) if item is not None]  # type: ignore[call-overload]
    turned = [as_expression(m).ndim > 1, len(tables[-1]) > 1]
    rows = linear.vstack([table.T if turn and not rowvar else table for table, turn in zip(tables, turned)])
    return rows - linear.mean(rows, axis=1, keepdims=True)


def _caption(name: str, *items: Any) -> Label:
    return Label(name, tuple(as_expression(item) for item in items if item is not None))


def _covariance(
    m: Any, y: Any = None, rowvar: bool = True, bias: bool = False, ddof: int | None = None
) -> Expression:
    rows = _centered(m, y, rowvar)
    table = rows @ rows.H / _freedom(m, rows.shape[1], int(not bias) if ddof is None else ddof)
    return labelled(table.squeeze(), _caption("cov", m, y))


def _correlation(x: Any, y: Any = None, rowvar: bool = True) -> Expression:
    rows = _centered(x, y, rowvar)
    units = rows / reductions.norm2(rows, axis=1, keepdims=True)
    return labelled((units @ units.H).squeeze(), _caption("corrcoef", x, y))


def _bincount(x: Any, weights: Any, minlength: int = 0) -> Expression:
    groups, weights = np.array(x), as_expression(weights)
    if groups.shape != weights.shape:
        raise ModelError(
            f"np.bincount needs a group for each weight, not shapes {groups.shape} and {weights.shape}."
        )
    op, shape = (
        SparseMap(np.arange(groups.size), groups.astype(int)),
        np.bincount(groups, minlength=minlength).shape,
    )
    return build.node(op, (weights,), shape, label("bincount", groups, weights))


def _outer(combine: Atom) -> Atom:
    def atom(a: Any, b: Any) -> Any:
        a, b = as_expression(a), as_expression(b)
        check_size(a.size * b.size, label("outer", a, b))
        return combine(a[(..., *[None] * b.ndim)], b[(*[None] * a.ndim, ...)])

    return atom


def _reduce_at(reduce: Atom) -> Atom:
    def atom(a: Any, indices: Any, axis: int = 0) -> Expression:
        starts = np.arange(a.shape[axis])[indices].tolist()
        stretches = (
            range(start, max(end, start + 1)) for start, end in zip(starts, [*starts[1:], a.shape[axis]])
        )
        return linear.stack([reduce(np.take(a, s, axis), axis=axis) for s in stretches], axis=axis)

    return atom


def _scanning(combine: Atom) -> Atom:
    return lambda a, axis: build.along(
        lambda table: order.scan(combine, table), a, axis, label("accumulate", a, axis=axis)
    )


# The atom that reduces by each associative ufunc, and the one that gives its running results if there is one.
FOLDS: dict[np.ufunc, tuple[Atom, Atom | None]] = {
    np.add: (linear.sum, linear.cumsum),
    np.multiply: (smooth.prod, order.cumprod),
    **dict.fromkeys((np.maximum, np.fmax), (reductions.max, order.cummax)),
    **dict.fromkeys((np.minimum, np.fmin), (reductions.min, order.cummin)),
    np.logaddexp: (smooth.log_sum_exp, None),
}


def ufunc_method(ufunc: np.ufunc, method: str, combine: Atom) -> Atom | None:
    """The atom for a method of a ufunc whose own atom is `combine`, if there is one."""
    if method == "outer":
        return _outer(combine)
    if ufunc not in FOLDS:
        return None
    reduce, run = FOLDS[ufunc]
    methods = {
        "reduce": _folding(reduce, combine, 0),
        "accumulate": _running(run or _scanning(combine), 0),
        "reduceat": _reduce_at(reduce),
    }
    return methods.get(method)


# Data has no NaN, and an expression has none inside its domain, so np.nansum and its like are the same.
WITH_NAN_FORMS: dict[str, Atom] = {
    "sum": _folding(linear.sum, algebra.add),
    "prod": _folding(smooth.prod, algebra.multiply),
    "max": _folding(reductions.max, elementwise.maximum),
    "min": _folding(reductions.min, elementwise.minimum),
    "mean": _reducing(linear.mean),
    "median": _reducing(reductions.median),
    "var": _variance,
    "std": _deviation,
    "quantile": _quantile(1),
    "percentile": _quantile(100),
    "cumsum": _running(linear.cumsum),
    "cumprod": _running(order.cumprod),
}

FUNCTIONS: dict[str, Atom] = {
    **{prefix + name: atom for name, atom in WITH_NAN_FORMS.items() for prefix in ("", "nan")},
    "amax": WITH_NAN_FORMS["max"],
    "amin": WITH_NAN_FORMS["min"],
    "ptp": _reducing(_range),
    "average": _average,
    "cov": _covariance,
    "corrcoef": _correlation,
    "bincount": _bincount,
    "sort": lambda a, axis=-1, kind=None, *, stable=None: order.sort(a, axis),
    "cumulative_sum": _cumulative(linear.cumsum, 0.0),
    "cumulative_prod": _cumulative(order.cumprod, 1.0),
}
