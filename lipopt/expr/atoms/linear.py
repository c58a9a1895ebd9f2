"""Linear atoms."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lipopt._errors import ModelError
from lipopt.expr import algebra, build
from lipopt.expr.build import as_expression, label, labelled
from lipopt.expr.data import to_count
from lipopt.expr.expression import Expression
from lipopt.expr.limits import check_size
from lipopt.expr.node import Label
from lipopt.expr.ops.linear import RunningSum, SparseMap


def sum(x: Any, *, axis: Any = None, keepdims: bool = False) -> Expression:
    """Σ x[i], over all entries or along `axis`."""
    x = as_expression(x)
    return algebra.total(x, axis, keepdims, label("sum", x, axis=axis, keepdims=keepdims))


def mean(x: Any, *, axis: Any = None, keepdims: bool = False) -> Expression:
    """Σ x[i] / n, over all n entries or along `axis`."""
    return build.reduced(lambda table: algebra.total(table, 0) / len(table), "mean", x, axis, keepdims)


def cumsum(x: Any, *, axis: int | None = None) -> Expression:
    """The running sums x[0] + ... + x[i]. Without `axis`, over the flattened entries."""
    x = as_expression(x)
    shown = label("cumsum", x, axis=axis)
    return build.along(
        lambda table: build.node(RunningSum(len(table)), (table,), table.shape), x, axis, shown
    )


def diff(x: Any, n: int = 1, *, axis: int = -1) -> Expression:
    """The differences x[i + 1] - x[i] along `axis`, taken `n` times."""
    result = x = as_expression(x)
    before = (slice(None),) * build.axes_of(x, axis)[0]
    for _ in range(to_count(n, "The order n of diff", 0)):
        result = result[(*before, slice(1, None))] - result[(*before, slice(None, -1))]
    return labelled(result, label("diff", x, n=None if n == 1 else n, axis=None if axis == -1 else axis))


def reshape(x: Any, shape: Any, *, order: Any = "C") -> Expression:
    """The same entries in another shape, in C order unless `order="F"`."""
    x = as_expression(x)
    if order not in ("C", "F", "c", "f", None):
        raise ModelError(
            f'order={order!r} cannot be followed, as {x} is not laid out in memory. Use "C" or "F".'
        )
    shown = label("reshape", x, shape, order=None if order == "C" else order)
    return build.rearranged([x], lambda parts: parts[0].reshape(shape, order=order), shown)


def joined(join: Callable[..., Any], parts: Any, **options: Any) -> Expression:
    parts = [as_expression(part) for part in parts]
    if not parts:
        raise ModelError(f"{join.__name__} needs at least one expression, but the list is empty.")
    listed = build.caption(Label("list", tuple(parts)))
    shown = Label(join.__name__, (listed,), tuple((k, repr(v)) for k, v in options.items() if v != 0))
    return build.rearranged(parts, lambda indices: join(indices, **options), shown)


def hstack(parts: Any) -> Expression:
    """Join side by side, as `np.hstack`."""
    return joined(np.hstack, parts)


def vstack(parts: Any) -> Expression:
    """Join one above another, as `np.vstack`."""
    return joined(np.vstack, parts)


def stack(parts: Any, *, axis: int = 0) -> Expression:
    """Join along a new axis, as `np.stack`."""
    return joined(np.stack, parts, axis=axis)


def concatenate(parts: Any, *, axis: int | None = 0) -> Expression:
    """Join along an existing axis, as `np.concatenate`."""
    return joined(np.concatenate, parts, axis=axis)


def diag(x: Any, k: int = 0) -> Expression:
    """The entries x[i, i + k] of a matrix, or the matrix that has a vector there and zeros elsewhere."""
    x, k = as_expression(x), to_count(k, "The diagonal k of diag", -np.inf)
    shown = label("diag", x, k=k or None)
    if x.ndim != 1:
        return build.rearranged([x], lambda parts: np.diag(parts[0], k), shown)
    side, each = x.size + abs(k), np.arange(x.size)
    check_size(side * side, shown)
    rows = (each + max(-k, 0)) * side + each + max(k, 0)
    return build.node(SparseMap(each, rows), (x,), (side, side), shown)


def trace(x: Any) -> Expression:
    """Σ x[i, i], the sum of a matrix's diagonal."""
    x = as_expression(x)
    shown = label("trace", x)
    return algebra.total(build.rearranged([x], lambda parts: parts[0].diagonal(), shown), -1, False, shown)


def outer(a: Any, b: Any) -> Expression:
    """The table of products a[i] * b[j]."""
    a, b = as_expression(a), as_expression(b)
    check_size(a.size * b.size, shown := label("outer", a, b))
    return labelled(build.reshaped(a, (a.size, 1)) * build.reshaped(b, (1, b.size)), shown)
