"""The merit function: the objective, plus an exact penalty on the nonlinear constraints.

A merit never changes. A retry chooses the first weight, and then `sqp/penalty.py` alone steers it.
"""

import math
from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, largest
from lipopt.solvers.coordinates import Coordinates
from lipopt.solvers.evaluator import Point

# The first weight is this many times the objective's steepest slope.
FIRST_WEIGHT = 10.0


class Merit(NamedTuple):
    weight: float
    row_scales: Array  # turn the violations into distances
    seed: Array  # the weight of each of the program's outputs

    def __call__(self, point: Point) -> float:
        if point.fun == math.inf or not self.row_scales.size:
            return point.fun
        return float(self.seed @ point.sweep.outputs)

    def violation(self, point: Point) -> float:
        return float(point.violations @ self.row_scales)


def first_weight(coordinates: Coordinates) -> float:
    return FIRST_WEIGHT * (float(largest(coordinates.slopes * coordinates.units, 0.0)) or 1.0)


def merit_in(coordinates: Coordinates, weight: float | None = None) -> Merit:
    weight = first_weight(coordinates) if weight is None else weight
    return Merit(weight, coordinates.row_scales, np.concatenate([[1.0], weight * coordinates.row_scales]))
