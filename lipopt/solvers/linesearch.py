"""Algorithms 2 and 3 of the paper: a step that meets the weak Wolfe conditions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from lipopt._matrices import Array
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.options import Options

# The paper bounds neither loop. Doubling ends when the evaluator sees an unbounded run, long before this.
MAX_TRIALS = 200
# Bisections for the curvature condition, once a step with enough decrease is in hand.
MAX_REFINEMENTS = 30
# A trial is cheap beside a structured QP, so such a step doubles while this share of its slope is left.
# At a double root, where Newton's step only halves the error, that finds the root.
EAGER = 0.3
# Second-order corrections of one step. Each must take away this share of what the trial before it missed by.
CORRECTIONS, PROGRESS = 6, 0.5


class Step(NamedTuple):
    length: float  # zero if the search failed
    point: Point


@dataclass(slots=True)
class Direction:
    """Where to search from `origin`, and what is known along the way."""

    origin: Point
    d: Array
    slope: float  # the predicted change for each unit of length
    first: float  # the first length to try
    shortest: float  # below this there is no use in trying
    stationarity: float
    epsilon: float
    pieces: int
    longest: float = math.inf
    known: Step | None = None  # a step that is known to decrease enough
    wolfe: bool = True  # whether a shortened step must meet the curvature condition too
    allowance: float = 0.0  # the first trial is taken unless the merit rises by more than this
    # A better step, given the first trial and the latest.
    correct: Callable[[Point, Point], Array | None] | None = None
    bend: Array | None = None  # the first correction, along whose arc a shorter step may go
    is_crawling: bool = False  # whether a full step is corrected even if it decreases enough
    rejected: list[Point] = field(default_factory=list)  # the first and last failed trials, once searched


def _is_worse(evaluator: Evaluator, trial: Point, good: Point) -> bool:
    """A longer step may not buy its gain with violation: the run would blame that on the penalty's weight."""
    return trial.merit > good.merit or evaluator.rank(trial) > evaluator.rank(good)


def _corrected(
    evaluator: Evaluator, direction: Direction, trial: Point, decreases: Callable[[Point], bool]
) -> Point | None:
    """The first trial, bent back onto the curved kinks and constraints that it left."""
    origin = direction.origin
    foretold, first = origin.merit + direction.slope, trial
    for count in range(CORRECTIONS):
        if direction.correct is None or (d := direction.correct(first, trial)) is None:
            break
        if not count:
            direction.bend = d - direction.d
        before, trial = trial, evaluator.peek(origin.x + d)
        if decreases(trial):
            return evaluator.with_slopes(trial)
        if not trial.merit - foretold < (1 - PROGRESS) * (before.merit - foretold):
            break
    return None


def _polished(evaluator: Evaluator, direction: Direction, point: Point) -> Point:
    """Back onto the valley's floor. Just off it, the Hessian has a curvature that keeps every step short."""
    better = _corrected(evaluator, direction, point, lambda trial: trial.merit < point.merit)
    return better or evaluator.with_slopes(point)


def line_search(evaluator: Evaluator, direction: Direction, options: Options) -> Step:
    origin, d, slope = direction.origin, direction.d, direction.slope
    good = direction.known or Step(0.0, origin)
    bad = math.inf
    length = direction.first
    refinements = 0

    c2 = options.c2 if direction.wolfe else min(options.c2, EAGER)

    def decreases(trial: Point) -> bool:  # NaN and infinity fail here, and so shorten the step
        return trial.merit - origin.merit <= options.c1 * length * slope and trial.merit < origin.merit

    for count in range(MAX_TRIALS):
        trial = good.point if length == good.length else evaluator.peek(origin.x + length * d)
        if count and direction.bend is not None:
            trial = min(
                trial,
                evaluator.peek(origin.x + length * (d + length * direction.bend)),
                key=lambda p: p.merit,
            )
        if not decreases(trial):
            direction.rejected[1:] = [trial]
            if not count and direction.allowance and trial.merit < origin.merit + direction.allowance:
                return Step(length, evaluator.with_slopes(trial))
            if not count and (bent := _corrected(evaluator, direction, trial, decreases)) is not None:
                return Step(length, bent)
            bad = length
        elif (
            not direction.wolfe
            and good.length
            and _is_worse(evaluator, trial := evaluator.with_slopes(trial), good.point)
        ):
            break
        else:
            good = Step(length, trial := evaluator.with_slopes(trial))
            if trial.gradient @ d >= c2 * slope or length >= direction.longest or evaluator.is_far(trial):
                break
        if bad == math.inf:
            length = min(2 * length, direction.longest)
            continue
        length = (good.length + bad) / 2
        refinements += good.length > direction.shortest
        if bad - good.length <= direction.shortest or refinements > (
            MAX_REFINEMENTS if direction.wolfe else 0
        ):
            break
    if direction.is_crawling and good.length == 1:
        return Step(1.0, _polished(evaluator, direction, good.point))
    return Step(good.length, evaluator.with_slopes(good.point))
