"""Random models with many exact ties, judged by HiGHS over all branches.

For a longer trial, give a range of seeds: `python -m tests.solvers.test_random_ties 0 10000`.
"""

import sys
import time
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from tests.solvers.branch_judge import NEAR, Judge
from tests.solvers.tied_models import Model, random_model

COUNT = 150
SHARE = 0.995  # of the models that have a minimum, how many must succeed
TIME_LIMIT = 10


def fault_of(judge, kind, status, optimality, x, value):
    """What is untrue in a solver's claims, or None."""
    if status == "unbounded" and kind in ("minimum", "infeasible"):
        return f"false unbounded: the judge finds {kind}"
    if status == "infeasible" and kind != "infeasible" and judge.can_mend(x):
        return "false infeasible: a direction lessens the violation"
    if status != "stationary":
        return None
    actual, violations = judge.score(x)
    if not violations.max() <= NEAR:
        return f"false success: a constraint is broken by {violations.max():.1e}"
    if not abs(value - actual) <= 1e-9 * (1 + abs(actual) + np.abs(x).max()):
        return f"false success: the value is {actual}, not {value}"
    if (lower := judge.descent(x)) is not None:
        return f"false success: {actual - judge.score(lower)[0]:.1e} is gained along {lower - x}"
    if optimality == "global" and (lower := judge.better(x)) is not None:
        return f"false global: {actual - judge.score(lower)[0]:.1e} is gained at {lower}"
    return None


def trial(seed):
    model = random_model(seed)
    judge, (problem, units, factor) = Judge(model), model.problem()
    kind, started = judge.kind(), time.process_time()
    result = problem.solve(time_limit=TIME_LIMIT)
    seconds, optimality = time.process_time() - started, result.optimality
    status, x = result.status.value, result.x * units
    fault = fault_of(judge, kind, status, optimality, x, result.fun / factor)
    missed = kind == "minimum" and status != "stationary"
    return SimpleNamespace(
        kind=kind, status=status, optimality=optimality, x=x, fault=fault, missed=missed, seconds=seconds
    )


def test_no_claim_is_false_and_minima_are_found():
    outcomes = {seed: trial(seed) for seed in range(COUNT)}
    assert not {seed: outcome.fault for seed, outcome in outcomes.items() if outcome.fault}
    missed = [seed for seed, outcome in outcomes.items() if outcome.missed]
    assert len(missed) <= np.ceil((1 - SHARE) * COUNT), missed


def test_the_judge_reads_each_model_as_numpy_does():
    for seed in range(60):
        judge = Judge(random_model(seed)._replace(bowl=0.0))
        x = 2 * np.random.default_rng(seed).standard_normal(judge.n)
        (value, violations), point = judge.score(x), judge.extended(x)
        rows = np.where(judge.equal, abs(judge.rows @ point), np.maximum(judge.rows @ point, 0))
        assert [judge.cost @ point, *rows] == pytest.approx([value, *violations[: rows.size]], abs=1e-9)


def judge_of(formulas):
    class Written(Model):
        def formulas(self, m, x):
            return formulas(m, x)

    return Judge(Written(0, False, np.full(2, -np.inf), np.full(2, np.inf), 0.0, np.zeros(2), None, False))


def ledge(m, x):
    """A local minimum of 0 at zero, a saddle of 1 at (1, 0), and the global minimum of -1 at (3, 0)."""
    return m.minimum(m.abs(x[0]), m.abs(x[0] - 3) - 1) + m.abs(x[1]), []


def corner(m, x):
    """Zero is stationary in Clarke's sense, but only the branch x[1] = 0 of the constraint descends."""
    return m.abs(x[0] - 1) + x[1], [(m.minimum(x[0], x[1]), "==")]


def slope(m, x):
    return x[0] - m.abs(x[1]), [(-x[0], "<=")]


def island(m, x):
    """The violation has a local minimum at x[0] = 0, and the feasible points lie about x[0] = 5."""
    return m.abs(x[1]), [(m.minimum(m.abs(x[0]) + 1, m.abs(x[0] - 5) - 1), "<=")]


@pytest.mark.parametrize(
    ("formulas", "claim", "fault"),
    [
        (ledge, ("stationary", "global", [3, 0], -1), None),
        (ledge, ("stationary", "directional", [0, 0], 0), None),
        (ledge, ("stationary", "global", [0, 0], 0), "false global"),
        (ledge, ("stationary", "clarke", [1, 0], 1), "false success"),
        (ledge, ("stationary", "global", [3, 1e-5], -1 + 1e-5), "false success"),
        (ledge, ("stationary", "global", [3, 0], -1.001), "false success"),
        (ledge, ("unbounded", None, [3, 0], -1), "false unbounded"),
        (corner, ("stationary", "global", [1, 0], 0), None),
        (corner, ("stationary", "clarke", [0, 0], 1), "false success"),
        (corner, ("stationary", "clarke", [1, -1], -1), "false success"),
        (slope, ("unbounded", None, [0, 1e18], -1e18), None),
        (slope, ("stationary", "clarke", [0, 0], 0), "false success"),
        (island, ("infeasible", None, [0, 0], 0), None),
        (island, ("infeasible", None, [2, 0], 0), "false infeasible"),
    ],
)
def test_the_judge_tells_right_answers_from_wrong(formulas, claim, fault):
    judge, (status, optimality, x, value) = judge_of(formulas), claim
    found = fault_of(judge, judge.kind(), status, optimality, np.array(x, float), value)
    assert (found and found.split(":")[0]) == fault


def main(first, stop):
    """Print each fault and each miss, then a summary. True if the trial is passed."""
    ends, faults, seconds = Counter(), Counter(), 0.0
    for seed in range(first, stop):
        try:
            outcome = trial(seed)
        except Exception as error:
            print(f"{seed}: error: {error!r}", flush=True)
            faults["error"] += 1
            continue
        ends[outcome.kind, outcome.status, outcome.optimality or ""] += 1
        seconds += outcome.seconds
        if outcome.fault:
            faults[outcome.fault.split(":")[0]] += 1
        if outcome.fault or outcome.missed:
            units = " (odd units)" * random_model(seed).odd_units
            print(f"{seed}{units}: {outcome.fault or outcome.status}; x = {outcome.x}", flush=True)
    for (kind, status, optimality), count in sorted(ends.items()):
        print(f"{count:6}  judged {kind}, ended {status} {optimality}")
    solvable = sum(count for end, count in ends.items() if end[0] == "minimum")
    solved = sum(count for end, count in ends.items() if end[:2] == ("minimum", "stationary"))
    print(f"{solved} of {solvable} with a minimum succeed ({solved / max(solvable, 1):.2%}).", end=" ")
    print(
        f"Faults: {dict(faults) or 'none'}. The solves took {seconds:.0f} s of {time.process_time():.0f} s."
    )
    return not faults and solved >= SHARE * solvable


if __name__ == "__main__":
    np.set_printoptions(precision=6, linewidth=200)
    sys.exit(not main(*map(int, sys.argv[1:3])))
