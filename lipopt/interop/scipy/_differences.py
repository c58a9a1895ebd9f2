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
LEFT = 1e-9  # the share that a solve may leave of an entry that belongs at zero. It tells no units.
FELT = 0.01  # the share of a value by which a variable changes it, if it is not small in its own units
VISIBLE = 100  # times the error of the largest slope, which every other slope should be
UNFIT = 30  # noise or steps that are off by this factor call for another solve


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
        zero: Any = 0.0,
    ) -> None:
        self._values, self._region, self._step, self._relative_step = values, region, step, relative_step
        self._usual = np.minimum(region.upper - region.lower, 1.0)
        # A variable that passes through zero still needs a step, and its size here tells its units.
        self._least = np.where(np.abs(x) <= zero, self._usual, np.minimum(np.abs(x), self._usual))
        with np.errstate(all="ignore"):
            self.noise = self._noise_at(x, here)
            if (sizes := self._felt_sizes(x, here, floor)) is not None:
                self._least = sizes
                self.noise = self._noise_at(x, here)

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(x), self._least)

    def _noise_at(self, x: np.ndarray, here: np.ndarray) -> _noise.Noise:
        ways = self._sizes(x) * np.array([_direction(x), -_direction(x), _direction(x, 1)])
        return _noise.estimate(self._values, x, here, ways, self._region)

    def _felt_sizes(self, x: np.ndarray, here: np.ndarray, floor: Any) -> np.ndarray | None:
        """Larger least sizes, if some variable's step would be lost in the noise and give a slope of zero.

        A tiny entry may only stand for zero, and a variable may have far less effect than the others.
        """
        sizes, level = self._sizes(x), self.noise.level[:, None]
        changes = np.abs(self._changes(x, here, self._region.towards(x, _noise.FAR * sizes))[0])
        changes, strongest = (np.maximum(changes, level) / _noise.FAR, changes.max(axis=1) / _noise.FAR)

        def shares(scale: np.ndarray) -> np.ndarray:
            return np.nan_to_num(changes / scale[:, None], posinf=0.0).max(axis=0, initial=0.0)

        of_value = shares(np.maximum(np.maximum(np.abs(here), strongest), floor))
        wanted = np.where(sizes < FELT * self._usual, np.minimum(sizes * FELT / of_value, self._usual), 0.0)
        growth = min(VISIBLE * self.noise.relative**0.5, 10 * FELT) / shares(strongest)
        is_weak = (growth > 1) & (growth < np.inf) & (changes > level / _noise.FAR).any(axis=0)
        wanted = np.maximum(wanted, np.where(is_weak, sizes * growth, 0.0))
        wanted = np.minimum(np.nan_to_num(wanted), self._region.upper - self._region.lower)
        return np.where(wanted > sizes, wanted, self._least) if (wanted > 2 * sizes).any() else None

    def retuned(self, x: np.ndarray, here: np.ndarray, stalled: bool) -> "Differences | None":
        """Differences that are fitted to `x`, if the noise or the steps of these are far from theirs."""
        floor = self.noise.level / self.noise.relative**0.5
        zero = LEFT * self._least
        other = Differences(self._values, self._region, x, here, self._step, self._relative_step, floor, zero)
        old, new = self.noise, other.noise
        is_noisier = (new.level > UNFIT * old.level).any() and new.relative > UNFIT * old.relative
        is_noisier |= stalled and new.relative > 2 * old.relative
        is_quieter = old.relative > max(UNFIT**0.5 * new.relative, ROUNDING)
        factor = UNFIT if new.relative > ROUNDING else UNFIT**2  # exact values leave more room
        ours, theirs = self._steps(x), other._steps(x)
        is_unfit = ((ours > factor * theirs) | (theirs > factor * ours)).any()
        return other if is_noisier or is_quieter or is_unfit else None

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
