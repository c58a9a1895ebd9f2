"""Coordinates in which the model's data is orthonormal, for data whose columns are nearly dependent.

Such columns make a long narrow valley. Its slope is a tiny share of each entry of the gradient, and no test
entry by entry can see it. In these coordinates every direction changes the model alike, so the stopping test
is the same under any linear change of variables: it is then a Newton decrement in the metric of the data.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from lipopt._matrices import (
    EPS,
    Array,
    Matrix,
    add,
    diagonal,
    finite,
    gram,
    nonzeros_by_row,
    row_norms,
    scaled,
    squared_columns,
    to_dense,
)
from lipopt.local.basis import Basis
from lipopt.local.model import LocalModel
from lipopt.local.sizes import row_sensitivity
from lipopt.solvers.polyhedron import Polyhedron
from lipopt.solvers.qp.work import BLAS, LONGEST

# Up to this condition number a valley is too short to hide a gain from the test entry by entry.
WELL_CONDITIONED = 3e4
# Below this share of the largest, a singular value is rounding: the columns are dependent.
DEPENDENT = 30 * EPS

Rows = tuple[Matrix, Array]  # and the weight of each


class Conditioning(NamedTuple):
    basis: Basis
    is_ill: bool
    # Whether rounding may have wiped out a direction. Exactly dependent columns leave a wide gap above their
    # singular values of zero, and powers of a large number leave none.
    is_undecidable: bool


class Passed(NamedTuple):
    """What is known once the test entry by entry has been passed."""

    residual: Array
    tol: float
    steepest: float  # no row need count as steeper than this


def _size(model: LocalModel) -> float:
    """That of the objective, or of its nonlinear terms if those cancel in it."""
    program, sweep = model.program, model.sweep
    adjoint = program.adjoints(sweep.slopes, np.eye(1, sweep.outputs.size)[0])[1]
    terms = [
        np.abs(finite(adjoint[step.results] * sweep.tape[step.results])).sum()
        for step, is_linear in zip(program.steps, model.structure.linear)
        if not is_linear
    ]
    return float(max([abs(sweep.outputs[0]), *terms])) or float(
        np.abs(model.basis.slopes(adjoint[: program.n])).max()
    )


def _data_rows(model: LocalModel, seed: Array, size: float) -> list[Rows]:
    """The arguments of the kinks and curved terms, each weighted by how it moves the merit."""
    program, sweep, structure = model.program, model.sweep, model.structure
    arguments, tape = row_sensitivity(program, sweep, seed)
    found = []
    for number, step in enumerate(program.steps):
        if not structure.needed[number] or structure.linear[number]:
            continue
        weights = arguments[step.arguments]
        if step.op.curved and step.shape[0] == 1:
            for _, _, second in step.op.curvature(sweep.arguments[number], sweep.tape[step.results]):
                weights = weights + np.sqrt(size * np.abs(finite(tape[step.results] * second)))
        rows = model.arguments[number]
        found.append((rows if rows.shape[1] == program.n else rows[:, : program.n], finite(weights)))
    return found


def _constraint_rows(
    polyhedron: Polyhedron, x: Array, forces: tuple[Array, Array], size: float
) -> list[Rows]:
    """A constraint limits a step by its multiplier or its slack, and a box by its width."""
    of_rows, of_bounds = forces
    width = finite(size / (polyhedron.upper - polyhedron.lower))
    found = [(diagonal(np.ones(x.size)), np.abs(of_bounds) + width)]
    if polyhedron.general.size:
        rows, limit = polyhedron.matrix[polyhedron.general], polyhedron.limit[polyhedron.general]
        slack = np.abs(limit - rows @ x)
        room = slack + (np.sqrt(np.mean(limit**2)) or slack.mean() or row_norms(rows))
        found.append((rows, np.abs(of_rows[polyhedron.general]) + finite(size / room)))
    return found


def _hides_nothing(blocks: list[Rows], passed: Passed | None) -> bool:
    """Whether the data is well-conditioned, or else the QP's residual is small in its metric too.

    This takes the Cholesky factor of the Gram matrix, which is far cheaper than a QR factor.
    """
    if passed is not None:
        blocks = [(rows, np.fmin(weights, passed.steepest / row_norms(rows))) for rows, weights in blocks]
    squares = sum(squared_columns(rows, weights**2) for rows, weights in blocks)
    alone = sum(squared_columns(rows, weights**2 * (nonzeros_by_row(rows) == 1)) for rows, weights in blocks)
    if np.all(alone * WELL_CONDITIONED**2 > squares):  # each variable has a term of its own, as in a lasso
        return True
    matrix = add([gram(rows, weights**2) for rows, weights in blocks], dense=True)
    lengths = np.sqrt(matrix.diagonal())
    matrix = finite(matrix / lengths / lengths[:, None]) + np.diag(lengths == 0)
    factor, failed = lapack.dpotrf(matrix)
    if failed or (inverse_condition := lapack.dpocon(factor, 1.0)[0]) < DEPENDENT:
        return False
    if inverse_condition > WELL_CONDITIONED**-2 or passed is None:
        return bool(inverse_condition > WELL_CONDITIONED**-2)
    residual = finite(passed.residual / lengths)
    return bool(residual @ lapack.dpotrs(factor, residual)[0] <= (10 * passed.tol) ** 2)


def can_analyse(model: LocalModel) -> bool:
    n, structure = model.program.n, model.structure
    height = sum(len(z.ravel()) for z, needed in zip(model.sweep.arguments, structure.needed) if needed)
    is_plain = model.links is None and not structure.sampled and not model.program.recursive
    return is_plain and n > 1 and (height + 30 * n) * n**2 / BLAS < LONGEST / 10


def conditioning_of(
    model: LocalModel,
    seed: Array,
    polyhedron: Polyhedron,
    forces: tuple[Array, Array],
    distances: Array,
    insist: bool,
    passed: Passed | None = None,
) -> Conditioning | None:
    """Each coordinate changes the model by about its own size, or else moves the variables by `distances`.

    `forces` are the multipliers of the rows and bounds. None for well-conditioned data, unless we `insist`.
    """
    units, x = model.basis.units, model.sweep.tape[: model.program.n]
    if not 0 < (size := _size(model)) < np.inf:
        return None
    limits = _constraint_rows(polyhedron, x, forces, size) if not polyhedron.free else []
    blocks = _data_rows(model, seed, size) + [
        (scaled(rows, None, units), weights) for rows, weights in limits
    ]
    if not blocks or (not insist and _hides_nothing(blocks, passed)):
        return None
    data = np.vstack([to_dense(scaled(*block)) for block in blocks] + [np.zeros((x.size, x.size))])
    lengths = np.linalg.norm(data, axis=0)
    if not np.isfinite(lengths).all() or not lengths.any():
        return None
    lengths = np.where(lengths > 0, lengths, size * units / distances)
    triangle = linalg.qr(data / lengths, mode="r", check_finite=False)[0][: x.size]
    _, values, vectors = np.linalg.svd(triangle)
    directions, is_seen = (units / lengths)[:, None] * vectors.T, values > DEPENDENT * values[0]
    stretch = np.where(is_seen, size / values, 1 / np.abs(directions / distances[:, None]).max(axis=0))
    least = values[is_seen][-1] / values[0]
    is_ill, is_undecidable = least < 1 / WELL_CONDITIONED, not is_seen.all() and least**2 < DEPENDENT
    if not (is_ill or insist):
        return None
    return Conditioning(Basis(units, directions * stretch, size), bool(is_ill), bool(is_undecidable))
