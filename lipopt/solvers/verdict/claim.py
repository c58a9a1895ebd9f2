"""The one place where evidence becomes a claim: a status, a label and a bound.

`checks.py` gathers the evidence for "auto", `run.py` for the paper's methods, and `global_search` its own.
A multistart passes on that of its best run.
"""

import math
from typing import Any, NamedTuple

from lipopt.solvers.result import MESSAGES, SUCCESSES, Optimality, Status


class Evidence(NamedTuple):
    """What is known of an answer. Values are those of the task, which is minimised."""

    status: Status  # why the search ended, once that has been checked
    message: str | None = None  # what says more than the status does
    is_convex: bool = False
    is_decided: bool = False  # no direction descends, on any tied branch
    is_exhaustive: bool = False  # the status holds of every point, as after branch and bound
    dual: float = -math.inf  # the value of the local model's dual, which bounds a convex model at its minimum
    proved: float = -math.inf  # a bound that holds whatever the status


def claim_of(evidence: Evidence, sign: float) -> dict[str, Any]:
    """Those fields of a `Result`, and its message. The user's objective is `sign` times the task's."""
    status, bound = evidence.status, evidence.proved
    optimality: Optimality | None = None
    if status == Status.STATIONARY:
        optimality = "directional" if evidence.is_decided else "clarke"
        if evidence.is_convex and evidence.is_decided:
            optimality, bound = "global", max(bound, evidence.dual)
        if evidence.is_exhaustive:
            optimality = "global"
    if status == Status.INFEASIBLE and evidence.is_exhaustive:
        bound = math.inf
    elif status == Status.UNBOUNDED or not math.isfinite(bound):
        bound = -math.inf
    message = evidence.message or (SUCCESSES[optimality] if optimality else MESSAGES[status])
    return {"status": status, "optimality": optimality, "bound": sign * bound + 0.0, "message": message}
