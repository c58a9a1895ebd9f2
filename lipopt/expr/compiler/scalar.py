"""Ops on plain Python numbers. For one column they are some fifty times quicker than a call of NumPy.

A rule gets a list of arguments and the place where its column starts, and returns the column's result.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.ops.base import Columnwise
from lipopt.expr.ops.kinks import Hinge, Ranked, Where
from lipopt.expr.ops.round import Euclidean
from lipopt.expr.ops.smooth import Copy, Divide, GeneralPower, Huber, Multiply, Named, Power, Shift

Rule = Callable[[list[float], int], float]

# The smooth functions that `math` has under the same name.
IN_MATH = frozenset({"exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf"})


def _hinge(op: Hinge) -> Rule:
    left, right = float(op.left), float(op.right)
    if (left, right) == (0, 1):
        return lambda z, k: 0.0 if z[k] <= 0.0 else z[k]
    return lambda z, k: z[k] * (right if z[k] > 0.0 else left)


def _larger(z: list[float], k: int) -> float:
    a, b = z[k], z[k + 1]
    return a if a > b else b if a <= b else math.nan


def largest_rule(height: int) -> Rule:
    def rule(z: list[float], k: int) -> float:
        column = z[k : k + height]
        return math.nan if any(map(math.isnan, column)) else max(column)

    return _larger if height == 2 else rule


def _where(op: Where) -> Rule:
    above, at = op.relation != "==", op.relation != ">"

    def rule(z: list[float], k: int) -> float:
        c = z[k]
        holds = above if c > 0.0 else at and c == 0.0
        return z[k + 1] if holds else z[k + 2] if c == c else c

    return rule


def _huber(op: Huber) -> Rule:
    limit = float(op.threshold)
    return lambda z, k: z[k] * z[k] if -limit <= z[k] <= limit else limit * (2 * abs(z[k]) - limit)


def value_rule(op: Columnwise, height: int) -> Rule | None:
    """The op's own rule, if it has one. It may raise an error where NumPy gives infinity or NaN."""
    match op:
        case Hinge():
            return _hinge(op)
        case Ranked(rank=0) | Shift():
            return largest_rule(height)
        case Where():
            return _where(op)
        case Multiply():
            return lambda z, k: z[k] * z[k + 1]
        case Divide():
            return lambda z, k: z[k] / z[k + 1]
        case Copy():
            return list.__getitem__
        case Power(p=2):
            return lambda z, k: z[k] * z[k]
        case Power(p=p):
            return lambda z, k: math.pow(z[k], p)
        case GeneralPower(signed=False):
            return lambda z, k: math.pow(z[k], z[k + 1])
        case Named(name=name) if name in IN_MATH:
            function = getattr(math, name)
            return lambda z, k: function(z[k])
        case Named():
            return lambda z, k: float(op.value(np.array(z[k])))
        case Huber():
            return _huber(op)
        case Euclidean():
            return lambda z, k: math.hypot(*z[k : k + height])
    return None


def column(z: list[float], k: int, height: int) -> Array:
    return np.array(z[k : k + height])[:, None]


def array_rule(op: Columnwise, height: int) -> Rule:
    """The value of any op, through NumPy."""
    return lambda z, k: op.evaluate(column(z, k, height), 0.0)[0].item()


def linear_rule(slopes: Sequence[float], height: int) -> Rule:
    """The change of a result, where `slopes` lie as the arguments do."""
    if height == 1:
        return lambda z, k: slopes[k] * z[k]
    if height == 2:
        return lambda z, k: slopes[k] * z[k] + slopes[k + 1] * z[k + 1]
    return lambda z, k: sum(map(float.__mul__, slopes[k : k + height], z[k : k + height]))


def hinge_rule(below: Sequence[float], above: Sequence[float]) -> Rule:
    """The change of a hinge, from its slopes when its argument falls and when it rises."""
    return lambda z, k: z[k] * (above[k] if z[k] > 0.0 else below[k])


def where_rule(below: Sequence[float], at: Sequence[float], above: Sequence[float]) -> Rule:
    """The change of a `where`, from its slopes when its condition falls, stays and rises."""
    return lambda z, k: z[k + 1 if (above if z[k] > 0.0 else below if z[k] < 0.0 else at)[k + 1] else k + 2]
