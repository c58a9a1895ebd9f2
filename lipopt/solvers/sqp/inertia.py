"""Inertia correction: as much of the exact Hessian as keeps the direction QP convex."""

import numpy as np

from lipopt._matrices import (
    LONG_ROW,
    Array,
    Matrix,
    add,
    anywhere,
    combine,
    diagonal,
    entries,
    everywhere,
    gram,
    is_dense,
    nonzeros_by_row,
    places_of,
    reciprocal,
    row_norms,
    stack_rows,
    stored,
    triplets,
)
from lipopt.expr.ops.base import Square
from lipopt.local.lagrangian import SHARED, piece_weights
from lipopt.solvers.qp.factor import cholesky
from lipopt.solvers.qp.form import Hessian
from lipopt.solvers.qp.work import LONGEST, cholesky_work, factor_work, gram_work
from lipopt.solvers.subproblem.scaled import Duals, Subproblem

# Tried in turn: (the share of the negative curvature that is kept, the stiffness added across the active
# kinks and constraints, relative to that curvature). Stiffness there leaves the Newton step along them alone
# (Nocedal and Wright, theorem 17.5).
CORRECTIONS = ((1.0, 0.0), (1.0, 10.0), (0.9, 10.0), (0.5, 0.0), (0.0, 0.0))
EXACT = 2  # how many of them keep that step
NONE_KEPT = len(CORRECTIONS) - 1
RETREAT = 2  # a search begins this many before the one that the last took
# The share of the diagonal added so that rounding cannot make a semidefinite matrix fail.
ROUNDING = 1e-13


def _is_formable(terms: list[Square], width: int) -> bool:
    return sum(gram_work(rows) for rows, _ in terms) + cholesky_work(width) < LONGEST / 4


def _is_convex(terms: list[Square]) -> bool:
    return not any(anywhere(weights < 0) for _, weights in terms)


def _set_aside(terms: list[Square], width: int) -> tuple[list[Square], list[Square]]:
    """The terms to form, and those of long rows that cost too much, or fill the matrix for little."""
    marks = [nonzeros_by_row(rows) > LONG_ROW for rows, _ in terms] if width > 2 * LONG_ROW else []
    count = sum(int(mark.sum()) for mark in marks)
    if not count or (count > LONG_ROW and _is_formable(terms, width)):
        return terms, []
    short, long = (
        [
            (rows if mark.all() else rows[places_of(mark)], weights[mark])
            for (rows, weights), mark in zip(terms, side)
            if mark.any()
        ]
        for side in ([~mark for mark in marks], marks)
    )
    return short, long


def _formed(terms: list[Square], sign: float) -> list[Matrix]:
    parts = []
    for rows, weights in terms:
        if (chosen := places_of(sign * weights > 0)).size:
            parts.append(gram(rows if chosen.size == weights.size else rows[chosen], sign * weights[chosen]))
    return parts


def convexified(
    subproblem: Subproblem, terms: list[Square], last: Duals | None, damping: float, level: int
) -> tuple[Hessian, int]:
    """The Hessian, and which of the `CORRECTIONS` it took. The search begins a little before `level`."""
    model, width = subproblem.model, subproblem.model.width
    if _is_convex(terms):
        return Hessian(width, None, terms), 0
    terms, long = _set_aside(terms, width)
    aside = [(rows, np.maximum(weights, 0.0)) for rows, weights in long]
    floor = 0 if _is_convex(long) else EXACT
    if _is_convex(terms):
        return Hessian(width, None, terms + aside), floor
    parts = _formed(terms, 1.0), _formed(terms, -1.0)
    numbers = sum(entries(part).size for part in parts[0] + parts[1])
    dense = any(map(is_dense, parts[0] + parts[1])) or (20 * numbers > width**2 and _is_formable([], width))
    down = add(parts[1], dense)
    up = add(parts[0], dense) if parts[0] else 0 * down
    # Half of the damping helps to make the matrix positive, and the other half keeps it clear of singular.
    helping = np.where(np.arange(width) < model.program.n, damping / 2, ROUNDING * damping)
    base, across = up + diagonal(ROUNDING * up.diagonal(), dense), None
    for trial in range(max(level - RETREAT, 0), NONE_KEPT):
        share, stiffness = CORRECTIONS[trial]
        matrix = base - share * down
        if stiffness and last is not None:
            across = (
                _stiffening(subproblem, last, stiffness * abs(down).sum(axis=1).max(), dense)
                if across is None
                else across
            )
            matrix = matrix + across
        elif stiffness:
            continue
        if _is_positive(matrix + diagonal(helping, dense)):
            return Hessian(width, matrix, aside), max(trial, floor)
    return Hessian(width, base, aside), NONE_KEPT


def _stiffening(subproblem: Subproblem, last: Duals, stiffness: float, dense: bool) -> Matrix:
    """Across the rows that held weight, and are so near that the stiffness would not keep them away."""
    model, limits, n = subproblem.model, subproblem.limits, subproblem.model.program.n
    slack = subproblem.slack
    is_equal = np.arange(slack.size) >= limits.inequalities
    blocks = [subproblem.linear[places_of(is_equal | (stiffness * slack < last.rows))]]
    if (found := piece_weights(model, last.kinks)) is not None:
        (index, slope), owner = model.leads, model.pieces.owner
        force = np.minimum(found[0], found[1][owner])
        speed = (np.abs(slope) * model.speeds[index]).sum(axis=1)
        tied = (force > SHARED * last.kinks.loads[owner]) & (stiffness * model.pieces.gap < force * speed**2)
        blocks.append(combine(model.switches, index[tied], slope[tied]))
    rows, held = stack_rows(blocks), np.zeros(model.width)
    held[:n] = stiffness * np.where(last.bounds > 0, limits.upper, -limits.lower) < np.abs(last.bounds)
    if not dense:
        rows = stored(rows, dense=False)
        rows = rows[places_of(nonzeros_by_row(rows) <= LONG_ROW)]
    return stiffness * add([gram(rows, reciprocal(row_norms(rows)) ** 2), diagonal(held, dense)], dense)


def _is_positive(matrix: Matrix) -> bool:
    main: Array = matrix.diagonal()
    if not everywhere(main > 0):
        return False
    if not is_dense(matrix):
        if (2 * main > abs(matrix).sum(axis=1)).all():
            return True
        if main.size**3 / 3 > LONGEST and factor_work(*triplets(matrix)[:2], main.size, LONGEST) > LONGEST:
            return False
    return cholesky(matrix) is not None
