"""Which kinks and constraints hold a point in place, and with what weights. It takes one direction QP."""

import time
from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array
from lipopt.local.model import blended
from lipopt.local.structure import structure_of
from lipopt.solvers.evaluator import Evaluator, Stop
from lipopt.solvers.loop import Run
from lipopt.solvers.monitor import Monitor
from lipopt.solvers.options import Options
from lipopt.solvers.scales import measure
from lipopt.solvers.structured.penalty import Penalty
from lipopt.solvers.structured.source import Structured, Survey
from lipopt.solvers.task import Task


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


def _ties(survey: Survey, source: Structured) -> list[Tie]:
    model = survey.subproblem.model
    rows, apexes = source.ties(survey)
    slopes, ties = blended(model.sweep, survey.balance.blend), []
    for block in model.blocks:
        step, own = model.program.steps[block.step], rows[block.rows]
        first = model.structure.kink_starts[block.step]
        kinks = np.append(model.owner[block.rows][own], apexes[apexes >= first]) - first
        columns = np.unique(
            kinks[kinks < model.structure.kink_starts[block.step + 1] - first] % step.shape[1]
        )
        tied = (own @ abs(block.lead)).reshape(step.shape) != 0
        if columns.size:
            ties.append(Tie(block.step, columns, 1.0 * slopes[block.step].T[columns], tied.T[columns]))
    return ties


@np.errstate(all="ignore")
def activity_at(task: Task, x: Array) -> Activity | None:
    """None if the model is not finite at `x`, or has no local model that can be stored and solved."""
    if not x.size or not structure_of(task.program).fits:
        return None
    options, started = Options(), time.perf_counter()
    evaluator = Evaluator(task, options, started)
    try:
        if (point := evaluator.evaluate(x)).merit == np.inf:
            return None
        scales = measure(evaluator, point)
        run = Run(options, evaluator, Monitor(evaluator, options, started, {}))
        source = Structured(run, scales, Penalty(evaluator, scales))
        source.direction(evaluator.weigh(point))
    except Stop:
        return None
    if (survey := source.survey) is None:
        return None
    polyhedron = task.polyhedron
    rows = slice(np.count_nonzero(~polyhedron.is_equal), None)
    bounds = survey.plan.weights.below[rows] @ polyhedron.rows[rows]
    return Activity(_ties(survey, source), *survey.evidence.multipliers, point.violations > 0, np.abs(bounds))
