"""Split an order between three suppliers with tiered prices, for a range of order sizes.

One supplier's price rises with volume and another's falls. A discount is a concave kink, so the model is not
convex.
"""

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linprog

import lipopt as lo

TARIFFS = {  # the volumes at which the price changes, and the bill at each
    "surcharge": ([0, 30, 70], [0, 240, 760]),
    "discount": ([0, 40, 100], [0, 480, 780]),
    "flat": ([0, 50], [0, 500]),
}

demand = lo.Parameter(name="demand")
bought = lo.Variable(3, name="bought", bounds=(0, [volumes[-1] for volumes, _ in TARIFFS.values()]))
bill = sum(lo.interp(amount, *tariff) for amount, tariff in zip(bought, TARIFFS.values()))
problem = lo.Problem(lo.Minimize(bill), [enough := lo.sum(bought) >= demand])


def exact_bill():
    """With a tier chosen for each supplier the model is a linear program. Try every choice."""
    tiers = [zip(v, v[1:], b, np.diff(b) / np.diff(v)) for v, b in TARIFFS.values()]
    for low, high, base, price in map(np.transpose, product(*tiers)):
        plan = linprog(price, [[-1, -1, -1]], [-demand.value], bounds=list(zip(low, high)))
        if plan.success:
            yield base.sum() + price @ (plan.x - low)


orders, plans = np.arange(15, 220, 20), []
for demand.value in orders:
    result = problem.solve(starts=8)
    print(f"order {demand.value:3.0f}: bill {result.fun:4.0f}, one more unit costs {enough.dual_value:4.1f}")
    assert result.success and np.isclose(result.fun, min(exact_bill()))
    plans.append(bought.value.copy())
print("checked: each bill is the least over all choices of tiers")

figure, ax = plt.subplots(layout="constrained")
for name, amounts, style in zip(TARIFFS, np.transpose(plans), ("C0o-", "C1s--", "k^:")):
    ax.plot(orders, amounts, style, label=name)
ax.set(xlabel="units ordered", ylabel="units bought")
ax.legend(title="supplier")
figure.savefig("tariff.png")
