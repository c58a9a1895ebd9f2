"""Find the portfolio with the best mean return whose value never falls more than 12% from its peak."""

import cvxpy as cp
import numpy as np

import lipopt as lo

days, assets, cap = 500, 12, 0.12
rng = np.random.default_rng(3)
market, own = rng.normal(4e-4, 0.005, (days, 1)), rng.normal(size=(days, assets))
returns = market + own * np.linspace(0.004, 0.02, assets)

weights = lo.Variable(assets, name="weights", nonneg=True)
path = lo.hstack([0, lo.cumsum(returns @ weights)])
drawdown = lo.max(lo.cummax(path) - path)
yearly = 252 * lo.mean(returns @ weights)
result = lo.Problem(lo.Maximize(yearly), [lo.sum(weights) == 1, limit := drawdown <= cap]).solve()
print(f"return {result.fun:.2%} a year, drawdown {drawdown.value:.2%}, weights {weights.value.round(2)}")
print(f"one more point of drawdown would earn {limit.dual_value:.2f} points")

w, peak = cp.Variable(assets, nonneg=True), cp.Variable(days, nonneg=True)
level = np.cumsum(returns, axis=0) @ w
rows = [cp.sum(w) == 1, peak >= level, cp.diff(peak) >= 0, peak - level <= cap]
reference = cp.Problem(cp.Maximize(252 * returns.mean(axis=0) @ w), rows).solve(solver="CLARABEL")
assert result.success and abs(result.fun - reference) < 1e-6
print("checked: the linear program, with an unknown for each day's peak, has the same optimum")
