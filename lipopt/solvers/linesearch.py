"""Algorithms 2 and 3 of the paper: a step that meets the weak Wolfe conditions."""

import math
from typing import NamedTuple

from lipopt._matrices import Array
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.merit import Merit
from lipopt.solvers.options import Options
from lipopt.solvers.rays import Horizon

# The paper bounds neither loop. Doubling ends at the horizon, long before this.
MAX_TRIALS = 200
# Bisections for the curvature condition, once a step with enough decrease is in hand.
MAX_REFINEMENTS = 30


class Step(NamedTuple):
    length: float  # zero if the search failed
    point: Point
    rejected: tuple[Point, ...] = ()  # the first and the last trial that failed, where they are of use


class Direction(NamedTuple):
    """Where to search from `origin`, and the measures of it that the history shows."""

    origin: Point
    d: Array
    slope: float  # the predicted change for each unit of length
    stationarity: float
    epsilon: float
    pieces: int
    known: Step | None = None  # a step that is known to decrease enough
    first: float = 1.0  # the first length to try
    longest: float = math.inf

    def decreases(self, length: float, change: float, c1: float) -> bool:
        """Armijo's condition on the `change` of the merit. NaN and infinity fail it."""
        return change <= c1 * length * self.slope and change < 0


def wolfe_search(
    evaluator: Evaluator, merit: Merit, direction: Direction, options: Options, horizon: Horizon
) -> Step:
    """It begins with a `known` step, and resolves no lengths that differ by less than that one."""
    assert direction.known is not None
    origin, d, good, bad = direction.origin, direction.d, direction.known, math.inf
    level, shortest, length, refinements = merit(origin), good.length, direction.first, 0
    for _ in range(MAX_TRIALS):
        trial = good.point if length == good.length else evaluator.peek(origin.x + length * d)
        if direction.decreases(length, merit(trial) - level, options.c1):
            good = Step(length, trial := evaluator.completed(trial))
            is_flat = trial.gradient(merit.seed) @ d >= options.c2 * direction.slope
            if is_flat or length >= direction.longest or horizon.is_passed(trial):
                break
        else:
            bad = length
        if bad == math.inf:
            length = min(2 * length, direction.longest)
            continue
        length = (good.length + bad) / 2
        refinements += good.length > shortest
        if bad - good.length <= shortest or refinements > MAX_REFINEMENTS:
            break
    return Step(good.length, evaluator.completed(good.point))
