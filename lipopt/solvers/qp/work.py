"""The work of a computation, counted before it is begun. No choice reads the clock, so a solve repeats.

The unit is one multiplication in a sparse factorisation, of which an ordinary core does 2e9 a second.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lipopt._matrices import Array, Matrix, is_dense, nonzeros_by_row

CALL = 1e4  # the work of any call to NumPy or SciPy
BLAS = 15.0  # a product or factorisation of dense matrices does this many multiplications for each unit
SUPERNODAL = 3e7  # beyond this, Clarabel factors a sparse matrix by dense blocks, which is a third as good
LONGEST = 3e9  # the most work that is begun if it cannot be stopped
SEED = 13
# An estimate must itself be cheap: it has this many rounds, and reads its matrix at most this many times.
ELIMINATIONS, WORK = 20, 20
# A pattern has no structure to find if, with its leaves gone, its envelope costs this share of a full matrix,
# and this many times what would be enough.
FULL, HOPELESS = 0.02, 1e3


def gram_work(rows: Matrix) -> float:
    if is_dense(rows):
        return rows.size * rows.shape[1] / BLAS
    return 40 * CALL + 10 * float(np.square(nonzeros_by_row(rows), dtype=float).sum())


def cholesky_work(side: int) -> float:
    return side**3 / 3 / BLAS


def _envelope(graph: Matrix) -> float:
    """The work of a factorisation within the envelope of the Cuthill-McKee order, with hubs last."""
    degrees = np.diff(graph.indptr)
    hubs = degrees > max(16, 2 * degrees.mean())
    if hubs.any():
        graph = graph[~hubs][:, ~hubs]
    count, last = graph.shape[0], float(hubs.sum())
    place = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    first = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    widths = np.bincount(first, minlength=count).cumsum() - np.arange(count)
    return float(np.square(widths + last).sum() + last**3 / 3)


def factor_work(rows: Array, columns: Array, size: int, enough: float) -> float:
    """About the work of factoring a symmetric matrix with these entries, in a good order.

    The envelope gives a quick bound. While that is above `enough`, nodes of low degree that do not touch are
    eliminated together, as the minimum degree ordering would, and what is left is bounded again.
    """
    each = np.arange(size)
    ends = np.concatenate([rows, columns, each]), np.concatenate([columns, rows, each])
    graph = sparse.csr_array((np.ones(ends[0].size, dtype=bool), ends), shape=(size, size))
    random = np.random.default_rng(SEED)
    spent = 0.0
    best = np.inf
    work = WORK * graph.nnz
    for turn in range(ELIMINATIONS):
        size, degrees = graph.shape[0], np.diff(graph.indptr)
        if turn % 2 == 0 and (best := min(best, spent + _envelope(graph))) <= enough:
            break
        if turn == 2 and best > max(FULL * size**3 / 3, HOPELESS * enough):
            break
        key = degrees + random.random(size)
        gone = np.minimum.reduceat(key[graph.indices], graph.indptr[:-1]) == key
        gone &= degrees <= 2 * np.median(degrees)
        fill = float(np.square(degrees[gone], dtype=float).sum())
        if gone.all() or (work := work - fill - graph.nnz) < 0:
            return min(best, spent + _envelope(graph)) if turn % 2 else best
        kept = graph[~gone]
        graph = kept[:, ~gone] + kept[:, gone] @ graph[gone][:, ~gone]
        spent = spent + fill
    return best
