"""HiGHS runs apart from the caller's own use of it, and can be stopped."""

import threading

import highspy
import numpy as np
import pytest
from scipy import sparse

from lipopt.solvers.qp import highs


def program(rows, columns):
    random = np.random.default_rng(0)
    matrix, ones = sparse.csr_array(random.standard_normal((rows, columns))), np.ones(columns)
    return highs.LinearProgram(
        random.standard_normal(columns), matrix, (-np.ones(rows), np.ones(rows)), (-ones, ones)
    )


def test_the_caller_may_still_choose_its_own_threads():
    statuses = []

    def caller():  # a new thread, so that no other test has fixed its scheduler
        statuses.append(highs.linprog(program(5, 3), lambda: None).is_optimal)
        own = highspy.Highs()
        own.setOptionValue("output_flag", False)
        own.setOptionValue("threads", 3)
        own.addVariable(lb=0, ub=1, obj=1)
        statuses.append(own.run() == highspy.HighsStatus.kOk)

    thread = threading.Thread(target=caller)
    thread.start()
    thread.join()
    assert statuses == [True, True]


def test_a_long_solve_ends_when_it_is_told_to(monkeypatch):
    def stop():
        raise KeyboardInterrupt

    made, make = [], highspy.Highs
    monkeypatch.setattr(highspy, "Highs", lambda: made.append(make()) or made[-1])
    with pytest.raises(KeyboardInterrupt):
        highs.linprog(program(1000, 500), stop)
    assert made[0].getModelStatus() == highspy.HighsModelStatus.kInterrupt
    assert "lipopt-highs" not in [thread.name for thread in threading.enumerate()]
