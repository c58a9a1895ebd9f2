"""The direction QP of a local model.

Only the pieces that a step could reach enter it. The step is then checked against the others, and the QP is
solved again if it may have crossed one, or if its size was badly foreseen.
"""

import numpy as np

from lipopt._matrices import Array, reciprocal, row_norms, scaled, stack_rows, widened
from lipopt.local.majorant import Majorant, majorant
from lipopt.local.model import LocalModel
from lipopt.solvers.polyhedron import StepLimits
from lipopt.solvers.qp.form import Accuracy, Answer, Hessian
from lipopt.solvers.qp.routing import Router
from lipopt.solvers.structured.scaled import DUAL_TOLERANCE, MISSCALED, Duals, ScaledQP, Solution, Subproblem
from lipopt.solvers.structured.working_set import Speeds, speeds_of, working_set

# Pieces and bounds within this many expected steps are kept. For an exact solve nearly all are.
REACH, WIDE_REACH = 30.0, 1e6
ROUNDS = 8
# A QP that is left with this share of its largest slope, after a step of the second share of a natural one,
# was scaled for too short a step.
UNSOLVED, ROUGHLY_ZERO = 0.1, 1e-6
# A recursion with this many kinks for each variable is crowded.
CROWDED = 20


def subproblem(
    model: LocalModel, seed: Array, limits: StepLimits, hard: bool, within: float, last: Duals | None
) -> Subproblem:
    """With `hard`, the inequalities that hold are kept as constraints, whatever the penalty's weight.

    In a crowded recursion, the inner kinks count only within the distance `within`.
    """
    upper = majorant(model, seed, last and last.kinks.switches)
    linear = widened(limits.rows, model.width)
    slack = limits.slack
    if model.links is not None:
        links = widened(scaled(model.links, reciprocal(row_norms(model.links))), model.width)
        linear = stack_rows([linear, links])
        slack = np.append(slack, np.zeros(links.shape[0]))
    speeds, kept = speeds_of(model, upper), np.zeros(upper.cost.size, dtype=bool)
    if hard and seed.size > 1:
        kinks = model.penalty_kinks()
        kept[kinks] = model.pieces.active_slope[kinks] == 0
    return Subproblem(
        model, seed, upper, speeds, limits, linear, slack, kept, _candidates(model, upper, speeds, within)
    )


def _candidates(model: LocalModel, upper: Majorant, speeds: Speeds, within: float) -> Array:
    """Each inner kink of a recursion brings all that follows it into the QP. Where they far outnumber the
    variables, their many small bends act as curvature, which the damping stands for. Only the nearest count.
    """
    rows = upper.rows
    candidates = np.ones(upper.rows.gap.size, dtype=bool)
    n = model.program.n
    if within < np.inf and model.structure.narrow and model.count > CROWDED * n:
        is_inner = np.zeros(upper.cost.size, dtype=bool)
        is_inner[upper.nested.kink] = True
        inner = np.flatnonzero(is_inner[rows.owner] & (speeds.direct > 0))
        distances = rows.gap[inner] / speeds.direct[inner]
        nearest = np.sort(distances)[: 2 * n].max(initial=0.0)
        candidates[inner] = distances <= min(within, nearest)
    return candidates


def _may_have_crossed(problem: Subproblem, w: Array, gap: Array, dropped: Array, reach: float) -> bool:
    limits, rows, d = problem.limits, problem.majorant.rows, w[: problem.limits.lower.size]
    size = np.abs(w).max()
    if size > reach and ((d < limits.lower) | (d > limits.upper))[np.abs(d) > reach].any():
        return True
    if (
        limits.inequalities
        and ((limits.rows @ d > limits.slack) & (limits.slack > reach))[: limits.inequalities].any()
    ):
        return True
    if not dropped.size:
        return False
    moved = (rows.slope[dropped] * (problem.model.switches @ w)[rows.switch[dropped]]).sum(axis=1)
    return bool((moved + problem.speeds.indirect[dropped] * size > gap[dropped]).any())


def is_misscaled(answer: Answer) -> bool:
    """Whether the step is far longer than 1, or is so short that the solver's tolerances could not see it."""
    size = answer.size
    is_solved = max(answer.gap, np.abs(answer.residual).max()) < MISSCALED**-2
    return bool(size > MISSCALED or (is_solved and size < 1 / MISSCALED))


def solve_subproblem(
    problem: Subproblem,
    router: Router,
    hessian: Hessian,
    damping: float,
    radius: float,
    last: Duals | None,
    accuracy: Accuracy,
    missed: Array | None = None,
) -> Solution | None:
    """Minimise the model, plus the Hessian's term, plus `damping` times half the step's squared length.

    `radius` is the expected size of the step. `missed` shifts the switching values by what the model missed
    at a trial point, which gives a second-order correction.
    """
    model, upper, speeds, needed = problem.model, problem.majorant, problem.speeds, 0.0
    if missed is not None:
        shift = (upper.rows.slope * missed[upper.rows.switch]).sum(axis=1)
        upper = upper._replace(rows=upper.rows._replace(gap=upper.rows.gap - shift))
    for turn in range(ROUNDS):
        reach = max(radius * (REACH if accuracy.forcing > DUAL_TOLERANCE else WIDE_REACH), needed)
        near = upper.rows.gap <= reach * (speeds.direct + speeds.indirect)
        rescalable = turn < ROUNDS // 2
        moving = (speeds.direct > 0) & problem.candidates
        form = ScaledQP(
            problem, working_set(model, upper, near & problem.candidates, moving, problem.hard), reach, missed
        )
        qp = form.build(hessian, damping, radius, accuracy)
        if (
            answer := router.solve(qp, form.guess(last), MISSCALED if rescalable else np.inf)
        ).error == np.inf:
            return None
        if not (answer.is_accepted or problem.limits.holds or is_misscaled(answer)) and problem.hard.any():
            return None
        w = form.radius * answer.w[: model.width]
        size = float(np.abs(w[: model.program.n]).max())
        if _may_have_crossed(problem, w, upper.rows.gap, np.flatnonzero(~near & problem.candidates), reach):
            needed = REACH * max(reach, size)
        elif (
            rescalable
            and not answer.is_accepted
            and size < ROUGHLY_ZERO * accuracy.distances.max()
            and np.abs(answer.residual).max() > UNSOLVED
        ):
            size = MISSCALED * form.radius  # whatever should stop the step lies out of reach
        elif (
            answer.is_accepted
            or not (rescalable and is_misscaled(answer))
            or size <= form.radius <= form.finest
        ):
            return form.solution(qp, answer)
        radius = min(max(size, form.radius / MISSCALED**2), form.radius * MISSCALED)
    return None
