"""How much of a function's value is noise, read from a table of differences along a short line.

See Moré and Wild, "Estimating computational noise" (2011).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lipopt.interop.scipy._region import Region

Values = Callable[[np.ndarray], np.ndarray]

EPS = float(np.finfo(float).eps)
# The distances between points, relative to the variables' sizes. A longer one is tried while values repeat.
SPACINGS = (1e-7, 1e-5, 1e-3)
# Uneven, so that rounding errors do not fall in step with the points.
OFFSETS = np.array([0.0, 1.13, 1.91, 3.07, 4.19, 4.83, 6.02])
DEGREE = 2  # of the polynomial that stands for the function along the line
FAR = 0.05  # the relative distance over which the function's own variation is measured


class Noise(NamedTuple):
    level: np.ndarray  # the standard deviation of each value
    relative: float  # the largest share that this is of a value's change over the variables' sizes


_BASIS = np.vander(OFFSETS, DEGREE + 1)
_RESIDUALS = np.eye(OFFSETS.size) - _BASIS @ np.linalg.pinv(_BASIS)


def _level(
    values: Values, x: np.ndarray, here: np.ndarray, way: np.ndarray, region: Region, moves: np.ndarray
) -> np.ndarray:
    """What a low polynomial leaves of the values along a line. Those that `moves` marks are not constant."""
    for spacing in SPACINGS:
        step = region.towards(x, OFFSETS[-1] * spacing * way) / OFFSETS[-1]
        table = np.array([here, *(values(region.pulled(x + offset * step)) for offset in OFFSETS[1:])])
        table = np.where(np.isfinite(table).all(axis=0), table - here, 0.0)
        repeats = (np.diff(table, axis=0) == 0).sum(axis=0) > OFFSETS.size // 2
        if not moves.any() or not repeats[moves].all():
            break
    level = np.linalg.norm(_RESIDUALS @ table, axis=0) / math.sqrt(OFFSETS.size - DEGREE - 1)
    return np.maximum(level, EPS * np.abs(np.nan_to_num(here, posinf=0.0)))


def estimate(values: Values, x: np.ndarray, here: np.ndarray, ways: np.ndarray, region: Region) -> Noise:
    """The noise near `x`, where `values` gives `here`. The rows of `ways` have the variables' sizes."""
    room = OFFSETS[-1] * SPACINGS[0] * np.abs(ways[0])
    points = [region.pulled(x + region.towards(x, FAR * way), room) for way in ways]
    around = np.array([values(point) for point in points])
    changes = np.nan_to_num(np.abs(around - here), posinf=0.0).max(axis=0)
    # Along a random direction the variables' effects cancel, down to about the root of their number.
    variation, moves = changes / FAR * math.sqrt(x.size), changes > 0
    # The line begins a little way off, since zeros and round numbers hide rounding, and ties add kinks.
    if np.isfinite(around[0]).all():
        x, here = points[0], around[0]
    level = _level(values, x, here, ways[0], region, moves)
    if (level > SPACINGS[0] * variation)[moves].any():  # a kink would show on one side alone
        level = np.minimum(level, _level(values, x, here, -ways[0], region, moves))
    return Noise(level, min(float(np.max(level[moves] / variation[moves], initial=EPS)), FAR**2))
