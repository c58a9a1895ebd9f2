"""SciPy's three forms of a constraint as one, and its two forms of the multipliers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import lipopt as lo
from lipopt.interop.scipy._numeric import Function
from lipopt.interop.scipy._region import Region


def listed(constraints: Any, size: int) -> dict[str, Any]:
    """The user's constraints by name, with their types checked."""
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    is_one = isinstance(constraints, Mapping) or not hasattr(constraints, "__iter__")
    items = [] if constraints is None else [constraints] if is_one else constraints
    named = {f"constraints[{number}]": item for number, item in enumerate(items)}
    for name, item in named.items():
        if not isinstance(item, Mapping | LinearConstraint | NonlinearConstraint):
            raise lo.ModelTypeError(
                f"{name} is {item!r}. Use a dict, LinearConstraint or NonlinearConstraint."
            )
        if isinstance(item, LinearConstraint) and item.A.shape[1] != size:
            raise lo.ModelError(f"{name} has {item.A.shape[1]} columns for {size} variables.")
        if isinstance(item, Mapping) and (
            str(item.get("type")).lower() not in ("eq", "ineq") or "fun" not in item
        ):
            raise lo.ModelError(f"{name} needs a 'fun', and a 'type' of 'eq' or 'ineq'.")
    return named


class Range:
    """lb <= body <= ub, where the body is a function or an expression."""

    def __init__(self, name: str, item: Any, x: lo.Variable, region: Region) -> None:
        self.name = name
        self.body: Function | lo.Expression
        if isinstance(item, Mapping):
            self.body = Function(name, item["fun"], item.get("jac"), item.get("args", ()), region)
            self._sides = 0.0, 0.0 if item["type"].lower() == "eq" else np.inf
        else:
            is_linear = hasattr(item, "A")
            self.body = (
                lo.as_expression(item.A) @ x if is_linear else Function(name, item.fun, item.jac, (), region)
            )
            self._sides = item.lb, item.ub
        self._masks = np.zeros((3, 0), dtype=bool)
        self._parts: list[lo.Constraint | None] = []

    def _limits(self, size: int) -> list[np.ndarray]:
        try:
            lower, upper = (np.broadcast_to(np.ravel(side).astype(float), size) for side in self._sides)
        except ValueError:
            raise lo.ModelError(
                f"{self.name} has {size} values, and needs one lb and ub, or as many."
            ) from None
        for first in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
            raise lo.ModelError(
                f"Entry {first} of {self.name} has no value from lb={lower[first]} to ub={upper[first]}."
            )
        return [lower, upper]

    def imposed(self, body: lo.Expression) -> list[lo.Constraint]:
        """The equalities, the lower limits and the upper limits on this form of the body."""
        lower, upper = self._limits(body.size)
        equal = lower == upper
        above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
        self._masks = np.array([equal, above, below])
        self._parts = [
            body[equal] == lower[equal] if equal.any() else None,
            body[above] >= lower[above] if above.any() else None,
            body[below] <= upper[below] if below.any() else None,
        ]
        return [part for part in self._parts if part is not None]

    def duals(self) -> list[np.ndarray]:
        """Those of the three parts. They are NaN unless the solve succeeded."""
        values = [None if part is None else part.dual_value for part in self._parts]
        return [
            np.full(mask.sum(), np.nan if dual is None else dual) for mask, dual in zip(self._masks, values)
        ]

    def signed_duals(self) -> np.ndarray:
        """One for each entry, as trust-constr gives them: positive where the upper limit binds."""
        signed = np.zeros(self._masks.shape[1])
        for mask, dual, sign in zip(self._masks, self.duals(), (1, -1, 1)):
            signed[mask] += sign * dual
        return signed


def multipliers(ranges: Sequence[Range]) -> np.ndarray:
    """As SLSQP lists them: equalities, then inequalities, and last those that stand beside an equality."""
    duals = [each.duals() for each in ranges]
    inequalities = [side for dual in sorted(duals, key=lambda dual: dual[0].size > 0) for side in dual[1:]]
    return np.concatenate([np.zeros(0), *(0.0 - dual[0] for dual in duals), *inequalities])
