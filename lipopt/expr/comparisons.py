"""Comparisons of expressions: the conditions of `where`, and constraints."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from lipopt._errors import ModelError, ModelTypeError
from lipopt.expr import algebra, build, latex, printing
from lipopt.expr.expression import Expression, Label
from lipopt.expr.leaves import shaped
from lipopt.expr.ops.kinks import Where


def no_truth_value(item: object) -> ModelTypeError:
    return ModelTypeError(
        f"`{item}` depends on a variable, so Python cannot tell whether it is true. Instead of "
        "`0 <= x <= 1` or `a and b`, list two constraints, or give the Variable bounds=(0, 1). Instead of "
        "`if x > 0`, use lo.where(x > 0, a, b). Instead of Python's max and min, use lo.maximum(x, 0) and "
        "lo.minimum(x, 0), or lo.max(x) and lo.min(x) over entries."
    )


class Condition:
    """What `where` chooses by. Combine conditions with `&`, `|` and `~`."""

    __array_ufunc__ = None  # so that `mask & condition` reaches __rand__

    def _select(self, a: Expression, b: Expression) -> Expression:
        """`a` where the condition holds, and `b` elsewhere."""
        raise NotImplementedError

    def _shown(self) -> Expression:
        """A node that only prints as the condition."""
        raise NotImplementedError

    def __and__(self, other: Any) -> Condition:
        return _Logic("&", self, as_condition(other))

    def __or__(self, other: Any) -> Condition:
        return _Logic("|", self, as_condition(other))

    __rand__, __ror__ = __and__, __or__

    def __invert__(self) -> Condition:
        return _Logic("~", self)

    def __bool__(self) -> NoReturn:
        raise no_truth_value(self)

    def __repr__(self) -> str:
        return printing.to_text(self._shown())

    def _repr_latex_(self) -> str:
        return f"${latex.to_latex(self._shown())}$"


def _caption(name: str, *operands: Expression) -> Expression:
    return Expression(build.WHOLE, operands[:1], operands[0]._shape, 0, Label(name, operands))


class _Logic(Condition):
    def __init__(self, name: str, *parts: Condition) -> None:
        self._name = name
        self._parts = parts

    def _select(self, a: Expression, b: Expression) -> Expression:
        first, last = self._parts[0], self._parts[-1]
        if self._name == "~":
            return first._select(b, a)
        inner = last._select(a, b)
        return first._select(inner, b) if self._name == "&" else first._select(a, inner)

    def _shown(self) -> Expression:
        return _caption(self._name, *(part._shown() for part in self._parts))


class _Mask(Condition):
    """A condition that is data."""

    def __init__(self, mask: Expression) -> None:
        self._mask = mask

    def _select(self, a: Expression, b: Expression) -> Expression:
        mask, a, b = build.broadcast((self._mask, a, b), "where")
        return build.rearranged(
            (a, b), lambda parts: np.where(mask.value, *parts), Label("where", (mask, a, b))
        )

    def _shown(self) -> Expression:
        return self._mask


def as_condition(item: Any) -> Condition:
    if isinstance(item, Condition):
        return item
    mask = build.as_expression(item)
    if mask._kind:
        raise ModelTypeError(f"A condition must be a comparison, such as `{mask} > 0`, or a boolean array.")
    return _Mask(mask)


class Comparison(Condition):
    def __init__(self, left: Any, relation: str, right: Any) -> None:
        self._left = build.as_expression(left)
        self._right = build.as_expression(right)
        self._relation = relation
        # A constraint asks for `_excess <= 0` or `_excess == 0`. These are CVXPY's signs.
        if relation in (">", ">="):
            self._excess = algebra.subtract(self._right, self._left)
        else:
            self._excess = algebra.subtract(self._left, self._right)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._excess._shape

    def _select(self, a: Expression, b: Expression) -> Expression:
        if self._relation == "!=":
            a, b = b, a
        op = Where({"<": ">", ">": ">", "<=": ">=", ">=": ">="}.get(self._relation, "=="))
        return build.elementwise(op, "where", -self._excess, a, b)

    def _shown(self) -> Expression:
        return _caption(self._relation, self._left, self._right)


class Constraint(Comparison):
    """Made by `<=`, `>=` and `==`. After a solve, `.dual_value` holds its multiplier, with CVXPY's signs."""

    dual_value: Any = None

    def violation(self) -> Any:
        """How far each entry is from holding at the variables' values: zero where it holds."""
        excess = self._excess.value
        if excess is None:
            raise ModelError(f"A variable in `{self}` has no value. Solve first, or set its .value.")
        amount = np.abs(excess) if self._relation == "==" else np.maximum(excess, 0.0)
        return shaped(np.ravel(amount), self.shape)
