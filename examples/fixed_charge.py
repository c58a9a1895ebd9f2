"""Buy from three suppliers, one with a fixed charge, one with a bulk discount and one that sells pallets.

The bill jumps, so it has no slope to follow across a threshold. method="global" proves the least.
"""

from itertools import product

import numpy as np

import lipopt as lo

PALLET = 24


def bill(delivered, bulk, pallets):
    """It takes numbers or variables."""
    with_charge = np.where(delivered > 0, 150 + 7 * delivered, 0)
    with_discount = np.where(bulk >= 100, 8 * bulk, 11 * bulk)  # the lower price is for every unit
    return with_charge + with_discount + 215 * pallets


def least_bill(demand):
    """The thresholds are whole numbers, so some best plan is. Try them all."""
    plans = np.array(list(product(range(91), range(121), range(4)))).T
    return bill(*plans)[[1, 1, PALLET] @ plans >= demand].min()


demand = lo.Parameter(name="demand")
delivered = lo.Variable(name="delivered", bounds=(0, 90))
bulk = lo.Variable(name="bulk", bounds=(0, 120))
pallets = lo.Variable(name="pallets", bounds=(0, 3), integer=True)
problem = lo.Problem(
    lo.Minimize(bill(delivered, bulk, pallets)), [delivered + bulk + PALLET * pallets >= demand]
)

for demand.value in (30, 85, 95, 145, 200):
    result = problem.solve(method="global")
    print(
        f"demand {demand.value:3.0f}: {delivered.value:3.0f} delivered, {bulk.value:3.0f} in bulk, "
        f"{pallets.value:.0f} pallets. The bill is {result.fun:4.0f}, and none is below {result.bound:7.2f}"
    )
    assert result.optimality == "global" and np.isclose(result.fun, least_bill(demand.value))
print("checked: each bill is the least of all plans in whole units")
