"""The benchmark command runs, and its peers are given the same problems as lipopt. No time is judged."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lipopt as lo
from benchmarks.applications import APPLICATIONS, CONVEX, ESTIMATED
from benchmarks.handwritten import PAIRS
from benchmarks.solvers import SOLVERS, cvxpy_problem


def run(out, arguments):
    command = [
        sys.executable,
        "-m",
        "benchmarks",
        *arguments.split(),
        "--quick",
        "--limit",
        "60",
        "--out",
        out,
    ]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True, capture_output=True)


def rows(path):
    return list(csv.DictReader(line for line in path.read_text().splitlines() if not line.startswith("#")))


def test_the_paper_suite_writes_its_table_and_profiles(tmp_path):
    run(tmp_path, "paper --sizes 10 --solvers auto bfgs")
    ours = [float(row["gap"]) for row in rows(tmp_path / "paper.csv") if row["solver"] == "auto"]
    assert len(ours) == 20 and sum(abs(gap) <= 1e-8 for gap in ours) >= 19
    assert "chained_lq" in (tmp_path / "paper.md").read_text(encoding="utf-8") and any(tmp_path.glob("*.png"))


@pytest.mark.parametrize(("suite", "peer"), [("models", "clarabel"), ("constrained", "slsqp")])
def test_no_peer_finds_a_better_answer_to_a_small_model(tmp_path, suite, peer):
    run(tmp_path, f"{suite} --solvers auto {peer}")
    ours = [row for row in rows(tmp_path / f"{suite}.csv") if row["solver"] == "auto"]
    assert ours and all(row["status"] == "stationary" and float(row["violation"]) < 1e-7 for row in ours)
    assert not [row["problem"] for row in ours if float(row["gap"]) > 1e-6]


@pytest.mark.parametrize("name", PAIRS)
def test_handwritten_oracles_compute_the_same_as_ours(name):
    expression, by_hand = PAIRS[name](30)
    oracle = lo.compile(expression)
    z = np.random.default_rng(0).standard_normal(oracle.size)
    assert_allclose(np.append(*oracle(z)), np.append(*by_hand(z)), atol=1e-10)


@pytest.mark.parametrize("name", APPLICATIONS)
def test_every_library_reads_an_application_alike(name):
    model = APPLICATIONS[name](0.02)
    x = np.random.default_rng(0).random(model.x0.size)
    for problem in [model.build(), *([cvxpy_problem(model)] if name in CONVEX else [])]:
        problem.variables()[0].value = x
        assert problem.objective.expr.value == pytest.approx(model.score(x)[0], rel=1e-10)


@pytest.mark.parametrize("name", [name for name in ESTIMATED if name in CONVEX])
def test_scikit_learn_fits_the_same_model(name):
    pytest.importorskip("sklearn")
    model = APPLICATIONS[name](0.02)
    fitted, solved = (model.score(SOLVERS[peer].solve(model, 60).x)[0] for peer in ("sklearn", "clarabel"))
    assert fitted == pytest.approx(solved, rel=1e-5)


def test_the_path_suite_certifies_its_answers(tmp_path):
    run(tmp_path, "path --factors 0.0002")
    ours = [row for row in rows(tmp_path / "path.csv") if row["solver"] != "sklearn"]
    assert [row["status"] for row in ours] == ["stationary"] * 2
    assert all(-1e-12 < float(row["gap"]) < 1e-5 for row in ours)


def test_the_zoo_runs_the_seeds_that_it_is_given(tmp_path):
    run(tmp_path, "zoo --problems convex --seeds 3 2")
    ours = [row for row in rows(tmp_path / "zoo.csv") if row["solver"] == "auto"]
    assert [(row["seed"], row["status"]) for row in ours] == [("3", "stationary"), ("4", "stationary")]
    assert all(abs(float(row["excess"])) < 1e-6 for row in ours)
