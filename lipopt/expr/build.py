"""The few ways to make a node: from data, from an op, by rearranging entries, and by reducing an axis."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from scipy import sparse

from lipopt._errors import LipoptError, ModelError, ModelTypeError, ShapeWarning, warn
from lipopt._matrices import Array, Matrix, is_dense, to_dense
from lipopt.expr import axis_labels
from lipopt.expr.data import Shape, pandas_axes, plain_number, to_array, to_sparse
from lipopt.expr.display import printing
from lipopt.expr.expression import Compound, Expression
from lipopt.expr.leaves import Constant
from lipopt.expr.limits import check_size
from lipopt.expr.node import AFFINE, COMPLEX, CONSTANT, KINKED, SAME, SMOOTH, USER_NAME, Axes, Label
from lipopt.expr.ops.base import Columnwise, Op
from lipopt.expr.ops.linear import Combine, Linear, Pair, RunningSum, SparseMap, Window

WHOLE = Window(0)
PAIR = Pair()


def label(name: str, *operands: Any, **options: Any) -> Label:
    """A label that shows only the options that are set, and keeps no list or array of the user's."""
    kept = tuple([item if isinstance(item, Expression) else printing.setting(item) for item in operands])
    chosen = [(k, printing.setting(v)) for k, v in options.items() if v is not None and v is not False]
    return Label(name, kept, tuple(chosen))


def node(op: Op, args: tuple[Expression, ...], shape: Shape, shown: Label | None = None) -> Expression:
    """Apply `op`, folding it away when every argument is data."""
    kind, axes = CONSTANT, None
    for arg in args:  # several times quicker than max() of a list, and every node comes this way
        if arg._kind > kind:
            kind = arg._kind
        if arg._axes is not None:
            axes = arg._axes
    if kind == COMPLEX:
        return _on_both_parts(op, args, shape, shown)
    result: Expression
    if kind == CONSTANT:
        for arg in args:
            if not is_dense(arg._data):  # type: ignore[attr-defined]
                check_size(arg._size, shown or arg)
        with np.errstate(all="ignore"):
            values = [arg._flat() for arg in args]  # type: ignore[attr-defined]
            result = Constant(op.apply(values, math.prod(shape)).reshape(shape))
    else:
        if AFFINE <= kind < KINKED and isinstance(op, Columnwise):
            kind = KINKED if op.kinked or op.sampled else SMOOTH
        result = Compound(op, args, shape, kind, shown)
    if axes is not None:
        result._axes = axis_labels.after(op, args, shape)
    return result


def labelled(x: Expression, shown: Label) -> Expression:
    """`x`, printed as `shown`."""
    if x._op is None:
        return x if x._kind == CONSTANT else node(WHOLE, (x,), x._shape, shown)
    result = Compound(x._op, x._args, x._shape, x._kind, shown)
    result._axes = x._axes
    return result


def caption(shown: Label) -> Expression:
    """A node that is only printed. The first operand is an expression."""
    return Compound(WHOLE, shown.operands[:1], shown.operands[0]._shape, CONSTANT, shown)


def with_axes(x: Expression, axes: Axes) -> Expression:
    """`x`, with these pandas labels."""
    if axes is x._axes:
        return x
    if x._kind == COMPLEX:
        real, imag = (with_axes(part, axes) for part in parts(x))
        return paired(real, imag, x._label or Label(SAME, (x,)))
    result = Constant(x._data) if isinstance(x, Constant) else labelled(x, x._label or Label(SAME, (x,)))
    result._axes = axes
    return result


def paired(real: Expression, imag: Expression, shown: Label | None = None) -> Expression:
    """The complex expression with these parts, which have one shape."""
    result = Compound(PAIR, (real, imag), real._shape, COMPLEX, shown or Label("complex", (real, imag)))
    result._axes = real._axes or imag._axes
    return result


def zeros_like(x: Expression) -> Expression:
    check_size(x._size, x)
    return with_axes(Constant(np.zeros(x._shape)), x._axes)


def parts(z: Expression) -> tuple[Expression, Expression]:
    """The real and the imaginary part."""
    if z._kind != COMPLEX:
        return z, zeros_like(z)
    if z._op is not None:
        return z._args[0], z._args[1]
    real = node(WHOLE, (z._stored(),), z._shape, Label("real", (z,)))
    return real, node(Window(z._size), (z._stored(),), z._shape, Label("imag", (z,)))


def not_real(z: Expression, what: str) -> ModelTypeError:
    return ModelTypeError(
        f"{what} needs real numbers, but {z} is complex. Take abs, lo.real or lo.imag of it first."
    )


def real_only(item: Any, what: str) -> Expression:
    """`item` as an expression, unless it is complex. `what` opens the error message."""
    x = as_expression(item)
    if x._kind == COMPLEX:
        raise not_real(x, what)
    return x


def _on_both_parts(op: Op, args: tuple[Expression, ...], shape: Shape, shown: Label | None) -> Expression:
    """A linear map with real coefficients, of complex arguments. An atom that takes them has its own rule."""
    if not isinstance(op, Linear | RunningSum):
        name = shown.name.removeprefix(USER_NAME) if shown else "This atom"
        raise not_real(next(arg for arg in args if arg._kind == COMPLEX), name)
    real, imag = zip(*map(parts, args))
    without_offset = Combine(op.weights) if isinstance(op, Combine) else op
    return paired(node(op, real, shape), node(without_offset, imag, shape), shown or Label(SAME, args[:1]))


def holds_expression(items: Any) -> bool:
    if isinstance(items, list | tuple):
        return any(holds_expression(item) for item in items if type(item) is not float)
    if isinstance(items, np.ndarray) and items.dtype == object:
        return any(isinstance(item, Expression) for item in items.flat)
    return isinstance(items, Expression)


def not_a_number(comparison: object) -> ModelTypeError:
    return ModelTypeError(
        f"The comparison {comparison} is not a number. Use lo.where(comparison, a, b), or give it to Problem "
        "as a constraint."
    )


def as_expression(item: Any) -> Expression:
    """`item` as an expression. Every atom does this to its arguments.

    Args:
        item: An expression, data, or a list that holds expressions.

    Returns:
        The expression itself, a checked copy of the data, or the list stacked along a new first axis.

    Example:
        >>> x = lo.Variable(value=2)
        >>> lo.as_expression([x, 3 * x, 1]).value
        array([2., 6., 1.])
    """
    if isinstance(item, Expression):
        return item
    if (number := plain_number(item)) is not None:
        return Constant(np.array(number))
    if sparse.issparse(item) and item.ndim == 2:
        return constant(to_sparse(item))
    if hasattr(item, "__next__"):
        item = list(item)
    axes = pandas_axes(item)
    items = item.to_numpy() if hasattr(item, "to_numpy") else item
    if hasattr(items, "_select"):
        raise not_a_number(items)
    if not holds_expression(items):
        return with_axes(constant(to_array(items if axes is None else item, allow_complex=True)), axes)
    return with_axes(
        as_expression(items.tolist()) if isinstance(items, np.ndarray) else _stacked(items), axes
    )


def constant(data: Matrix) -> Expression:
    """Checked data that no one else holds, as an expression."""
    if data.dtype.kind != "c":
        return Constant(data)
    shown = Label(SAME, (printing.complex_data(data),))
    return paired(Constant(data.real.copy()), Constant(data.imag.copy()), shown)


def _stacked(items: Sequence[Any]) -> Expression:
    parts: list[Expression] = []
    try:
        for item in items:
            parts.append(as_expression(item))
    except LipoptError as error:
        raise type(error)(f"The list has a fault at index {len(parts)}. {error}") from None
    shown = Label("list", tuple(parts))
    if not any(part._shape for part in parts):
        return node(SparseMap(np.arange(len(parts))), tuple(parts), (len(parts),), shown)
    return rearranged(parts, np.stack, shown)


def positions(x: Expression) -> Array:
    """The flat position of each entry, in the shape of `x`. Kept, since a loop may slice `x` often."""
    if x._positions is None:
        check_size(x._size, x)
        x._positions = np.arange(x._size).reshape(x._shape)
    return x._positions


def take(x: Expression, index: Array, shown: Label | None = None) -> Expression:
    """The entries of `x` at the flat positions `index`, in its shape."""
    check_size(index.size, shown or x)
    flat = index.ravel()
    if flat.size and flat[-1] - flat[0] == flat.size - 1 and (flat[1:] > flat[:-1]).all():
        return node(Window(int(flat[0])), (x,), index.shape, shown)
    return node(SparseMap(flat), (x,), index.shape, shown)


def rearranged(parts: Sequence[Expression], rule: Callable[[list[Array]], Any], shown: Label) -> Expression:
    """Run a NumPy function that only moves entries, by running it on their positions."""
    starts = np.cumsum([0] + [part._size for part in parts])
    check_size(int(starts[-1]), shown)
    places = [positions(part) + start for part, start in zip(parts, starts)]
    try:
        index = np.asarray(rule(places))
    except (ValueError, TypeError, IndexError) as error:
        shapes = ", ".join(map(str, dict.fromkeys(part._shape for part in parts))) or "an empty list"
        raise ModelError(f"{shown.name} cannot take shape {shapes}: {error}.") from None
    if len(parts) == 1:
        return take(parts[0], index, shown)
    return node(SparseMap(index.ravel()), tuple(parts), index.shape, shown)


def reshaped(x: Expression, shape: Shape, shown: Label | None = None) -> Expression:
    return x if shape == x._shape and shown is None else node(WHOLE, (x,), shape, shown)


def spread(x: Expression, shape: Shape) -> Expression:
    if x._shape == shape:
        return x
    check_size(math.prod(shape), Label("broadcast_to", (x, shape)))
    if isinstance(x, Constant) and x._axes is None:
        return Constant(np.broadcast_to(to_dense(x._data), shape).copy())
    return take(x, np.broadcast_to(positions(x), shape))


def _warn_of_outer_broadcast(shapes: list[Shape], result: Shape) -> None:
    for shape in shapes:
        if len(shape) == 1 and shape[0] > 1 and (shape[0], 1) in shapes and result not in shapes:
            message = (
                f"Shapes {shape} and {(shape[0], 1)} broadcast to {result}. If you meant {shape[0]} entries, "
                f"flatten the column; if you meant the table, make the other a row with [None, :]."
            )
            warn(message, ShapeWarning)
            return


def broadcast(args: Sequence[Expression], name: str) -> tuple[Expression, ...]:
    """`args` in their common shape."""
    shapes = [arg._shape for arg in args]
    if shapes.count(shapes[0]) == len(shapes):
        return tuple(args)
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(f"{arg} of shape {arg._shape}" for arg in args[:3])
        raise ModelError(
            f"`{name}` cannot broadcast {listed}. Reshape one of them, or use @ for a matrix product."
        ) from None
    check_size(math.prod(shape), Label(name, tuple(args)))
    _warn_of_outer_broadcast(shapes, shape)
    return tuple(spread(arg, shape) for arg in args)


def elementwise(op: Op, name: str, *operands: Any) -> Expression:
    """Apply `op` entry by entry."""
    args = operands
    for operand in operands:
        if not isinstance(operand, Expression) or operand._shape != operands[0]._shape:
            operands = tuple(map(as_expression, operands))
            args = broadcast(operands, name)
            break
    return node(op, args, args[0]._shape, Label(name, operands))


def axes_of(x: Expression, axis: Any) -> tuple[int, ...]:
    if axis is None:
        return tuple(range(x.ndim))
    try:
        return normalize_axis_tuple(axis, x.ndim)
    except (ValueError, TypeError):
        raise ModelError(f"axis={axis!r} does not fit {x}, which has shape {x._shape}.") from None


def columns(x: Expression, axis: Any, keepdims: bool) -> tuple[Array, Shape]:
    """The positions of `x` as a table with a column for each result of a reduction, and their shape."""
    if axis is None:
        return positions(x).reshape(x._size, 1), (1,) * x.ndim if keepdims else ()
    axes = axes_of(x, axis)
    kept = [a for a in range(x.ndim) if a not in axes]
    shape = tuple(1 if a in axes else side for a, side in enumerate(x._shape) if keepdims or a in kept)
    length = math.prod(x._shape[a] for a in axes)
    return positions(x).transpose(*axes, *kept).reshape(length, math.prod(shape)), shape


def remaining_axes(x: Expression, axis: Any, keepdims: bool) -> Axes:
    """The pandas labels that a reduction leaves."""
    if x._axes is None:
        return None
    gone = axes_of(x, axis)
    kept = [None if a in gone else index for a, index in enumerate(x._axes) if keepdims or a not in gone]
    return axis_labels.gathered(kept)


def reduced(
    rule: Callable[[Expression], Expression], name: str, x: Any, axis: Any, keepdims: bool, *extra: Any
) -> Expression:
    """Reduce over `axis`. `rule` maps a (k, m) table to its m results."""
    x = as_expression(x)
    index, shape = columns(x, axis, keepdims)
    if len(index) == 0:
        raise ModelError(f"{name} needs at least one entry, but its argument has shape {x._shape}.")
    if index.size == 0:
        return Constant(np.zeros(shape))
    result = reshaped(rule(take(x, index)), shape, label(name, x, *extra, axis=axis, keepdims=keepdims))
    return with_axes(result, remaining_axes(x, axis, keepdims))


def along(rule: Callable[[Expression], Expression], x: Expression, axis: Any, shown: Label) -> Expression:
    """Change the entries along one axis, or all of them flattened. `rule` maps a (k, m) table to another."""
    if isinstance(axis, tuple | list):
        raise ModelError(f"{shown.name} runs along one axis, not {axis}. Apply it once for each.")
    index, _ = columns(x, axis, False)
    shape = (x._size,) if axis is None else x._shape
    if not x._size:
        return reshaped(x, shape)
    back = np.empty(x._size, dtype=int)
    back[index.ravel()] = np.arange(x._size)
    result = take(rule(take(x, index)), back.reshape(shape), shown)
    return with_axes(result, x._axes if shape == x._shape else None)


def down_columns(op: Op, table: Expression) -> Expression:
    return node(op, (table,), table._shape[1:])
