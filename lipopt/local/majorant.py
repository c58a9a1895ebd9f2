"""A convex model that lies above the piecewise linearisation, and touches it at the point.

Where f rises with a kink, the kink is kept. Where f falls with it, that use is held on its active piece,
which can only overestimate f. Each kink has two epigraph variables: one bounds its rise from above, and the
other bounds its fall, which only the kinks inside it can cause. Each is the largest of zero and its rows,

    e[owner] >= slope @ (switches @ d)[index] + nested @ e - gap,

and f changes by at most gradient @ d + cost @ e. No entry of `nested` or `cost` is negative.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lipopt._matrices import (
    NONE,
    Array,
    Matrix,
    combine,
    entries,
    everywhere,
    is_dense,
    largest,
    places_of,
    stack_rows,
    triplets,
    with_entries,
)
from lipopt.expr.compiler.flatten import ranges
from lipopt.local.lagrangian import SHARED
from lipopt.local.model import CANCELLED, LocalModel
from lipopt.local.rounds import Round

# A use that falls with a kink is first followed through this many active pieces, since it may cancel there
# against a use that rises: the level in level - pos(level - capacity) does.
SUBSTITUTIONS = 2
# A chain of kinks that is deeper than this is walked by a graph search.
SHALLOW = 6
# The most numbers to look at, to see whether several kinks of one spectrum are always used together.
MAX_TABLE = 1_000_000


class Uses(NamedTuple):
    """Row `row[t]` holds `weight[t]` times the epigraph variable `kink[t]`."""

    row: Array
    kink: Array
    weight: Array

    def where(self, kept: Array) -> "Uses":
        return Uses(self.row[kept], self.kink[kept], self.weight[kept])


NO_USES = Uses(NONE, NONE, np.zeros(0))


class Rows(NamedTuple):
    owner: Array
    switch: Array
    slope: Array
    gap: Array
    piece: Array  # the inactive piece that a row stands for, or -1 for the active one
    leaf: Array  # the inactive piece of a kink that was written into the row, or -1 for the active one
    leaf_kink: Array  # that kink, or -1
    leaf_weight: Array


class Majorant(NamedTuple):
    gradient: Array
    cost: Array
    rows: Rows
    nested: Uses
    inside: Uses  # the same for the switching values of the round kinks, by their index
    round: Array  # which epigraph variables belong to round kinks
    mixes: dict[int, Array]  # the round kinks that stand for a combination of those of their column
    is_tight: bool  # whether f falls with no kink, so that nothing is overestimated


def reached(start: Array, tails: Array, heads: Array) -> Array:
    """The nodes in `start`, and those that the edges from `tails` to `heads` lead to from them."""
    found = start.copy()
    for _ in range(SHALLOW):
        new = heads[found[tails] & ~found[heads]]
        if not new.size:
            return found
        found[new] = True
    root, first = found.size, places_of(found)
    ends = np.concatenate([tails, np.full(first.size, root)]), np.concatenate([heads, first])
    graph = sparse.csr_array((np.ones(ends[0].size), ends), shape=(root + 1, root + 1))
    found[csgraph.breadth_first_order(graph, root, return_predecessors=False)[1:]] = True
    return found


def _rises(weights: Matrix) -> bool:
    return everywhere(entries(weights) >= 0)


def _negative_part(matrix: Matrix) -> Matrix:
    return np.minimum(matrix, 0) if is_dense(matrix) else with_entries(matrix, np.minimum(matrix.data, 0))


def _bounded(matrix: Matrix, floor: Matrix) -> Uses:
    """A bound from above on `matrix` times the rises, in terms of the epigraph variables."""
    size = largest(np.abs(entries(matrix)).ravel(), 0.0)
    for _ in range(SUBSTITUTIONS):
        if _rises(matrix):
            break
        falling = _negative_part(matrix)
        if not (is_dense(matrix) or is_dense(floor)):
            falling.eliminate_zeros()
            if np.diff(floor.indptr)[falling.indices].sum() > 4 * (matrix.nnz + floor.nnz):
                break
        matrix = matrix - falling + falling @ floor
    row, kink, weight = triplets(matrix)
    uses = Uses(row, kink + floor.shape[0] * (weight < 0), np.abs(weight))
    return uses.where(uses.weight > CANCELLED**2 * size)


def _plain_rows(owner: Array, index: Array, slope: Array, gap: Array, piece: Array) -> Rows:
    none = np.zeros(owner.size, dtype=int) - 1
    return Rows(owner, index, slope, gap, piece, none, none, np.zeros(owner.size))


def _rising(model: LocalModel, least: Array, last: Array | None) -> Array:
    """The switching values of the round kinks that f rises with, and that may so be overestimated.

    A norm rises with an argument that cannot be negative. For the others we go by the `last` multipliers.
    """
    found = [NONE, *(each.switch.ravel() for each in model.rounds if each.kind == "entries")]
    for each in (each for each in model.rounds if each.kind == "length"):
        signs = each.center if last is None or last.size != model.speeds.size else last[each.switch]
        is_positive = least[model.program.steps[each.step].arguments].reshape(-1, len(signs)).T >= 0
        found.append(each.switch[is_positive | (signs > SHARED * np.abs(signs).max(axis=1, keepdims=True))])
    return np.concatenate(found)


def majorant(model: LocalModel, seed: Array, last: Array | None = None) -> Majorant:
    """`last` has the last multiplier of each switching value."""
    gradient, cost = model.first_order(seed)
    found, (index, slope) = model.pieces, model.leads
    if model.nested is None:
        live = places_of(cost[found.owner] > 0)
        rows = _plain_rows(found.owner[live], index[live], slope[live], found.gap[live], live)
        rounds, is_tight = is_round(model, cost.size), _rises(cost)
        return Majorant(gradient, np.maximum(cost, 0.0), rows, NO_USES, NO_USES, rounds, {}, is_tight)
    count, pieces, floor = model.count, found.owner.size, model.floor
    is_convex = _rises(cost) and _rises(floor)
    monotone = _rising(model, model.least.rows, last)
    blocks = [
        combine(model.nested, found.switch[:, None], found.slope[:, None]),
        floor,
        *([] if _rises(floor) else [-floor]),
    ]
    uses = _bounded(stack_rows(blocks), floor)
    cost = np.concatenate([cost, np.zeros(count)]) if is_convex else _bounded_cost(cost, floor)
    inside, is_tight = NO_USES, is_convex and _rises(blocks[0])
    if lengths := [each.switch.ravel() for each in model.rounds if each.kind == "length"]:
        held = np.setdiff1d(np.concatenate(lengths), monotone)
        is_tight = is_tight and not (held.size and entries(model.nested[held]).any())
    if monotone.size:
        is_tight = is_tight and _rises(model.nested[monotone])
        inside = _bounded(model.nested[monotone], floor)
        inside = inside._replace(row=monotone[inside.row])
    rows = _plain_rows(
        np.concatenate([found.owner, np.arange(2 * count)]),
        np.concatenate([index, np.zeros((2 * count, 2), dtype=int)]),
        np.concatenate([slope, np.zeros((2 * count, 2))]),
        np.concatenate([found.gap, np.zeros(2 * count)]),
        np.concatenate([np.arange(pieces), np.full(2 * count, -1)]),
    )
    rows, uses, inside = _pruned(model, cost, rows, uses, inside)
    rows, uses = _flattened(model, cost, rows, uses, inside)
    uses, mixes = _merged(model.rounds, uses, inside)
    return Majorant(gradient, cost, rows, uses, inside, is_round(model, cost.size), mixes, is_tight)


def _bounded_cost(cost: Array, floor: Matrix) -> Array:
    for _ in range(SUBSTITUTIONS):
        cost = np.maximum(cost, 0) + np.minimum(cost, 0) @ floor
    return np.maximum(np.concatenate([cost, -cost]), 0.0)


def is_round(model: LocalModel, count: int) -> Array:
    marks = np.zeros(count, dtype=bool)
    for found in model.rounds:
        marks[found.kinks[~found.smooth]] = True
    return marks


def round_edges(model: LocalModel, inside: Uses) -> tuple[Array, Array]:
    """Each round kink, paired with each epigraph variable in its arguments."""
    owners, inner = [NONE], [NONE]
    for found in model.rounds if inside.row.size else ():
        first, columns = found.switch[0, 0], len(found.switch)
        own = inside.where((inside.row >= first) & (inside.row < first + found.switch.size))
        # The first kink of a column stands for the column, so that the edges stay few.
        heads = found.kinks[:, :1]
        owners += [heads[(own.row - first) % columns].ravel(), found.kinks[:, 1:].ravel()]
        inner += [own.kink[: own.kink.size * heads.shape[1]], np.repeat(heads, max(found.counts.size - 1, 0))]
    return np.concatenate(owners), np.concatenate(inner)


def restricted(rows: Rows, uses: Uses, kept: Array) -> tuple[Rows, Uses]:
    uses = uses.where(kept[uses.row])
    return Rows(*[part[kept] for part in rows]), Uses((kept.cumsum() - 1)[uses.row], uses.kink, uses.weight)


def _pruned(model: LocalModel, cost: Array, rows: Rows, uses: Uses, inside: Uses) -> tuple[Rows, Uses, Uses]:
    """Without the epigraph variables that cannot leave zero, and those that cannot raise f."""
    has_pieces = is_round(model, cost.size)
    has_pieces[model.pieces.owner] = True
    rises = reached(has_pieces, uses.kink, rows.owner[uses.row])
    uses, inside = uses.where(rises[uses.kink]), inside.where(rises[inside.kink])
    owners, inner = round_edges(model, inside)
    live = reached(
        cost > 0, np.concatenate([rows.owner[uses.row], owners]), np.concatenate([uses.kink, inner])
    )
    filled = rows.piece >= 0
    filled[uses.row] = True
    return *restricted(rows, uses, filled & live[rows.owner]), inside


def _flattened(model: LocalModel, cost: Array, rows: Rows, uses: Uses, inside: Uses) -> tuple[Rows, Uses]:
    """Write a kink with none inside it into the rows that use it alone: max(abs(z)) is max(z, -z)."""
    pieces, users = (np.bincount(part, minlength=cost.size) for part in (rows.owner, uses.kink))
    is_leaf = (users > 0) & (pieces * users <= 2 * (pieces + users)) & ~is_round(model, cost.size)
    is_leaf[rows.owner[uses.row]] = is_leaf[inside.kink] = False
    is_leaf[uses.kink[np.bincount(uses.row, minlength=rows.owner.size)[uses.row] > 1]] = False
    written, uses = uses.where(is_leaf[uses.kink]), uses.where(~is_leaf[uses.kink])
    if not written.row.size:
        return rows, uses
    repeats, starts = pieces[written.kink], pieces.cumsum() - pieces
    leaf = rows.owner.argsort(kind="stable")[ranges(starts[written.kink], repeats)]
    base, weight = written.row.repeat(repeats), written.weight.repeat(repeats)
    new = Rows(
        rows.owner[base],
        np.concatenate([rows.switch[base], rows.switch[leaf]], axis=1),
        np.concatenate([rows.slope[base], weight[:, None] * rows.slope[leaf]], axis=1),
        rows.gap[base] + weight * rows.gap[leaf],
        rows.piece[base],
        rows.piece[leaf],
        rows.owner[leaf],
        weight,
    )
    rows.leaf_kink[written.row] = written.kink
    kept = ~is_leaf[rows.owner] | (cost[rows.owner] > 0)
    kept[written.row] &= rows.piece[written.row] >= 0
    rows, uses = restricted(rows, uses, kept)
    wide = rows._replace(
        switch=np.concatenate([rows.switch] * 2, axis=1),
        slope=np.concatenate([rows.slope, 0 * rows.slope], axis=1),
    )
    return Rows(*map(np.concatenate, zip(wide, new))), uses


def _merged(rounds: list[Round], uses: Uses, inside: Uses) -> tuple[Uses, dict[int, Array]]:
    """Let one epigraph variable stand for a spectrum's kinks, if they are only ever used in one ratio."""
    mixes = {}
    for kinks in (kinks for found in rounds if found.counts.size > 1 for kinks in found.kinks):
        own = (uses.kink >= kinks[0]) & (uses.kink <= kinks[-1])
        users, place = np.unique(uses.row[own], return_inverse=True)
        if (
            own.sum() <= users.size
            or users.size * kinks.size > MAX_TABLE
            or np.isin(inside.kink, kinks).any()
        ):
            continue
        table = np.zeros((users.size, kinks.size))
        table[place, uses.kink[own] - kinks[0]] = uses.weight[own]
        head = int(table[0].argmax())
        mix = table[0] / table[0, head]
        if np.allclose(table, np.outer(table[:, head], mix), rtol=0, atol=CANCELLED * table.max()):
            mixes[int(kinks[head])] = mix
            uses = uses.where(~own | (uses.kink == kinks[head]))
    return uses, mixes
