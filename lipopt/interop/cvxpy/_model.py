"""A CVXPY problem as a lipopt problem: translated once, and loaded with values before each solve."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

import lipopt as lo
from lipopt.interop.cvxpy._constraints import translate_constraint
from lipopt.interop.cvxpy._domains import Domains
from lipopt.interop.cvxpy._leaves import Unknown, implied_constraints, value_of
from lipopt.interop.cvxpy._translate import Translator

# The search for a start only has to make the margins positive, which takes a few steps.
SEARCH_ITERATIONS = 100


class Model:
    """It holds no reference to the CVXPY problem, which can then be the key of a weak cache."""

    def __init__(self, problem: Any, earlier: "Model | None" = None) -> None:
        domains = Domains()
        translate = Translator(domains)
        sources = list({id(constraint): constraint for constraint in problem.constraints}.values())
        translate.declare([problem.objective.expr, *(arg for source in sources for arg in source.args)])
        self.maximises = isinstance(problem.objective, cp.Maximize)
        objective = (lo.Maximize if self.maximises else lo.Minimize)(translate(problem.objective.expr))
        self.unknowns = translate.unknowns()
        sources += [implied for each in self.unknowns for implied in implied_constraints(each.leaf)]
        self.constraints = [translate_constraint(source, translate) for source in sources]
        self._knowns = translate.knowns()
        self._margins, self._edges = domains.margins, lo.concatenate([[1.0], *domains.edges])
        ours = [constraint for each in self.constraints for constraint in each.ours]
        self.problem = lo.Problem(objective, ours + domains.constraints)
        # What the last solve left in each CVXPY variable, by its id.
        self._left: dict[int, Any] = {} if earlier is None else earlier._left

    def is_outdated(self) -> bool:
        return any(known.is_outdated() for known in self._knowns)

    def load(self, warm_start: bool, start: Mapping[Unknown, Any] | None = None) -> None:
        """Read the parameters, and the variables that are not in `start`.

        Without `warm_start`, a value that we left counts as none.
        """
        for known in self._knowns:
            if not known.is_empty and value_of(known.leaf) is None:
                raise lo.ModelError(f"The parameter {known.leaf.name()} has no value. Set its .value first.")
            known.load()
        for each in self.constraints:
            if each.noise is not None:
                each.noise.measure()
        for unknown in (each for each in self.unknowns if not each.is_empty):
            value = unknown.given()
            is_ours = not warm_start and np.array_equal(value, self._left.get(unknown.leaf.id))  # type: ignore[arg-type]
            unknown.free.value = (start or {}).get(unknown, None if is_ours else value)
        for each in self.constraints:
            for copy in each.copies():
                copy.start()

    def point(self) -> dict[lo.Variable, Any]:
        """The values that our variables have."""
        return {x: np.array(x.value) for x in self.problem.variables() if x.value is not None}

    def solve(self, **options: Any) -> lo.Result:
        """To CVXPY a variable's value is only a hint, so a start outside the domain is moved inside."""
        if not isinstance(options.get("starts"), list):
            self._start_off_the_edges(options.get("time_limit"))
        try:
            return self.problem.solve(**options)
        except lo.DomainError:
            if isinstance(options.get("starts"), list) or not self._move_inside(options.get("time_limit")):
                raise
        return self.problem.solve(**options)

    def _start_off_the_edges(self, time_limit: float | None) -> None:
        """Zero, the start of a variable without a value, is often where a root or log_det has no slope."""
        inside = self._edges.variables()
        if not inside or any(x.value is not None for x in inside):
            return
        before = {x: x.value for x in self.problem.variables()}
        if self._move_inside(time_limit) and (self._edges.value > 0).all():
            before |= {x: x.value for x in inside}
        for x, value in before.items():
            x.value = value

    def _move_inside(self, time_limit: float | None) -> bool:
        """Push the margins of the domains up, under the linear constraints. False if there are none.

        A margin may itself hold an atom that is outside its domain, so they are taken from the inside out.
        """
        linear = [constraint for each in self.constraints for constraint in each.linear()]
        for x in lo.concatenate([[0.0], *self._margins]).variables():
            x.value = 0.0 if x.value is None else x.value
        usable: list[lo.Expression] = []
        while len(found := [m for m in self._margins if np.isfinite(m.value).all()]) > len(usable):
            usable = found
            search = lo.Problem(lo.Minimize(lo.pos(1 - lo.min(lo.concatenate(usable)))), linear)
            search.solve(max_iter=SEARCH_ITERATIONS, time_limit=time_limit)
        return bool(usable)

    def store(self, *, point: bool, duals: bool) -> None:
        """Write our point and multipliers into CVXPY's variables and constraints, or clear theirs."""
        for unknown in self.unknowns:
            unknown.store(point)
            self._left[unknown.leaf.id] = np.copy(unknown.given())
        for each in self.constraints:
            each.store_duals(self.problem if duals else None)
