"""Settling the ties of a sweep: a direction and the rounding errors go through the steps together."""

from collections.abc import Sequence

import numpy as np

from lipopt._matrices import EPS, Array, finite
from lipopt.expr.compiler.recursion import Recursion, Tables
from lipopt.expr.compiler.schedule import DEEP
from lipopt.expr.compiler.wiring import Step, Sweep, Wiring


def largest(values: Array) -> float:
    """The size of the largest finite entry."""
    return float(finite(np.abs(values)).max())


class _Settling:
    """The change along the direction, and the rounding error, of each entry of the tape so far."""

    def __init__(
        self, steps: Sequence[Step], wiring: Wiring, sweep: Sweep, direction: Array, deep: bool
    ) -> None:
        self._steps, self._wiring, self._sweep = steps, wiring, sweep
        self._tangent, self._error = np.zeros(sweep.tape.size), np.zeros(sweep.tape.size)
        self._tangent[: direction.size] = direction
        self._size = np.abs(sweep.tape)
        # Through many levels a bound on the error grows without limit, and no longer tells what is tied. So
        # it is held to the screen, by which the sweep looked for ties.
        self._scale = 1 + largest(sweep.tape) if deep else None

    def _along(self, number: int) -> Array:
        return self._wiring.reads[number].linear(self._tangent).reshape(self._steps[number].shape)

    def _doubt(self, number: int) -> Array:
        """The rounding error of a step's arguments."""
        step, read = self._steps[number], self._wiring.magnitudes.reads[number]
        doubt = read.linear(self._error) + self._wiring.rounding[step.arguments] * read(self._size)
        if self._scale is not None:
            doubt = np.minimum(doubt, step.screen * self._scale)
        return finite(doubt).reshape(step.shape)

    def _choose(self, number: int, along: Array, doubt: Array) -> Array:
        """Settle a step's ties, and pass the direction on. Returns its finite slopes."""
        step, sweep = self._steps[number], self._sweep
        z, u = sweep.arguments[number], sweep.tape[step.results]
        sweep.slopes[number] = step.op.settle(z, u, sweep.slopes[number], along, doubt)
        slopes = finite(sweep.slopes[number])
        self._tangent[step.results] = finite(step.op.push(slopes, along))
        return slopes

    def step(self, number: int) -> None:
        op, _, _, results, _ = self._steps[number]
        doubt = self._doubt(number)
        slopes = self._choose(number, self._along(number), doubt)
        # A kink only picks among its arguments, but a tied piece's error survives whichever it picks.
        self._error[results] = op.push(op.steepest(slopes) if len(doubt) == 1 else np.abs(slopes), doubt)
        if op.curved:
            self._error[results] += EPS * self._size[results]

    def recursion(self, loop: Recursion) -> None:
        sweep, numbers = self._sweep, loop.numbers
        found = [
            Tables(sweep.arguments[k], sweep.tape[self._steps[k].results], sweep.slopes[k]) for k in numbers
        ]
        self._error[loop.results] = loop.errors(found, [self._doubt(k) for k in numbers])
        doubts = [self._doubt(k) for k in numbers]
        tangents = loop.tangents([self._along(k) for k in numbers], found, doubts)
        for number, along, doubt in zip(numbers, tangents, doubts):
            self._choose(number, finite(along), doubt)


def settle(
    steps: Sequence[Step], stages: Sequence[int | Recursion], wiring: Wiring, sweep: Sweep, direction: Array
) -> None:
    """Give `sweep` the slopes that hold just along `direction`."""
    deep = len(steps) >= DEEP or any(isinstance(stage, Recursion) for stage in stages)
    settling = _Settling(steps, wiring, sweep, direction, deep)
    for stage in stages:
        if isinstance(stage, int):
            settling.step(stage)
        else:
            settling.recursion(stage)
