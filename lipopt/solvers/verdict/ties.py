"""Which kinks of a local model are tied, and whether the multipliers rule out descent on every branch."""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, maxima, sums
from lipopt.expr.ops.kinks import Ranked
from lipopt.local.lagrangian import SHARED, Multipliers
from lipopt.local.majorant import SHALLOW
from lipopt.local.model import LocalModel

# A slope below this share of the Lagrangian's largest term is none.
LEVEL = 1e-7


class Ties(NamedTuple):
    pieces: Array  # which inactive pieces are level with their kink
    rounds: Array  # which round kinks are at a tie
    speeds: Array  # how fast a step can raise each kink
    unlisted: bool  # whether some tie has branches that the model does not list


def ties_of(model: LocalModel, multipliers: Multipliers, radius: float, force: float) -> Ties:
    """A piece is tied if a step of `radius` units reaches it, or if its weight counts beside `force`."""
    found, (index, slope) = model.pieces, model.leads
    moves, speeds = model.speeds, np.zeros(model.count)
    rates = (np.abs(slope) * moves[index]).sum(axis=1)
    for _ in range(1 if model.nested is None else SHALLOW):
        speeds = np.maximum(speeds, maxima(found.owner, rates, model.count))
        for each in model.rounds:
            speeds[each.kinks] = moves[each.switch].max(axis=1)[:, None]
        if model.nested is not None:
            moves = model.speeds + abs(model.nested) @ speeds
            speeds = np.maximum(speeds, abs(model.floor) @ speeds)
            rates = (np.abs(slope) * moves[index]).sum(axis=1)
    weighted = (multipliers.pieces > SHARED * multipliers.loads[found.owner]) & (
        multipliers.pieces * rates > LEVEL * force
    )
    pieces = (found.gap <= radius * rates) | (weighted & (found.gap * SHARED <= radius * rates))
    rounds = np.zeros(model.count, dtype=bool)
    for each in model.rounds:
        rounds[each.kinks] = (each.distances() <= radius * speeds[each.kinks]) & ~each.smooth[:, None]
    return Ties(pieces, rounds, speeds, _has_unlisted(model, moves, radius))


def _has_unlisted(model: LocalModel, moves: Array, radius: float) -> bool:
    for number, kinks, _, place, _ in model.blocks:
        op = model.program.steps[number].op
        z = model.sweep.arguments[number]
        near = radius * moves[place]
        if op.sampled:
            return True
        if (np.abs(z.ravel()[kinks.unlisted]) <= near[kinks.unlisted]).any() and model.nested is not None:
            return True
        if isinstance(op, Ranked) and op.rank:
            level = np.abs(z - model.sweep.tape[model.program.steps[number].results]) <= near.reshape(z.shape)
            if (level.sum(axis=0) > 2).any():
                return True
    return False


def shortfalls(model: LocalModel, multipliers: Multipliers, ties: Ties, force: float) -> Array:
    """The sign test (Griewank and Walther, 2016): the tied kinks whose inactive pieces hold more weight than
    the kink is worth. Along any direction, f changes by the sum over the kinks of that worth times their
    rise, less the pieces' weights times their own. So if there is no such kink, no direction descends.
    """
    tied, owner = ties.rounds.copy(), model.pieces.owner
    tied[owner[ties.pieces]] = True
    held = np.where(ties.rounds, multipliers.loads, sums(owner, multipliers.pieces, model.count))
    return tied & ((held - model.weights(multipliers.tape)) * ties.speeds > LEVEL * force)
