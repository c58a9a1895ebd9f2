"""Sums that are convex though their terms are not: of sorted values, and the relative entropy.

In each, `wanted` says of every row of the wiring whether it must be convex and whether concave.
"""

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.compiler.program import Step
from lipopt.expr.ops.spectra import SingularValues, Sort
from lipopt.local.convexity.ranges import CONCAVE, CONVEX, ROUNDING, Ranges


def _terms(ranges: Ranges, wanted: Array, read: Array) -> tuple[Array, Array, Array]:
    """The terms, among the coefficients `read`, of sums that must be convex: (sum, tape entry, weight)."""
    stored = np.flatnonzero(read)
    sides, which = np.nonzero(wanted[:, ranges.row_of[stored]])
    stored = stored[which]
    weights = np.where(sides == CONCAVE, -1, 1) * ranges.matrix.data[stored]
    return 2 * ranges.row_of[stored] + sides, ranges.matrix.indices[stored].astype(int), weights


def _look_up(keys: Array, values: Array, sought: Array) -> Array:
    """The value of each sought key, and zero for one that is missing."""
    order = np.argsort(keys)
    found = order[np.searchsorted(keys, sought, sorter=order) % keys.size]
    return np.where(keys[found] == sought, values[found], 0)


def spectrum_demands(ranges: Ranges, wanted: Array, step: Step) -> Array | None:
    """What sums of sorted values demand of the step's arguments, or None if one is not convex.

    A sum is convex if its weights increase with the values. Those of singular values must not be negative.
    """
    columns, (k, width), first = ranges.matrix.indices, step.shape, step.results.start
    sums, entries, weights = _terms(ranges, wanted, (columns >= first) & (columns < step.results.stop))
    demands = np.zeros((2, k, width), bool)
    if not sums.size:
        return demands
    if isinstance(step.op, SingularValues) and (weights < 0).any():
        return None
    # Each positive weight needs one as large on the next larger value, and each negative one the reverse.
    onward = np.where((weights > 0) != isinstance(step.op, SingularValues), width, -width)
    inner = (entries + onward >= first) & (entries + onward < step.results.stop)
    keys = sums * ranges.matrix.shape[1] + entries
    if (_look_up(keys, weights, keys + onward) / weights < 1 - ROUNDING)[inner].any():
        return None
    column = (entries - first) % width
    demands[CONVEX][:, column[weights > 0]] = demands[CONCAVE][:, column[weights < 0]] = True
    return demands if isinstance(step.op, Sort) else demands | demands[::-1]


def relative_entropies_hold(ranges: Ranges, wanted: Array) -> bool:
    """Whether each sum that subtracts products x log y also adds at least as much x log x."""
    columns = ranges.matrix.indices
    sums, crosses, weights = _terms(ranges, wanted, (ranges.cross_weight != 0)[columns])
    owners, entropies, funds = _terms(ranges, wanted, (ranges.entropy_of >= 0)[columns])
    if not sums.size or not owners.size:
        return not sums.size
    # A row's value at an arbitrary point names it, and the rows that are paired so are then compared in full.
    names = ranges.matrix @ np.sqrt(np.arange(2.0, 2 + ranges.matrix.shape[1])) + ranges.offset
    x, own = ranges.cross_of[crosses], ranges.entropy_of[entropies]
    partner = _look_up(owners + 1j * names[own], 1 + np.arange(own.size), sums + 1j * names[x]) - 1
    same = (ranges.ratio(x, own[partner]) == 1) & (ranges.offset[x] == ranges.offset[own[partner]])
    debts = -weights * ranges.cross_weight[crosses]
    if not ((partner >= 0) & same & (debts > 0)).all():
        return False
    owed = np.bincount(partner, debts, own.size)
    return bool(((owed == 0) | (owed <= (1 + ROUNDING) * funds)).all())
