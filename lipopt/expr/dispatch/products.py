"""Products of arrays with any number of axes. Each comes down to `@` or `*`."""

import itertools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lipopt._errors import ModelError, ModelTypeError
from lipopt.expr import algebra, build
from lipopt.expr.atoms import linear
from lipopt.expr.build import as_expression, label, labelled
from lipopt.expr.expression import Expression
from lipopt.expr.limits import check_size

Atom = Callable[..., Any]


def moved_last(x: Any, *axes: int) -> Expression:
    x = as_expression(x)
    last = build.axes_of(x, axes)
    return _ordered(x, [axis for axis in range(x.ndim) if axis not in last] + list(last))


def _ordered(x: Expression, axes: list[int]) -> Expression:
    """A transpose that leaves data as it is wherever it can."""
    return x if axes == sorted(axes) else x.T if axes == [1, 0] else x.transpose(axes)


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Expression:
    a, b = as_expression(a), as_expression(b)
    sides = (range(-axes, 0), range(axes)) if isinstance(axes, int | np.integer) else axes
    across, down = (build.axes_of(x, tuple(np.ravel(side).tolist())) for x, side in zip((a, b), sides))
    left, right = moved_last(a, *across), _ordered(b, [*down, *(i for i in range(b.ndim) if i not in down)])
    rows, inner = left.shape[: a.ndim - len(across)], left.shape[a.ndim - len(across) :]
    if inner != right.shape[: len(down)]:
        raise ModelError(
            f"Shapes {a.shape} and {b.shape} differ along the axes {across} and {down} of a product."
        )
    columns, count = right.shape[len(down) :], math.prod(inner)
    product = build.reshaped(left, (math.prod(rows), count)) @ build.reshaped(
        right, (count, math.prod(columns))
    )
    return build.reshaped(product, rows + columns, label("tensordot", a, b, axes=axes))


def dot(a: Any, b: Any) -> Expression:
    a, b = as_expression(a), as_expression(b)
    if not a.ndim or not b.ndim:
        return a * b
    return a @ b if b.ndim <= 2 else _tensordot(a, b, (-1, -2))


def _inner(a: Any, b: Any) -> Expression:
    b = as_expression(b)
    return dot(a, b.T) if b.ndim <= 2 or not as_expression(a).ndim else _tensordot(a, b, (-1, -1))


def _vecdot(a: Any, b: Any, *, axis: int = -1) -> Expression:
    return linear.sum(moved_last(a, axis).conj() * moved_last(b, axis), axis=-1)


def _kron(a: Any, b: Any) -> Expression:
    a, b = as_expression(a), as_expression(b)
    check_size(a.size * b.size, shown := label("kron", a, b))
    left, right = ((1,) * (max(a.ndim, b.ndim) - x.ndim) + x.shape for x in (a, b))
    table = a.reshape([n for side in left for n in (side, 1)]) * b.reshape(
        [n for side in right for n in (1, side)]
    )
    return build.reshaped(table, tuple(p * q for p, q in zip(left, right)), shown)


def _cross(
    a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: int | None = None
) -> Expression:
    if axis is not None:
        axisa = axisb = axisc = axis
    a, b = moved_last(a, axisa), moved_last(b, axisb)
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    if not a.shape[-1] == b.shape[-1] == 3:
        raise ModelError(f"np.cross needs two vectors of 3 entries, not shapes {a.shape} and {b.shape}.")
    ahead, behind = (..., [1, 2, 0]), (..., [2, 0, 1])
    product = a[ahead] * b[behind] - a[behind] * b[ahead]
    return labelled(np.moveaxis(product, -1, axisc), label("cross", a, b))  # type: ignore[type-var]


def _trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expression:
    if (offset, axis1, axis2) == (0, 0, 1):
        return linear.trace(a)
    return linear.sum(np.diagonal(a, offset, axis1, axis2), axis=-1)


class _Factor(NamedTuple):
    """An operand of `einsum`, with a letter for each axis."""

    letters: str
    value: Expression

    def arranged(self, letters: str) -> Expression:
        """Summed over the axes that `letters` leaves out, with the others in that order."""
        gone = tuple(axis for axis, letter in enumerate(self.letters) if letter not in letters)
        left = [letter for letter in self.letters if letter in letters]
        total = algebra.total(self.value, gone) if gone else self.value
        return _ordered(total, [left.index(letter) for letter in letters])


def _spelled(subscripts: str, operands: list[Expression]) -> tuple[list[str], str]:
    """The letters of each operand and of the result, with digits for the axes that `...` stands for."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    spare = [x.ndim - len(term.replace("...", "")) for term, x in zip(terms, operands)]
    digits = "".join(map(str, range(max(spare))))
    if not arrow:
        output = "..." + "".join(sorted(c for c in re.findall("[a-zA-Z]", inputs) if inputs.count(c) == 1))
    spelled = [term.replace("...", digits[len(digits) - count :]) for term, count in zip(terms, spare)]
    return spelled, output.replace("...", digits)


def _factor(term: str, x: Expression, sides: dict[str, int]) -> _Factor:
    """The operand broadcast to its `sides`, and cut to its diagonal where a letter is repeated."""
    x, letters = build.spread(x, tuple(sides[letter] for letter in term)), "".join(dict.fromkeys(term))
    if letters == term:
        return _Factor(term, x)
    grids = np.indices([sides[letter] for letter in letters], sparse=True)
    return _Factor(letters, x[tuple(grids[letters.index(letter)] for letter in term)])


def _contracted(a: _Factor, b: _Factor, wanted: str, sides: dict[str, int]) -> _Factor:
    """The product of two factors, summed over the letters that are not `wanted`."""
    stack = "".join(c for c in a.letters if c in b.letters and c in wanted)
    inner = "".join(c for c in a.letters if c in b.letters and c not in wanted)
    rows, columns = ("".join(c for c in x.letters if c in wanted and c not in stack) for x in (a, b))

    def matrices(x: _Factor, *groups: str) -> Expression:
        shape = tuple(math.prod(sides[c] for c in group) for group in groups)
        return build.reshaped(x.arranged("".join(groups)), shape[not stack :])

    product, letters = (
        matrices(a, stack, rows, inner) @ matrices(b, stack, inner, columns),
        stack + rows + columns,
    )
    return _Factor(letters, build.reshaped(product, tuple(sides[c] for c in letters)))


def _einsum(subscripts: Any, *items: Any, optimize: Any = False) -> Expression:
    """Two factors at a time, always those with the smallest product."""
    if not isinstance(subscripts, str):
        raise ModelTypeError(
            "np.einsum of an expression takes its subscripts as one string, as in 'ij,j->i'."
        )
    operands = [as_expression(item) for item in items]
    np.einsum(subscripts, *(np.ones((1,) * x.ndim) for x in operands))  # NumPy checks the subscripts
    terms, output = _spelled(subscripts, operands)
    sides = dict.fromkeys("".join(terms), 1)
    for term, x in zip(terms, operands):
        for letter, side in zip(term, x.shape):
            (sides[letter],) = np.broadcast_shapes(sides[letter], side)
    factors = [_factor(term, x, sides) for term, x in zip(terms, operands)]

    def wanted(pair: tuple[int, ...]) -> str:
        return output + "".join(x.letters for i, x in enumerate(factors) if i not in pair)

    def size(pair: tuple[int, ...]) -> int:
        return math.prod(sides[c] for c in {c for i in pair for c in factors[i].letters} if c in wanted(pair))

    while len(factors) > 1:
        first, second = pair = min(itertools.combinations(range(len(factors)), 2), key=size)
        factors[first] = _contracted(factors[first], factors[second], wanted(pair), sides)
        del factors[second]
    return labelled(factors[0].arranged(output), label("einsum", subscripts, *operands))


def _multi_dot(arrays: Any) -> Expression:
    """Neighbours with the smallest product go first."""
    factors = [as_expression(item) for item in arrays]
    while len(factors) > 1:
        sizes = [math.prod(a.shape[:-1] + b.shape[1:]) for a, b in itertools.pairwise(factors)]
        first = int(np.argmin(sizes))
        factors[first : first + 2] = [factors[first] @ factors[first + 1]]
    return factors[0]


UFUNCS: dict[str, Atom] = {
    "matmul": algebra.matmul,
    "vecdot": _vecdot,
    "matvec": lambda a, b: algebra.matmul(a, as_expression(b)[..., None])[..., 0],
    "vecmat": lambda a, b: algebra.matmul(as_expression(a).conj()[..., None, :], b)[..., 0, :],
}

FUNCTIONS: dict[str, Atom] = {
    "dot": dot,
    "inner": _inner,
    "vdot": lambda a, b: linear.reshape(a, -1).conj() @ linear.reshape(b, -1),
    "kron": _kron,
    "einsum": _einsum,
    "trace": _trace,
    **dict.fromkeys(("outer", "linalg.outer"), linear.outer),
    **dict.fromkeys(("cross", "linalg.cross"), _cross),
    **dict.fromkeys(("tensordot", "linalg.tensordot"), _tensordot),
    "linalg.matmul": algebra.matmul,
    "linalg.vecdot": _vecdot,
    "linalg.multi_dot": _multi_dot,
    "linalg.trace": lambda x, *, offset=0: _trace(x, offset, -2, -1),
}
