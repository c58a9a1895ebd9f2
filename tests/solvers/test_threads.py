"""The BLAS pools during a solve, and after it."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import lipopt as lo


def counts():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.mark.parametrize("fails", [False, True])
def test_a_small_solve_takes_one_thread_and_gives_the_others_back(fails):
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
    assert during and all(min(each) == 1 and sum(each) < sum(before) for each in during)
