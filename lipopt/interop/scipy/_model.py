"""The arguments of `scipy.optimize.minimize` as a lipopt problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import lipopt as lo
from lipopt.interop.scipy._numeric import Function
from lipopt.interop.scipy._trace import Trace, Untraceable


def _sides(bounds: Any, size: int) -> Any:
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        sides = [np.ravel(side).tolist() for side in (bounds.lb, bounds.ub)]
    else:
        try:
            sides = list(map(list, zip(*[(low, high) for low, high in bounds])))
        except (TypeError, ValueError):
            raise lo.ModelTypeError(
                "bounds must be a Bounds, or a (min, max) pair for each variable."
            ) from None
    if not sides:
        return None
    if len(sides[0]) not in (1, size):
        raise lo.ModelError(f"There are {len(sides[0])} bounds for {size} variables. Give one pair for each.")
    return [side * (size // len(side)) for side in sides]


def _between(name: str, body: lo.Expression, lower: Any, upper: Any) -> list[lo.Constraint]:
    try:
        lower, upper = (np.broadcast_to(np.ravel(side).astype(float), body.shape) for side in (lower, upper))
    except ValueError:
        raise lo.ModelError(f"{name} has {body.size} values, and needs one lb and ub, or as many.") from None
    for first in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
        raise lo.ModelError(
            f"Entry {first} of {name} has no value from lb={lower[first]} to ub={upper[first]}."
        )
    equal = lower == upper
    above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    return [
        *([body[equal] == lower[equal]] if equal.any() else []),
        *([body[above] >= lower[above]] if above.any() else []),
        *([body[below] <= upper[below]] if below.any() else []),
    ]


class Model:
    """With `trace`, each function without a jac is traced. `untraced` says which could not be, and why."""

    def __init__(
        self, fun: Any, x0: Any, args: Any, jac: Any, bounds: Any, constraints: Any, trace: bool
    ) -> None:
        self.x = lo.Variable(np.size(x0), name="x", value=np.ravel(x0), bounds=_sides(bounds, np.size(x0)))
        self.x.value = self._start = np.clip(self.x.value, *self.x.bounds)
        self.objective = Function("fun", fun, jac, args, self.x.bounds)
        self.remarks: list[str] = []  # what the constraints ask for in vain
        self._limits: list[tuple[str, Function | lo.Expression, Any, Any]] = []
        is_one = isinstance(constraints, Mapping) or not hasattr(constraints, "__iter__")
        for number, item in enumerate(
            [] if constraints is None else [constraints] if is_one else constraints
        ):
            self._limits.append((name := f"constraints[{number}]", *self._constraint(name, item)))
        self._functions = [self.objective, *(f for _, f, _, _ in self._limits if isinstance(f, Function))]
        self.traces: dict[Function, Trace] = {}
        self.untraced: dict[str, str] = {}
        for function in self._functions:
            if trace and function.jac is None:
                try:
                    self.traces[function] = Trace(function, self.x)
                except Untraceable as reason:
                    self.untraced[function.name] = str(reason)

    def _constraint(self, name: str, item: Any) -> tuple[Function | lo.Expression, Any, Any]:
        from scipy.optimize import LinearConstraint, NonlinearConstraint

        if isinstance(item, LinearConstraint):
            if item.A.shape[1] != self.x.size:
                raise lo.ModelError(f"{name} has {item.A.shape[1]} columns for {self.x.size} variables.")
            return lo.as_expression(item.A) @ self.x, item.lb, item.ub
        if isinstance(item, NonlinearConstraint):
            if np.any(item.keep_feasible):
                self.remarks.append(f"lipopt ignores keep_feasible of {name}: trial points may break it.")
            return Function(name, item.fun, item.jac, (), self.x.bounds), item.lb, item.ub
        if not isinstance(item, Mapping):
            raise lo.ModelTypeError(
                f"{name} is {item!r}. Use a dict, LinearConstraint or NonlinearConstraint."
            )
        kind = str(item.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in item:
            raise lo.ModelError(f"{name} needs a 'fun', and a 'type' of 'eq' or 'ineq'.")
        function = Function(name, item["fun"], item.get("jac"), item.get("args", ()), self.x.bounds)
        return function, 0.0, 0.0 if kind == "eq" else np.inf

    def is_differenced(self, function: Function) -> bool:
        return function.jac is None and function not in self.traces

    @property
    def differenced(self) -> list[str]:
        """The names of the functions whose slopes are finite differences."""
        return [function.name for function in self._functions if self.is_differenced(function)]

    def _expression(self, body: Function | lo.Expression) -> lo.Expression:
        if isinstance(body, lo.Expression):
            return body
        return self.traces[body].expression if body in self.traces else body.expression(self.x)

    def problem(self) -> lo.Problem:
        """The problem, with `x` at the start."""
        self.x.value = self._start
        goal = self._expression(self.objective)
        if goal.size != 1:
            raise lo.ModelError(f"fun returned {goal.size} numbers, but must return one.")
        if not goal.variables():
            goal = goal + 0.0 * self.x[0]
        groups = [_between(name, self._expression(body), *ends) for name, body, *ends in self._limits]
        return lo.Problem(lo.Minimize(goal[0]), [constraint for group in groups for constraint in group])

    def drop_false_traces(self, point: np.ndarray) -> bool:
        """Check the traces at one more point, and say whether any failed."""
        count = len(self.traces)
        for function, trace in list(self.traces.items()):
            try:
                trace.check(point)
            except Untraceable as reason:
                self.untraced[function.name] = str(reason)
                del self.traces[function]
        return len(self.traces) < count
