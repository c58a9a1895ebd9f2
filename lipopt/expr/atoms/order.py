"""Order statistics, and running extremes and products."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lipopt._errors import ModelError, ModelTypeError
from lipopt.expr import algebra, build
from lipopt.expr.atoms import elementwise
from lipopt.expr.build import as_expression, label, labelled
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Constant
from lipopt.expr.ops.linear import SparseMap
from lipopt.expr.ops.spectra import Sort


def _sorted(table: Expression) -> Expression:
    return table if len(table) == 1 else build.node(Sort(len(table)), (table,), table.shape)


def sort(x: Any, axis: int | None = -1) -> Expression:
    """The entries in ascending order along `axis`, as `np.sort`.

    `w @ sort(x)` is convex when the weights `w` ascend. Its cost grows as n log n.

    Example:
        >>> lo.sort(lo.Variable(3, value=[3, 1, 2])).value
        array([1., 2., 3.])
    """
    x = build.real_only(x, "sort")
    shown = label("sort", x, *[axis] * (axis != -1))
    return build.with_axes(build.along(_sorted, x, axis, shown), None)


def quantile(
    x: Any, q: Any, *, axis: Any = None, keepdims: bool = False, method: str = "linear"
) -> Expression:
    """The value that a share `q` of the entries lie below, as `np.quantile` with any of its methods.

    By default it is sort(x)[q (n - 1)], with a line between neighbours. `q` is a number or an array of them.

    Example:
        >>> lo.quantile(lo.Variable(3, value=[30, 10, 20]), 0.75).value
        25.0
    """
    x, shares = build.real_only(x, "quantile"), as_expression(q)
    if not isinstance(shares, Constant):
        raise ModelTypeError(f"The share q of quantile must be real data, not {shares}. Use its .value.")
    index, shape = build.columns(x, axis, keepdims)
    if not len(index):
        raise ModelError(f"quantile needs at least one entry, but its argument has shape {x.shape}.")
    try:
        place = np.quantile(np.arange(float(len(index))), shares._flat(), method=method)  # type: ignore[call-overload]
    except ValueError as error:
        raise ModelError(f"quantile cannot take q={shares} and method={method!r}: {error}.") from None
    ordered, below = sort(build.take(x, index), 0), place.astype(int)
    part = (place - below)[:, None]
    result = (1 - part) * ordered[below] + part * ordered[np.ceil(place).astype(int)]
    shown = label("quantile", x, shares, axis=axis, keepdims=keepdims, method=method != "linear" and method)
    return build.reshaped(result, shares.shape + shape, shown)


def scan(combine: Callable[[Expression, Expression], Expression], table: Expression) -> Expression:
    """The running results of an associative `combine` down a table.

    This is Brent and Kung's scheme: 2n operations in 2 log n levels, where a loop would take n levels.
    """
    count = len(table)
    if count == 1:
        return table
    odd = scan(combine, combine(table[:-1:2], table[1::2]))
    even = combine(odd[: (count - 1) // 2], table[2::2])
    rows = np.argsort(np.r_[0, 1:count:2, 2:count:2])
    return build.node(SparseMap(build.positions(table)[rows].ravel()), (table[:1], odd, even), table.shape)


def _running(name: str, rule: Callable[[Expression], Expression], x: Any, axis: int | None) -> Expression:
    x = as_expression(x)
    return build.along(rule, x, axis, label(name, x, axis=axis))


def cummax(x: Any, *, axis: int | None = None) -> Expression:
    """The largest entry so far: entry i is max(x[0], ..., x[i]). Without `axis`, over the flattened entries.

    `cummax(path) - path` is the drawdown.

    Example:
        >>> lo.cummax(lo.Variable(4, value=[1, 3, 2, 4])).value
        array([1., 3., 3., 4.])
    """
    return _running(
        "cummax", lambda table: scan(elementwise.maximum, table), build.real_only(x, "cummax"), axis
    )


def cummin(x: Any, *, axis: int | None = None) -> Expression:
    """The smallest entry so far: entry i is min(x[0], ..., x[i]). Without `axis`, over the flattened entries.

    Example:
        >>> lo.cummin(lo.Variable(4, value=[3, 1, 2, 0])).value
        array([3., 1., 1., 0.])
    """
    x = build.real_only(x, "cummin")
    return labelled(-cummax(-x, axis=axis), label("cummin", x, axis=axis))


def cumprod(x: Any, *, axis: int | None = None) -> Expression:
    """Running products: entry i is x[0] ··· x[i]. Without `axis`, over the flattened entries.

    Example:
        >>> lo.cumprod(lo.Variable(3, value=[2, 3, -1])).value
        array([ 2.,  6., -6.])
    """
    return _running("cumprod", lambda table: scan(algebra.multiply, table), x, axis)
