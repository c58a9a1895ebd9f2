"""One iteration of the structured method: `solve` and `next_state`, two functions of one record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lipopt._matrices import EPS, LONG_ROW, Array
from lipopt.expr.compiler.program import Sweep
from lipopt.local.basis import Basis
from lipopt.local.curvature import hessian_terms
from lipopt.local.jacobians import Jacobians
from lipopt.local.model import LocalModel
from lipopt.local.structure import structure_of
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.linesearch import Step
from lipopt.solvers.polyhedron import Scaled, Turned
from lipopt.solvers.qp.form import Hessian
from lipopt.solvers.scales import Scales
from lipopt.solvers.structured import conditioning, duality, penalty, stopping
from lipopt.solvers.structured.conditioning import Conditioning
from lipopt.solvers.structured.inertia import EXACT, convexified
from lipopt.solvers.structured.opaque import Opaque
from lipopt.solvers.structured.scaled import Duals, Solution, Subproblem
from lipopt.solvers.structured.stopping import Tolerances
from lipopt.solvers.structured.subproblem import solve_subproblem, subproblem

# The first damping, as a share of what would hold a gradient step to a natural one. More would make the first
# steps follow the gradient, which can push a kink off the data and onto a plateau.
FIRST_DAMPING = 0.1
# A model that is its own QP needs damping only to keep that bounded, and starts with this share of the usual.
# Any other piecewise linear one starts with the second, since the QP never underestimates it.
EXACT_DAMPING, LINEAR_DAMPING = 1e-14, 1e-5
# The most that one step changes the damping by.
JUMP = 1e3
# After a shortened step, that limit on its fall starts again from this factor, and grows by it.
RECOVERY = 3.0
# After a shortened step, the damping is at least this share of what would have given that step.
BRAKING = 0.3
# The forcing term: a QP is solved to at most this share of its decrease, and to the second for an exact
# model.
ROUGHEST, FINEST = 0.1, 1e-11
# A norm is kept as a cone while its apex is within this many of the last step. So, after a shortened step,
# are the nearest inner kinks of a crowded recursion.
NEAR = 4.0


class Frame(NamedTuple):
    """What depends on the units alone."""

    jacobians: Jacobians
    polyhedron: Scaled | Turned
    conditioning: Conditioning | None = None


@dataclass(frozen=True)
class State:
    """All that one iteration hands to the next."""

    scales: Scales
    damping: float
    radius: float  # the expected size of the next step, in units
    forcing: float
    duals: Duals | None = None
    opaque: Opaque | None = None
    frame: Frame | None = None
    tolerances: Tolerances | None = None  # those of an earlier point, which serve until the end is near
    correction: int = 0  # the last inertia correction
    trust: float = 1.0  # the share of a Hessian made convex that the last steps bore out
    caution: float = np.inf  # the largest share of a natural step that any variable may move by
    is_held_back: bool = False  # to natural steps, until the constraints hold
    fall: float = JUMP  # the most that the next step may divide the damping by
    idle: int = 0  # searches since the last gain
    age: int = 0  # of the scales
    is_elastic: bool = False  # whether a QP has failed to meet the constraints, which then need the penalty
    is_turned: bool = False  # whether steps are measured in the metric of the data
    is_whole: bool = False  # whether the QP is to be the whole model

    @property
    def reach(self) -> float:
        return min(self.caution, 1.0) if self.is_held_back else self.caution

    @property
    def was_cut(self) -> bool:
        """Whether the last step was shortened."""
        return self.fall == RECOVERY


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


def first_state(
    evaluator: Evaluator,
    scales: Scales,
    radius: float | None = None,
    duals: Duals | None = None,
    seen: Sequence[Point] = (),
) -> State:
    program, is_exact = evaluator.program, evaluator.task.is_own_qp
    structure = structure_of(program)
    damping = FIRST_DAMPING * scales.slope / scales.length
    damping *= max(1.0, evaluator.penalty / penalty.first_weight(scales) / JUMP)
    if is_exact or not (structure.curved or structure.sampled):
        damping *= EXACT_DAMPING if is_exact else LINEAR_DAMPING
    opaque = Opaque.of(program, seen) if structure.sampled else None
    return State(
        scales,
        damping,
        radius or scales.length,
        FINEST if is_exact else ROUGHEST,
        duals,
        opaque,
        is_whole=is_exact,
    )


def with_scales(state: State, scales: Scales) -> State:
    """New units void all that was measured in the old ones."""
    state, is_same = (
        replace(state, scales=scales, age=0, tolerances=None),
        np.array_equal(state.scales.units, scales.units),
    )
    if is_same:
        return state
    duals = state.duals and state.duals._replace(rows=0 * state.duals.rows, bounds=0 * state.duals.bounds)
    return replace(state, frame=None, duals=duals, opaque=state.opaque and state.opaque.softened(0.0))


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
    steepest = JUMP * wanted.excused.max() / (stopping.SAFETY * wanted.tol) if model.count else np.inf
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
    heed = (
        np.inf
        if task.is_convex
        else max(near * state.was_cut, np.sqrt(EPS) * float((distances / state.scales.units).max()))
    )
    return frame, subproblem(model, evaluator.seed, limits, is_hard, heed, state.duals)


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
        exact, correction = convexified(problem, terms, last, state.damping, state.correction)
    exact.operators = operators
    if correction >= EXACT:
        exact = exact.weighted(state.trust)
    hessian = state.opaque.added_to(exact) if state.opaque else exact
    wanted = state.tolerances or stopping.tolerances(
        problem, exact, model.sweep, last, state.scales, tol, task
    )
    accuracy = wanted.accuracy(point.merit if problem.limits.holds else point.fun, state.forcing)
    if not point.feasible and problem.limits.holds:
        accuracy = stopping.for_violation(accuracy, point, model.basis, evaluator.seed)
    found = solve_subproblem(problem, evaluator.router, hessian, state.damping, state.radius, last, accuracy)
    if found is None:
        return None
    multipliers, gap, w = found.duals.kinks.tape[x.size + task.duals], np.inf, found.w[: x.size]
    if point.feasible and (state.idle or found.decrease <= JUMP * max(wanted.gain(point.fun), wanted.zero)):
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
    allowed = max(
        wanted.gain(point.fun), tol * abs(point.fun)
    )  # a bound needs no margin for slow convergence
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


def next_damping(state: State, solved: Solved, length: float, gain: float) -> float:
    """The ratio test. The damping stands for the model's error, so it is scaled by the share missed."""
    damping, w, decrease = state.damping, solved.solution.w, solved.solution.decrease
    if decrease <= solved.noise and (length or not solved.size):
        return damping / JUMP  # nothing can be measured, and only the damping may be holding the step back
    if length < 1:
        # Where kinks or curvature limited the step, the damping must first grow enough to matter.
        length, own = max(length, 1 / JUMP), w[: solved.d.size]
        return max(damping, BRAKING * (1 - length) * decrease / (own @ own)) / length
    missed = 1 - gain / (decrease - w @ solved.hessian.times(w) / 2)
    return damping * min(max(missed if missed > 0 else min(-missed, 0.5), 2 / state.fall), 2) / (2 * length)


def next_trust(trust: float, solved: Solved, length: float, gain: float) -> float:
    """A Hessian made convex is too stiff, so it is scaled toward the curvature that the step met."""
    w, decrease = solved.solution.w, solved.solution.decrease
    if (
        not solved.is_indefinite
        or decrease <= solved.noise
        or (stiff := w @ solved.hessian.times(w) / 2) <= 0
    ):
        return trust
    met = (decrease - gain) / stiff if length == 1 else 1 / max(length, 1 / JUMP)
    return min(trust * max(met, 1 / RECOVERY), 1.0)


def next_state(
    evaluator: Evaluator, state: State, solved: Solved, step: Step, rejected: list[Point]
) -> State:
    """Step 4: what the search along the QP's step has taught. It also steers the penalty's weight."""
    origin, length, weight, opaque = solved.point, step.length, evaluator.penalty, state.opaque
    gain = origin.merit - step.point.merit
    small = max(solved.small, solved.tolerances.gain(origin.merit))
    if opaque is not None:
        opaque = opaque.after(
            solved.problem.model, solved.solution.duals.kinks, origin, step, rejected, solved.gains
        )
    if solved.multipliers.size and (length or opaque is None):  # a null step blames the cuts, not the penalty
        is_stuck = gain <= small or state.is_held_back
        penalty.steer(
            evaluator, state.scales, origin, step.point, solved.multipliers, solved.is_saturated, is_stuck
        )
    restores, length = not solved.problem.limits.holds, length or (0.5 if opaque else 0.0)
    gained = gain > small
    if penalty.is_heaviest(evaluator, state.scales) and not step.point.feasible:  # only the violation counts
        gained = evaluator.violation(step.point) < (1 - solved.tolerances.tol) * evaluator.violation(origin)
    damping = state.damping if restores else next_damping(state, solved, length, gain)
    radius = max(length, 1 / JUMP) * solved.size or state.radius / JUMP
    if weight and evaluator.penalty > penalty.MARGIN * weight:  # the merit has a new scale
        damping *= evaluator.penalty / weight
    if evaluator.penalty > weight and gain <= small:  # so the last step says nothing of the next
        radius = max(radius, state.radius)
    # What is left to do after the whole model's QP is only to refine its answer.
    is_whole = state.is_whole and not (length == 1 and solved.size < JUMP * solved.tolerances.distances.max())
    if state.is_whole and not is_whole:
        radius = max(solved.size, state.radius) / JUMP
    elif evaluator.task.is_own_qp:
        radius = max(radius, state.radius / JUMP)
    progress = np.sqrt(gain / (abs(origin.merit) + gain)) if gain > 0 else 0.0
    # A run that is leaving for infinity shows the model unbounded only if it keeps to the constraints.
    is_leaving = solved.multipliers.size and np.abs(step.point.x).max() > evaluator.task.polyhedron.ordinary
    is_exact = evaluator.task.is_own_qp or is_leaving or not progress > FINEST
    return replace(
        state,
        damping=max(damping, EPS**10 * state.scales.slope),
        radius=radius,
        forcing=FINEST if is_exact else min(progress, ROUGHEST),
        duals=solved.solution.duals,
        opaque=opaque,
        frame=solved.frame,
        tolerances=None if evaluator.task.is_own_qp or state.is_turned else solved.tolerances,
        correction=solved.correction,
        is_held_back=state.is_held_back and not step.point.feasible,
        trust=next_trust(state.trust, solved, length, gain),
        fall=RECOVERY if length < 1 else min(RECOVERY * state.fall, JUMP),
        idle=0 if restores or gained or evaluator.penalty > weight else state.idle + 1,
        age=state.age + 1,
        is_whole=is_whole,
        is_elastic=state.is_elastic
        or (restores and evaluator.violation(step.point) > evaluator.violation(origin) / 2),
    )
