"""The direction QP, and the judging of an answer to it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, Matrix, Operator, anywhere, gram, largest, squared_columns, to_dense
from lipopt.solvers.qp.low_rank import Product, low_rank_block
from lipopt.solvers.qp.sets import Box, Hubers, Measures, Set, Simplices

# The QP is scaled so that its step and its slopes are about 1. Within this distance a bound can take weight,
# and an answer whose errors are within it is close.
NEAR = 1e-3
# What is asked of an interior-point method for an answer that the stopping test will judge.
TOLERANCE = 1e-11
# The constraints that the model adds for itself may always be broken by this share of the step.
INNER_VIOLATION = 1e-9
NEARLY_EXACT = 1e-9  # a forcing term below this asks for more than a step
HOPELESS = 1e300  # the largest error of an answer that is finite
POLYHEDRAL = frozenset({Box, Simplices, Hubers})


@dataclass
class Hessian:
    """`matrix`, plus R.T @ diag(w) @ R for each of the `terms`, on the first `width` unknowns.

    The terms are products with the user's data, and are formed only for a solver that asks.
    """

    width: int
    matrix: Matrix | None = None
    terms: list[tuple[Matrix, Array]] = field(default_factory=list)
    operators: list[Operator] = field(default_factory=list)

    def times(self, w: Array) -> Array:
        result, own = np.zeros(w.size), w[: self.width]
        if self.matrix is not None:
            result[: self.width] = self.matrix @ own
        for rows, weights in self.terms:
            result[: self.width] += (weights * (rows @ own)) @ rows
        for operator in self.operators:
            result[: self.width] += operator.times(own)
        return result

    def weighted(self, share: float) -> "Hessian":
        if share == 1:
            return self
        terms = [(rows, share * weights) for rows, weights in self.terms]
        return Hessian(
            self.width, None if self.matrix is None else share * self.matrix, terms, self.operators
        )

    @cached_property
    def diagonal(self) -> Array:
        first = np.zeros(self.width) if self.matrix is None else self.matrix.diagonal()
        own = [operator.diagonal for operator in self.operators]
        return sum([squared_columns(*term) for term in self.terms] + own, first)

    @cached_property
    def dense(self) -> Array:
        first = np.zeros((self.width, self.width)) if self.matrix is None else to_dense(self.matrix)
        return sum((to_dense(gram(*term)) for term in self.terms), first)


class Accuracy(NamedTuple):
    """What an answer must achieve: either a rough step, or all that the stopping test could ask.

    A rough step has an error of at most `forcing` times its predicted decrease. For the stopping test, a
    residual costs its size beyond `dual_tolerance` times the distance that its unknown might move.
    """

    forcing: float
    merit: float  # at the point
    relative: float  # the share of the merit at the step's end that counts as nothing
    noise: float
    zero: float  # and so does any gain, if it and that merit are below this
    dual_tolerance: Array
    distances: Array
    short: Array  # the largest residuals that the stopping test allows

    @property
    def is_rough(self) -> bool:
        return self.forcing >= NEAR

    def small(self, merit: float) -> float:
        return max(self.relative * merit + self.noise, self.zero * (merit <= self.zero))

    def errors(
        self, w: Array, residual: Array, gap: float, decrease: float, small: float
    ) -> tuple[float, float]:
        """Those of an answer for the stopping test, and as a rough step. Either is small enough at 1."""
        sizes = np.abs(residual)
        hidden = gap + np.maximum(sizes - self.dual_tolerance, 0.0) @ self.distances
        exact = max(hidden / small if hidden else 0.0, np.fmax.reduce(sizes / self.short))
        if not (decrease > 0 and (length := w @ w)):
            return exact, np.inf
        share = (gap + ((residual @ residual) * length) ** 0.5) / decrease
        # Near the end a rough step would only put the stopping test off.
        forcing = self.forcing if decrease > small else min(self.forcing, NEARLY_EXACT)
        # Of those that fail, the better steps rank first.
        return exact, min(share / forcing, 1 + share / NEAR)


class Answer(NamedTuple):
    w: Array
    size: float  # its largest entry
    y: Array  # the multipliers of the rows
    bounds: Array  # those of the bounds: positive at an upper one
    residual: Array  # the gradient of the QP's Lagrangian
    gap: float
    decrease: float  # what the model gains, without the quadratic term
    error: float  # at most 1 if the answer is accurate enough
    is_accepted: bool  # if it is that, or nearly, or a step on which a library has converged
    is_close: bool  # whether it is worth polishing
    is_converged: bool = False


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

    def __post_init__(self) -> None:
        self.runs: list[tuple[Set, slice]] = []  # each term, and its rows
        end = 0
        for each in self.sets:
            self.runs += [(each, slice(end, end := end + each.size))]
        self.columns = self.rows.T
        self.bounded = anywhere(np.minimum(-self.lower, self.upper) < np.inf)
        self.is_polyhedral = POLYHEDRAL.issuperset(map(type, self.sets))
        formed = [] if self.hessian.matrix is None else [self.hessian.matrix]
        self.matrices = [self.rows, *formed, *[rows for rows, _ in self.hessian.terms]]

    def curvature(self, w: Array) -> Array:
        return self.scale * self.hessian.times(w) + self.damping * w

    @property
    def has_finite_curvature(self) -> bool:
        return self.scale * largest(np.abs(self.hessian.diagonal)) < np.inf

    @cached_property
    def low_rank(self) -> Product | None:
        return low_rank_block(self.rows)

    def project(self, y: Array) -> Array:
        result = np.empty(y.size)
        for each, run in self.runs:
            result[run] = each.project(y[run])[0]
        return result

    @property
    def holds_at_zero(self) -> bool:
        return self.measures(self.center, 0 * self.center).violation <= TOLERANCE

    @property
    def tolerances(self) -> tuple[float, float]:
        """Those of an interior-point method's residuals and of its gap. A rough step needs fewer digits."""
        wanted = self.accuracy
        rough = (wanted.forcing / 100) ** 2 * min(abs(wanted.merit) / 10, 1.0)
        gap = max(TOLERANCE, wanted.relative * abs(wanted.merit) / 1000, rough)
        return max(TOLERANCE, 0.0 if self.tolerance.size else rough / 10), gap

    def measures(self, z: Array, y: Array) -> Measures:
        if len(self.sets) == 1:
            return self.sets[0].measure(z, y)
        value = gap = violation = 0.0
        for each, run in self.runs:
            own = each.measure(z[run], y[run])
            value, gap, violation = value + own.value, gap + own.gap, max(violation, own.violation)
        return Measures(value, gap, violation)

    def judged(self, w: Array, y: Array, converged: bool = False, enough: float = 0.0) -> Answer:
        """The KKT errors of a step `w` with the multipliers `y`, which must lie in their sets.

        A step counts as `converged` too if its error is at most `enough`.
        """
        w = np.minimum(np.maximum(w, self.lower), self.upper) if self.bounded else w
        size = largest(np.abs(w))
        z, bent = (self.center + self.rows @ w, self.curvature(w)) if size else (self.center, w)
        value, gap, violation = self.measures(z, y)
        residual, bounds = self.linear + bent + self.columns @ y, np.zeros(w.size)
        if self.bounded:
            slack = np.where(residual > 0, w - self.lower, self.upper - w)
            held = (slack <= NEAR * max(size, 1.0)).nonzero()[0]
            bounds[held], residual[held] = -residual[held], 0.0
            gap += np.abs(bounds[held]) @ slack[held]
        decrease, worst = self.offset - value - self.linear @ w, largest(np.abs(residual))
        if not abs(gap + decrease + worst) < np.inf:
            return Answer(w, size, y, bounds, residual, gap, decrease, np.inf, False, False)
        small = self.accuracy.small(abs(self.accuracy.merit - decrease + w @ bent / 2))
        exact, rough = self.accuracy.errors(w, residual, gap, decrease, small)
        broken = self._infeasibility(z, violation, size)
        is_solved = converged or (exact <= enough and broken <= 2)
        is_a_step = is_solved and (decrease > small or not self.holds_at_zero)
        is_accepted = is_a_step or ((exact <= 2 or rough <= 1) and broken <= 2)
        is_close = max(gap / max(abs(self.accuracy.merit), 1.0), worst, violation) < NEAR / 10
        error = min(max(min(exact, rough), broken), HOPELESS)
        return Answer(
            w, size, y, bounds, residual, gap, decrease, error, bool(is_accepted), bool(is_close), converged
        )

    def _infeasibility(self, z: Array, violation: float, size: float) -> float:
        """As a multiple of what is allowed."""
        if not violation:
            return 0.0
        broken = violation / max(INNER_VIOLATION * max(size, 1.0), self.accuracy.forcing * size / 10)
        if not self.tolerance.size:
            return broken
        own = z[self.exact] / self.tolerance
        return max(broken, largest(own), largest(-own[own.size - self.equalities :], 0.0))
