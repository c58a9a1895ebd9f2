"""The direction QP, and the judging of an answer to it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, Matrix, gram, is_dense, to_dense, with_entries
from lipopt.solvers.qp.sets import Set

# The QP is scaled so that its step and its slopes are about 1. Within this distance a bound can take weight.
AT_BOUND = 1e-3
# The constraints that the model adds for itself may always be broken by this share of the step.
INNER_VIOLATION = 1e-9
GOOD_STEP = 0.1  # the share of its decrease that the error of a good step may be
HOPELESS = 1e300  # the largest error of an answer that is finite


def squared_columns(rows: Matrix, weights: Array) -> Array:
    """The diagonal of rows.T @ diag(weights) @ rows."""
    if is_dense(rows):
        return np.einsum("i,ij,ij->j", weights, rows, rows)
    return weights @ with_entries(rows, rows.data**2)


@dataclass
class Hessian:
    """`matrix`, plus R.T @ diag(w) @ R for each of the `terms`, on the first `width` unknowns.

    The terms are products with the user's data, and are formed only for a solver that asks.
    """

    width: int
    matrix: Matrix | None = None
    terms: list[tuple[Matrix, Array]] = field(default_factory=list)

    def times(self, w: Array) -> Array:
        result, own = np.zeros(w.size), w[: self.width]
        if self.matrix is not None:
            result[: self.width] = self.matrix @ own
        for rows, weights in self.terms if own.any() else ():
            result[: self.width] += (weights * (rows @ own)) @ rows
        return result

    def weighted(self, share: float) -> "Hessian":
        if share == 1:
            return self
        terms = [(rows, share * weights) for rows, weights in self.terms]
        return Hessian(self.width, None if self.matrix is None else share * self.matrix, terms)

    @cached_property
    def diagonal(self) -> Array:
        first = np.zeros(self.width) if self.matrix is None else self.matrix.diagonal()
        return sum((squared_columns(*term) for term in self.terms), first)

    @cached_property
    def dense(self) -> Array:
        first = np.zeros((self.width, self.width)) if self.matrix is None else to_dense(self.matrix)
        return sum((to_dense(gram(*term)) for term in self.terms), first)


class Accuracy(NamedTuple):
    """What an answer must achieve: either a rough step, or all that the stopping test could ask.

    A rough step has an error of at most `forcing` times its predicted decrease. For the stopping test, a
    residual costs its size beyond `excused` times the distance that its unknown might move.
    """

    forcing: float
    merit: float  # at the point
    relative: float  # the share of the merit at the step's end that counts as nothing
    noise: float
    zero: float  # and so does any gain, if it and that merit are below this
    excused: Array
    distances: Array
    short: Array  # the largest residuals that the stopping test allows


class Answer(NamedTuple):
    w: Array
    y: Array  # the multipliers of the rows
    bounds: Array  # those of the bounds: positive at an upper one
    residual: Array  # the gradient of the QP's Lagrangian
    gap: float
    decrease: float  # what the model gains, without the quadratic term
    error: float  # at most 1 if the answer is accurate enough
    will_do: bool  # whether it is a good step all the same, or within the stopping test's own allowance


@dataclass
class QP:
    """Minimise linear @ w + w @ B @ w / 2 + the terms of z = center + rows @ w, for lower <= w <= upper.

    B is `scale` times the `hessian`, plus the diagonal `damping`. Each of the `sets` takes its run of z in
    turn. The rows `exact` are the user's linear constraints, of which the last `equalities` are equations.
    They must hold to within `tolerance`.
    """

    hessian: Hessian
    scale: float
    damping: Array
    linear: Array
    rows: Matrix
    center: Array
    sets: list[Set]
    lower: Array
    upper: Array
    accuracy: Accuracy
    exact: slice
    equalities: int
    tolerance: Array
    offset: float = 0.0  # the terms' value at w = 0

    def curvature(self, w: Array) -> Array:
        return self.scale * self.hessian.times(w) + self.damping * w

    def runs(self) -> Iterator[tuple[Set, slice]]:
        start = 0
        for each in self.sets:
            yield each, slice(start, start := start + each.size)

    @cached_property
    def columns(self) -> Matrix:
        return self.rows.T

    @cached_property
    def bounded(self) -> bool:
        return bool(self.lower.max() > -np.inf or self.upper.min() < np.inf)

    def project(self, y: Array) -> Array:
        return np.concatenate([np.zeros(0), *(each.project(y[run])[0] for each, run in self.runs())])

    def judged(self, w: Array, y: Array) -> Answer:
        """`y` must lie in the sets."""
        bounds, wanted = np.zeros(w.size), self.accuracy
        w = np.minimum(np.maximum(w, self.lower), self.upper) if self.bounded else w
        z = self.center + self.rows @ w
        bent = self.curvature(w)
        size = float(np.abs(w).max())
        residual = self.linear + bent + self.columns @ y
        value = 0.0
        gap = 0.0
        violation = 0.0
        for each, run in self.runs():
            measures = each.measure(z[run], y[run])
            value = value + measures.value
            gap = gap + measures.gap
            violation = max(violation, measures.violation)
        if self.bounded:
            slack = np.where(residual > 0, w - self.lower, self.upper - w)
            held = np.flatnonzero(slack <= AT_BOUND * max(size, 1.0))
            bounds[held], residual[held] = -residual[held], 0.0
            gap += np.abs(bounds[held]) @ slack[held]
        decrease, sizes = self.offset - value - self.linear @ w, np.abs(residual)
        merit = abs(wanted.merit - decrease + w @ bent / 2)
        small = max(wanted.relative * merit + wanted.noise, wanted.zero * (merit <= wanted.zero))
        hidden = gap + np.maximum(sizes - wanted.excused, 0.0) @ wanted.distances
        error = max(hidden / small if hidden else 0.0, np.fmax.reduce(sizes / wanted.short, initial=0.0))
        will_do = error <= 2
        if decrease > 0:
            # Near the end a rough step would only put the stopping test off. Of the answers that fail, the
            # better steps rank first.
            share = (gap + np.sqrt((residual @ residual) * (w @ w))) / decrease
            forcing = wanted.forcing if decrease > small else min(wanted.forcing, INNER_VIOLATION)
            error = min(error, share / forcing, 1 + share / AT_BOUND)
            will_do |= error <= 1 or (decrease > small and share <= GOOD_STEP)
        broken = violation / max(INNER_VIOLATION * max(size, 1.0), wanted.forcing * size / 10)
        if self.tolerance.size:
            own = z[self.exact] / self.tolerance
            broken = max(broken, own.max(), -own[own.size - self.equalities :].min(initial=0.0))
        error = min(max(error, broken), HOPELESS) if np.isfinite(gap + decrease + sizes.sum()) else np.inf
        return Answer(
            w, y, bounds, residual, gap, decrease, error, bool(will_do and broken <= 2 and error < np.inf)
        )
