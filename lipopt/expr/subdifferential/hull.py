"""The convex hull of a few points, a row each, in any dimension."""

import numpy as np
from scipy.optimize import nnls

from lipopt._matrices import Array

# Passes of the active-set method for each unknown. SciPy's three run out on degenerate hulls.
NNLS_PASSES = 50


def nonnegative_fit(rows: Array, target: Array, passes: int = NNLS_PASSES) -> Array:
    """The weights, none negative, that bring weights @ rows nearest to `target`."""
    return nnls(rows.T, target, maxiter=passes * len(rows))[0]


def shortest_weights(points: Array, size: float | None = None, passes: int = NNLS_PASSES) -> Array:
    """The convex weights of the hull's shortest vector. `size` scales the points, by default to at most 1.

    Asking by least squares that the weights sum to one only shrinks them all alike, so it is exact.
    """
    rows = np.ones((len(points), points.shape[1] + 1))
    rows[:, :-1] = points / (size or np.abs(points).max() or 1.0)
    target = np.zeros(rows.shape[1])
    target[-1] = 1.0
    weights = nonnegative_fit(rows, target, passes)
    return weights / weights.sum()


def distance(points: Array, target: Array) -> float:
    offsets = points - target
    return float(np.linalg.norm(shortest_weights(offsets) @ offsets))


def distinct(points: Array) -> Array:
    """`points` without repeats, in lexicographic order."""
    rows = {row.tobytes(): row for row in points + 0.0}  # adding zero turns -0.0 into 0.0
    return np.array(sorted(rows.values(), key=np.ndarray.tolist))


def extreme_points(points: Array, noise: Array) -> Array:
    """The points that lie outside the hull of the others by more than `noise`, given for each coordinate."""
    points = distinct(points)
    varying = np.ptp(points, axis=0) > noise
    if not varying.any():
        return points[[np.abs(points).sum(axis=1).argmin()]]
    scaled = (points - points[0])[:, varying] / noise[varying]
    left, widths, _ = np.linalg.svd(scaled - scaled.mean(axis=0), full_matrices=False)
    thick = np.ptp(left, axis=0) * widths > 1
    thick[0] = True
    flat = left[:, thick] * widths[thick]  # coordinates within the affine hull
    keep = np.ones(len(points), dtype=bool)
    for number in np.flatnonzero(~_exposed(flat, widths[thick])):
        keep[number] = False
        keep[number] = not keep.any() or distance(flat[keep], flat[number]) > 1
    return points[keep]


def _exposed(flat: Array, widths: Array) -> Array:
    """Which points lead all others by over a unit along their own direction, once the hull is made round."""
    directions = flat / widths**2
    heights = directions @ flat.T
    own = heights.diagonal().copy()
    np.fill_diagonal(heights, -np.inf)
    return own - heights.max(axis=1) > np.linalg.norm(directions, axis=1)
