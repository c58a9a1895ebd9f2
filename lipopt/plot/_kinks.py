"""Where a gradient jumps, in one or two dimensions.

The search reads gradients alone. So it passes over kinks that cancel or lie in an idle branch, and it finds
those of eigenvalues and of a user's function. A change of gradient is a jump if it survives zooming in.
Positions are in grid steps, and gradients are per grid step.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from lipopt._matrices import Array, finite

Gradient = Callable[[Array], Array]

ZOOMS = 12  # halvings of the scale: a smooth change shrinks 4096-fold
SURVIVING = 1 / 8  # the share of a change that must outlast them; several kinks may have shared it
FAINTEST = 1e-4  # the least jump worth following, as a share of the gradient beside it
ROUNDING = 1e-12  # and as a share of the typical gradient, for places where the gradient is zero
TREND = 5  # edges whose median change is taken as the smooth part; two of them may hold kinks
SAME_PLACE = 0.01  # of a grid step
# The strongest candidates are followed, which keeps a picture that is full of kinks to a few seconds.
MOST_EDGES, MOST_APEXES = 3000, 100


class Kinks(NamedTuple):
    points: Array  # a row each
    segments: Array  # (count, 2 ends, 2 coordinates)


class _Edges(NamedTuple):
    """For the edge from each node along each axis. The axis comes first, and then the node."""

    trend: Array  # the change of gradient that the neighbouring edges predict
    surprise: Array  # how far the true change is from that, or zero if it is too faint


def _edges(slopes: Array) -> _Edges:
    dimension = slopes.shape[-1]
    trend, surprise = np.zeros((dimension, *slopes.shape)), np.zeros((dimension, *slopes.shape[:-1]))
    sizes = finite(np.linalg.norm(slopes, axis=-1))
    for axis in range(dimension):
        change = np.diff(slopes, axis=axis)
        starts: Any = (axis, *[slice(None)] * axis, slice(-1))
        trend[starts] = ndimage.median_filter(finite(change), TREND, mode="mirror", axes=axis)
        surprise[starts] = finite(np.linalg.norm(change - trend[starts], axis=-1))
    return _Edges(trend, np.where(surprise > FAINTEST * sizes + ROUNDING * np.median(sizes), surprise, 0.0))


def _strongest(scores: Array, most: int) -> Array:
    """The indices of the largest positive scores, a row each."""
    return np.argwhere(scores > 0)[np.argsort(-scores[scores > 0], kind="stable")[:most]]


def _crossings(gradient: Gradient, slopes: Array, edges: _Edges) -> Iterator[tuple[Array, Array, Array]]:
    """For each edge that holds a jump: its first node, its direction, and the place of the jump."""
    for index in _strongest(edges.surprise, MOST_EDGES):
        node, along = index[1:], np.eye(slopes.shape[-1], dtype=int)[index[0]]
        trend, least = edges.trend[tuple(index)], SURVIVING * edges.surprise[tuple(index)]
        start, low, high = 0.0, slopes[tuple(node)], slopes[tuple(node + along)]
        for width in 0.5 ** np.arange(1, ZOOMS + 1):
            middle = gradient(node + (start + width) * along)
            first, second = (np.linalg.norm(half - width * trend) for half in (middle - low, high - middle))
            start, low, high = (start, low, middle) if first >= second else (start + width, middle, high)
            if not max(first, second) >= least:
                break
        else:
            # Where the trend is itself made of kinks, a level edge is a surprise too.
            if np.linalg.norm(high - low) >= least / 2:
                yield node, along, node + (start + width / 2) * along


def _spread(slopes: Array) -> Array:
    """For each cell of a plane grid, how much the gradient changes across its diagonals."""
    diagonals = slopes[1:, 1:] - slopes[:-1, :-1], slopes[1:, :-1] - slopes[:-1, 1:]
    return finite(np.linalg.norm(diagonals, axis=-1).sum(axis=0))


def _apex(gradient: Gradient, centre: Array, last: Array) -> Array | None:
    """The tip of a cone near `centre`, if there is one. Each zoom keeps a margin around the best cell."""
    offsets, first = np.moveaxis(np.mgrid[-2:3, -2:3], 0, -1), 0.0
    for width in 0.5 ** np.arange(ZOOMS):
        nodes = np.clip(centre + width * offsets, 0, last)
        spread = _spread(np.apply_along_axis(gradient, -1, nodes))
        i, j = np.unravel_index(spread.argmax(), spread.shape)
        centre, first = (nodes[i, j] + nodes[i + 1, j + 1]) / 2, first or spread[i, j]
        if spread[i, j] <= SURVIVING * first:
            return None
    return centre


def _distinct(points: list[Array], dimension: int) -> Array:
    kept = np.zeros((0, dimension))
    for point in points:
        if (np.abs(kept - point).max(axis=1) > SAME_PLACE).all():
            kept = np.vstack([kept, point])
    return kept


def find_kinks(gradient: Gradient, slopes: Array) -> Kinks:
    """The kinks of a function whose gradients on a grid are `slopes`."""
    edges = _edges(slopes)
    crossings = list(_crossings(gradient, slopes, edges))
    if slopes.shape[-1] == 1:
        return Kinks(_distinct([place for _, _, place in crossings], 1), np.zeros((0, 2, 2)))
    cells: dict[tuple[int, ...], list[Array]] = defaultdict(list)  # by their first node
    for node, along, place in crossings:
        for cell in (node, node - along[::-1]):
            cells[tuple(cell)].append(place)
    segments: list[tuple[Array, Array]] = []
    creased = np.zeros(slopes.shape[:-1], dtype=bool)
    for corner, places in cells.items():
        if np.ptp(places, axis=0).max() > SAME_PLACE:
            segments += [(place, np.mean(places, axis=0)) for place in places]
            creased[corner] = True
    score = edges.surprise.sum(axis=0)
    alone = (score == ndimage.maximum_filter(score, 3)) & ~ndimage.maximum_filter(creased, TREND + 2)
    last: Array = np.array(creased.shape) - 1
    tips = [_apex(gradient, node, last) for node in _strongest(score * alone, MOST_APEXES)]
    return Kinks(_distinct([tip for tip in tips if tip is not None], 2), np.reshape(segments, (-1, 2, 2)))
