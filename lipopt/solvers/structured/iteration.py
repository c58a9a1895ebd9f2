"""One iteration of the structured method: `solve` and `next_state`, two functions of one record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lipopt._matrices import EPS, Array
from lipopt.local.curvature import hessian_terms
from lipopt.local.jacobians import Jacobians
from lipopt.local.model import LocalModel
from lipopt.local.structure import structure_of
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.linesearch import Step
from lipopt.solvers.polyhedron import Scaled
from lipopt.solvers.qp.form import Hessian
from lipopt.solvers.scales import Scales
from lipopt.solvers.structured import penalty, stopping
from lipopt.solvers.structured.inertia import EXACT, convexified
from lipopt.solvers.structured.opaque import Opaque
from lipopt.solvers.structured.scaled import Duals, Solution, Subproblem
from lipopt.solvers.structured.stopping import Tolerances
from lipopt.solvers.structured.subproblem import solve_subproblem, subproblem

# The first damping, as a share of what would hold a gradient step to a natural one. More would make the first
# steps follow the gradient, which can push a kink off the data and onto a plateau.
FIRST_DAMPING = 0.1
# A model that is its own QP needs damping only to keep that bounded, and starts with this share of the usual.
# Any other piecewise linear one starts with its root, since the QP never underestimates it.
EXACT_DAMPING = 1e-10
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
    polyhedron: Scaled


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
    is_stationary: bool
    is_saturated: bool  # whether the penalty is too light to hold the step on the constraints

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
        damping *= EXACT_DAMPING if is_exact else np.sqrt(EXACT_DAMPING)
    opaque = Opaque.of(program, seen) if structure.sampled else None
    return State(scales, damping, radius or scales.length, FINEST if is_exact else ROUGHEST, duals, opaque)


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


def _local_problem(evaluator: Evaluator, state: State, point: Point) -> tuple[Frame, Subproblem]:
    task = evaluator.task
    units = state.scales.units
    sweep = evaluator.program.regular(point.sweep)
    frame = state.frame or Frame(Jacobians(task.program, sweep, units), task.polyhedron.scaled(units))
    near = np.inf if task.is_own_qp else NEAR * state.radius
    distances = state.scales.distances(point.x)
    model = LocalModel(frame.jacobians, sweep, near, state.opaque.cuts if state.opaque else (), task.least)
    limits = frame.polyhedron.around(point.x, evaluator.natural_step, state.reach * distances)
    heed = (
        np.inf
        if task.is_convex
        else max(near * state.was_cut, np.sqrt(EPS) * float((distances / units).max()))
    )
    return frame, subproblem(model, evaluator.seed, limits, task.is_own_qp and point.feasible, heed)


def solve(evaluator: Evaluator, state: State, point: Point, tol: float) -> Solved | None:
    """Step 1: build the local model, solve its QP, and apply the stopping test."""
    task, last, x = evaluator.task, state.duals, point.x
    frame, problem = _local_problem(evaluator, state, point)
    terms = hessian_terms(problem.model, evaluator.seed, last and last.kinks)
    exact, correction = Hessian(problem.model.width, None, terms), 0
    if not task.is_own_qp:
        exact, correction = convexified(problem, terms, last, state.damping, state.correction)
    if correction >= EXACT:
        exact = exact.weighted(state.trust)
    hessian = state.opaque.added_to(exact) if state.opaque else exact
    wanted = state.tolerances or stopping.tolerances(
        problem, exact, x, last, state.scales, tol, evaluator.task
    )
    accuracy = wanted.accuracy(point.merit, state.forcing)
    if not point.feasible and problem.limits.holds:
        accuracy = stopping.for_violation(accuracy, point, state.scales.units, evaluator.seed)
    found = solve_subproblem(problem, evaluator.router, hessian, state.damping, state.radius, last, accuracy)
    if found is None:
        return None
    multipliers = found.duals.kinks.tape[x.size + task.duals]
    is_stationary = False
    w = found.w[: x.size]
    if state.idle or found.decrease <= JUMP * max(wanted.gain(point.fun), wanted.zero):
        wanted = stopping.tolerances(problem, exact, x, found.duals, state.scales, tol, evaluator.task)
        unmodified = Hessian(hessian.width, None, terms) if correction and not state.opaque else None
        is_stationary = (
            point.feasible
            and stopping.hidden_gain(problem, hessian, point, found, wanted, multipliers, unmodified)
            <= wanted.gain(point.fun)
            and stopping.is_short(evaluator, problem, x, found.duals, wanted)
        )
    v, units = stopping.lagrangian_gradient(problem, found.duals) / state.scales.units, state.scales.units
    measures = w * units, float(np.abs(w).max()), multipliers, wanted, float(np.sqrt(v @ v)), is_stationary
    return Solved(
        point,
        frame,
        problem,
        hessian,
        correction,
        found,
        *measures,
        penalty.is_saturated(evaluator, multipliers, found.breaks),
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
    progress = np.sqrt(gain / (abs(origin.merit) + gain)) if gain > 0 else 0.0
    return replace(
        state,
        damping=max(damping, EPS**10 * state.scales.slope),
        radius=radius,
        forcing=FINEST if evaluator.task.is_own_qp or not progress > FINEST else min(progress, ROUGHEST),
        duals=solved.solution.duals,
        opaque=opaque,
        frame=solved.frame,
        tolerances=None if evaluator.task.is_own_qp else solved.tolerances,
        correction=solved.correction,
        is_held_back=state.is_held_back and not step.point.feasible,
        trust=next_trust(state.trust, solved, length, gain),
        fall=RECOVERY if length < 1 else min(RECOVERY * state.fall, JUMP),
        idle=0 if restores or gained or evaluator.penalty > weight else state.idle + 1,
        age=state.age + 1,
    )
