"""The Hessian of the Lagrangian, as a weighted sum of squares of Jacobian rows."""

from collections.abc import Iterator

import numpy as np

from lipopt._matrices import Array, Matrix, finite, is_dense, row_norms, scaled, stack_rows, to_dense
from lipopt.expr.ops.base import Columnwise

Term = tuple[Matrix, Array]  # adds rows.T @ diag(weights) @ rows


def smooth_terms(
    op: Columnwise, z: Array, u: Array, weight: Array, jacobian: Matrix, units: Array
) -> Iterator[Term]:
    """The terms of a smooth op of one or two arguments."""
    second = {(i, j): finite(weight * value) for i, j, value in op.curvature(z, u)}
    if len(z) == 1:
        yield jacobian, second[0, 0]
        return
    # Split each 2 x 2 Hessian along its eigenvectors. With both rows made of length one first, the split
    # does not depend on the arguments' units.
    rows = jacobian[: u.size], jacobian[u.size :]
    a, b = (row_norms(part, units) for part in rows)
    aa, ab, bb = (
        second.get((0, 0), 0.0) * a * a,
        second.get((0, 1), 0.0) * a * b,
        second.get((1, 1), 0.0) * b * b,
    )
    if not (aa.any() or ab.any() or bb.any()):
        return
    angle = np.arctan2(2 * ab, aa - bb) / 2
    for c, s in ((np.cos(angle), np.sin(angle)), (-np.sin(angle), np.cos(angle))):
        turned = scaled(rows[0], finite(c / a)) + scaled(rows[1], finite(s / b))
        yield turned, finite(aa * c * c + 2 * ab * c * s + bb * s * s)


def norm_term(
    slopes: Array, u: Array, weight: Array, jacobian: Matrix, result: Matrix, columns: Array
) -> Term:
    """The term of the 2-norms in `columns`: their arguments' change at right angles to themselves."""
    k, m = slopes.shape
    rows = (columns + m * np.arange(k)[:, None]).ravel()
    across = jacobian[rows] - scaled(result[np.tile(columns, k)], slopes[:, columns].ravel())
    return across, np.tile(finite(weight[columns] / u[columns]), k)


def gram(terms: list[Term], dense: bool, sign: int) -> Matrix:
    """The sum of the terms whose weight has this `sign`, as a positive semidefinite matrix, or None."""
    roots: dict[bool, list[Matrix]] = {True: [], False: []}
    for rows, weights in terms:
        chosen = sign * weights > 0
        if chosen.any():
            picked = rows if chosen.all() else rows[np.flatnonzero(chosen)]
            roots[is_dense(rows)].append(scaled(picked, np.sqrt(sign * weights[chosen])))
    stacks = [stack_rows(blocks) for blocks in roots.values() if blocks]
    if not stacks:
        return None
    parts = [stack.T @ stack for stack in stacks]
    return sum(map(to_dense, parts)) if dense else sum(parts[1:], parts[0]).tocsr()
