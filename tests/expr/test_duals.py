"""However a constraint is written, its multiplier is the rate at which the optimum answers to it."""

import operator
import pickle

import numpy as np
import pandas as pd
import pytest

import lipopt as lo

STEP = 1e-3
TARGETS = np.array([[3.0, -2.0], [0.5, 1.0]])
DATA = np.array([1.5, -0.5])
SIDES = {
    "variable": lambda x: x,
    "linear": lambda x: 2 * x,
    "entries": lambda x: x[::-1],
    "curved": lambda x: x + 0.1 * x**3,
    "kinked": lambda x: x + 0.5 * abs(x),
    "parameter": lambda x: lo.Parameter(2, value=DATA),
    "constant": lambda x: lo.as_expression(DATA),
}
PLAIN = {"number": 0.5, "list": DATA.tolist(), "array": DATA, "series": pd.Series(DATA)}
FIXED = {"parameter", "constant", *PLAIN}
PAIRS = [(a, b) for a in (*SIDES, *PLAIN) for b in (*SIDES, *PLAIN) if not {a, b} <= FIXED]
CASES = [(a, operator.eq, b) for a, b in PAIRS if {"variable", "parameter"} & {a, b}]
CASES += [
    (a, way, b)
    for a, b in PAIRS
    if "linear" in (a, b) and not {"list", "series", "entries"} & {a, b}
    for way in (operator.le, operator.ge)
]
CASES += [("linear", operator.eq, "constant"), ("curved", operator.eq, "linear")]


def solved(left, relation, right, shift=None):
    """The optimum and the multiplier. `shift` is added to the right side, which then is no leaf."""
    x, y = lo.Variable(2), lo.Variable(2)
    a, b = (SIDES[name](v) if name in SIDES else PLAIN[name] for name, v in ((left, x), (right, y)))
    constraint = relation(a, b if shift is None else np.add(b, shift))
    objective = lo.sum_squares(x - TARGETS[0]) + lo.sum_squares(y - TARGETS[1])
    result = lo.Problem(lo.Minimize(objective), [constraint]).solve()
    assert result.success
    return result.fun, constraint.dual_value


@pytest.mark.parametrize(("left", "relation", "right"), CASES)
def test_a_multiplier_is_the_slope_of_the_optimum(left, right, relation):
    direction = np.array([1.0, 0.3])
    up, down = (solved(left, relation, right, sign * STEP * direction)[0] for sign in (1, -1))
    # Python hands `data == expression` to the expression, so it reads as `expression == data`, as in CVXPY.
    turned = relation is operator.ge or (relation is operator.eq and left in PLAIN)
    slope = (1 if turned else -1) * solved(left, relation, right)[1] @ direction
    assert slope == pytest.approx((up - down) / (2 * STEP), abs=1e-3)


@pytest.mark.parametrize("through", [lambda item: item, lambda item: pickle.loads(pickle.dumps(item))])
def test_the_sides_stay_as_written(through):
    x, p = lo.Variable(name="x"), lo.Parameter(name="p")
    for side in (x, p, lo.as_expression(3)):
        assert repr(through(2 * x) == side) == f"2 * x == {side}"
        assert repr(side <= through(2 * x)) == f"{side} <= 2 * x"
        assert repr(through(2 * x) >= side) == f"2 * x >= {side}"
