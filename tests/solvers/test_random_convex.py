"""Random convex piecewise-linear models, judged by HiGHS. Run this file with a count for a longer trial."""

import sys

import cvxpy as cp
import numpy as np
import pytest

import lipopt as lo

COUNT = 60
FAR_RUNS = (414, 953)  # unbounded along a kinked constraint, where rounding swamps the penalty


def data(rng, rows, n, degenerate):
    if degenerate:  # small whole numbers and repeated rows make many pieces tie
        A = rng.integers(-2, 3, (rows, n)).astype(float)
        A[rows // 2 :] = A[: rows - rows // 2]
        return A, rng.integers(-2, 3, rows).astype(float)
    return rng.standard_normal((rows, n)) * (rng.random((rows, n)) < 0.7), rng.standard_normal(rows)


def term(m, rng, x, degenerate):
    A, b = data(rng, int(rng.integers(3, 30)), x.size, degenerate)
    r = A @ x - b
    return [
        lambda: m.norm1(r),
        lambda: m.norm_inf(r),
        lambda: m.max(r),
        lambda: m.sum(m.pos(r)),
        lambda: m.sum_largest(r, 2),
        lambda: m.sum_largest(m.abs(r), 2),
        lambda: m.sum(m.maximum(m.abs(r) - 1, 0.5 * r, -1)),
        lambda: m.pos(m.norm1(r) - 3) - m.min(r),
    ][rng.integers(8)]()


def model(m, seed, scaled):
    """The same model in lipopt or CVXPY: (problem, the factor on its objective, its unscaled variable)."""
    rng, units = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    n, degenerate = int(rng.integers(1, 16)), seed % 3 == 0

    def unit(size=()):
        return 10.0 ** units.uniform(-3, 3, size) if scaled else np.ones(size)

    columns, factor = unit(n), 10.0 ** units.choice([-6, 0, 6]) if scaled else 1.0
    bounds = (-3 / columns, rng.integers(0, 3, n) / columns) if rng.random() < 0.3 else None
    y = m.Variable(n, bounds=bounds and list(bounds))
    x = y * columns if m is lo else cp.multiply(y, columns)
    objective = sum(term(m, rng, x, degenerate) for _ in range(rng.integers(1, 4)))
    if rng.random() < 0.4:
        objective = objective + 3 * rng.standard_normal(n) @ x
    constraints = []
    for _ in range(rng.integers(0, 4)):
        kind, size = rng.integers(3), float(unit())
        A, b = data(rng, int(rng.integers(1, n + 3 if kind == 0 else n // 2 + 2)), n, degenerate)
        if kind == 0:
            constraints.append(size * (A @ x) <= size * (b + 0.5))
        elif kind == 1:
            constraints.append(size * (A @ x) == size * (A @ np.resize(b, n)))
        else:
            constraints.append(size * term(m, rng, x, degenerate) <= size * float(rng.integers(1, 12)))
    if m is lo and seed % 2:
        y.value = 5 * units.standard_normal(n) / columns
    return m.Problem(m.Minimize(factor * objective), constraints), factor, x


def judge(seed):
    """What is wrong with lipopt's answer, or None."""
    reference, _, point = model(cp, seed, scaled=False)
    reference.solve(solver=cp.HIGHS, presolve="off")
    problem, factor, x = model(lo, seed, scaled=seed % 4 >= 2)
    result = problem.solve(time_limit=20)
    expected = {"optimal": "stationary", "infeasible": "infeasible", "unbounded": "unbounded"}[
        reference.status
    ]
    if result.status != expected:
        return f"{result.status}, not {expected}"
    if result.success:
        optimum, point.variables()[0].value = (
            reference.value,
            np.clip(x.value, *(point.variables()[0].bounds or (None, None))),
        )
        broken = max([np.max(c.violation()) for c in reference.constraints], default=0.0)
        if abs(result.fun / factor - optimum) > 1e-6 * (1 + abs(optimum)) or broken > 1e-6:
            return f"false success: {result.fun / factor} against {optimum}, constraints broken by {broken}"
    return None


@pytest.mark.filterwarnings("ignore:::cvxpy.utilities.bounds")
@pytest.mark.parametrize("seed", [*range(COUNT), *FAR_RUNS])
def test_agrees_with_highs(seed):
    assert judge(seed) is None


def test_an_unbounded_run_that_never_met_its_constraints_says_so():
    result = model(lo, 1512, scaled=False)[0].solve()
    assert result.status == "infeasible" or "may only seem to hold" in result.message


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        if (fault := judge(seed)) is not None:
            print(seed, fault, flush=True)
