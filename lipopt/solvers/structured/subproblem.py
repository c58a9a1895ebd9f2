"""The direction QP of a local model: choosing its rows, scaling it, and reading its answer.

Only the pieces that a step could reach are given to the QP solver. The step is then checked against all of
them, and any that it crosses are added.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipopt._matrices import Array, Matrix, is_dense, row_norms, scaled, selection, stack_rows
from lipopt.local.model import Cones, LocalModel
from lipopt.solvers.polyhedron import Polyhedron
from lipopt.solvers.qp.cascade import Cascade
from lipopt.solvers.qp.form import QP, Answer, Rows

# Pieces within this many expected steps are kept. A step longer than this many is solved for again, rescaled.
REACH = 1e3
# Of many dense rows, the nearest are tried first: this many for each unknown, or the second figure at least.
# Each time that proves too few, their number grows by the third.
ROWS_PER_UNKNOWN, LEAST_ROWS, ROW_GROWTH = 6, 400, 4
ROUNDS = 10
# A dropped row counts as crossed by more than this share of the step.
CROSSED = 1e-9
# A cone solver resolves the step only to a fixed share of the cone's radius, so it is scaled no finer than
# this.
CONE_RESOLUTION = 1e-4
# An answer with a larger KKT residual says nothing about the model.
USELESS = 1e-3


class Weights(NamedTuple):
    """Multipliers, named so that they can be carried to the next point."""

    pieces: Array
    equal: Array
    below: Array


class Plan(NamedTuple):
    """The answer to a direction QP."""

    d: Array
    decrease: float  # what the piecewise linear model gains
    rows: Array  # the multipliers of the rival rows
    cones: list[Array]
    weights: Weights
    slack: float  # the multipliers times the distances to their pieces and constraints
    error: float


def _widened(matrix: Matrix, width: int) -> Matrix:
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


class Subproblem:
    def __init__(self, model: LocalModel, polyhedron: Polyhedron, x: Array, cascade: Cascade) -> None:
        self.model, self._cascade = model, cascade
        width = model.units.size
        self.equal = stack_rows([_widened(polyhedron.equal_rows, width), model.links])
        self.hard = _widened(polyhedron.rows, width)
        self.hard_slack = np.maximum(polyhedron.limits - polyhedron.rows @ x, 0.0)
        self.hard_norms = row_norms(self.hard, model.units)
        self._nested = bool(
            model.rival_nested.nnz or model.floor.nnz or any(c.nested.nnz for c in model.cones)
        )
        self._depth = len(model.blocks) if self._nested else 1
        self.norms = row_norms(model.rivals, model.units)
        self._cone_speeds = [
            np.linalg.norm(row_norms(c.body, model.units).reshape(c.center.shape), axis=1)
            for c in model.cones
        ]
        self.live = self._live()
        self.speeds = self.norms + model.rival_nested @ self._kink_speeds(slice(None))
        self._usable = self.live[model.owner] & (self.speeds > 0) & np.isfinite(model.gap)
        self._kept = np.zeros(model.gap.size, dtype=bool), np.zeros(self.hard_slack.size, dtype=bool)

    def _live(self) -> Array:
        """The kinks whose excess can raise f."""
        model = self.model
        live = model.cost > 0
        for _ in range(self._depth if self._nested else 0):
            used = live @ model.floor + live[model.owner] @ model.rival_nested
            used = sum((np.repeat(live[c.kinks], c.center.shape[1]) @ c.nested for c in model.cones), used)
            if not (used[~live] > 0).any():
                break
            live = live | (used > 0)
        return live

    def _propagate(self, rows: Array | slice, own: Array, cone_value: Callable[[int, Array], Array]) -> Array:
        """The least e that lies above the floors, the cones, and the chosen `rows` with these `own` terms."""
        model, excess = self.model, np.zeros(self.model.cost.size)
        for _ in range(self._depth):
            before, excess = excess, model.floor @ excess
            np.maximum.at(excess, model.owner[rows], (own + model.rival_nested @ before)[rows])
            for number, cones in enumerate(model.cones):
                inner = (cones.nested @ before).reshape(cones.center.shape)
                excess[cones.kinks] = np.maximum(excess[cones.kinks], cone_value(number, inner))
            if np.array_equal(before, excess):
                break
        return excess

    def _kink_speeds(self, rows: Array | slice) -> Array:
        """How fast each kink's excess can grow, for each unit of step."""
        return self._propagate(
            rows, self.norms, lambda n, inner: self._cone_speeds[n] + np.linalg.norm(inner, axis=1)
        )

    def solve(
        self, metric: Matrix, radius: float, before: Weights | None, missed: dict[int, Array] | None = None
    ) -> Plan | None:
        """Minimise the model plus y @ metric @ y / 2, where y is the step in units.

        `radius` is the expected size of y. `missed` shifts the pieces by what the model missed at a trial
        point, which gives a second-order correction.
        """
        model = self.model
        gap, cones = (model.gap, model.cones) if missed is None else self._shifted(missed)
        for block, speeds in zip(cones, self._cone_speeds):
            far = self.live[block.kinks] & (speeds > 0)
            if model.structure.is_long(block.center.shape[1]):
                radius = max(radius, CONE_RESOLUTION * (block.radius[far] / speeds[far]).max(initial=0.0))
        distance = np.where(self._usable, gap / self.speeds, np.inf)
        hard_distance = np.where(self.hard_norms > 0, self.hard_slack / self.hard_norms, np.inf)
        quota = (
            max(ROWS_PER_UNKNOWN * model.units.size, LEAST_ROWS) if is_dense(model.rivals) else distance.size
        )
        kept, hard_kept = (np.zeros_like(m) if missed is None else m.copy() for m in self._kept)
        for _ in range(ROUNDS):
            kept[_least(distance, REACH * radius, quota)] = True
            hard_kept |= hard_distance <= REACH * radius
            reduced = _Reduced(self, np.flatnonzero(kept), np.flatnonzero(hard_kept), gap, cones)
            qp = reduced.scaled_qp(metric, radius)
            answer = self._cascade.solve(qp, reduced.start(qp, before))
            size = np.abs(answer.x[: qp.n]).max()
            if answer.error > USELESS or size > REACH:
                radius = reduced.radius * (REACH if answer.error > USELESS else min(size, REACH))
                quota *= ROW_GROWTH
                continue
            d = reduced.radius * model.units * answer.x[: qp.n]
            own = model.rivals @ d - gap
            excess = self._excess(reduced.rows, own, d, cones)
            margin = CROSSED * reduced.radius * max(size, 1.0)
            over = own + model.rival_nested @ excess - excess[model.owner]
            crossed = self._usable & ~kept & (over > margin * self.speeds)
            hard_crossed = ~hard_kept & (self.hard @ d > self.hard_slack)
            if not crossed.any() and not hard_crossed.any():
                self._kept = kept, hard_kept
                return reduced.plan(qp, answer, d, -float(model.gradient @ d + model.cost @ excess))
            kept[_least(np.where(crossed, gap / (gap + over), np.inf), 1.0, quota)] = True
            hard_kept |= hard_crossed
            radius, quota = max(radius, reduced.radius * min(size, REACH) / 10), quota * ROW_GROWTH
        return None

    def _excess(self, rows: Array, own: Array, d: Array, cones: list[Cones]) -> Array:
        def cone_value(number: int, inner: Array) -> Array:
            block = cones[number]
            moved = block.center + (block.body @ d).reshape(inner.shape) + inner
            return np.linalg.norm(moved, axis=1) - block.radius - block.top @ d

        return self._propagate(rows, own, cone_value)

    def _shifted(self, missed: dict[int, Array]) -> tuple[Array, list[Cones]]:
        model, cones = self.model, []
        gap = model.gap - np.concatenate(
            [np.zeros(0), *(b.lead @ missed[b.step].ravel() for b in model.blocks)]
        )
        for block in model.cones:
            shift, slopes = (
                missed[block.step].T[block.columns],
                model.sweep.slopes[block.step].T[block.columns],
            )
            cones.append(
                block._replace(center=block.center + shift, radius=block.radius + (shift * slopes).sum(1))
            )
        return gap, cones


def _least(values: Array, limit: float, count: int) -> Array:
    """The positions of up to `count` of the smallest values, among those at most `limit`."""
    chosen = np.flatnonzero(values <= limit)
    return chosen if chosen.size <= count else chosen[np.argpartition(values[chosen], count)[:count]]


class _Reduced:
    """The QP over some of the rows. A kink with none of its rows among them sits on its floor."""

    def __init__(
        self, full: Subproblem, rows: Array, hard_rows: Array, gap: Array, cones: list[Cones]
    ) -> None:
        self.full, self.model, self.rows, self.hard_rows = full, full.model, rows, hard_rows
        model = self.model
        self.gap, self.cones = gap[rows], cones
        self.speeds = full._kink_speeds(rows)
        self.speeds[self.speeds == 0] = 1.0
        self.cone_rows = [np.flatnonzero(full.live[block.kinks]) for block in cones]
        present = np.zeros(model.cost.size, dtype=bool)
        present[model.owner[rows]] = True
        for block, chosen in zip(cones, self.cone_rows):
            present[block.kinks[chosen]] = True
        self.kinks = np.flatnonzero(present)
        self.column = np.cumsum(present) - 1
        # Every kink's excess, from the scaled excesses of those that are present.
        starts = np.append(0, self.column + 1)
        shape = present.size, self.kinks.size
        self.expand = term = sparse.csr_array((self.speeds[self.kinks], np.arange(shape[1]), starts), shape)
        if model.floor.nnz:
            absent = scaled(model.floor, 1.0 - present)
            while (term := absent @ term).nnz:
                self.expand = self.expand + term

    def _by_excess(self, nested: Matrix, rows: Array, kinks: Array) -> Matrix:
        """The scaled rows `nested[rows] @ e - e[kinks]`."""
        own = selection(self.column[kinks], self.kinks.size, -1.0)
        return own + scaled(nested[rows] @ self.expand, 1 / self.speeds[kinks]) if nested.nnz else own

    def scaled_qp(self, metric: Matrix, radius: float) -> QP:
        """The QP in which the step, each excess and each row's slope are all of size about 1."""
        full, model, units = self.full, self.model, self.model.units
        linear = np.concatenate([model.gradient * units, model.cost @ self.expand])
        self.force = float(np.abs(linear).max()) or 1.0
        softest = metric.diagonal()[~model.linked].min()
        self.radius = radius = min(radius, REACH * self.force / softest)
        owner = model.owner[self.rows]
        self.row_scale = 1 / self.speeds[owner]
        rivals = model.rivals if self.rows.size == model.gap.size else model.rivals[self.rows]
        equal_norms = row_norms(full.equal, units)
        self.equal_scale = 1 / np.where(equal_norms > 0, equal_norms, np.inf)
        self.hard_scale = 1 / full.hard_norms[self.hard_rows]
        hard = scaled(full.hard[self.hard_rows], self.hard_scale, units) if self.hard_rows.size else None
        below = [
            Rows(
                scaled(rivals, self.row_scale, units),
                self._by_excess(model.rival_nested, self.rows, owner),
                self.gap * self.row_scale / radius,
            ),
            Rows(None, self._by_excess(model.floor, self.kinks, self.kinks), np.zeros(self.kinks.size)),
            Rows(hard, None, full.hard_slack[self.hard_rows] * self.hard_scale / radius),
        ]
        cones = [
            self._cone(block, chosen) for block, chosen in zip(self.cones, self.cone_rows) if chosen.size
        ]
        sizes = [
            np.full(chosen.size, 1 + block.center.shape[1])
            for block, chosen in zip(self.cones, self.cone_rows)
        ]
        equal = Rows(scaled(full.equal, self.equal_scale, units), None, np.zeros(equal_norms.size))
        cone_sizes = np.concatenate([np.zeros(0, dtype=int), *sizes])
        return QP(metric * (radius / self.force), linear / self.force, equal, below, cones, cone_sizes)

    def _cone(self, block: Cones, chosen: Array) -> Rows:
        count, k = chosen.size, block.center.shape[1]
        kinks, body = block.kinks[chosen], (chosen[:, None] * k + np.arange(k)).ravel()
        order = np.column_stack([np.arange(count), count + np.arange(count * k).reshape(count, k)]).ravel()
        scale = np.repeat(1 / self.speeds[kinks], k + 1)
        by_step = stack_rows([block.top[chosen], block.body[body]])[order]
        own = selection(self.column[kinks], self.kinks.size, self.speeds[kinks])
        by_excess = stack_rows([own, block.nested[body] @ self.expand])[order]
        limit = np.column_stack([block.radius[chosen], block.center[chosen]]).ravel()
        return Rows(
            scaled(by_step, -scale, self.model.units), scaled(by_excess, -scale), limit * scale / self.radius
        )

    def _multiplier_scales(self) -> list[Array]:
        scales = [self.equal_scale, self.row_scale, 1 / self.speeds[self.kinks], self.hard_scale]
        return [self.force * scale for scale in scales]

    def start(self, qp: QP, before: Weights | None) -> tuple[Array, Array] | None:
        """A zero step with the last multipliers."""
        if before is None or qp.cones:
            return None
        pieces = self.model.piece[self.rows], self.model.active_piece[self.kinks]
        parts = [before.equal, *(before.pieces[piece] for piece in pieces), before.below[self.hard_rows]]
        scale = np.concatenate(self._multiplier_scales())
        return np.zeros(qp.linear.size), np.concatenate(parts) / np.where(scale > 0, scale, 1.0)

    def plan(self, qp: QP, answer: Answer, d: Array, decrease: float) -> Plan:
        model, parts = self.model, qp.split(answer.multipliers)
        equal, own, floors, hard = (part * scale for part, scale in zip(parts, self._multiplier_scales()))
        rows, below, pieces = (
            np.zeros(model.gap.size),
            np.zeros(self.full.hard_slack.size),
            np.zeros(model.piece_count),
        )
        rows[self.rows], below[self.hard_rows] = own, hard
        pieces[model.active_piece] = model.cost
        pieces[model.active_piece[self.kinks]], pieces[model.piece[self.rows]] = floors, own
        slack = float(own @ self.gap + below @ self.full.hard_slack)
        shifts, duals = [], iter(parts[4:])
        for block, chosen in zip(self.cones, self.cone_rows):
            shifts.append(np.zeros(block.center.shape))
            if chosen.size:
                dual = next(duals).reshape(chosen.size, -1) * (
                    self.force / self.speeds[block.kinks[chosen], None]
                )
                slopes = model.sweep.slopes[block.step].T[block.columns[chosen]]
                shifts[-1][chosen] = -dual[:, 1:] - dual[:, :1] * slopes
                slack += float(dual[:, 0] @ block.radius[chosen] + (dual[:, 1:] * block.center[chosen]).sum())
        return Plan(d, decrease, rows, shifts, Weights(pieces, equal, below), slack, answer.error)
