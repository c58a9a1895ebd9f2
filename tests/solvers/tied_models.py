"""Seeded random piecewise-linear models. Their data are small whole numbers, so kinks often tie exactly.

A model is written for a library `m`, which is lipopt, NumPy or the judge, with the same numbers for each.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

import lipopt as lo


class Writer:
    """Draws the parts of one model. If `convex`, it keeps to the rules of convex composition."""

    def __init__(self, m, x, rng, convex):
        self.m, self.x, self.rng, self.convex, self.n = m, x, rng, convex, len(x)

    def pick(self, convex, others=()):
        options = [*convex, *(() if self.convex else others)]
        return options[self.rng.integers(len(options))]

    def whole(self, *shape, size=2):
        return self.rng.integers(-size, size + 1, shape).astype(float)

    def affine(self, k):
        """Half have no constant, so that their kinks all meet at zero."""
        matrix = self.whole(k, self.n) * (self.rng.random((k, self.n)) < 0.7)
        return matrix @ self.x + self.whole(k) * self.rng.integers(2)

    def vector(self, k, depth):
        if depth == 0:
            return self.affine(k)
        m, a = self.m, self.vector(k, depth - 1)
        b = self.vector(k, self.rng.integers(depth))
        return self.pick(
            [
                lambda: m.maximum(a + self.whole(k, size=1), 0),
                lambda: m.maximum(a, b),
                lambda: m.abs(b if depth == 1 else self.affine(k)) + a,
            ],
            [
                lambda: m.abs(a - 1),
                lambda: m.minimum(a, b),
                lambda: b - m.maximum(a, 0),
                lambda: m.clip(a, -float(self.rng.integers(2)), 1.0),
                lambda: m.where(a > 0, b + self.pick([2.0], [-1.0]) * a, b),
            ],
        )()

    def recursion(self):
        """A stock that is ordered, drawn on and held within limits, with a cost for each period."""
        m, level, cost = self.m, float(self.rng.integers(3)), 0.0
        top, keep, short = self.pick([None], [2.0, 3.0]), self.pick([1.0, 0.5]), self.pick([0.0], [2.0, 4.0])
        for period in range(self.rng.integers(2, 7)):
            offered = keep * level + self.x[period % self.n] - float(self.rng.integers(3))
            level = m.maximum(offered, 0) if top is None else m.clip(offered, 0.0, top)
            cost = cost + level + (short * m.maximum(-offered, 0) if short else 0.0)
        return cost

    def needle(self):
        """It is level at zero but in a narrow cone, so that few of the branches tied there descend."""
        k = self.rng.integers(2, 7)
        normals = self.whole(k, self.n)
        normals *= np.where(normals @ self.rng.standard_normal(self.n) < 0, -1, 1)[:, None]
        return -self.m.maximum(self.m.min(normals @ self.x), 0)

    def term(self):
        m = self.m
        return self.pick(
            [
                lambda: m.sum(self.vector(2, 1)),
                lambda: m.sum(self.vector(1, self.rng.integers(2, 4))),
                lambda: m.max(self.vector(3, self.rng.integers(2))),
                lambda: m.sum_largest(self.affine(4), 2),
                self.recursion,
            ],
            [
                lambda: self.whole(2) @ self.vector(2, 2),
                self.needle,
                lambda: m.min(self.vector(3, self.rng.integers(2))),
                lambda: m.median(self.pick([m.abs, lambda z: z])(self.affine(self.rng.integers(3, 5)))),
            ],
        )()

    def objective(self):
        terms = [self.pick([1.0, 2.0, 0.5], [-1.0]) * self.term() for _ in range(self.rng.integers(1, 4))]
        if self.rng.random() < 0.7:  # keeps most models bounded
            away = self.m.abs(self.x - self.rng.integers(2) * self.whole(self.n))
            away = self.m.maximum(away - 3, 0) if self.rng.random() < 0.5 else away
            terms.append(float(self.rng.integers(1, 7)) * self.m.sum(away))
        return reduce(lambda a, b: a + b, terms, self.rng.integers(2) * self.whole(self.n) @ self.x)

    def constraint(self):
        """(g, relation), for g <= 0 or g == 0."""
        m = self.m
        return self.pick(
            [
                lambda: (self.affine(self.rng.integers(1, 4)) - 1, "<="),
                lambda: (self.affine(1), "=="),
                lambda: (self.term() - float(self.rng.integers(1, 5)), "<="),
                lambda: (m.sum(m.abs(self.x)) - float(self.rng.integers(1, 4)), "<="),
            ],
            [
                lambda: (m.minimum(self.x[: (self.n + 1) // 2], self.affine((self.n + 1) // 2) + 1), "=="),
                lambda: (m.minimum(self.x[0], self.x[-1]), "=="),
                lambda: (self.vector(1, 1) - 1, self.pick(["<=", "=="])),
            ],
        )()


class Model(NamedTuple):
    """Minimise the formulas' objective + bowl * |x - centre|² / 2 under their constraints and the bounds."""

    seed: int
    convex: bool
    lower: np.ndarray
    upper: np.ndarray
    bowl: float
    centre: np.ndarray
    start: np.ndarray | None
    odd_units: bool

    def formulas(self, m, x):
        writer = Writer(m, x, np.random.default_rng([self.seed, 1]), self.convex)
        return writer.objective(), [writer.constraint() for _ in range(writer.pick([0, 0, 1, 1, 2]))]

    def problem(self):
        """The lipopt problem and its units: its variable is x / units, and its objective f * factor."""
        rng = np.random.default_rng([self.seed, 2])
        units = 10.0 ** (self.odd_units * rng.uniform(-3, 3, self.lower.size))
        factor = 10.0 ** (self.odd_units * rng.uniform(-6, 6))
        start = None if self.start is None else self.start / units
        y = lo.Variable(units.size, name="y", value=start, bounds=(self.lower / units, self.upper / units))
        x = y * units if self.odd_units else y
        objective, rows = self.formulas(lo, x)
        if self.bowl:
            objective = objective + self.bowl / 2 * lo.sum_squares(x - self.centre)
        rows = [(10.0 ** (self.odd_units * rng.uniform(-3, 3)) * g, relation) for g, relation in rows]
        constraints = [g == 0 if relation == "==" else g <= 0 for g, relation in rows]
        return lo.Problem(lo.Minimize(factor * objective), constraints), units, factor


def random_model(seed):
    rng = np.random.default_rng([seed, 0])
    n = rng.integers(1, 7)
    boxed, signed = rng.random() < 0.4, rng.random() < 0.2
    lower = -rng.integers(0, 4, n) if boxed else np.where(signed & (rng.random(n) < 0.7), 0.0, -np.inf)
    upper = rng.integers(1, 4, n) if boxed else np.full(n, np.inf)
    start = [None, rng.integers(-2, 3, n), 2 * rng.standard_normal(n)][rng.choice(3, p=[0.4, 0.4, 0.2])]
    return Model(
        seed,
        convex=rng.random() < 0.25,
        lower=1.0 * lower,
        upper=1.0 * upper,
        bowl=rng.choice([0.0, 1.0], p=[0.85, 0.15]),
        centre=1.0 * rng.integers(-2, 3, n),
        start=None if start is None else np.clip(1.0 * start, lower, upper),
        odd_units=rng.random() < 0.3,
    )
