"""One direction of the structured method: the local model, its QP and the stopping test."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lipopt._matrices import EPS, LONG_ROW, Array
from lipopt.expr.compiler.program import Sweep
from lipopt.local.basis import Basis
from lipopt.local.curvature import hessian_terms
from lipopt.local.jacobians import Jacobians
from lipopt.local.model import LocalModel
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.polyhedron import Scaled, Turned
from lipopt.solvers.qp.form import Hessian
from lipopt.solvers.structured import conditioning, duality, penalty, stopping
from lipopt.solvers.structured.inertia import EXACT, convexified
from lipopt.solvers.structured.scaled import Duals, Solution, Subproblem
from lipopt.solvers.structured.state import Frame, State, first_state
from lipopt.solvers.structured.stopping import Tolerances
from lipopt.solvers.structured.subproblem import solve_subproblem, subproblem

# A step of this many natural ones is huge: it follows a ray, or the damping alone has ended it.
HUGE = 1e3
# The stopping test is applied once the QP's decrease is within this many times what counts as none.
WORTH_TESTING = 1e3
# A kink is steep if its slope is this many times all that its multipliers hold.
STEEP = 1e3
# A norm is kept as a cone while its apex is within this many of the last step. So, after a shortened step,
# are the nearest inner kinks of a crowded recursion.
NEAR = 4.0


class Solved(NamedTuple):
    """One solved direction QP, and what it shows."""

    point: Point
    frame: Frame
    problem: Subproblem
    hessian: Hessian
    correction: int
    solution: Solution
    d: Array  # the step, in the user's units
    size: float  # its largest entry, in units
    multipliers: Array  # of the nonlinear constraints
    tolerances: Tolerances
    stationarity: float
    gap: float  # the most that the stopping test finds left to gain, or infinity if it was not passed
    is_saturated: bool  # whether the penalty is too light to hold the step on the constraints

    @property
    def is_stationary(self) -> bool:
        return self.gap < np.inf

    @property
    def is_huge(self) -> bool:
        return bool(self.size > HUGE * self.tolerances.distances.max())

    @property
    def forces(self) -> tuple[Array, Array]:
        """The multipliers of the linear constraints and of the bounds, in the user's units."""
        return self.frame.polyhedron.forces(self.solution.duals.rows, self.solution.duals.bounds)

    @property
    def small(self) -> float:
        return self.tolerances.gain(self.point.fun)

    @property
    def noise(self) -> float:
        """The rounding in a change of the merit."""
        return stopping.ROUNDINGS * (self.tolerances.noise + EPS * abs(self.point.merit))

    @property
    def gains(self) -> bool:
        return self.solution.decrease > self.small

    @property
    def is_indefinite(self) -> bool:
        """Whether the Hessian curved downward along the active kinks and constraints."""
        return self.correction >= EXACT


def turned(evaluator: Evaluator, state: State, solved: Solved, insist: bool = False) -> State | None:
    """The state to go on from in the metric of the data, if that is ill-conditioned or we `insist`."""
    model, task = solved.problem.model, evaluator.task
    if state.is_turned or not conditioning.can_analyse(model):
        return None
    if not (task.is_convex or model.program.n <= LONG_ROW):
        return None
    distances = state.scales.distances(solved.point.x)
    wanted = solved.tolerances
    # The test entry by entry already sees past a kink that is far steeper than anything it holds.
    steepest = STEEP * wanted.dual_tolerance.max() / (stopping.SAFETY * wanted.tol) if model.count else np.inf
    passed = (
        conditioning.Passed(solved.solution.residual, wanted.tol, steepest) if solved.is_stationary else None
    )
    found = conditioning.conditioning_of(
        model, evaluator.seed, task.polyhedron, solved.forces, distances, insist, passed
    )
    if found is None:
        return None
    scales = replace(state.scales, length=1.0, slopes=found.basis.size / state.scales.units)
    fresh = first_state(evaluator, scales, duals=solved.solution.duals)
    return replace(fresh, scales=state.scales, frame=solved.frame, is_turned=True)


def _frame(evaluator: Evaluator, state: State, sweep: Sweep) -> Frame:
    task, units, last = evaluator.task, state.scales.units, state.frame
    if last is not None and not state.is_turned:
        return last
    frame = Frame(Jacobians(task.program, sweep, Basis(units)), Scaled(task.polyhedron, units))
    if not state.is_turned:
        return frame
    forces = np.zeros(task.polyhedron.limit.size), np.zeros(units.size)
    if last is not None and state.duals is not None:
        forces = last.polyhedron.forces(state.duals.rows, state.duals.bounds)
    model = LocalModel(frame.jacobians, sweep, 0.0, (), task.least)
    distances = state.scales.distances(sweep.tape[: units.size])
    found = conditioning.conditioning_of(model, evaluator.seed, task.polyhedron, forces, distances, True)
    if found is None or found.basis.matrix is None:
        return last or frame
    return Frame(
        Jacobians(task.program, sweep, found.basis), Turned(task.polyhedron, found.basis.matrix), found
    )


def _local_problem(evaluator: Evaluator, state: State, point: Point) -> tuple[Frame, Subproblem]:
    task = evaluator.task
    sweep = evaluator.program.regular(point.sweep)
    frame = _frame(evaluator, state, sweep)
    near = np.inf if state.is_whole else NEAR * state.radius
    distances = state.scales.distances(point.x)
    limits = frame.polyhedron.around(point.x, evaluator.natural_step, state.reach * distances)
    # The constraints of a convex QP are kept as they are. They need the penalty only if they fail.
    is_hard = task.is_own_qp and (point.feasible or not state.is_elastic)
    if is_hard and not point.feasible and point.violations.any():
        sweep, limits = penalty.switched_off(task.program, sweep), limits._replace(holds=False)
    model = LocalModel(frame.jacobians, sweep, near, state.opaque.cuts if state.opaque else (), task.least)
    within = (
        np.inf
        if task.is_convex
        else max(near * state.damping.was_cut, np.sqrt(EPS) * float((distances / state.scales.units).max()))
    )
    return frame, subproblem(model, evaluator.seed, limits, is_hard, within, state.duals)


def solve(evaluator: Evaluator, state: State, point: Point, tol: float) -> Solved | None:
    """Step 1: build the local model, solve its QP, and apply the stopping test."""
    task, x = evaluator.task, point.x
    frame, problem = _local_problem(evaluator, state, point)
    model = problem.model
    evaluator.models += 1
    last = state.duals if state.duals and state.duals.rows.size == problem.slack.size else None
    terms, operators = hessian_terms(model, evaluator.seed, last and last.kinks)
    exact, correction = Hessian(model.width, None, terms), 0
    if not task.is_own_qp:
        exact, correction = convexified(problem, terms, last, state.damping.weight, state.correction)
    exact.operators = operators
    if correction >= EXACT:
        exact = exact.weighted(state.damping.trust)
    hessian = state.opaque.added_to(exact) if state.opaque else exact
    wanted = state.tolerances or stopping.tolerances(
        problem, exact, model.sweep, last, state.scales, tol, task
    )
    accuracy = wanted.accuracy(point.merit if problem.limits.holds else point.fun, state.forcing)
    if not point.feasible and problem.limits.holds:
        accuracy = stopping.for_violation(accuracy, point, model.basis, evaluator.seed)
    found = solve_subproblem(
        problem, evaluator.router, hessian, state.damping.weight, state.radius, last, accuracy
    )
    if found is None:
        return None
    multipliers, gap, w = found.duals.kinks.tape[x.size + task.duals], np.inf, found.w[: x.size]
    if point.feasible and (
        state.idle or found.decrease <= WORTH_TESTING * max(wanted.gain(point.fun), wanted.zero)
    ):
        wanted = stopping.tolerances(problem, exact, model.sweep, found.duals, state.scales, tol, task)
        unmodified = (
            Hessian(hessian.width, None, terms, operators) if correction and not state.opaque else None
        )
        gap = stopping.hidden_gain(problem, hessian, point, found, wanted, multipliers, unmodified)
        if not (
            gap <= wanted.gain(point.fun) and stopping.is_short(evaluator, problem, x, found.duals, wanted)
        ):
            above = point.fun - task.least.value  # a bound that needs no multipliers
            gap = above if above <= stopping.ROUNDINGS * wanted.noise else np.inf
    measures = model.basis.step(w), float(np.abs(w).max()), multipliers, wanted
    return Solved(
        point,
        frame,
        problem,
        hessian,
        correction,
        found,
        *measures,
        _stationarity(problem, frame, found.duals),
        gap,
        penalty.is_saturated(evaluator, multipliers, found.breaks),
    )


def _stationarity(problem: Subproblem, frame: Frame, duals: Duals) -> float:
    """The length of the gradient of the Lagrangian, in the user's units."""
    basis, v = problem.model.basis, stopping.lagrangian_gradient(problem, duals)
    v = v / basis.units if basis.matrix is None else np.linalg.lstsq(basis.matrix.T, v, rcond=0.0)[0]
    return float(np.sqrt(v @ v))


def confirmed(evaluator: Evaluator, state: State, solved: Solved, point: Point, tol: float) -> Solved | None:
    """The stopping test at the end of a step of a whole model's QP, by that QP's multipliers."""
    problem, found, task = solved.problem, solved.solution, evaluator.task
    if not (point.feasible and problem.majorant.is_tight):
        return None
    sweep = task.program.regular(point.sweep)
    duals = found.duals._replace(kinks=duality.moved(problem.model, problem.seed, found.duals.kinks, sweep))
    limits = solved.frame.polyhedron.around(point.x, evaluator.natural_step)
    slack = duality.complementarity(problem.model, duals, sweep, limits)
    found = found._replace(w=0 * found.w, decrease=0.0, duals=duals, slack=slack)
    wanted = stopping.tolerances(problem, solved.hessian, sweep, duals, state.scales, tol, task)
    gap = stopping.hidden_gain(problem, solved.hessian, point, found, wanted, solved.multipliers)
    # A bound needs no margin for slow convergence.
    allowed = max(wanted.gain(point.fun), tol * abs(point.fun))
    if not (gap <= allowed and stopping.is_short(evaluator, problem, point.x, duals, wanted)):
        return None
    stationarity = _stationarity(problem, solved.frame, duals)
    return solved._replace(
        point=point,
        solution=found,
        d=0 * solved.d,
        size=0.0,
        tolerances=wanted,
        stationarity=stationarity,
        gap=gap,
    )
