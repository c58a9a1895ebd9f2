"""Functions that are defined by cases."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lipopt._errors import ModelTypeError
from lipopt._matrices import Array
from lipopt.expr import build, comparisons, graph
from lipopt.expr.atoms import elementwise
from lipopt.expr.expression import Expression
from lipopt.expr.node import COMPLEX, SAME, Label
from lipopt.expr.ops.base import Columnwise

Piece = Callable[[Expression], Any]


def _select(conditions: Any, choices: Any, default: Any = 0) -> Expression:
    cases = list(zip(conditions, choices, strict=True))
    return functools.reduce(
        lambda rest, case: elementwise.where(case[0], case[1], rest), cases[::-1], default
    )


def _readers(order: Sequence[Expression], sources: Sequence[Expression], marked: Array) -> Array:
    """Which entries of the last node are computed from the `marked` entries of the `sources`.

    The mark is NaN, which a linear op passes on as it is.
    """
    marks = {id(source): np.where(marked, np.nan, 0.0) for source in sources}
    for node in order:
        if id(node) in marks:
            continue
        args = [marks[id(arg)] for arg in node._args]
        if node._op is None or not node._size:
            marks[id(node)] = np.zeros(node._size)
        elif isinstance(node._op, Columnwise):
            table = np.concatenate(args)
            columns = table.reshape(-1, node._op.width(table.size, node._size)).sum(axis=0)
            marks[id(node)] = np.resize(columns, node._size)
        else:
            marks[id(node)] = node._op.apply(args, node._size)
    return np.isnan(marks[id(order[-1])])


def _mixes_entries(result: Expression, sources: Sequence[Expression]) -> bool:
    """Whether an entry of `result` reads another place of the `sources`. Two places differ in some bit."""
    order = graph.ordered([result])
    places = np.arange(result.size)
    halves = (places >> bit & 1 == side for bit in range(result.size.bit_length()) for side in (0, 1))
    return any((_readers(order, sources, half) & ~half).any() for half in halves)


def _on_all_entries(piece: Piece, x: Expression) -> Expression:
    """A piece whose entries are not known in advance. Then each must be treated by itself."""
    sources = [build.node(build.WHOLE, (part,), x.shape, Label(SAME, (part,))) for part in build.parts(x)]
    own = build.paired(sources[0], sources[1], Label(SAME, (x,))) if x._kind == COMPLEX else sources[0]
    result = build.spread(build.as_expression(piece(own)), x.shape)
    if _mixes_entries(result, sources):
        raise ModelTypeError(
            f"The piece {result} of np.piecewise mixes entries, but which of them it gets depends on a "
            "variable. To compute it from the whole array, use np.select or lo.where."
        )
    return result


def _on_own_entries(piece: Piece, x: Expression, mask: Array) -> Any:
    """A piece of the entries in `mask`, put back in their places. The other places are never chosen."""
    count = int(np.count_nonzero(mask))
    if not count:
        return 0.0
    values = build.spread(build.as_expression(piece(build.take(x, np.flatnonzero(mask)))), (count,))
    return build.take(values, np.maximum(mask.cumsum() - 1, 0).reshape(x.shape))


def _mask(condition: Any, x: Expression) -> Array | None:
    """The entries of `x` that a condition picks, or None if it is no data."""
    if isinstance(condition, comparisons.Condition):
        return None
    data = condition.value if isinstance(condition, Expression) else condition
    return np.broadcast_to(np.asarray(data, dtype=bool), x.shape)


def _listed(conditions: Any, x: Expression) -> list[Any]:
    """NumPy takes a single condition without its list, and a table of them for a list."""
    if isinstance(conditions, list | tuple) and any(
        isinstance(each, comparisons.Condition) for each in conditions
    ):
        return list(conditions)
    if isinstance(conditions, comparisons.Condition) or np.ndim(conditions) in (0, x.ndim):
        return [conditions]
    return list(conditions)


def _piecewise(x: Any, conditions: Any, pieces: Any, *args: Any, **options: Any) -> Expression:
    """The last condition that holds counts, and one piece more than there are conditions is the default."""
    x = build.as_expression(x)
    conditions = _listed(conditions, x)
    masks = [_mask(condition, x) for condition in conditions]
    if len(pieces) == len(conditions) + 1:
        known = [mask for mask in masks if mask is not None]
        masks.append(~np.any(known, axis=0) if len(known) == len(masks) else None)

    def value(piece: Any, mask: Array | None) -> Any:
        if not callable(piece):
            return piece

        def bound(entries: Expression) -> Any:
            return piece(entries, *args, **options)

        return _on_all_entries(bound, x) if mask is None else _on_own_entries(bound, x, mask)

    values = [value(piece, mask) for piece, mask in zip(pieces, masks, strict=True)]
    default = values.pop() if len(values) > len(conditions) else 0.0
    return build.spread(_select(conditions[::-1], values[::-1], default), x.shape)


FUNCTIONS: dict[str, Callable[..., Any]] = {"select": _select, "piecewise": _piecewise}
