"""One job on many inputs: order, chunks, failures and early ends."""

import itertools
import math
import multiprocessing
import os
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import pytest

from lipopt.solvers.batch import run_batch


class CountingPool(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *args):
        self.submitted += 1
        return super().submit(*args)


class Unsendable(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def fragile(number):
    if number == 150:
        raise Unsendable(1, 2)
    if number < 0:
        os._exit(1)
    return float(number)


@pytest.fixture(params=["in turn", "threads"])
def executor(request):
    with ThreadPoolExecutor(2) as pool:
        yield pool if request.param == "threads" else None


def test_answers_and_failures_keep_their_order(executor):
    batch = run_batch(lambda k: 1 / k, iter(range(-300, 300)), math.isinf, executor=executor)
    assert list(batch.endings) == list(range(600))
    assert isinstance(batch.endings.pop(300), ZeroDivisionError)
    assert list(batch.endings.values()) == [1 / k for k in range(-300, 300) if k]
    assert not batch.interrupted


def test_an_interrupted_answer_is_the_last(executor):
    batch = run_batch(float, itertools.count(), lambda answer: answer == 70, executor=executor)
    assert batch.interrupted
    assert list(batch.endings.values()) == list(range(71))


def test_the_deadline_ends_endless_inputs(executor):
    batch = run_batch(float, itertools.count(), math.isinf, executor=executor, deadline=time.time() + 0.05)
    assert not batch.interrupted
    assert batch.endings[0] == 0


def test_ctrl_c_between_jobs_keeps_those_that_are_done(executor):
    def inputs():
        yield from range(200)
        raise KeyboardInterrupt

    batch = run_batch(float, inputs(), math.isinf, executor=executor)
    assert batch.interrupted
    assert batch.endings and all(number == answer for number, answer in batch.endings.items())


def test_quick_jobs_travel_in_chunks():
    with CountingPool(2) as pool:
        assert len(run_batch(float, range(5000), math.isinf, executor=pool).endings) == 5000
    assert pool.submitted < 500


def test_a_process_loses_no_answer_to_a_strange_exception_or_to_a_later_death():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        endings = run_batch(fragile, range(300), math.isinf, executor=pool).endings
        assert str(endings.pop(150)) == "Unsendable: 1 and 2"
        assert endings == {number: number for number in range(300) if number != 150}
        first, *rest = run_batch(fragile, [5, -1, *range(20)], math.isinf, executor=pool).endings.values()
    assert first == 5
    assert len(rest) == 21 and all(isinstance(ending, BrokenExecutor) for ending in rest)


def test_the_bar_counts_inputs_of_unknown_number(capsys):
    run_batch(float, iter(range(4)), math.isinf, bar="cases")
    assert capsys.readouterr().out.endswith("\r4 cases\n")
