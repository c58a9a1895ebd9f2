"""How much of a function's value is noise, read from a table of differences along a short line.

See Moré and Wild, "Estimating computational noise" (2011).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lipopt.interop.scipy._region import Region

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


def estimate(
    values: Callable[[np.ndarray], np.ndarray], x: np.ndarray, way: np.ndarray, region: Region
) -> Noise:
    """The noise of `values` near `x`. `way` is a direction whose entries have the variables' sizes."""
    x = region.pulled(x, OFFSETS[-1] * SPACINGS[0] * np.abs(way))
    here, far = values(x), values(region.pulled(x + region.towards(x, FAR * way)))
    moves = np.isfinite(far) & (far != here)
    for spacing in SPACINGS:
        step = region.towards(x, OFFSETS[-1] * spacing * way) / OFFSETS[-1]
        table = np.array([here, *(values(region.pulled(x + offset * step)) for offset in OFFSETS[1:])])
        table = np.where(np.isfinite(table).all(axis=0), table - here, 0.0)
        is_silent = (np.diff(table, axis=0) == 0).sum(axis=0) > OFFSETS.size // 2
        if not moves.any() or not is_silent[moves].all():
            break
    level = np.linalg.norm(_RESIDUALS @ table, axis=0) / math.sqrt(OFFSETS.size - DEGREE - 1)
    level = np.maximum(level, EPS * np.abs(np.nan_to_num(here, posinf=0.0, neginf=0.0)))
    variation = np.maximum(
        np.abs(table[-1]) / (OFFSETS[-1] * spacing), np.where(moves, np.abs(far - here), 0) / FAR
    )
    return Noise(level, float(np.max(level[moves] / variation[moves], initial=EPS)))
