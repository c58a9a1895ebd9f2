"""Building and re-solving a Problem, and the forms of its result."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lipopt as lo
from lipopt.expr.compiler.program import Program


@pytest.fixture
def problem():
    """The minimum is at (0, 1, -1): on two kinks and a bound."""
    x = lo.Variable(3, name="x", value=[2, 2, 2], bounds=(-1, None))
    return lo.Problem(lo.Minimize(lo.norm1(x - [0, 1, -3]) + x[0] / 4 + (x[1] - 1) ** 2))


def test_a_solve_sets_the_problem_and_its_variables():
    b, a = lo.Variable(name="b"), lo.Variable((2, 2), name="a")
    problem = lo.Problem(lo.Maximize(7 - lo.norm1(a - [[1, 2], [3, 4]]) - abs(b + 5)))
    result = problem.solve()
    assert (problem.status, problem.value, result.fun) == ("stationary", pytest.approx(7), problem.value)
    assert_allclose(result.x, [-5, 1, 2, 3, 4])
    assert isinstance(b.value, float) and a.value.shape == (2, 2)
    assert result.history["fun"][0] == -8


def test_solving_again_compiles_nothing_and_starts_from_the_last_solution(monkeypatch):
    x, centre = lo.Variable(2), lo.Parameter(2, value=[1, 2])
    problem = lo.Problem(lo.Minimize(lo.norm1(x - centre)), [lo.sum(x) <= lo.sum(centre), x @ x <= 100])
    first = problem.solve()
    monkeypatch.delattr(Program, "__init__")
    centre.value = [-3, 4]
    second = problem.solve()
    assert_allclose(second.history[0].x[0] - second.history[0].x[1], first.x[0] - first.x[1], atol=1e-8)
    assert_allclose(x.value, [-3, 4], atol=1e-8)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda x: lo.Problem(lo.Minimize(x)), "must be a scalar"),
        (lambda x: lo.Problem(lo.sum(x)), "lo.Minimize"),
        (lambda x: lo.Problem(lo.Minimize(x[0]), [x >= 0, True]), r"constraints\[1\] is `True`"),
        (lambda x: lo.Problem(lo.Minimize(x[0]), [x > 0]), "strict"),
        (lambda x: lo.Problem(lo.Minimize(x[0]), [[x >= 0]]), "flat list"),
        (lambda x: lo.Problem(lo.Minimize(x[0] * lo.Parameter(name="price"))).solve(), "price"),
    ],
)
def test_slips(build, words):
    with pytest.raises(lo.LipoptError, match=words):
        build(lo.Variable(2))


@pytest.mark.parametrize(
    ("option", "kind", "words"),
    [
        ({"maxiter": 3}, TypeError, "Did you mean 'max_iter'"),
        ({"method": "bfgs"}, ValueError, "'nqsn'"),
        ({"tol": 0}, ValueError, "tol must be above 0"),
        ({"tol": "1e-6"}, TypeError, "must be a number"),
        ({"time_limit": np.nan}, ValueError, "time_limit"),
        ({"max_iter": 2.5}, ValueError, "whole number"),
        ({"c1": 0.5, "c2": 0.1}, ValueError, "c1 < c2"),
        ({"callback": 3}, TypeError, "callback"),
        ({"starts": 0}, ValueError, "starts"),
        ({"executor": 4}, TypeError, "executor"),
    ],
)
def test_a_bad_option_changes_nothing(problem, option, kind, words):
    with pytest.raises(kind, match=words) as caught:
        problem.solve(**option)
    assert isinstance(caught.value, lo.LipoptError)
    assert problem.status is None and list(problem.variables()[0].value) == [2, 2, 2]


def test_explain_gives_the_weights_that_balance_the_gradient(problem):
    text = problem.solve().explain()
    assert "at entry 0: weight 0.625 on slope -1 and 0.375 on slope 1" in text  # -0.625 + 0.375 + 1/4 = 0
    assert "at entry 1: weight 0.5 on slope" in text
    assert "the lower bound of `x` at entry 2: multiplier 1" in text


def test_history(problem):
    result = problem.solve()
    frame = result.history.to_dataframe()
    assert list(frame["nit"]) == list(range(result.nit + 1))
    assert {"fun", "step", "stationarity", "epsilon", "pieces"} <= set(frame)
    assert_allclose(frame["step"][1:], np.linalg.norm(np.diff(result.history["x"], axis=0), axis=1))
    oracle = lo.compile(problem.objective.expr)
    assert_allclose(frame["fun"], [oracle(x)[0] for x in frame["x"]])


@pytest.mark.parametrize(("keep", "kept"), [(None, False), (True, True)])
def test_large_iterates_are_kept_only_on_request(keep, kept):
    result = lo.Problem(lo.Minimize(lo.norm1(lo.Variable(50) - 1))).solve(keep_iterates=keep)
    assert (result.history[-1].x is not None) == kept == ("x" in result.history.to_dataframe())


def test_verbose_prints_a_row_for_each_iterate(problem, capsys):
    result = problem.solve(verbose=True)
    header, *rows, ending = capsys.readouterr().out.splitlines()
    assert header.split()[:2] == ["iter", "f"] and ending.startswith("stationary")
    assert_allclose([float(row.split()[1]) for row in rows], result.history["fun"], rtol=1e-9)


def test_a_result_prints_and_pickles_and_a_name_stays_text():
    x = lo.Variable(name="<b>")
    result = lo.Problem(lo.Minimize(x), [x**2 <= -1]).solve()
    assert "status: infeasible" in repr(result) and "<b>" in repr(result)
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.parametrize("options", [{}, {"method": "nqsn"}, {"method": "nqsn", "memory": 5}])
def test_minimize_takes_a_plain_function(options):
    target = np.array([[1.0, -2.0], [0.5, 3.0]])
    result = lo.minimize(lambda X: (abs(X - target).sum(), np.sign(X - target)), np.zeros((2, 2)), **options)
    assert result.success
    assert_allclose(result.x, target.ravel(), atol=1e-5)
