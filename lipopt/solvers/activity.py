"""Which kinks and constraints hold a point in place, and with what weights. It takes one direction QP."""

import time
from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, finite
from lipopt.solvers.convex.source import Convex
from lipopt.solvers.loop import begin
from lipopt.solvers.options import Options
from lipopt.solvers.scaling import measure
from lipopt.solvers.sqp.source import SQP
from lipopt.solvers.subproblem.solved import Solved
from lipopt.solvers.task import Task
from lipopt.solvers.verdict.ties import ties_of

# Kinks within this share of the distances count as tied.
TIED = 1e-6
# The penalty has no time to grow, so it starts this many times heavier.
HEAVIER = 1e3


class Tie(NamedTuple):
    """The columns of one step that are on a kink, and the slopes there, mixed by the multipliers."""

    step: int
    columns: Array
    slopes: Array  # a row for each of the columns
    tied: Array  # likewise: which arguments of a maximum are level with it


class Activity(NamedTuple):
    ties: list[Tie]
    linear: Array  # the multipliers of the linear constraints
    nonlinear: Array
    broken: Array  # which nonlinear constraints have a positive violation
    bounds: Array  # for each variable, the multiplier of its bound


def _ties(solved: Solved) -> list[Tie]:
    model, multipliers, found = solved.problem.model, solved.solution.duals.kinks, []
    ties = ties_of(model, multipliers, TIED * float(solved.tolerances.distances.max()), 0.0)
    level = np.zeros(model.speeds.size)
    level[model.leads[0][ties.pieces]] = 1
    for each in model.rounds:
        level[each.switch[ties.rounds[each.kinks].any(axis=1)]] = 1
    level = model.to_arguments(level) != 0
    for block in model.blocks:
        step = model.program.steps[block.step]
        tied, weight = level[step.arguments].reshape(step.shape), multipliers.tape[step.results]
        if step.op.sampled or not (columns := np.flatnonzero(tied.any(axis=0))).size:
            continue
        slopes = multipliers.arguments[step.arguments].reshape(step.shape)
        if weight.size == step.shape[1]:
            slopes = np.where(weight != 0, finite(slopes / weight), model.sweep.slopes[block.step])
        found.append(Tie(block.step, columns, slopes.T[columns], tied.T[columns]))
    return found


@np.errstate(all="ignore")
def activity_at(task: Task, x: Array) -> Activity | None:
    """None if the model is not finite at `x`, or has no local model that can be stored and solved."""
    if not x.size or not task.structure.fits:
        return None
    run = begin(task, Options(), time.perf_counter(), {})
    if (point := run.evaluator.evaluate(x)).fun == np.inf:
        return None
    run = run.on(task.transformed(measure(run.evaluator, point)))
    solved = Convex(run, None).solve(point) if task.is_own_qp else None
    solved = solved or SQP.first(run, heavier=HEAVIER, is_near=True).solve(point)
    if solved is None:
        return None
    linear = task.polyhedron.multipliers(*solved.forces)
    return Activity(_ties(solved), linear, solved.multipliers, point.violations > 0, np.abs(solved.forces[1]))
