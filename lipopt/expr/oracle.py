"""A scalar expression as a function from a flat vector to its value and a subgradient."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lipopt._errors import ModelError, ModelTypeError
from lipopt._matrices import Array
from lipopt.expr import graph
from lipopt.expr.build import real_only
from lipopt.expr.compiler.program import UNIT, Program
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Variable
from lipopt.expr.subdifferential import Subdifferential, subdifferential_at


def as_scalar(item: Any, what: str) -> Expression:
    expression = real_only(item, what)
    if expression._size != 1:
        raise ModelError(
            f"{what} must be a scalar, but {expression} has shape {expression._shape}. Reduce it with "
            "lo.sum, lo.max or a norm."
        )
    return expression


def current_point(variables: Sequence[Variable]) -> Array:
    return np.concatenate([np.zeros(0), *(variable._flat() for variable in variables)])


def place_of(x: Variable, variables: Sequence[Variable]) -> slice | None:
    """Where `x` lies in the flat vector of `variables`, if it is one of them."""
    if not isinstance(x, Variable):
        raise ModelTypeError(
            f"Derivatives are taken by a whole Variable, not by {x!r}. Index the result instead."
        )
    start = 0
    for variable in variables:
        if variable is x._stored():
            return slice(start, start + variable._size)
        start += variable._size
    return None


class Oracle:
    """A compiled scalar expression, as `lo.compile` returns it.

    `oracle(z)` is `(value, subgradient)`, where `z` holds `.variables` flat, in the order of creation. It
    follows the parameters' values, and never reads or sets the variables'. The subgradient is a new array.

    Args:
        expression: A scalar expression.

    Example:
        >>> x, weight = lo.Variable(2), lo.Parameter(value=1)
        >>> oracle = lo.Oracle(weight * lo.norm1(x))
        >>> weight.value = 2
        >>> oracle([3, -1])
        (8.0, array([ 2., -2.]))
    """

    def __init__(self, expression: Any) -> None:
        self._expression = as_scalar(expression, "The expression to compile")
        self._variables, self._parameters = graph.leaves_of([self._expression])
        self._unbound = Program([self._expression], self._variables)
        self._state: tuple[list[Array], Program] | None = None

    @property
    def variables(self) -> list[Variable]:
        """The variables, in the order that the flat vector holds them."""
        return graph.as_created(self._variables)

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return self._unbound.n

    def _program(self) -> Program:
        state = self._state
        if state is None or (state[0] and not all(map(np.array_equal, state[0], self._values()))):
            state = self._state = [value.copy() for value in self._values()], self._unbound.bound()
        return state[1]

    def _values(self) -> list[Array]:
        return [parameter._flat() for parameter in self._parameters]

    @np.errstate(all="ignore")
    def __call__(self, z: Any) -> tuple[float, Array]:
        program = self._program()
        point = np.asarray(z)
        if point.dtype.kind not in "fiub":
            raise ModelTypeError(f"The oracle takes real numbers, not {point.dtype} data.")
        if point.shape != (program.n,) and not (point.ndim == 0 and program.n == 1):
            raise ModelError(
                f"The oracle takes a flat vector of {program.n} numbers, not shape {point.shape}."
            )
        sweep = program.forward(point)
        return float(sweep.outputs[0]), program.gradient(sweep, UNIT)

    def __reduce__(self) -> tuple[Any, ...]:
        return Oracle, (self._expression,)


def compile(expression: Any) -> Oracle:
    """Compile an expression to a function that returns its value and a Clarke subgradient.

    Args:
        expression: A scalar expression.

    Returns:
        An `Oracle`, which `scipy.optimize.minimize(oracle, z0, jac=True)` also takes.

    Example:
        >>> oracle = lo.compile(lo.max(lo.Variable(3)))
        >>> oracle([1, 5, 2])
        (5.0, array([0., 1., 0.]))
    """
    return Oracle(expression)


def subgradient(expression: Expression, x: Variable) -> Any:
    oracle = Oracle(as_scalar(expression, "An expression with a subgradient"))
    place = place_of(x, oracle._variables)
    value, gradient = oracle(current_point(oracle._variables))
    if not np.isfinite(value):
        gradient = np.full(oracle.size, np.nan)
    return x._shaped_slope(np.zeros(x._stored()._size) if place is None else gradient[place])


def subdifferential(expression: Expression, x: Variable, epsilon: float) -> Subdifferential:
    scalar = as_scalar(expression, "An expression with a subdifferential")
    place_of(x, [])
    return subdifferential_at(scalar, x._stored(), epsilon)
