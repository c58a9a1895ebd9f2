"""Place three depots so that the towns' total distance to their nearest one is least.

Each way of sharing the towns out has its own local minimum, so the solve tries many starts.
"""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np

import lipopt as lo

towns = np.random.default_rng(3).uniform(0, 100, (40, 2))

depots = lo.Variable((3, 2), name="depots", bounds=(0, 100))
distances = lo.norm2(towns[:, None, :] - depots, axis=2)
result = lo.Problem(lo.Minimize(lo.sum(lo.min(distances, axis=1)))).solve(starts=12, seed=0)
print("the starts ended at", np.unique(np.round([run.fun for run in result.runs], 1)))
print(f"best total distance {result.fun:.2f}, with depots at\n{depots.value.round(1)}")

between = np.linalg.norm(towns[:, None] - towns, axis=2)
in_towns = min(between[:, sites].min(axis=1).sum() for sites in combinations(range(len(towns)), 3))
assert result.success and result.fun < in_towns
print(f"checked: that beats every way of putting the depots in towns, the best of which costs {in_towns:.2f}")

figure, ax = plt.subplots()
for town, depot in zip(towns, depots.value[distances.value.argmin(axis=1)]):
    ax.plot(*np.transpose([town, depot]), color="lightgrey")
ax.plot(*towns.T, "o", label="town")
ax.plot(*depots.value.T, "*", markersize=16, label="depot")
ax.set(xlabel="east (km)", ylabel="north (km)", aspect="equal")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
figure.savefig("facility_location.png", bbox_inches="tight")
