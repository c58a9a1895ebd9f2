"""Settling the ties of a sweep: a direction and the rounding errors go through the steps together."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lipopt._matrices import EPS, Array, finite
from lipopt.expr.compiler import scalar
from lipopt.expr.compiler.recursion import Recursion
from lipopt.expr.compiler.schedule import DEEP
from lipopt.expr.compiler.wiring import Step, Sweep, Wiring
from lipopt.expr.ops.base import Columnwise
from lipopt.expr.ops.kinks import Hinge, Ranked, Where

SIGN_SEED = 1963


def largest(values: Array) -> float:
    """The size of the largest finite entry."""
    return float(finite(np.abs(values)).max())


@lru_cache(maxsize=4)
def _random_signs(count: int) -> Array:
    return np.random.default_rng(SIGN_SEED).choice([-1.0, 1.0], count)


class _Found(NamedTuple):
    """What the forward sweep found for one step."""

    op: Columnwise
    z: Array
    u: Array
    slopes: Array

    def settled(self, along: Array, error: Array) -> Array:
        return finite(1.0 * self.op.settle(self.z, self.u, self.slopes, along, error))


def _tangents(
    loop: Recursion, outer: Sequence[Array], found: Sequence[_Found], errors: Sequence[Array]
) -> list[Array]:
    """The change of a recursion's arguments along a direction, with each tie settled as it is reached."""

    def pushed(step: int, own: slice, along: Array) -> Array:
        op, z, u, slopes = found[step]
        return op.push(
            finite(op.settle(z[:, own], u[own], slopes[:, own], along, errors[step][:, own])), along
        )

    def slopes_if(change: float) -> list[float]:
        tables = [each.settled(np.full(each.z.shape, change), error) for each, error in zip(found, errors)]
        return loop.flat(tables).tolist()  # type: ignore[no-any-return]

    if not loop.is_narrow:
        return loop.by_wave(outer, pushed)
    below, above = slopes_if(-1.0), slopes_if(1.0)
    rules, outer = [], list(outer)
    for number, ((op, z, u, _), error) in enumerate(zip(found, errors)):
        if type(op).settle is Columnwise.settle:
            rules.append(scalar.linear_rule(above, len(z)))
        elif isinstance(op, Hinge):
            rules.append(scalar.hinge_rule(below, above))
        elif isinstance(op, Where):
            rules.append(scalar.where_rule(below, slopes_if(0.0), above))
        elif isinstance(op, Ranked) and op.rank == 0:  # a maximum changes as the fastest of its tied pieces
            is_tied = u - z <= error + error[z.argmax(axis=0), np.arange(u.size)]
            outer[number] = np.where(is_tied | ~np.isfinite(u), outer[number], -np.inf)
            rules.append(scalar.largest_rule(len(z)))
        else:
            rules.append(loop.for_one_column(number, pushed))
    return loop.by_column(outer, rules)


class _Settling:
    """The change along the direction, and the rounding error, of each entry of the tape so far."""

    def __init__(
        self,
        steps: Sequence[Step],
        wiring: Wiring,
        cancelled: Array,
        sweep: Sweep,
        direction: Array,
        deep: bool,
    ) -> None:
        self._steps, self._wiring, self._sweep = steps, wiring, sweep
        self._cancelled = cancelled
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
        # Large constants often cancel exactly, as two Unix times do. So their error is held to the screen.
        doubt += np.minimum(self._cancelled[step.arguments], step.screen)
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
        if op.kinked and len(doubt) > 1:
            # The value may come from another piece than the slopes, which give their own by Euler's identity.
            chosen = op.push(slopes, finite(self._sweep.arguments[number]))
            self._error[results] += finite(np.abs(self._sweep.tape[results] - chosen))
        if op.curved:
            self._error[results] += EPS * self._size[results]

    def recursion(self, loop: Recursion) -> None:
        sweep, numbers = self._sweep, loop.numbers
        found = [
            _Found(s.op, sweep.arguments[k], sweep.tape[s.results], sweep.slopes[k])
            for k, s in zip(numbers, loop.steps)
        ]
        outer = [self._along(k).copy() for k in numbers]
        branches = [
            each.settled(each.z, np.zeros(each.z.shape)) for each in found
        ]  # those that gave the values
        self._follow(loop, branches, outer)
        doubts = [self._doubt(k) for k in numbers]
        tangents = [self._along(k) for k in numbers]
        # Most ties pass on the same change whichever way they fall, and the linear sweep is then right.
        if any(
            each.op.push(each.settled(along, doubt) - branch, along).any()
            for each, branch, along, doubt in zip(found, branches, tangents, doubts)
        ):
            tangents = _tangents(loop, outer, found, doubts)
        for number, along, doubt in zip(numbers, tangents, doubts):
            self._choose(number, finite(along), doubt)

    def _follow(self, loop: Recursion, slopes: Sequence[Array], outer: Sequence[Array]) -> None:
        """Carry the direction and the errors through a recursion, on the branches that `slopes` give.

        The errors keep their signs on the way: once all alike, and once at random. A bound from sizes alone
        would double at each step of `level - pos(level - capacity)`.
        """
        changes, errors = [], []
        for number, step, slope, along in zip(loop.numbers, loop.steps, slopes, outer):
            own = EPS * finite(self._size[step.results]) if step.op.curved else 0.0
            changes.append(step.op.push(slope, along))
            errors.append(step.op.push(np.abs(slope), self._doubt(number)) + own)
        error = np.concatenate(errors)
        sources = np.column_stack([np.concatenate(changes), error, error * _random_signs(error.size)])
        change, alike, mixed = loop.solve(slopes, sources, magnitudes=False).T
        self._tangent[loop.results] = finite(change)
        self._error[loop.results] = np.maximum(np.maximum(np.abs(alike), np.abs(mixed)), error)


def settle(
    steps: Sequence[Step],
    stages: Sequence[int | Recursion],
    wiring: Wiring,
    cancelled: Array,
    sweep: Sweep,
    direction: Array,
) -> None:
    """Give `sweep` the slopes that hold just along `direction`. `cancelled` is the error of each offset."""
    deep = len(steps) >= DEEP or any(isinstance(stage, Recursion) for stage in stages)
    settling = _Settling(steps, wiring, cancelled, sweep, direction, deep)
    for stage in stages:
        if isinstance(stage, int):
            settling.step(stage)
        else:
            settling.recursion(stage)
