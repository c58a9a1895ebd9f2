"""The kinks that have finitely many pieces, each written as a maximum of multiples of switching values.

The switching values of most ops are their arguments. A sum of the largest entries switches on each entry less
a threshold.
"""

from typing import NamedTuple, cast

import numpy as np

from lipopt._matrices import EPS, NONE, Array, Matrix, combine, finite, is_dense, places_of, row_norms
from lipopt.expr.compiler.program import Program, Step
from lipopt.expr.ops.base import positions
from lipopt.expr.ops.kinks import JUMP, Hinge, Ranked, SumLargest, Where
from lipopt.expr.ops.spectra import Sort

# The branches of a `where` count as meeting at its boundary while the distance to their crossing and the
# distance to the boundary agree within this factor.
CROSSING_AGREEMENT = 1.5
# A sorted column is split into sums of its largest entries if it needs no more of them than this.
FEW_SUMS = 6
# A maximum of this many pieces hardly notices one more.
TALL = 5


class Pieces(NamedTuple):
    """Kink k is the largest of its active piece and of the inactive pieces that it owns.

    A piece changes by its slope times the change of the switching value that it names.
    """

    owner: Array
    switch: Array
    slope: Array
    gap: Array  # how far each inactive piece lies below the active one
    active_switch: Array
    active_slope: Array


class Kinks(NamedTuple):
    """The kinks of one step. Result `result[t]` rises by `sign[t]` times the rise of kink `kink[t]`."""

    pieces: Pieces
    result: Array
    kink: Array
    sign: Array
    mixture: tuple[Array, Array] | None = None  # the arguments in each switching value, and their weights
    threshold: Array | None = None  # which of the step's free thresholds each switching value is less
    whole: bool = True  # whether the results are the kinks, with no smooth part beside them
    unlisted: Array = NONE  # switching values that mark a kink, at zero, whose pieces are not all listed


class Block(NamedTuple):
    """One step's kinks, and where they lie in the model's numbering."""

    step: int
    kinks: Kinks
    first_kink: int
    switches: slice
    first_threshold: int

    def switched(self, rows: Matrix) -> Matrix:
        """The rows of the switching values, from those of the arguments."""
        return rows if self.kinks.mixture is None else combine(rows, *self.kinks.mixture)


def simple(pieces: Pieces, sign: Array | None = None) -> Kinks:
    each = np.arange(pieces.active_switch.size)
    return Kinks(pieces, each, each, np.ones(each.size) if sign is None else sign)


def none() -> Kinks:
    """For a step that has switching values, but no kink."""
    return simple(Pieces(NONE, NONE, np.zeros(0), np.zeros(0), NONE, np.zeros(0)))._replace(whole=False)


def hinge(op: Hinge, z: Array, slopes: Array, squared: Array | None) -> Kinks:
    """A hinge that is only `squared` leaves no kink in the model, and so lists no other piece."""
    each, on_right = np.arange(z.shape[1]), slopes[0] > (op.left + op.right) / 2
    other = np.where(on_right, op.left, op.right)
    active = np.where(on_right, op.right, op.left)
    listed: tuple[Array, ...] = each, each, other, (active - other) * z[0]
    if squared is not None:
        listed = tuple(part[~squared] for part in listed)
    return simple(Pieces._make([*listed, each, active]))


def ranked(op: Ranked, z: Array, u: Array, slopes: Array) -> Kinks:
    m, inactive = u.size, slopes == 0
    active = slopes.argmax(axis=0) * m + np.arange(m)
    if op.rank:
        above = np.argpartition(np.where(inactive, -z, np.inf), op.rank - 1, axis=0)[: op.rank]
        inactive[above, np.arange(m)] = False
    index = places_of(inactive & np.isfinite(z))
    owner = index % m
    return simple(Pieces(owner, index, np.ones(index.size), u[owner] - z.ravel()[index], active, np.ones(m)))


def truncated(kinks: Kinks, u: Array, least: Array) -> Kinks:
    """With one more piece for each maximum that cannot go below `least`: that constant.

    The tangents of squares go below zero, and would otherwise promise what no step can gain (Asi and Duchi,
    2019).
    """
    found, known = kinks.pieces, places_of(least > -np.inf)
    other = (found.active_switch[known] + u.size) % (u.size + found.switch.size)
    more = known, other, np.zeros(known.size), u[known] - least[known]
    owner, switch, slope, gap = map(np.append, found[:4], more)
    return kinks._replace(pieces=found._replace(owner=owner, switch=switch, slope=slope, gap=gap))


def _proportion(first: Matrix, second: Matrix) -> tuple[Array, Array]:
    """The multiple of each row of `first` that is nearest to that of `second`, and whether it is that row."""
    overlap = (first * second if is_dense(first) else first.multiply(second)).sum(axis=1)
    ratio = finite(overlap / row_norms(first) ** 2)
    return ratio, ratio * overlap >= (1 - 8 * EPS) * row_norms(second) ** 2


def where(program: Program, step: Step, z: Array, u: Array, slopes: Array, jacobian: Matrix) -> Kinks:
    """Where the branches cross at the boundary, the op is locally their maximum or their minimum."""
    m, key = u.size, f"bends {step.arguments.start}"
    if key not in program.cache:
        rows = program.wiring.matrix[step.arguments]
        program.cache[key] = _proportion(rows[:m], rows[m : 2 * m] - rows[2 * m :])
    bend, everywhere = cast(tuple[Array, Array], program.cache[key])
    if not everywhere.all():  # a - b is about bend * c
        local = _proportion(jacobian[:m], jacobian[m : 2 * m] - jacobian[2 * m :])[0]
        bend = np.where(everywhere, bend, local)
    expected, actual = bend * z[0], z[1] - z[2]
    slack = (CROSSING_AGREEMENT - 1) * np.minimum(np.abs(expected), np.abs(actual)) + JUMP * np.abs(u)
    assert isinstance(step.op, Where)
    crosses = (np.abs(expected - actual) <= slack) & (bend != 0) & (step.op.relation != "==")
    each, owner = np.arange(m), places_of(crosses)
    sign, first = np.where(bend < 0, -1.0, 1.0), slopes[1] != 0
    active, other = each + m * (2 - first), each + m * (1 + first)
    pieces = Pieces(owner, other[owner], sign[owner], np.abs(actual[owner]), active, sign)
    return simple(pieces, sign)._replace(unlisted=places_of(~(crosses & everywhere)))


def _top_sums(z: Array, columns: Array, chosen: Array) -> Kinks:
    """The sum of the j largest entries is the least, over t, of j t + sum(max(z - t, 0)).

    So it has a hinge for each entry, and a free threshold. Row i of `chosen` marks the largest entries of
    column `columns[i]`.
    """
    values, index = z.T[columns], positions(*z.shape)[columns]
    level = (np.where(chosen, values, np.inf).min(axis=1) + np.where(chosen, -np.inf, values).max(axis=1)) / 2
    each, active = np.arange(values.size), 1.0 * chosen.ravel()
    pieces = Pieces(each, each, 1 - active, np.abs(values - level[:, None]).ravel(), each, active)
    switch = index.reshape(-1, 1), np.ones((each.size, 1))
    return Kinks(pieces, columns[each // len(z)], each, np.ones(each.size), switch, each // len(z), False)


def sum_largest(op: SumLargest, z: Array, slopes: Array) -> Kinks:
    return _top_sums(z, np.arange(z.shape[1]), slopes.T != 0)


def sums_needed(program: Program, step: Step) -> Array:
    """Row i: whether each column of a sort is read on either side of the boundary above its entry i."""
    key = f"sums {step.arguments.start}"
    if key not in program.cache:
        matrix = program.wiring.matrix
        read = np.bincount(matrix.indices, minlength=matrix.shape[1])[step.results].reshape(step.shape) > 0
        program.cache[key] = read[:-1] | read[1:]
    return program.cache[key]  # type: ignore[return-value]


def needs_few_sums(program: Program, step: Step) -> bool:
    return bool(sums_needed(program, step).sum(axis=0).max() <= FEW_SUMS)


def swaps(z: Array, u: Array, order: Array) -> Kinks:
    """A sort, as a hinge for each two neighbours: the upper rises, and the lower falls, once they cross.

    It misses what a tie of three can do, but the sums of its largest entries would take a row for each pair.
    """
    m, sources = z.shape[1], Sort.sources(order)
    each = np.arange(u.size - m)
    pieces = Pieces(each, each, np.ones(each.size), u[m:] - u[:-m], each, np.zeros(each.size))
    overlap = np.column_stack([sources[:-m], sources[m:]]), np.tile([1.0, -1.0], (each.size, 1))
    results, signs = np.append(each + m, each), np.repeat([1.0, -1.0], each.size)
    return Kinks(pieces, results, np.tile(each, 2), signs, overlap, whole=False)


def order_statistics(needed: Array, z: Array, order: Array) -> Kinks:
    """Each sorted entry is the sum of those from it upward, less the sum of those above it."""
    (k, m), (below, columns) = z.shape, np.nonzero(needed)
    kinks = _top_sums(z, columns, order.argsort(axis=0).T[columns] > below[:, None])
    lower = np.repeat(below * m + columns, k)
    return kinks._replace(
        result=np.concatenate([lower + m, lower]),
        kink=np.tile(kinks.kink, 2),
        sign=np.repeat([1.0, -1.0], lower.size),
    )
