"""Piecewise and Complementarity, judged by HiGHS on Pyomo's own mixed-integer forms and by closed forms."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, ComplementarityList, complements

KNOTS, HEIGHTS = [0, 2, 5, 7, 10], [6, 3, 1, 4, 4.5]


def near(expected):
    return pytest.approx(expected, rel=1e-6, abs=1e-6)


def solved(model, **options):
    pyo.assert_optimal_termination(pyo.SolverFactory("lipopt").solve(model, options=options))
    return model


def curve(relation="EQ", sense=pyo.minimize, bounds=(0, 10), start=1, points=(KNOTS, HEIGHTS), **keywords):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=bounds, initialize=start), pyo.Var()
    keywords |= {"unbounded_domain_var": True, "warn_domain_coverage": False}
    m.f = pyo.Piecewise(m.y, m.x, pw_pts=points[0], f_rule=points[1], pw_constr_type=relation, **keywords)
    m.cost = pyo.Objective(expr=m.y, sense=sense)
    return m


@pytest.mark.parametrize("form", ["SOS2", "CC", "DCC", "DLOG", "LOG", "MC", "INC"])
@pytest.mark.parametrize(
    ("relation", "sense", "best"),
    [("EQ", pyo.minimize, (5, 1)), ("LB", pyo.minimize, (5, 1)), ("UB", pyo.maximize, (0, 6))],
)
def test_every_form_of_a_curve(form, relation, sense, best):
    m = solved(curve(relation, sense, pw_repn=form))
    assert (m.x.value, m.y.value) == near(best)


@pytest.mark.parametrize("bounds", [(None, None), (-5, 20)])
@pytest.mark.parametrize(("start", "best"), [(1, (0, 6)), (8, (10, 4.5)), (15, (10, 4.5))])
def test_a_curve_ends_at_its_last_points(bounds, start, best):
    m = solved(curve(sense=pyo.maximize, bounds=bounds, start=start))
    assert (m.x.value, m.y.value) == near(best)


@pytest.mark.parametrize("x", [0, 2, 3.5, 10])
def test_a_curve_of_a_fixed_variable(x):
    m = curve()
    m.x.fix(x)
    assert solved(m).y.value == near(np.interp(x, KNOTS, HEIGHTS))


def test_the_results_of_a_curve_can_be_stored():
    m = curve()
    m.solutions.store_to(results := pyo.SolverFactory("lipopt").solve(m), skip_stale_vars=True)
    assert set(results.solution(0).variable) == {"x", "y"}
    m.solutions.store_to(results)
    assert results.solution(0).variable["y"]["Value"] == near(1)


def test_a_point_given_twice_is_no_jump():
    assert solved(curve(points=([0, 2, 2, 10], [3, 1, 1, 4]))).x.value == near(2)


def test_a_curve_that_pyomo_made_linear_keeps_its_duals():
    m = curve("LB", points=([0, 2, 10], [2, 0, 8]))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(m)
    assert [abs(m.dual[row]) for row in m.f.simplified_piecewise_constraint.values()] == near([0.5, 0.5])


def test_a_curve_that_the_user_changed_is_taken_as_it_stands():
    m = curve(pw_repn="SOS2")
    m.f.SOS2_sosconstraint.deactivate()  # leaves the convex hull of the points
    m.x.fix(7)
    assert solved(m).y.value == near(1 + 3.5 * 2 / 5)
    m = curve(pw_repn="INC")
    m.f.INC_bin_y[1].fix(1)
    pyo.SolverFactory("highs").solve(reference := m.clone())
    pyo.SolverFactory("lipopt").solve(m)
    assert m.y.value == near(reference.y.value) and m.f.INC_bin_y[2].value in (0, 1)


def dispatch(seed):
    """Plants with convex cost curves, tied by equalities, so that the one local optimum is HiGHS's."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.plants = pyo.RangeSet(6)
    m.output, m.bill = pyo.Var(m.plants, bounds=(0, 8)), pyo.Var(m.plants)
    knots = {i: [0, *np.sort(random.uniform(1, 7, 3)).tolist(), 8] for i in m.plants}
    scale = dict(zip(m.plants, random.uniform(1, 3, 6).tolist()))
    m.part = pyo.Block()
    m.part.f = pyo.Piecewise(
        m.plants,
        m.bill,
        m.output,
        pw_pts=knots,
        f_rule=lambda _, i, x: scale[i] * x**1.5,
        pw_constr_type="EQ",
        pw_repn="INC",
    )
    m.demand = pyo.Constraint(expr=sum(m.output.values()) == 21)
    m.cost = pyo.Objective(expr=sum(m.bill.values()))
    return m


@pytest.mark.parametrize("seed", range(3))
def test_indexed_curves_match_highs(seed):
    theirs = dispatch(seed)
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(theirs, options={"mip_rel_gap": 0}))
    assert solved(dispatch(seed)).cost() == near(theirs.cost())


PAIRS = {
    "both at least zero": lambda x, g: (x >= 0, g >= 0),
    "swapped": lambda x, g: (g >= 0, 0 <= x),
    "both at most zero": lambda x, g: (-x <= 0, -g <= 0),
    "variables on both sides": lambda x, g: (2 * x >= x, g + x >= x),
    "half a range": lambda x, g: (pyo.inequality(0, x, math.inf), g),
}


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("target", [-2, 0, 3])
def test_every_way_to_write_a_complementarity(pair, target):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.pair = Complementarity(expr=complements(*PAIRS[pair](m.x, m.x - target)))
    assert solved(m).x.value == near(max(target, 0))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("target", [-2, 1, 1.5, 2, 7])
def test_a_range_complements_a_free_expression(order, target):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.pair = Complementarity(expr=complements(*(pyo.inequality(1, m.x, 2), m.x - target)[::order]))
    assert solved(m).x.value == near(np.clip(target, 1, 2))


def test_an_equality_complements_a_free_variable():
    m = pyo.ConcreteModel()
    m.x, m.pairs = pyo.Var(), ComplementarityList()
    m.pairs.add(complements(m.x, 2 * m.x == 3))
    m.pairs.add(complements(m.x >= 5, m.x >= 6)).deactivate()
    assert solved(m).x.value == near(1.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_complementarity_problem(seed):
    random = np.random.default_rng(seed)
    root, answer = random.normal(size=(8, 8)), random.normal(size=8)
    M = root @ root.T + np.eye(8)
    q = np.maximum(-answer, 0) - M @ np.maximum(answer, 0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8))
    m.pairs = Complementarity(
        range(8), rule=lambda m, i: (m.x[i] >= 0, M[i] @ list(m.x.values()) + q[i] >= 0)
    )
    assert [x.value for x in solved(m).x.values()] == near(np.maximum(answer, 0))


def test_a_leader_prices_for_a_follower():
    """The follower buys max(10 - price, 0), and the leader's margin is price - 2."""
    m = pyo.ConcreteModel()
    m.price, m.sold = pyo.Var(bounds=(0, 20), initialize=3), pyo.Var()
    m.reply = Complementarity(expr=complements(m.sold >= 0, m.sold + m.price >= 10))
    m.cap = pyo.Constraint(expr=m.sold <= 3)
    m.profit = pyo.Objective(expr=(m.price - 2) * m.sold, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(m)
    assert (m.price.value, m.profit(), m.dual[m.cap], len(m.dual)) == near((7, 15, 2, 1))
