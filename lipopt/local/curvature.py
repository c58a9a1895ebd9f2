"""The Hessian of the Lagrangian, as a weighted sum of squares of Jacobian rows. It is not formed here."""

from collections.abc import Iterator

import numpy as np

from lipopt._matrices import (
    Array,
    Matrix,
    Operator,
    anywhere,
    combine,
    finite,
    is_dense,
    reciprocal,
    row_norms,
    scaled,
    selection,
    squared_columns,
    widened,
)
from lipopt.expr.ops.base import Columnwise, Square, matrices, positions, to_table
from lipopt.expr.ops.matrices import LogDet, MatrixFunction
from lipopt.expr.ops.smooth import Power, Unary
from lipopt.local.lagrangian import Multipliers, carried
from lipopt.local.model import LocalModel

# A step moves an argument by about this share of the most that the model's reach allows.
TYPICAL = 0.02
# A power's curvature is taken no nearer to zero than this share of that move.
NEAREST = 1e-2


def hessian_terms(
    model: LocalModel, seed: Array, last: Multipliers | None
) -> tuple[list[Square], list[Operator]]:
    """Each term (R, w) adds R.T @ diag(w) @ R. The kinks are weighted by the `last` multipliers."""
    program, sweep = model.program, model.sweep
    norms = {found.step: found.smooth for found in model.rounds if found.smooth.any()}
    if not (model.structure.curved or norms):
        return [], []
    slopes, extra = carried(program, sweep, seed, last)
    tape, terms = program.adjoints(slopes, seed, extra)[1], []
    for squares in model.squares:  # the QP holds these whole
        tape[squares.results] = 0.0
    operators = []
    for number, step in enumerate(program.steps):
        z, u, weight = sweep.arguments[number], sweep.tape[step.results], tape[step.results]
        jacobian = model.arguments[number]
        if number in norms:
            terms.append(_across_norms(model, number, weight, norms[number]))
        elif isinstance(step.op, LogDet) and number in model.structure.implicit:
            operators.append(
                _of_log_det(step.op, sweep.slopes[number], weight, widened(jacobian, model.width))
            )
        elif step.op.curved and not model.structure.linear[number] and anywhere(weight != 0):
            if isinstance(step.op, Power) and 1 < step.op.p < 2:
                moves = model.reach * row_norms(jacobian)
                terms.append((jacobian, weight * step.op.p * _power_curvature(z[0], moves, step.op.p)))
            else:
                terms += _smooth_terms(step.op, z, u, weight, jacobian)
    terms = [
        (widened(rows, model.width), own)
        for rows, weights in terms
        if anywhere((own := finite(weights)) != 0)
    ]
    if len(terms) > 1 and model.structure.small and all(is_dense(rows) for rows, _ in terms):
        rows, weights = zip(*terms)
        terms = [(np.concatenate(rows), np.concatenate(weights))]  # one product is quicker than several
    return terms, operators


def _of_log_det(op: LogDet, slopes: Array, weight: Array, jacobian: Matrix) -> Operator:
    """The convex part of its Hessian, which has an entry for each two entries of the matrix."""
    weight, main = np.minimum(weight, 0.0), matrices(slopes, op.rows).diagonal(axis1=1, axis2=2)

    def times(w: Array) -> Array:
        return op.curvature_times(slopes, weight, (jacobian @ w).reshape(slopes.shape)).ravel() @ jacobian

    sizes = -weight * to_table(main[:, :, None] * main[:, None, :])
    return Operator(times, squared_columns(jacobian, sizes.ravel()), slopes.size * (op.rows / 4 + 40))


def pull_of(model: LocalModel, adjoints: Array, missed: Array) -> Array:
    """The gradient that the convex terms gain when their arguments are moved by `missed`.

    For least squares, a step with it added is Levenberg and Marquardt's with geodesic acceleration
    (Transtrum and Sethna, 2012), which follows a curved valley.
    """
    program, sweep, extra = model.program, model.sweep, np.zeros(missed.size)
    for number, step in enumerate(program.steps):
        moved = missed[step.arguments]
        if not (isinstance(step.op, Unary) and step.op.curved and moved.any()):
            continue
        z, u, weight = sweep.arguments[number], sweep.tape[step.results], adjoints[step.results]
        extra[step.arguments] = np.maximum(weight * step.op.second(z[0], u), 0.0) * moved
    pull, seed = np.zeros(model.width), np.zeros(sweep.outputs.size)
    if (extra := finite(extra)).any():
        pull[: program.n] = model.basis.slopes(program.adjoints(sweep.slopes, seed, extra)[1][: program.n])
    return pull


def _smooth_terms(op: Columnwise, z: Array, u: Array, weight: Array, jacobian: Matrix) -> Iterator[Square]:
    if isinstance(op, MatrixFunction):
        yield from op.curvature_terms(z, u, weight, jacobian)
        return
    second = {(i, j): finite(weight * value) for i, j, value in op.curvature(z, u)}
    if len(z) == 1:
        yield jacobian, second[0, 0]
        return
    # Split each 2 x 2 Hessian along its eigenvectors. With both rows made of length one first, the split
    # does not depend on the arguments' units.
    a, b = row_norms(jacobian).reshape(2, -1)
    aa, ab, bb = (
        second.get(place, 0.0) * size for place, size in (((0, 0), a * a), ((0, 1), a * b), ((1, 1), b * b))
    )
    angle = np.arctan2(2 * ab, aa - bb) / 2
    c, s = np.cos(angle), np.sin(angle)
    c, s, a, b, aa, ab, bb = np.append(c, -s), np.append(s, c), *np.tile([a, b, aa, ab, bb], 2)
    turned = combine(jacobian, np.tile(positions(2, u.size), (2, 1)), finite(np.array([c / a, s / b]).T))
    yield turned, aa * c * c + 2 * ab * c * s + bb * s * s


def _power_curvature(z: Array, moves: Array, p: float) -> Array:
    """That of |z| ** p / p. Below p = 2, Newton's step overshoots a zero and swings about it for ever.

    So where z `moves` far enough to get there, it is the curvature of the parabola that has its least there.
    """
    sizes, near = np.abs(z), TYPICAL * moves
    return np.where((sizes < near) & (p < 2), 1.0, p - 1) * np.maximum(sizes, NEAREST * near) ** (p - 2)


def _across_norms(model: LocalModel, number: int, weight: Array, smooth: Array) -> Square:
    """A norm curves with the change of its argument, less the part that only stretches the argument.

    That part would fill every row of a long sparse norm. So there it is an unknown, and takes its value by
    making the squares least.
    """
    step, sweep, jacobian = model.program.steps[number], model.sweep, model.arguments[number]
    columns, k, p = np.flatnonzero(smooth), step.shape[0], step.op.p  # type: ignore[attr-defined]
    index, u = positions(*step.shape)[columns], sweep.tape[step.results][columns, None]
    unit, owner = sweep.arguments[number].T[columns] / u, np.repeat(np.arange(columns.size), k)
    rows, along = jacobian[index.ravel()], combine(jacobian, index, sweep.slopes[number].T[columns])
    weights = np.repeat(weight[columns, None] / u, k, axis=1)
    if p != 2:
        weights *= _power_curvature(unit, model.reach * row_norms(rows).reshape(unit.shape) / u, p)
    if number in model.radial:
        rows = widened(rows, model.width)
        along = selection(model.radial[number], model.width, 1 / reciprocal(row_norms(along)))
    return rows - scaled(along[owner], unit.ravel()), weights.ravel()
