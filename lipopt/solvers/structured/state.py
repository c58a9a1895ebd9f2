"""What one iteration of the structured method hands to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lipopt.local.jacobians import Jacobians
from lipopt.local.structure import structure_of
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.polyhedron import Scaled, Turned
from lipopt.solvers.scales import Scales
from lipopt.solvers.structured import penalty
from lipopt.solvers.structured.conditioning import Conditioning
from lipopt.solvers.structured.opaque import Opaque
from lipopt.solvers.structured.scaled import Duals
from lipopt.solvers.structured.stopping import Tolerances

# The first damping, as a share of what would hold a gradient step to a natural one. More would make the first
# steps follow the gradient, which can push a kink off the data and onto a plateau.
FIRST_DAMPING = 0.1
# A model that is its own QP needs damping only to keep that bounded, and starts with this share of the usual.
# Any other piecewise linear one starts with the second, since the QP never underestimates it.
EXACT_DAMPING, LINEAR_DAMPING = 1e-14, 1e-5
# The most that one step changes the damping or the radius by.
LARGEST_CHANGE = 1e3
# The forcing term: a QP is solved to at most this share of its decrease, and to the second for an exact
# model.
ROUGHEST, FINEST = 0.1, 1e-11


class Frame(NamedTuple):
    """What depends on the units alone."""

    jacobians: Jacobians
    polyhedron: Scaled | Turned
    conditioning: Conditioning | None = None


class Damping(NamedTuple):
    """What the ratio test keeps, as in the method of Levenberg and Marquardt."""

    weight: float
    fall: float = LARGEST_CHANGE  # the most that the next step may divide it by
    was_cut: bool = False  # whether the last step was shortened
    trust: float = 1.0  # the share of a Hessian made convex that the last steps bore out


@dataclass(frozen=True)
class State:
    scales: Scales
    damping: Damping
    radius: float  # the expected size of the next step, in units
    forcing: float
    duals: Duals | None = None
    opaque: Opaque | None = None
    frame: Frame | None = None
    tolerances: Tolerances | None = None  # those of an earlier point, which serve until the end is near
    correction: int = 0  # the last inertia correction
    trust_radius: float = np.inf  # the largest share of a natural step that any variable may move by
    idle: int = 0  # searches since the last gain
    age: int = 0  # of the scales
    is_restoring: bool = False  # whether steps are held to natural ones until the constraints hold
    is_elastic: bool = False  # whether a QP has failed to meet the constraints, which then need the penalty
    is_turned: bool = False  # whether steps are measured in the metric of the data
    is_whole: bool = False  # whether the QP is to be the whole model

    @property
    def reach(self) -> float:
        return min(self.trust_radius, 1.0) if self.is_restoring else self.trust_radius


def first_state(
    evaluator: Evaluator,
    scales: Scales,
    radius: float | None = None,
    duals: Duals | None = None,
    seen: Sequence[Point] = (),
) -> State:
    program, is_exact = evaluator.program, evaluator.task.is_own_qp
    structure = structure_of(program)
    damping = FIRST_DAMPING * scales.slope / scales.length
    damping *= max(1.0, evaluator.penalty / penalty.first_weight(scales) / LARGEST_CHANGE)
    if is_exact or not (structure.curved or structure.sampled):
        damping *= EXACT_DAMPING if is_exact else LINEAR_DAMPING
    opaque = Opaque.of(program, seen) if structure.sampled else None
    return State(
        scales,
        Damping(damping),
        radius or scales.length,
        FINEST if is_exact else ROUGHEST,
        duals,
        opaque,
        is_whole=is_exact,
    )


def with_scales(state: State, scales: Scales) -> State:
    """New units void all that was measured in the old ones."""
    is_same = np.array_equal(state.scales.units, scales.units)
    state = replace(state, scales=scales, age=0, tolerances=None)
    if is_same:
        return state
    duals = state.duals and state.duals._replace(rows=0 * state.duals.rows, bounds=0 * state.duals.bounds)
    return replace(state, frame=None, duals=duals, opaque=state.opaque and state.opaque.softened(0.0))


def after_a_failed_qp(state: State) -> State:
    """More damping makes the QP easier, and the penalty makes it feasible."""
    damping = state.damping._replace(weight=state.damping.weight * LARGEST_CHANGE)
    return replace(state, damping=damping, idle=state.idle + 2, is_elastic=True)
