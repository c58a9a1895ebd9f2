"""Elementwise kinks."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lipopt._errors import ModelError, ModelTypeError
from lipopt._matrices import Array
from lipopt.expr import algebra, build, comparisons
from lipopt.expr.atoms import analytic, linear, tables
from lipopt.expr.build import as_expression, label, labelled
from lipopt.expr.data import to_array
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Constant
from lipopt.expr.limits import check_size
from lipopt.expr.node import COMPLEX
from lipopt.expr.ops.kinks import Hinge, Ranked
from lipopt.expr.ops.smooth import Huber

ABS, POS, NEG, MAX = Hinge(-1.0, 1.0), Hinge(0.0, 1.0), Hinge(-1.0, 0.0), Ranked()


def abs(x: Any) -> Expression:
    """|x|, the absolute value of each entry, or the modulus of a complex one."""
    x = as_expression(x)
    return analytic.modulus(x) if x._kind == COMPLEX else build.elementwise(ABS, "abs", x)


def pos(x: Any) -> Expression:
    """max(x, 0) of each entry."""
    return build.elementwise(POS, "pos", x)


def neg(x: Any) -> Expression:
    """max(-x, 0) of each entry."""
    return build.elementwise(NEG, "neg", x)


def _operands(name: str, args: tuple[Any, ...]) -> list[Expression]:
    if len(args) == 1 and isinstance(args[0], list | tuple | Iterator):
        args = tuple(args[0])
    elif len(args) < 2:
        raise ModelTypeError(
            f"{name} compares two or more arguments. For the entries of one, use lo.{name[:3]}."
        )
    if not args:
        raise ModelError(f"{name} needs at least one expression, but the list is empty.")
    return [build.real_only(arg, name) for arg in args]


def _is_zero(x: Expression) -> bool:
    return isinstance(x, Constant) and not x._shape and not x._data


def _largest(args: list[Expression], name: str) -> Expression:
    if len(args) == 1:
        return args[0]
    if len(args) == 2 and any(map(_is_zero, args)):
        return pos(args[_is_zero(args[0])])
    return build.elementwise(MAX, name, *args)


def maximum(*args: Any) -> Expression:
    """max(a, b, ...), the largest of the arguments, entry by entry. They broadcast."""
    operands = _operands("maximum", args)
    return labelled(_largest(operands, "maximum"), label("maximum", *operands))


def minimum(*args: Any) -> Expression:
    """min(a, b, ...), the smallest of the arguments, entry by entry. They broadcast."""
    operands = _operands("minimum", args)
    return labelled(-_largest([-x for x in operands], "minimum"), label("minimum", *operands))


def _limited(
    x: Expression, limit: Any, open_end: float, combine: Callable[..., Expression]
) -> tuple[Expression, Expression | None]:
    """`x` held to one side of a clip, and that side as it is printed."""
    if limit is None or (isinstance(limit, float) and limit == open_end):
        return x, None
    if isinstance(limit, Expression | float | int) or build.holds_expression(limit):
        limit = as_expression(limit)
        return combine(x, limit), limit
    data = to_array(limit, "A limit of clip", allow_infinite=True)
    is_open = data == open_end
    closed = combine(x, np.where(is_open, 0.0, data))
    return where(is_open, x, closed) if is_open.any() else closed, Constant(data)


def clip(x: Any, lower: Any = None, upper: Any = None) -> Expression:
    """min(max(x, lower), upper) of each entry. A side is open where it is None or infinite."""
    x = build.real_only(x, "clip")
    raised, lower = _limited(x, lower, -np.inf, maximum)
    result, upper = _limited(raised, upper, np.inf, minimum)
    return labelled(result, label("clip", x, lower, upper))


def where(condition: Any, a: Any, b: Any) -> Expression:
    """`a` where the condition holds and `b` elsewhere. The two should meet at the boundary."""
    condition, a, b = comparisons.as_condition(condition), as_expression(a), as_expression(b)
    return labelled(condition._select(a, b), label("where", condition._shown(), a, b))


def _table_line(x: Expression, knots: Array, heights: Array, slopes: Array) -> Expression:
    """A broken line of data that keeps its small entries. Segment i has `slopes[i]`, and ends at knot i."""
    if (peak := tables.dividing_peak(heights, slopes)) is not None:
        # Each side runs straight on through the peak, so that the choice between them is the one kink there.
        left, right = slice(peak + 1), slice(peak, None)
        before = _table_line(x, knots[left], heights[left], np.append(slopes[left], slopes[peak]))
        after = _table_line(x, knots[right], heights[right], np.append(slopes[peak + 1], slopes[peak + 1 :]))
        return where(x < knots[peak], before, after)
    anchor = tables.anchor(heights)
    start = max(anchor - 1, 0)
    line = as_expression(np.full(x.shape, heights[start]))
    if slopes[anchor]:
        line = line + slopes[anchor] * (x - knots[start])
    bends = np.diff(slopes)
    is_left = np.arange(knots.size) < anchor
    for hinge, side in ((neg, is_left), (pos, ~is_left)):
        if (own := np.flatnonzero(side & (bends != 0))).size:
            line = line + hinge(x[:, None] - knots[None, own]) @ bends[own]
    return line


def interp(x: Any, xp: Any, fp: Any) -> Expression:
    """The broken line through the points (xp, fp), constant beyond its ends, as `np.interp`.

    From xp[i] to xp[i + 1] it is fp[i] + (x - xp[i]) (fp[i + 1] - fp[i]) / (xp[i + 1] - xp[i]).
    The knots xp may be variable too. Keep them apart and in order with constraints.
    """
    x, knots, heights = build.real_only(x, "interp"), build.real_only(xp, "interp"), as_expression(fp)
    if knots.ndim != 1 or not knots.size or heights.shape != knots.shape:
        raise ModelError(
            f"interp needs xp and fp of one length, not shapes {knots.shape} and {heights.shape}."
        )
    if isinstance(knots, Constant):
        for first in np.flatnonzero(np.diff(knots._flat()) <= 0)[:1]:
            raise ModelError(
                f"xp must increase, but does not at index {first + 1}. Sort it and drop repeats."
            )
    shown = label("interp", x, knots, heights)
    check_size(x.size * knots.size, shown, "pairs of an entry and a knot")
    slopes = linear.hstack([0.0, linear.diff(heights) / linear.diff(knots), 0.0])
    flat = build.reshaped(x, (x.size,))
    if isinstance(slopes, Constant) and tables.has_small_entries(heights.value):
        line = _table_line(flat, knots.value, heights.value, slopes.value)
    else:
        line = heights[0] + pos(flat[:, None] - knots[None, :]) @ (slopes[1:] - slopes[:-1])
    return build.with_axes(build.reshaped(line, x.shape, shown), x._axes)


def huber(x: Any, M: Any = 1) -> Expression:
    """x² where |x| <= M, and 2M|x| - M² beyond: CVXPY's scaling."""
    x, M = as_expression(x), as_expression(M)
    shown = label("huber", x, M)
    if isinstance(M, Constant) and (M._flat() < 0).any():
        raise ModelError(f"The threshold M of huber cannot be negative, but it is {M}.")
    if isinstance(M, Constant) and not M.shape:
        return build.node(Huber(M.value), (x,), x.shape, shown)
    divisor = where(M == 0, 1.0, M)
    return labelled(M * M * huber(x / divisor), shown)


def pinball(x: Any, q: Any) -> Expression:
    """The quantile loss max(q x, (q - 1) x), for q from 0 to 1."""
    x, q = as_expression(x), as_expression(q)
    if isinstance(q, Constant) and ((q._flat() < 0) | (q._flat() > 1)).any():
        raise ModelError(f"The quantile q of pinball must lie from 0 to 1, but it is {q}.")
    shown = label("pinball", x, q)
    if isinstance(q, Constant) and not q.shape:
        return build.node(Hinge(q.value - 1, q.value), (x,), x.shape, shown)
    return labelled(algebra.multiply(q, x) + neg(x), shown)
