"""One model, solved for many values of its parameters."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import linprog

import lipopt as lo


def regressions(count):
    random = np.random.default_rng(0)
    A, b, x = lo.Parameter((20, 3), name="A"), lo.Parameter(20, name="b"), lo.Variable(3)
    cases = [{A: random.normal(size=A.shape), b: random.normal(size=20)} for _ in range(count)]
    return lo.Problem(lo.Minimize(lo.norm1(A @ x - b))), x, cases


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture
def shrinking():
    x, p = lo.Variable(name="x", value=1), lo.Parameter(name="p", value=1)
    return lo.Problem(lo.Minimize(abs(x - lo.sqrt(p)))), x, p


def test_each_case_has_its_answer_and_nothing_is_set():
    problem, x, cases = regressions(5)
    for case, result in zip(cases, problem.solve_each(cases), strict=True):
        A, b = case.values()
        dual = linprog(-b, A_eq=A.T, b_eq=np.zeros(3), bounds=(-1, 1))
        assert result.success and np.abs(A @ result[x] - b).sum() == pytest.approx(-dual.fun)
        assert "Active kinks: 3" in result.explain()
    assert [each.value for each in (problem, x, *problem.parameters())] == [None] * 4


def test_the_answers_depend_on_no_executor_and_no_order(processes):
    problem, _, cases = regressions(30)
    expected = [result.x.tolist() for result in problem.solve_each(cases[::-1])][::-1]
    with ThreadPoolExecutor(2) as threads:
        for executor in (threads, processes):
            assert [r.x.tolist() for r in problem.solve_each(iter(cases), executor=executor)] == expected


def test_a_dask_client_takes_a_model_with_a_lambda():
    distributed = pytest.importorskip("distributed")
    x, p = lo.Variable(), lo.Parameter()
    problem = lo.Problem(lo.Minimize(lo.function(lambda v: (abs(v), np.sign(v)), x - p)))
    with distributed.Client(n_workers=1, threads_per_worker=2, dashboard_address="127.0.0.1:0") as client:
        results = problem.solve_each([{p: k} for k in range(12)], executor=client)
    assert [result[x] for result in results] == pytest.approx(range(12), abs=1e-6)


def test_a_worker_gives_the_same_slopes_where_parts_are_shared(processes):
    X, p = lo.Variable((2, 2), PSD=True), lo.Parameter()
    shared = lo.exp(p)
    problem = lo.Problem(lo.Maximize(-shared * lo.trace(X)), [X[0, 1] >= 1, X[0, 0] ** 2 <= 9 * shared])
    for k, result in enumerate(problem.solve_each([{p: 0}, {p: 1}], executor=processes)):
        assert result[X] == pytest.approx(np.ones((2, 2)), abs=1e-3)
        assert result.sensitivity(p) == pytest.approx(-2 * np.exp(k), rel=1e-5)


class CountedPickles:
    count = 0

    def __call__(self, v):
        return abs(v), np.sign(v)

    def __reduce__(self):
        CountedPickles.count += 1
        return "ABS"


ABS = CountedPickles()


def test_the_model_is_sent_to_a_worker_once():
    x, p = lo.Variable(), lo.Parameter()
    problem = lo.Problem(lo.Minimize(lo.function(ABS, x - p)))
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        results = problem.solve_each([{p: k} for k in range(10)], executor=pool)
    assert all(result.success for result in results) and CountedPickles.count == 1


@pytest.mark.parametrize("in_workers", [False, True])
def test_a_failed_case_loses_no_other(shrinking, processes, in_workers):
    problem, x, p = shrinking
    cases = ({p: value} for value in (4, -1, [1, 2], 9))
    first, outside, misshapen, last = problem.solve_each(cases, executor=processes if in_workers else None)
    assert (first[x], last[x]) == pytest.approx((2, 3)) and first.error is None
    assert isinstance(outside.error, lo.DomainError) and "argument is -1" in outside.message
    assert not misshapen.success and "Case 2" in misshapen.message and np.isnan(misshapen[x])


def test_bad_input_is_refused_before_any_solve(shrinking):
    problem, x, p = shrinking
    for cases, words in [
        ({p: 1}, "a list"),
        ([{}, 3], "Case 1"),
        ([{x: 1}], "no Param"),
        ([{p: "a"}], "of p"),
    ]:
        with pytest.raises(lo.LipoptError, match=words):
            problem.solve_each(cases, callback=pytest.fail)
    with pytest.raises(lo.OptionError, match="cannot honour"):
        lo.Problem(problem.objective, [x >= 0]).solve_each([{}], method="nqsn")
    assert problem.solve_each([]) == []
    p.value = None
    with pytest.raises(lo.ModelError, match="no value for p"):
        problem.solve_each(iter([{}]))


def test_a_generator_may_reuse_its_buffer():
    x, p = lo.Variable(2), lo.Parameter(2)

    def cases(buffer):
        for k in range(3):
            buffer[:] = k
            yield {p: buffer}

    results = lo.Problem(lo.Minimize(lo.norm1(x - p))).solve_each(cases(np.zeros(2)))
    assert [result[(x + p)[0]] for result in results] == pytest.approx([0, 2, 4], abs=1e-6)


def test_ctrl_c_keeps_what_is_done_and_a_callback_stops_only_its_case(shrinking):
    problem, x, p = shrinking

    def stop(how):
        return lambda iterate: how() if abs(iterate.x[0] - 3) < 0.1 else False

    def ctrl_c():
        raise KeyboardInterrupt

    cases = [{p: 4}, {p: 9}, {p: 0.25}]
    statuses = [
        [r.status for r in problem.solve_each(cases, callback=stop(how))] for how in (ctrl_c, lambda: True)
    ]
    assert statuses == [["stationary", "interrupted", last] for last in ("interrupted", "stationary")]
    assert (x.value, p.value) == (1, 1)


def test_starts_and_the_global_method_hold_for_each_case(capsys):
    x, p = lo.Variable(value=1, bounds=(-9, 9)), lo.Parameter()
    problem = lo.Problem(lo.Minimize(abs(abs(x) - p) + x / 4))
    for options in (
        {"starts": iter([{x: 1}, {x: -1}])},
        {"method": "global"},
        {"starts": 8, "verbose": True},
    ):
        results = problem.solve_each([{p: 2}, {p: 3}], **options)
        assert [result[x] for result in results] == pytest.approx([-2, -3])
    assert results[1].runs[0][x] == pytest.approx(3) and "2/2 cases" in capsys.readouterr().out
