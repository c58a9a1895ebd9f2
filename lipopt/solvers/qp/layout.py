"""The pattern of a QP in the standard form that libraries take, with a variable for the height of each kink.

It holds no number that changes from one QP to the next, so it is made once and `conic.py` only fills it.
"""

from collections.abc import Hashable
from functools import cached_property

import numpy as np

from lipopt._matrices import Array, Pattern
from lipopt.solvers.qp.balls import Balls
from lipopt.solvers.qp.sets import Box, Hubers, Set, Simplices
from lipopt.solvers.qp.spectral import Ordered

ZERO, NONNEGATIVE, CURVED = range(3)  # the kinds of row, in the order that they take
PRICED, SQUARED, FREE = range(3)  # a new variable has a cost, or a curvature, or neither

Cone = tuple[str, float]  # "second-order" or "semidefinite" with its size, or "power" with its exponent
Index = tuple[Array, Array]  # the rows and the columns of some entries


def pattern_of(term: Set) -> Hashable:
    """All that the layout reads of a term."""
    match term:
        case Box():
            return "box", term.caps.size, term.inequalities, term.equalities
        case Simplices():
            return "simplices", term.group.tobytes()
        case Hubers():
            return "hubers", np.isfinite([term.upper, term.lower]).tobytes()
        case Balls():
            return "balls", term.count, term.length, term.caps is None, term.p
    assert isinstance(term, Ordered)
    return term.kind, term.shape, term.constraint, term.weights.tobytes()


def prices_of(term: Set) -> Array:
    """The costs of a term's `PRICED` variables, in their order."""
    match term:
        case Hubers():
            slopes = np.concatenate([term.upper, -term.lower])
            return slopes[np.isfinite(slopes)]
        case Ordered(constraint=False):
            k = np.count_nonzero(term.weights)
            return term.weights[0] * np.append(k, np.ones(term.side if k > 1 else 0))
        case Box(caps=caps) | Simplices(caps=caps) | Balls(caps=caps) if caps is not None:
            return caps
    return np.zeros(0)


class _Additions:
    """The rows of the standard form, and the variables that it has beyond the QP's."""

    def __init__(self, width: int) -> None:
        self.width, self.height = width, 0
        self.columns = [np.zeros((2, 0))]  # each variable's kind and lower bound
        self.kinds: list[int] = []  # of each run of rows
        self.counts: list[int] = []
        self.entries: list[tuple[Array, Array, Array]] = []
        self.cones: list[Cone] = []

    def variables(self, count: int, kind: Array | int = PRICED, lower: float = -np.inf) -> Array:
        self.columns.append(table := np.empty((2, count)))
        table[0], table[1] = kind, lower
        self.width += count
        return np.arange(self.width - count, self.width)

    def rows(self, kind: int, count: int) -> Array:
        self.kinds += [kind]
        self.counts += [count]
        self.height += count
        return np.arange(self.height - count, self.height)

    def put(self, rows: Array, columns: Array, values: Array | float) -> None:
        self.entries.append((rows, columns, np.zeros(rows.size) + values))


Placed = tuple[Array, Array | None]  # the `places` of a set's rows, and their `factors` unless all are 1


def _box(form: _Additions, box: Box) -> Placed:
    soft = form.rows(NONNEGATIVE, box.caps.size + box.inequalities)
    form.put(soft[: box.caps.size], form.variables(box.caps.size, lower=0.0), -1.0)
    return np.concatenate([soft, form.rows(ZERO, box.equalities)]), None


def _simplices(form: _Additions, simplices: Simplices) -> Placed:
    rows = form.rows(NONNEGATIVE, simplices.size)
    form.put(rows, form.variables(simplices.caps.size, lower=0.0)[simplices.group], -1.0)
    return rows, None


def _hubers(form: _Additions, hubers: Hubers) -> Placed:
    """z is the sum of a part that pays its square, and a part on each side that pays the slope there."""
    rows = form.rows(ZERO, hubers.size)
    form.put(rows, form.variables(rows.size, SQUARED), -1.0)
    for sign, slope in ((1.0, hubers.upper), (-1.0, hubers.lower)):
        limited = np.isfinite(slope)
        form.put(rows[limited], form.variables(int(limited.sum()), lower=0.0), -sign)
    return rows, None


def _balls(form: _Additions, balls: Balls) -> Placed:
    count, length = balls.count, balls.length
    heights = form.variables(count, FREE if balls.caps is None else PRICED)
    if balls.p == 2:
        table = form.rows(CURVED, count * (length + 1)).reshape(count, -1)
        form.cones += [("second-order", length + 1)] * count
        form.put(table[:, 0], heights, -1.0)
        places = table[:, 1:]
    else:  # |z[i]| <= r[i] ** (1 / p) * height ** (1 - 1 / p), where the r[i] sum to the height
        table = form.rows(CURVED, 3 * count * length).reshape(-1, 3)
        form.cones += [("power", 1 / balls.p)] * len(table)
        shares, totals = form.variables(len(table), FREE), form.rows(ZERO, count)
        form.put(table[:, 0], shares, -1.0)
        form.put(table[:, 1], np.repeat(heights, length), -1.0)
        form.put(np.repeat(totals, length), shares, 1.0)
        form.put(totals, heights, -1.0)
        places = table[:, 2].reshape(count, length)
    if balls.caps is None:
        form.put(tops := form.rows(NONNEGATIVE, count), heights, 1.0)
        places = np.column_stack([places, tops])
    return places.ravel(), None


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
    kind = FREE if term.constraint else PRICED
    table, level = _semidefinite(form, side), form.variables(1, kind)
    form.put(table.diagonal(), np.repeat(level, side), -1.0)
    parts, sizes = level, np.array([k * weight])
    if k > 1:
        i, j = np.tril_indices(side)
        spare = form.variables(i.size, np.where(i == j, kind, FREE))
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


class Layout:
    """The form is: minimise linear @ x + x @ hessian @ x / 2, for lower <= x <= upper, where
    `limit - rows @ x` is zero in the first `equalities` rows, nonnegative in the next `inequalities`, and
    then lies in the `cones`.

    Row i of the QP, times `factors[i]`, is a term of row `places[i]`. `entries` are those of the QP's rows,
    and then of one more equation for each of its last `links` variables. `curved` are those of its Hessian's
    upper triangle. `is_bounded` marks its lower bounds in one row, and its upper ones in another.
    """

    def __init__(self, sets: list[Set], links: int, entries: Index, curved: Index, is_bounded: Array) -> None:
        form = _Additions(is_bounded.shape[1])
        placed = [_placed(form, each) for each in sets] + [(form.rows(ZERO, links), None)]
        self.width, self.height, self.cones = form.width, form.height, form.cones
        kinds, order = np.array(form.kinds).repeat(form.counts), np.empty(form.height, dtype=int)
        order[kinds.argsort(kind="stable")] = np.arange(form.height)
        self.equalities, self.inequalities, _ = np.bincount(kinds, minlength=3).tolist()
        places = np.concatenate([own for own, _ in placed])
        factors = np.concatenate([np.zeros(own.size) + (1.0 if by is None else by) for own, by in placed])
        self.places, self.factors = order[places[: places.size - links]], factors[: places.size - links]
        self.entry_factors = factors[entries[0]]
        i, j, self.fixed = map(
            np.concatenate, zip((places[entries[0]], entries[1], factors[:0]), *form.entries)
        )
        self.entries = order[i], j
        kind, self.lower = np.concatenate(form.columns, axis=1)  # those of the new variables
        self.is_priced, self.is_squared = kind == PRICED, kind == SQUARED
        main = np.arange(form.width)
        self.curved = np.concatenate([curved[0], main]), np.concatenate([curved[1], main])
        self.low = np.concatenate([is_bounded[0], self.lower == 0]).nonzero()[0]
        self.high = is_bounded[1].nonzero()[0]

    @cached_property
    def hessian(self) -> Pattern:
        return Pattern(*self.curved, (self.width, self.width))

    @cached_property
    def with_bounds(self) -> tuple[Pattern, Array]:
        """The rows, with one more inequality for each bound; and the entries of those."""
        (i, j), at = self.entries, self.equalities + self.inequalities
        count = self.low.size + self.high.size
        rows = np.concatenate([i + count * (i >= at), np.arange(at, at + count)])
        pattern = Pattern(rows, np.concatenate([j, self.low, self.high]), (self.height + count, self.width))
        return pattern, np.array([-1.0, 1.0]).repeat([self.low.size, self.high.size])

    @cached_property
    def by_kind(self) -> tuple[Array, Pattern | None, Pattern | None]:
        """Which entries lie in equations; those equations; and the inequalities. Either may be none."""
        (i, j), first, rest = self.entries, self.equalities, self.inequalities
        equal = i < first
        return (
            equal,
            Pattern(i[equal], j[equal], (first, self.width)) if first else None,
            Pattern(i[~equal] - first, j[~equal], (rest, self.width)) if rest else None,
        )
