"""Algorithm 1. Every method runs this loop; they differ in the source of the direction."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from lipopt._matrices import Array
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.limits import Limits
from lipopt.solvers.linesearch import Direction, Step
from lipopt.solvers.merit import Merit
from lipopt.solvers.monitor import Monitor
from lipopt.solvers.options import Options
from lipopt.solvers.projection import project
from lipopt.solvers.qp.routing import Router
from lipopt.solvers.rays import Horizon
from lipopt.solvers.result import Status
from lipopt.solvers.task import Task

PAUSED = Status.ITERATION_LIMIT  # the status of a descent that could go on. The user's limit raises `Stop`.


class Verdict(NamedTuple):
    """Why a descent stopped at `point`. It is no claim until `verdict/` has examined it."""

    status: Status
    point: Point
    stationarity: float = math.nan
    epsilon: float = math.nan
    small: float = 0.0  # the largest change of the objective that the source counts as none
    multipliers: tuple[Array, Array] | None = None  # of the linear constraints, and of the others
    bound: float = -math.inf  # the value of the dual, which a convex model cannot go below
    solved: Any = None  # the last direction QP of a local model
    searches: int = 0  # how many were made before a pause
    message: str | None = None


class Source(Protocol):
    @property
    def merit(self) -> Merit: ...

    def direction(self, point: Point) -> Direction | Verdict:
        """Steps 1 and 2: solve the direction QP, and stop if its vector is short."""

    def search(self, direction: Direction) -> Step:
        """Step 3. A step of length zero means that the search failed."""

    def update(self, direction: Direction, step: Step) -> None:
        """Step 4: update the metric."""


class Run(NamedTuple):
    """What a descent works with. Those that `on` gives share its counts and its best point."""

    options: Options
    evaluator: Evaluator
    router: Router
    monitor: Monitor
    horizon: Horizon = Horizon()
    most_work: float = math.inf  # finite for a trial, whose steps are not part of the path

    @property
    def task(self) -> Task:
        return self.evaluator.task

    @property
    def work(self) -> float:
        return self.router.work + self.evaluator.work

    def on(self, task: Task) -> "Run":
        return self._replace(evaluator=self.evaluator.on(task))

    def nearest(self, x: Array) -> Point | None:
        """The nearest point that meets the linear constraints, if one is found and the model is finite."""
        found = project(self.task.polyhedron, x, self.task.coordinates.natural_step, self.router)
        return None if found is None or (point := self.evaluator.evaluate(found)).fun == math.inf else point


def begin(task: Task, options: Options, started: float, callers_errors: dict[str, Any]) -> Run:
    """The user's callback gets NumPy's error state back as `callers_errors`."""
    limits = Limits(options, started)
    # The layouts of a small model's QPs take little memory, and serve its next solve too.
    layouts: Any = task.program.cache.setdefault("layouts", {}) if task.structure.small else {}
    router = Router(limits.seconds_left, options.qp_solver, layouts)
    return Run(options, Evaluator(task, limits), router, Monitor(task, options, limits, callers_errors))


def descend(
    run: Run,
    source: Source,
    point: Point,
    searches: float = math.inf,
    pause_at: Callable[[Point], bool] = lambda _: False,
) -> Verdict:
    """Iterate from `point` until the source stops. It pauses after `searches`, or by `pause_at`."""
    is_trial = run.most_work < math.inf
    for count in itertools.count():
        if run.horizon.is_passed(point):
            return Verdict(Status.STALLED, point)
        if count >= searches or (is_trial and run.work > run.most_work) or pause_at(point):
            break
        direction = source.direction(point)
        if isinstance(direction, Verdict):
            return direction
        if not is_trial:
            run.monitor.check_limit()
        step = source.search(direction)
        source.update(direction, step)
        point = step.point
        if step.length and not is_trial:
            run.monitor.record(point, direction)
    return Verdict(PAUSED, point, searches=count)
