"""Atoms made from the user's own code."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lipopt._errors import ModelError, ModelTypeError
from lipopt._matrices import Array
from lipopt.expr import build
from lipopt.expr.data import to_count, to_number
from lipopt.expr.expression import Expression
from lipopt.expr.node import USER_NAME, Label
from lipopt.expr.ops.round import UserFunction
from lipopt.expr.ops.smooth import Custom
from lipopt.expr.ops.user_vector import UserVector


def function(
    fun: Callable[..., Any], *args: Any, size: int | None = None, noise: float | None = None
) -> Expression:
    """An expression computed by `fun`, which may have kinks of its own.

    Args:
        fun: Gets the value of each of `args`, and returns `(value, subgradient_1, ..., subgradient_n)`.
        *args: Expressions or data.
        size: For a vector of this many values. `fun` then returns those, and a Jacobian for each argument.
        noise: For slopes that are finite differences: the error of the values, as a share of their change
            over a natural step. The solver then asks no more of them than that allows. Each slope may be
            returned as a function of no arguments, which is called only if the slope is needed.

    Returns:
        The expression fun(*args), which is a scalar unless `size` is given.

    Example:
        >>> x = lo.Variable(2, value=[3, -4])
        >>> f = lo.function(lambda v: (np.abs(v).sum(), np.sign(v)), 2 * x)
        >>> f.value, f.subgradient(x)
        (14.0, array([ 2., -2.]))
    """
    if not callable(fun) or not args:
        raise ModelTypeError("lo.function takes a callable and then its arguments: lo.function(fun, x).")
    operands = tuple(build.real_only(arg, "lo.function") for arg in args)
    shape = () if size is None else (to_count(size, "The size of lo.function", 1),)
    shapes, errors = tuple(arg.shape for arg in operands), dict(np.geterr())
    level = 0.0 if noise is None else to_number(noise, "The noise of lo.function")
    if noise is not None and not 0 < level < 1:
        raise ModelError(f"The noise of lo.function is a share above 0 and below 1, not {noise}.")
    op = (
        UserVector(fun, shapes, errors, math.prod(shape), level)
        if shape or level
        else UserFunction(fun, shapes, errors)
    )
    name = getattr(fun, "__name__", "")
    return build.node(
        op, operands, shape, Label(USER_NAME + (name if name.isidentifier() else "function"), operands)
    )


def smooth_atom(
    name: str,
    value: Callable[[Array], Any],
    first: Callable[[Array], Any],
    second: Callable[[Array], Any],
    *,
    symbolic: Callable[[Any], Any] | None = None,
) -> Callable[[Any], Expression]:
    """A new elementwise atom, from a smooth function and its first and second derivatives.

    Args:
        name: How the atom is printed.
        value, first, second: The function and its derivatives. Each maps a vector to a vector.
        symbolic: Maps a SymPy expression to the function of it, for `to_sympy`.

    Returns:
        The atom: a function from an expression to an expression of the same shape.

    Example:
        >>> cube = lo.smooth_atom("cube", lambda z: z**3, lambda z: 3 * z**2, lambda z: 6 * z)
        >>> x = lo.Variable(name="x", value=2)
        >>> cube(x), cube(x).subgradient(x)
        (cube(x), 12.0)
    """
    if not isinstance(name, str) or not all(map(callable, (value, first, second))):
        raise ModelTypeError("lo.smooth_atom takes a name, then three callables: f, f' and f''.")
    op = Custom(name, (value, first, second), symbolic)

    def atom(x: Any) -> Expression:
        return build.elementwise(op, USER_NAME + name, x)

    return atom
