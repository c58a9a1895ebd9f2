"""The arguments of `scipy.optimize.minimize` as a lipopt problem."""

import time
from typing import Any

import numpy as np

import lipopt as lo
from lipopt.interop.scipy import _constraints
from lipopt.interop.scipy._differences import Differences
from lipopt.interop.scipy._numeric import Exhausted, Function
from lipopt.interop.scipy._region import Region, kept_rows, read_bounds
from lipopt.interop.scipy._tracing import Trace, Untraceable

# A trace is checked at the start and at the answer, and at a point within each of these relative distances.
AROUND_START, AROUND_ANSWER, SEED = (0.01, 0.3, 1.0), (1e-3,), 0


class Model:
    """`untraced` has the reason for each function that could not be traced."""

    def __init__(self, fun: Any, x0: Any, args: Any, jac: Any, bounds: Any, constraints: Any) -> None:
        lower, upper = read_bounds(bounds, np.size(x0))
        self.x = lo.Variable(np.size(x0), name="x", value=np.ravel(x0), bounds=(lower, upper))
        items = _constraints.listed(constraints, self.x.size)
        kept = {name: item for name, item in items.items() if np.any(getattr(item, "keep_feasible", False))}
        walls = {name: kept_rows(item) for name, item in kept.items() if hasattr(item, "A")}
        self.region = Region(lower, upper, list(walls.values()), self.x.value)
        self.remarks = [  # what the constraints ask for in vain
            f"lipopt ignores keep_feasible of {name}: trial points may break it."
            for name in kept
            if name not in walls or (walls[name][1].size and self.region.centre is None)
        ]
        self.x.value = self.start = self.region.pulled(self.x.value)
        self.objective = Function("fun", fun, jac, args, self.region)
        self.ranges = [_constraints.Range(name, item, self.x, self.region) for name, item in items.items()]
        self.functions = [self.objective, *(r.body for r in self.ranges if isinstance(r.body, Function))]
        self.traces: dict[Function, Trace] = {}
        self.untraced: dict[Function, str] = {}
        self._allowed = 0.0  # the noise that the latest problem allows for

    def trace(self, seconds: float, is_global: bool) -> None:
        """Find what formulas can be found in this time. They show kinks that a jac would hide."""
        deadline = time.perf_counter() + seconds
        for function in self.functions:
            first = function.at(self.start)
            try:
                trace = Trace(function.formula, self.x, function.args, deadline, exact=is_global)
                if function.jac is not None and not is_global:
                    function.slopes_at(self.start)
                    if (
                        trace.keeps_records
                    ):  # it counts or logs its calls, which a formula would put an end to
                        continue
                self.traces[function] = trace
                self._check(function, self.start, first, AROUND_START)
            except Untraceable as reason:
                self.drop(function, str(reason))

    def _check(
        self, function: Function, centre: np.ndarray, real: np.ndarray, radii: tuple[float, ...]
    ) -> None:
        random, trace = np.random.default_rng(SEED), self.traces[function]
        reaches = [radius * np.maximum(np.abs(centre), 1.0) for radius in radii]
        moves = [self.region.towards(centre, reach * random.uniform(-1, 1, centre.size)) for reach in reaches]
        points = [self.region.pulled(centre + move * random.uniform(0.5, 1, centre.size)) for move in moves]
        with np.errstate(all="ignore"):
            reals = [real, *map(function.tried, points)]
        trace.check([centre, *points], reals)

    def drop(self, function: Function, reason: str) -> None:
        """Go back to real calls of a function."""
        self.traces.pop(function, None)
        self.untraced[function] = reason

    def drop_false_traces(self, point: np.ndarray) -> bool:
        """Check the traces at an answer, and say whether any failed."""
        count = len(self.traces)
        for function, trace in list(self.traces.items()):
            try:
                with np.errstate(all="ignore"):
                    trace.latest = function.tried(point)
                self._check(function, point, trace.latest, AROUND_ANSWER)
            except Untraceable as reason:
                self.drop(function, str(reason))
        return len(self.traces) < count

    @property
    def partial(self) -> str | None:
        """A sentence on the first formula that leaves out a branch, where a lower value might lie."""
        dropped = [(function.name, trace.dropped) for function, trace in self.traces.items() if trace.dropped]
        return "The formula of {} leaves out {}.".format(*dropped[0]) if dropped else None

    @property
    def differenced(self) -> list[Function]:
        return [each for each in self.functions if each.jac is None and each not in self.traces]

    def _expression(self, body: Function | lo.Expression) -> lo.Expression:
        if isinstance(body, lo.Expression):
            return body
        return self.traces[body].expression if body in self.traces else body.expression(self.x)

    def problem(self, start: np.ndarray, steps: tuple[Any, ...]) -> lo.Problem:
        """The problem, with `x` at `start`. `steps` are the user's absolute and relative ones, or None."""
        self.x.value = start
        for function in self.differenced:
            if function.differences is None:
                here = function.at(start)
                function.use(Differences(function.tried, self.region, start, here, *steps))
        for function in self.functions:
            if function.jac is not None and function not in self.traces:
                function.slopes_at(start)  # which shows its precision
        self._allowed = self.noise
        goal = self._expression(self.objective)
        if goal.size != 1:
            raise lo.ModelError(f"fun returned {goal.size} numbers, but must return one.")
        if not goal.variables():
            goal = goal + 0.0 * self.x[0]
        constraints = [part for each in self.ranges for part in each.imposed(self._expression(each.body))]
        return lo.Problem(lo.Minimize(goal[0]), constraints)

    def retune(self, point: np.ndarray, stalled: bool) -> bool:
        """Fit the differences to an answer, and say whether the earlier ones were unfit for it."""
        changed = stalled and self.noise > self._allowed  # a jac has turned out to be in single precision
        for function in self.differenced:
            assert function.differences is not None
            if (better := function.differences.retuned(point, function.at(point), stalled)) is not None:
                function.use(better)
                changed = True
        return changed

    @property
    def noise(self) -> float:
        """The largest relative noise of a function that is called."""
        return max((each.noise for each in self.functions if each not in self.traces), default=0.0)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """A subgradient of the objective, or NaN if the limits leave no calls for one."""
        if self.objective.jac is not None or self.objective not in self.traces:
            try:
                return self.objective.slopes_at(point)[0].copy()
            except Exhausted:
                return np.full(point.size, np.nan)
        return self.traces[self.objective].subgradient(point)
