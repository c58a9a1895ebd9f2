"""Solving a translated model, and reading the answer in the model's own terms."""

import math
import sys
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout
from typing import Any, TextIO

import numpy as np
import pyomo.environ as pyo

import lipopt as lo
from lipopt.interop.pyomo._model import Translation

# Of a run that did not succeed, a point counts as feasible to the usual tolerance of Pyomo's solvers.
FEASIBILITY_TOLERANCE = 1e-6


class _Tee:
    """Writes to several streams."""

    def __init__(self, streams: Sequence[TextIO]) -> None:
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
        return len(text)

    def flush(self) -> None:
        for stream in self._streams:
            stream.flush()


def _domain_error(translation: Translation) -> lo.DomainError:
    translation.unknowns.fill()
    component, amount = translation.problem.worst_constraint()
    if math.isfinite(amount):
        value = translation.problem.objective.value
        component = None if value is None or math.isfinite(value) else translation.objective
    culprit = "the model's value or slope" if component is None else component.name
    return lo.DomainError(
        f"At the start, {culprit} is not finite. Initialise the variables inside the domain of its "
        "logarithms, roots and quotients, and keep them there with bounds."
    )


def _run(translation: Translation, options: dict[str, Any], load: bool) -> lo.Result:
    try:
        return translation.problem.solve(**options)
    except lo.DomainError:
        raise _domain_error(translation) from None
    except lo.LipoptError:
        raise
    except Exception:  # the user's callback failed, which should not cost them the best point
        if load:
            for variable, value in translation.unknowns.values():
                variable.set_value(value, skip_validation=True)
        raise


class Answer:
    """A solve of `model`, whose log goes to `streams`. The model is changed only if the solve raises."""

    def __init__(self, model: Any, options: dict[str, Any], streams: Sequence[TextIO], load: bool) -> None:
        self.translation = translation = Translation(model)
        is_diverted = any(stream is not sys.stdout for stream in streams)
        with redirect_stdout(_Tee(streams)) if is_diverted else nullcontext():
            self.result = _run(translation, options | ({"verbose": True} if streams else {}), load)
        self.values = pyo.ComponentMap(translation.unknowns.values())
        # Pyomo's multipliers are rates of change of the objective. Ours are those of a minimisation's fall.
        self._sign = 1.0 if translation.maximises else -1.0

    @property
    def is_feasible(self) -> bool:
        result = self.result
        is_near = result.status != lo.Status.INFEASIBLE and result.violation <= FEASIBILITY_TOLERANCE
        return result.success or is_near

    def _constraints(self) -> dict[Any, float]:
        return {each: 0.0 for each in self.translation.conditions if each.ctype is pyo.Constraint}

    def duals(self) -> dict[Any, float]:
        """For each constraint, the objective's rate of change with its bound. Empty without a success."""
        if not self.result.success:
            return {}
        totals = self._constraints()
        for rows in self.translation.rows:
            if rows.constraint.dual_value is None:
                return {}
            for component, rate in zip(rows.components, rows.constraint.dual_value * rows.signs):
                if component in totals:
                    totals[component] += self._sign * float(rate)
        return totals

    def slacks(self) -> dict[Any, float]:
        """For each constraint, its bound less its body. Of two bounds, Pyomo takes the farther."""
        slacks = self._constraints()
        for rows in self.translation.rows:
            for component, slack in zip(rows.components, -rows.excess.value * rows.signs):
                if component in slacks:
                    slacks[component] = max(slacks[component], float(slack), key=abs)
        return slacks

    def reduced_costs(self) -> Any:
        """For each variable, the objective's rate of change with its bound. Empty without a success."""
        unknowns = self.translation.unknowns
        if not self.result.success:
            return pyo.ComponentMap()
        rates = np.zeros(len(unknowns.variables))
        for constraint, places, sign in unknowns.bounds:
            if constraint.dual_value is None:
                return pyo.ComponentMap()
            rates[places] += self._sign * sign * constraint.dual_value
        return pyo.ComponentMap(zip(unknowns.variables, rates.tolist()))
