"""What a set of multipliers on a local model's pieces says about the point: sizes, subgradient and duals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lipopt._matrices import EPS, Array, finite
from lipopt.expr.compiler.program import Program, Sweep
from lipopt.expr.ops.products import Accumulate, LeftProduct
from lipopt.local.model import Blend, LocalModel

# A mix of a kink's slopes cannot be steeper than its pieces. One that seems to be, by this factor, comes from
# a kink whose uses of opposite sign nearly cancel, and is no guide to the next point.
STEEPEST_MIX = 2.0


class Balance(NamedTuple):
    subgradient: Array  # the pieces' gradients, combined by the multipliers
    sizes: Array  # for each of its entries, the sum of the sizes of the terms that formed it
    noise: float  # the rounding to expect in the value
    inputs: Array  # the derivative by each of the program's inputs
    blend: Blend


def balance(model: LocalModel, rows: Array, cones: Sequence[Array]) -> Balance:
    """`rows` weighs the rival rows. `cones` is each cone's slope, times its weight, less its active one."""
    program, sweep = model.program, model.sweep
    extra = {b.step: (rows[b.rows] @ b.lead).reshape(program.steps[b.step].shape) for b in model.blocks}
    for block, shift in zip(model.cones, cones):
        extra[block.step][:, block.columns] += shift.T
    blend: Blend = {}
    slopes = [np.abs(slope) for slope in sweep.slopes]

    def visit(number: int, weight: Array, adjoint: Array) -> None:
        if number in extra and extra[number].any():
            adjoint += extra[number]
            mixed = finite(adjoint / weight)
            sound = (weight != 0) & extra[number].any(axis=0)
            if not program.steps[number].op.sampled:
                sound &= np.abs(mixed).max(axis=0) <= STEEPEST_MIX
            blend[number] = sound, program.steps[number].op.within_pieces(mixed)
            slopes[number] = np.maximum(slopes[number], np.abs(mixed) * sound)

    adjoint = program.wiring.backward(program.steps, sweep.slopes, model.seed, visit)
    sizes, noise = _magnitudes(program, sweep, slopes, np.abs(model.seed))
    wiring = program.wiring
    return Balance(
        wiring.back_to_variables.linear(adjoint), sizes, noise, wiring.back_to_inputs.linear(adjoint), blend
    )


def _magnitudes(program: Program, sweep: Sweep, slopes: list[Array], seed: Array) -> tuple[Array, float]:
    wiring = program.magnitudes
    adjoint = wiring.backward(program.steps, slopes, seed)
    sizes = wiring.back_to_variables.linear(adjoint)
    terms = wiring.matrix @ finite(np.abs(sweep.tape)) + finite(wiring.offset)
    return sizes, EPS * float(adjoint @ terms)


def _steepest(program: Program, sweep: Sweep) -> list[Array]:
    return [step.op.steepest(slope) for step, slope in zip(program.steps, sweep.slopes)]


def sensitivity(program: Program, sweep: Sweep, seed: Array) -> Array:
    """How strongly each variable can move seed @ outputs, on any branch and with nothing cancelling."""
    wiring = program.magnitudes
    return finite(
        wiring.back_to_variables.linear(wiring.backward(program.steps, _steepest(program, sweep), seed))
    )


def output_sizes(program: Program, sweep: Sweep, change: Array, *, with_values: bool = False) -> Array:
    """How far each output can move when each variable moves by `change`, with nothing cancelling.

    `with_values` adds the size of every term on the way, which makes it the scale of the output's rounding.
    """
    wiring = program.magnitudes
    own = finite(np.abs(sweep.tape)) if with_values else np.zeros(sweep.tape.size)
    tape = own.copy()
    tape[: program.n] = change
    for step, slope, read in zip(program.steps, sweep.slopes, wiring.reads):
        z = (read(tape) if with_values else read.linear(tape)).reshape(step.shape)
        single = len(z) == 1 and not isinstance(step.op, LeftProduct | Accumulate)
        steep = step.op.steepest(slope) if single or not with_values else np.abs(slope)
        tape[step.results] += finite(step.op.push(finite(steep), z))
    return wiring.read_outputs(tape) if with_values else wiring.read_outputs.linear(tape)
