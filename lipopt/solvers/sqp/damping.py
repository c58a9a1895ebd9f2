"""The damping of the direction QP, by the ratio test of Levenberg and Marquardt."""

import math
from typing import NamedTuple

from lipopt._matrices import EPS, largest
from lipopt.solvers.subproblem.solved import Solved
from lipopt.solvers.subproblem.stopping import CANCELLED
from lipopt.solvers.task import Task

# The first damping, as a share of what would hold a gradient step to a natural one. More would make the first
# steps follow the gradient, which can push a kink off the data and onto a plateau. A piecewise linear model
# starts with the second share, since the QP never underestimates it.
FIRST_DAMPING, LINEAR_DAMPING = 0.1, 1e-6
# The most that one step changes the damping, or the expected step, by.
LARGEST_CHANGE = 1e3
# After a shortened step, the limit on the damping's fall starts again from this factor, and grows by it.
RECOVERY = 3.0
# After a shortened step, the damping is at least this share of what would have given that step.
BRAKING = 0.3


class Damping(NamedTuple):
    weight: float
    reach: float = math.inf  # the largest share of its distance that any variable may move by
    fall: float = LARGEST_CHANGE  # the most that the next step may divide the weight by

    @staticmethod
    def of(task: Task, reach: float, *, is_near: bool) -> "Damping":
        share = FIRST_DAMPING if task.structure.curved or task.is_opaque else LINEAR_DAMPING
        share = EPS if is_near else share
        return Damping(share * task.coordinates.slope / task.coordinates.length, reach)

    def after_a_failed_qp(self) -> "Damping":
        return Damping(self.weight * LARGEST_CHANGE, self.reach, self.fall)

    def after(self, solved: Solved, length: float, gain: float) -> "Damping":
        weight = max(self._next_weight(solved, length, gain), EPS**10 * solved.task.coordinates.slope)
        return Damping(
            weight, self.reach, RECOVERY if length < 1 else min(RECOVERY * self.fall, LARGEST_CHANGE)
        )

    def _next_weight(self, solved: Solved, length: float, gain: float) -> float:
        """The damping stands for the model's error, so it is scaled by the share of the gain missed."""
        w, decrease = solved.solution.w, solved.solution.decrease
        is_rounding = solved.size <= CANCELLED * largest(solved.tolerances.distances)
        if decrease <= solved.noise or (is_rounding and not length):
            # No gain can be measured. Unless the step has failed, only the damping may be holding it back.
            return self.weight / LARGEST_CHANGE if length or is_rounding else self.weight * LARGEST_CHANGE
        if length < 1:
            # Where kinks or curvature limited the step, the damping must first grow enough to matter.
            length, own = max(length, 1 / LARGEST_CHANGE), w[: solved.d.size]
            return max(self.weight, BRAKING * (1 - length) * decrease / (own @ own)) / length
        missed = 1 - gain / (decrease - w @ solved.hessian.times(w) / 2)
        error = missed if missed > 0 else min(-missed, 0.5)
        return self.weight * min(max(error / 2, 1 / self.fall), 1.0) / length
