"""Where double precision cannot decide on a convex model's minimum."""

import numpy as np

from lipopt._matrices import EPS
from lipopt.local.sizes import objective_seed
from lipopt.solvers.subproblem.solved import Solved

# A value is lost in rounding that exceeds this share of it.
LOST = 1e-2

NEARLY_DEPENDENT = (
    "The columns of the data are so nearly dependent that double precision cannot decide whether this is the "
    "minimum. Centre and scale each column before taking powers or products, as in (t - t.mean()) / t.std(), "
    "or drop one of two near copies. A huge penalty has the same effect: write it as a constraint."
)
LOST_IN_ROUNDING = (
    "The objective's terms are so much larger than its value that double precision cannot decide whether "
    "this is the minimum. Subtract large offsets from the variables, or write a huge penalty as a constraint."
)


def rounding_fault(solved: Solved) -> str | None:
    task, size, noise = solved.task, abs(solved.point.fun), solved.noise
    if not task.is_convex or size <= solved.tolerances.zero:
        return None
    if not task.coordinates.is_preconditioned:
        return LOST_IN_ROUNDING if LOST * size < noise < size else None
    # An exact fit is all rounding too, but that is then small beside the data.
    sweep = solved.problem.model.sweep
    active = task.program.adjoints(sweep.slopes, objective_seed(sweep))[0]
    weights = np.maximum(np.abs(active), np.abs(solved.solution.duals.kinks.arguments))
    is_lost = noise > LOST * size and (
        size > noise or noise > EPS**0.5 * weights @ task.program.magnitudes.offset
    )
    is_unsure = task.coordinates.is_undecidable or is_lost or not solved.is_stationary
    return NEARLY_DEPENDENT if is_unsure else None
