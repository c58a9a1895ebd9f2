"""The direction QP of a local model.

Only the pieces that a step could reach enter it. The step is then checked against the others, and the QP is
solved again if it may have crossed one, or if its size was badly foreseen.
"""

import numpy as np

from lipopt._matrices import Array, anywhere, largest, reciprocal, row_norms, scaled, stack_rows, widened
from lipopt.local.majorant import majorant
from lipopt.local.model import LocalModel
from lipopt.solvers.coordinates import StepLimits
from lipopt.solvers.qp.form import NEARLY_EXACT, Accuracy, Answer, Hessian
from lipopt.solvers.qp.routing import Router
from lipopt.solvers.subproblem.scaled import MISSCALED, Duals, ScaledQP, Solution, Subproblem
from lipopt.solvers.subproblem.working_set import speeds_of, thinned, working_set

# Pieces and bounds within this many expected steps are kept. For an exact solve nearly all are.
REACH, WIDE_REACH = 30.0, 1e6
# The forcing term of an exact solve.
FINEST = 1e-11
ROUNDS = 8


def subproblem(
    model: LocalModel, seed: Array, limits: StepLimits, last: Duals | None, *, hard: bool = False
) -> Subproblem:
    """With `hard`, the nonlinear inequalities are kept as constraints, whatever their weight in `seed`."""
    upper = majorant(model, seed, last and last.kinks.switches)
    linear = widened(limits.rows, model.width)
    slack = limits.slack
    if model.links is not None:
        links = widened(scaled(model.links, reciprocal(row_norms(model.links))), model.width)
        linear = stack_rows([linear, links])
        slack = np.append(slack, np.zeros(links.shape[0]))
    speeds, kept = speeds_of(model, upper), np.zeros(upper.cost.size, dtype=bool)
    if hard and seed.size > 1:
        kinks = model.penalty_kinks
        kept[kinks] = model.pieces.active_slope[kinks] == 0
    return Subproblem(model, seed, thinned(model, upper, speeds), speeds, limits, linear, slack, kept)


def _may_have_crossed(problem: Subproblem, w: Array, gap: Array, dropped: Array, reach: float) -> bool:
    limits, rows, d = problem.limits, problem.majorant.rows, w[: problem.limits.lower.size]
    size = largest(np.abs(w))
    if size > reach and anywhere(((d < limits.lower) | (d > limits.upper)) & (np.abs(d) > reach)):
        return True
    if (
        limits.inequalities
        and ((limits.rows @ d > limits.slack) & (limits.slack > reach))[: limits.inequalities].any()
    ):
        return True
    if not dropped.size:
        return False
    moved = np.add.reduce(rows.slope[dropped] * (problem.model.switches @ w)[rows.switch[dropped]], 1)
    return anywhere(moved + problem.speeds.indirect[dropped] * size > gap[dropped])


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
        reach = max(radius * (REACH if accuracy.forcing > NEARLY_EXACT else WIDE_REACH), needed)
        near = upper.rows.gap <= reach * (speeds.direct + speeds.indirect)
        rescalable = turn < ROUNDS // 2
        kept = working_set(model, upper, near, speeds.direct > 0, problem.hard)
        form = ScaledQP(problem, kept, reach, missed)
        qp = form.build(hessian, damping, radius, accuracy)
        if (
            answer := router.solve(qp, form.guess(last), MISSCALED if rescalable else np.inf)
        ).error == np.inf:
            return None
        if not (answer.is_accepted or problem.limits.holds or is_misscaled(answer)) and problem.hard.any():
            return None
        w = form.radius * answer.w[: model.width]
        size = float(largest(np.abs(w[: model.program.n])))
        if _may_have_crossed(problem, w, upper.rows.gap, (~near).nonzero()[0], reach):
            needed = REACH * max(reach, size)
        elif (
            answer.is_accepted
            or not (rescalable and is_misscaled(answer))
            or size <= form.radius <= form.finest
        ):
            return form.solution(qp, answer)
        radius = min(max(size, form.radius / MISSCALED**2), form.radius * MISSCALED)
    return None
