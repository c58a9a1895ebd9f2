"""The round kinks of a local model as terms of its direction QP.

A round kink rises above its active piece by φ(z) - gradient @ z. One that only adds to f is a term of the
objective. One that another kink uses is a constraint that bounds its epigraph variable.
"""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, Matrix, combine, from_triplets, is_dense, widened
from lipopt.local.lagrangian import Multipliers
from lipopt.local.majorant import Majorant
from lipopt.local.model import LocalModel
from lipopt.local.rounds import Round
from lipopt.solvers.qp.balls import Balls
from lipopt.solvers.qp.sets import Set
from lipopt.solvers.qp.spectral import Ordered
from lipopt.solvers.subproblem.working_set import WorkingSet


class Term(NamedTuple):
    rows: Matrix
    center: Array
    multipliers: Set
    linear: Array  # what the term's active piece adds to the gradient
    offset: float  # and to the value


class Cone(NamedTuple):
    """Some columns of one step. Each has a row in every array here."""

    source: Round
    columns: Array
    mix: Array  # its weight on each of the column's kinks
    bounded: Array | None  # its epigraph variable, if it is a constraint
    center: Array
    gradient: Array
    speed: Array
    switches: Matrix  # all the switching values, by the QP's unknowns
    column: Array  # the place of each epigraph variable among those

    @property
    def size(self) -> int:
        return self.center.size + (0 if self.bounded is None else self.columns.size)

    @property
    def force(self) -> float:
        return float((self.mix.sum(axis=1) * self.speed).max()) if self.bounded is None else 0.0

    def term(self, model: LocalModel, width: int, radius: float, force: float) -> Term:
        index = self.source.switch[self.columns]
        m, k = self.center.shape
        scale = 1 / self.speed[:, None]
        rows = combine(self.switches, index.reshape(-1, 1), np.repeat(scale, k, axis=0))
        center, weights = self.center * scale / radius, self.source.weights(self.mix)
        if self.bounded is None:
            active = (self.gradient / scale).ravel()
            term = self._set(weights / scale / force)
            return Term(rows, center.ravel(), term, active @ rows, float(active @ center.ravel()) / force)
        # Each column gets one more row: less its active piece, and less its epigraph variable.
        places = np.arange(m * (k + 1)).reshape(m, k + 1)
        tops, body = np.repeat(places[:, -1], k), np.arange(m * k)
        entries = (
            np.append(places[:, :-1], tops),
            np.append(body, body),
            np.append(np.ones(m * k), -self.gradient),
        )
        spread = from_triplets(*entries, (places.size, m * k), None if is_dense(rows) else False)
        own = from_triplets(
            places[:, -1], self.column[self.bounded], -np.ones(m), (places.size, width), is_dense(rows)
        )
        return Term(spread @ rows + own, spread @ center.ravel(), self._set(weights), np.zeros(width), 0.0)

    def _set(self, weights: Array) -> Set:
        (m, k), source = self.center.shape, self.source
        if source.kind == "length":
            return Balls(m, k, weights[:, 0] if self.bounded is None else None, source.p)
        return Ordered(source.kind, (source.rows, k // source.rows), weights[0], self.bounded is not None)

    def guess(self, last: Multipliers | None) -> Array:
        if last is None:
            return (
                (self.gradient * self.speed[:, None]).ravel() if self.bounded is None else np.zeros(self.size)
            )
        table = last.switches[self.source.switch[self.columns]]
        table = table if self.bounded is None else np.column_stack([table, last.loads[self.bounded]])
        return (table * self.speed[:, None]).ravel()

    def read(self, y: Array, loads: Array, adjoint: Array, turned: Array) -> None:
        """Add this term's multipliers `y` to the kinks' loads and to the adjoint of the switching values.

        `turned` gets that adjoint less the active piece's.
        """
        table = y.reshape(self.columns.size, -1) / self.speed[:, None]
        index = self.source.switch[self.columns]
        own, weight = (table, 1.0) if self.bounded is None else (table[:, :-1], table[:, -1:])
        loads[self.source.kinks[self.columns]] += weight * self.mix
        adjoint[index] += own
        turned[index] += own - weight * self.gradient


def _switches(model: LocalModel, kept: WorkingSet, speeds: Array, column: Array) -> Matrix:
    inside, switches = kept.inside, widened(model.switches, model.width + int(np.count_nonzero(kept.inner)))
    if not inside.row.size:
        return switches
    values = inside.weight * speeds[inside.kink]
    return switches + from_triplets(
        inside.row, column[inside.kink], values, switches.shape, is_dense(switches)
    )


def cones_of(
    model: LocalModel, upper: Majorant, kept: WorkingSet, speeds: Array, missed: Array | None
) -> list[Cone]:
    if all(found.smooth.all() for found in model.rounds):
        return []
    cones, inner = [], kept.inner
    column = model.width + inner.cumsum() - 1
    switches = _switches(model, kept, speeds, column)
    for found in model.rounds:
        cost = upper.cost[found.kinks] * ~found.smooth[:, None]
        paying = np.flatnonzero(cost.any(axis=1))
        columns, places = np.nonzero(inner[found.kinks])
        bounded, mix = found.kinks[columns, places], np.zeros((columns.size, found.counts.size))
        mix[np.arange(columns.size), places] = 1
        for row in np.flatnonzero(np.isin(bounded, list(upper.mixes))) if upper.mixes else ():
            mix[row] = upper.mixes[int(bounded[row])]
        center = found.center if missed is None else found.center + missed[found.switch]
        for own, weights, kinks in ((paying, cost[paying], None), (columns, mix, bounded)):
            # All the norms of a step make one term, and each spectrum a term of its own.
            parts = (
                [slice(None)] * bool(own.size)
                if found.kind == "length"
                else [slice(i, i + 1) for i in range(own.size)]
            )
            cones += [
                Cone(
                    found,
                    own[part],
                    weights[part],
                    None if kinks is None else kinks[part],
                    center[own[part]],
                    found.gradients(own[part], weights[part]),
                    speeds[found.kinks[own[part], 0]],
                    switches,
                    column,
                )
                for part in parts
            ]
    return cones
