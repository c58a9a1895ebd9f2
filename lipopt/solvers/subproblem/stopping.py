"""The stopping test: whether the multipliers of a direction QP show that its point is stationary.

They combine the pieces' gradients and the constraints' normals into v, the gradient of the Lagrangian. Two
things must hold. By weak duality, the model without its damping has nothing to gain within the distances.
And v is short beside the terms that sum to it. Both are measured at the point itself, with each constraint
counted by its multiplier, so neither a penalty weight nor the damping nor the path so far can loosen them.
"""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import EPS, Array, everywhere, largest, maxima, middle, triplets
from lipopt.expr.compiler.program import Sweep
from lipopt.local.sizes import multiplier_sizes, objective_seed, sensitivity, term_sizes
from lipopt.solvers.coordinates import Coordinates
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.qp.form import Accuracy, Hessian
from lipopt.solvers.scaling import NEARBY
from lipopt.solvers.subproblem.scaled import Duals, Solution, Subproblem
from lipopt.solvers.task import Task

# The gain that still counts as nothing, as a share of tol * |f|. It leaves room for slow final convergence.
SAFETY = 0.1
# A gain is also nothing within this many roundings of f's terms, or of the variables at their natural size.
ROUNDINGS = 4
# A value of zero has no size of its own to be measured by. It counts as reached below a third of tol, and
# below this share of tol times its terms.
ZERO = 1e-2
# v is short at sqrt(tol) times this share of its terms. Near a smooth minimum f is right to |v|².
SHORT = 0.01
# Without multipliers, v is exact but for rounding, which is within this share of its terms.
CANCELLED = 100 * EPS
# The constraints' terms count up to this many times the objective's steepest.
LARGEST_MULTIPLIER = 1e3


class Tolerances(NamedTuple):
    """What counts as nothing at one point. The arrays are for a step in units."""

    tol: float
    noise: float  # the rounding in the merit
    zero: float  # values below this count as zero
    sizes: Array  # of the terms in each entry of v
    dual_tolerance: Array  # the part of each entry that is put down to the error of the QP's multipliers
    distances: Array  # how far each variable might move
    reference: Array  # what each entry of v is measured against
    # At a smooth minimum the terms vanish with v, so they may count as what they are a little way off. This
    # is the Hessian's prediction of that.
    predicted: Array
    measured: Array | float  # and this is what has been seen of it
    slope_error: float  # the relative error of slopes that are differences

    def gain(self, value: float) -> float:
        return max(negligible(self.tol, value, self.noise), self.zero if abs(value) <= self.zero else 0.0)

    def dual_infeasibility(self, residual: Array) -> float:
        """What a `residual` of v could hide within the distances, beyond the dual tolerance."""
        return float(np.maximum(np.abs(residual) - self.dual_tolerance, 0.0) @ self.distances)

    def short(self, nearby: Array | float = np.inf) -> Array:
        reference = np.maximum(self.reference, np.minimum(self.predicted, nearby + self.measured))
        return max(SHORT * self.tol**0.5, self.slope_error) * np.maximum(reference, middle(self.reference))

    def accuracy(self, merit: float, forcing: float) -> Accuracy:
        """What to ask of the QP: half of the test's allowance. The other half is left to the point."""
        relative, noise = SAFETY * self.tol / 2, ROUNDINGS * self.noise / 2
        return Accuracy(
            forcing,
            merit,
            relative,
            noise,
            self.zero / 2,
            self.dual_tolerance / 2,
            self.distances,
            self.short() / 2,
        )


def for_restoration(wanted: Accuracy, penalty: float, slopes: Array) -> Accuracy:
    """What to ask of the QP at an infeasible point, where the penalty sets the scale, however small it is."""
    dual_tolerance = wanted.dual_tolerance + wanted.relative * largest(np.abs(slopes))
    noise = min(wanted.noise + wanted.relative * abs(wanted.merit), SHORT * penalty)
    return wanted._replace(
        relative=0.0, noise=noise, zero=0.0, dual_tolerance=dual_tolerance, short=wanted.short + np.inf
    )


def negligible(tol: float, value: float, noise: float) -> float:
    """The largest change of the objective that counts as none."""
    return SAFETY * tol * abs(value) + ROUNDINGS * noise


def tolerances(
    task: Task,
    problem: Subproblem,
    hessian: Hessian,
    sweep: Sweep,
    last: Duals | None,
    tol: float,
    measured: Array | None = None,
) -> Tolerances:
    """`measured` slopes nearby stand in where the `hessian` is not the model's own, and predicts nothing."""
    model, limits, coordinates = problem.model, problem.limits, task.coordinates
    units, x = coordinates.units, sweep.tape[: task.program.n]
    sizes, noise = term_sizes(model.program, sweep, None if last is None else last.kinks.arguments)
    held, normals = sizes, np.zeros(x.size)
    if last is not None and model.count:
        held = multiplier_sizes(model.program, sweep, last.kinks.arguments)
    if last is not None and not limits.free:
        normals = np.abs(last.rows[: limits.slack.size]) @ limits.magnitudes
    if model.basis.matrix is not None:
        columns = abs(model.basis.matrix)
        return _preconditioned(coordinates, x, sizes @ columns, held @ columns + normals, noise, tol)
    sizes, held, distances = sizes * units + normals, held * units + normals, coordinates.distances(x) / units
    terms, is_smooth = sizes, limits.free and not (model.count or task.is_convex)
    if model.count or not limits.free:
        steepest = sensitivity(model.program, sweep, objective_seed(sweep)) * units
        # Degenerate multipliers can be of any size and cancel, and then they must excuse nothing.
        most = LARGEST_MULTIPLIER * largest(steepest, coordinates.slope)
        sizes, noise = np.minimum(sizes, most), noise * most / largest(sizes, most)
        terms = np.maximum(sizes, NEARBY**2 * steepest)  # on a flat piece, the other pieces give the scale
    # The slope of a root near zero is no measure of the model, so it may not set the scale for the others.
    usual = np.minimum(terms, np.maximum(coordinates.slopes * units, coordinates.slope) / NEARBY)
    variation = float(usual @ distances)
    excused = np.minimum(np.maximum(held, NEARBY * largest(held)), largest(sizes))
    return Tolerances(
        tol,
        noise + max(EPS, task.noise) * variation,
        tol * min(1 / 3, ZERO * variation),
        sizes,
        CANCELLED * sizes + (0.0 if is_smooth else SAFETY * tol) * excused,
        distances,
        np.maximum(terms, NEARBY**2 * largest(usual)),
        NEARBY * np.abs(hessian.diagonal[: x.size]) * distances if measured is None else measured * units,
        0.0 if measured is None else measured * units,
        task.slope_error,
    )


def _preconditioned(
    coordinates: Coordinates, x: Array, sizes: Array, held: Array, noise: float, tol: float
) -> Tolerances:
    """There every coordinate has one slope, and the terms that cancel in it excuse only their rounding.

    A kink that is steep on one side makes a coordinate short, though the other side may be flat. So each
    keeps the reach of the distances, and a dual tolerance no wider than its multipliers give.
    """
    variable, column, moves = triplets(coordinates.basis.matrix)
    reach = 1 / maxima(column, np.abs(moves) / coordinates.distances(x)[variable], x.size)
    terms, rounding = np.full(x.size, coordinates.slope), ROUNDINGS * EPS * sizes
    dual_tolerance = SAFETY * tol * np.minimum(held, terms) + rounding
    reference = terms + rounding / (SHORT * np.sqrt(tol))
    zero = tol * min(1 / 3, ZERO * noise / EPS)
    return Tolerances(
        tol, noise, zero, terms, dual_tolerance, np.maximum(reach, 1.0), reference, 0 * terms, 0.0, 0.0
    )


def lagrangian_gradient(problem: Subproblem, duals: Duals) -> Array:
    """v, for a step in units."""
    limits = problem.limits
    v = problem.model.basis.slopes(duals.kinks.tape[: limits.lower.size]) + duals.bounds
    return v if limits.free else v + duals.rows[: limits.slack.size] @ limits.rows


def hidden_gain(
    problem: Subproblem,
    hessian: Hessian,
    point: Point,
    found: Solution,
    wanted: Tolerances,
    duals: Array,
    exact: Hessian | None = None,
) -> float:
    """The most that the undamped model could gain. `duals` are the nonlinear constraints' multipliers.

    If `hessian` was made convex, only the `exact` one's curvature may be trusted to end the descent.
    """
    slack = abs(found.slack - problem.seed[1:] @ point.violations) + np.abs(duals) @ point.violations
    w = found.w
    curvature = abs(w @ hessian.times(w))
    held = curvature / 2 + wanted.dual_infeasibility(found.residual)
    if exact is not None and (true := w @ exact.times(w)) < curvature:
        flat = wanted.dual_infeasibility(lagrangian_gradient(problem, found.duals))
        held += min(flat, curvature**2 / (2 * true) if true > 0 else np.inf)
    return float(slack + held + found.dual_infeasibility)


def is_short(evaluator: Evaluator, problem: Subproblem, x: Array, duals: Duals, wanted: Tolerances) -> bool:
    """Where it takes the prediction, that is checked by an evaluation: a curvature without bound, as that of
    x log x near zero, would excuse any slope.
    """
    v = lagrangian_gradient(problem, duals)
    program = evaluator.program
    units = problem.model.basis.units
    if everywhere(np.abs(v) <= wanted.short(0.0)):
        return True
    if not everywhere(np.abs(v) <= wanted.short()):
        return False
    shift = (
        NEARBY * wanted.distances * units * np.abs(program.tangent(x)).clip(0.5, 1.0) * np.where(v > 0, -1, 1)
    )
    for share in (1.0, -1.0, NEARBY, -NEARBY):
        if np.isfinite((sweep := evaluator.sweep(x + share * shift)).outputs).all():
            nearby = term_sizes(program, program.regular(sweep), duals.kinks.arguments)[0]
            return bool((np.abs(v) <= wanted.short(nearby * units)).all())
    return False
