"""A direction QP in the standard form that libraries take, with a variable for the height of each kink."""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, Matrix, gram, is_dense, nonzeros_by_row, triplets
from lipopt.solvers.qp.form import QP
from lipopt.solvers.qp.sets import Balls, Box, Simplices

# The square of a row with more entries than this would fill the Hessian, so the row gets a variable instead.
LONG_ROW = 64

Entries = tuple[Array, Array, Array]


def joined(parts: list[Entries]) -> Entries:
    rows, columns, values = map(np.concatenate, zip(*parts))
    return rows, columns, values


class Conic(NamedTuple):
    """Minimise linear @ x + x @ hessian @ x / 2, for lower <= x <= upper.

    `limit - rows @ x` is zero in the first `equalities` rows, nonnegative in the next `inequalities`, and
    then lies in second-order cones. Row `places[i]` is row i of the QP, times `signs[i]`.
    """

    hessian: Entries  # its upper triangle
    linear: Array
    rows: Entries
    limit: Array
    lower: Array
    upper: Array
    equalities: int
    inequalities: int
    cones: list[int]
    places: Array
    signs: Array

    def multipliers(self, duals: Array) -> Array:
        return self.signs * duals[self.places]


def _split_hessian(qp: QP, longest: int) -> tuple[list[Entries], list[tuple[Matrix, Array]]]:
    """The parts that can be formed, and the terms of the long rows."""
    hessian, long = qp.hessian, []
    formed = [] if hessian.matrix is None else [hessian.matrix]
    for rows, weights in hessian.terms:
        counts = np.full(weights.size, rows.shape[1]) if is_dense(rows) else nonzeros_by_row(rows)
        is_long = (counts > longest) & (weights != 0)
        if 0 < is_long.sum() < hessian.width:
            long.append((rows[np.flatnonzero(is_long)], qp.scale * weights[is_long]))
            rows, weights = rows[np.flatnonzero(~is_long)], weights[~is_long]
        formed.append(gram(rows, weights))
    parts = [triplets(matrix) for matrix in formed]
    return [(i[i <= j], j[i <= j], qp.scale * values[i <= j]) for i, j, values in parts], long


def to_conic(qp: QP, longest: int = LONG_ROW) -> Conic:
    n = qp.linear.size
    count = qp.center.size
    upper, long = _split_hessian(qp, longest)
    box = qp.sets[0] if qp.sets and isinstance(qp.sets[0], Box) else Box(np.zeros(0), 0, 0)
    equal = slice(box.size - box.equalities, box.size)
    equalities = box.equalities + sum(weights.size for _, weights in long)
    places, signs = np.arange(count) + equalities, np.ones(count)
    places[equal], places[box.size :] = np.arange(box.equalities), places[box.size :] - box.equalities
    costs, extra, size, added = [qp.linear], [], n, 0
    cones: list[int] = []
    for each, run in qp.runs():
        if isinstance(each, Box | Simplices):
            group = np.arange(each.caps.size) if isinstance(each, Box) else each.group
            extra.append((places[run][: group.size], size + group, np.full(group.size, -1.0)))
        else:
            assert isinstance(each, Balls)
            table = np.arange(each.count * (each.length + 1)).reshape(each.count, -1)
            table = table + places[run.start] + added
            cones = cones + [each.length + 1] * each.count
            signs[run] = -1
            if each.caps is None:
                places[run] = np.roll(table, -1, axis=1).ravel()
                signs[run][each.length :: each.length + 1] = 1
                continue
            places[run], added = table[:, 1:].ravel(), added + each.count
            extra.append((table[:, 0], size + np.arange(each.count), np.full(each.count, -1.0)))
        assert each.caps is not None
        costs.append(each.caps)
        size += each.caps.size
    lower = np.concatenate([qp.lower, np.zeros(size - n - added), np.full(added, -np.inf)])
    diagonal, row = [qp.damping, np.zeros(size - n)], box.equalities
    for rows, weights in long:
        (i, j, values), own = triplets(rows), np.arange(weights.size)
        extra += [
            (row + i, j, values * np.sqrt(weights)[i]),
            (row + own, size + own, np.full(own.size, -1.0)),
        ]
        diagonal.append(np.ones(own.size))
        row, size = row + own.size, size + own.size
    i, j, values = triplets(qp.rows)
    limit = np.zeros(count + added + equalities - box.equalities)
    limit[places], main = -signs * qp.center, np.arange(size)
    return Conic(
        joined([*upper, (main, main, np.concatenate(diagonal))]),
        np.concatenate([*costs, np.zeros(size - lower.size)]),
        joined([(places[i], j, values * signs[i]), *extra]),
        limit,
        np.append(lower, np.full(size - lower.size, -np.inf)),
        np.append(qp.upper, np.full(size - n, np.inf)),
        equalities,
        limit.size - equalities - sum(cones),
        cones,
        places,
        signs,
    )
