"""Smooth atoms."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lipopt._errors import ModelError
from lipopt._matrices import EPS
from lipopt.expr import algebra, build
from lipopt.expr.atoms import analytic, linear, roots
from lipopt.expr.build import as_expression, label, labelled
from lipopt.expr.data import plain_number
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Constant
from lipopt.expr.node import COMPLEX, Label
from lipopt.expr.ops.smooth import GeneralPower, Named, Power, Shift


def named(name: str, doc: str | None = None) -> Callable[[Any], Expression]:
    """The atom of the primitive with this name."""
    op = Named(name)

    def atom(x: Any) -> Expression:
        x = as_expression(x)
        if x._kind == COMPLEX and name in analytic.RULES:
            return labelled(analytic.RULES[name](*build.parts(x)), Label(name, (x,)))
        return build.elementwise(op, name, x)

    atom.__name__ = atom.__qualname__ = name
    atom.__doc__ = doc
    return atom


exp: Callable[[Any], Expression] = named("exp", "e^x, the exponential of each entry.")
log: Callable[[Any], Expression] = named("log", "ln(x), the natural logarithm of each entry.")
log1p = named("log1p", "log(1 + x), accurate near zero.")
sin = named("sin", "sin(x) of each entry, in radians.")
cos = named("cos", "cos(x) of each entry, in radians.")
tan = named("tan", "sin(x) / cos(x) of each entry, in radians.")
sinh = named("sinh", "(e^x - e^-x) / 2, the hyperbolic sine of each entry.")
cosh = named("cosh", "(e^x + e^-x) / 2, the hyperbolic cosine of each entry.")
tanh = named("tanh", "sinh(x) / cosh(x), the hyperbolic tangent of each entry.")
arctan = named("arctan", "The angle y with tan(y) = x and |y| < π / 2, for each entry.")
softplus = named("softplus", "log(1 + exp(x)), without overflow.")


def power(x: Any, p: Any) -> Expression:
    """x ** p. Either may be variable."""
    x = as_expression(x)
    number = plain_number(p)
    if number is None:
        p = as_expression(p)
        if not isinstance(p, Constant) or p.shape:
            if COMPLEX in (x._kind, p._kind):
                return labelled(analytic.power(x, p), Label("**", (x, p)))
            return build.elementwise(GeneralPower(signed=False), "**", x, p)
        number = p.value
    shown = Label("**", (x, number))
    if number == 0:
        return labelled(0.0 * x + 1.0, shown)
    if number == 1:
        return labelled(x, shown)
    if x._kind == COMPLEX:
        return labelled(analytic.power(x, number), shown)
    rewritten = roots.as_norm(x) if number == 0.5 else roots.as_squares(x) if number == 2 else None
    if rewritten is None:
        return build.node(Power(number), (x,), x._shape, shown)
    return build.with_axes(labelled(rewritten, shown), x._axes)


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
    """Σ |x[i]|², over all entries or along `axis`."""
    x = as_expression(x)
    squares = algebra.add(*map(square, build.parts(x))) if x._kind == COMPLEX else square(x)
    return algebra.total(squares, axis, keepdims, label("sum_squares", x, axis=axis, keepdims=keepdims))


def _is_hermitian(P: Expression) -> bool:
    real, imag = build.parts(P) if P._kind == COMPLEX else (P, None)
    if not isinstance(real, Constant) or not isinstance(imag, Constant | None):
        return False
    data = real._data if imag is None else real._data + 1j * imag._data
    return bool(abs(data - data.conj().T).max() <= len(P) * EPS * abs(data).max())


def quad_form(x: Any, P: Any) -> Expression:
    """conj(x) @ P @ x, for any square P. It is real if both are, or if P is Hermitian data."""
    x, P = as_expression(x), as_expression(P)
    if P.shape != (x.size, x.size) or sum(side > 1 for side in x.shape) > 1:
        raise ModelError(
            f"quad_form needs a vector and a square matrix to match, not {x.shape} and {P.shape}."
        )
    vector = build.reshaped(x, (x.size,))
    form = vector.conj() @ (P @ vector)
    return labelled(
        form.real if form._kind == COMPLEX and _is_hermitian(P) else form, label("quad_form", x, P)
    )


def log_sum_exp(x: Any, *, axis: Any = None, keepdims: bool = False) -> Expression:
    """log(sum(exp(x))), without overflow."""

    def rule(table: Expression) -> Expression:
        shift = build.down_columns(Shift(), table)
        return shift + log(algebra.total(exp(table - shift[None, :]), 0))

    return build.reduced(rule, "log_sum_exp", build.real_only(x, "log_sum_exp"), axis, keepdims)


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
