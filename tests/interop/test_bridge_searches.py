"""Through the CVXPY and Pyomo bridges: whole numbers, options, sweeps, and a library that has changed."""

import sys

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import TerminationCondition as Ending

import lipopt as lo
import lipopt.interop.cvxpy
import lipopt.interop.pyomo
from lipopt._extras import internals_of


def test_cvxpy_integers_agree_with_highs():
    rng = np.random.default_rng(0)
    n, pick = cp.Variable((2, 3), integer=[(0, 1, 1), (2, 0, 1)]), cp.Variable(3, boolean=True)
    target = 3 * rng.normal(size=(2, 3))
    cost = cp.sum(cp.abs(n - target)) + cp.sum(pick)
    problem = cp.Problem(cp.Minimize(cost), [cp.abs(n[1]) <= 9 * pick])
    best = problem.solve(solver=cp.HIGHS)
    assert problem.solve(method="lipopt", warm_start=False) == pytest.approx(best)
    assert problem.status == "optimal" and problem.solver_stats.extra_stats.optimality == "global"
    assert n.value[0, 2] == round(target[0, 2]) and n.value[0, 0] == pytest.approx(target[0, 0])
    with pytest.raises(lo.OptionError, match="whole numbers"):
        problem.solve(method="lipopt", lipopt_method="auto")


def test_cvxpy_asks_for_the_method_with_atoms_that_have_domains():
    x = cp.Variable(2, bounds=[-1, 4], value=[0.1, 0.1])
    problem = cp.Problem(cp.Maximize(cp.sum(cp.power(x, 3)) - 9 * x[0] - cp.inv_pos(x[1])), [cp.sum(x) <= 5])
    best = max(4**3 + 1 - 9 - 1 / 4, 4**3 - 1 / 4)
    assert problem.solve(method="lipopt", lipopt_method="global") == pytest.approx(best)
    assert problem.solver_stats.extra_stats.bound == pytest.approx(best, rel=2e-6)


def test_pyomo_integers():
    m = pyo.ConcreteModel()
    m.n, m.b = pyo.Var(within=pyo.NonNegativeIntegers), pyo.Var(within=pyo.Binary, initialize=0)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.gain = pyo.Objective(expr=-abs(m.n - 3.7) - 2 * m.b, sense=pyo.maximize)
    m.open = pyo.Constraint(expr=m.n <= 10 * m.b)
    results = pyo.SolverFactory("lipopt").solve(m)
    assert results.solver.termination_condition == Ending.optimal and (m.n.value, m.b.value) == (4, 1)
    assert results.problem.lower_bound <= results.problem.upper_bound == pytest.approx(-2.3, abs=1e-5)
    assert results.problem.number_of_binary_variables == 1


def test_pyomo_asks_for_the_method_and_a_piecewise_may_jump():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 2)), pyo.Var()
    m.f = pyo.Piecewise(
        m.y, m.x, pw_pts=[0, 1, 1, 2], f_rule=[1, 2, 0, 3], pw_constr_type="EQ", pw_repn="DCC"
    )
    m.cost = pyo.Objective(expr=m.y + pyo.Expr_if(m.x >= 1.5, -2, 0))
    results = pyo.SolverFactory("lipopt").solve(m, options={"method": "global"})
    assert results.solver.termination_condition == Ending.optimal
    assert (m.x.value, m.y.value) == pytest.approx((1.5, 1.5))


def test_pyomo_names_its_own_unbounded_variable():
    m = pyo.ConcreteModel()
    m.phase = pyo.Var(initialize=1)
    m.cost = pyo.Objective(expr=pyo.sin(m.phase) + pyo.cos(2.5 * m.phase))
    results = pyo.SolverFactory("lipopt").solve(m, options={"method": "global", "max_iter": 20})
    assert "`phase`" in results.solver.message


def test_both_pass_on_the_qp_solver(monkeypatch):
    seen, solve = [], lo.Problem.solve
    monkeypatch.setattr(
        lo.Problem, "solve", lambda self, **o: seen.append(o["qp_solver"]) or solve(self, **o)
    )
    x = cp.Variable(value=3)
    assert cp.Problem(cp.Minimize(cp.abs(x - 1))).solve(method="lipopt", qp_solver="piqp") < 1e-7
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=3)
    m.cost = pyo.Objective(expr=abs(m.x - 1))
    pyo.SolverFactory("lipopt").solve(m, options_string="qp_solver=osqp")
    assert seen == ["piqp", "osqp"] and m.x.value == pytest.approx(1)


# min |x - 1| + |y - 2| + slope * y, with x + y >= need and x + cap * y <= 4, for x, y >= 0. With no cap it is
# unbounded below the slope -1, and with a cap of one it is infeasible above the need 4.
SWEEP = [
    (0, 1, 1),
    (-2, 1, 0),
    (-2, 1, 1),
    (0, 5, 1),
    (0, 4, 1),
    (-3, 9, 0),
    (0.5, 9, 0),
    (0, 9, 1),
    (0, 1, 2),
]


def by_highs(slope, need, cap):
    problem = cvxpy_model(slope, need, cap)
    return problem.solve(solver=cp.HIGHS), problem.status


def cvxpy_model(slope, need, cap):
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    cost = cp.abs(x - 1) + cp.abs(y - 2) + slope * y
    return cp.Problem(cp.Minimize(cost), [x + y >= need, x + cap * y <= 4])


def test_a_cvxpy_sweep_through_failures_gives_the_fresh_answers():
    parameters = [cp.Parameter() for _ in range(3)]
    problem = cvxpy_model(*parameters)
    assert {by_highs(*case)[1] for case in SWEEP} == {"optimal", "infeasible", "unbounded"}
    for case in SWEEP:
        for parameter, value in zip(parameters, case):
            parameter.value = value
        best, status = by_highs(*case)
        assert (problem.solve(method="lipopt"), problem.status) == (pytest.approx(best, abs=1e-6), status)


def test_a_pyomo_sweep_through_failures_gives_the_fresh_answers():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(3), mutable=True, initialize=0)
    m.x, m.y = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.cost = pyo.Objective(expr=abs(m.x - 1) + abs(m.y - 2) + m.p[0] * m.y)
    m.need = pyo.Constraint(expr=m.x + m.y >= m.p[1])
    m.cap = pyo.Constraint(expr=m.x + m.p[2] * m.y <= 4)
    for case in SWEEP:
        m.p.store_values(dict(enumerate(case)))
        best, status = by_highs(*case)
        ending = pyo.SolverFactory("lipopt").solve(m).solver.termination_condition
        assert ending == (Ending.locallyOptimal if status == "optimal" else Ending(status))
        assert status != "optimal" or pyo.value(m.cost) == pytest.approx(best, abs=1e-6)


def test_a_missing_private_name_of_cvxpy_names_the_version():
    x = cp.Variable(value=3)
    problem = cp.Problem(cp.Minimize(cp.abs(x)))
    del problem._solver_stats
    with pytest.raises(lo.LipoptError, match=f"cvxpy {cp.__version__} does not have: Problem._solver_stats"):
        problem.solve(method="lipopt")
    assert x.value == 3


def test_a_missing_private_name_of_pyomo_names_the_version(monkeypatch):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 2)), pyo.Var()
    m.f = pyo.Piecewise(m.y, m.x, pw_pts=[0, 1, 2], f_rule=[0, 2, 1], pw_constr_type="EQ")
    del m.f._bound_type
    with pytest.raises(lo.LipoptError, match=r"pyomo \d+\.\d+.* does not have: .*_bound_type"):
        pyo.SolverFactory("lipopt").solve(m)
    monkeypatch.delattr(sys.modules["pyomo.core.base.piecewise"], "PiecewiseData")
    with pytest.raises(lo.LipoptError, match=r"pyomo \d+.*PiecewiseData"), internals_of("pyomo"):
        from pyomo.core.base.piecewise import PiecewiseData  # noqa: F401
