"""The BLAS pools during a solve, and after it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import lipopt as lo
from lipopt.solvers.threads import _blas


def counts():
    """Those of the pools that a solve knows. Some libraries bring a BLAS without threads."""
    return [pool["num_threads"] for pool in _blas().info() if pool.get("threading_layer") != "disabled"]


@pytest.mark.parametrize("fails", [False, True])
def test_a_solve_takes_one_thread_and_gives_the_others_back(fails):
    during = []

    def watch(_):
        during.append(counts())
        if fails:
            raise ZeroDivisionError

    problem = lo.Problem(lo.Minimize(lo.norm1(lo.Variable(3) - np.arange(3))))
    with threadpool_limits(2, user_api="blas"):
        before = counts()
        if fails:
            pytest.raises(ZeroDivisionError, problem.solve, callback=watch)
        else:
            assert problem.solve(callback=watch).success
        assert counts() == before
    assert during and all(set(each) == {1} for each in during)


@pytest.fixture
def two_threads():
    """Two threads in each pool, with no limit open that would shut other threads out."""
    limit = threadpool_limits(2, user_api="blas")
    with threadpool_limits():
        pass
    yield counts()
    with limit:
        pass


def solve(callback=None):
    return lo.Problem(lo.Minimize(lo.norm1(lo.Variable(3) - 1))).solve(callback=callback)


def test_the_last_of_two_overlapping_solves_restores_the_threads(two_threads):
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))
    during = []

    def wait_for_second(_):
        first_began.set()
        assert second_began.wait(10)

    def outlast_first(_):
        second_began.set()
        assert first_ended.wait(10)
        during.extend(counts())

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(solve, wait_for_second)
        assert first_began.wait(10)
        second = pool.submit(solve, outlast_first)
        assert first.result().success
        first_ended.set()
        assert second.result().success
        assert counts() == two_threads
    assert set(during) == {1}


def test_another_thread_can_set_a_limit_during_a_solve_and_after_it(two_threads):
    def counts_within(limit):
        with threadpool_limits(limit, user_api="blas"):
            return set(counts())

    during = []
    with ThreadPoolExecutor(1) as pool:
        solve(lambda _: during.append(pool.submit(counts_within, 2).result()))
        assert during[0] == {2}
        assert pool.submit(counts_within, 1).result() == {1}
    assert counts() == two_threads


def test_a_users_function_keeps_its_threads_and_may_solve_too(two_threads):
    during, between = [], []

    def fun(z):
        during.extend(counts())
        if len(during) == len(two_threads):
            assert solve().success
            during.extend(counts())
        return np.abs(z).sum(), np.sign(z)

    assert lo.minimize(fun, [1.0], callback=lambda _: between.extend(counts())).success
    assert (set(during), set(between)) == ({2}, {1})
    assert counts() == two_threads
