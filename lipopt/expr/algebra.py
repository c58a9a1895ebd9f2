"""Arithmetic, matrix products and indexing."""

import math
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy import sparse

from lipopt._errors import ModelError, ModelIndexError, ModelTypeError
from lipopt._matrices import Array, is_dense
from lipopt.expr import axis_labels, build, pairs
from lipopt.expr.build import as_expression, node
from lipopt.expr.data import at_index, pandas_axes, plain_number
from lipopt.expr.display import printing
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Constant
from lipopt.expr.limits import MAX_ENTRIES, check_size
from lipopt.expr.node import AFFINE, COMPLEX, PARAMETRIC, Label
from lipopt.expr.ops.linear import Combine, MatrixProduct, SparseMap, Window
from lipopt.expr.ops.smooth import Divide, Multiply

# A product with fewer entries than this is not worth a BLAS call of its own, and as a sparse map it is
# batched with its neighbours in a loop.
SMALL_PRODUCT = 2000
# A dense array with fewer nonzeros than this share is used as the sparse matrix that it is.
SPARSE_SHARE = 0.05

PLUS, MINUS, NEGATE = Combine((1.0, 1.0)), Combine((1.0, -1.0)), Combine((-1.0,))
MULTIPLY, DIVIDE = Multiply(), Divide()


def _sum(a: Any, b: Any, op: Combine, name: str) -> Expression:
    if isinstance(a, Expression) and isinstance(b, Expression):
        return build.elementwise(op, name, a, b)
    sign = op.weights[1]
    if isinstance(a, Expression) and (number := plain_number(b)) is not None:
        return node(Combine((1.0,), sign * number), (a,), a._shape, Label(name, (a, number)))
    if isinstance(b, Expression) and (number := plain_number(a)) is not None:
        if number == 0 and sign > 0:  # how Python's sum() starts
            return b
        return node(Combine((sign,), number), (b,), b._shape, Label(name, (number, b)))
    return build.elementwise(op, name, a, b)


def add(a: Any, b: Any) -> Expression:
    return _sum(a, b, PLUS, "+")


def subtract(a: Any, b: Any) -> Expression:
    return _sum(a, b, MINUS, "-")


def negate(x: Any) -> Expression:
    return build.elementwise(NEGATE, "negative", x)


def _weighted(x: Expression, weights: Array, factor: Expression, shown: Label) -> Expression:
    """`x` times the `weights`, which come from the data `factor`."""
    op = x._op
    if x._label is None and isinstance(op, SparseMap) and op.rows is None and op.weights is None:
        result = node(SparseMap(op.index, None, weights), x._args, x._shape, shown)  # takes in a broadcast
    else:
        result = node(SparseMap(build.positions(x).ravel(), None, weights), (x,), x._shape, shown)
    return build.with_axes(result, axis_labels.merged((x, factor)))


def multiply(a: Any, b: Any) -> Expression:
    for x, factor in ((a, b), (b, a)):
        if isinstance(x, Expression) and (number := plain_number(factor)) is not None:
            return node(Combine((number,)), (x,), x._shape, Label("*", (a, b)))
    a, b = as_expression(a), as_expression(b)
    shown = Label("*", (a, b))
    a, b = build.broadcast((a, b), "*")
    if COMPLEX in (a._kind, b._kind):
        return build.labelled(pairs.bilinear(multiply, a, b), shown)
    for x, factor in ((a, b), (b, a)):
        if isinstance(factor, Constant):
            return _weighted(x, factor._flat(), factor, shown)
    return _affine_if_scaled(node(MULTIPLY, (a, b), a._shape, shown), *sorted((a._kind, b._kind)))


def _affine_if_scaled(result: Expression, factor_kind: int, other_kind: int) -> Expression:
    """A parameter times an affine expression is still affine, though its op is not linear."""
    if factor_kind <= PARAMETRIC and other_kind == AFFINE:
        result._kind = AFFINE
    return result


def divide(a: Any, b: Any) -> Expression:
    if isinstance(a, Expression) and (number := plain_number(b)):
        return node(Combine((1 / number,)), (a,), a._shape, Label("/", (a, number)))
    a, b = as_expression(a), as_expression(b)
    shown = Label("/", (a, b))
    if b._kind == COMPLEX:
        real, imag = build.parts(b)
        return build.labelled(divide(a, real**2 + imag**2) * pairs.conj(b), shown)
    if isinstance(b, Constant) and not b._flat().all():
        first = np.flatnonzero(b._flat() == 0)[0]
        place = at_index(np.unravel_index(first, b._shape), b._axes) if b._axes else ""
        raise ModelError(f"{a} is divided by data whose entry {first} is zero{place}. Leave that entry out.")
    a, b = build.broadcast((a, b), "/")
    if a._kind == COMPLEX:
        return build.labelled(pairs.bilinear(divide, a, b), shown)
    if isinstance(b, Constant):
        return _weighted(a, 1 / b._flat(), b, shown)
    return _affine_if_scaled(node(DIVIDE, (a, b), a._shape, shown), b._kind, a._kind)


def total(x: Expression, axis: Any, keepdims: bool = False, shown: Label | None = None) -> Expression:
    """The sum over `axis`."""
    index, shape = build.columns(x, axis, keepdims)
    count, width = index.shape
    rows = np.zeros(count, dtype=int) if width == 1 else np.tile(np.arange(width), count)
    result = node(SparseMap(index.ravel(), rows), (x,), shape, shown)
    return result if x._axes is None else build.with_axes(result, build.remaining_axes(x, axis, keepdims))


def transpose(x: Any, axes: Any = None) -> Expression:
    x = as_expression(x)
    if isinstance(x, Constant) and axes is None:
        return build.with_axes(Constant(x._data.T), x._axes and x._axes[::-1])
    shown = Label("T", (x,)) if axes is None else build.label("transpose", x, axes)
    return build.rearranged([x], lambda parts: parts[0].transpose(axes), shown)


def _block(x: Expression, parts: tuple[Any, ...]) -> Expression | None:
    """x[i], x[i, j] and so on, if `parts` are whole numbers in range: the quick way for loops."""
    shape, first = x._shape, 0
    if not 0 < len(parts) <= len(shape):
        return None
    for part, side in zip(parts, shape):
        if not (type(part) is int or isinstance(part, np.integer)) or not -side <= part < side:
            return None
        first = first * side + int(part) % side
    shape = shape[len(parts) :]
    for side in shape:
        first *= side
    return node(Window(first), (x,), shape, Label("[]", (x, parts)))


def _picked(places: Array, parts: tuple[Any, ...]) -> int:
    """How many entries a key picks, or zero if it has no array of numbers and so picks none twice."""
    arrays = {i: np.asarray(part) for i, part in enumerate(parts) if isinstance(part, list | np.ndarray)}
    shapes = {i: array.shape for i, array in arrays.items() if array.dtype.kind in "iu" and array.size}
    if not shapes:
        return 0
    each = places[tuple(0 if i in shapes else part for i, part in enumerate(parts))].size
    return each * math.prod(np.broadcast_shapes(*shapes.values()))


def index(x: Expression, key: Any) -> Expression:
    if type(key) is int and len(x._shape) == 1 and 0 <= key < x._size:
        return node(Window(key), (x,), (), Label("[]", (x, key)))
    parts = key if isinstance(key, tuple) else (key,)
    if (block := _block(x, parts)) is not None:
        return block
    if any(isinstance(part, Expression) or hasattr(part, "_select") for part in parts):
        raise ModelTypeError(f"An index of {x} cannot depend on a variable. Use lo.where to choose entries.")
    if x._axes and (mask := pandas_axes(key)) and np.asarray(key).dtype == bool:
        axis_labels.common(x._axes[0], mask[0])
    places = build.positions(x)
    try:
        size = _picked(places, parts)
        chosen = np.array(places[key]) if size <= MAX_ENTRIES else places
    except (IndexError, ValueError, TypeError) as error:
        raise ModelIndexError(f"Cannot index {x}, which has shape {x._shape}: {error}.") from None
    shown = Label("[]", (x, printing.subscript(key)))
    check_size(size, shown)
    return build.take(x, chosen, shown)


def _as_triplets(matrix: Expression) -> tuple[Array, Array, Array] | None:
    """The nonzeros of a matrix or row of data that is sparse or small."""
    if not isinstance(matrix, Constant):
        return None
    if not is_dense(matrix._data):
        listed = sparse.coo_array(matrix._data)
        return listed.row.astype(int), listed.col.astype(int), listed.data
    data = np.atleast_2d(matrix._data)
    if len(data) > 1 and data.size > SMALL_PRODUCT:
        # Full data shows itself in its first rows, which saves a pass over the rest.
        head, enough = int(2 * SPARSE_SHARE * len(data)) + 1, SPARSE_SHARE * data.size
        if np.count_nonzero(data[:head] != 0) > enough or np.count_nonzero(data != 0) > enough:
            return None
    rows, inner = np.nonzero(data)
    return rows, inner, data[rows, inner]


def _apply_matrix(matrix: Expression, x: Expression, shown: Label) -> Expression:
    """matrix @ x, where the matrix holds no variable and each has one or two axes."""
    shape = matrix._shape[:-1] + x._shape[1:]
    check_size(math.prod(shape), shown)
    (*outer, across), (down, *last) = axis_labels.listed(matrix), axis_labels.listed(x)
    axis_labels.common(across, down)
    triplets = _as_triplets(matrix)
    if triplets is None:
        result = node(MatrixProduct(x._shape[0]), (matrix, x), shape)
    else:
        result = node(_sparse_product(triplets, x, shown), (x,), shape)
    return build.with_axes(result, axis_labels.gathered(outer + last))


def _sparse_product(triplets: tuple[Array, Array, Array], x: Expression, shown: Label) -> SparseMap:
    rows, inner, weights = triplets
    if x.ndim == 2 and (width := x._shape[1]) != 1:
        check_size(rows.size * width, shown, "products")
        rows, inner = ((part[:, None] * width + np.arange(width)).ravel() for part in (rows, inner))
        weights = np.repeat(weights, width)
    return SparseMap(inner, rows, weights)


def _multiply_out(a: Expression, b: Expression, shown: Label) -> Expression:
    """a @ b as a sum of elementwise products."""
    stack = math.prod(map(max, zip_longest(a._shape[-3::-1], b._shape[-3::-1], fillvalue=1)))
    check_size(stack * math.prod(a._shape[-2:]) * (b._shape[-1] if b.ndim > 1 else 1), shown, "products")
    if b.ndim == 1:
        return total(multiply(a, build.spread(b, a._shape)), -1)
    if a.ndim == 1:
        return total(multiply(a[:, None], b), -2)
    return total(multiply(a[..., None], b[..., None, :, :]), -2)


def _runs_as_matrix(matrix: Expression) -> bool:
    """Data always does. Small parameters are multiplied out, so that a loop over them is batched."""
    return isinstance(matrix, Constant) or (matrix._kind == PARAMETRIC and matrix._size > SMALL_PRODUCT)


def matmul(a: Any, b: Any) -> Expression:
    a, b = as_expression(a), as_expression(b)
    if not a.ndim or not b.ndim:
        raise ModelError(f"`@` needs arrays, but got shapes {a._shape} and {b._shape}. Use * for a scalar.")
    if a._shape[-1] != b._shape[-min(b.ndim, 2)]:
        raise ModelError(
            f"`@` cannot multiply {a} of shape {a._shape} by {b} of shape {b._shape}: the inner sizes "
            "differ. Transpose one of them, or use * for an elementwise product."
        )
    plain, shown = max(a.ndim, b.ndim) <= 2, Label("@", (a, b))
    if COMPLEX in (a._kind, b._kind):
        result = pairs.bilinear(matmul, a, b)
    elif plain and _runs_as_matrix(a):
        result = _apply_matrix(a, b, shown)
    elif plain and _runs_as_matrix(b):
        result = transpose(_apply_matrix(transpose(b), transpose(a), shown))
    elif a.ndim > 2 >= b.ndim and (_runs_as_matrix(a) or _runs_as_matrix(b)):  # a stack is one tall matrix
        tall = build.reshaped(a, (math.prod(a._shape[:-1]), a._shape[-1]))
        result = build.reshaped(matmul(tall, b), a._shape[:-1] + b._shape[1:])
    else:
        result = _multiply_out(a, b, shown)
    return build.labelled(result, shown)
