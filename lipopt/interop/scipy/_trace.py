"""Finding a function's formula by calling it on a Variable, and checking that against real calls."""

import numpy as np

import lipopt as lo
from lipopt.interop.scipy._entries import unwrapped, wrapped
from lipopt.interop.scipy._numeric import Function

# Besides the start, a trace is checked at a point this far from it, for each radius, relative to its size.
RADII, SEED = (0.01, 0.3, 1.0), 0
# A trace adds up in its own order. It may differ by this share of the value, and, since a value near zero
# comes from cancellation, by this share of the typical value at the checked points.
RELATIVE, OF_TYPICAL = 1e-8, 1e-10


class Untraceable(Exception):
    """Says why a function has no formula."""


def _points(start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    random = np.random.default_rng(SEED)
    reaches = [radius * np.maximum(np.abs(start), 1.0) for radius in RADII]
    boxes = [(np.maximum(start - reach, lower), np.minimum(start + reach, upper)) for reach in reaches]
    return [start, *(np.clip(random.uniform(*box), *box) for box in boxes)]


def _formula(function: Function, x: lo.Variable) -> lo.Expression:
    """Call on `x` itself, and failing that on an object array, which `np.asarray` and assignment accept."""
    reasons = []
    for argument in (lambda: x, lambda: wrapped(x)):
        try:
            return lo.as_expression(unwrapped(function.fun(argument(), *function.args))).flatten()
        except Exception as error:  # it has run on real numbers, so the stand-in is at fault
            reasons.append(f"{type(error).__name__}: {error}")
    raise Untraceable(reasons[0])


class Trace:
    """`expression` is the function of `x`, as a vector. Raises Untraceable if there is none."""

    def __init__(self, function: Function, x: lo.Variable) -> None:
        self._function, self._x = function, x
        points = _points(x.value, *x.bounds)
        values = [function.values(points[0])]
        self.expression = _formula(function, x)
        with np.errstate(all="ignore"):
            values += [function.values(point) for point in points[1:]]
        self._typical = np.median(np.where(np.isfinite(values), np.abs(values), 0.0), axis=0)
        for point, real in zip(points, values):
            self._compare(point, real)

    def check(self, point: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            self._compare(point, self._function.values(point))

    def _compare(self, point: np.ndarray, real: np.ndarray) -> None:
        kept, self._x.value = self._x.value, point
        traced = self.expression.value
        self._x.value = kept
        if traced is None or traced.shape != real.shape:
            raise Untraceable("Its trace has another shape than its value.")
        with np.errstate(all="ignore"):
            close = np.abs(traced - real) <= RELATIVE * np.abs(real) + OF_TYPICAL * self._typical
        for first in np.flatnonzero(np.where(np.isfinite(real), ~close, np.isfinite(traced)))[:1]:
            raise Untraceable(
                f"Its trace gives {traced[first]:.12g} where a real call gives {real[first]:.12g}."
            )
