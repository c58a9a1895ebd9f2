"""The drawn fits and the studies mean the same to every library, and their summaries count rightly."""

import numpy as np
import pytest

from benchmarks import zoo
from benchmarks.solvers import cvxpy_problem
from benchmarks.standings import against_peer, standings
from benchmarks.suites.zoo import STUDIES

TABLES = {
    "data": zoo.DATA,
    "loss": zoo.REGRESSIONS | zoo.CLASSIFIERS,
    "penalty": zoo.PENALTIES | zoo.CONCAVE_PENALTIES,
    "constraint": zoo.CONSTRAINTS,
    "link": zoo.LINKS,
}


def assert_read_alike(model):
    x = model.x0 + 0.01 * np.random.default_rng(0).random(model.x0.size)
    value, violation = model.score(x)
    problems = [model.build()]
    if model.convex:
        problems.append(cvxpy_problem(model))
        assert problems[-1].is_dcp()
    for problem in problems:
        problem.variables()[0].value = x
        assert problem.objective.expr.value == pytest.approx(value, rel=1e-9)
        worst = max((np.max(row.violation()) for row in problem.constraints), default=0)
        assert worst == pytest.approx(violation, rel=1e-9)


@pytest.mark.parametrize(("part", "name"), [(part, name) for part in TABLES for name in TABLES[part]])
def test_every_library_reads_each_word_of_the_grammar_alike(part, name):
    is_convex = part != "link" and name not in zoo.CONCAVE_PENALTIES
    plain = zoo.Recipe("convex" if is_convex else "nonconvex", 0, "tiny", "gaussian", "minimax", "ridge")
    assert_read_alike(zoo.fit(plain._replace(**{part: name})))


def test_the_seeds_reach_every_word():
    drawn = [zoo.recipe(kind, seed) for kind in zoo.KINDS for seed in range(150)]
    for part, table in (TABLES | {"shape": zoo.SHAPES}).items():
        assert {getattr(each, part) for each in drawn} == set(table)


@pytest.mark.parametrize(("kind", "name"), [(kind, name) for kind in STUDIES for name in STUDIES[kind]])
def test_every_library_reads_a_study_alike(kind, name):
    model = STUDIES[kind][name](0.02)
    assert model.convex == (kind == "convex")
    assert_read_alike(model)


def test_the_standings_count_a_run_with_no_answer_at_the_limit():
    def pair(seed, ours, peers_violation=0):
        peer = {"solver": "peer", "status": "optimal", "seconds": 1, "f": 1, "violation": peers_violation}
        return [{"problem": "fit", "seed": seed} | row for row in ({"solver": "auto"} | ours, peer)]

    success = {"status": "stationary", "seconds": 0.5, "violation": 0}
    rows = [
        *pair(0, success | {"f": 1.1}),
        *pair(1, success | {"f": 0.9}),
        *pair(2, success | {"f": 1.1}, peers_violation=0.1),
        *pair(3, {"status": "crashed"}),
    ]
    [row] = standings(against_peer(["peer"], 128, rows), "problem")
    assert row["did not finish"] == "1 (25.0%)"
    assert (row["geometric mean ratio"], row["worst ratio"]) == pytest.approx((2, 128))
    assert (row["higher"], row["lower"], row["not compared"]) == (1, 1, 1)
