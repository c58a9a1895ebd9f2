"""The standard test problems: their published values, and what each method makes of them."""

import csv
from pathlib import Path

import numpy as np
import pytest

import lipopt as lo
from lipopt import problems

ROWS = list(csv.DictReader(Path(__file__).with_name("check_values.csv").read_text().splitlines()))
TRAPPED = "test29_11"  # the standard start leads to a local minimum


def gap(problem, result):
    return (result.fun - problem.f_best) / (1 + abs(problem.f_best))


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['problem']}-{row['n']}")
def test_check_values(row):
    n = int(row["n"])
    problem = problems.get(row["problem"], n)
    probe = lo.compile(problem.objective.expr)(np.sin(np.arange(1, n + 1)) / 2)[0]
    expected = [float(row[column]) for column in ("f_start", "f_probe", "f_best")]
    assert [problem.objective.value, probe, problem.f_best] == pytest.approx(expected, rel=1e-9)


def test_every_problem_has_check_values():
    assert {row["problem"] for row in ROWS} == set(problems.NAMES)


@pytest.mark.parametrize("n", [10, 100])
@pytest.mark.parametrize("name", problems.NAMES)
def test_auto_reaches_full_accuracy(name, n):
    problem = problems.get(name, n)
    result = problem.solve()
    assert result.success and gap(problem, result) <= (0.05 if name == TRAPPED else 1e-8)


def test_the_papers_method_solves_all_of_class_one_and_most_of_the_rest():
    built = [problems.get(name, 10) for name in problems.NAMES]
    solved = {problem.name for problem in built if gap(problem, problem.solve(method="nqsn")) <= 1e-4}
    assert set(problems.CLASS_I) <= solved and len(solved) >= 18


def test_a_large_sparse_problem_takes_tens_of_iterations():
    problem = problems.get("chained_lq", 5000)
    result = problem.solve()
    assert result.success and gap(problem, result) <= 1e-8 and result.nit <= 30


@pytest.mark.parametrize(("name", "n"), [("maxQ", 10), ("chained_lq", 1), ("test29_17", 12), ("maxq", 2.5)])
def test_bad_names_and_sizes(name, n):
    with pytest.raises(lo.ModelError, match=name):
        problems.get(name, n)
