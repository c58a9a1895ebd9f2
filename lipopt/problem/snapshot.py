"""What a result remembers of its model: the values of the leaves, and the slopes by the parameters."""

from typing import Any

import numpy as np

from lipopt._errors import ModelError, ModelTypeError
from lipopt._matrices import Array
from lipopt._pickling import Portable
from lipopt.expr import build, graph
from lipopt.expr.data import shaped
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Parameter, Settable
from lipopt.expr.node import AFFINE
from lipopt.problem.lowering import Lowered, in_pieces
from lipopt.problem.sensitivity import Lagrangian


def _signature(leaf: Settable) -> tuple[Any, ...]:
    return leaf._serial, leaf._name, leaf._shape, leaf._kind


class Snapshot(Portable):
    """A pickle of it holds the leaves and the slopes, but no formula, which may be large or unpicklable."""

    def __init__(self, lowered: Lowered, x: Array, lagrangian: Lagrangian | None) -> None:
        self._leaves: list[Settable] = [*lowered.variables, *lowered.parameters]
        self._values = [value for _, value in in_pieces(x.copy(), lowered.variables)]
        self._values += [lowered.values[id(parameter)] for parameter in lowered.parameters]
        self._sign, self._lagrangian = lowered.sign, lagrangian
        self._slopes: dict[int, Array | None] = {}  # by the number of the leaf
        self._is_unpickled = False

    def __getstate__(self) -> dict[str, Any]:
        slopes = dict(self._slopes)
        for number, leaf in enumerate(self._leaves):
            if leaf._kind != AFFINE and self._lagrangian is not None and self._lagrangian.is_cheap(leaf):
                slopes[number] = self._lagrangian.slope(leaf)
        return vars(self) | {"_slopes": slopes, "_lagrangian": None, "_is_unpickled": True}

    def _numbers(self, leaves: list[Settable]) -> list[int | None]:
        """Where each leaf is among ours. If we were pickled apart from the model, ours are copies of them."""
        by_id = {id(leaf): number for number, leaf in enumerate(self._leaves)}
        copies: dict[tuple[Any, ...], int | None] = {}
        for number, leaf in enumerate(self._leaves if self._is_unpickled else ()):
            copies[_signature(leaf)] = None if _signature(leaf) in copies else number
        return [by_id.get(id(leaf), copies.get(_signature(leaf))) for leaf in leaves]

    def value_of(self, item: Any) -> Any:
        if not build.holds_expression(item):
            raise ModelTypeError(
                f"A result is indexed by a variable or an expression, not by {item!r}. Its other contents "
                "are attributes, such as result.x and result.fun."
            )
        expression: Expression = build.as_expression(item)
        root = build.reshaped(expression, expression._shape, build.label("value", expression))
        variables, parameters = graph.leaves_of([root])
        given = {}
        for leaf, number in zip(variables + parameters, self._numbers(variables + parameters)):
            if number is not None:
                given[id(leaf)] = self._values[number]
            elif leaf._kind == AFFINE:
                raise ModelError(
                    f"{leaf._name} is no variable of the problem that gave this result. Use the problem's "
                    "own variables, and pickle a result together with them."
                )
        if any(np.isnan(value).any() for value in given.values()):  # a case that failed has no point
            return shaped(np.full(root._size, np.nan), root._shape)
        return shaped(graph.evaluate(graph.ordered([root]), given)[id(root)], root._shape)

    def sensitivity(self, parameter: Any) -> Any:
        if not isinstance(parameter, Parameter):
            raise ModelTypeError(
                f"A sensitivity is taken by a whole Parameter, not by {parameter!r}. Index the slope instead."
            )
        (number,) = self._numbers([parameter._stored()])
        if number is None:
            raise ModelError(f"{parameter._name} is no parameter of the problem that gave this result.")
        if number not in self._slopes and self._lagrangian is not None:
            self._slopes[number] = self._lagrangian.slope(self._leaves[number])
        if (slope := self._slopes.get(number)) is None:
            mend = "Ask before pickling it, or solve" if self._is_unpickled else "Solve"
            raise ModelError(
                f"This result has no multipliers that give the slope by {parameter._name}. {mend} again with "
                "a nearby value, and take the difference."
            )
        return parameter._shaped(self._sign * slope)
