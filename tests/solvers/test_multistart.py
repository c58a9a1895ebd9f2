import multiprocessing
import pickle
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import lipopt as lo


def valleys():
    """Local minima 1, 0.5, 0 and 2 at x = -3, -1, 2 and 4."""
    x = lo.Variable(name="x", value=-3.2, bounds=(-4, 5))
    return lo.Problem(lo.Minimize(lo.min(4 * abs(x - [-3, -1, 2, 4]) + [1, 0.5, 0, 2]))), x


def ends(result):
    return [(run.status, run.fun, *run.x) for run in result.runs]


def test_best_run_is_returned_and_all_are_kept():
    problem, x = valleys()
    result = problem.solve(starts=12, seed=1)
    assert result.success and x.value == pytest.approx(2) and "global" not in result.message
    assert len(result.runs) == 12 and result.fun == min(run.fun for run in result.runs)
    assert len({round(run.fun, 6) for run in result.runs}) > 1


def test_seed_decides_the_starts():
    def starts(seed):
        return [run.history[0].x[0] for run in valleys()[0].solve(starts=5, seed=seed).runs]

    assert starts(3) == starts(3) != starts(4)
    assert starts(3)[0] == -3.2 and all(-4 <= start <= 5 for start in starts(3))


def test_listed_starts():
    problem, x = valleys()
    result = problem.solve(starts=[4.1, [-1.1], {x: 2.2}])
    assert [run.history[0].x[0] for run in result.runs] == [4.1, -1.1, 2.2]
    assert x.value == pytest.approx(2)


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_executor_gives_the_same_answer(kind):
    alone = valleys()[0].solve(starts=6)
    if kind == "dask":
        from distributed import Client

        with Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
            shared = valleys()[0].solve(starts=6, executor=client.get_executor())
    else:
        spawn = multiprocessing.get_context("spawn")
        with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, spawn) as pool:
            shared = valleys()[0].solve(starts=6, executor=pool)
    assert ends(shared) == ends(alone)
    assert_array_equal(shared.x, alone.x)


def test_a_failed_start_loses_no_other():
    def fun(z):
        if z[0] > 50:
            raise RuntimeError("too far")
        return abs(z[0] - 1), np.sign(z - 1)

    result = lo.minimize(fun, [0.0], starts=[[100.0], [3.0]])
    assert result.success and result.x == pytest.approx(1) and "too far" in result.message
    assert isinstance(result.runs[0], RuntimeError)
    with pytest.raises(RuntimeError, match="too far"):
        lo.minimize(fun, [0.0], starts=[[100.0], [200.0]])


def test_a_feasible_run_beats_a_lower_infeasible_one():
    x = lo.Variable()
    problem = lo.Problem(lo.Minimize(x), [lo.minimum(abs(x + 50) + 1, abs(x - 50) - 1) <= 0])
    result = problem.solve(starts=[-51, 52])
    assert [run.status for run in result.runs] == ["infeasible", "stationary"]
    assert result.success and x.value == pytest.approx(49)


def test_progress_bar(capsys):
    valleys()[0].solve(starts=3, verbose=True)
    assert "3/3 starts" in capsys.readouterr().out


@pytest.mark.parametrize("threads", [0, 2])
def test_the_time_limit_ends_a_supply_of_starts_that_has_no_end(threads):
    with ThreadPoolExecutor(2) as pool:
        result = valleys()[0].solve(starts=10**12, time_limit=0.2, executor=pool if threads else None)
    assert f"no time for the other {10**12 - len(result.runs)}" in result.message
    assert result.fun == min(run.fun for run in result.runs)


def test_with_no_time_at_all_the_first_start_is_the_answer():
    result = valleys()[0].solve(starts=5, time_limit=0)
    assert (result.status, len(result.runs), result.x[0]) == ("time_limit", 1, -3.2)


def test_ctrl_c_stops_the_starts_in_a_thread_pool_and_keeps_their_best_point():
    calls = []

    def fun(z):
        calls.append(np.abs(z - np.arange(z.size)).sum())
        if len(calls) == 20:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.005)
        return calls[-1], np.sign(z - np.arange(z.size))

    with ThreadPoolExecutor(1) as pool:
        result = lo.minimize(fun, np.full(100, 0.5), starts=10**6, executor=pool)
    assert [result.status, *(run.status for run in result.runs)] == ["interrupted"] * 2
    assert result.fun == min(calls) < calls[0]


def test_problems_and_results_survive_pickling():
    problem, _ = valleys()
    fresh = pickle.dumps(problem)
    result = problem.solve(starts=4)
    assert (
        ends(pickle.loads(fresh).solve(starts=4)) == ends(result) == ends(pickle.loads(pickle.dumps(result)))
    )
    assert pickle.loads(pickle.dumps(problem)).variables()[0].value == result.x[0]


def test_an_unbounded_run_is_not_hidden_by_a_local_minimum():
    x = lo.Variable()
    result = lo.Problem(lo.Minimize(x**3 - 3 * x)).solve(starts=[[0.5], [-1.5]])
    assert [run.status for run in result.runs] == ["stationary", "unbounded"] and result.status == "unbounded"
