"""From a solver's outcome to what the user gets: a result that knows its model, and the dual values."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lipopt._matrices import Array
from lipopt.problem import explain
from lipopt.problem.lowering import Lowered, in_pieces
from lipopt.problem.sensitivity import Lagrangian
from lipopt.problem.snapshot import Snapshot
from lipopt.problem.solving import Solved
from lipopt.solvers.outcome import Outcome
from lipopt.solvers.result import Result, Status


def _with_model(lowered: Lowered, outcome: Outcome) -> Result:
    result = outcome.result
    if result.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
        result._activity = partial(explain.describe, lowered, result.x.copy())
    result._snapshot = Snapshot(lowered, result.x, Lagrangian(lowered, outcome) if result.success else None)
    return result


def result_of(lowered: Lowered, solved: Solved, name_worst: Callable[[tuple[Array, Array]], str]) -> Result:
    outcome, runs = solved
    result = _with_model(lowered, outcome)
    if runs:
        result.runs = [_with_model(lowered, run) if isinstance(run, Outcome) else run for run in runs]
    if not outcome.feasible:
        result.message += " " + name_worst(outcome.violations)
    if outcome.flat.size and result.success:
        result.message += " " + lowered.flat_variables(outcome.flat)
    return result


def store_duals(lowered: Lowered, outcome: Outcome | None) -> None:
    """Set each constraint's `dual_value`, or clear it. A matrix is the slope by the constraint's shift."""
    if outcome is None or outcome.multipliers is None:
        for constraint in (*lowered.linear, *lowered.nonlinear):
            constraint.dual_value = None
        return
    lagrangian = Lagrangian(lowered, outcome)
    for group, multipliers in zip((lowered.linear, lowered.nonlinear), outcome.multipliers):
        for constraint, (_, own) in zip(group, in_pieces(multipliers, [each._excess for each in group])):
            flat: Array | None = own
            if (shift := lowered.matrix_shifts.get(constraint)) is not None:
                flat = lagrangian.slope(shift) if own.any() else np.zeros(shift._size)
            constraint.dual_value = None if flat is None else constraint._shaped(flat)
