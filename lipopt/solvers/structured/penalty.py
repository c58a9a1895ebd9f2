"""Steering the weight of the exact penalty on nonlinear constraints. It must just exceed every multiplier."""

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.compiler.program import Program, Sweep
from lipopt.expr.ops.kinks import Hinge
from lipopt.local.structure import penalty_results
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.scales import Scales

# The weight starts at this many times the objective's steepest slope and grows by this factor. It settles at
# the second figure times the largest multiplier.
MARGIN, SETTLED = 10.0, 3.0
# At this many times its first value the objective no longer counts, and only the violation is being
# minimised.
HEAVIEST = 1e9
# A multiplier this close to its weight has reached it.
SATURATED = 0.99
# A step that leaves more than this share of the violation is too timid.
ENOUGH = 0.5


def first_weight(scales: Scales) -> float:
    return MARGIN * (float((scales.slopes * scales.units).max()) or 1.0)


def switched_off(program: Program, sweep: Sweep) -> Sweep:
    """`sweep` with each inequality's penalty on its flat piece, so that the other piece is the constraint."""
    slopes, is_penalty = list(sweep.slopes), penalty_results(program)
    for number, step in enumerate(program.steps):
        if step.op == Hinge(0.0, 1.0):
            slopes[number] = slopes[number] * ~is_penalty[step.results]
    return sweep._replace(slopes=slopes)


def is_saturated(evaluator: Evaluator, duals: Array, breaks: bool) -> bool:
    """Whether the weight is too light. Degenerate multipliers reach it though the step `breaks` nothing."""
    return breaks and bool((np.abs(duals) >= SATURATED * evaluator.seed[1:]).any())


def is_heaviest(evaluator: Evaluator, scales: Scales) -> bool:
    return evaluator.penalty >= HEAVIEST * first_weight(scales)


def make_heavier(evaluator: Evaluator, scales: Scales, duals: Array, factor: float = MARGIN) -> bool:
    """False if the weight is at its limit already."""
    if is_heaviest(evaluator, scales):
        return False
    wanted = evaluator.penalty * factor * max(1.0, float(np.abs(duals / evaluator.seed[1:]).max()))
    evaluator.set_penalty(min(wanted, HEAVIEST * first_weight(scales)))
    return True


def steer(
    evaluator: Evaluator,
    scales: Scales,
    before: Point,
    after: Point,
    duals: Array,
    is_light: bool,
    is_stuck: bool,
) -> None:
    """Follow a step that was taken with these multipliers.

    The weight grows while steps leave the constraints broken, and faster if they are stuck. One far above the
    multipliers makes steps short and QPs inexact, so it falls halfway back, on a logarithmic scale, when a
    step has met the linearised constraints. Degenerate multipliers grow with the weight, so it also starts
    afresh when the run becomes feasible.
    """
    first, weight = first_weight(scales), evaluator.penalty
    was, now = evaluator.violation(before), evaluator.violation(after)
    if after.feasible and not before.feasible and weight > MARGIN**3 * first:
        evaluator.set_penalty(first)
    elif is_light:
        if now > ENOUGH * was and not after.feasible:
            # A heavy weight cannot lead a convex model to a worse minimum.
            factor = MARGIN**2 if evaluator.task.is_convex else MARGIN
            make_heavier(evaluator, scales, duals, MARGIN**3 if is_stuck else factor)
    elif after.feasible or now <= was:
        wanted = max(SETTLED * float(np.abs(duals / evaluator.row_scales).max()), first / MARGIN**2)
        if wanted < weight / SETTLED:
            evaluator.set_penalty(float(np.sqrt(wanted * weight)))
