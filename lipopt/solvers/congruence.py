"""Semidefinite constraints in the units of their entries. Z is semidefinite if and only if D Z D is.

A metric for measurements in their own units has a diagonal that spans many digits. Its small entries are then
lost beside the large ones, in an eigenvalue and in a cone alike, and no scaling of the variables mends that.
"""

import time
from dataclasses import replace

import numpy as np

from lipopt._matrices import Array, reciprocal, row_norms
from lipopt.expr.ops.round import LambdaMax
from lipopt.solvers.evaluator import Evaluator
from lipopt.solvers.limits import Limits
from lipopt.solvers.options import Options
from lipopt.solvers.scaling import SAME_UNITS, measure
from lipopt.solvers.task import Task


def congruent(task: Task, x: Array) -> Task:
    """`task`, with a diagonal of one size in each such constraint, if it is its own QP.

    No entry is scaled down, so a point that meets the new constraint meets the stated one too.
    """
    if not (task.matrix_shifts.size and task.is_own_qp and task.structure.fits) or task.stated:
        return task
    evaluator, program = Evaluator(task, Limits(Options(), time.perf_counter())), task.program
    if (point := evaluator.evaluate(x)).fun == np.inf:
        return task
    coordinates, sweep = measure(evaluator, point), program.regular(point.sweep)
    jacobians, shifts = task.jacobians(sweep).at(sweep).arguments, np.zeros(sweep.tape.size)
    shifts[program.n + task.matrix_shifts] = 1.0
    is_constraint, scales = program.magnitudes.matrix @ shifts > 0, np.ones(program.wiring.outputs.stop)
    for step, rows, z in zip(program.steps, jacobians, sweep.arguments):
        if isinstance(step.op, LambdaMax):
            moves = row_norms(rows[:, : x.size], coordinates.length * coordinates.units).reshape(step.shape)
            own = scales[step.arguments].reshape(step.shape)
            for column in np.flatnonzero(is_constraint[step.arguments].reshape(step.shape)[0]):
                own[:, column] = _scales((moves + np.abs(z))[:: step.op.rows + 1, column])
    if scales.max() == 1:
        return task
    return replace(task, program=program.with_rows_scaled(scales), stated=program)


def _scales(diagonal: Array) -> Array:
    """Those of a matrix's entries, given the sizes of its diagonal."""
    sides = (diagonal.max() * reciprocal(diagonal)) ** 0.5
    return np.outer(sides, sides).ravel() if sides.max() > SAME_UNITS else np.ones(sides.size**2)
