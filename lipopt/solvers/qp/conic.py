"""A direction QP in the standard form that libraries take, with a variable for the height of each kink."""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import LONG_ROW, Array, Matrix, gram, nonzeros_by_row, triplets
from lipopt.solvers.qp.balls import Balls
from lipopt.solvers.qp.form import QP, Hessian
from lipopt.solvers.qp.sets import Box, Hubers, Set, Simplices
from lipopt.solvers.qp.spectral import Ordered

ZERO, NONNEGATIVE, CURVED = range(3)  # the kinds of row, in the order that they take

Entries = tuple[Array, Array, Array]
Cone = tuple[str, float]  # "second-order" or "semidefinite" with its size, or "power" with its exponent


def joined(parts: list[Entries]) -> Entries:
    rows, columns, values = map(np.concatenate, zip(*parts))
    return rows, columns, values


class Conic(NamedTuple):
    """Minimise linear @ x + x @ hessian @ x / 2, for lower <= x <= upper.

    `limit - rows @ x` is zero in the first `equalities` rows, nonnegative in the next `inequalities`, and
    then lies in the `cones`. Row i of the QP, times `factors[i]`, is a term of row `places[i]`.
    """

    hessian: Entries  # its upper triangle
    linear: Array
    rows: Entries
    limit: Array
    lower: Array
    upper: Array
    equalities: int
    inequalities: int
    cones: list[Cone]
    places: Array
    factors: Array

    def multipliers(self, duals: Array) -> Array:
        return self.factors * duals[self.places]


class _Additions:
    """The rows of the standard form, and the variables that it has beyond the QP's."""

    def __init__(self, width: int) -> None:
        self.width, self.height = width, 0
        self.columns = [np.zeros((3, 0))]  # each variable's cost, lower bound and curvature
        self.kinds = [np.zeros(0, dtype=int)]
        self.entries: list[Entries] = []
        self.cones: list[Cone] = []

    def variables(
        self, count: int, cost: Array | float = 0.0, lower: float = -np.inf, curvature: Array | float = 0.0
    ) -> Array:
        self.columns.append(table := np.empty((3, count)))
        table[0], table[1], table[2] = cost, lower, curvature
        self.width += count
        return np.arange(self.width - count, self.width)

    def rows(self, kind: int, count: int) -> Array:
        self.kinds.append(np.full(count, kind))
        self.height += count
        return np.arange(self.height - count, self.height)

    def put(self, rows: Array, columns: Array, values: Array | float) -> None:
        self.entries.append((rows, columns, np.full(rows.size, values, dtype=float)))


Placed = tuple[Array, Array]  # the `places` and `factors` of a set's rows


def _box(form: _Additions, box: Box) -> Placed:
    soft = form.rows(NONNEGATIVE, box.caps.size + box.inequalities)
    form.put(soft[: box.caps.size], form.variables(box.caps.size, box.caps, 0.0), -1.0)
    return np.append(soft, form.rows(ZERO, box.equalities)), np.ones(box.size)


def _simplices(form: _Additions, simplices: Simplices) -> Placed:
    rows = form.rows(NONNEGATIVE, simplices.size)
    form.put(rows, form.variables(simplices.caps.size, simplices.caps, 0.0)[simplices.group], -1.0)
    return rows, np.ones(rows.size)


def _hubers(form: _Additions, hubers: Hubers) -> Placed:
    """z is the sum of a part that pays its square, and a part on each side that pays the slope there."""
    rows = form.rows(ZERO, hubers.size)
    form.put(rows, form.variables(rows.size, curvature=hubers.curvature), -1.0)
    for sign, slope in ((1.0, hubers.upper), (-1.0, hubers.lower)):
        limited = np.isfinite(slope)
        form.put(rows[limited], form.variables(int(limited.sum()), sign * slope[limited], 0.0), -sign)
    return rows, np.ones(rows.size)


def _balls(form: _Additions, balls: Balls) -> Placed:
    count, length = balls.count, balls.length
    heights = form.variables(count, 0.0 if balls.caps is None else balls.caps)
    if balls.p == 2:
        table = form.rows(CURVED, count * (length + 1)).reshape(count, -1)
        form.cones += [("second-order", length + 1)] * count
        form.put(table[:, 0], heights, -1.0)
        places = table[:, 1:]
    else:  # |z[i]| <= r[i] ** (1 / p) * height ** (1 - 1 / p), where the r[i] sum to the height
        table = form.rows(CURVED, 3 * count * length).reshape(-1, 3)
        form.cones += [("power", 1 / balls.p)] * len(table)
        shares, totals = form.variables(len(table)), form.rows(ZERO, count)
        form.put(table[:, 0], shares, -1.0)
        form.put(table[:, 1], np.repeat(heights, length), -1.0)
        form.put(np.repeat(totals, length), shares, 1.0)
        form.put(totals, heights, -1.0)
        places = table[:, 2].reshape(count, length)
    if balls.caps is None:
        form.put(tops := form.rows(NONNEGATIVE, count), heights, 1.0)
        places = np.column_stack([places, tops])
    return places.ravel(), np.ones(balls.size)


def _semidefinite(form: _Additions, side: int) -> Array:
    """The row of each entry of a new cone. Clarabel takes the upper triangle by columns."""
    table, lower = np.zeros((side, side), dtype=int), np.tril_indices(side)
    table[lower] = table.T[lower] = form.rows(CURVED, lower[0].size)
    form.cones.append(("semidefinite", side))
    return table


def _spectrum(form: _Additions, term: Ordered) -> Placed:
    """The sum of the k largest eigenvalues of Z is the least k t + trace(S), for S >= 0 and S >= Z - t I.

    Singular values are the eigenvalues of [[0, Z], [Z.T, 0]]. A cone's rows hold its entries off the diagonal
    times the root of 2.
    """
    k, weight, side = np.count_nonzero(term.weights), term.weights[0], term.side
    price = 0.0 if term.constraint else weight
    table, level = _semidefinite(form, side), form.variables(1, k * price)
    form.put(table.diagonal(), np.repeat(level, side), -1.0)
    parts, sizes = level, np.array([k * weight])
    if k > 1:
        i, j = np.tril_indices(side)
        spare = form.variables(i.size, price * (i == j))
        form.put(table[i, j], spare, -1.0)
        form.put(_semidefinite(form, side)[i, j], spare, -1.0)
        parts, sizes = np.append(parts, spare[i == j]), np.append(sizes, np.full(side, weight))
    if term.kind == "eigenvalues":
        places, factors = table.ravel(), np.where(np.eye(side), 1.0, 0.5**0.5).ravel()
    else:
        places = table[: term.shape[0], term.shape[0] :].ravel()
        factors = np.full(places.size, 2**0.5)
    if not term.constraint:
        return places, factors
    top = form.rows(NONNEGATIVE, 1)
    form.put(np.repeat(top, parts.size), parts, sizes)
    return np.append(places, top), np.append(factors, 1.0)


def _placed(form: _Additions, term: Set) -> Placed:
    match term:
        case Box():
            return _box(form, term)
        case Simplices():
            return _simplices(form, term)
        case Hubers():
            return _hubers(form, term)
        case Balls():
            return _balls(form, term)
    assert isinstance(term, Ordered)
    return _spectrum(form, term)


def has_conic_form(qp: QP) -> bool:
    """A sum of ordered values has one only if they are a matrix's, and those that count weigh alike."""
    return not qp.hessian.operators and all(
        each.kind != "entries" and np.isin(each.weights, (0.0, each.weights[0])).all() and each.weights[0] > 0
        for each in qp.sets
        if isinstance(each, Ordered)
    )


def _long_rows(hessian: Hessian, rows: Matrix, weights: Array, longest: int) -> Array:
    """Those whose squares would fill the Hessian. Without them, only a sum of squares is still convex."""
    is_long = (nonzeros_by_row(rows) > longest) & (weights > 0)
    is_worthwhile = is_long.sum() < hessian.width and all(w.min() >= 0 for _, w in hessian.terms)
    return is_long & is_worthwhile


def _upper_triangle(form: _Additions, qp: QP, longest: int) -> list[Entries]:
    """That of the Hessian. A long row gets a variable instead, whose square is paid."""
    formed = [] if qp.hessian.matrix is None else [qp.hessian.matrix]
    for rows, weights in qp.hessian.terms:
        if (is_long := _long_rows(qp.hessian, rows, weights, longest)).any():
            i, j, values = triplets(rows[np.flatnonzero(is_long)])
            own = form.rows(ZERO, int(is_long.sum()))
            form.put(own[i], j, values * np.sqrt(qp.scale * weights[is_long])[i])
            form.put(own, form.variables(own.size, curvature=1.0), -1.0)
            rows, weights = rows[np.flatnonzero(~is_long)], weights[~is_long]
        formed.append(gram(rows, weights))
    return [(i[i <= j], j[i <= j], qp.scale * values[i <= j]) for i, j, values in map(triplets, formed)]


def _entries(form: _Additions, qp: QP) -> Entries:
    """Those of the QP's rows. A block of low rank is read through a few variables of its own."""
    i, j, values = triplets(qp.rows)
    if qp.low_rank is None:
        return i, j, values
    rows, columns, left, right = qp.low_rank
    links, inner = form.rows(ZERO, len(right)), form.variables(len(right))
    form.put(np.repeat(links, columns.size), np.tile(columns, links.size), right.ravel())
    form.put(links, inner, -1.0)
    outside = ~(np.isin(i, rows, kind="table") & np.isin(j, columns, kind="table"))
    through = np.repeat(rows, inner.size), np.tile(inner, rows.size), left.ravel()
    return joined([(i[outside], j[outside], values[outside]), through])


def to_conic(qp: QP, longest: int = LONG_ROW) -> Conic:
    form = _Additions(qp.linear.size)
    placed = [_placed(form, each) for each in qp.sets]
    places = np.concatenate([form.kinds[0], *(each[0] for each in placed)])
    factors = np.concatenate([np.zeros(0), *(each[1] for each in placed)])
    upper = _upper_triangle(form, qp, longest)
    i, j, values = _entries(form, qp)
    kinds, order = np.concatenate(form.kinds), np.empty(form.height, dtype=int)
    order[np.argsort(kinds, kind="stable")] = np.arange(form.height)
    i, j, values = joined([(places[i], j, values * factors[i]), *form.entries])
    cost, lower, curvature = np.hstack(form.columns)
    main = np.arange(form.width)
    equalities, inequalities, _ = np.bincount(kinds, minlength=3).tolist()
    return Conic(
        joined([*upper, (main, main, np.append(qp.damping, curvature))]),
        np.append(qp.linear, cost),
        (order[i], j, values),
        -np.bincount(order[places], factors * qp.center, form.height).astype(float),
        np.append(qp.lower, lower),
        np.append(qp.upper, np.full(cost.size, np.inf)),
        equalities,
        inequalities,
        form.cones,
        order[places],
        factors,
    )
