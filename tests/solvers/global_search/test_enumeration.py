"""Seeded small models with kinks, jumps and integers, against enumeration.

    python tests/solvers/global_search/test_enumeration.py 1000 [first seed]

A model has one real unknown and up to three whole ones. For each choice of the whole ones it is piecewise
linear or quadratic in the real one, with exact rational breakpoints, so its infimum is found in fractions.
"""

import itertools
import random
import sys
from fractions import Fraction

import numpy as np
import pytest

import lipopt as lo

REACH = 4  # of the real unknown, either way
KINDS = ("abs", "max", "min", "median", "sum_largest", "where", "where", "count", "times", "sum")
RELATIONS = {
    ">": lambda z: z > 0,
    ">=": lambda z: z >= 0,
    "==": lambda z: z == 0,
    "!=": lambda z: z != 0,
}


def draw_tree(rng, wholes, depth):
    """(kind, details, children). A leaf is affine."""
    if depth == 0 or rng.random() < 0.15:
        slopes = [rng.choice([-2, -1, 0, 1, 1, 2]) for _ in range(1 + wholes)]
        return "affine", (slopes, rng.randint(-6, 6) / 2), []
    kind = rng.choice(KINDS)
    count = {"abs": 1, "count": 1, "times": 1, "median": 3, "sum_largest": 3, "where": 3}.get(kind, 2)
    details = (
        rng.choice([">", ">", ">=", ">=", "==", "!="]),
        rng.randrange(wholes or 1),
        rng.choice([-2, -1, 1, 3]),
    )
    return kind, details, [draw_tree(rng, wholes, depth - 1) for _ in range(count)]


def value(tree, x, n, m):
    """The tree at the real x and the whole n, with the functions of the namespace m."""
    kind, details, children = tree
    if kind == "affine":
        slopes, constant = details
        return slopes[0] * x + sum(slope * each for slope, each in zip(slopes[1:], n)) + m.number(constant)
    (relation, which, weight), z = details, [value(child, x, n, m) for child in children]
    rules = {
        "abs": lambda: m.max([z[0], -z[0]]) if m is not Lipopt else abs(z[0]),
        "max": lambda: m.max(z),
        "min": lambda: -m.max([-each for each in z]),
        "median": lambda: m.median(z),
        "sum_largest": lambda: m.top_two(z),
        "where": lambda: m.where(relation, *z),
        "count": lambda: m.where(relation, z[0], 1, 0),
        "times": lambda: z[0] * n[which] if len(n) else z[0],
        "sum": lambda: z[0] + z[1],
    }
    return weight * rules[kind]()


class Lipopt:
    number, max = float, staticmethod(lo.maximum)
    median = staticmethod(lambda z: lo.median(lo.hstack(z)))
    top_two = staticmethod(lambda z: lo.sum_largest(lo.hstack(z), 2))
    where = staticmethod(lambda relation, z, a, b: lo.where(RELATIONS[relation](z), a, b))


class Exact:
    """Evaluates in fractions, and records every number whose sign decides a branch."""

    number = Fraction

    def __init__(self):
        self.switches = []

    def _sorted(self, z):
        self.switches += [a - b for a, b in itertools.combinations(z, 2)]
        return sorted(z)

    def max(self, z):
        return self._sorted(z)[-1]

    def median(self, z):
        return self._sorted(z)[1]

    def top_two(self, z):
        return sum(self._sorted(z)[1:])

    def where(self, relation, z, a, b):
        self.switches.append(z)
        return a if RELATIONS[relation](z) else b


def at(trees, x, n):
    """The objective's piecewise linear part, the constraint, and the switches."""
    exact = Exact()
    objective, limit = (value(tree, x, n, exact) for tree in trees)
    return objective, limit, [*exact.switches, limit]


def candidates(trees, n, curvature, low, high):
    """Values that the objective takes or approaches at feasible points strictly between low and high."""
    a, b = (
        low + (high - low) * Fraction(10007, 30011),
        low + (high - low) * Fraction(10007, 30011) + Fraction(1, 10**18),
    )
    (fa, limit, first), (fb, _, second) = at(trees, a, n), at(trees, b, n)
    for za, zb in zip(first, second):
        if za != zb and low < (root := a - za * (b - a) / (zb - za)) < high:
            yield from candidates(trees, n, curvature, low, root)
            yield from on_point(trees, n, curvature, root)
            yield from candidates(trees, n, curvature, root, high)
            return
    slope = (fb - fa) / (b - a)
    places = [low, high] + ([min(max(-slope / (2 * curvature), low), high)] if curvature else [])
    if limit <= 0:
        yield from (fa + slope * (x - a) + curvature * x * x for x in places)


def on_point(trees, n, curvature, x):
    objective, limit, _ = at(trees, x, n)
    return [objective + curvature * x * x] if limit <= 0 else []


def enumerated(trees, ranges, curvature):
    values = []
    for n in itertools.product(*(range(low, high + 1) for low, high in ranges)):
        values += candidates(trees, n, curvature, Fraction(-REACH), Fraction(REACH))
        values += [each for end in (-REACH, REACH) for each in on_point(trees, n, curvature, Fraction(end))]
    return float(min(values, default=np.inf))


def trial(seed):
    """What is wrong with lipopt's answer to this seed's model, or None."""
    rng = random.Random(seed)
    ranges = [rng.choice([(0, 1), (-2, 2), (0, 3)]) for _ in range(rng.randint(0, 3))]
    objective = "sum", (">", 0, 1), [draw_tree(rng, len(ranges), rng.choice([1, 2, 2, 3])) for _ in range(2)]
    no_limit = "affine", ([0] * (1 + len(ranges)), -1), []
    trees = objective, draw_tree(rng, len(ranges), rng.randint(0, 2)) if rng.random() < 0.5 else no_limit
    curvature = Fraction(rng.choice([0, 0, 1, -1]), 2)
    best = enumerated(trees, ranges, curvature)

    # The sense, the units and how the real unknown is bounded must not matter.
    unit, scale = (2.0 ** rng.choice([0, 0, 0, -20, 20]) for _ in range(2))
    sign = rng.choice([1, -1])
    is_boxed = unit != 1 or rng.random() < 0.7
    real = lo.Variable(bounds=(-REACH * unit, REACH * unit) if is_boxed else None)
    n = [lo.Variable(boolean=True) if r == (0, 1) else lo.Variable(integer=True, bounds=r) for r in ranges]
    x = real / unit
    f, limit = (value(tree, x, n, Lipopt) for tree in trees)
    goal = sign * scale * (f + float(curvature) * x**2 if curvature else f)
    constraints = [limit <= 0] + [abs(x) <= REACH] * (not is_boxed)
    problem = lo.Problem((lo.Minimize if sign > 0 else lo.Maximize)(goal), constraints)
    result = problem.solve(method="global", time_limit=20)

    found, bound, room = sign * result.fun / scale, sign * result.bound / scale, 1e-5 * max(1, abs(best))
    if best == np.inf:
        return None if result.status == "infeasible" else f"{result.status}, but it is infeasible"
    if bound > best + room / 10:
        return f"FALSE: the bound {bound} is above {best}. {result.message}"
    if result.optimality != "global":
        return f"{result.status} at {found}, with the bound {bound}, for {best}. {result.message}"
    if (
        abs(found - best) > room
        or any(each.value % 1 for each in n)
        or abs(goal.value - result.fun) > 1e-9 * scale
    ):
        return f"FALSE: {found} for {best}"
    return None


@pytest.mark.parametrize("seed", range(12))
def test_agrees_with_enumeration(seed):
    assert trial(seed) is None


if __name__ == "__main__":
    count, first = int(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 0
    faults = 0
    for seed in range(first, first + count):
        if fault := trial(seed):
            faults += 1
            print(f"seed {seed}: {fault}", flush=True)
    print(f"{count - faults} of {count} agree with enumeration")
    sys.exit(bool(faults))
