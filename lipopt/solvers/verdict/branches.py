"""Deciding whether any branch of the tied kinks descends, by a mixed-integer linear program.

The directional derivative is piecewise linear, and homogeneous. So its sign is settled by its least value in
a box, with a binary variable for each tied piece of a kink that f can fall with (Nurkanović and Leyffer,
2025).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lipopt._matrices import (
    NONE,
    Array,
    Matrix,
    add,
    combine,
    entries,
    from_triplets,
    is_dense,
    reciprocal,
    scaled,
    stack_rows,
    stored,
    triplets,
    widened,
)
from lipopt.local.majorant import reached
from lipopt.local.model import LocalModel
from lipopt.solvers.coordinates import StepLimits
from lipopt.solvers.qp import highs
from lipopt.solvers.verdict.ties import LEVEL, Ties

# The search has at most this many nodes, and fewer if they would read more entries than the second figure.
# Its limit is never the clock, so a slow machine gives the same verdict.
MAX_NODES, MAX_READS = 5000, 2e6
MAX_BINARIES = 2000  # with more, the branches are left undecided
# Any clear descent will do. These programs are small, so heuristics would cost more than the search.
OPTIONS = {"mip_rel_gap": 0.9, "mip_heuristic_effort": 0.0} | {
    f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
}
# With more binaries than this, the kinks that fail the sign test are first simply flipped, by one LP.
FEW_BINARIES = 8
# HiGHS's tolerances are absolute, so the objective's largest slope is scaled to this.
OBJECTIVE_SIZE = 1e3


class Decision(NamedTuple):
    decided: bool  # no direction descends
    direction: Array | None = None  # one that does, in units


class Branches(NamedTuple):
    """The unknowns are those of the model, then the rises of the kinks that a tie can move.

    Each such kink has one of the `pieces` for its active piece, and one for each tied piece: that piece less
    the kink, which is at most zero. No row can exceed 1 in the `box`, which is then the "big M".
    """

    model: LocalModel
    objective: Array
    pieces: Matrix
    owner: Array
    is_active: Array
    is_only: Array  # the rows of kinks that have no tied piece, and so must hold exactly
    is_choice: Array  # the rows of kinks that f can fall with: one of each kink's must hold exactly
    hard: Matrix  # the active constraints, each at most zero
    is_equal: Array
    box: Array


def _uses(model: LocalModel, tied: Array) -> tuple[Array, Array, Array]:
    """The entries, by the rises, of each kink's active piece and then of the `tied` pieces."""
    if model.nested is None:
        return NONE, NONE, np.zeros(0)
    inner = combine(model.nested, model.pieces.switch[tied, None], model.pieces.slope[tied, None])
    return triplets(stack_rows([model.floor, inner]))


def branches_of(
    model: LocalModel, seed: Array, limits: StepLimits, ties: Ties, radius: float, feasible: bool
) -> Branches:
    """At a `feasible` point the objective must fall while the constraints hold, and else the merit."""
    found = model.pieces
    index, slope = model.leads
    tied = np.flatnonzero(ties.pieces)
    count = model.count
    gradient, cost = model.first_order(np.eye(1, seed.size)[0] if feasible else seed)
    penalties = model.penalty_kinks if feasible else NONE
    owner = np.append(np.arange(count), found.owner[tied])
    row, kink, weight = _uses(model, tied)
    # A kink `moves` if it is tied or uses one that is, and the objective or a `wanted` penalty uses it.
    # f `falls` with a kink that it reaches through a negative weight.
    moves, wanted, falls = np.zeros((3, count), dtype=bool)
    moves[found.owner[tied]] = wanted[penalties] = True
    moves = reached(moves, kink, owner[row]) & reached(wanted | (cost != 0), owner[row], kink)
    falls[kink[(weight < 0) & moves[owner[row]]]] = True
    falls = reached(falls | (cost < 0), owner[row], kink)
    column = model.width + moves.cumsum() - 1
    units = np.append(np.ones(model.width), 1 / reciprocal(ties.speeds[moves]))

    def rows_of(by_step: Matrix, rows: Array, kinks: Array, weights: Array) -> Matrix:
        """`by_step`, with these entries for the rises of the kinks that move, each row of sum 1."""
        kept, shape = moves[kinks], (by_step.shape[0], units.size)
        by_rise = from_triplets(rows[kept], column[kinks[kept]], weights[kept], shape)
        matrix = scaled(add([widened(by_step, units.size), by_rise], is_dense(by_rise)), None, units)
        return scaled(matrix, reciprocal(abs(matrix) @ np.ones(units.size)))

    kept = moves[owner]
    each, used = np.flatnonzero(kept), kept[row]
    index, slope = (
        np.vstack([np.zeros((count, 2), part.dtype), part[tied]])[kept] for part in (index, slope)
    )
    places = (
        np.append(kept.cumsum()[row[used]] - 1, np.arange(each.size)),
        np.append(kink[used], owner[each]),
    )
    pieces = rows_of(
        combine(model.switches, index, slope), *places, np.append(weight[used], -np.ones(each.size))
    )
    # The hard rows: the nonlinear constraints' active pieces, the linear ones in reach, and the links.
    near = np.flatnonzero(limits.slack <= radius)
    links = [model.links] * (model.links is not None)
    active = combine(
        model.switches, found.active_switch[penalties, None], found.active_slope[penalties, None]
    )
    hard = stack_rows([widened(part, model.width) for part in (active, limits.rows[near], *links)])
    box = np.ones((2, units.size)) * [[-1], [1]]
    has_ties = np.bincount(owner, minlength=count)[owner[each]] > 1
    box[:, : limits.lower.size] *= [limits.lower < -radius, limits.upper > radius]
    return Branches(
        model,
        np.append(gradient, cost[moves]) * units,
        pieces,
        owner[each],
        each < count,
        ~has_ties,
        has_ties & falls[owner[each]],
        rows_of(hard, np.arange(penalties.size), penalties, np.ones(penalties.size)),
        np.arange(hard.shape[0]) >= penalties.size + np.count_nonzero(near < limits.inequalities),
        box,
    )


def decide(
    branches: Branches, failing: Array, force: float, residual: float, check_time: Callable[[], object]
) -> Decision:
    """`failing` kinks fail the sign test. The present branch has slopes up to `residual`."""
    chosen, level = np.flatnonzero(branches.is_choice), -(LEVEL * force + residual)
    if chosen.size > FEW_BINARIES:
        flipped = chosen[failing[branches.owner[chosen]] != branches.is_active[chosen]]
        equal = branches.is_only.copy()
        equal[flipped[np.unique(branches.owner[flipped], return_index=True)[1]]] = True
        if (found := _search(branches, level, equal, NONE, check_time)).direction is not None:
            return found
    if (
        chosen.size > MAX_BINARIES
        or chosen.size * np.count_nonzero(entries(branches.pieces)) > 10 * MAX_READS
    ):
        return Decision(False)
    return _search(branches, level, branches.is_only, chosen, check_time)


def _search(
    branches: Branches, level: float, equal: Array, chosen: Array, check_time: Callable[[], object]
) -> Decision:
    """The rows marked `equal` hold exactly, and so does one of each kink's `chosen` rows."""
    size, count = branches.objective.size, chosen.size
    width = size + count
    binaries = size + np.arange(count)
    pieces = widened(branches.pieces, size + count)
    kinks, group = np.unique(branches.owner[chosen], return_inverse=True)
    switches = from_triplets(np.arange(count), binaries, -np.ones(count), (count, width), is_dense(pieces))
    parts: list[tuple[Matrix, Array | float, Array | float]] = [  # rows, and their least and largest values
        (pieces, np.where(equal, 0.0, -np.inf), 0.0),
        (widened(branches.hard, width), np.where(branches.is_equal, 0.0, -np.inf), 0.0),
        (pieces[chosen] + switches, -1.0, np.inf),
        (from_triplets(group, binaries, np.ones(count), (kinks.size, width)), 1.0, 1.0),
        (_thresholds(branches, chosen, binaries, width), 0.0, 0.0),
    ]
    low, high = (
        np.concatenate([np.broadcast_to(part[side], part[0].shape[0]) for part in parts]) for side in (1, 2)
    )
    rows = stored(stack_rows([part[0] for part in parts]), False)
    scale = OBJECTIVE_SIZE / (np.abs(branches.objective).max() or 1.0)
    bounds = np.hstack([branches.box, np.tile([[0.0], [1.0]], count)])
    cost = np.append(scale * branches.objective, np.zeros(count))
    level, nodes = min(scale * level, -LEVEL), int(min(MAX_NODES, 1 + MAX_READS / (1 + rows.nnz)))
    program = highs.LinearProgram(cost, rows, (low, high), bounds, count)
    x, is_optimal = highs.linprog(program, check_time, mip_max_nodes=nodes, mip_abs_gap=-level / 2, **OPTIONS)
    if x is not None and cost @ x < level:
        return Decision(False, x[: branches.model.program.n])
    return Decision(is_optimal)


def _thresholds(branches: Branches, chosen: Array, binaries: Array, width: int) -> Matrix:
    """As many entries must pass a threshold upward as downward, so that it still counts the largest."""
    model, owner = branches.model, branches.owner[chosen]
    threshold = np.full(model.count, -1)
    for block in model.blocks:
        if (own := block.kinks.threshold) is not None:
            threshold[block.first_kink :][: own.size] = block.first_threshold + own
    flips = (threshold[owner] >= 0) & ~branches.is_active[chosen]
    names, group = np.unique(threshold[owner[flips]], return_inverse=True)
    return from_triplets(
        group, binaries[flips], 2 * model.pieces.active_slope[owner[flips]] - 1, (names.size, width)
    )
