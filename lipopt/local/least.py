"""Values that a program's results cannot go below, from the signs of their parts."""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.compiler.program import Program
from lipopt.local.convexity.ranges import Ranges


class Least(NamedTuple):
    """Lower bounds within the variables' bounds: zero for an error measure, and often minus infinity."""

    value: float  # of the first output
    results: Array  # of each entry of the tape
    rows: Array  # and of each row of the wiring


def least_of(program: Program, ranges: Ranges | None = None) -> Least:
    """`ranges` saves computing those of the variables' bounds, if they are at hand."""
    ranges = ranges or Ranges(program, program.lower, program.upper)
    return Least(
        float(ranges.rows[0, program.wiring.outputs.start]), ranges.tape[0].copy(), ranges.rows[0].copy()
    )


def only_the_constant(program: Program) -> Least:
    """For a first output that adds nothing negative to its constant. No more is known of its parts."""
    wiring = program.wiring
    rows, results = (np.zeros(size) - np.inf for size in wiring.matrix.shape)
    return Least(float(wiring.offset[wiring.outputs.start]), results, rows)
