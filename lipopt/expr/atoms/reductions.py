"""Kinks that reduce an axis: extremes, order statistics and norms."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lipopt._errors import ModelError, ModelTypeError
from lipopt.expr import algebra, build
from lipopt.expr.atoms import elementwise, linear, roots, spectral
from lipopt.expr.build import as_expression, down_columns, label, labelled, reduced
from lipopt.expr.data import to_count, to_number
from lipopt.expr.expression import Expression
from lipopt.expr.node import COMPLEX
from lipopt.expr.ops.kinks import SumLargest
from lipopt.expr.ops.round import PNorm
from lipopt.expr.ops.spectra import Sort


def _by_order(rule: Callable[[Expression], Expression], name: str, x: Any, *options: Any) -> Expression:
    """A reduction that compares the entries, so that they must be real."""
    return reduced(rule, name, build.real_only(x, name), *options)


def _largest(table: Expression) -> Expression:
    return table[0] if len(table) == 1 else down_columns(elementwise.MAX, table)


def _refuse_extra(name: str, extra: tuple[Any, ...]) -> None:
    if extra:
        raise ModelTypeError(
            f"lo.{name} reduces one expression and takes no second argument. For the elementwise {name} of "
            f"two, use lo.{name}imum(a, b); to reduce along an axis, write lo.{name}(x, axis=0)."
        )


def max(x: Any, *extra: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """max(x[0], x[1], ...), the largest of all entries or along `axis`."""
    _refuse_extra("max", extra)
    return _by_order(_largest, "max", x, axis, keepdims)


def min(x: Any, *extra: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """min(x[0], x[1], ...), the smallest of all entries or along `axis`."""
    _refuse_extra("min", extra)
    return _by_order(lambda table: -_largest(-table), "min", x, axis, keepdims)


def _top(table: Expression, k: Any, name: str) -> Expression:
    count = to_count(k, f"The count k of {name}", 1, len(table))
    if count == len(table):
        return algebra.total(table, 0)
    return _largest(table) if count == 1 else down_columns(SumLargest(count), table)


def sum_largest(x: Any, k: int, *, axis: Any = None, keepdims: bool = False) -> Expression:
    """s[0] + ... + s[k - 1], where s holds the entries in falling order."""
    return _by_order(lambda table: _top(table, k, "sum_largest"), "sum_largest", x, axis, keepdims, k)


def sum_smallest(x: Any, k: int, *, axis: Any = None, keepdims: bool = False) -> Expression:
    """s[0] + ... + s[k - 1], where s holds the entries in rising order."""
    return _by_order(lambda table: -_top(-table, k, "sum_smallest"), "sum_smallest", x, axis, keepdims, k)


def median(x: Any, *, axis: Any = None, keepdims: bool = False) -> Expression:
    """(s[(n - 1) // 2] + s[n // 2]) / 2, where s holds the n entries in order."""

    def rule(table: Expression) -> Expression:
        count = len(table)
        if count <= 2:
            return linear.mean(table, axis=0)
        rising = build.node(Sort(count), (table,), table.shape)
        upper, lower = (
            build.take(rising, build.positions(rising)[row]) for row in (count // 2, (count - 1) // 2)
        )
        return upper if count % 2 else 0.5 * (upper + lower)

    return _by_order(rule, "median", x, axis, keepdims)


def norm1(x: Any, *, axis: Any = None, keepdims: bool = False) -> Expression:
    """Σ |x[i]|, over all entries (of a matrix too) or along `axis`."""
    x = as_expression(x)
    return algebra.total(elementwise.abs(x), axis, keepdims, label("norm1", x, axis=axis, keepdims=keepdims))


def _norm(
    rule: Callable[[Expression], Expression], name: str, x: Any, axis: Any, keepdims: bool
) -> Expression:
    """A reduction that is zero when there are no entries."""
    x = as_expression(x)
    return reduced(rule, name, x, axis, keepdims) if x.size else norm1(x, axis=axis, keepdims=keepdims)


def norm2(x: Any, *, axis: Any = None, keepdims: bool = False) -> Expression:
    """sqrt(Σ x[i]²), over all entries (of a matrix too) or along `axis`."""
    return _norm(roots.euclidean, "norm2", x, axis, keepdims)


def norm_inf(x: Any, *, axis: Any = None, keepdims: bool = False) -> Expression:
    """max |x[i]|, over all entries (of a matrix too) or along `axis`."""
    return _norm(lambda table: _largest(elementwise.abs(table)), "norm_inf", x, axis, keepdims)


def _vector_norm(x: Expression, order: Any, axis: Any) -> Expression:
    if isinstance(order, str) and order != "inf":
        raise ModelError(f"ord={order!r} is no vector norm. Use a number of at least 1, or np.inf.")
    p = np.inf if isinstance(order, str) else to_number(order, "ord", allow_infinite=True)
    if p < 1:
        raise ModelError(f"A vector norm needs ord >= 1, not {order}: below that it is not Lipschitz.")
    if p in (1, 2, np.inf):
        return {1: norm1, 2: norm2, np.inf: norm_inf}[p](x, axis=axis)
    sizes = elementwise.abs(x) if x._kind == COMPLEX else x
    return _norm(lambda table: down_columns(PNorm(p), table), "norm", sizes, axis, False)


def _matrix_norm(x: Expression, order: Any, axes: tuple[int, ...]) -> Expression:
    if order == "fro":
        return norm2(x, axis=axes)
    if order in (2, "nuc"):
        return spectral.over_axes("sigma_max" if order == 2 else "norm_nuc", x, axes)
    if order in (1, -1, np.inf, -np.inf, "inf"):
        sums = norm1(x, axis=axes[order not in (1, -1)], keepdims=True)
        return (min if order in (-1, -np.inf) else max)(sums, axis=axes)
    raise ModelError(f"ord={order!r} is not a matrix norm that lipopt has. Use 1, 2, np.inf, 'fro' or 'nuc'.")


def norm(x: Any, ord: Any = None, *, axis: Any = None, keepdims: bool = False) -> Expression:
    """A vector or matrix norm, as `np.linalg.norm`.

    Of a vector it is (Σ |x[i]|^ord)^(1 / ord), for ord >= 1. A matrix takes ±1, 2, ±inf, "fro" and "nuc".
    Without `ord` it is sqrt(Σ x[i]²).
    """
    x = as_expression(x)
    axes = build.axes_of(x, axis)
    if ord is None:
        result = norm2(x, axis=axis)
    elif len(axes) <= 1:
        result = _vector_norm(x, ord, axis)
    elif len(axes) == 2:
        result = _matrix_norm(x, ord, axes)
    else:
        raise ModelError(f"A norm with ord= needs one or two axes, but {x} has shape {x.shape}. Give axis=.")
    shown = label("norm", x, *([] if ord is None else [ord]), axis=axis, keepdims=keepdims)
    return build.reshaped(result, build.columns(x, axis, keepdims)[1], shown)


def tv(x: Any) -> Expression:
    """Total variation, as in CVXPY.

    Of a vector it is Σ |x[i + 1] - x[i]|, and of a matrix
    Σ sqrt((x[i + 1, j] - x[i, j])² + (x[i, j + 1] - x[i, j])²).
    """
    x = as_expression(x)
    if x.ndim == 1:
        return labelled(norm1(linear.diff(x)), label("tv", x))
    if x.ndim != 2:
        raise ModelError(f"tv needs a vector or a matrix, but {x} has shape {x.shape}.")
    corner = x[:-1, :-1]
    steps = linear.stack([x[:-1, 1:] - corner, x[1:, :-1] - corner])
    return labelled(linear.sum(norm2(steps, axis=0)), label("tv", x))
