"""The Lagrangian of a local model: what multipliers on the pieces say about the point."""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, anywhere, finite, sums
from lipopt.expr.compiler.program import Program, Sweep
from lipopt.local.model import LocalModel
from lipopt.local.structure import has_kinks

# A piece shares its kink's weight if it has more than this share of it.
SHARED = 1e-6


class Multipliers(NamedTuple):
    """Those of the kinks. All but `pieces` keep their meaning at the next point."""

    pieces: Array  # on each inactive piece
    loads: Array  # the weight that the QP gave each kink
    switches: Array  # the adjoint of each switching value
    arguments: Array  # the adjoint of each row of the program's wiring
    tape: Array  # and of each entry of the tape, which begins with the gradient of the Lagrangian
    mixed: Array  # the rows of the wiring whose kinks have weight off their active piece


def multipliers_of(
    model: LocalModel, seed: Array, pieces: Array, loads: Array, rounds: Array, turned: Array, most: Array
) -> Multipliers:
    """`rounds` has the multipliers of the round kinks, and `turned` those less their active gradients.

    A kink that is far steeper than the model's slopes counts as having only the `most` load.
    """
    found, (index, slope), size = model.pieces, model.leads, model.speeds.size
    extra = turned + sums(index.ravel(), (pieces[:, None] * slope).ravel(), size)
    arguments, tape = model.program.adjoints(model.sweep.slopes, seed, model.to_arguments(extra))
    active = sums(found.active_switch, loads[: found.active_switch.size] * found.active_slope, size)
    shared = np.abs(turned) > SHARED * np.abs(rounds)
    shared[index[pieces > SHARED * np.minimum(loads, most)[found.owner]]] = True
    mixed = model.to_arguments(1.0 * shared) != 0
    return Multipliers(pieces, loads, extra - turned + active + rounds, arguments, tape, mixed)


def carried(
    program: Program, sweep: Sweep, seed: Array, last: Multipliers | None
) -> tuple[list[Array], Array]:
    """Slopes and extra adjoints under which each kink that was mixed keeps its last multipliers."""
    slopes, extra = list(sweep.slopes), np.zeros(program.wiring.matrix.shape[0])
    for number, step in enumerate(program.steps if last is not None else ()):
        assert last is not None
        if not has_kinks(step) or not anywhere(last.mixed[step.arguments]):
            continue
        mixed = np.logical_or.reduce(last.mixed[step.arguments].reshape(step.shape))
        held = last.arguments[step.arguments].reshape(step.shape)
        own = extra[step.arguments].reshape(step.shape)
        if step.op.results(step.shape[0]) == 1:
            slopes[number], own[:] = slopes[number] * ~mixed, held * mixed
        else:
            step.op.pull(slopes[number], -last.tape[step.results], own)
            own += held
    return slopes, extra


def piece_weights(model: LocalModel, last: Multipliers) -> tuple[Array, Array] | None:
    """What the `last` multipliers put on each inactive piece of this model, and on each active one.

    None if the cuts have changed, and with them the numbering.
    """
    if last.switches.size != model.speeds.size:
        return None
    owner, index, slope, _, active_switch, active_slope = model.pieces
    loads, shared = last.loads[owner], np.where(index == active_switch[owner], active_slope[owner], 0.0)
    pieces = np.minimum(
        np.maximum(finite((last.switches[index] - loads * shared) / (slope - shared)), 0.0), loads
    )
    return pieces, np.maximum(last.loads - sums(owner, pieces, model.count), 0.0)
