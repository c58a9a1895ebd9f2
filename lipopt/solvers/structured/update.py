"""What a step teaches: the ratio test on the damping, the radius, the forcing term and the penalty."""

from dataclasses import replace

import numpy as np

from lipopt._matrices import EPS
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.linesearch import Step
from lipopt.solvers.structured import penalty
from lipopt.solvers.structured.iteration import Solved
from lipopt.solvers.structured.state import FINEST, LARGEST_CHANGE, ROUGHEST, Damping, State

# After a shortened step, the limit on the damping's fall starts again from this factor, and grows by it.
RECOVERY = 3.0
# After a shortened step, the damping is at least this share of what would have given that step.
BRAKING = 0.3


def _next_weight(state: State, solved: Solved, length: float, gain: float) -> float:
    """The ratio test. The damping stands for the model's error, so it is scaled by the share missed."""
    damping, w, decrease = state.damping.weight, solved.solution.w, solved.solution.decrease
    if decrease <= solved.noise and (length or not solved.size):
        # Nothing can be measured, and only the damping may be holding the step back.
        return damping / LARGEST_CHANGE
    if length < 1:
        # Where kinks or curvature limited the step, the damping must first grow enough to matter.
        length, own = max(length, 1 / LARGEST_CHANGE), w[: solved.d.size]
        return max(damping, BRAKING * (1 - length) * decrease / (own @ own)) / length
    missed = 1 - gain / (decrease - w @ solved.hessian.times(w) / 2)
    return (
        damping
        * min(max(missed if missed > 0 else min(-missed, 0.5), 2 / state.damping.fall), 2)
        / (2 * length)
    )


def _next_trust(trust: float, solved: Solved, length: float, gain: float) -> float:
    """A Hessian made convex is too stiff, so it is scaled toward the curvature that the step met."""
    w, decrease = solved.solution.w, solved.solution.decrease
    if (
        not solved.is_indefinite
        or decrease <= solved.noise
        or (stiff := w @ solved.hessian.times(w) / 2) <= 0
    ):
        return trust
    met = (decrease - gain) / stiff if length == 1 else 1 / max(length, 1 / LARGEST_CHANGE)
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
        is_stuck = gain <= small or state.is_restoring
        penalty.steer(
            evaluator, state.scales, origin, step.point, solved.multipliers, solved.is_saturated, is_stuck
        )
    restores = not solved.problem.limits.holds
    length = length or (0.5 if opaque else 0.0)
    gained = gain > small
    if penalty.is_heaviest(evaluator, state.scales) and not step.point.feasible:  # only the violation counts
        gained = evaluator.violation(step.point) < (1 - solved.tolerances.tol) * evaluator.violation(origin)
    damping = state.damping.weight if restores else _next_weight(state, solved, length, gain)
    radius = max(length, 1 / LARGEST_CHANGE) * solved.size or state.radius / LARGEST_CHANGE
    if weight and evaluator.penalty > penalty.MARGIN * weight:  # the merit has a new scale
        damping *= evaluator.penalty / weight
    if evaluator.penalty > weight and gain <= small:  # so the last step says nothing of the next
        radius = max(radius, state.radius)
    # What is left to do after the whole model's QP is only to refine its answer.
    is_whole = state.is_whole and not (length == 1 and not solved.is_huge)
    if state.is_whole and not is_whole:
        radius = max(solved.size, state.radius) / LARGEST_CHANGE
    elif evaluator.task.is_own_qp:
        radius = max(radius, state.radius / LARGEST_CHANGE)
    progress = np.sqrt(gain / (abs(origin.merit) + gain)) if gain > 0 else 0.0
    # A run that is leaving for infinity shows the model unbounded only if it keeps to the constraints.
    is_leaving = solved.multipliers.size and np.abs(step.point.x).max() > evaluator.task.polyhedron.ordinary
    is_exact = evaluator.task.is_own_qp or is_leaving or not progress > FINEST
    return replace(
        state,
        damping=Damping(
            max(damping, EPS**10 * state.scales.slope),
            RECOVERY if length < 1 else min(RECOVERY * state.damping.fall, LARGEST_CHANGE),
            length < 1,
            _next_trust(state.damping.trust, solved, length, gain),
        ),
        radius=radius,
        forcing=FINEST if is_exact else min(progress, ROUGHEST),
        duals=solved.solution.duals,
        opaque=opaque,
        frame=solved.frame,
        tolerances=None if evaluator.task.is_own_qp or state.is_turned else solved.tolerances,
        correction=solved.correction,
        is_restoring=state.is_restoring and not step.point.feasible,
        idle=0 if restores or gained or evaluator.penalty > weight else state.idle + 1,
        age=state.age + 1,
        is_whole=is_whole,
        is_elastic=state.is_elastic
        or (restores and evaluator.violation(step.point) > evaluator.violation(origin) / 2),
    )
