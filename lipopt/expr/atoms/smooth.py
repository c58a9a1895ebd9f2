"""Smooth atoms."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lipopt._errors import ModelError
from lipopt.expr import algebra, build
from lipopt.expr.atoms import linear, roots
from lipopt.expr.build import as_expression, label, labelled
from lipopt.expr.data import plain_number
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Constant
from lipopt.expr.node import Label
from lipopt.expr.ops.smooth import GeneralPower, Named, Power, Shift


def _atom(name: str, doc: str) -> Callable[[Any], Expression]:
    op = Named(name)

    def atom(x: Any) -> Expression:
        return build.elementwise(op, name, x)

    atom.__name__ = atom.__qualname__ = name
    atom.__doc__ = doc
    return atom


exp: Callable[[Any], Expression] = _atom("exp", "e^x, the exponential of each entry.")
log: Callable[[Any], Expression] = _atom("log", "ln(x), the natural logarithm of each entry.")
log1p = _atom("log1p", "log(1 + x), accurate near zero.")
sin = _atom("sin", "sin(x) of each entry, in radians.")
cos = _atom("cos", "cos(x) of each entry, in radians.")
tan = _atom("tan", "sin(x) / cos(x) of each entry, in radians.")
sinh = _atom("sinh", "(e^x - e^-x) / 2, the hyperbolic sine of each entry.")
cosh = _atom("cosh", "(e^x + e^-x) / 2, the hyperbolic cosine of each entry.")
tanh = _atom("tanh", "sinh(x) / cosh(x), the hyperbolic tangent of each entry.")
arctan = _atom("arctan", "The angle y with tan(y) = x and |y| < π / 2, for each entry.")
softplus = _atom("softplus", "log(1 + exp(x)), without overflow.")


def power(x: Any, p: Any) -> Expression:
    """x ** p. Either may be variable."""
    x = as_expression(x)
    number = plain_number(p)
    if number is None:
        p = as_expression(p)
        if not isinstance(p, Constant) or p.shape:
            return build.elementwise(GeneralPower(signed=False), "**", x, p)
        number = p.value
    shown = Label("**", (x, number))
    if number == 0:
        return labelled(0.0 * x + 1.0, shown)
    if number == 1:
        return labelled(x, shown)
    rewritten = roots.as_norm(x) if number == 0.5 else roots.as_squares(x) if number == 2 else None
    return (
        build.node(Power(number), (x,), x._shape, shown) if rewritten is None else labelled(rewritten, shown)
    )


def square(x: Any) -> Expression:
    """x ** 2."""
    return power(x, 2)


def sqrt(x: Any) -> Expression:
    """√x, the square root of each entry."""
    x = as_expression(x)
    return labelled(power(x, 0.5), label("sqrt", x))


def signed_power(x: Any, p: Any) -> Expression:
    """sign(x) |x| ** p, for p > 0."""
    p = as_expression(p)
    if isinstance(p, Constant) and (p._flat() <= 0).any():
        raise ModelError(f"signed_power needs p > 0, or it jumps at zero, but p is {p}.")
    return build.elementwise(GeneralPower(signed=True), "signed_power", x, p)


def sum_squares(x: Any, *, axis: Any = None, keepdims: bool = False) -> Expression:
    """Σ x[i]², over all entries or along `axis`."""
    x = as_expression(x)
    return algebra.total(square(x), axis, keepdims, label("sum_squares", x, axis=axis, keepdims=keepdims))


def quad_form(x: Any, P: Any) -> Expression:
    """x @ P @ x, for any square P."""
    x, P = as_expression(x), as_expression(P)
    if P.shape != (x.size, x.size) or sum(side > 1 for side in x.shape) > 1:
        raise ModelError(
            f"quad_form needs a vector and a square matrix to match, not {x.shape} and {P.shape}."
        )
    vector = build.reshaped(x, (x.size,))
    return labelled(vector @ (P @ vector), label("quad_form", x, P))


def log_sum_exp(x: Any, *, axis: Any = None, keepdims: bool = False) -> Expression:
    """log(sum(exp(x))), without overflow."""

    def rule(table: Expression) -> Expression:
        shift = build.down_columns(Shift(), table)
        return shift + log(algebra.total(exp(table - shift[None, :]), 0))

    return build.reduced(rule, "log_sum_exp", x, axis, keepdims)


def prod(x: Any, *, axis: Any = None, keepdims: bool = False) -> Expression:
    """Π x[i], over all entries or along `axis`."""

    def rule(table: Expression) -> Expression:
        while (count := len(table)) > 1:
            half = count // 2
            table = linear.concatenate([table[:half] * table[half : 2 * half], table[2 * half :]])
        return table

    x = as_expression(x)
    if not x.size:
        return Constant(np.ones(build.columns(x, axis, keepdims)[1]))
    return build.reduced(rule, "prod", x, axis, keepdims)
