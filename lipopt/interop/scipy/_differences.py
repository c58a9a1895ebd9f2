"""Finite differences for a function that may have kinks and noise.

A difference across a kink mixes the slopes of two pieces, in other shares for each variable, and the result
need not be a subgradient. So each Jacobian is tested along one more direction before it is used.
"""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from lipopt.interop.scipy import _noise
from lipopt.interop.scipy._region import Region

AGREEMENT = 1e-3  # the share of the slopes' size by which that test may miss
DEVIATIONS = 4  # and the multiple of the noise
SHIFT = 30  # steps from a kink to the point at which one piece is differenced
ATTEMPTS = 2
ROUNDING = 1e-12  # relative noise up to this is that of double precision
FELT = 0.01  # the share of a value by which a variable changes it, if it is not small in its own units
UNFIT = 30  # noise that has grown by this factor calls for other steps


def _direction(x: np.ndarray, attempt: int = 0) -> np.ndarray:
    """Entries of either sign and of a size from 1/2 to 1, which depend on `x` alone."""
    draws = np.random.default_rng([zlib.crc32(x.tobytes()), attempt]).uniform(-0.5, 0.5, x.size)
    return draws + np.copysign(0.5, draws)


class Differences:
    """The Jacobian of `values`. `step` is the user's own absolute step, and `relative_step` likewise."""

    def __init__(
        self,
        values: Callable[[np.ndarray], np.ndarray],
        region: Region,
        x: np.ndarray,
        here: np.ndarray,
        step: np.ndarray | None = None,
        relative_step: np.ndarray | None = None,
        floor: Any = 0.0,
    ) -> None:
        self._values, self._region, self._step, self._relative_step = values, region, step, relative_step
        with np.errstate(all="ignore"):
            self._least = self._least_sizes(x, here, floor)
            ways = self._sizes(x) * np.array([_direction(x), -_direction(x), _direction(x, 1)])
            self.noise = _noise.estimate(values, x, here, ways, region)

    def _least_sizes(self, x: np.ndarray, here: np.ndarray, floor: Any) -> np.ndarray:
        """A variable that passes through zero still needs a step, and its size at `x` tells its units.

        But a tiny entry may only stand for zero. It counts as large enough to move some value noticeably.
        """
        usual = np.minimum(self._region.upper - self._region.lower, 1.0)
        small = (x != 0) & (np.abs(x) < FELT * usual)
        if not small.any():
            return np.where(x == 0, usual, np.minimum(np.abs(x), usual))
        moves = self._region.towards(x, np.where(x == 0, 0.0, x * _noise.FAR))
        changes = np.abs(self._changes(x, here, moves)[0]) / _noise.FAR
        scale = np.maximum(np.maximum(np.abs(here), changes.max(axis=1)), floor)
        share = np.nan_to_num(changes / scale[:, None]).max(axis=0)
        sizes = np.minimum(np.abs(x) * np.where(small, np.maximum(FELT / share, 1.0), 1.0), usual)
        return np.where(x == 0, usual, sizes)

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(x), self._least)

    def retuned(self, x: np.ndarray, here: np.ndarray) -> "Differences | None":
        """Differences that are fitted to `x`, if these meet far more noise there or step far too wide."""
        floor = self.noise.level / self.noise.relative**0.5
        other = Differences(self._values, self._region, x, here, self._step, self._relative_step, floor)
        is_noisier = (other.noise.level > UNFIT * self.noise.level).any()
        is_noisier &= other.noise.relative > UNFIT * self.noise.relative
        return other if is_noisier or (UNFIT**2 * other._steps(x) < self._steps(x)).any() else None

    def _steps(self, x: np.ndarray) -> np.ndarray:
        if self._step is not None:
            return self._step * np.ones(x.size)
        return self._sizes(x) * (
            self.noise.relative**0.5 if self._relative_step is None else self._relative_step
        )

    def _changes(self, x: np.ndarray, here: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of the values for a step in each variable, and the steps as they were taken."""
        changes, taken = np.zeros((x.size, here.size)), np.zeros(x.size)
        ends = np.clip(x + steps, self._region.lower, self._region.upper)
        for i in np.flatnonzero(ends != x):
            point = x.copy()
            point[i] = ends[i]
            changes[i] = self._values(point if self._region.centre is None else self._region.pulled(point))
        usable = (ends != x) & np.isfinite(changes).all(axis=1)
        taken[usable] = (ends - x)[usable]
        return np.where(usable, (changes - here).T, 0.0), taken

    def _agrees(self, jacobian: np.ndarray, move: np.ndarray, change: np.ndarray) -> bool:
        noise = DEVIATIONS * self.noise.level * np.sqrt(move.size + 1)
        allowed = AGREEMENT * np.sqrt(jacobian**2 @ move**2) + noise
        return bool((np.abs(jacobian @ move - change) <= allowed).all())

    def _along(self, x: np.ndarray, move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = np.clip(x + move, self._region.lower, self._region.upper)
        return point - x, self._values(point)

    def jacobian(self, x: np.ndarray, here: np.ndarray) -> np.ndarray:
        """Forward differences if they pass the test, else central ones, else those of one nearby piece."""
        steps = self._steps(x)
        if not np.array_equal(inside := self._region.pulled(x, 2 * steps), x):
            x, here = inside, self._values(inside)
        ahead = self._region.towards(x, steps)
        rise, run = self._changes(x, here, ahead)
        test = np.abs(_direction(x)) * -ahead
        back, behind = self._along(x, self._region.towards(x, test))
        jacobian = _quotient(rise, run)
        is_exact = self.noise.relative < ROUNDING  # or else the noise could hide the error of a forward step
        if is_exact and (run != 0)[ahead != 0].all() and self._agrees(jacobian, back, behind - here):
            return jacobian
        fall, retreat = self._changes(x, here, -ahead)
        jacobian = _quotient(rise - fall, run - retreat)
        forth, beyond = self._along(x, -test)
        start, before = (
            (back, behind) if np.array_equal(np.sign(back), np.sign(test)) else self._along(x, test)
        )
        if not np.isfinite([before, beyond]).all() or self._agrees(jacobian, forth - start, beyond - before):
            return jacobian
        piece = self._of_one_piece(x, steps)
        return jacobian if piece is None else piece

    def _of_one_piece(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray | None:
        # An error in the slopes costs its square, and a kink's blur its length. This step balances the two.
        short = steps * self.noise.relative ** (1 / 6)
        for attempt in range(ATTEMPTS):
            shift = self._region.towards(x, SHIFT * short * _direction(x, attempt + 1))
            near = self._region.pulled(x + shift, short)
            here, ahead = self._values(near), self._region.towards(near, short)
            jacobian = _quotient(*self._changes(near, here, ahead))
            back, behind = self._along(near, np.abs(_direction(near)) * -ahead)
            if np.isfinite(here).all() and self._agrees(jacobian, back, behind - here):
                return jacobian
        return None


def _quotient(rise: np.ndarray, run: np.ndarray) -> np.ndarray:
    return rise / np.where(run == 0, 1.0, run)
