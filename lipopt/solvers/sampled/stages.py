"""The paper's source as "auto" uses it: in the task's coordinates, and with a radius that shrinks."""

import math

import numpy as np

from lipopt._matrices import reciprocal
from lipopt.solvers.coordinates import Coordinates
from lipopt.solvers.evaluator import Point
from lipopt.solvers.linesearch import Direction, Step
from lipopt.solvers.loop import Run, Verdict, descend
from lipopt.solvers.merit import Merit, merit_in
from lipopt.solvers.metric import quasi_newton
from lipopt.solvers.result import Status
from lipopt.solvers.sampled.source import Sampled
from lipopt.solvers.scaling import SAME_UNITS, in_units, slopes_near
from lipopt.solvers.subproblem.stopping import SHORT, negligible

# Sampling radii, as shares of the distances. Each holds until the point is stationary for it.
RADII = (1e-6, 1e-8, 1e-10)
# Once there is a verdict, the later radii try for a vector this many times shorter. One steep variable can
# make the slopes of all the others look short.
STRICTNESS = 1e4
# The slopes nearby change as the point moves. A verdict stands while they have fallen by less than this
# factor.
DRIFT = 100.0
# Steps that only open a path number this many, give up at a bundle of the second figure, and begin with a
# trial of the third in natural steps, so that it carries past the nearest kinks.
OPENING, OPENING_BUNDLE, OVERSHOOT = 20, 10, 8.0


def _short(run: Run, coordinates: Coordinates, strictness: float = 1.0) -> float:
    """The length, in units, below which a sampled vector counts as short."""
    slope = float(np.linalg.norm(coordinates.slopes * coordinates.units)) or coordinates.slope
    wanted = run.options.delta or SHORT * run.options.tol**0.5 * slope
    return max(wanted / strictness, run.task.slope_error * slope)


def _radius(run: Run, coordinates: Coordinates, point: Point, share: float) -> float:
    reach = coordinates.distances(point.x) / coordinates.units
    return run.options.epsilon or share * float(reach @ reach / reach.size) ** 0.5


def _source(
    run: Run, merit: Merit, coordinates: Coordinates, stride: float, growth: int, keep: int
) -> Sampled:
    first = coordinates.units**2 * (stride * coordinates.length / coordinates.slope)
    return Sampled(run, merit, quasi_newton(first, run.options.memory), coordinates.units, growth, keep)


def overshoot(run: Run, point: Point) -> Point:
    """The end of a short quasi-Newton descent from `point`, which opens a second path for SQP."""
    coordinates = run.task.coordinates
    source = _source(run, merit_in(coordinates), coordinates, OVERSHOOT, OPENING_BUNDLE, 0)
    source.aim(_radius(run, coordinates, point, RADII[0]), _short(run, coordinates))
    return descend(run, source, point, OPENING).point


class Stages:
    """Each radius has so many `searches`. `seen` has the last `keep` points sampled for the verdict.

    `coordinates` are the task's, with the slopes where the last stage ended.
    """

    def __init__(
        self, run: Run, merit: Merit, point: Point, keep: int = 0, searches: float = math.inf
    ) -> None:
        self._run, self.merit, self._keep, self._searches = run, merit, keep, searches
        self.coordinates, self.seen = run.task.coordinates, list[Point]()
        self._radii = [max(RADII[0], run.task.slope_error)] * 2 if run.task.noise else list(RADII)
        self._sampled = _source(run, merit, self.coordinates, 1.0, 0, keep)
        self._verdict: Verdict | None = None  # the last that still stands
        self._begin_stage(point)

    def direction(self, point: Point) -> Direction | Verdict:
        while True:
            found = self._sampled.direction(point) if self._left else Verdict(Status.STALLED, point)
            if isinstance(found, Direction):
                self._left -= 1
                return found
            self._end_stage(found)
            if found.status != Status.STATIONARY or not self._radii:
                # Under constraints a verdict holds for one face alone, and so proves nothing.
                verdict = None if self._run.task.constrained else self._verdict
                return verdict or Verdict(Status.STALLED, point)
            self._begin_stage(point)

    def search(self, direction: Direction) -> Step:
        return self._sampled.search(direction)

    def update(self, direction: Direction, step: Step) -> None:
        self._sampled.update(direction, step)

    def _begin_stage(self, point: Point) -> None:
        run, self._left = self._run, self._searches
        if run.task.noise and self._verdict and (even := _evened(self.coordinates)) is not None:
            self.coordinates, self._sampled = even, _source(run, self.merit, even, 1.0, 0, self._keep)
        delta = _short(run, self.coordinates, STRICTNESS if self._verdict else 1.0)
        self._sampled.aim(_radius(run, self.coordinates, point, self._radii.pop(0)), delta)

    def _end_stage(self, found: Verdict) -> None:
        run, sampled, before, point = self._run, self._sampled, self.coordinates, found.point
        if found.status == Status.STATIONARY or self._verdict is None:
            self.seen = list(sampled.seen)
        slopes = slopes_near(run.evaluator, point, distances := before.distances(point.x))
        self.coordinates = in_units(before.units, before.length, slopes, before.row_scales, point.x)
        if found.status == Status.STATIONARY and sampled.delta <= DRIFT * _short(run, self.coordinates):
            unresolved = slopes @ (run.task.noise * distances + SHORT**2 * sampled.epsilon * before.units)
            self._verdict = found._replace(small=negligible(run.options.tol, point.fun, float(unresolved)))


def _evened(before: Coordinates) -> Coordinates | None:
    """Units in which the slopes are alike. Noise forbids a stricter test, and a weak one would look short."""
    units = np.where(before.slopes > 0, before.slope * reciprocal(before.slopes), before.units)
    if not (is_weak := units > SAME_UNITS * before.units).any():
        return None
    return in_units(
        np.where(is_weak, units, before.units), before.length, before.slopes, before.row_scales, before.x
    )
