"""Elementwise functions of a complex z = a + bi, written with real ones. Branches are NumPy's."""

import functools
from collections.abc import Callable
from typing import Any

from lipopt.expr import algebra, build
from lipopt.expr.atoms import roots
from lipopt.expr.build import paired, parts
from lipopt.expr.expression import Expression
from lipopt.expr.ops.smooth import Arctan2, Named


def _of(name: str, x: Expression) -> Expression:
    return build.elementwise(Named(name), name, x)


def arctan2(y: Any, x: Any) -> Expression:
    """The angle of the point (x, y). It jumps by 2π across the negative x axis."""
    return build.elementwise(Arctan2(), "arctan2", y, x)


def modulus(z: Expression) -> Expression:
    """|z| as the Euclidean norm of (a, b), which the solver knows as a cone."""
    lengths = roots.euclidean(build.reshaped(z, (1, z.size)))
    return build.with_axes(build.reshaped(lengths, z.shape, build.label("abs", z)), z._axes)


def _tanh(a: Expression, b: Expression) -> Expression:
    real, imag = _of("tanh", a), _of("tan", b)
    return paired(real, imag) / (1 + 1j * (real * imag))


RULES: dict[str, Callable[[Expression, Expression], Expression]] = {
    "exp": lambda a, b: _of("exp", a) * paired(_of("cos", b), _of("sin", b)),
    "log": lambda a, b: paired(_of("log", a**2 + b**2) / 2, arctan2(b, a)),
    "sin": lambda a, b: paired(_of("sin", a) * _of("cosh", b), _of("cos", a) * _of("sinh", b)),
    "cos": lambda a, b: paired(_of("cos", a) * _of("cosh", b), -_of("sin", a) * _of("sinh", b)),
    "sinh": lambda a, b: paired(_of("sinh", a) * _of("cos", b), _of("cosh", a) * _of("sin", b)),
    "cosh": lambda a, b: paired(_of("cosh", a) * _of("cos", b), _of("sinh", a) * _of("sin", b)),
    "tanh": _tanh,
    "tan": lambda a, b: -1j * _tanh(-b, a),
}


def repeated(
    product: Callable[[Expression, Expression], Expression], x: Expression, count: int
) -> Expression:
    """The product of `count` factors `x`, by repeated squaring."""
    squares = [x]
    while count >> len(squares):
        squares.append(product(squares[-1], squares[-1]))
    return functools.reduce(product, [square for bit, square in enumerate(squares) if count >> bit & 1])


def power(z: Expression, p: Expression | float) -> Expression:
    """z ** p. A whole power is multiplied out, so that it is smooth at zero."""
    if isinstance(p, float) and p.is_integer():
        result = repeated(algebra.multiply, z, abs(int(p)))
        return result if p > 0 else 1 / result
    logarithm = RULES["log"](*parts(z))
    return RULES["exp"](*parts(p * logarithm))
