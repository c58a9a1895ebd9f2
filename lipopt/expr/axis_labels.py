"""Following pandas' labels through a formula, to warn when entries that are paired by position do not match.

A node's `_axes` holds a pandas index or None for each axis, or is None when it has no labels at all. An axis
keeps its labels only while it stays whole and in order: after a slice or a sort, position is all there is.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from lipopt._errors import LabelWarning, warn
from lipopt.expr.data import Shape
from lipopt.expr.node import Axes, Node
from lipopt.expr.ops.base import Columnwise, Op
from lipopt.expr.ops.linear import Combine, SparseMap, Window


def gathered(indexes: Iterable[Any]) -> Axes:
    axes = tuple(indexes)
    return axes if any(index is not None for index in axes) else None


def listed(x: Node) -> tuple[Any, ...]:
    return x._axes or (None,) * len(x._shape)


def common(a: Any, b: Any) -> Any:
    """The labels of an axis on which `a` and `b` meet. Labels with nothing in common name other things."""
    if a is None or b is None:
        return b if a is None else a
    if len(a) == len(b) and not a.equals(b) and not (own := set(a)).isdisjoint(b):
        place, pair = next(((i, p) for i, p in enumerate(zip(a, b)) if str(p[0]) != str(p[1])), (0, None))
        if pair is not None:
            how = "are the same in another order" if own == set(b) else "overlap only in part"
            warn(
                f"lipopt pairs entries by position, but the labels of two operands {how}: at position "
                f"{place}, {pair[0]!r} meets {pair[1]!r}. Align them first, as with y.reindex(frame.index), "
                "or call .to_numpy() on them if position is what you mean.",
                LabelWarning,
            )
    return a


def merged(nodes: Sequence[Node]) -> Axes:
    """The labels of nodes of one shape that meet entry by entry."""
    found = None
    for node in nodes:
        if node._axes is not None:
            found = node._axes if found is None else tuple(map(common, found, node._axes))
    return found


def _moved(op: Window | SparseMap, x: Node, shape: Shape) -> Axes:
    """The labels after entries of `x` were picked: each axis that runs along a whole axis of `x` has its."""
    found: list[Any] = [None] * len(shape)
    for new, side in enumerate(shape):
        for old, index in enumerate(listed(x)):
            if index is not None and len(index) == side > 1:
                line, stride = np.arange(side) * math.prod(shape[new + 1 :]), math.prod(x._shape[old + 1 :])
                source = op.first + line if isinstance(op, Window) else op.index[line]
                if (source // stride % side == np.arange(side)).all() and (np.diff(source) == stride).all():
                    found[new] = index
    return gathered(found)


def after(op: Op, args: Sequence[Node], shape: Shape) -> Axes:
    """The labels of an op's result, where the op alone tells them."""
    if not shape or 0 in shape:
        return None
    if isinstance(op, Window) or (isinstance(op, SparseMap) and op.rows is None and len(args) == 1):
        return _moved(op, args[0], shape)
    entrywise = isinstance(op, Combine) or (isinstance(op, Columnwise) and op.results(len(args)) == 1)
    return merged(args) if entrywise and args[0]._shape == shape else None
