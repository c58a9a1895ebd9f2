"""Algorithm 1. Every method runs this loop; they differ in the source of the direction."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from lipopt._matrices import Array
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.linesearch import Direction, Step, line_search
from lipopt.solvers.monitor import Monitor
from lipopt.solvers.options import Options
from lipopt.solvers.result import Optimality, Status


@dataclass
class Verdict:
    """Why a source stopped at `point`, and its evidence."""

    status: Status
    point: Point
    stationarity: float = np.nan
    epsilon: float = np.nan
    multipliers: tuple[Array, Array] | None = None  # of the linear constraints, and of the others
    message: str | None = None
    evidence: Any = None  # the structured source's last QP
    gain: float = 0.0  # what sampling could not resolve
    bound: float = -np.inf  # the value of the dual, which a convex model cannot go below
    optimality: Optimality | None = None
    flat: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # the variables that have no effect


class Source(Protocol):
    def direction(self, point: Point) -> Direction | Verdict:
        """Steps 1 and 2: solve the direction QP, and stop if its vector is short."""

    def update(self, direction: Direction, step: Step) -> None:
        """Step 4: update the metric. A step of length zero means that the search failed."""


@dataclass
class Run:
    """The parts that every stage of one run shares."""

    options: Options
    evaluator: Evaluator
    monitor: Monitor
    passed: Verdict | None = None  # the last success, while a better point is looked for


def descend(run: Run, source: Source, point: Point, budget: float = np.inf) -> Verdict:
    """Iterate from `point` until the source stops, or for `budget` searches."""
    while budget > 0:
        run.evaluator.check_budget()
        direction = source.direction(point)
        if isinstance(direction, Verdict):
            return direction
        run.monitor.check_limit()
        step = line_search(run.evaluator, direction, run.options)
        source.update(direction, step)
        point, budget = step.point, budget - 1
        if step.length:
            run.monitor.record(point, direction)
    return Verdict(Status.ITERATION_LIMIT, point)
