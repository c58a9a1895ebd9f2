"""`SolverFactory("lipopt")`, judged by HiGHS and by answers known in closed form."""

import io
import math
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, kernel, mpec
from pyomo.opt import SolverStatus
from pyomo.opt import TerminationCondition as Ending

import lipopt as lo
from lipopt.interop.pyomo import _results, maximum, minimum


def near(expected):
    return pytest.approx(expected, rel=1e-6, abs=1e-6)


def solve(model, **keywords):
    return pyo.SolverFactory("lipopt").solve(model, **keywords)


def solved(model, **keywords):
    results = solve(model, **keywords)
    assert results.solver.termination_condition == Ending.locallyOptimal
    pyo.assert_optimal_termination(results)
    return results


def by_highs(model):
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(model))
    return pyo.value(model.cost)


@pytest.fixture
def m():
    """Its minimum is 0, at (1, 1)."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=-1.2), pyo.Var(initialize=1)
    m.cost = pyo.Objective(expr=8 * abs(m.x**2 - m.y) + (1 - m.x) ** 2)
    return m


def linear_model(seed, sense):
    """Upper, lower, ranged and equality rows around a feasible point."""
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=(-5, 5))
    m.rows = pyo.ConstraintList()
    inside = random.normal(size=6)
    for below, above in [(-math.inf, 1), (-1, math.inf), (-0.5, 0.5)] * 3 + [(0, 0)]:
        row = random.normal(size=6)
        m.rows.add((row @ inside + below, row @ list(m.x.values()), row @ inside + above))
    m.cost = pyo.Objective(expr=random.normal(size=6) @ list(m.x.values()) + 3, sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("seed", range(5))
def test_linear_programs_and_their_duals_match_highs(seed, sense):
    ours, theirs = linear_model(seed, sense), linear_model(seed, sense)
    results, best = solved(ours), by_highs(theirs)
    assert pyo.value(ours.cost) == near(best)
    assert ours.x.get_values() == near(theirs.x.get_values())
    assert [ours.dual[row] for row in ours.rows.values()] == near(
        [theirs.dual[r] for r in theirs.rows.values()]
    )
    bounds = results.problem.lower_bound, results.problem.upper_bound
    assert bounds == near((-math.inf, best) if sense == pyo.minimize else (best, math.inf))


@pytest.mark.parametrize("seed", range(5))
def test_kinked_models_match_their_linear_forms_in_highs(seed):
    def epigraph(model):
        model.t, model.cuts = pyo.VarList(), pyo.ConstraintList()

        def largest(*pieces):
            top = model.t.add()
            for piece in pieces:
                model.cuts.add(top >= piece)
            return top

        return lambda e: largest(e, -e), largest

    def kinked(model, size, largest):
        random, x = np.random.default_rng(seed), list(model.x.values())
        residuals = [random.normal(size=6) @ x - random.normal() for _ in range(20)]
        model.budget = pyo.Constraint(expr=sum(map(size, x)) <= 7)
        model.cost.expr = sum(map(size, residuals[:15])) + 3 * largest(*residuals[15:])
        return model

    ours, theirs = linear_model(seed, pyo.minimize), linear_model(seed, pyo.minimize)
    solved(kinked(ours, abs, maximum))
    assert pyo.value(ours.cost) == near(by_highs(kinked(theirs, *epigraph(theirs))))
    assert ours.dual[ours.budget] == near(theirs.dual[theirs.budget])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("limits", [(None, 2), (1, 2), (2, 2)])
def test_a_nonlinear_dual_is_the_rate_of_change_with_the_bound(m, sign, limits):
    m.cost.expr, m.cost.sense = sign * (m.x + m.y), pyo.minimize if sign > 0 else pyo.maximize
    m.disc = pyo.Constraint(expr=(limits[0], m.x**2 + m.y**2, limits[1]))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(m)
    assert (pyo.value(m.cost), m.dual[m.disc]) == near((-2 * sign, -sign / 2))  # of -sqrt(2 * bound)
    solve(m, options={"max_iter": 0})
    assert not m.dual


def test_a_nonconvex_kink(m, capfd):
    results = solved(m)
    assert (m.x.value, m.y.value) == pytest.approx((1, 1), abs=1e-4)
    assert results.solver.status == SolverStatus.ok
    assert not m.x.stale
    assert capfd.readouterr() == ("", "")


def test_maximising_a_minimum_with_expr_if(m):
    m.cost.expr = minimum(pyo.Expr_if(m.x <= 2, m.x, 6 - 2 * m.x), 5) - abs(m.y + m.x)
    m.cost.sense = pyo.maximize
    solved(m)
    assert (m.x.value, m.y.value, pyo.value(m.cost)) == near((2, -2, 2))


def test_a_root_of_squares_is_solved_at_its_kink(m):
    sites = [(3, 1, 2), (1, 0, 0), (1, 4, 1)]
    m.cost.expr = sum(w * pyo.sqrt((m.x - a) ** 2 + (m.y - b) ** 2) for w, a, b in sites)
    solved(m)
    assert (m.x.value, m.y.value) == near((1, 2))


def test_parameters_fixings_and_named_expressions_are_read_at_each_solve(m):
    m.p = pyo.Param(initialize=2, mutable=True)
    m.gap = pyo.Expression(expr=m.y - m.p * m.x)
    m.cost.expr = abs(m.gap) + abs(m.x - 1)
    m.x.setlb(m.p)
    for change, expected in [
        (lambda: None, (2, 4)),
        (lambda: m.p.set_value(3), (3, 9)),
        (lambda: m.x.fix(5), (5, 15)),
        (lambda: m.gap.set_value(m.y + m.x), (5, -5)),
        (m.x.unfix, (3, -3)),
    ]:
        change()
        solved(m)
        assert (m.x.value, m.y.value) == near(expected)


def test_blocks_and_deactivated_components():
    m = pyo.ConcreteModel()

    def part(block, k):
        block.x = pyo.Var(["a", "b"], [1, 2], within=pyo.NonNegativeReals)
        block.floor = pyo.Constraint(["a", "b"], rule=lambda block, i: block.x[i, 1] >= k)

    m.part = pyo.Block([1, 2, 3], rule=part)
    m.spare = pyo.Var(within=pyo.Integers)
    m.other = pyo.Objective(expr=pyo.floor(m.spare))
    m.cost = pyo.Objective(expr=sum(abs(x + 1) for block in m.part.values() for x in block.x.values()))
    for component in (m.other, m.part[2], m.part[3].floor["b"]):
        component.deactivate()
    solved(m)
    values = [x.value for block in m.part.values() for x in block.x.values()]
    assert values == near([1, 0, 1, 0, 0, 0, 0, 0, 3, 0, 0, 0])
    assert m.spare.value is None


def test_one_block_alone_with_a_variable_from_outside(m):
    m.part = pyo.Block()
    m.part.cost = pyo.Objective(expr=abs(m.x - 4))
    solved(m.part)
    assert (m.x.value, m.y.value) == near((4, 1))


def test_variables_of_one_name_stay_apart(m):
    other = m.clone()
    m.cost.expr = abs(m.x - 1) + abs(other.x - 2)
    solved(m)
    assert (m.x.value, other.x.value) == near((1, 2))


def test_a_fixed_or_relaxed_integer_is_accepted(m):
    m.n, m.b = pyo.Var(within=pyo.Integers), pyo.Var(within=pyo.Binary)
    m.cost.expr = abs(m.x - pyo.floor(m.n / 2)) - m.b
    m.n.fix(7)
    m.b.domain = pyo.UnitInterval
    solved(m)
    assert (m.x.value, m.b.value) == near((3, 1))


@pytest.mark.parametrize("start", [(None, None), (None, 2), (2, None)])
def test_variables_without_a_value_start_inside_the_domain(m, start):
    m.x.value, m.y.value = start
    m.cost.expr = abs(pyo.log(m.x) - 1) + abs(pyo.log(m.y + m.x - 1.5) - 2)
    solved(m)
    assert (m.x.value, m.y.value) == near((math.e, math.e**2 - math.e + 1.5))


def test_given_values_survive_the_search_for_a_start(m):
    m.x.value, m.y.value = -3, None
    m.cost.expr = abs(m.x**2 - 4) + abs(pyo.log(m.y - 5))
    solved(m)
    assert (m.x.value, m.y.value) == near((-2, 6))


def test_a_model_without_an_objective_is_made_feasible(m):
    m.cost.deactivate()
    m.a, m.b = pyo.Constraint(expr=abs(m.x) + m.y == 5), pyo.Constraint(expr=m.y == 2)
    solved(m)
    assert (abs(m.x.value), m.y.value) == near((3, 2))


@pytest.mark.parametrize(("limit", "ending"), [(3, Ending.locallyOptimal), (1, Ending.infeasible)])
def test_a_model_with_every_variable_fixed(m, limit, ending):
    m.c = pyo.Constraint(expr=m.x + m.y <= limit)
    m.x.fix(1)
    m.y.fix(1)
    assert solve(m).solver.termination_condition == ending


def test_a_variable_that_cancels_out(m):
    m.cost.expr = m.x - m.x + 2
    assert solved(m).problem.upper_bound == 2
    assert m.x.value == -1.2


@pytest.mark.parametrize(
    ("keywords", "ending"),
    [
        ({"options": {"max_iter": 1}}, Ending.maxIterations),
        ({"options": {"max_eval": 2}}, Ending.maxEvaluations),
        ({"timelimit": 0}, Ending.maxTimeLimit),
        ({"options": {"callback": lambda iterate: True}}, Ending.userInterrupt),
    ],
)
def test_a_stopped_solve_says_so_and_keeps_its_best_point(m, keywords, ending):
    before = pyo.value(m.cost)
    results = solve(m, **keywords)
    assert results.solver.termination_condition == ending
    assert not pyo.check_optimal_termination(results)
    assert pyo.value(m.cost) < before or results.solver.iterations == 0


def test_an_exception_in_the_callback_keeps_the_best_point(m):
    before = pyo.value(m.cost)
    with pytest.raises(ZeroDivisionError):
        solve(m, options={"callback": lambda iterate: 1 / 0})
    assert pyo.value(m.cost) < before


def test_every_status_has_an_ending():
    assert set(_results._ENDINGS) == set(lo.Status)


def test_unbounded(m):
    m.cost.expr = abs(m.x) - m.y
    assert solve(m).solver.termination_condition == Ending.unbounded


@pytest.mark.parametrize("body", [abs, lambda x: x])
def test_infeasible_names_the_constraint(m, body):
    m.x.setlb(-2)
    m.fine = pyo.Constraint(expr=m.y <= 9)
    m.hopeless = pyo.Constraint(["k"], rule=lambda m, k: body(m.x) <= -3)
    results = solve(m)
    assert results.solver.termination_condition == Ending.infeasible
    assert not pyo.check_optimal_termination(results)
    assert "The worst constraint is hopeless[k]," in results.solver.message


def test_a_jump_is_not_called_optimal(m):
    m.x.value = 3
    m.cost.expr = pyo.Expr_if(m.x > 1, m.x, 10 - m.x)
    results = solve(m)
    assert results.solver.termination_condition == Ending.minStepLength
    assert "@" not in results.solver.message


def test_load_solutions_false_leaves_the_model_alone(m):
    results = solved(m, load_solutions=False)
    assert (m.x.value, m.y.value) == (-1.2, 1)
    results.write(ostream=(text := io.StringIO()))
    assert "locallyOptimal" in text.getvalue()
    m.solutions.load_from(results)
    assert pyo.value(m.cost) == near(0)


def test_tee(m, capsys):
    solved(m, tee=True)
    assert "stationary" in capsys.readouterr().out


def test_the_solver_object_and_its_options(m):
    with pyo.SolverFactory("lipopt", options={"max_iter": 1}) as solver:
        assert solver.available() and solver.license_is_valid()
        assert ".".join(map(str, solver.version())) == lo.__version__
        assert solver.solve(m, options={"max_iter": 2}, load_solutions=False).solver.iterations == 2
        assert solver.solve(m, keepfiles=False, load_solutions=False).solver.iterations == 1
        solver.options["max_iter"] = 3
        assert solver.solve(m).solver.iterations == 3


def test_multistart(m):
    m.x.bounds, m.x.value = (-4, 4), -2
    m.cost.expr = minimum(abs(m.x + 2) + 1, abs(m.x - 2))
    solved(m, options={"starts": 10})
    assert m.x.value == near(2)


def test_bad_options_are_reported_by_solve_since_the_factory_would_swallow_them(m):
    solver = pyo.SolverFactory("lipopt", options={"maxiter": 1})
    with pytest.raises(lo.OptionError, match="max_iter"):
        solver.solve(m)
    with pytest.raises(lo.OptionError, match="max_iter"):
        solve(m, max_iter=3)
    with pytest.raises(lo.OptionError, match="dict"):
        solve(m, options="tol=1e-3")
    with pytest.raises(lo.OptionError, match="dict"):
        pyo.SolverFactory("lipopt", options="tol=1e-3").solve(m)


def add(m, **components):
    for name, component in components.items():
        m.add_component(name, component)
    return m


def limit(m, body):
    return add(m, c=pyo.Constraint(expr=body <= 1))


def parameter(m, **keywords):
    return add(m, p=pyo.Param(mutable=True, within=pyo.Reals, **keywords)).p


def derivative(m):
    add(m, t=dae.ContinuousSet(bounds=(0, 1)))
    add(m, v=pyo.Var(m.t))
    add(m, dv=dae.DerivativeVar(m.v))


REFUSALS = {
    "n leave no whole": lambda m: limit(m, add(m, n=pyo.Var(within=pyo.Integers, bounds=(0.2, 0.8))).n),
    "n is Boolean, or has a domain with gaps": lambda m: limit(
        m, add(m, n=pyo.Var(within=pyo.RangeSet(0, 10, 5))).n
    ),
    "c: ceil jumps": lambda m: limit(m, pyo.ceil(m.x)),
    "c: floor jumps": lambda m: limit(m, pyo.floor(m.x)),
    "2 active objectives.* cost and more": lambda m: add(m, more=pyo.Objective(expr=m.x)),
    "SOSConstraint s": lambda m: add(
        m, s=pyo.SOSConstraint(var=add(m, v=pyo.Var([1], bounds=(0, 1))).v, sos=1)
    ),
    "Disjunct d": lambda m: add(m, d=gdp.Disjunct()),
    "k: it needs two": lambda m: add(m, k=mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.y))),
    "f: it jumps at 1": lambda m: add(
        m,
        f=pyo.Piecewise(
            m.y, m.x, pw_pts=[0, 1, 1, 2], f_rule=[0, 0, 1, 1], pw_constr_type="EQ", unbounded_domain_var=True
        ),
    ),
    "LogicalConstraint k": lambda m: add(m, k=pyo.LogicalConstraint(expr=add(m, b=pyo.BooleanVar()).b)),
    "DerivativeVar dv": derivative,
    "ExternalFunctionExpression": lambda m: limit(m, add(m, f=pyo.ExternalFunction(math.erf)).f(m.x)),
    "`p` is fixed or a parameter, but has no value": lambda m: limit(m, m.x * parameter(m)),
    "`v` is fixed or a parameter, but has no value": lambda m: (limit(m, add(m, v=pyo.Var()).v), m.v.fix()),
    "translate c: .*p": lambda m: add(m, c=pyo.Constraint(expr=m.x <= parameter(m))),
    "bounds of x": lambda m: m.x.setub(parameter(m)),
    "division by zero": lambda m: limit(m, m.x / parameter(m, initialize=0)),
    "`v`, which is fixed at zero": lambda m: (limit(m, m.x / add(m, v=pyo.Var()).v), m.v.fix(0)),
    "cannot be evaluated": lambda m: limit(m, m.x + pyo.log(parameter(m, initialize=-1))),
    "c has an infinite": lambda m: limit(m, abs(m.x * parameter(m, initialize=math.inf))),
    "c: a fixed part of it is nan": lambda m: limit(m, m.x * math.nan),
    "expression e is empty": lambda m: limit(m, add(m, e=pyo.Expression()).e + m.x),
    "translate c: .*variable": lambda m: add(m, c=pyo.Constraint(expr=pyo.inequality(m.y, m.x, 3))),
    "bounds of x leave no value": lambda m: (m.x.setlb(2), m.x.setub(1)),
    "v starts at nan": lambda m: limit(m, add(m, v=pyo.Var(initialize=math.nan)).v),
    "At the start, c is not finite": lambda m: limit(m, pyo.log(m.x)),
    "At the start, cost is not finite": lambda m: m.cost.set_value(pyo.sqrt(m.x)),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusals_name_the_cause_and_change_nothing(m, words):
    REFUSALS[words](m)
    with pytest.raises(lo.ModelError, match=words) as refusal:
        solve(m)
    assert "eactivate" not in str(refusal.value)
    assert (m.x.value, m.y.value) == (-1.2, 1)


@pytest.mark.parametrize(
    ("model", "words"),
    [(pyo.AbstractModel(), "create_instance"), (kernel.block(), "pyomo.kernel"), ("m.nl", "str")],
)
def test_only_concrete_models_are_solved(model, words):
    with pytest.raises(lo.LipoptError, match=words):
        solve(model)


def test_a_discretised_differential_equation():
    m = pyo.ConcreteModel()
    derivative(m)
    m.speed = pyo.Constraint(m.t, rule=lambda m, t: abs(m.dv[t]) <= 2)
    m.v[0].fix(0)
    m.cost = pyo.Objective(expr=abs(m.v[1] - 5))
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=5)
    solved(m)
    assert m.v[1].value == near(2)


def test_a_missing_pyomo_gives_the_install_command():
    script = "import sys; sys.modules['pyomo'] = None; import lipopt.interop.pyomo"
    failure = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "MissingExtraError" in failure and ".[pyomo]" in failure
