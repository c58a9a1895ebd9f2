"""Complex arithmetic. A complex expression is a pair of real ones, and only those reach the compiler."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lipopt._matrices import entries
from lipopt.expr import build
from lipopt.expr.build import as_expression, label, labelled, paired, parts
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Constant
from lipopt.expr.node import COMPLEX


def real(z: Any) -> Expression:
    """The real part a of each entry a + bi.

    Example:
        >>> lo.real(lo.Variable(complex=True, value=3 + 4j)).value
        3.0
    """
    z = as_expression(z)
    return labelled(parts(z)[0], label("real", z)) if z._kind == COMPLEX else z


def imag(z: Any) -> Expression:
    """The imaginary part b of each entry a + bi.

    Example:
        >>> lo.imag(lo.Variable(complex=True, value=3 + 4j)).value
        4.0
    """
    z = as_expression(z)
    return labelled(parts(z)[1] if z._kind == COMPLEX else 0.0 * z, label("imag", z))


def conj(z: Any) -> Expression:
    """The conjugate a - bi of each entry a + bi.

    Example:
        >>> lo.conj(lo.Variable(complex=True, value=3 + 4j)).value
        (3-4j)
    """
    z = as_expression(z)
    if z._kind != COMPLEX:
        return z
    a, b = parts(z)
    return paired(a, -b, label("conj", z))


def is_zero(x: Expression) -> bool:
    return isinstance(x, Constant) and not entries(x._data).any()


def _terms(z: Expression) -> list[tuple[int, Expression]]:
    """The parts of `z` that are not zero, each with its power of i."""
    if z._kind != COMPLEX:
        return [(0, z)]
    both = list(enumerate(parts(z)))
    return [term for term in both if not is_zero(term[1])] or both[:1]


def bilinear(
    product: Callable[[Expression, Expression], Expression], a: Expression, b: Expression
) -> Expression:
    """A product of complex operands, from that of real ones."""
    sums: dict[int, Expression] = {}
    for i, left in _terms(a):
        for j, right in _terms(b):
            term, side = product(left, right), (i + j) % 2
            term = -term if i + j == 2 else term
            sums[side] = sums[side] + term if side in sums else term
    real, imag = (sums[side] if side in sums else build.zeros_like(term) for side in (0, 1))
    return paired(real, imag)


def stacked(z: Expression) -> Expression:
    """The real parts and then the imaginary ones, along a new first axis."""
    return build.as_expression(parts(z))


def embedded(Z: Expression) -> Expression:
    """The real matrix [[A, -B], [B, A]], which acts as A + Bi does, for each matrix of a stack."""
    a, b = parts(Z)
    return build.rearranged([a, b, -b], lambda p: np.block([[p[0], p[2]], [p[1], p[0]]]), label("block", Z))
