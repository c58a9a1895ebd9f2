"""The kinks whose pieces are too many to list: norms, eigenvalues, singular values and long sorts.

Each is a sum of the largest values in the spectrum of a column. That spectrum is the column's entries, the
eigenvalues or singular values of the matrix that it holds, or its length alone.
"""

from typing import Literal, NamedTuple

import numpy as np

from lipopt._matrices import NONE, Array, norms
from lipopt.expr.compiler.program import Step
from lipopt.expr.ops.base import Columnwise
from lipopt.expr.ops.round import Euclidean, LambdaMax, NuclearNorm, PNorm
from lipopt.expr.ops.spectra import Eigenvalues, SingularValues, Sort, Spectrum
from lipopt.local.pieces import Kinks, Pieces

Kind = Literal["length", "entries", "eigenvalues", "singular values"]


class Round(NamedTuple):
    """The round kinks of one step. Kink t of a column is the sum of its `counts[t]` largest values."""

    step: int
    op: Columnwise
    kind: Kind
    rows: int  # of the matrix in a column
    values: int  # in its spectrum
    counts: Array
    center: Array  # a row for each column: its arguments
    slopes: Array
    switch: Array  # likewise: their switching values
    kinks: Array  # and their kinks
    smooth: Array  # the norms that are far from their apex, and so are no kinks here

    @property
    def p(self) -> float:
        """That of a length's norm."""
        return getattr(self.op, "p", 2.0)

    def weights(self, mix: Array) -> Array:
        """The weight on each value, largest first, in the combinations `mix` of the kinks."""
        steps = np.zeros((len(mix), self.values))
        steps[:, self.counts - 1] = mix
        return steps[:, ::-1].cumsum(axis=1)[:, ::-1]

    def gradients(self, columns: Array, mix: Array) -> Array:
        """The active gradient of the combination `mix[i]` of the kinks of column `columns[i]`."""
        if not isinstance(self.op, Spectrum):
            return mix * self.slopes.T[columns]
        weights = self.weights(mix)
        found = np.empty((columns.size, self.center.shape[1]))
        for row, column in enumerate(columns):
            own = self.slopes[:, [column]] if self.kind == "entries" else self.slopes[[column]]
            ordered = weights[row] if self.kind == "singular values" else weights[row, ::-1]
            self.op.pull(own, np.ascontiguousarray(ordered), found[row, :, None])
        return found

    def distances(self) -> Array:
        """How far each kink is from a tie: the gap below the last value that it counts."""
        stack = self.center.reshape(len(self.center), self.rows, -1)
        if self.kind == "length":
            return norms(self.center, self.p)[:, None]
        if self.kind == "singular values":
            values, last = np.linalg.svd(stack, compute_uv=False), 0.0
        else:
            ascending = (
                np.sort(self.center) if self.kind == "entries" else np.linalg.eigvalsh(stack + stack.mT) / 2
            )
            values, last = ascending[:, ::-1], -np.inf
        return -np.diff(values, append=last)[:, self.counts - 1]


def _spectrum(op: Columnwise, k: int) -> tuple[Kind, int, int, Array]:
    if isinstance(op, Euclidean | PNorm):
        return "length", 1, 1, np.array([1])
    rows: int = op.rows  # type: ignore[attr-defined]
    if isinstance(op, Sort | Eigenvalues):  # the sum of all the values is linear
        return "entries" if isinstance(op, Sort) else "eigenvalues", rows, rows, np.arange(1, rows)
    if isinstance(op, LambdaMax):
        return "eigenvalues", rows, rows, np.array([1])
    values = min(rows, k // rows)
    counts = np.arange(1, values + 1) if isinstance(op, SingularValues) else np.array([1])
    return "singular values", rows, values, np.array([values]) if isinstance(op, NuclearNorm) else counts


def round_kinks(
    number: int, step: Step, z: Array, slopes: Array, index: Array, first: int, smooth: Array
) -> tuple[Round, Kinks]:
    """These measure only the rise above the active piece, so as `Kinks` they have the one piece zero."""
    (k, m), op = z.shape, step.op
    kind, rows, values, counts = _spectrum(op, k)
    kinks = np.arange(m * counts.size).reshape(m, counts.size)
    pieces = Pieces(
        NONE, NONE, np.zeros(0), np.zeros(0), np.zeros(kinks.size, dtype=int), np.zeros(kinks.size)
    )
    result, kink, sign = kinks.ravel(), kinks.ravel(), np.ones(kinks.size)
    if isinstance(op, Spectrum):  # the j-th largest value is the sum of the j largest, less that of j - 1
        places = np.concatenate([counts - 1, counts[counts < values]])
        own = np.concatenate([np.arange(counts.size), np.flatnonzero(counts < values)])
        rank = places if kind == "singular values" else values - 1 - places
        result, kink = (rank * m + np.arange(m)[:, None]).ravel(), kinks[:, own].ravel()
        sign = np.tile(np.where(np.arange(places.size) < counts.size, 1.0, -1.0), m)
    found = Round(number, op, kind, rows, values, counts, z.T, slopes, index, first + kinks, smooth)
    return found, Kinks(pieces, result, kink, sign, whole=False)
