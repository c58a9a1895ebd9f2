"""Sums of products that are convex though their terms are not: the test of a constant Hessian."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from lipopt._matrices import EPS, MAX_DENSE_WIDTH, Array, Matrix, is_dense, scaled, triplets
from lipopt.expr.compiler.program import Step
from lipopt.expr.ops.base import Columnwise
from lipopt.expr.ops.products import Accumulate, LeftProduct
from lipopt.expr.ops.smooth import Copy, Divide, Multiply, Power
from lipopt.local.convexity.ranges import CONCAVE, CONVEX, Ranges

# A wiring of up to this many cells is quicker as a dense array than through SciPy's sparse constructors.
SMALL = 50_000
# The most cells of any array that the test builds. A larger quadratic goes unproved.
MAX_CELLS = MAX_DENSE_WIDTH**2
# A semidefinite matrix that was computed, such as a covariance, misses being so by this many roundings a row.
ROUNDINGS = 8


def is_quadratic(op: Columnwise) -> bool:
    return isinstance(op, Multiply) or op == Power(2.0)


def quadratics_hold(ranges: Ranges, wanted: Array, doubtful: Array) -> bool:
    """Whether each row that asks too much of a `doubtful` product bends the `wanted` way all the same."""
    matrix, row_of = ranges.matrix, ranges.row_of
    suspect = np.zeros_like(wanted)
    for side in (CONVEX, CONCAVE):
        suspect[side, row_of[wanted[side, row_of] & doubtful.ravel()[ranges.places[side]]]] = True
    if (suspect[CONVEX] & suspect[CONCAVE]).any():
        return False
    factors, sign = _factors(ranges), 1.0 * suspect[CONVEX] - suspect[CONCAVE]
    terms = np.flatnonzero((sign[row_of] != 0) & (factors[0, matrix.indices] >= 0))
    owners, products = row_of[terms], matrix.indices[terms]
    slopes, curved = _linearised(ranges, factors[:, products])
    if (curved & doubtful[:, products].any(axis=0)).any():
        return False
    return _sums_are_convex(slopes, sign[owners] * matrix.data[terms] * ~curved, owners)


def are_squared_norms(ranges: Ranges, rows: Array) -> bool:
    """Whether each of these rows is a sum of products that is semidefinite in (x, 1): its root is convex."""
    matrix, program, factors = ranges.matrix, ranges.program, _factors(ranges)
    terms = np.flatnonzero(np.isin(ranges.row_of, rows))
    factors = factors[:, matrix.indices[terms]]
    if not terms.size or (factors < 0).any() or (ranges.offset[rows] < 0).any():
        return False
    slopes, curved = _linearised(ranges, factors)
    if curved.any():
        return False
    arguments = program.forward(np.clip(0.0, *ranges.tape[:, : program.n])).arguments
    values = np.concatenate([table.ravel() for table in arguments])[factors.ravel(), None]
    slopes = np.hstack([slopes, values]) if is_dense(slopes) else sparse.hstack([slopes, values], "csr")
    return _sums_are_convex(slopes, matrix.data[terms], ranges.row_of[terms])


def _linearised(ranges: Ranges, factors: Array) -> tuple[Matrix, Array]:
    """The first factors' slopes over the second's, and which products have a factor that is not affine."""
    slopes = _slopes(ranges, factors.ravel())
    if slopes is None:
        return None, np.ones(factors.shape[1], bool)
    varies = ranges.tape[0] != ranges.tape[1]
    is_variable = np.arange(varies.size) < ranges.program.n
    curved = (abs(slopes) @ (varies & ~is_variable) != 0).reshape(2, -1).any(axis=0)
    return slopes[:, np.flatnonzero(varies & is_variable)], curved


def _factors(ranges: Ranges) -> Array:
    """The two rows whose product each tape entry is, or -1."""
    factors = np.full(ranges.tape.shape, -1)
    for step in ranges.program.steps:
        if is_quadratic(step.op):
            factors[:, step.results] = np.arange(step.arguments.start, step.arguments.stop).reshape(
                step.shape
            )
    return factors


def _slopes(ranges: Ranges, rows: Array) -> Matrix | None:
    """These rows of the wiring, with the linear steps that they read multiplied out."""
    wiring, steps = ranges.matrix, ranges.program.steps
    height, width = wiring.shape
    if max(height, rows.size) * width <= SMALL:
        wiring = wiring.toarray()
    elif np.diff(wiring.indptr)[rows].sum() > MAX_CELLS:
        return None
    slopes = wiring[rows]
    for step in reversed(steps):
        if not isinstance(step.op, Multiply | Divide | Copy | LeftProduct | Accumulate):
            continue
        part = slopes[:, step.results]
        if not (part.any() if is_dense(part) else part.nnz):
            continue
        if isinstance(step.op, LeftProduct | Accumulate):
            if rows.size * max(width, height) > MAX_CELLS:
                return None
            slopes = slopes if is_dense(slopes) else slopes.toarray()
            change = _pulled(step, slopes[:, step.results]) @ wiring[step.arguments]
            linear = np.ones(part.shape[1], bool)
        else:
            by_argument, linear = _constant_slopes(ranges, step)
            starts = range(step.arguments.start, step.arguments.stop, step.shape[1])
            change = sum(
                scaled(part, columns=by) @ wiring[start : start + by.size]
                for by, start in zip(by_argument, starts)
            )
        kept = np.ones(width)
        kept[step.results] -= linear
        slopes = scaled(slopes, columns=kept) + change
    return slopes


def _pulled(step: Step, weights: Array) -> Array:
    """Rows of weights on the results of a dense product or a running sum, as weights on its arguments."""
    tables = weights.reshape(len(weights), -1, step.shape[1])
    if isinstance(step.op, LeftProduct):
        return np.tensordot(tables, step.op.matrix, (1, 0)).transpose(0, 2, 1).reshape(len(weights), -1)
    return tables[:, ::-1].cumsum(axis=1)[:, ::-1].reshape(weights.shape)


def _constant_slopes(ranges: Ranges, step: Step) -> tuple[Array, Array]:
    """The slopes by each argument of the results that only scale one, and which results those are."""
    low, high = ranges.rows[:, step.arguments].reshape(2, *step.shape)
    fixed = low == high
    if isinstance(step.op, Multiply):
        return np.where(fixed, low, 0.0)[::-1], fixed.any(axis=0)
    if isinstance(step.op, Divide):
        return np.where(fixed[1:], 1 / low[1:], 0.0), fixed[1]
    return np.ones(step.shape), np.ones(step.shape[1], bool)


def _sums_are_convex(slopes: Matrix, weights: Array, owners: Array) -> bool:
    """Term i is weights[i] (left[i] @ x) (right[i] @ x), and those with one owner make a sum."""
    left, right = slopes[: owners.size], slopes[owners.size :]
    if not left.shape[1]:
        return True
    if is_dense(left) and left.shape[1] <= MAX_DENSE_WIDTH:
        cuts = [0, *(np.flatnonzero(owners[1:] != owners[:-1]) + 1), owners.size]
        parts = map(slice, cuts, cuts[1:])
        return all(_is_semidefinite(left[part].T @ scaled(right[part], weights[part])) for part in parts)
    # Each sum gets its own copy of the variables, so that one block-diagonal matrix holds every Hessian.
    rows, columns, values = triplets(slopes)
    copies, columns = np.unique(owners[rows % owners.size] * left.shape[1] + columns, return_inverse=True)
    both = sparse.csr_array((values, (rows, columns)), shape=(2 * owners.size, copies.size))
    left, right = both[: owners.size], both[owners.size :]
    if np.diff(left.indptr).astype(float) @ np.diff(right.indptr) > MAX_CELLS:
        return False
    return _is_semidefinite(left.T @ scaled(right, weights))


def _is_semidefinite(half: Matrix) -> bool:
    """Of half + half.T, by Cholesky's method. The test does not depend on the variables' units."""
    hessian = half + half.T
    diagonal = hessian.diagonal()
    if not np.isfinite(sizes := abs(hessian) @ np.ones(diagonal.size)).all() or (sizes[diagonal <= 0]).any():
        return False
    if not diagonal.any():
        return True
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    if is_dense(hessian):
        hessian = scaled(hessian, unit, unit)
        np.fill_diagonal(hessian, 1 + ROUNDINGS * EPS * unit.size)
        return bool(lapack.dpotrf(hessian.T, overwrite_a=True, clean=False)[1] == 0)
    hessian = scaled(hessian.tocsr(), unit, unit)
    if (2 * diagonal >= sizes).all():  # diagonally dominant
        return True
    place = np.argsort(csgraph.reverse_cuthill_mckee(hessian, symmetric_mode=True))
    rows, columns, values = triplets(hessian)
    depth = place[rows] - place[columns]
    if (depth.max() + 1) * unit.size > MAX_CELLS:
        return False
    band, below = np.zeros((depth.max() + 1, unit.size), order="F"), depth > 0
    band[depth[below], place[columns[below]]] = values[below]
    band[0] = 1 + ROUNDINGS * EPS * len(band)
    return bool(lapack.dpbtrf(band, lower=True, overwrite_ab=True)[1] == 0)
