"""A CVXPY problem as a lipopt problem: translated once, and loaded with values before each solve."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

import lipopt as lo
from lipopt.interop.cvxpy._constraints import translate_constraint
from lipopt.interop.cvxpy._domains import Domains
from lipopt.interop.cvxpy._leaves import dense, implied_constraints, value_of
from lipopt.interop.cvxpy._nodes import proves
from lipopt.interop.cvxpy._translate import Translator

# The search for a start only has to make the margins positive, which takes a few steps.
SEARCH_ITERATIONS = 100


class Model:
    """It holds no reference to the CVXPY problem, which can then be the key of a weak cache."""

    def __init__(self, problem: Any) -> None:
        domains = Domains()
        translate = Translator(domains)
        sources = list({id(constraint): constraint for constraint in problem.constraints}.values())
        translate.declare([problem.objective.expr, *(arg for source in sources for arg in source.args)])
        self.maximises = isinstance(problem.objective, cp.Maximize)
        objective = (lo.Maximize if self.maximises else lo.Minimize)(translate(problem.objective.expr))
        sources += [implied for each in translate.unknowns for implied in implied_constraints(each.variable)]
        self.constraints = [translate_constraint(source, translate) for source in sources]
        self.unknowns, self._parameters = translate.unknowns, translate.parameters
        self._margins = domains.margins + [margin for each in self.constraints for margin in each.margins]
        ours = [constraint for each in self.constraints for constraint in each.priced + each.cone]
        self.problem = lo.Problem(objective, ours + domains.constraints)
        self._left: dict[Any, Any] = {}  # what the last solve left in each CVXPY variable

    def load(self, warm_start: bool) -> None:
        """Read the parameters and the start. Without `warm_start`, a value that we left counts as none."""
        for theirs, ours in self._parameters.items():
            if (value := value_of(theirs)) is None:
                raise lo.ModelError(f"The parameter {theirs.name()} has no value. Set its .value first.")
            ours.value = value
        for unknown in self.unknowns:
            value = value_of(unknown.variable)
            is_ours = not warm_start and np.array_equal(value, self._left.get(unknown.variable))  # type: ignore[arg-type]
            unknown.start_at(None if is_ours else value)
        self._start_copies()

    def _start_copies(self) -> None:
        for each in self.constraints:
            for copy, argument in each.copies:
                value = argument.value
                copy.value = value if value is not None and np.isfinite(value).all() else None

    def point(self) -> dict[lo.Variable, Any]:
        """The values that our variables have."""
        return {x: np.array(x.value) for x in self.problem.variables() if x.value is not None}

    def point_for(self, start: Any) -> dict[lo.Variable, Any]:
        """Our point for one of the user's `starts`. It moves our variables, so `load` afterwards."""
        if not isinstance(start, Mapping) and len(self.unknowns) == 1:
            start = {self.unknowns[0].variable: start}
        unknowns = {unknown.variable: unknown for unknown in self.unknowns}
        if not isinstance(start, Mapping) or not all(key in unknowns for key in start):
            raise lo.OptionError(
                "Each of starts must be a dict from variables of the problem to their values."
            )
        for variable, value in start.items():
            unknowns[variable].start_at(value)
        self._start_copies()
        return self.point()

    def move_inside(self, time_limit: float | None) -> bool:
        """Push the margins of the domains up, under the linear constraints. False if there are none.

        A margin may itself hold an atom that is outside its domain, so they are taken from the inside out.
        """
        linear = [
            constraint
            for each in self.constraints
            if all(proves(arg.is_affine) for arg in each.source.args)
            for constraint in each.priced
        ]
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
            value = unknown.solution() if point else None
            unknown.variable.save_value(value)
            self._left[unknown.variable] = np.copy(dense(value))
        for each in self.constraints:
            each.store_duals(duals)
