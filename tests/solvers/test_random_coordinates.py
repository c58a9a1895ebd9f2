"""A success has the same value in any coordinates.

Each seed draws a convex model, which Clarabel solves as it stands. lipopt solves it after a shift and an
ill-conditioned linear map of its variables. Run this file with a range of seeds for a longer trial.
"""

import sys

import cvxpy as cp
import numpy as np

import lipopt as lo

COUNT, SHARE = 120, 0.95
EPS = np.finfo(float).eps


def softplus(m, z):
    return lo.softplus(z) if m is lo else cp.logistic(z)


def epigraph(m, e):
    height = m.Variable()
    return height, [e <= height, -e <= height]


LOSSES = [
    lambda m, e: (m.sum_squares(e), []),
    lambda m, e: (m.norm1(e), []),
    lambda m, e: (m.max(m.abs(e)), []),
    lambda m, e: (m.norm(e, 2), []),
    lambda m, e: (m.norm(e, 1.5), []),
    lambda m, e: (m.sum(m.huber(e, 0.5)), []),
    lambda m, e: (m.sum(m.maximum(0.9 * e, -0.1 * e)), []),
    lambda m, e: (m.sum_squares(m.pos(e)) + m.sum(m.neg(e)), []),
    lambda m, e: (m.sum_largest(m.abs(e), 5), []),
    lambda m, e: (m.sum(softplus(m, e) + softplus(m, -2 * e)), []),
    epigraph,
]
EXTRAS = [
    lambda m, x: (0.0, []),
    lambda m, x: (0.0, []),
    lambda m, x: (0.3 * m.norm1(x), []),
    lambda m, x: (0.3 * m.sum_squares(x), []),
    lambda m, x: (0.0, [x >= -0.2]),
    lambda m, x: (0.0, [m.sum(x) == 1]),
    lambda m, x: (0.0, [m.norm(x, 2) <= 1]),
    lambda m, x: (0.0, [m.norm1(x) <= 1]),
]


def trial(seed):
    """Whether the solve succeeds, and by how many times the allowance its value is then off."""
    random = np.random.default_rng(seed)
    n, rows = random.integers(2, 9), random.integers(15, 80)
    A = random.standard_normal((rows, n))
    b = A @ random.standard_normal(n) + random.standard_t(3, rows)
    loss, extra = LOSSES[random.integers(len(LOSSES))], EXTRAS[random.integers(len(EXTRAS))]
    left, right = np.linalg.qr(random.standard_normal((2, n, n)))[0]
    M = left * np.logspace(0, -random.uniform(0, 10), n) @ right * 10 ** random.uniform(-3, 3, n)
    shift = M @ random.standard_normal(n) * 10 ** random.uniform(-2, 6)

    def problem(m, e, x):
        (cost, rules), (penalty, more) = loss(m, e), extra(m, x)
        return m.Problem(m.Minimize(cost + penalty), rules + more)

    x, u = cp.Variable(n), lo.Variable(n)
    try:
        best = problem(cp, A @ x - b, x).solve(solver="CLARABEL")
    except cp.SolverError:
        best = problem(cp, A @ x - b, x).solve(solver="SCS", eps=1e-9)
    result = problem(lo, (A @ M) @ u + (A @ shift - b), M @ u + shift).solve(time_limit=10)
    terms = np.abs(M) @ np.abs(np.linalg.solve(M, x.value - shift)) + np.abs(shift)
    return result.success, abs(result.fun - best) / best / (1e-6 + 100 * EPS * terms.max())


def report(seeds):
    outcomes = {seed: trial(seed) for seed in seeds}
    false = [seed for seed, (success, error) in outcomes.items() if success and error > 1]
    return false, [seed for seed, (success, _) in outcomes.items() if not success]


def test_a_success_has_the_same_value_in_any_coordinates():
    false, missed = report(range(COUNT))
    assert not false
    assert len(missed) <= (1 - SHARE) * COUNT, missed


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:]))
    false, missed = report(seeds)
    print(f"Of {len(seeds)} models, these are false successes: {false}. These do not succeed: {missed}.")
    sys.exit(bool(false) or len(missed) > (1 - SHARE) * len(seeds))
