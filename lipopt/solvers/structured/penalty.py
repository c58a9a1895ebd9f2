"""The weight of the exact penalty on nonlinear constraints. It must just exceed every multiplier."""

import numpy as np

from lipopt._matrices import Array
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.scales import Scales

FIRST = 10.0  # times the objective's steepest slope
GROWTH = 10.0
# At this many times its first value the objective no longer counts, and only the violation is being
# minimised.
HEAVIEST = 1e10
# A multiplier this close to its weight means that the step leaves the linearised constraint broken.
SATURATED = 0.99
# A step that leaves more than this share of the violation is too timid.
ENOUGH = 0.5
# A weight far above the multipliers costs accuracy, so it is brought back to this many times the largest.
# That happens only so often, or the weight could cycle.
MARGIN, RELAXATIONS = 100.0, 10


class Penalty:
    def __init__(self, evaluator: Evaluator, scales: Scales) -> None:
        self._evaluator = evaluator
        self.first = FIRST * (float((scales.slopes * scales.units).max()) or 1.0)
        self._relaxations = RELAXATIONS
        evaluator.row_scales = scales.row_scales
        self.set(self.first)

    def set(self, weight: float) -> None:
        self.weight = weight
        self._evaluator.set_penalty(weight)

    def is_saturated(self, duals: Array) -> bool:
        return bool((np.abs(duals) >= SATURATED * self._evaluator.seed[1:]).any())

    def increase(self, factor: float = GROWTH) -> bool:
        """False if the weight is at its limit already."""
        if self.weight >= HEAVIEST * self.first:
            return False
        self.set(self.weight * factor)
        return True

    def adapt(self, before: Point, after: Point, duals: Array) -> None:
        """Follow a step that was taken with these multipliers."""
        if not duals.size:
            return
        scales = self._evaluator.row_scales
        if self.is_saturated(duals):
            if not after.feasible and after.violations @ scales > ENOUGH * (before.violations @ scales):
                self.increase()
            return
        wanted = max(MARGIN * float(np.abs(duals / scales).max()), self.first)
        if self._relaxations and self.weight > GROWTH * wanted:
            self._relaxations -= 1
            self.set(wanted)
