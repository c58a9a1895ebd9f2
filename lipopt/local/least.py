"""A value that a program's first output cannot go below, from the signs of its parts."""

import numpy as np

from lipopt._matrices import Array, with_entries
from lipopt.expr.compiler.program import Program
from lipopt.expr.ops.base import Columnwise
from lipopt.expr.ops.kinks import Hinge, Ranked
from lipopt.expr.ops.round import Euclidean, NuclearNorm, PNorm, SigmaMax
from lipopt.expr.ops.smooth import Copy, GeneralPower, Huber, Named, Power


def _least_result(op: Columnwise, least: Array) -> Array | float:
    """The least of each result, given the least of each argument."""
    if isinstance(op, Hinge | Euclidean | PNorm | SigmaMax | NuclearNorm | Huber) or op == Named("exp"):
        return 0.0
    if isinstance(op, Power) and op.p % 2 != 1:
        return 0.0
    if isinstance(op, Power | GeneralPower) or op == Named("log1p"):
        return np.where(least[0] >= 0, 0.0, -np.inf)
    if isinstance(op, Copy) or op == Ranked():
        return least.max(axis=0)
    return -np.inf


def least_value(program: Program) -> float:
    """Minus infinity, unless the output is a sum of parts that are never negative, as an error measure is."""
    wiring = program.wiring
    tape = np.full(wiring.matrix.shape[1], -np.inf)
    tape[program.n : program.n + program.inputs.size] = program.inputs
    for step, read in zip([*program.steps, None], [*wiring.reads, wiring.read_outputs]):
        known, block = np.isfinite(tape[read.columns]), read.block
        is_input = np.arange(read.columns.start, read.columns.stop) < program.n + program.inputs.size
        spoiled = ~known[block.indices] | ((block.data < 0) & ~is_input[block.indices])
        least = block @ np.where(known, tape[read.columns], 0.0) + (
            0.0 if read.offset is None else read.offset
        )
        least[with_entries(block, 1.0 * spoiled) @ np.ones(known.size) > 0] = -np.inf
        if step is not None:
            tape[step.results] = _least_result(step.op, least.reshape(step.shape))
    return float(least[0])
