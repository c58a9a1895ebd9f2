"""Fits that are convex by their pattern, whatever the data. They need no proof for each case of it."""

import numpy as np

from lipopt.expr.compiler.program import Program, Step
from lipopt.expr.ops.kinks import Hinge
from lipopt.expr.ops.round import Euclidean
from lipopt.expr.ops.smooth import Huber, Power
from lipopt.local.structure import structure_of


def _is_misfit(step: Step) -> bool:
    """Whether it is convex, and never negative."""
    if isinstance(step.op, Hinge):
        return step.op.left <= 0 <= step.op.right
    return isinstance(step.op, Euclidean | Huber) or step.op == Power(2.0)


def is_sum_of_misfits(program: Program) -> bool:
    """Whether its one output is a constant plus positive multiples of such functions, of affine terms."""
    if "is a sum of misfits" not in program.cache:
        program.cache["is a sum of misfits"] = _is_sum(program)
    return bool(program.cache["is a sum of misfits"])


def _is_sum(program: Program) -> bool:
    matrix, outputs = program.wiring.matrix, program.wiring.outputs
    if outputs.stop - outputs.start > 1 or not all(structure_of(program).constant):
        return False
    is_misfit, read = np.zeros(matrix.shape[1], dtype=bool), slice(matrix.indptr[outputs.start], None)
    for step in program.steps:
        is_misfit[step.results] = _is_misfit(step)
    return bool((is_misfit[matrix.indices[read]] & (matrix.data[read] > 0)).all())
