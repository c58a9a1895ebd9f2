"""Comparisons of expressions: the conditions of `where`, and constraints."""

from __future__ import annotations

from numbers import Number
from typing import Any, NoReturn

import numpy as np

from lipopt._errors import ModelError, ModelTypeError
from lipopt._matrices import Array
from lipopt._pickling import Portable
from lipopt.expr import algebra, axis_labels, build, dispatch, frames, pairs
from lipopt.expr.atoms import spectral
from lipopt.expr.data import from_parts, shaped
from lipopt.expr.display import latex, printing
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Parameter
from lipopt.expr.node import COMPLEX, Label
from lipopt.expr.ops.kinks import Where

LOGICAL: dict[np.ufunc, str] = {
    **dict.fromkeys((np.logical_and, np.bitwise_and), "&"),
    **dict.fromkeys((np.logical_or, np.bitwise_or), "|"),
    **dict.fromkeys((np.logical_not, np.invert), "~"),
}


def no_truth_value(item: object) -> ModelTypeError:
    return ModelTypeError(
        f"`{item}` depends on a variable, so Python cannot tell whether it is true. Instead of "
        "`0 <= x <= 1` or `a and b`, list two constraints, or give the Variable bounds=(0, 1). Instead of "
        "`if x > 0`, use lo.where(x > 0, a, b). Instead of Python's max and min, use lo.maximum(x, 0) and "
        "lo.minimum(x, 0), or lo.max(x) and lo.min(x) over entries."
    )


class Condition(Portable):
    """What `where` chooses by. Combine conditions with `&`, `|` and `~`."""

    __class__ = property(frames.class_shown)  # type: ignore[assignment]
    __pandas_priority__ = Expression.__pandas_priority__

    def _select(self, a: Expression, b: Expression) -> Expression:
        """`a` where the condition holds, and `b` elsewhere."""
        raise NotImplementedError

    def _shown(self) -> Expression:
        """A node that only prints as the condition."""
        raise NotImplementedError

    def _refuse_arithmetic(self, *others: Any) -> NoReturn:
        raise build.not_a_number(self)

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __float__ = _refuse_arithmetic

    def __eq__(self, other: object) -> bool:
        """Identity, so that lists of constraints can be searched. A truth value cannot be compared."""
        if isinstance(other, Condition):
            if self is other or (isinstance(self, Constraint) and isinstance(other, Constraint)):
                return self is other
        elif not isinstance(other, Number | np.bool_ | np.ndarray | Expression):
            return NotImplemented
        raise ModelTypeError(
            f"`{self}` depends on a variable, so == and != cannot tell whether it is true. Combine "
            "conditions with &, | and ~, and choose by them with lo.where(condition, a, b)."
        )

    __hash__ = object.__hash__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Condition:
        if ufunc not in LOGICAL or method != "__call__":
            self._refuse_arithmetic()
        return _Logic(LOGICAL[ufunc], *map(as_condition, inputs))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function not in (np.where, np.select):
            self._refuse_arithmetic()
        return dispatch.call_function(function, args, options)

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


class _Logic(Condition):
    def __init__(self, name: str, *parts: Condition) -> None:
        self._name = name
        self._parts = parts
        self._caption = build.caption(Label(name, tuple(part._shown() for part in parts)))

    def _select(self, a: Expression, b: Expression) -> Expression:
        """(p & q) picks where(p, where(q, a, b), b). A waiting branch of None is the latest result."""
        result = a
        waiting: list[tuple[Condition, Expression | None, Expression | None]] = [(self, a, b)]
        while waiting:
            condition, yes, no = waiting.pop()
            a, b = result if yes is None else yes, result if no is None else no
            if not isinstance(condition, _Logic):
                result = condition._select(a, b)
            elif condition._name == "~":
                waiting.append((condition._parts[0], b, a))
            else:
                first, last = condition._parts
                waiting += [(first, None, b) if condition._name == "&" else (first, a, None), (last, a, b)]
        return result

    def _shown(self) -> Expression:
        return self._caption


class _Mask(Condition):
    """A condition that is data."""

    def __init__(self, mask: Expression) -> None:
        self._mask = mask

    def _select(self, a: Expression, b: Expression) -> Expression:
        mask, a, b = build.broadcast((self._mask, a, b), "where")
        shown = Label("where", (mask, a, b))
        result = build.rearranged((a, b), lambda parts: np.where(mask.value, *parts), shown)
        return build.with_axes(result, axis_labels.merged((mask, a, b)))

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
        if self._excess._kind == COMPLEX:
            if relation != "==":
                raise build.not_real(self._complex_side(), f"The comparison `{self}`")
            self._excess = pairs.stacked(self._excess)

    def _complex_side(self) -> Any:
        return next((side for side in (self._left, self._right) if side._kind == COMPLEX), None)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._excess._shape[self._complex_side() is not None :]

    def _select(self, a: Expression, b: Expression) -> Expression:
        if (side := self._complex_side()) is not None:
            raise build.not_real(side, "A condition")
        if COMPLEX in (a._kind, b._kind):
            real, imag = map(self._select, build.parts(a), build.parts(b))
            return build.paired(real, imag)
        if self._relation == "!=":
            a, b = b, a
        op = Where({"<": ">", ">": ">", "<=": ">=", ">=": ">="}.get(self._relation, "=="))
        return build.elementwise(op, "where", -self._excess, a, b)

    def _shown(self) -> Expression:
        return build.caption(Label(self._relation, (self._left, self._right)))


class Constraint(Comparison):
    """Made by `<=`, `>=` and `==`, entry by entry, with NumPy's broadcasting.

    `X >> Y` and `Y << X` make one too. They ask that the symmetric part of X - Y be positive semidefinite.

    Attributes:
        dual_value: The multiplier after a successful solve, with CVXPY's signs. Otherwise None. That of
            `>>` or `<<` is a matrix.

    Example:
        >>> x = lo.Variable(value=0)
        >>> floor = x >= 3
        >>> floor.violation()
        3.0
        >>> result = lo.Problem(lo.Minimize(2 * abs(x)), [floor]).solve()
        >>> round(floor.dual_value, 4)
        2.0
    """

    dual_value: Any = None

    def violation(self) -> Any:
        """How far each entry is from holding at the variables' values: zero where it holds."""
        excess = self._excess.value
        if excess is None:
            raise ModelError(f"A variable in `{self}` has no value. Solve first, or set its .value.")
        excess = self._shaped(np.ravel(excess))
        return shaped(
            np.ravel(np.abs(excess) if self._relation == "==" else np.maximum(excess, 0.0)), self.shape
        )

    def _shaped(self, flat: Array) -> Any:
        """A number for each entry of the excess, as users get them: joined, if the constraint is complex."""
        return shaped(flat if self._complex_side() is None else from_parts(flat), self.shape)


class Semidefinite(Constraint):
    """Made by `>>` and `<<`. Its excess is the largest eigenvalue of the smaller side less the larger."""

    def __init__(self, left: Any, relation: str, right: Any) -> None:
        self._left = build.as_expression(left)
        self._right = build.as_expression(right)
        self._relation = relation
        small, large = (self._right, self._left) if relation == ">>" else (self._left, self._right)
        for side in (small, large):
            is_square = side.ndim >= 2 and side._shape[-1] == side._shape[-2]
            if not is_square and (side.ndim or not (small.ndim or large.ndim)):
                raise ModelError(
                    f"`{relation}` compares square matrices, but {side} has shape {side._shape}. Use <= or "
                    ">= to compare entries."
                )
        self._matrix = algebra.subtract(small, large)
        self._excess = self._largest_eigenvalue(self._matrix)

    def _largest_eigenvalue(self, matrix: Expression) -> Expression:
        largest = spectral.over_axes("lambda_max", matrix, (matrix.ndim - 2, matrix.ndim - 1))
        return build.labelled(largest, Label("lambda_max", (self._matrix,)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._matrix._shape

    def _new_shift(self) -> Parameter:
        """Zeros to add to the matrix, laid out as `_shaped` takes them. The slope by them is the dual."""
        return Parameter((2,) * (self._matrix._kind == COMPLEX) + self.shape, name="shift", value=0.0)

    def _shifted(self, shift: Parameter) -> Expression:
        added = build.paired(shift[0], shift[1]) if self._matrix._kind == COMPLEX else shift
        return self._largest_eigenvalue(self._matrix + added)

    def _select(self, a: Expression, b: Expression) -> Expression:
        return Comparison(self._excess, "<=", 0.0)._select(a, b)

    def violation(self) -> Any:
        """How far the least eigenvalue is below zero at the variables' values."""
        return Constraint(self._excess, "<=", 0.0).violation()
