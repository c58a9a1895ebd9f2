"""Random nonconvex expression trees, judged by NumPy. Run this file with a count for a longer trial."""

import sys

import numpy as np
import pytest

import lipopt as lo

# Each works on arrays and, through NumPy's dispatch, on expressions.
OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: np.tanh(a) * b,
    lambda a, b: np.abs(a),
    lambda a, b: -np.abs(a),
    lambda a, b: np.maximum(a, b),
    lambda a, b: np.minimum(a, b),
    lambda a, b: np.clip(a, -1, 1),
    lambda a, b: np.hypot(a, b),
    lambda a, b: np.sin(a),
    lambda a, b: np.log1p(a**2),
    lambda a, b: np.where(a > 0, a, a * np.cos(b)),
    lambda a, b: np.max(a) - b,
    lambda a, b: np.median(a) + b,
    lambda a, b: np.linalg.norm(a) * np.cos(b),
]
WIDTH, DEPTH = 3, 3


def tree(random, x, depth):
    """The last axis is a vector of WIDTH. Whole coefficients make exact ties common."""
    if not depth:
        return random.integers(-2, 3, (WIDTH, len(x))) @ x + random.integers(-1, 2, WIDTH)
    operation = OPERATIONS[random.integers(len(OPERATIONS))]
    return operation(tree(random, x, depth - 1), tree(random, x, random.integers(depth)))


def model(seed, x):
    """The objective, and what must not be positive."""
    random = np.random.default_rng(seed)
    objective = np.sum(tree(random, x, DEPTH)) + 0.1 * np.sum(x**2)
    return objective, tree(random, x, 2)[0] - 0.5 if seed % 3 == 0 else None


def fault(seed):
    """What is wrong with the run, and its status."""
    random = np.random.default_rng([seed, 1])
    n = int(random.integers(1, 6))
    start, bound = random.standard_normal(n) * (seed % 2), 2.5 if seed % 5 == 0 else np.inf
    x = lo.Variable(n, value=np.clip(start, -bound, bound), bounds=(-bound, bound))

    def value(z):
        objective, excess = model(seed, z)
        return objective if (excess is None or excess <= 0) and abs(z).max() <= bound else np.inf

    first, (objective, excess) = value(x.value), model(seed, x)
    result = lo.Problem(lo.Minimize(objective), [] if excess is None else [excess <= 0]).solve(
        max_eval=20_000
    )
    if result.fun != pytest.approx(model(seed, result.x)[0], abs=1e-10) or result.fun > first + 1e-12:
        return "wrong value", result.status
    if result.success:
        if result.violation > 1e-7:
            return "infeasible success", result.status
        for radius in (1e-6, 1e-4):
            nearby = min(map(value, result.x + radius * random.standard_normal((30, n))))
            if nearby < result.fun - 0.01 * radius - 1e-7 * (1 + abs(result.fun)):
                return "descent nearby", result.status
    return None, result.status


@pytest.mark.parametrize("first", range(0, 60, 15))
def test_no_false_success(first):
    outcomes = {seed: fault(seed) for seed in range(first, first + 15)}
    assert not {seed: wrong for seed, (wrong, _) in outcomes.items() if wrong}
    assert sum(status == "stationary" for _, status in outcomes.values()) >= 13


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        if (outcome := fault(seed)) != (None, "stationary"):
            print(seed, *outcome, flush=True)
