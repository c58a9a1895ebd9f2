"""Functions that are squares in part and straight elsewhere: Huber's, and the square of a hinge.

Their slope is continuous, so they are no kinks. But their curvature jumps, so Newton's method needs many
steps where a QP can hold them exactly.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.compiler.program import Program, Sweep
from lipopt.expr.ops.kinks import Hinge
from lipopt.expr.ops.smooth import Huber, Power


class SquaredHinges(NamedTuple):
    """Entry `squares[i]` of one step squares `factors[i]` times entry `hinges[i]` of another."""

    square_step: int
    squares: Array
    hinge_step: int
    hinges: Array
    factors: Array


class Squares(NamedTuple):
    """Terms `curvature` z² / 2 of some switching values, whose slopes stop at `lower` and `upper`."""

    results: Array  # the entries of the tape that they stand for
    rows: Array  # of the program's wiring
    switch: Array
    center: Array
    curvature: Array
    lower: Array
    upper: Array

    @property
    def slope(self) -> Array:
        return np.clip(self.curvature * self.center, self.lower, self.upper)


def squared_hinges(program: Program, sources: list[list[int]]) -> list[SquaredHinges]:
    """The hinges with a flat side that nothing but a square reads. `sources` lists what each step reads."""
    steps, wiring, found = program.steps, program.wiring, []
    for number, step in enumerate(steps):
        for source in sources[number] if step.op == Power(2.0) else ():
            hinge, results = steps[source].op, steps[source].results
            if not isinstance(hinge, Hinge) or hinge.left * hinge.right:
                continue
            matrix = wiring.matrix
            starts = matrix.indptr[step.arguments.start : step.arguments.stop + 1]
            squares = np.flatnonzero((np.diff(starts) == 1) & (wiring.offset[step.arguments] == 0))
            read, factors = matrix.indices[starts[squares]], matrix.data[starts[squares]]
            kept = (read >= results.start) & (read < results.stop) & (np.bincount(matrix.indices)[read] == 1)
            if kept.any():
                found.append(
                    SquaredHinges(number, squares[kept], source, read[kept] - results.start, factors[kept])
                )
    return found


def squares_of(
    program: Program, sweep: Sweep, hinges: list[SquaredHinges], firsts: dict[int, int], speeds: Array
) -> list[Squares]:
    """Those that move and raise the objective. `firsts` has the first switching value of each step."""
    steps = program.steps
    hubers = [(number, step) for number, step in enumerate(steps) if isinstance(step.op, Huber)]
    if not (hubers or hinges):
        return []
    weights = program.adjoints(sweep.slopes, np.eye(1, sweep.outputs.size)[0])[1]

    def terms(results: Array, source: int, places: Array, curvature: Array, *limits: Any) -> Squares:
        rows, switch = steps[source].arguments.start + places, firsts[source] + places
        parts = np.broadcast_arrays(
            results, rows, switch, sweep.arguments[source][0, places], curvature, *limits
        )
        return Squares(*(part[(curvature > 0) & (speeds[switch] > 0)] for part in parts))

    found = []
    for number, step in hubers:
        places, curvature = np.arange(step.shape[1]), 2 * weights[step.results]
        slope = curvature * cast(Huber, step.op).threshold
        found.append(terms(step.results.start + places, number, places, curvature, -slope, slope))
    for number, entries, source, places, factors in hinges:
        hinge, results = cast(Hinge, steps[source].op), steps[number].results.start + entries
        curvature = 2 * weights[results] * (factors * (hinge.right - hinge.left)) ** 2
        limits = (0.0, np.inf) if hinge.right else (-np.inf, 0.0)
        found.append(terms(results, source, places, curvature, *limits))
    return [each for each in found if each.rows.size]
