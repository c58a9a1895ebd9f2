"""One attempt: a descent from one point by one source, in coordinates that follow it, and how it ended."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

from lipopt._matrices import Array, anywhere
from lipopt.solvers.convex.source import Convex
from lipopt.solvers.coordinates import Coordinates
from lipopt.solvers.evaluator import Point
from lipopt.solvers.loop import PAUSED, Run, Verdict, descend
from lipopt.solvers.preconditioning import Conditioning, conditioning_of, preconditioned_at
from lipopt.solvers.rays import has_left_along_a_ray, room_beyond
from lipopt.solvers.result import Status
from lipopt.solvers.sampled.stages import Stages
from lipopt.solvers.scaling import measure_again
from lipopt.solvers.sqp.source import SQP
from lipopt.solvers.subproblem.solved import Solved
from lipopt.solvers.task import Task
from lipopt.solvers.verdict.checks import Finding, examined, is_better, margin_of

# An attempt pauses after this many searches, so that the retries may do better. One by cuts is slower, and
# has the second figure.
PAUSE, LONG_PAUSE = 25, 150

# Gives other starts. Its argument says whether they may replace values that the user gave.
Starts = Callable[[bool], Iterable[Array]]


class Start(NamedTuple):
    point: Point
    coordinates: Coordinates
    others: Starts | Iterator[Array]  # those that are left, once they have been asked for
    has_other_paths: bool = True  # whether those are still to be tried
    stalled_at: float = -math.inf  # the value at which the descent from it stalled, if it did


class Attempt(NamedTuple):
    run: Run
    source: Convex | SQP | Stages
    point: Point
    start: Start
    earlier: "Ending | None" = None  # the best ending of another start or path, which stands unless beaten


@dataclass(frozen=True)
class Ending:
    """What the retries read. The costly parts are worked out when one of them first asks."""

    attempt: Attempt  # with the run and the source as they ended
    verdict: Verdict
    number: int  # of the attempt, which seeds what is drawn at random
    most_work: float  # the run's work at which trials must end

    @property
    def run(self) -> Run:
        return self.attempt.run

    @property
    def point(self) -> Point:
        return self.verdict.point

    @cached_property
    def margin(self) -> float:
        return margin_of(self.run, self.verdict)

    def is_beaten_by(self, point: Point) -> bool:
        return is_better(self.run, self.attempt.source.merit, point, self.point, self.margin)

    @cached_property
    def is_far(self) -> bool:
        return self.run.horizon.is_passed(self.point)

    @cached_property
    def room(self) -> float:
        """How many times further a far descent could go: zero at a limit, and infinity with none ahead."""
        return room_beyond(self.run.task, self.attempt.start.point, self.point, self.run.horizon)

    @cached_property
    def is_endless(self) -> bool:
        """By a ray, or by a best point beyond the horizon. A drift along a plateau gives none."""
        run, best, status = self.run, self.run.evaluator.best, self.verdict.status
        if self.is_far and best and best.feasible and run.horizon.is_passed(best) and self.room == math.inf:
            return True
        if status == PAUSED:
            return has_left_along_a_ray(run.task, self.attempt.start.point, self.point)
        return status == Status.UNBOUNDED

    @cached_property
    def conditioning(self) -> Conditioning:
        source = self.attempt.source
        solved = self.verdict.solved or (None if isinstance(source, Stages) else source.solved)
        return conditioning_of(self.run.evaluator, solved, self.point) if solved else Conditioning(False)

    @cached_property
    def finding(self) -> Finding:
        is_ill = self.verdict.status == Status.STATIONARY and self.conditioning.is_ill
        merit = self.attempt.source.merit
        return examined(self.run, merit, self.verdict, self.number, is_ill=is_ill, is_endless=self.is_endless)

    @property
    def is_success(self) -> bool:
        return self.verdict.status == Status.STATIONARY and self.finding.evidence.status == Status.STATIONARY

    @property
    def best(self) -> "Ending":
        """This one or the earlier: by a clearly better point, then by success, then by far less rounding."""
        earlier = self.attempt.earlier
        if earlier is None:
            return self
        if earlier.is_beaten_by(self.point) != self.is_beaten_by(earlier.point):
            return self if earlier.is_beaten_by(self.point) else earlier
        if earlier.is_success != self.is_success:
            return self if self.is_success else earlier
        return self if self.margin < self.run.options.tol**0.5 * earlier.margin else earlier


def carry_out(
    attempt: Attempt, searches: int = 0, until: Callable[[Point], bool] = lambda _: False
) -> tuple[Attempt, Verdict]:
    """Descend, in coordinates that follow the point. The attempt comes back with the last of them."""
    run, source, point = attempt.run, attempt.source, attempt.point
    if isinstance(source, Stages):
        verdict = descend(run, source, point)
        return attempt._replace(run=run.on(run.task.transformed(source.coordinates))), verdict
    left = searches or (LONG_PAUSE if run.task.is_opaque else PAUSE)
    while True:
        verdict = descend(run, source, point, left, partial(_must_pause, run.task, until))
        point, left = verdict.point, left - verdict.searches
        if verdict.status != PAUSED or until(point) or not _is_stale(run.task, point):
            return attempt._replace(run=run, source=source), verdict
        source = source.resumed(run := run.on(run.task.transformed(_renewed(run, source.solved, point))))


def _renewed(run: Run, solved: Solved | None, point: Point) -> Coordinates:
    """Preconditioned coordinates stay so, even where better ones cannot be made."""
    if not run.task.coordinates.is_preconditioned:
        return measure_again(run.evaluator, point)
    better = preconditioned_at(run.evaluator, point, solved) if solved else None
    return better or run.task.coordinates._replace(x=point.x)


def _must_pause(task: Task, until: Callable[[Point], bool], point: Point) -> bool:
    return until(point) or _is_stale(task, point)


def _is_stale(task: Task, point: Point) -> bool:
    """Where the data changes with the point, so do the valleys, at once, and the constraints' scales."""
    if task.is_own_qp:
        return False
    if task.coordinates.is_preconditioned:
        return anywhere(point.x != task.coordinates.x)
    return bool(task.duals.size) and task.coordinates.is_far_from(point.x)
