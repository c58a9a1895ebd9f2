"""Second-order corrections, which bend a step back onto the curved kinks, constraints and valleys it left."""

import math

from lipopt._matrices import Array, anywhere
from lipopt.local.curvature import pull_of
from lipopt.solvers.evaluator import Point
from lipopt.solvers.qp.routing import Router
from lipopt.solvers.subproblem.solved import Solved
from lipopt.solvers.subproblem.solving import solve_subproblem


def corrected(
    router: Router, solved: Solved, damping: float, forcing: float, trial: Point, error: float
) -> Array | None:
    """The step again, with each kink and square moved by what the model missed at `trial`.

    `error` is how far the merit lay above the model at the end of the QP's own step.
    """
    model, found, upper = solved.problem.model, solved.solution, solved.problem.majorant
    if trial.fun == math.inf or not anywhere((rows := model.remainders(trial.sweep)) != 0):
        return None
    missed, pull = model.to_switches(rows), pull_of(model, found.duals.kinks.tape, rows)
    if not (anywhere(missed != 0) or anywhere(pull != 0)):
        return None
    # It is held near the trial, or it would slide along a flat curved valley.
    tried = model.basis.coordinates(trial.x - solved.point.x)
    hold = max(error, 0.0) / (tried @ tried)
    pull[: tried.size] -= hold * tried
    wanted = solved.tolerances.accuracy(solved.merit, forcing)
    better = solve_subproblem(
        solved.problem._replace(majorant=upper._replace(gradient=upper.gradient + pull)),
        router,
        solved.hessian,
        damping + hold,
        solved.size,
        found.duals,
        wanted._replace(noise=wanted.noise + forcing * found.decrease),
        missed,
    )
    return None if better is None else model.basis.step(better.w[: tried.size])
