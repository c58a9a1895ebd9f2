"""Translated Pyomo expressions, judged by Pyomo's own evaluation."""

import math
import operator
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression, MinExpression, NotEqualExpression

import lipopt as lo
from lipopt.interop.pyomo import maximum, minimum
from lipopt.interop.pyomo._model import Translation

POINTS = [(0.3, 0.8, -0.4), (-0.7, 0.45, 0.9), (0.6, -0.35, 0.2)]
TIES = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0, -0.5), (0, 0.5, 0)]
STEP = 1e-6
If = pyo.Expr_if


def model_of(formula, size=3):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size))
    m.p = pyo.Param(initialize=1.5, mutable=True)
    m.cost = pyo.Objective(expr=formula(m, *m.x.values()))
    return m


def by_pyomo(m, point):
    m.x.set_values(dict(enumerate(map(float, point))))
    return pyo.value(m.cost)


def by_lipopt(m, point):
    m.x.set_values(dict(enumerate(map(float, point))))
    translation = Translation(m)
    places = [variable.index() for variable in translation.unknowns.variables]
    goal, slope = translation.problem.objective.expr, np.zeros(len(point))
    slope[places] = lo.compile(goal)(np.take(point, places))[1]
    return goal.value, slope


def assert_agrees(m, point):
    value, slope = by_lipopt(m, point)
    assert value == pytest.approx(by_pyomo(m, point), rel=1e-11, abs=1e-12)
    steps = STEP * np.eye(len(point))
    expected = [(by_pyomo(m, point + step) - by_pyomo(m, point - step)) / (2 * STEP) for step in steps]
    assert slope == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "exp",
        "log",
        "log10",
        "sqrt",
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "asinh",
        "acosh",
        "atanh",
    ],
)
def test_elementary_functions(name):
    shift = 2 if name == "acosh" else 0.5
    m = model_of(lambda m, x, y, z: getattr(pyo, name)(shift + x * y / 2) + z)
    for point in POINTS:
        assert_agrees(m, point)


SMOOTH = {
    "arithmetic": lambda m, x, y, z: 3 - x / 4 + x * y / (2 + z) - (-(y * z)) + m.p / (3 + x),
    "whole powers": lambda m, x, y, z: x**3 + y**4 + z**-2 + x**2 + y ** (2 * m.p) + z ** (m.p - 0.5),
    "mixed powers": lambda m, x, y, z: x**3 + (2 + y) ** z + 2**x + (1 + z) ** m.p + y**5 + z ** (m.p - 1.5),
    "cancelling": lambda m, x, y, z: abs(x - x) + (y - y) * z + pyo.exp(z - z) + z,
    "fixed parts": lambda m, x, y, z: pyo.ceil(m.p) * x + abs(-m.p) * y + maximum(m.p, 2) * minimum(m.p, 9),
    "NumPy numbers": lambda m, x, y, z: x / np.float64(4) + np.float32(0.5) * y + np.int64(2) * z,
}
KINKED = {
    "abs": lambda m, x, y, z: abs(abs(x) - 2 * y) - abs(z),
    "raw nodes": lambda m, x, y, z: MaxExpression((x, y, 0.1)) * MinExpression((z, x * y)),
    "nested extremes": lambda m, x, y, z: maximum(2 * maximum(x, y) - 1, -maximum(y, z), minimum(z, 0, x)),
    "hinges": lambda m, x, y, z: maximum(x, 0) + 2 * maximum(0, y) + 3 * minimum(z, 0) + maximum([x]),
    "open sides": lambda m, x, y, z: maximum(x, -math.inf) + minimum(y, math.inf, z),
    "norms": lambda m, x, y, z: pyo.sqrt(x**2 + 3 * y * y) + ((x - z) ** 2 + 4) ** 0.5 + pyo.sqrt(z**2) ** 2,
    "not norms": lambda m, x, y, z: pyo.sqrt(2 + x**2 - y**2) + pyo.sqrt(z**2 + y + 1),
    "strict": lambda m, x, y, z: If(x < y, 1 + z, 2 * x) + If(z > 0, 4, y),
    "weak": lambda m, x, y, z: If(x <= y, 1 + z, 2 * x) + If(z >= 0, 4, y),
    "equal": lambda m, x, y, z: If(x == y, 1, z) + If(NotEqualExpression((y, z)), x, 5) + If(x, y, 9),
    "ranged": lambda m, x, y, z: (
        If(pyo.inequality(0, x, 0.5), 1, y) + If(pyo.inequality(0, y, 0.5, True), 4, z)
    ),
    "half open": lambda m, x, y, z: If(pyo.inequality(-math.inf, x, 0.5), y, 3) + If(z <= math.inf, x, 7),
    "logic": lambda m, x, y, z: If(pyo.lor(pyo.land(x >= 0, y >= 0.5), pyo.lnot(z <= 0)), x + 1, y * z),
    "guarded domain": lambda m, x, y, z: If(x >= 0.1, pyo.log(abs(x) + 0.1), x) + If(m.p >= 2, 1, z),
}


@pytest.mark.parametrize("formula", [*SMOOTH.values(), *KINKED.values()], ids=[*SMOOTH, *KINKED])
def test_values_and_slopes(formula):
    for point in POINTS:
        assert_agrees(model_of(formula), point)


@pytest.mark.parametrize("formula", KINKED.values(), ids=KINKED)
def test_values_at_exact_ties(formula):
    m = model_of(formula)
    for point in TIES:
        assert by_lipopt(m, point)[0] == pytest.approx(by_pyomo(m, point), abs=1e-14)


def test_a_branch_not_taken_may_be_outside_its_domain():
    m = model_of(lambda m, x, y, z: If(x >= 1, pyo.log(x), x - 1) + pyo.log(y) + If(z >= 1, z**0.5, z))
    value, slope = by_lipopt(m, (-2, 2, 0))
    assert value == pytest.approx(-3 + math.log(2))
    assert slope == pytest.approx([1, 0.5, 1])


def test_a_branch_that_a_parameter_rules_out_is_not_read():
    m = model_of(lambda m, x, y, z: If(m.p >= 2, pyo.floor(x) / (m.p - 1.5), y))
    assert by_lipopt(m, (1, 2, 3))[0] == 2


def random_formula(random, pool):
    """Each operation may use any earlier one, so that nodes are shared."""
    rules = [
        *(operator.add, operator.sub, operator.mul, maximum, minimum),
        lambda a, b: abs(a - 0.37 * b),
        lambda a, b: pyo.sin(a) / (1 + b**2),
        lambda a, b: pyo.sqrt(a**2 + 2 * b**2),
        lambda a, b: If(a <= 0.13, b, -a),
        lambda a, b: random.normal() * a + random.normal(),
        lambda a, b: maximum(a, 0) - pyo.tanh(b) ** 3,
    ]
    for _ in range(25):
        a, b = (pool[i] for i in random.choice(len(pool), 2, replace=False))
        pool.append(rules[random.integers(len(rules))](a, b))
    return sum(random.normal() * item for item in pool[-8:])


@pytest.mark.parametrize("seed", range(40))
def test_random_formulas(seed):
    random = np.random.default_rng(seed)
    m = model_of(lambda m, *x: random_formula(random, list(x)), size=4)
    assert_agrees(m, random.uniform(-1, 1, 4))


def test_nesting_deeper_than_the_recursion_limit():
    depth = 2 * sys.getrecursionlimit()

    def nest(m, x, y, z):
        for level in range(depth):
            x = maximum(x, y + level * z)
        return x

    value, slope = by_lipopt(model_of(nest), (0, 1, 2))
    assert (value, *slope) == (1 + 2 * (depth - 1), 0, 1, depth - 1)


def spread(m, *x):
    m.mean = pyo.Expression(expr=sum(x) / len(x))
    return sum(abs(entry - m.mean) for entry in x)


def test_a_long_shared_sum():
    assert_agrees(model_of(spread, size=30), np.random.default_rng(0).normal(size=30))


def calls_to_translate(m):
    count = 0

    def tally(*event):
        nonlocal count
        count += 1

    earlier = sys.getprofile()
    sys.setprofile(tally)
    try:
        Translation(m)
    finally:
        sys.setprofile(earlier)
    return count


def running_totals(m, *x):
    m.total = pyo.Expression(range(len(x)), rule=lambda m, t: x[t] + (m.total[t - 1] if t else 0))
    return sum(abs(total - 1) for total in m.total.values())


@pytest.mark.parametrize(
    "formula", [lambda m, *x: sum(abs(a - 2 * b) for a, b in zip(x, x[1:])), spread, running_totals]
)
def test_the_work_is_linear_in_the_size(formula):
    small, large = (calls_to_translate(model_of(formula, size)) for size in (200, 800))
    assert large < 4.5 * small


def test_the_helpers_take_arguments_or_one_collection():
    m = model_of(lambda m, x, y, z: x)
    by_pyomo(m, (1, -2, 3))
    for items in (m.x, list(m.x.values()), dict(m.x.items()), m.x[:]):
        assert (pyo.value(maximum(items)), pyo.value(minimum(items))) == (3, -2)
    assert pyo.value(maximum(abs(entry) - 5 for entry in m.x.values())) == -2
    assert isinstance(maximum(m.x[0], 0), MaxExpression)
    assert isinstance(minimum(m.x[0], 0), MinExpression)
    assert (maximum(1, 2), minimum(np.array([4, 3]))) == (2, 3)


def test_a_maximum_of_parameters_follows_them_and_can_be_a_bound():
    m = model_of(lambda m, x, y, z: x)
    m.x[0].setlb(maximum(m.p, 2))
    m.p = 7
    assert m.x[0].lb == 7


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda m: (), "at least one"),
        (lambda m: ([],), "at least one"),
        (lambda m: (m.p,), "alone"),
        (lambda m: (m.x[0],), "alone"),
        (lambda m: (m.x, 0), "only argument"),
        (lambda m: (m.x[0], "1"), "str"),
        (lambda m: (m.x[0], lo.Variable()), "Variable"),
    ],
)
def test_the_helpers_refuse_other_arguments(arguments, words):
    with pytest.raises(lo.LipoptError, match=words):
        maximum(*arguments(model_of(lambda m, x, y, z: x)))
