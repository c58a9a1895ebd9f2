"""How `interp` keeps the small entries of a table.

A broken line is one of its segments, the anchor, plus a hinge for each knot on the way out from it. The sum
is rounded to the size of the largest entry on that way, so it must not lead over large entries to small ones.
"""

import numpy as np

from lipopt._matrices import Array

# An entry that is smaller than this share of a sum's terms would keep fewer than ten digits.
SMALL = 1e-6


def _segment_sizes(heights: Array) -> Array:
    """The larger end of each segment, those beyond the table included. Infinity stands for zero."""
    ends = np.pad(np.abs(heights), 1)
    sizes = np.maximum(ends[:-1], ends[1:])
    return np.where(sizes > 0, sizes, np.inf)


def _least_after(sizes: Array) -> Array:
    """For each knot, the least size of a segment to its right."""
    return np.minimum.accumulate(sizes[:0:-1])[::-1]


def has_small_entries(heights: Array) -> bool:
    """Whether the first segment will not do as the anchor."""
    return bool((_least_after(_segment_sizes(heights)) < SMALL * np.abs(heights)).any())


def anchor(heights: Array) -> int:
    """The smallest segment."""
    return int(_segment_sizes(heights).argmin())


def dividing_peak(heights: Array, slopes: Array) -> int | None:
    """A knot with small entries on both sides, which need an anchor each. Of several, the middle one.

    A line that bends only one way is left whole, so that its convexity can be proved.
    """
    bends = np.diff(slopes[1:-1])
    if (bends >= 0).all() or (bends <= 0).all():
        return None
    sizes = _segment_sizes(heights)
    around = np.pad(np.abs(heights), 1)
    is_peak = around[1:-1] >= np.maximum(around[:-2], around[2:])
    least = np.maximum(np.minimum.accumulate(sizes[:-1]), _least_after(sizes))
    peaks = np.flatnonzero(is_peak & (least < SMALL * np.abs(heights)))
    return int(peaks[peaks.size // 2]) if peaks.size else None
