"""The lower bound that a QP's multipliers give, at any point, for a convex model that is its own QP.

Every kink is at least its multipliers times its arguments. With those in their place the model becomes its
Lagrangian, which is smooth and lies below it. So no second QP is needed to judge the first one's answer.
"""

import numpy as np

from lipopt._matrices import Array, finite
from lipopt.expr.compiler.program import Sweep
from lipopt.local.lagrangian import Multipliers
from lipopt.local.model import LocalModel
from lipopt.solvers.coordinates import StepLimits
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.qp.sets import Hubers
from lipopt.solvers.subproblem import stopping
from lipopt.solvers.subproblem.scaled import Duals
from lipopt.solvers.subproblem.solved import Solved


def certified(evaluator: Evaluator, solved: Solved, point: Point) -> Solved | None:
    """The stopping test at the end of a QP's step, by that QP's multipliers. None if it is not passed."""
    task, problem, found, tol = solved.task, solved.problem, solved.solution, solved.tolerances.tol
    if not (point.feasible and problem.majorant.is_tight):
        return None
    sweep = task.program.regular(point.sweep)
    duals = found.duals._replace(kinks=_moved(problem.model, problem.seed, found.duals.kinks, sweep))
    limits = task.step_rows.around(point.x, task.coordinates.natural_step)
    slack = _complementarity(problem.model, duals, sweep, limits)
    found = found._replace(w=0 * found.w, decrease=0.0, duals=duals, slack=slack)
    wanted = stopping.tolerances(task, problem, solved.hessian, sweep, duals, tol)
    gap = stopping.hidden_gain(problem, solved.hessian, point, found, wanted, solved.multipliers)
    allowed = max(wanted.gain(point.fun), tol * abs(point.fun))  # a bound needs no room for slow convergence
    if not (gap <= allowed and stopping.is_short(evaluator, problem, point.x, duals, wanted)):
        return None
    return solved._replace(
        point=point, merit=point.fun, solution=found, tolerances=wanted, d=0 * solved.d, size=0.0, gap=gap
    )


def _moved(model: LocalModel, seed: Array, last: Multipliers, sweep: Sweep) -> Multipliers:
    """The same multipliers on every kink, with the adjoints that they give at `sweep`."""
    program, slopes, extra = model.program, list(sweep.slopes), np.zeros(last.arguments.size)
    for block in model.blocks:
        step = program.steps[block.step]
        if step.op.results(step.shape[0]) == 1:
            slopes[block.step] = np.zeros(step.shape)
        else:  # these slopes are no numbers, so what they pass on is taken away again
            step.op.pull(
                slopes[block.step], -last.tape[step.results], extra[step.arguments].reshape(step.shape)
            )
        extra[step.arguments] += last.arguments[step.arguments]
    arguments, tape = program.adjoints(slopes, seed, extra)
    return last._replace(arguments=arguments, tape=tape)


def _complementarity(model: LocalModel, duals: Duals, sweep: Sweep, limits: StepLimits) -> float:
    """How far the Lagrangian lies below the merit at `sweep`, around which the `limits` are."""
    kinks, total = duals.kinks, 0.0
    for number in (block.step for block in model.blocks if model.program.steps[block.step].op.kinked):
        step = model.program.steps[number]
        heights = kinks.tape[step.results] * sweep.tape[step.results]
        below = kinks.arguments[step.arguments] * finite(sweep.arguments[number].ravel())
        if (squared := model.structure.squared.get(number)) is not None:
            heights, below = heights[~squared], below[~squared]
        total += heights.sum() - below.sum()
    for each in model.squares:
        z = np.concatenate([table.ravel() for table in sweep.arguments])[each.rows]
        total += Hubers(each.curvature, each.lower, each.upper).measure(z, kinks.arguments[each.rows]).gap
    held = np.flatnonzero(duals.bounds)
    room = np.where(duals.bounds > 0, limits.upper, limits.lower)[held]
    return float(
        total + np.abs(duals.rows[: limits.slack.size]) @ np.abs(limits.slack) + duals.bounds[held] @ room
    )
