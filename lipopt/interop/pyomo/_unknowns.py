"""A Pyomo model's free variables as one lipopt vector."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

import lipopt as lo

WHOLE = 1e-9  # a bound this near to a whole number stands for it


def has_no_value(variable: Any) -> bool:
    return variable.value is None


def _bounds(variable: Any) -> tuple[float, float]:
    try:
        lower, upper = variable.bounds
    except ValueError as error:
        raise lo.ModelError(f"Cannot evaluate the bounds of {variable.name}: {error}") from None
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if not lower <= upper:
        raise lo.ModelError(f"The bounds of {variable.name} leave no value from {lower} to {upper}.")
    return lower, upper


def _part(variables: Sequence[Any]) -> lo.Variable:
    lower, upper = np.array([_bounds(variable) for variable in variables], dtype=float).T
    integer = np.array([variable.is_integer() for variable in variables])
    for first in np.flatnonzero(integer & (np.ceil(lower - WHOLE) > np.floor(upper + WHOLE)))[:1]:
        raise lo.ModelError(f"The bounds of {variables[first].name} leave no whole value.")
    part = lo.Variable(len(variables), name="x", bounds=(lower, upper), integer=integer)
    if not has_no_value(variables[0]):
        for variable in variables:
            if not math.isfinite(variable.value):
                raise lo.ModelError(
                    f"{variable.name} starts at {variable.value}. Give it a finite value or None."
                )
        part.value = np.clip([variable.value for variable in variables], lower, upper)
    return part


class Bounds(NamedTuple):
    """The variables' bounds on one side, said again as a constraint so that they have multipliers."""

    constraint: lo.Constraint
    places: np.ndarray
    sign: float  # as for the rows of other constraints


class Unknowns:
    """`vector` holds `variables`, which come sorted by `has_no_value`.

    Those without a value are a lipopt variable of their own, so that lipopt looks for their start alone.
    """

    def __init__(self, variables: Sequence[Any]) -> None:
        self.variables = variables
        self._parts = [_part(list(group)) for _, group in groupby(variables, has_no_value)]
        self.vector = lo.concatenate(self._parts) if self._parts else lo.as_expression(np.zeros(0))
        limits = np.hstack([np.zeros((2, 0)), *(part.bounds for part in self._parts)])
        self.bounds = [
            Bounds(sign * self.vector[places] <= sign * side[places], places, sign)
            for sign, side in zip((-1.0, 1.0), limits)
            if (places := np.flatnonzero(np.isfinite(side))).size
        ]

    def fill(self) -> None:
        """Give what still has no value the one nearest to zero."""
        for part in self._parts:
            if part.value is None:
                part.value = np.clip(0.0, *part.bounds)

    def values(self) -> list[tuple[Any, float]]:
        """Each Pyomo variable, and its value in lipopt."""
        self.fill()
        return list(zip(self.variables, self.vector.value.tolist()))
