"""A judge of answers to piecewise-linear models, which asks HiGHS about all branches at once.

It shares nothing with lipopt. It writes each kink as a hinge u = max(z, 0), with z linear in x and
earlier hinges, and gives each hinge a binary variable. Whatever HiGHS finds is confirmed in plain NumPy.
"""

import warnings
from functools import cached_property, reduce
from types import SimpleNamespace

import numpy as np
from scipy import optimize

WIDTH = 200  # room for the constant, the variables and the hinges
NEAR = 1e-6  # a kink or a limit this near is reached, and a constraint broken by less is met
SLOPE = 1e-4  # a lesser slope is not told from HiGHS's tolerances; whole data make real ones far larger
GAIN = 1e-7  # a descent must gain this share of 1 + |f|, which is ten times the solver's tolerance
STEPS = 10.0 ** np.arange(-6, 0.1, 0.5)
RADII = 30.0, 300.0  # a model whose least value falls between these two boxes counts as unbounded
# The heuristics take most of the time of so small a search.
HIGHS = {"mip_rel_gap": 1e-9} | {
    f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
}

NUMPY = SimpleNamespace(
    **{f.__name__: f for f in (np.clip, np.max, np.maximum, np.median, np.min, np.minimum, np.sum, np.where)},
    abs=np.abs,
    sum_largest=lambda z, k: np.sort(z)[-k:].sum(),
)


class Linear:
    """An array of linear functions. The last axis holds the coefficients of (1, x, u)."""

    __array_ufunc__ = None

    def __init__(self, terms):
        self.terms = terms

    def __len__(self):
        return len(self.terms)

    def __getitem__(self, key):
        return Linear(self.terms[key])

    def __add__(self, other):
        constant = not isinstance(other, Linear)
        return Linear(
            self.terms + (np.multiply.outer(other, np.eye(1, WIDTH)[0]) if constant else other.terms)
        )

    def __rmul__(self, factor):
        return Linear(factor * self.terms)

    def __rmatmul__(self, matrix):
        return Linear(matrix @ self.terms)

    def __neg__(self):
        return -1.0 * self

    def __sub__(self, other):
        return self + -other

    def __gt__(self, other):
        return self - other

    __radd__ = __add__


class Hinges:
    """The library that writes a model in hinges. `arguments` collects the z of each."""

    def __init__(self, n):
        self.n, self.arguments, self._known = n, [], {}

    def _hinge(self, z):
        if z.tobytes() not in self._known:
            self._known[z.tobytes()] = np.eye(1, WIDTH, 1 + self.n + len(self.arguments))[0]
            self.arguments.append(z)
            assert self.n + len(self.arguments) < WIDTH
        return self._known[z.tobytes()]

    def maximum(self, a, b):
        return b + Linear(np.apply_along_axis(self._hinge, -1, (a - b).terms))

    def minimum(self, a, b):
        return a + b - self.maximum(a, b)

    def abs(self, z):
        return 2 * self.maximum(z, 0) - z

    def clip(self, z, low, high):
        return self.minimum(self.maximum(z, low), high)

    def where(self, c, a, b):
        """The branches meet at the boundary: a - b is a multiple of c."""
        apart, squares = (a - b).terms, (c.terms**2).sum(axis=-1, keepdims=True)
        multiple = (apart * c.terms).sum(axis=-1, keepdims=True) / np.where(squares > 0, squares, 1)
        assert np.allclose(apart, multiple * c.terms)
        return b + Linear(multiple * self.maximum(c, 0).terms)

    def sum(self, z):
        return np.ones(len(z)) @ z

    def max(self, z):
        return reduce(self.maximum, z)

    def min(self, z):
        return reduce(self.minimum, z)

    def _largest(self, z, count):
        """The `count` largest entries, by that many passes of a bubble sort."""
        z = list(z)
        for done in range(count):
            for i in range(len(z) - 1 - done):
                z[i], z[i + 1] = self.minimum(z[i], z[i + 1]), self.maximum(z[i], z[i + 1])
        return z[-count:]

    def sum_largest(self, z, k):
        return sum(self._largest(z, k))

    def median(self, z):
        top = self._largest(z, len(z) // 2 + 1)
        return top[0] if len(z) % 2 else 0.5 * (top[0] + top[1])


def lowest(cost, hinges, rows, equal, lower, upper):
    """The x of the box that minimises `cost` with `rows` <= 0, or == 0 where `equal`; None if there is none.

    All are linear in (1, x, u), and u = max(hinges, 0).
    """
    n, k = lower.size, len(hinges)
    low, high = np.concatenate([[1], lower, np.zeros(k)]), np.concatenate([[1], upper, np.zeros(k)])
    depth = np.zeros(k)
    for i, z in enumerate(hinges):
        ends = z * low, z * high
        depth[i], high[1 + n + i] = max(-np.minimum(*ends).sum(), 0), max(np.maximum(*ends).sum(), 0)
    u = np.eye(k, 1 + n + k, 1 + n)
    matrix = np.block(
        [
            [hinges - u, np.zeros((k, k))],
            [u - hinges, np.diag(depth)],  # u <= z if the binary is 1
            [u, -np.diag(high[1 + n :])],  # u <= 0 if it is 0
            [rows, np.zeros((len(rows), k))],
        ]
    )
    limit = np.concatenate([np.zeros(k), depth, np.zeros(k + len(rows))])
    floor = np.append(np.full(3 * k, -np.inf), np.where(equal, 0.0, -np.inf))

    def solve(least, most, **options):
        with warnings.catch_warnings(action="ignore"):  # SciPy says that it passes the options on unread
            return optimize.milp(
                np.append(cost, np.zeros(k)),
                integrality=np.append(np.zeros(low.size), least < most),
                bounds=(np.append(low, least), np.append(high, most)),
                constraints=(matrix, floor, limit) if matrix.size else None,
                options=HIGHS | options,
            )

    found = solve(np.zeros(k), np.ones(k))
    if found.x is None:  # presolve is now and then wrong about that
        found = solve(np.zeros(k), np.ones(k), presolve=False)
    if found.x is None:
        return None
    branch = found.x[low.size :].round()
    if np.allclose(branch, found.x[low.size :], rtol=0, atol=1e-12):
        return found.x[1 : 1 + n]
    exact = solve(branch, branch)  # binaries that are nearly whole let the hinges slip
    return (found if exact.x is None else exact).x[1 : 1 + n]


class Judge:
    def __init__(self, model):
        self.model, self.n = model, model.lower.size
        m = Hinges(self.n)
        objective, rows = model.formulas(m, Linear(np.eye(self.n, WIDTH, 1)))
        used = 1 + self.n + len(m.arguments)
        self.cost, self.hinges = objective.terms[:used], np.reshape(m.arguments, (-1, WIDTH))[:, :used]
        self.rows = np.vstack([np.zeros((0, WIDTH)), *(g.terms for g, _ in rows)])[:, :used]
        self.equal = np.array([sign == "==" for g, sign in rows for _ in np.atleast_2d(g.terms)], bool)

    def score(self, x):
        """The objective and each constraint's violation, by NumPy."""
        model = self.model
        value, rows = model.formulas(NUMPY, x)
        excess = [abs(g) if relation == "==" else g for g, relation in rows]
        violations = np.maximum(np.hstack([*excess, model.lower - x, x - model.upper]), 0)
        return value + model.bowl / 2 * np.sum((x - model.centre) ** 2), violations

    def extended(self, x):
        """(1, x, u)."""
        point = np.concatenate([[1], x, np.zeros(len(self.hinges))])
        for i, z in enumerate(self.hinges):
            point[1 + self.n + i] = max(z @ point, 0)
        return point

    def _cost_at(self, x):
        """The objective, with its smooth part linearised."""
        cost = self.cost.copy()
        cost[1 : 1 + self.n] += self.model.bowl * (x - self.model.centre)
        return cost

    def _within(self, radius, cost):
        box = np.maximum(self.model.lower, -radius), np.minimum(self.model.upper, radius)
        return lowest(cost, self.hinges, self.rows, self.equal, *box)

    @cached_property
    def _best(self):
        return self._within(RADII[0], self.cost)

    def kind(self):
        """Whether the model is infeasible, is unbounded, or has a minimum."""
        confined = self.model.bowl or np.isfinite(self.model.upper).all()
        if confined and (not self.rows.size or self._best is not None):
            return "minimum"
        far = self._within(RADII[1], self.cost)
        if far is not None and np.abs(far).max() <= RADII[0]:
            return "minimum"
        if far is None or self._best is None:
            return "infeasible" if far is None else "undecided"
        return "unbounded" if self.score(far)[0] < self.score(self._best)[0] - 1e-3 else "minimum"

    def _steepest(self, x, cost, rows, equal):
        """The direction in the unit cube along which `cost` falls fastest, if it falls."""
        point = self.extended(x)
        z = self.hinges @ point
        tied = np.abs(z) <= NEAR
        change = np.zeros((point.size, 1 + self.n + tied.sum()))  # in the direction and the tied hinges
        change[np.flatnonzero(np.append(np.ones(1 + self.n), tied))[1:], 1:] = np.eye(change.shape[1] - 1)
        for i in np.flatnonzero(z > NEAR):
            change[1 + self.n + i] = self.hinges[i] @ change
        box = -1.0 * (x > self.model.lower + NEAR), 1.0 * (x < self.model.upper - NEAR)
        hinges = self.hinges[tied] @ change
        direction = lowest(cost @ change, hinges, rows @ change, equal, *box)
        moved = np.concatenate([[1], direction, np.zeros(len(hinges))])
        for i, row in enumerate(hinges):
            moved[1 + self.n + i] = max(row @ moved, 0)
        return direction if cost @ change @ moved < -SLOPE else None

    def _confirmed(self, x, direction):
        """The best feasible point along the direction, if it is clearly lower than `x`."""
        value = self.score(x)[0]
        best, found = value - GAIN * (1 + abs(value)), None
        for step in STEPS if direction is not None else ():
            there, violations = self.score(x + step * direction)
            if violations.max() <= 2 * NEAR and there < best:
                best, found = there, x + step * direction
        return found

    def descent(self, x):
        """A better point along a feasible direction of descent from the feasible `x`, or None."""
        active = self.equal | (self.rows @ self.extended(x) >= -NEAR)
        return self._confirmed(x, self._steepest(x, self._cost_at(x), self.rows[active], self.equal[active]))

    def better(self, x):
        """A better point anywhere, or None. With a smooth part, it looks towards the linearised optimum."""
        other = self._within(RADII[0], self._cost_at(x)) if self.model.bowl else self._best
        if other is None or self.score(other)[1].max() > NEAR:
            return None
        gap = (self._cost_at(x) @ (self.extended(x) - self.extended(other))) / (1 + abs(self.score(x)[0]))
        return self._confirmed(x, other - x) if gap > NEAR else None

    def can_mend(self, x):
        """Whether some direction lessens the violation, breaking no constraint further."""
        values = self.rows @ self.extended(x)
        broken = (values > NEAR) | (self.equal & (values < -NEAR))
        rows, active = self.rows * np.where(broken, np.sign(values), 1)[:, None], broken | (values >= -NEAR)
        cost, equal = rows[broken].sum(axis=0), (self.equal & ~broken)[active]
        return not broken.any() or self._steepest(x, cost, rows[active], equal) is not None
