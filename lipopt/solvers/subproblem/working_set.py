"""The part of a majorant that a step could reach, in the order that the direction QP takes it."""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, anywhere, everywhere, largest, maxima, places_of, reciprocal, sums
from lipopt.local.majorant import SHALLOW, Majorant, Rows, Uses, reached, restricted, round_edges
from lipopt.local.model import LocalModel

# A recursion with this many kinks for each variable is crowded.
CROWDED = 20


class Speeds(NamedTuple):
    """How fast a step can raise each part of a majorant. Far down a deep chain they are only guesses."""

    direct: Array  # each row, by the step itself
    indirect: Array  # and by the epigraph variables in it
    kinks: Array


class WorkingSet(NamedTuple):
    """First come the hinges, then the rows that are inequalities, then the maxima of several rows.

    A kink that only adds to f is a hinge or a maximum, and needs no unknown. Those that other rows use are
    `inner`: each is an unknown of the QP, and its rows are inequalities. So are those of a hard constraint.
    """

    rows: Rows
    hinges: int
    inequalities: int
    uses: Uses
    inside: Uses
    inner: Array


def speeds_of(model: LocalModel, upper: Majorant) -> Speeds:
    rows, uses, inside, count = upper.rows, upper.nested, upper.inside, upper.cost.size
    direct = np.vecdot(np.abs(rows.slope), model.speeds[rows.switch])
    kinks, indirect = maxima(rows.owner, direct, count), np.zeros(direct.size)
    for _ in range(SHALLOW if uses.row.size or inside.row.size else bool(model.rounds)):
        before, indirect = kinks, sums(uses.row, uses.weight * kinks[uses.kink], direct.size)
        kinks = maxima(rows.owner, direct + indirect, count)
        for found in model.rounds:
            moves = model.speeds + sums(inside.row, inside.weight * before[inside.kink], model.speeds.size)
            kinks[found.kinks] = moves[found.switch].max(axis=1)[:, None]
        if everywhere(before == kinks):
            break
    return Speeds(direct, indirect, 1 / reciprocal(kinks))


def thinned(model: LocalModel, upper: Majorant, speeds: Speeds) -> Majorant:
    """In a crowded nonconvex recursion, all but the nearest inner kinks are put out of reach.

    Each would bring all that follows it into the QP. Their many small bends act as curvature, which the
    damping stands for.
    """
    rows, n = upper.rows, model.program.n
    if upper.is_tight or not (model.structure.narrow and model.count > CROWDED * n):
        return upper
    inner = places_of(np.isin(rows.owner, upper.nested.kink) & (speeds.direct > 0))
    distances, gap = rows.gap[inner] / speeds.direct[inner], rows.gap.copy()
    gap[inner[distances > largest(np.sort(distances)[:n], 0.0)]] = np.inf
    return upper._replace(rows=rows._replace(gap=gap))


def working_set(model: LocalModel, upper: Majorant, near: Array, moving: Array, hard: Array) -> WorkingSet:
    """The `near` rows, less those that cannot rise or raise f. The step itself moves the `moving` ones."""
    rows, uses, inside, cost = upper.rows, upper.nested, upper.inside, upper.cost
    kept, inner = near & moving, np.zeros(cost.size, dtype=bool)
    if uses.row.size or inside.row.size:
        rises = upper.round.copy()
        rises[rows.owner[kept]] = True
        uses = uses.where(near[uses.row])
        rises = reached(rises, uses.kink, rows.owner[uses.row])
        uses, inside = uses.where(rises[uses.kink]), inside.where(rises[inside.kink])
        owners, used = round_edges(model, inside)
        live = reached(
            cost > 0, np.concatenate([rows.owner[uses.row], owners]), np.concatenate([uses.kink, used])
        )
        uses = uses.where(live[rows.owner[uses.row]])
        inside = inside.where(live[inside.kink])
        kept[uses.row] = inner[uses.kink] = inner[inside.kink] = True
        kept &= live[rows.owner]
    if not everywhere(kept):
        rows, uses = restricted(rows, uses, kept)
    kind = np.where(inner | hard, 1, 2 * (np.bincount(rows.owner, minlength=cost.size) > 1))[rows.owner]
    hinges, inequalities, _ = np.bincount(kind, minlength=3).tolist()
    if anywhere(kind[1:] < kind[:-1]):
        order = kind.argsort(kind="stable")
        rows = Rows(*[part[order] for part in rows])
        uses = uses._replace(row=order.argsort()[uses.row])
    return WorkingSet(rows, hinges, inequalities, uses, inside, inner)
