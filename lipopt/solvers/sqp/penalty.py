"""The merit's owner. It steers the weight of the exact penalty, which must just exceed every multiplier."""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import largest
from lipopt.solvers.coordinates import Coordinates
from lipopt.solvers.evaluator import Point
from lipopt.solvers.merit import Merit, first_weight, merit_in
from lipopt.solvers.subproblem.solved import Solved

# The weight grows by this factor, and falls toward the second figure times the largest multiplier.
GROWTH, SETTLED = 10.0, 3.0
# At this many times its first value the objective no longer counts, and only the violation is minimised.
HEAVIEST = 1e9
# A multiplier this close to its weight has reached it.
SATURATED = 0.99


class Penalty(NamedTuple):
    merit: Merit
    first: float  # the weight that a run begins with

    @staticmethod
    def of(coordinates: Coordinates, weight: float) -> "Penalty":
        first = first_weight(coordinates)
        return Penalty(merit_in(coordinates, min(weight, HEAVIEST * first)), first)

    @property
    def is_heaviest(self) -> bool:
        return self.merit.weight >= HEAVIEST * self.first

    def is_saturated(self, solved: Solved) -> bool:
        """Whether the weight is too light. Degenerate multipliers reach it though the step breaks nothing."""
        shares = np.abs(solved.multipliers) / solved.problem.seed[1:]
        return largest(shares) >= SATURATED and solved.solution.breaks()

    def is_in_vain(self, solved: Solved) -> bool:
        """Whether the QP would break its constraints, and finds next to none of the penalty to take away.

        For a convex model that holds everywhere, so the QP's residual must not hide a way out.
        """
        found, wanted, point = solved.solution, solved.tolerances, solved.point
        hidden = wanted.dual_infeasibility(found.residual) if solved.task.is_convex else 0.0
        is_stuck = found.decrease + hidden <= wanted.tol**0.5 * abs(solved.merit - point.fun)
        return not point.feasible and is_stuck and self.is_saturated(solved)

    def after(self, solved: Solved, point: Point, is_stuck: bool) -> "Penalty":
        """The weight grows while steps leave the constraints broken, and faster if they are stuck.

        One far above the multipliers makes steps short and QPs inexact. So it falls halfway back, on a
        logarithmic scale, when a step has met the linearised constraints.
        """
        if not solved.multipliers.size:
            return self
        merit, coordinates = self.merit, solved.task.coordinates
        was, now = merit.violation(solved.point), merit.violation(point)
        multiplier = float(largest(np.abs(solved.multipliers / merit.row_scales)))
        if self.is_saturated(solved):
            if not point.feasible:
                return Penalty.of(
                    coordinates, max(merit.weight, multiplier) * GROWTH ** (3 if is_stuck else 1)
                )
        elif point.feasible or now <= was:
            wanted = max(SETTLED * multiplier, self.first / GROWTH**2)
            if wanted < merit.weight / SETTLED:
                return Penalty.of(coordinates, (wanted * merit.weight) ** 0.5)
        return self
