"""How a symmetric matrix, or a stack of them, is held: as its upper triangle, row by row."""

import numpy as np

from lipopt._matrices import Array


def upper(shape: tuple[int, ...]) -> Array:
    """The mask of the entries that are held."""
    return np.triu(np.ones(shape, dtype=bool))


def places(shape: tuple[int, ...]) -> Array:
    """For each entry, where the triangle holds it or its mirror image."""
    held, table = upper(shape), np.zeros(shape, dtype=int)
    table[held] = np.arange(held.sum())
    return np.maximum(table, table.mT)


def shared(combine: np.ufunc, matrix: Array) -> Array:
    """The triangle of `matrix`, with each entry combined with its mirror image."""
    return combine(matrix, matrix.mT)[upper(matrix.shape)]
