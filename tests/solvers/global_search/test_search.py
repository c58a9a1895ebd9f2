"""method="global": its answers, its bounds, its limits and its errors."""

import copy
import itertools
import os
import pickle
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy import optimize, special

import lipopt as lo
from lipopt.solvers.global_search import branching, scip


def solved(objective, constraints=(), **options):
    return lo.Problem(objective, constraints).solve(method="global", **{"time_limit": 60} | options)


def assert_proved(result, best, sign=1):
    assert (result.status, result.optimality, result.method) == ("stationary", "global", "global")
    assert result.fun == pytest.approx(best, rel=2e-6, abs=2e-6)
    assert -1e-9 <= sign * (best - result.bound) <= 3e-6 * max(1, abs(best))


def hard_model():
    """Its gap stays open for minutes."""
    rng = np.random.default_rng(0)
    x = lo.Variable(12, name="angles", bounds=(-9, 9))
    return x, lo.Problem(lo.Minimize(lo.sum(lo.sin(rng.normal(size=(25, 12)) @ x))))


@pytest.mark.parametrize("sense", [1, -1])
def test_it_leaves_a_local_minimum(sense):
    x = lo.Variable(value=-3, bounds=(-5, 5))
    f = lo.minimum(abs(x + 3) + 1, 40 * abs(x - 4.5) + 0.25)
    objective = lo.Minimize(f) if sense > 0 else lo.Maximize(-f)
    local = lo.Problem(objective).solve()
    assert (local.fun, local.bound) == (pytest.approx(sense), -sense * np.inf)
    assert_proved(solved(objective, starts=1), sense * 0.25, sense)
    assert x.value == pytest.approx(4.5)


def _both(name, *args):
    return lambda m, z: getattr(m, name)(z, *args)


FUNCTIONS = {
    **{name: _both(name) for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "arctan", "log1p")},
    **{f.__name__: (lambda m, z, f=f: f(z)) for f in (np.arcsin, np.arccos, np.arcsinh, np.arctanh)},
    "sinc": lambda m, z: np.sinc(z + 1),
    "expit": lambda m, z: special.expit(80 * z),
    "softplus": lambda m, z: np.logaddexp(90 * z, 0) / 90,
    "entropy": lambda m, z: special.entr(z + 0.9),
    "root": lambda m, z: np.sqrt(abs(z)),
    "quotient": lambda m, z: z / (1.1 + z),
    "tower": lambda m, z: (z + 1) ** z,
    "arctan2": lambda m, z: np.arctan2(z + 1, z),
    "huber": lambda m, z: lo.huber(z, 0.3) if m is lo else 2 * special.huber(0.3, z),
    "signed_power": lambda m, z: lo.signed_power(z, 1.5) if m is lo else np.sign(z) * abs(z) ** 1.5,
    "3-norm": lambda m, z: np.linalg.norm(np.stack([z, z - 0.5]), 3, axis=0),
    "2-norm": lambda m, z: np.linalg.norm(np.stack([z, z - 0.5]), axis=0),
    "sort": lambda m, z: np.array([1, -2, 3]) @ np.sort(np.stack([z, -z, 0.5 - 2 * z]), axis=0),
    "cumsum": lambda m, z: np.cumsum(np.stack([z, abs(z), z * z]), axis=0)[2],
    "log_sum_exp": lambda m, z: (lo.log_sum_exp if m is lo else special.logsumexp)(
        np.stack([70 * z - 200, -90 * z - 190]), axis=0
    ),
    "log in a branch": lambda m, z: m.where(z > 0.2, m.log(z) + 1.2, m.where(z > -0.5, -z, m.sqrt(-z - 0.5))),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_is_written_for_both_directions(name):
    """One entry raises the objective and the other lowers it. The whole number keeps SCIP in play."""
    function, grid = FUNCTIONS[name], np.linspace(-0.9, 0.9, 360_001)
    with np.errstate(invalid="ignore", divide="ignore"):
        values = function(np, grid) - 0.8 * grid
    z, n = lo.Variable(2, bounds=(-0.9, 0.9)), lo.Variable(integer=True, bounds=(0, 3))
    each = function(lo, z) - 0.8 * z
    result = solved(lo.Minimize(each[0] - each[1] + abs(n - 1.5)), starts=1)
    best = values.min() - values.max() + 0.5
    assert result.optimality == "global" and result.bound <= best + 1e-9
    assert result.fun == pytest.approx(best, rel=2e-5, abs=2e-5)


def test_a_fixed_charge_is_escaped_at_exactly_zero():
    x = lo.Variable(3, bounds=(0, 60))
    bill = lo.sum(lo.where(x > 0, [100, 20, 65], 0)) + [1, 3, 2] @ x
    assert_proved(solved(lo.Minimize(bill), [demand := lo.sum(x) >= 70]), 210)
    assert x.value[2] == 0 and x.value[:2] == pytest.approx([60, 10])
    assert demand.dual_value == pytest.approx(3)


@pytest.mark.parametrize("strict", [False, True])
def test_the_boundary_of_a_discount(strict):
    x = lo.Variable(bounds=(90, 200))
    assert_proved(solved(lo.Minimize(lo.where(x > 100 if strict else x >= 100, 0.8 * x, x))), 80)
    assert 100 < x.value < 100 + 1e-6 if strict else x.value == 100


def test_a_strict_side_that_a_constraint_rules_out_is_not_taken():
    x, y = lo.Variable(bounds=(0, 9)), lo.Variable(bounds=(0, 9))
    result = solved(lo.Minimize(lo.where(x > y, -5, 0) + abs(x - 2)), [x <= y])
    assert_proved(result, 0)
    assert "strict comparison" in result.message


def test_a_curved_boundary():
    x = lo.Variable(2, bounds=(-3, 3))
    assert_proved(solved(lo.Minimize(lo.where(lo.sum_squares(x) <= 2, x[0] + x[1], 7))), -2)


def test_best_subset_by_a_count():
    rng = np.random.default_rng(1)
    A, b = rng.normal(size=(12, 5)), rng.normal(size=12)
    best = min(np.linalg.lstsq(A[:, pair], b)[1][0] for pair in itertools.combinations(range(5), 2))
    x = lo.Variable(5)
    assert_proved(solved(lo.Minimize(lo.sum_squares(A @ x - b)), [lo.sum(lo.where(x != 0, 1, 0)) <= 2]), best)
    assert np.count_nonzero(x.value) == 2


def test_a_time_loop_with_a_charge_for_each_order():
    demand, price = np.tile([1.0, 2.0, 1.0], 8), lo.Parameter(value=3.0)
    order, stock, cost, stocks = lo.Variable(24, bounds=(0, 4)), 0.0, 0.0, []
    for t in range(24):
        left = stock + order[t] - demand[t]
        cost = cost + lo.where(order[t] > 0, price * (1 + (t % 3 > 0)), 0) + 50 * lo.neg(left)
        stock = lo.pos(left)
        stocks.append(stock)
    problem = lo.Problem(lo.Minimize(cost), [lo.max(lo.hstack(stocks)) <= 3])
    assert problem._lowered.program.recursive
    assert_proved(problem.solve(method="global", time_limit=60), 24)


def test_integers_agree_with_highs_and_choose_the_method():
    rng = np.random.default_rng(2)
    A, c = rng.integers(1, 9, (3, 6)), rng.integers(1, 20, 6)
    whole = np.array([True, True, False, True, False, True])
    best = -optimize.milp(-c, constraints=(A, -np.inf, 31.5), integrality=whole).fun
    x = lo.Variable(6, nonneg=True, integer=whole)
    problem = lo.Problem(lo.Maximize(c @ x), [A @ x <= 31.5])
    assert_proved(problem.solve(), best, -1)
    assert not (x.value[whole] % 1).any()
    for method in ("auto", "nqsn"):
        with pytest.raises(lo.OptionError, match='Use method="global"'):
            problem.solve(method=method)


def test_declaring_whole_numbers():
    assert lo.Variable(boolean=True).bounds == (0, 1)
    assert lo.Variable(integer=True, bounds=(-1.5, 0.3 / 0.1)).bounds == (-1, 3)
    assert lo.Variable((2, 2), boolean=[(0, 1), (1, 0)]).bounds[1].tolist() == [[np.inf, 1], [1, np.inf]]
    for keywords in ({"bounds": (0.2, 0.8)}, {"complex": True}, {"boolean": [7]}, {"boolean": "yes"}):
        with pytest.raises(lo.ModelError):
            lo.Variable(2, integer=True, **keywords)


def test_a_pickle_keeps_the_integers_and_the_bound():
    n = lo.Variable(integer=True)
    result = pickle.loads(pickle.dumps(lo.Problem(lo.Minimize((n - 2.4) ** 2)))).solve()
    assert_proved(pickle.loads(pickle.dumps(result)), 0.16)


@pytest.mark.parametrize("kind", [lo.Parameter, lo.Variable])
def test_a_copy_of_a_complex_leaf_has_its_own_value(kind):
    leaf = kind(complex=True, value=1)
    twin = copy.copy(leaf)
    twin.value = 2j
    assert (leaf.value, twin.value, (2 * twin).value) == (1, 2j, 4j)


def test_infeasible_is_proved():
    n = lo.Variable(2, integer=True, bounds=(0, 9))
    result = solved(lo.Minimize(lo.sum(n)), [2 * n[0] - 2 * n[1] == 1])
    assert (result.status, result.bound) == ("infeasible", np.inf) and "proved" in result.message
    result = solved(lo.Maximize(n[0]), [n[0] >= 2.2, n[0] <= 2.8])
    assert (result.status, result.bound) == ("infeasible", -np.inf)


def test_unbounded():
    n, x = lo.Variable(integer=True, nonneg=True), lo.Variable(nonneg=True)
    result = solved(lo.Maximize(n + x), [x <= n + 0.5])
    assert (result.status, result.bound) == ("unbounded", np.inf)
    assert solved(lo.Minimize(-(n**2))).status == "unbounded" and n.value < 1e3
    x.value = 0
    assert solved(lo.Minimize(lo.where(x > 50, 100 - x, x))).status == "unbounded"


@pytest.mark.parametrize(("term", "place"), [(lo.exp, 80), (lambda x: x**8, 8000)])
def test_a_term_that_overflows_hides_no_point(term, place):
    x = lo.Variable(value=0, bounds=(0, 1.25 * place))
    result = solved(lo.Minimize(lo.minimum(term(x), 2) + lo.minimum(abs(x - place) - 3, 0)), starts=1)
    assert result.bound <= -1 and (result.optimality != "global" or result.fun == pytest.approx(-1))
    x.value = 0
    assert_proved(solved(lo.Minimize(lo.maximum(term(x), 5) - lo.minimum(x, 1) ** 2)), 4)


def test_a_branch_that_overflows_only_where_it_is_not_taken():
    x = lo.Variable(value=0, bounds=(0, 100))
    assert_proved(solved(lo.Minimize(lo.where(x < 3, lo.exp(x), abs(x - 80) + 0.5)), starts=1), 0.5)


def test_a_chain_of_squares_without_bounds():
    x = lo.Variable(8, value=[-1] + [1] * 7)
    f = (x[0] - 1) ** 2 / 4 + lo.norm1(x[1:] - 2 * x[:-1] ** 2 + 1)
    assert_proved(solved(lo.Minimize(f), starts=1), 0)


def test_a_bound_that_passes_over_the_best_point_is_thrown_away(monkeypatch, tmp_path):
    reports = [("bound", 1e20, 1), ("end", "infeasible")]
    script = f"import pickle, sys\nfor each in {reports}: pickle.dump(each, sys.stdout.buffer)"
    (tmp_path / "worker.py").write_text(script)
    monkeypatch.setattr(scip, "WORKER", tmp_path / "worker.py")
    result = hard_model()[1].solve(method="global", starts=1)
    assert result.optimality != "global" and result.bound == -25


def test_a_coefficient_that_scip_would_drop_hides_no_point():
    z = lo.Variable(value=0) / 1e16
    assert solved(lo.Minimize(lo.minimum(abs(z) + 1, 90 * abs(z - 4) + 0.5)), starts=1).bound <= 0.5


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_the_units_do_not_hide_a_better_point(scale, offset):
    x = lo.Variable(value=offset - 3 * scale, bounds=(offset - 5 * scale, offset + 5 * scale))
    z = (x - offset) / scale
    result = solved(
        lo.Minimize(offset + scale * lo.minimum((z + 3) ** 2 + 1, 9 * (z - 4) ** 2 + 0.5)), starts=1
    )
    assert result.optimality == "global" and z.value == pytest.approx(4, abs=1e-2)


def test_a_convex_model_never_calls_scip(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    x = lo.Variable(2)
    assert_proved(solved(lo.Minimize(lo.lambda_max(lo.diag(x)) + lo.sum_squares(x - 1))), 0.875)
    with pytest.raises(lo.LipoptError, match=r"pip install pyscipopt.*\[global\]"):
        solved(lo.Minimize(abs(abs(x[0]) - 1)))


def test_an_atom_that_cannot_be_written_is_named():
    X = lo.Variable((2, 2), name="X", value=np.eye(2))
    with pytest.raises(lo.ModelError, match=r"cannot write `lambda_min\(X\)`.*starts=20"):
        solved(lo.Minimize(abs(lo.lambda_min(X))))
    with pytest.raises(lo.ModelError, match=r"cannot write .*base may be negative"):
        solved(lo.Minimize(abs(X[0, 0] ** X[1, 1] - 2)))
    assert (X.value == np.eye(2)).all()


def test_a_limit_leaves_the_best_point_the_bound_and_the_gap(capfd):
    x, problem = hard_model()
    for status, options in (("time_limit", {"time_limit": 1}), ("iteration_limit", {"max_iter": 3})):
        result = problem.solve(method="global", **options)
        assert (result.status, result.optimality) == (status, None) and "gap of" in result.message
        assert -25 <= result.bound < result.fun == pytest.approx(problem.objective.value)
    assert capfd.readouterr() == ("", "")


def test_a_variable_that_keeps_the_gap_open_is_named(monkeypatch):
    monkeypatch.setattr(branching, "STILL_NODES", 500)
    x, y = lo.Variable(name="phase"), lo.Variable(name="boxed", bounds=(0, 1))
    result = lo.Problem(lo.Minimize(lo.sin(x) + lo.cos(2 * x) / 2 + lo.sin(3 * x) + y)).solve(method="global")
    assert result.optimality != "global" and "bounds= to `phase`." in result.message
    assert result.bound <= result.fun


def test_ctrl_c_during_the_branching(monkeypatch):
    handler, running, workers = signal.getsignal(signal.SIGINT), scip.running, []
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    popen = subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: workers.append(popen(*a, **k)) or workers[-1])
    monkeypatch.setattr(scip, "running", lambda job: timer.start() or running(job))
    x, problem = hard_model()
    result = problem.solve(method="global", starts=1, time_limit=60)
    assert result.status == "interrupted" and result.bound < result.fun < 0
    assert signal.getsignal(signal.SIGINT) is handler and workers[0].returncode is not None


def test_a_crash_of_scip_keeps_the_point(monkeypatch, tmp_path):
    (tmp_path / "worker.py").write_text("import os; os._exit(9)")
    monkeypatch.setattr(scip, "WORKER", tmp_path / "worker.py")
    result = hard_model()[1].solve(method="global", starts=1)
    assert result.optimality != "global" and result.fun < 0 and "SCIP failed" in result.message


def test_verbose_shows_the_gap_closing(capsys):
    n = lo.Variable(2, integer=True, bounds=(-9, 9))
    solved(lo.Minimize(abs(7 * n[0] - 5 * n[1] - 0.7) + 0.01 * lo.norm1(n)), verbose=True)
    header, *rows, last = capsys.readouterr().out.splitlines()
    gaps = [float(row.split()[-1]) for row in rows]
    assert header.split()[-1] == "gap" and gaps[0] > 0.1 and gaps[-1] < 1e-6 and "global optimum" in last
