"""A benchmark model: data and formulas that no solver has seen yet."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import lipopt as lo
from benchmarks.dialects import LIPOPT, NUMPY

Array = NDArray[np.float64]
Formula = Callable[[Any, Any], Any]  # of a dialect and a flat vector


@dataclass(frozen=True)
class Model:
    objective: Formula
    x0: Array
    inequalities: tuple[Formula, ...] = ()  # each at most zero
    equalities: tuple[Formula, ...] = ()  # each zero
    lower: float = -np.inf  # a bound on every entry
    upper: float = np.inf
    convex: bool = False
    f_best: float | None = None
    native: Callable[[], lo.Problem] | None = None  # what lipopt solves, if not the formulas
    estimator: Callable[[Any], Array] | None = None  # fits the same model, given the package sklearn

    def constraints(self, m: Any, x: Any) -> list[Any]:
        return [g(m, x) <= 0 for g in self.inequalities] + [h(m, x) == 0 for h in self.equalities]

    def build(self) -> lo.Problem:
        """A new lipopt problem, at the start."""
        if self.native:
            problem = self.native()
            problem.variables()[0].value = self.x0
            return problem
        x = lo.Variable(self.x0.size, name="x", value=self.x0, bounds=(self.lower, self.upper))
        return lo.Problem(lo.Minimize(self.objective(LIPOPT, x)), self.constraints(LIPOPT, x))

    @np.errstate(all="ignore")
    def score(self, x: Array) -> tuple[float, float]:
        """The objective and the worst violation at `x`, by plain NumPy, whichever solver found it."""
        excess = [g(NUMPY, x) for g in self.inequalities] + [abs(h(NUMPY, x)) for h in self.equalities]
        violations = np.hstack([0.0, self.lower - x, x - self.upper, *map(np.ravel, excess)])
        return float(self.objective(NUMPY, x)), float(violations.max())
