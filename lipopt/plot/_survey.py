"""An objective of one or two unknowns, with its kinks and constraints, sampled over a window."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lipopt._errors import DomainError, ModelError, OptionError
from lipopt._matrices import Array
from lipopt.expr import graph
from lipopt.expr.comparisons import Constraint
from lipopt.expr.data import to_array
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Variable
from lipopt.expr.subdifferential.restriction import restricted
from lipopt.plot._kinks import TREND, Kinks, find_kinks

RESOLUTION = {1: 1001, 2: 101}  # points along an axis, by dimension: under a second for a small formula
MARGIN = 0.2  # around a path, as a share of its extent
THINNEST = 0.25  # the least extent of a path along one axis, as a share of its size there or of its length
BEYOND_BOUNDS = 0.04  # the share of a window that shows what a bound cuts off


def entry_names(variables: Sequence[Variable], mend: str) -> list[str]:
    """A name for each of the one or two entries that a picture has axes for."""
    count = sum(variable.size for variable in variables)
    if count not in RESOLUTION:
        raise ModelError(f"A picture needs one or two unknowns, but there are {count}. {mend}")
    return [
        f"{part}({variable.name})" if part else variable.name + (str(list(index)) if index else "")
        for variable in variables
        for index, part in graph.entries_of(variable)
    ]


def bounds_of(variables: Sequence[Variable]) -> Array:
    """A row (lower, upper) for each entry. A window has the same form."""
    return np.vstack([np.column_stack([v._lower, v._upper]) for v in variables])


def _trimmed(window: Array, bounds: Array) -> Array:
    beyond = BEYOND_BOUNDS * np.diff(np.clip(window, bounds[:, :1], bounds[:, 1:]))
    return np.clip(window, bounds[:, :1] - beyond, bounds[:, 1:] + beyond)


def window_around_values(variables: Sequence[Variable]) -> Array:
    """From bound to bound, and on an open side far enough to show both the value and zero."""
    bounds = bounds_of(variables)
    values = np.concatenate([np.zeros(v.size) if v.value is None else v._flat() for v in variables])
    centre = np.clip(values, *bounds.T)[:, None]
    window = centre + 2 * np.maximum(np.abs(centre), 1.0) * [-1, 1]
    window = np.where(np.isfinite(bounds), bounds, window)
    return _trimmed(window + np.diff(window) * np.isfinite(bounds) * [-1, 1], bounds)


def window_around_path(points: Array, variables: Sequence[Variable]) -> Array:
    low, high = points.min(axis=0), points.max(axis=0)
    extent, size = high - low, np.abs(points).max(axis=0)
    least = THINNEST * np.where(size > extent, np.minimum(size, extent.max() or np.inf), extent)
    half = (0.5 + MARGIN) * np.maximum(extent, least)
    half[half <= np.spacing(1.0) * half.max()] = half.max() or 1.0
    window = (low + high)[:, None] / 2 + half[:, None] * [-1, 1]
    return _trimmed(window, bounds_of(variables))


def checked_window(limits: Any, dimension: int) -> Array:
    window = to_array(limits, "limits")
    if window.shape not in ((2,), (dimension, 2)) or not (np.diff(window) > 0).all():
        raise OptionError(
            f"limits must be (low, high) with low < high, or one such pair for each of the {dimension} "
            f"unknowns, not {window.tolist()}."
        )
    return np.broadcast_to(window, (dimension, 2))


class Survey(NamedTuple):
    """Tables are indexed by the first unknown, then the second."""

    ticks: Array  # a row for each unknown
    values: Array  # NaN where the objective is not finite
    kinks: Kinks  # in the unknowns' own units
    heights: Array  # the objective at `kinks.points`
    excess: Array  # positive where an inequality is broken
    equalities: Array  # a table for each; it holds where that is zero


def _ticks(window: Array, bounds: Array, resolution: Any) -> Array:
    count = RESOLUTION[len(window)] if resolution is None else resolution
    if not isinstance(count, numbers.Integral) or count <= TREND:
        raise OptionError(f"resolution must be a whole number above {TREND}, not {resolution!r}.")
    inside = np.clip(window, bounds[:, :1], bounds[:, 1:])
    if not (np.diff(inside) > 0).all():
        raise ModelError(
            f"The bounds {bounds.tolist()} leave nothing to draw within {window.tolist()}. Widen them, or "
            "give other limits."
        )
    return np.linspace(inside[:, 0], inside[:, 1], int(count), axis=1)


@np.errstate(all="ignore")
def survey(
    objective: Expression,
    constraints: Sequence[Constraint],
    variables: Sequence[Variable],
    window: Array,
    resolution: Any,
) -> Survey:
    """No point outside the variables' bounds is evaluated."""
    ticks = _ticks(window, bounds_of(variables), resolution)
    dimension, count = ticks.shape
    low, high = ticks[:, 0], ticks[:, -1]
    step = (high - low) / (count - 1)
    program = restricted([objective, *(constraint._excess for constraint in constraints)], variables)
    is_equal = np.array([c._relation == "==" for c in constraints for _ in range(c._excess.size)], dtype=bool)
    seed = np.eye(1, 1 + is_equal.size)[0]

    def sample(place: Array) -> Array:
        """The gradient per grid step, the value, the worst inequality and each equality."""
        sweep = program.forward(np.minimum(low + step * place, high))
        value, excess = sweep.outputs[0], sweep.outputs[1:]
        slope = step * program.gradient(sweep, seed) if np.isfinite(value) else step * np.nan
        return np.concatenate([slope, [value, excess[~is_equal].max(initial=-np.inf)], excess[is_equal]])

    table = np.apply_along_axis(sample, 0, np.indices([count] * dimension))
    values = np.where(np.isfinite(table[dimension]), table[dimension], np.nan)
    if np.isnan(values).all():
        raise DomainError(f"{objective} is not finite anywhere within {window.tolist()}. Give other limits.")
    points, segments = find_kinks(
        lambda place: sample(place)[:dimension], np.moveaxis(table[:dimension], 0, -1)
    )
    heights = np.array([sample(point)[dimension] for point in points])
    kinks = Kinks(low + step * points, low + step * segments)
    return Survey(ticks, values, kinks, heights, table[dimension + 1], table[dimension + 2 :])
