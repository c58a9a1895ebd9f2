"""The paper's source of directions: a bundle of subgradients sampled within epsilon of the point."""

import math
from collections import deque

from lipopt._matrices import EPS, Array
from lipopt.solvers.evaluator import Point
from lipopt.solvers.linesearch import Direction, Step, wolfe_search
from lipopt.solvers.loop import Run, Verdict
from lipopt.solvers.merit import Merit
from lipopt.solvers.metric import Metric
from lipopt.solvers.result import Status
from lipopt.solvers.sampled.bundle import Bundle
from lipopt.solvers.sampled.face import Face

# In exact arithmetic n + 1 subgradients are enough. The search gives up after this many for each, plus some.
GROWTH_PER_VARIABLE, GROWTH, MOST_GROWTH = 2, 50, 5000
# Slopes that are differences tell nothing apart on a much finer scale than epsilon.
BISECTIONS, BLURRED_BISECTIONS = 30, 4
# A trial point where f is not finite is tried again this much nearer, this many times.
RETREAT, RETREATS = 0.7, 12


class Sampled:
    """`units` gives the variables' natural sizes; `epsilon` and `delta` are measured in them.

    `growth` limits the subgradients gathered at one point. `seen` has the last `keep` of their points.
    Steps stay on a face of the polyhedron, so under constraints a verdict holds for that face alone.
    """

    def __init__(
        self, run: Run, merit: Merit, metric: Metric, units: Array, growth: int = 0, keep: int = 0
    ) -> None:
        self._run, self._evaluator, self.merit = run, run.evaluator, merit
        self._metric, self._units = metric, units
        self.seen: deque[Point] = deque(maxlen=keep)
        self._face = Face(run.task.polyhedron, units)
        self._bundle = Bundle(run, metric, self._face)
        self._growth = growth or min(GROWTH + GROWTH_PER_VARIABLE * units.size, MOST_GROWTH)
        self._widest = float(units.max())

    def aim(self, epsilon: float, delta: float) -> None:
        """Set the sampling radius, and the length at which a vector is short. The metric is kept."""
        self.epsilon, self.delta = epsilon, delta

    def direction(self, point: Point) -> Direction | Verdict:
        while True:
            found = self._from_the_bundle(point)
            if found is not None:
                return found
            if self._metric.fresh:
                return self._verdict(Status.STALLED, point)
            self._metric.reset()  # its ill-conditioning is what makes BFGS fast, so only now

    def _verdict(self, status: Status, point: Point) -> Verdict:
        return Verdict(status, point, _length(self._bundle.v), self.epsilon * self._widest)

    def _from_the_bundle(self, point: Point) -> Direction | Verdict | None:
        """Grow the bundle until a step of epsilon decreases f enough, or v is short. None if neither."""
        bundle, merit, c1 = self._bundle, self.merit, self._run.options.c1
        bundle.restart(point.gradient(merit.seed))
        self.seen.clear()
        self.seen.append(point)
        for _ in range(self._growth):
            if _length(bundle.v * self._units) <= self.delta:
                return self._verdict(Status.STATIONARY, point)
            length = _length(bundle.scaled / self._units)
            d = bundle.scaled / -length
            slope = float(bundle.v @ d)
            if not slope < 0:
                return None
            room = self._face.room(point.x, d, self.epsilon)
            if room is None:
                bundle.restart(point.gradient(merit.seed))
                continue
            near = self._finite_step(point, d, self.epsilon)
            change = merit(near.point) - merit(point)
            if change <= c1 * near.length * slope and change < 0:
                measures = _length(bundle.v), self.epsilon * self._widest, len(bundle)
                return Direction(point, d, slope, *measures, near, min(max(length, near.length), room), room)
            rising = self._increasing_point(point, d, c1 * slope, near)
            if rising is None or not bundle.add(rising.gradient(merit.seed)):
                return None
            self.seen.append(rising)
        return None

    def _finite_step(self, point: Point, d: Array, length: float, beyond: float = 0.0) -> Step:
        for _ in range(RETREATS):
            trial = self._evaluator.peek(point.x + length * d)
            if trial.fun < math.inf:
                break
            length = beyond + RETREAT * (length - beyond)
        return Step(length, trial)

    def _increasing_point(self, point: Point, d: Array, rate: float, end: Step) -> Point | None:
        """A point within epsilon whose slope along d is at least `rate`.

        h(t) = f(x + t d) - rate t is higher at the end than at 0, so bisect, keeping a half where it rises.
        """
        low, trial, merit = 0.0, end, self.merit
        for _ in range(BLURRED_BISECTIONS if self._evaluator.task.noise else BISECTIONS):
            if trial.point.fun == math.inf:
                return None
            if (rising := self._evaluator.completed(trial.point)).gradient(merit.seed) @ d >= rate:
                return rising
            if trial is not end:
                if merit(trial.point) - rate * trial.length < merit(end.point) - rate * end.length:
                    low = trial.length
                else:
                    end = trial
            if (end.length - low) * -rate <= EPS**2 * abs(merit(point)):
                return None
            trial = self._finite_step(point, d, (low + end.length) / 2, low)
        return None

    def search(self, direction: Direction) -> Step:
        return wolfe_search(self._evaluator, self.merit, direction, self._run.options, self._run.horizon)

    def update(self, direction: Direction, step: Step) -> None:
        s = step.point.x - direction.origin.x
        y = self._face.slope(step.point.gradient(self.merit.seed)) - self._bundle.v
        if s @ y > EPS * _length(s / self._units) * _length(y * self._units):
            self._metric.update(s, y)


def _length(vector: Array) -> float:
    return math.sqrt(vector @ vector)
