"""The Hessian of the Lagrangian, as a weighted sum of squares of Jacobian rows. It is not formed here."""

from collections.abc import Iterator

import numpy as np

from lipopt._matrices import Array, Matrix, combine, finite, row_norms, scaled, widened
from lipopt.expr.ops.base import Columnwise, Square, positions, product_like
from lipopt.local.lagrangian import Multipliers, carried
from lipopt.local.model import LocalModel


def hessian_terms(model: LocalModel, seed: Array, last: Multipliers | None) -> list[Square]:
    """Each term (R, w) adds R.T @ diag(w) @ R. The kinks are weighted by the `last` multipliers."""
    program, sweep = model.program, model.sweep
    norms = {found.step: found.smooth for found in model.rounds if found.smooth.any()}
    if not (model.structure.curved or norms):
        return []
    slopes, extra = carried(program, sweep, seed, last)
    tape, terms = program.adjoints(slopes, seed, extra)[1], []
    for number, step in enumerate(program.steps):
        z, u, weight = sweep.arguments[number], sweep.tape[step.results], tape[step.results]
        jacobian = model.arguments[number]
        if number in norms:
            terms.append(_across_norms(sweep.slopes[number], u, weight, jacobian, norms[number]))
        elif step.op.curved and not model.structure.linear[number] and weight.any():
            terms += _smooth_terms(step.op, z, u, weight, jacobian)
    return [(widened(rows, model.width), finite(weights)) for rows, weights in terms if finite(weights).any()]


def pull_of(model: LocalModel, adjoints: Array, missed: Array) -> Array:
    """The gradient that the convex terms gain when their arguments are moved by `missed`.

    For least squares, a step with it added is Levenberg and Marquardt's with geodesic acceleration
    (Transtrum and Sethna, 2012), which follows a curved valley.
    """
    program, sweep, extra = model.program, model.sweep, np.zeros(missed.size)
    for number, step in enumerate(program.steps):
        if (
            not step.op.curved
            or model.structure.linear[number]
            or not (moved := missed[step.arguments]).any()
        ):
            continue
        z, u, weight = sweep.arguments[number], sweep.tape[step.results], adjoints[step.results]
        if (squares := step.op.curvature_terms(z, u, weight)) is not None:
            extra[step.arguments] = sum((np.maximum(w, 0.0) * (rows @ moved)) @ rows for rows, w in squares)
        elif len(z) == 1:
            extra[step.arguments] = np.maximum(weight * next(iter(step.op.curvature(z, u)))[2], 0.0) * moved
    pull, seed = np.zeros(model.width), np.zeros(sweep.outputs.size)
    if (extra := finite(extra)).any():
        pull[: program.n] = program.adjoints(sweep.slopes, seed, extra)[1][: program.n] * model.units
    return pull


def _smooth_terms(op: Columnwise, z: Array, u: Array, weight: Array, jacobian: Matrix) -> Iterator[Square]:
    if (squares := op.curvature_terms(z, u, weight)) is not None:
        yield from ((product_like(rows, jacobian), weights) for rows, weights in squares)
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


def _across_norms(slopes: Array, u: Array, weight: Array, jacobian: Matrix, smooth: Array) -> Square:
    """A 2-norm curves with the change of its argument at right angles to itself."""
    columns, k = np.flatnonzero(smooth), len(slopes)
    index, unit = positions(*slopes.shape)[columns], slopes.T[columns]
    along = combine(jacobian, index, unit)[np.repeat(np.arange(columns.size), k)]
    return jacobian[index.ravel()] - scaled(along, unit.ravel()), np.repeat(weight[columns] / u[columns], k)
