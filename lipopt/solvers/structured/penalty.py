"""Steering the weight of the exact penalty on nonlinear constraints. It must just exceed every multiplier."""

import numpy as np

from lipopt._matrices import Array
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.scales import Scales

# The weight starts at this many times the objective's steepest slope, grows by this factor, and settles at
# this many times the largest multiplier.
MARGIN = 10.0
# At this many times that slope the objective no longer counts, and only the violation is being minimised.
HEAVIEST = 1e11
# A multiplier this close to its weight means that the step leaves the linearised constraint broken.
SATURATED = 0.99
# A step that leaves more than this share of the violation is too timid.
ENOUGH = 0.5


def first_weight(scales: Scales) -> float:
    return MARGIN * (float((scales.slopes * scales.units).max()) or 1.0)


def is_saturated(evaluator: Evaluator, duals: Array) -> bool:
    return bool((np.abs(duals) >= SATURATED * evaluator.seed[1:]).any())


def make_heavier(evaluator: Evaluator, scales: Scales, duals: Array) -> bool:
    """False if the weight is at its limit already."""
    if evaluator.penalty * MARGIN >= HEAVIEST * first_weight(scales):
        return False
    evaluator.set_penalty(
        evaluator.penalty * MARGIN * max(1.0, float(np.abs(duals / evaluator.seed[1:]).max()))
    )
    return True


def steer(
    evaluator: Evaluator, scales: Scales, before: Point, after: Point, duals: Array, slope: float
) -> None:
    """Follow a step that was taken with these multipliers, where the Lagrangian's terms were of size `slope`.

    A weight far above the multipliers makes steps along a curved constraint short, so it is brought halfway
    back, on a logarithmic scale, whenever the step has met the linearised constraints.
    """
    if is_saturated(evaluator, duals):
        timid = evaluator.violation(after) > ENOUGH * evaluator.violation(before)
        if timid and not after.feasible:
            make_heavier(evaluator, scales, duals)
        return
    wanted = MARGIN * max(float(np.abs(duals / evaluator.row_scales).max()), slope)
    wanted = max(wanted, first_weight(scales) / MARGIN**3)
    is_nearer = after.feasible or evaluator.violation(after) <= evaluator.violation(before)
    if is_nearer and wanted < evaluator.penalty / MARGIN:
        evaluator.set_penalty(max(float(np.sqrt(wanted * evaluator.penalty)), evaluator.penalty / MARGIN**3))
