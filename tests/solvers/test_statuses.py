"""Limits, interruptions, faults, and whether each status is true."""

import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lipopt as lo
from lipopt import problems
from lipopt.solvers.qp import interrupts

EVERY_METHOD = pytest.mark.parametrize("method", ["auto", "nqsn", "steepest"])


def rosenbrock():
    x = lo.Variable(2, name="x", value=[-1.2, 1])
    return lo.Problem(lo.Minimize(8 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2)), x


def assert_holds_best(problem, result):
    assert_allclose(np.concatenate([np.ravel(v.value) for v in problem.variables()]), result.x, rtol=0)
    assert problem.objective.value == pytest.approx(result.fun, abs=1e-12)
    assert result.fun <= result.history["fun"].min()


@EVERY_METHOD
@pytest.mark.parametrize(
    ("option", "status"),
    [
        ({"max_iter": 2}, "iteration_limit"),
        ({"max_eval": 5}, "evaluation_limit"),
        ({"time_limit": 0}, "time_limit"),
    ],
)
def test_limits(method, option, status):
    problem, _ = rosenbrock()
    result = problem.solve(method=method, **option)
    assert result.status == status and not result.success and next(iter(option)) in result.message
    assert result.nit <= option.get("max_iter", np.inf) and result.nfev <= option.get("max_eval", np.inf)
    assert_holds_best(problem, result)
    assert problem.solve().fun < 1e-9


def stop_iteration(_):
    raise StopIteration


def control_c(_):
    raise KeyboardInterrupt


@EVERY_METHOD
@pytest.mark.parametrize("callback", [lambda _: True, stop_iteration, control_c])
def test_callback_stops_the_run(method, callback):
    problem, _ = rosenbrock()
    result = problem.solve(method=method, callback=callback)
    assert (result.status, result.nit) == ("interrupted", 1)
    assert_holds_best(problem, result)


@pytest.mark.parametrize("method", ["auto", "nqsn"])
def test_control_c_inside_osqp(method, monkeypatch):
    monkeypatch.setattr(interrupts, "_flag", lambda: lambda: 1)
    problem = problems.get("chained_lq", 1000)
    result = problem.solve(method=method)
    assert result.status == "interrupted"
    assert_holds_best(problem, result)


@EVERY_METHOD
def test_exception_propagates_and_leaves_the_best_point(method):
    values = []

    def fun(z):
        if len(values) == 5:
            raise ZeroDivisionError
        values.append(abs(z - 3).sum() + z @ z)
        return values[-1], np.sign(z - 3) + 2 * z

    x = lo.Variable(3, value=[5, -4, 7])
    with pytest.raises(ZeroDivisionError):
        lo.Problem(lo.Minimize(lo.function(fun, x))).solve(method=method)
    assert abs(x.value - 3).sum() + x.value @ x.value == min(values) < values[0]


def test_callback_exception_propagates():
    problem, _ = rosenbrock()
    start = problem.objective.value
    with pytest.raises(ZeroDivisionError):
        problem.solve(callback=lambda _: 1 / 0)
    assert problem.objective.value < start and problem.status is None


@EVERY_METHOD
@pytest.mark.parametrize(
    "objective", [lambda x: x[0] + abs(x[1]), lambda x: -lo.norm1(x), lambda x: -lo.exp(x[0]) + x[1] ** 2]
)
def test_unbounded(method, objective):
    x = lo.Variable(2, value=[1, 2])
    result = lo.Problem(lo.Minimize(objective(x))).solve(method=method)
    assert result.status == "unbounded" or (method == "steepest" and not result.success)


@pytest.mark.parametrize("mend", [lambda x: x >= -1, lambda x: lo.norm2(x) <= 2**0.5, lambda x: x @ x <= 2])
def test_solving_again_after_mending_an_unbounded_model(mend):
    x = lo.Variable(2, value=[1, 2])
    assert lo.Problem(lo.Minimize(lo.sum(x))).solve().status == "unbounded"
    result = lo.Problem(lo.Minimize(lo.sum(x)), [mend(x)]).solve()
    assert result.success and result.fun == pytest.approx(-2)


@EVERY_METHOD
def test_jump_in_a_where(method):
    x = lo.Variable(value=3)
    result = lo.Problem(lo.Minimize(lo.where(x >= 1, x, 5 - x))).solve(method=method)
    assert result.fun == pytest.approx(1, abs=1e-5)
    assert result.status == "stalled" and "jump" in result.message


@pytest.mark.parametrize("method", ["auto", "nqsn"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("seed", range(3))
def test_function_that_fails_at_a_fifth_of_its_points(method, bad, seed):
    random, values = np.random.default_rng(seed), []
    centre = random.standard_normal(4)

    def fun(z):
        if values and random.random() < 0.2:
            return bad, np.full(4, bad)
        values.append(abs(z - centre).sum() + abs(z - centre).max())
        return values[-1], np.sign(z - centre) * (1 + (abs(z - centre) == abs(z - centre).max()))

    result = lo.minimize(fun, np.full(4, 3.0), method=method, max_eval=3000)
    assert result.nfev <= 3000 and result.fun == min(values)
    assert result.fun < 1e-4 or not result.success


@EVERY_METHOD
@pytest.mark.parametrize(
    "wrong",
    [lambda g: -g, lambda g: g[::-1], lambda g: g + 1.5, lambda g: 0 * g, lambda g: g * [1, 1, 0]],
    ids=["negated", "reversed", "shifted", "zero", "partly zero"],
)
def test_wrong_subgradient_is_no_success(method, wrong):
    values = []

    def fun(z):
        values.append(abs(z - [1, -2, 3]).sum())
        return values[-1], wrong(np.sign(z - [1, -2, 3]))

    result = lo.minimize(fun, [4, -7, -5], method=method, max_eval=5000)
    assert result.nfev <= 5000 and result.fun == min(values)
    assert result.fun < 1e-4 or not result.success


@EVERY_METHOD
def test_trial_points_outside_the_domain_shorten_the_step(method):
    x = lo.Variable(value=30)
    result = lo.Problem(lo.Minimize(50 * abs(x - 0.001) - lo.log(x))).solve(method=method)
    assert result.success and x.value == pytest.approx(0.02, rel=1e-3)


def test_start_outside_the_domain_names_the_entry_and_changes_nothing():
    x = lo.Variable(3, name="x", value=[2, 0.5, 2])
    problem = lo.Problem(lo.Minimize(lo.sum(x - lo.log(x - 1))))
    with pytest.raises(lo.DomainError, match=r"`log\(x - 1\)` is nan at entry 1, where its argument is -0.5"):
        problem.solve()
    assert list(x.value) == [2, 0.5, 2] and problem.status is None


@pytest.mark.parametrize("edge", [0, 7, 1000])
def test_a_usable_start_is_found(edge):
    x = lo.Variable(2)
    result = lo.Problem(lo.Minimize(x[0] - x[1] - lo.log(x[0] - edge) - lo.log(-x[1] - edge))).solve()
    assert result.success
    assert_allclose(x.value, [edge + 1, -edge - 1], atol=1e-3)


def fit(scale=1.0, sizes=1.0):
    random = np.random.default_rng(0)
    A = random.standard_normal((40, 6))
    truth = random.standard_normal(6)
    b = abs(A @ truth) + 0.1 * random.standard_normal(40)
    x = lo.Variable(6, value=(truth + 0.2 * random.standard_normal(6)) / sizes)
    objective = scale * (lo.norm1(abs((A * sizes) @ x) - b) + 0.5 * lo.sum_squares(x * sizes))
    return lo.Problem(lo.Minimize(objective), [lo.norm2(x * sizes) <= 0.9 * np.linalg.norm(truth)]).solve()


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("sizes", [1e-3, 1e3, np.logspace(-3, 3, 6)])
def test_units_do_not_matter(scale, sizes):
    plain, other = fit(), fit(scale, sizes)
    assert plain.success and other.success
    assert other.fun / scale == pytest.approx(plain.fun, rel=1e-8)
    assert_allclose(other.x * sizes, plain.x, atol=1e-5)


def test_ill_conditioned_smooth_terms_converge_quickly():
    x = lo.Variable(30, value=np.ones(30))
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((30, 30)))[0]
    result = lo.Problem(lo.Minimize(np.logspace(0, 8, 30) @ (rotation @ x) ** 2 + 1)).solve()
    assert result.success and result.fun == pytest.approx(1, abs=1e-8) and result.nit < 30


def test_threads_give_the_answers_of_one():
    def solve(name):
        return problems.get(name, 10).solve().x

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, problems.CLASS_I))
    np.testing.assert_array_equal(together, list(map(solve, problems.CLASS_I)))


def test_solve_inside_an_objective():
    target, y = lo.Parameter(2), lo.Variable(2)
    inner = lo.Problem(lo.Minimize(lo.norm1(y) + lo.sum_squares(y - target) / 2))

    def envelope(z):
        target.value = z
        value = inner.solve().fun
        return value + (z - 3) @ (z - 3) / 2, (z - y.value) + (z - 3)

    result = lo.minimize(envelope, [0.0, 5.0], tol=1e-6)
    assert result.success
    assert_allclose(result.x, [2, 2], atol=1e-3)


def test_quiet_and_leaves_global_state_alone(capfd):
    def state():
        return np.geterr(), list(warnings.filters), pickle.dumps(np.random.get_state())  # noqa: NPY002

    with np.errstate(all="raise"):
        before = state()
        for method in ("auto", "nqsn"):
            for name in ("maxq", "brown2", "test29_22"):
                problems.get(name, 10).solve(method=method).explain()
        assert state() == before
    assert capfd.readouterr() == ("", "")


def test_import_loads_no_heavy_library():
    code = "import sys, lipopt; print({'cvxpy', 'sympy', 'pyomo', 'matplotlib', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("seed", range(3))
def test_units_do_not_matter_to_a_plain_function_that_shows_one_slope_at_a_time(seed):
    problem, sizes = problems.get("maxq", 10), 10 ** np.random.default_rng(seed).uniform(-3, 3, 10)
    oracle = lo.compile(problem.objective.expr)
    result = lo.minimize(lambda z: (oracle(z / sizes)[0], oracle(z / sizes)[1] / sizes), problem.x0 * sizes)
    assert result.success and result.fun < 1e-6


def test_a_bound_that_has_no_part_in_an_endless_fall_does_not_end_it():
    x = lo.Variable(2, value=[1, 2], bounds=([-np.inf, -5], [np.inf, 5]))
    assert lo.Problem(lo.Minimize(x[1] ** 2 - lo.exp(x[0]))).solve().status == "unbounded"
