"""Recognising a Euclidean norm that is written as the root of a sum of squares, and the reverse.

Written out, the norm hides its kink behind an infinite derivative. As a norm, the solver can see it.
"""

import numpy as np
from scipy import sparse

from lipopt._matrices import Array, Matrix, diagonal
from lipopt.expr import algebra, build, pairs
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Constant
from lipopt.expr.node import AFFINE, COMPLEX, KINKED, SAME, Label
from lipopt.expr.ops.kinks import Hinge
from lipopt.expr.ops.linear import Combine, SparseMap, Window
from lipopt.expr.ops.round import Euclidean
from lipopt.expr.ops.smooth import Multiply, Power

# The search gives up on a sum written with more nodes, so that building a model stays linear in its size.
MAX_NODES = 2000

# Entry `row` of the sum has the term `weight` times entry `index` of some node.
Terms = tuple[Array, Array, Array]


def euclidean(table: Expression) -> Expression:
    """The 2-norm of each column."""
    if table._kind == COMPLEX:
        real = [part for part in build.parts(table) if not pairs.is_zero(part)] or build.parts(table)
        table = build.rearranged(real, np.concatenate, Label(SAME, (table,)))
    if table._kind == KINKED or len(table) == 1:
        # The norm rises with each |entry|, which lets the local model bound the kinks inside from above.
        table = build.node(Hinge(-1.0, 1.0), (table,), table._shape)
    return table[0] if len(table) == 1 else build.down_columns(Euclidean(), table)


def _squared(x: Expression) -> Expression | None:
    """The node that `x` is the square of."""
    if x._op == Power(2.0) or (isinstance(x._op, Multiply) and x._args[0] is x._args[1]):
        return x._args[0]
    return None


def _through(op: SparseMap, size: int, terms: Terms) -> Terms:
    """Terms of a sparse map's result, as terms of its argument."""
    rows, index, weights = terms
    if op.rows is None:
        return rows, op.index[index], weights if op.weights is None else weights * op.weights[index]
    count = op.index.size
    spread: Matrix = sparse.csr_array((np.ones(count), (op.rows, np.arange(count))), shape=(size, count))
    found = (diagonal(weights) @ spread[index]).tocoo()
    factor = 1.0 if op.weights is None else op.weights[found.col]
    return rows[found.row], op.index[found.col], found.data * factor


def _expand(x: Expression) -> tuple[list[tuple[Expression, Terms]], Array] | None:
    """`x` as weighted squares plus a constant, if it is one."""
    each = np.arange(x._size)
    stack: list[tuple[Expression, Terms]] = [(x, (each, each, np.ones(x._size)))]
    squares: list[tuple[Expression, Terms]] = []
    constant = np.zeros(x._size)
    for _ in range(MAX_NODES):
        if not stack:
            return squares, constant
        item, (rows, index, weights) = stack.pop()
        op = item._op
        if (base := _squared(item)) is not None:
            squares.append((base, (rows, index, weights)))
        elif isinstance(item, Constant):
            np.add.at(constant, rows, weights * item._flat()[index])
        elif item._kind <= AFFINE:
            return None
        elif isinstance(op, Window):
            stack.append((item._args[0], (rows, index + op.first, weights)))
        elif isinstance(op, Combine):
            np.add.at(constant, rows, weights * op.offset)
            stack += [(arg, (rows, index, weights * w)) for arg, w in zip(item._args, op.weights)]
        elif isinstance(op, SparseMap):
            rows, index, weights = _through(op, item._size, (rows, index, weights))
            for arg in item._args:
                here = (index >= 0) & (index < arg._size)
                stack.append((arg, (rows[here], index[here], weights[here])))
                index = index - arg._size
        else:
            return None
    return None


def as_norm(x: Expression) -> Expression | None:
    """sqrt(x) as a norm, if `x` is a sum of squares with no negative weight."""
    expanded = _expand(x) if x._kind > AFFINE and x._size else None
    if expanded is None:
        return None
    squares, constant = expanded
    if constant.any():
        squares.append((Constant(np.ones(1)), (np.arange(x._size), np.zeros(x._size, dtype=int), constant)))
    starts = np.cumsum([0] + [base._size for base, _ in squares])
    rows = np.concatenate([terms[0] for _, terms in squares])
    index = np.concatenate([terms[1] + start for (_, terms), start in zip(squares, starts)])
    weights = np.concatenate([terms[2] for _, terms in squares])
    if not rows.size or not (weights >= 0).all():
        return None
    order = np.argsort(rows, kind="stable")
    rows = rows[order]
    depth = np.arange(rows.size) - np.searchsorted(rows, rows)
    op = SparseMap(index[order], depth * x._size + rows, np.sqrt(weights[order]))
    table = build.node(op, tuple(base for base, _ in squares), (int(depth.max()) + 1, x._size))
    return build.reshaped(euclidean(table), x._shape)


def as_squares(x: Expression) -> Expression | None:
    """x ** 2 as a sum of squares, if `x` is a norm: the square has no kink."""
    inner = x
    while isinstance(inner._op, Window) and inner._args[0]._size == x._size:
        inner = inner._args[0]
    if not isinstance(inner._op, Euclidean):
        return None
    table = inner._args[0]
    squares = build.node(Power(2.0), (table,), table._shape, Label("**", (table, 2)))
    return build.reshaped(algebra.total(squares, 0), x._shape)
