"""Units for the columns of some matrices, by scaling rows and columns in turn (Sinkhorn and Knopp, 1967)."""

from collections.abc import Sequence

import numpy as np

from lipopt._matrices import (
    Array,
    Matrix,
    anywhere,
    everywhere,
    is_dense,
    middle,
    nonzeros_by_row,
    reciprocal,
)

PASSES = 6


def balanced(sizes: Sequence[Matrix], width: int) -> Array:
    """Units, with the median 1, in which the terms of every row and column have about the same mean size.

    Means can always be balanced, whereas sums drift apart without end. A row of one entry compares nothing.
    """
    lengths = [nonzeros_by_row(block) for block in sizes]
    lengths = [length * (length > 1) for length in lengths]
    counts, units = np.zeros(width), np.ones(width)
    for block, length in zip(sizes, lengths):
        if is_dense(block):
            counts += nonzeros_by_row((block if everywhere(length > 0) else block[length > 0]).T)
        else:
            counts += np.bincount(block.indices, np.repeat(length > 0, np.diff(block.indptr)), width)
    for _ in range(PASSES if anywhere(counts > 0) else 0):
        totals = sum((length * reciprocal(block @ units)) @ block for block, length in zip(sizes, lengths))
        before, units = units, reciprocal(totals / np.maximum(counts, 1))
        units /= middle(units)
        if everywhere(np.abs(np.log(units / before)) < 0.5):
            break
    return units
