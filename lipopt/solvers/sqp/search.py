"""The search along a QP's step. It is lengthened if it gains, and else corrected, and only then shortened."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from lipopt._matrices import Array
from lipopt.solvers.evaluator import Point
from lipopt.solvers.linesearch import MAX_TRIALS, Direction, Step
from lipopt.solvers.loop import Run
from lipopt.solvers.merit import Merit

# A trial is cheap beside a QP, so a step doubles while this share of its slope is left. At a double root,
# where Newton's step only halves the error, that finds the root.
EAGER = 0.3
# Second-order corrections of one step. Each must take away this share of what the trial before it missed by.
CORRECTIONS, PROGRESS = 6, 0.5


class Search(NamedTuple):
    run: Run
    merit: Merit
    direction: Direction
    level: float  # the merit at the origin
    correct: Callable[[Point, float], Array | None]

    def step(self, noise: float, shortest: float) -> Step:
        """`noise` is the rounding in a change of the merit. No share below `shortest` is tried."""
        direction, evaluator = self.direction, self.run.evaluator
        first = direction.known.point if direction.known else self._trial(direction.d)
        if self._decreases(1.0, first):
            return self._lengthened(Step(1.0, evaluator.completed(first)))
        if -direction.slope <= noise:  # no gain could be seen, so only a loss counts
            first = evaluator.completed(first)  # if it is feasible, its penalty is only rounding
            if (first.fun if first.feasible else self.merit(first)) < self.level + noise:
                return Step(1.0, first)
            return Step(0.0, direction.origin, (first,))
        point, bend = self._corrected(first, partial(self._decreases, 1.0))
        if point is not None:
            return Step(1.0, evaluator.completed(point), (first,))
        return self._shortened(first, bend, max(shortest, noise / -direction.slope))

    def polished(self, step: Step) -> Step:
        """A full step, corrected though it gained. Just off a valley's floor, curvature keeps steps short."""
        level = self.merit(step.point)
        point, _ = self._corrected(step.point, lambda trial: self.merit(trial) < level)
        return step if point is None else step._replace(point=self.run.evaluator.completed(point))

    def projected(self, step: Step) -> Step:
        """The step, put back on the linear constraints if an inexact QP has let it drift off them."""
        point = step.point
        if point.feasible or self.run.task.is_on_the_polyhedron(point.x):
            return step
        return step._replace(point=self.run.nearest(point.x) or point)

    def _trial(self, d: Array) -> Point:
        return self.run.evaluator.peek(self.direction.origin.x + d)

    def _decreases(self, length: float, trial: Point) -> bool:
        return self.direction.decreases(length, self.merit(trial) - self.level, self.run.options.c1)

    def _lengthened(self, step: Step) -> Step:
        """A longer step may not buy its gain with violation: the run would blame that on the penalty."""
        run, merit, direction = self.run, self.merit, self.direction
        steep = min(run.options.c2, EAGER) * direction.slope
        for _ in range(MAX_TRIALS):
            length, point, _ = step
            is_flat = length >= direction.longest or point.gradient(merit.seed) @ direction.d >= steep
            if is_flat or run.horizon.is_passed(point):
                break
            length = min(2 * length, direction.longest)
            if not self._decreases(length, trial := self._trial(length * direction.d)):
                return step._replace(rejected=(trial,))
            trial = run.evaluator.completed(trial)
            if merit(trial) > merit(point) or run.evaluator.rank(trial) > run.evaluator.rank(point):
                break
            step = Step(length, trial)
        return step

    def _corrected(self, first: Point, will_do: Callable[[Point], bool]) -> tuple[Point | None, Array | None]:
        """A corrected point that will do, if one is found; and the first correction, if any."""
        predicted, trial, bend = self.level + self.direction.slope, first, None
        error = first_error = self.merit(first) - predicted
        for _ in range(CORRECTIONS):
            if (d := self.correct(trial, first_error)) is None:
                break
            bend = d - self.direction.d if bend is None else bend
            if will_do(trial := self._trial(d)):
                return trial, bend
            before, error = error, self.merit(trial) - predicted
            if not error < (1 - PROGRESS) * before:
                break
        return None, bend

    def _shortened(self, first: Point, bend: Array | None, shortest: float) -> Step:
        """Backtracking, along the step and along the arc that the first correction bends it to."""
        d, length, last = self.direction.d, 1.0, list[Point]()
        while length > shortest:
            trial = self._trial((length := length / 2) * d)
            if bend is not None:
                trial = min(trial, self._trial(length * (d + length * bend)), key=self.merit.__call__)
            if self._decreases(length, trial):
                return Step(length, self.run.evaluator.completed(trial), (first, *last))
            last = [trial]
        return Step(0.0, self.direction.origin, (first, *last))
