"""The sizes of the terms in a program's values and slopes, which set its scales and its rounding.

A sweep with every coefficient made positive finds them. In a deep program that could double at each level,
though the true terms cancel, so there the sweep keeps its signs and only the last sum is taken by size.
"""

import numpy as np

from lipopt._matrices import EPS, Array, finite
from lipopt.expr.compiler.program import Program, Sweep
from lipopt.expr.ops.kinks import Hinge
from lipopt.expr.ops.products import LeftProduct
from lipopt.local.structure import has_kinks

DEEP = 20  # steps


def objective_seed(sweep: Sweep) -> Array:
    """The weights of the outputs that leave the objective alone."""
    seed = np.zeros(sweep.outputs.size)
    seed[0] = 1.0
    return seed


def _is_deep(program: Program) -> bool:
    return program.recursive or len(program.steps) > DEEP


def _magnitudes(program: Program, sweep: Sweep, steepest: bool = False) -> list[Array]:
    slopes = []
    for number, (step, slope) in enumerate(zip(program.steps, sweep.slopes)):
        if isinstance(step.op, LeftProduct):  # the data's magnitudes are kept, with the data they belong to
            known = program.cache.get(key := f"magnitudes {number}")
            if not isinstance(known, tuple) or known[0] is not slope:
                known = program.cache[key] = slope, np.abs(slope)
            slopes.append(known[1])
        else:
            slopes.append(step.op.steepest(slope) if steepest else np.abs(slope))
    return slopes


def _by_size(program: Program, arguments: Array) -> tuple[Array, Array]:
    return np.abs(arguments), np.abs(arguments) @ program.magnitudes.matrix


def term_sizes(program: Program, sweep: Sweep, arguments: Array | None = None) -> tuple[Array, float]:
    """The sum of the sizes of the terms in each entry of the gradient, and the rounding in the value.

    They are the objective's, or with the adjoint `arguments` of the wiring's rows, the Lagrangian's. A
    constraint then counts by its multiplier, so no penalty weight enters.
    """
    seed = objective_seed(sweep)
    extra = np.zeros(program.wiring.matrix.shape[0])
    for step in program.steps:
        if arguments is not None and has_kinks(step):
            extra[step.arguments] = np.abs(arguments[step.arguments])
    if _is_deep(program):
        rows = program.adjoints(sweep.slopes, seed)[0]
        rows, tape = _by_size(program, np.maximum(np.abs(rows), extra))
    else:
        rows, tape = program.adjoints(_magnitudes(program, sweep), seed, extra, magnitudes=True)
    terms = finite(tape) @ finite(np.abs(sweep.tape)) + finite(rows) @ finite(program.magnitudes.offset)
    return finite(tape[: program.n]), EPS * float(terms)


def multiplier_sizes(program: Program, sweep: Sweep, arguments: Array) -> Array:
    """Those sums for the Lagrangian, with each kink counted by its multipliers alone.

    A kink that weighs far more than it has to hold then makes no slope look small.
    """
    if _is_deep(program):
        return finite(_by_size(program, arguments)[1][: program.n])
    slopes, extra = _magnitudes(program, sweep), np.zeros(arguments.size)
    for number, step in enumerate(program.steps):
        if has_kinks(step) and step.op.results(step.shape[0]) == 1:
            slopes[number], extra[step.arguments] = np.zeros(step.shape), np.abs(arguments[step.arguments])
    seed = objective_seed(sweep)
    return finite(program.adjoints(slopes, seed, extra, magnitudes=True)[1][: program.n])


def row_sensitivity(program: Program, sweep: Sweep, seed: Array) -> tuple[Array, Array]:
    """How strongly each row of the wiring, and each entry of the tape, can move seed @ outputs.

    That is on any branch, and with nothing cancelling.
    """
    slopes = _magnitudes(program, sweep, steepest=True)
    if not _is_deep(program):
        return program.adjoints(slopes, seed, magnitudes=True)
    extra = np.zeros(program.wiring.matrix.shape[0])
    weights = seed @ program.wiring.matrix[program.wiring.outputs]
    for step, slope in zip(program.steps, slopes):  # a constraint that holds has no slope of its own
        if has_kinks(step) and not seed[0]:
            step.op.pull(slope, weights[step.results], extra[step.arguments].reshape(step.shape))
    return _by_size(program, program.adjoints(sweep.slopes, seed, extra)[0])


def sensitivity(program: Program, sweep: Sweep, seed: Array) -> Array:
    """The same for each variable."""
    return finite(row_sensitivity(program, sweep, seed)[1][: program.n])


def output_sizes(program: Program, sweep: Sweep, change: Array, *, with_values: bool = False) -> Array:
    """How far each output can move when each variable moves by `change`, with nothing cancelling.

    `with_values` keeps to the active pieces and adds the size of every term on the way, which makes it the
    scale of the output's rounding.
    """
    wiring, slopes = program.magnitudes, _magnitudes(program, sweep, steepest=not with_values)
    source = finite(np.abs(sweep.tape)) if with_values else np.zeros(sweep.tape.size)
    terms, source[: program.n] = finite(wiring.offset) * with_values, change
    if is_deep := _is_deep(program):
        moved = np.zeros(source.size)
        moved[: program.n] = change * np.sign(program.tangent(sweep.tape[: program.n]))
        terms = terms + wiring.matrix @ (source + finite(np.abs(program.propagate(sweep.slopes, moved)[0])))
    for number, step in enumerate(program.steps):
        if not isinstance(step.op, LeftProduct):
            slopes[number] = finite(slopes[number])
        if with_values and isinstance(
            step.op, Hinge
        ):  # at a tie, a value of rounding may have the flat slope
            slopes[number] = np.maximum(slopes[number], sweep.tape[step.results] != 0)
        if with_values or is_deep:
            source[step.results] += finite(
                step.op.push(slopes[number], terms[step.arguments].reshape(step.shape))
            )
    rows = wiring.matrix @ source if is_deep else program.propagate(slopes, source, magnitudes=True)[1]
    return finite(rows + wiring.offset * with_values)[wiring.outputs]
