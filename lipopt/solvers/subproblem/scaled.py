"""A working set as a QP in which the step, each row and the largest slope are all of size about 1.

Its unknowns are the model's, then the inner epigraph variables. Its rows are the hinges, the inequalities of
the working set, the linear constraints and the links, the maxima, and last the round kinks.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lipopt._matrices import (
    EPS,
    NONE,
    Array,
    Matrix,
    anywhere,
    combine,
    finite,
    from_triplets,
    is_dense,
    largest,
    maxima,
    places_of,
    stack_rows,
    sums,
    widened,
)
from lipopt.local.lagrangian import Multipliers, multipliers_of, piece_weights
from lipopt.local.majorant import Majorant
from lipopt.local.model import LocalModel
from lipopt.solvers.coordinates import StepLimits
from lipopt.solvers.qp.form import QP, Accuracy, Answer, Hessian
from lipopt.solvers.qp.sets import Box, Set, Simplices
from lipopt.solvers.subproblem.cones import Cone, cones_of
from lipopt.solvers.subproblem.hubers import HuberTerm, hubers_of
from lipopt.solvers.subproblem.working_set import Speeds, WorkingSet

# A step of a size outside this factor of 1 shows that the QP was badly scaled.
MISSCALED = 1e3
# The share of the step by which the QP may break a linear constraint, beyond the constraint's own tolerance.
STEP_TOLERANCE = 1e-11
# The QP's other unknowns may leave a residual of this share of its largest slope.
DUAL_TOLERANCE = 1e-9
# A linearised constraint is broken by more than this share of what the step could change it by.
BROKEN = 1e-9


class Subproblem(NamedTuple):
    """All of the direction QP that does not depend on the Hessian or on the size of the step."""

    model: LocalModel
    seed: Array  # the merit's weight on each output
    majorant: Majorant
    speeds: Speeds
    limits: StepLimits
    linear: Matrix  # the rows of the `limits`, and then the links
    slack: Array  # of those rows
    hard: Array  # the penalty kinks that are kept as constraints

    def fitting(self, duals: "Duals | None") -> "Duals | None":
        """The `duals` of an earlier QP, if it had these rows."""
        return duals if duals and duals.rows.size == self.slack.size else None


class Duals(NamedTuple):
    kinks: Multipliers
    rows: Array  # of the linear constraints and then the links, each scaled to length one
    bounds: Array  # for a step in units: positive at an upper bound


class Solution(NamedTuple):
    """The answer to a direction QP, in units."""

    w: Array  # the variables, then the model's other unknowns
    decrease: float  # what the piecewise linear model gains
    duals: Duals
    slack: float  # the multipliers times the distances from the point to their pieces and constraints
    residual: Array  # of the variables' rows in the KKT conditions of the QP without its damping
    dual_infeasibility: float  # what the residual of the other unknowns could hide
    breaks: Callable[[], bool]  # whether the step leaves a linearised constraint broken


class ScaledQP:
    """`reach` is the distance beyond which bounds and linear constraints are left out."""

    def __init__(self, problem: Subproblem, kept: WorkingSet, reach: float, missed: Array | None) -> None:
        self._problem, self._kept, self._reach = problem, kept, reach
        model, speeds, limits = problem.model, problem.speeds.kinks, problem.limits
        self._width = model.width + int(np.count_nonzero(kept.inner))
        self._cones: list[Cone | HuberTerm] = []
        if model.rounds or model.squares:
            self._cones = [*cones_of(model, problem.majorant, kept, speeds, missed), *hubers_of(model)]
        self._first = kept.hinges + kept.inequalities  # the row of the first linear constraint
        self._linear = NONE
        if problem.slack.size:
            is_equal = np.arange(problem.slack.size) >= limits.inequalities
            self._linear = places_of((problem.slack <= reach) | is_equal)
        self._caps = problem.majorant.cost * speeds * ~problem.hard
        self._scale = 1 / speeds[kept.rows.owner]

    def build(self, hessian: Hessian, damping: float, radius: float, accuracy: Accuracy) -> QP:
        problem, kept, model = self._problem, self._kept, self._problem.model
        gradient = problem.majorant.gradient
        if self._width > model.width:
            gradient = np.concatenate([gradient, (self._caps * ~problem.majorant.round)[kept.inner]])
        softest = damping - largest(-hessian.diagonal[: model.program.n])
        self._choose_scales(gradient, softest, radius, accuracy)
        radius, force, offset = self.radius, self._force, 0.0
        rows, centers, sets = self._polyhedral()
        for cone in self._cones:
            term = cone.term(model, self._width, radius, force)
            rows, centers, sets = [*rows, term.rows], [*centers, term.center], [*sets, term.multipliers]
            gradient, offset = gradient - term.linear, offset + term.offset
        damped = np.zeros(self._width)
        equations, end = self._linear.searchsorted(
            [problem.limits.inequalities, problem.limits.slack.size]
        ).tolist()
        damped[: model.program.n] = damping * radius / force
        return QP(
            hessian,
            radius / force,
            damped,
            gradient / force,
            stack_rows(rows),
            np.concatenate(centers),
            sets,
            *self._bounds(),
            self._scaled(accuracy),
            slice(self._first, self._first + end),
            end - equations,
            problem.limits.tolerance[self._linear[:end]] / radius + STEP_TOLERANCE,
            offset,
        )

    def _choose_scales(self, gradient: Array, softest: float, radius: float, accuracy: Accuracy) -> None:
        """The step cannot be far longer than the softest curvature allows, nor usefully below `finest`."""
        caps = self._caps[self._kept.rows.owner]
        slope = max([largest(np.abs(gradient)), *[cone.force for cone in self._cones]])
        force = largest(caps, slope)
        if slope and self._problem.limits.holds:  # a far steeper kink is a constraint, and sets no scale
            force = min(force, MISSCALED * slope)
        small = accuracy.relative * abs(accuracy.merit) + accuracy.noise
        self.finest = max(EPS * largest(accuracy.distances), min(small / force, radius) if force else 0.0)
        longest = MISSCALED * force / softest if force and self._problem.limits.holds else np.inf
        self.radius = max(min(radius, longest), self.finest)
        self._force = force or softest * self.radius

    def _polyhedral(self) -> tuple[list[Matrix], list[Array], list[Set]]:
        problem, rows, first, linear = self._problem, self._kept.rows, self._first, self._linear
        matrix = self._kink_rows()
        center = -rows.gap * self._scale / self.radius
        caps = np.minimum(self._caps / self._force, MISSCALED)
        blocks = [matrix]
        centers = [center]
        inequalities = int(linear.searchsorted(problem.limits.inequalities))
        if linear.size:
            own = widened(
                problem.linear if linear.size == problem.slack.size else problem.linear[linear], self._width
            )
            blocks = [matrix, own] if first == center.size else [matrix[:first], own, matrix[first:]]
            centers = [center[:first], -problem.slack[linear] / self.radius, center[first:]]
        sets: list[Set] = []
        if first + linear.size:
            hinges = caps[rows.owner[: self._kept.hinges]]
            sets.append(Box(hinges, self._kept.inequalities + inequalities, linear.size - inequalities))
        if first < center.size:
            grouped = np.zeros(caps.size, dtype=bool)
            grouped[rows.owner[first:]] = True
            sets.append(Simplices((grouped.cumsum() - 1)[rows.owner[first:]], caps[grouped]))
        return blocks, centers, sets

    def _kink_rows(self) -> Matrix:
        (rows, hinges, _, uses, _, inner), model, scale = self._kept, self._problem.model, self._scale
        matrix = widened(combine(model.switches, rows.switch, rows.slope * scale[:, None]), self._width)
        if self._width == model.width:
            return matrix
        own = hinges + places_of(inner[rows.owner[hinges : self._first]])
        weights = uses.weight * self._problem.speeds.kinks[uses.kink] * scale[uses.row]
        values, column = np.concatenate([weights, -np.ones(own.size)]), model.width + inner.cumsum() - 1
        places = np.concatenate([uses.row, own]), column[np.concatenate([uses.kink, rows.owner[own]])]
        return matrix + from_triplets(*places, values, matrix.shape, is_dense(matrix))

    def _bounds(self) -> tuple[Array, Array]:
        limits, upper = self._problem.limits, np.zeros(self._width) + np.inf
        lower, n = -upper, limits.lower.size
        np.divide(limits.lower, self.radius, out=lower[:n], where=limits.lower >= -self._reach)
        np.divide(limits.upper, self.radius, out=upper[:n], where=limits.upper <= self._reach)
        lower[self._problem.model.width :] = 0.0
        return lower, upper

    def _scaled(self, wanted: Accuracy) -> Accuracy:
        unit, force, more = self._force * self.radius, self._force, self._width - wanted.distances.size
        arrays = [wanted.dual_tolerance / force, wanted.distances / self.radius, wanted.short / force]
        if more:
            others = DUAL_TOLERANCE, largest(arrays[1]), np.inf
            arrays = [np.concatenate([own, np.zeros(more) + other]) for own, other in zip(arrays, others)]
        return Accuracy(
            wanted.forcing,
            wanted.merit / unit,
            wanted.relative,
            wanted.noise / unit,
            wanted.zero / unit,
            *arrays,
        )

    def guess(self, last: Duals | None) -> Array:
        """The last multipliers, on the rows of this QP."""
        model, rows = self._problem.model, self._kept.rows
        y = np.zeros(rows.gap.size)
        linear = np.zeros(self._linear.size)
        found = last and piece_weights(model, self._reweighted(last.kinks))
        if last is not None and found is not None:
            pieces = np.concatenate([found[0], [0.0]])
            active = np.concatenate([found[1], np.zeros(model.count)])
            y = np.where(rows.piece >= 0, pieces[rows.piece], active[rows.owner])
            if anywhere(is_joint := rows.leaf_kink >= 0):  # the weight is split as that of the inner kink was
                inner = np.where(rows.leaf >= 0, pieces[rows.leaf], active[rows.leaf_kink])
                y = y * np.where(is_joint, finite(inner / last.kinks.loads[rows.leaf_kink]), 1.0)
            y, linear = y / self._scale, last.rows[self._linear]
        cones = [cone.guess(last.kinks if last and found else None) for cone in self._cones]
        return np.concatenate([y[: self._first], linear, y[self._first :], *cones]) / self._force

    def _reweighted(self, last: Multipliers) -> Multipliers:
        """A constraint keeps its multiplier when the penalty's weight changes."""
        problem, model = self._problem, self._problem.model
        if problem.seed.size == 1 or last.loads.size != model.count:
            return last
        loads, kinks = last.loads.copy(), model.penalty_kinks[~problem.hard[model.penalty_kinks]]
        loads[kinks] = problem.majorant.cost[kinks]
        return last._replace(loads=loads)

    def solution(self, qp: QP, answer: Answer) -> Solution:
        model, force, n = self._problem.model, self._force, self._problem.limits.lower.size
        slack, dual_infeasibility = qp.measures(qp.center, answer.y).gap, 0.0
        if qp.bounded and (held := places_of(answer.bounds)).size:
            slack += answer.bounds[held] @ np.where(answer.bounds[held] > 0, qp.upper[held], qp.lower[held])
        if n < self._width:
            excess = np.maximum(np.abs(answer.residual[n:]) - DUAL_TOLERANCE, 0.0)
            dual_infeasibility = float(excess @ qp.accuracy.distances[n:])
        residual = force * (answer.residual - qp.damping * answer.w)[:n]
        unit = force * self.radius
        duals = self._duals(force * answer.y, force * answer.bounds[:n])
        return Solution(
            self.radius * answer.w[: model.width],
            unit * answer.decrease,
            duals,
            unit * slack,
            residual,
            unit * dual_infeasibility,
            partial(self._breaks, qp, answer),
        )

    def _of_kinks(self, values: Array) -> Array:
        """Of a value for each row of the QP, those of the working set's rows."""
        first, between, count = self._first, self._linear.size, self._scale.size
        return np.concatenate([values[:first], values[first + between : count + between]])

    def _breaks(self, qp: QP, answer: Answer) -> bool:
        problem = self._problem
        model = self._problem.model
        rows = self._kept.rows
        w = self.radius * answer.w
        z = qp.center + qp.rows @ answer.w
        kinks = model.penalty_kinks
        found = model.pieces
        own = self._of_kinks(z)
        rises = maxima(rows.owner, own * self.radius / self._scale, problem.hard.size)[kinks]
        linear = found.active_slope[kinks] * (model.switches @ w[: model.width])[found.active_switch[kinks]]
        now = model.weights(model.sweep.tape)[kinks]  # which gathers each kink's entry of any tape
        left = (now + linear + rises) / problem.speeds.kinks[kinks]
        return bool(left.max() > BROKEN * np.abs(w).max())

    def _duals(self, y: Array, bounds: Array) -> Duals:
        problem, model, (rows, _, _, uses, inside, _) = self._problem, self._problem.model, self._kept
        linear = np.zeros(problem.slack.size)
        after = self._first + self._linear.size
        end = rows.gap.size + self._linear.size
        linear[self._linear] = y[self._first : after]
        own = self._of_kinks(y) * self._scale
        size = model.pieces.gap.size + 1
        loads = problem.majorant.cost * ~problem.majorant.round
        pieces = sums(rows.piece + 1, own, size)
        if model.nested is not None:
            written = own * rows.leaf_weight
            pieces += sums(rows.leaf + 1, written, size)
            loads += sums(rows.leaf_kink + 1, written, loads.size + 1)[1:]
            loads += sums(uses.kink, uses.weight * own[uses.row], loads.size) * ~problem.majorant.round
        if anywhere(problem.hard):
            loads += sums(rows.owner, own, loads.size) * problem.hard
        rounds, turned = np.zeros((2, model.speeds.size))
        for cone in self._cones:
            cone.read(y[end : (end := end + cone.size)], loads, rounds, turned)
        if inside.row.size:
            loads = np.maximum(loads + sums(inside.kink, inside.weight * turned[inside.row], loads.size), 0.0)
        return Duals(
            multipliers_of(
                model,
                problem.seed,
                pieces[1:],
                loads[: model.count],
                rounds,
                turned,
                self._force / problem.speeds.kinks[: model.count],
            ),
            linear,
            bounds,
        )
