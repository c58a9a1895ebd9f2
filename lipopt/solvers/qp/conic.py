"""The numbers of a direction QP, in the standard form that libraries take."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from lipopt._matrices import (
    LONG_ROW,
    NONE,
    Array,
    Matrix,
    gram,
    is_dense,
    nonzeros_by_row,
    scaled,
    sums,
    triplets,
)
from lipopt.solvers.qp.form import QP, Hessian
from lipopt.solvers.qp.layout import Index, Layout, pattern_of, prices_of
from lipopt.solvers.qp.sets import Hubers
from lipopt.solvers.qp.spectral import Ordered

# The layouts that are kept hold about this many entries in all, or else there is just one.
KEPT_ENTRIES, LEAST_ENTRIES = 200_000, 5000

Entries = tuple[Array, Array, Array]
Layouts = dict[Hashable, Layout]


class Conic(NamedTuple):
    """The numbers of the form that `Layout` states. `hessian` and `values` follow its lists of entries."""

    layout: Layout
    hessian: Array
    linear: Array
    values: Array
    limit: Array
    lower: Array
    upper: Array

    def multipliers(self, duals: Array) -> Array:
        """Those of the QP's rows."""
        return self.layout.factors * duals[self.layout.places]

    def with_bounds(self) -> tuple[Matrix, Array]:
        """The rows and their limits, with the bounds as the last of the inequalities."""
        layout, limit = self.layout, self.limit
        (pattern, signs), at = layout.with_bounds, layout.equalities + layout.inequalities
        limits = np.concatenate([limit[:at], -self.lower[layout.low], self.upper[layout.high], limit[at:]])
        return pattern.filled(np.concatenate([self.values, signs])), limits


def has_conic_form(qp: QP) -> bool:
    """A sum of ordered values has one only if they are a matrix's, and those that count weigh alike."""
    return not qp.hessian.operators and all(
        each.kind != "entries" and np.isin(each.weights, (0.0, each.weights[0])).all() and each.weights[0] > 0
        for each in qp.sets
        if isinstance(each, Ordered)
    )


class _Links:
    """New variables that stand for long rows, each tied to its row by an equation."""

    def __init__(self, qp: QP) -> None:
        self._height, self._width = qp.rows.shape
        self.entries: list[Entries] = []
        self.curvature = np.zeros(0)

    def add(self, rows: Matrix, curvature: float) -> Array:
        (i, j, values), new = triplets(rows), self.curvature.size + np.arange(rows.shape[0])
        self.entries += [
            (self._height + new[i], j, values),
            (self._height + new, self._width + new, -np.ones(new.size)),
        ]
        self.curvature = np.append(self.curvature, np.full(new.size, curvature))
        return self._width + new


def _joined(parts: list[Entries]) -> Entries:
    rows, columns, values = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts))
    return rows, columns, values


def _long_rows(hessian: Hessian, rows: Matrix, weights: Array, longest: int) -> Array:
    """Those whose squares would fill the Hessian. Without them, only a sum of squares is still convex."""
    is_long = (nonzeros_by_row(rows) > longest) & (weights > 0)
    is_worthwhile = is_long.sum() < hessian.width and all(w.min() >= 0 for _, w in hessian.terms)
    return is_long & is_worthwhile


def _upper_triangle(qp: QP, links: _Links, longest: int) -> Entries:
    """That of the Hessian. A long row gets a variable instead, whose square is paid."""
    hessian = qp.hessian
    formed = [] if hessian.matrix is None else [hessian.matrix]
    for rows, weights in hessian.terms:
        if hessian.width > longest and (is_long := _long_rows(hessian, rows, weights, longest)).any():
            links.add(scaled(rows[is_long.nonzero()[0]], np.sqrt(qp.scale * weights[is_long])), 1.0)
            rows, weights = rows[(~is_long).nonzero()[0]], weights[~is_long]
        formed.append(gram(rows, weights))
    if not formed:
        return NONE, NONE, np.zeros(0)
    if all(map(is_dense, formed)):
        formed = [sum(formed[1:], formed[0])]
    i, j, values = _joined([triplets(matrix) for matrix in formed])
    upper = i <= j
    return i[upper], j[upper], qp.scale * values[upper]


def _entries(qp: QP, links: _Links) -> list[Entries]:
    """Those of the QP's rows. A block of low rank is read through a few variables of its own."""
    i, j, values = triplets(qp.rows)
    if qp.low_rank is None:
        return [(i, j, values)]
    rows, columns, left, right = qp.low_rank
    spread = np.zeros((len(right), qp.linear.size))
    spread[:, columns] = right
    inner = links.add(spread, 0.0)
    outside = ~(np.isin(i, rows, kind="table") & np.isin(j, columns, kind="table"))
    through = np.repeat(rows, inner.size), np.tile(inner, rows.size), left.ravel()
    return [(i[outside], j[outside], values[outside]), through]


def _layout(qp: QP, links: int, entries: Index, curved: Index, is_bounded: Array, known: Layouts) -> Layout:
    key = links, *map(pattern_of, qp.sets), *map(np.ndarray.tobytes, (*entries, *curved, is_bounded))
    if (layout := known.get(key)) is None:
        if len(known) * max(entries[0].size + curved[0].size, LEAST_ENTRIES) > KEPT_ENTRIES:
            known.clear()
        layout = known[key] = Layout(qp.sets, links, entries, curved, is_bounded)
    return layout


def to_conic(qp: QP, known: Layouts, longest: int = LONG_ROW) -> Conic:
    """`known` keeps the layouts, by their patterns. A Hessian's row is long beyond `longest` entries."""
    links = _Links(qp)
    above, across, hessian = _upper_triangle(qp, links, longest)
    rows, columns, values = _joined(_entries(qp, links) + links.entries)
    free = links.curvature + np.inf
    lower, upper = np.concatenate([qp.lower, -free]), np.concatenate([qp.upper, free])
    layout = _layout(qp, free.size, (rows, columns), (above, across), np.isfinite([lower, upper]), known)
    cost, curvature = np.zeros((2, layout.lower.size))
    cost[layout.is_priced] = np.concatenate([NONE, *map(prices_of, qp.sets)])
    if squares := [each.curvature for each in qp.sets if type(each) is Hubers]:
        curvature[layout.is_squared] = np.concatenate(squares)
    return Conic(
        layout,
        np.concatenate([hessian, qp.damping, links.curvature, curvature]),
        np.concatenate([qp.linear, np.zeros(free.size), cost]),
        np.concatenate([values * layout.entry_factors, layout.fixed]),
        -sums(layout.places, layout.factors * qp.center, layout.height),
        np.concatenate([lower, layout.lower]),
        np.concatenate([upper, cost + np.inf]),
    )
