"""The local model: each smooth operation linearised, and each kink kept.

Let d be a step. With every kink held on its active piece, f changes by `gradient @ d`. Kink q may also rise
above its active piece, by an excess e[q], and the model of the change is `gradient @ d + cost @ e`, where

    e[owner] >= rivals @ d + rival_nested @ e - gap      (a row for each inactive piece)
    e        >= floor @ e                                (the active pieces)

and a Euclidean norm near its apex adds a cone. Wherever f falls as a kink rises, that use of the kink is
held on its active piece, which can only overestimate f. So `cost`, `rival_nested` and `floor` have no
negative entry, and the model is convex and lies above the piecewise linearisation of f.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipopt._matrices import (
    Array,
    Matrix,
    diagonal,
    empty,
    entries,
    finite,
    is_dense,
    regular_rows,
    row_norms,
    scaled,
    selection,
    stack_rows,
    to_dense,
    with_entries,
)
from lipopt.expr.compiler.program import Program, Step, Sweep
from lipopt.expr.ops.base import Rivals, positions
from lipopt.expr.ops.products import Accumulate, LeftProduct
from lipopt.expr.ops.round import Euclidean
from lipopt.local import curvature
from lipopt.local.structure import Feed, structure_of

# For each kinked step whose pieces share weight: which columns do, and their slopes mixed by those weights.
Blend = dict[int, tuple[Array, Array]]


class Cut(NamedTuple):
    """A point seen earlier. The slopes that the sampled ops had there serve as their rival pieces."""

    x: Array
    seen: list[tuple[Array, Array, Array]]  # (arguments, results, slopes) for each sampled step


class Cones(NamedTuple):
    """For each of these kinks, |center + body @ d + nested @ e| <= radius + top @ d + e[kink]."""

    step: int
    columns: Array
    kinks: Array
    radius: Array
    center: Array  # a row for each cone
    top: Matrix
    body: Matrix
    nested: Matrix


class RowBlock(NamedTuple):
    """One step's rival rows."""

    step: int
    rows: slice
    lead: Matrix  # each rival's slope less the active piece's, by the step's arguments
    cut: Array | None  # the cut that each row comes from, for a sampled op


def cut_at(program: Program, sweep: Sweep) -> Cut:
    steps = structure_of(program).sampled
    seen = [(sweep.arguments[s], sweep.tape[program.steps[s].results], sweep.slopes[s]) for s in steps]
    return Cut(sweep.tape[: program.n], seen)


def blended(sweep: Sweep, blend: Blend) -> list[Array]:
    slopes = list(sweep.slopes)
    for number, (columns, mixed) in blend.items():
        slopes[number] = np.where(columns, mixed, slopes[number])
    return slopes


def _cut_rivals(z: Array, u: Array, slopes: Array, seen: Sequence[tuple[Array, Array, Array]]) -> Rivals:
    k, m = z.shape
    index, each = positions(k, m), np.arange(m)
    gaps = [np.abs(u - value - (slope * (z - at)).sum(axis=0)) for at, value, slope in seen]
    rows = np.concatenate([np.zeros((0, k)), *(slope.T for _, _, slope in seen)])
    owner = np.tile(each, len(seen))
    return Rivals(
        owner,
        regular_rows(index[owner], finite(rows), z.size),
        np.nan_to_num(np.concatenate([np.zeros(0), *gaps]), nan=np.inf, posinf=np.inf),
        owner,
        regular_rows(index, slopes.T, z.size),
        each,
        diagonal(np.ones(m)),
    )


def _split(matrix: Matrix) -> tuple[Matrix, Matrix]:
    parts = with_entries(matrix, np.maximum(matrix.data, 0)), with_entries(matrix, np.minimum(matrix.data, 0))
    for part in parts:
        part.eliminate_zeros()
    return parts


class LocalModel:
    """The model of seed @ outputs around the point of `sweep`, whose slopes must be finite.

    `units` gives each variable's natural size, and `reach` the length of step, in those units, within which
    a norm's apex counts as near. `blend` holds the last multipliers, which weight the Hessian.
    """

    def __init__(
        self,
        program: Program,
        sweep: Sweep,
        seed: Array,
        units: Array,
        reach: float,
        blend: Blend,
        cuts: Sequence[Cut] = (),
    ) -> None:
        self.program, self.sweep, self.seed = program, sweep, seed
        self.structure = structure = structure_of(program)
        self.units = np.concatenate([units, np.ones(structure.width - program.n)])
        self.linked = np.zeros(structure.width, dtype=bool)  # the unknowns that `links` ties to the others
        self.opposed = np.zeros(structure.kinks, dtype=bool)  # the kinks that some use falls with
        self.cones: list[Cones] = []
        self.blocks: list[RowBlock] = []
        self.terms: list[curvature.Term] = []
        self.smoothed: dict[int, Array] = {}  # the norms that are far from their apex, by step
        self._reach, self._cuts = reach, cuts
        self._weights: dict[int, Array] = {}
        program.wiring.backward(
            program.steps, blended(sweep, blend), seed, lambda n, weight, _: self._weights.update({n: weight})
        )
        self._jacobians: list[Matrix] = []  # of each step's results, by d
        self._excesses: list[Matrix | None] = []  # and by the kinks' excesses
        self._lifted = program.n
        self._parts: dict[str, list[Matrix]] = {
            name: [] for name in ("links", "rivals", "nested", "floor", "lower")
        }
        self._vectors: dict[str, list[Array]] = {name: [] for name in ("owner", "gap", "piece", "active")}
        feeds = structure.feeds(program)
        for number, step in enumerate(program.steps):
            self._add_step(number, step, feeds[number])
        self._finish(feeds[-1])

    def _arguments(self, feed: Feed) -> tuple[Matrix, Matrix | None]:
        parts = [block @ self._jacobians[source] for source, block in feed.steps]
        if not parts or entries(feed.variables).size:
            parts.append(feed.variables)
        if any(map(is_dense, parts)):
            parts = list(map(to_dense, parts))
        excess = [block @ self._excesses[s] for s, block in feed.steps if self._excesses[s] is not None]
        return sum(parts[1:], parts[0]), sum(excess[1:], excess[0]) if excess else None

    def _new_unknowns(self, sizes: Array, *, linked: bool) -> Array:
        new = self._lifted + np.arange(sizes.size)
        self._lifted += sizes.size
        self.units[new], self.linked[new] = np.where(sizes > 0, sizes, 1.0), linked
        return new

    def _running_sum(self, jacobian: Matrix, shape: tuple[int, int]) -> Matrix:
        """The Jacobian of a running sum whose entries are unknowns, each the one before plus a row."""
        sizes = np.hypot.accumulate(row_norms(jacobian, self.units).reshape(shape)).ravel()
        sums = selection(self._new_unknowns(sizes, linked=True), jacobian.shape[1])
        before = sparse.eye_array(sizes.size, k=-shape[1], format="csr") @ sums
        self._parts["links"].append(before + jacobian - sums)
        return sums

    def _lift(self, jacobian: Matrix, rows: Array) -> Matrix:
        """Give each long row an unknown of its own."""
        long = jacobian[rows]
        new = self._new_unknowns(row_norms(long, self.units), linked=True)
        self._parts["links"].append(long - selection(new, long.shape[1]))
        stays = np.ones(jacobian.shape[0])
        stays[rows] = 0
        return scaled(jacobian, stays) + sparse.csr_array((np.ones(rows.size), (rows, new)), jacobian.shape)

    def _with_threshold(self, rows: Matrix, threshold: Matrix) -> Matrix:
        """Give an op's free thresholds an unknown each."""
        sizes = np.zeros(threshold.shape[1])
        np.maximum.at(sizes, threshold.indices, row_norms(rows, self.units))
        return rows + threshold @ selection(self._new_unknowns(sizes, linked=False), rows.shape[1])

    def _add_step(self, number: int, step: Step, feed: Feed) -> None:
        op, slopes = step.op, self.sweep.slopes[number]
        z, u = self.sweep.arguments[number], self.sweep.tape[step.results]
        jacobian, excess = self._arguments(feed)
        if self.structure.lifts[number].size:
            jacobian = self._lift(jacobian, self.structure.lifts[number])
        if self.structure.chains[number]:
            result = self._running_sum(jacobian, step.shape)
        elif self.structure.dense and isinstance(op, LeftProduct) and step.shape[1] == 1:
            result = np.ascontiguousarray(slopes @ jacobian)
        elif self.structure.dense and isinstance(op, LeftProduct | Accumulate):
            result = op.chain(slopes, to_dense(jacobian))
        else:
            result = op.chain(slopes, jacobian)
        self._jacobians.append(result)
        if op.curved and self._weights[number].any():
            self.terms += curvature.smooth_terms(op, z, u, self._weights[number], jacobian, self.units)
        if op.sampled:
            place = self.structure.sampled.index(number)
            rivals = _cut_rivals(z, u, slopes, [cut.seen[place] for cut in self._cuts])
        elif op.kinked:
            rivals = op.rivals(z, u, slopes, jacobian)
        else:
            self._excesses.append(None if excess is None else op.chain(slopes, excess))
            return
        if isinstance(op, Euclidean):
            self._add_norms(number, jacobian, excess)
        self._add_kinks(number, rivals, jacobian, excess)

    def _bounds(self, slope: Matrix, excess: Matrix | None) -> tuple[Matrix, Matrix]:
        """Bounds from above and below on slope @ excess @ (the true excesses), in terms of e."""
        if excess is None:
            return (empty(slope.shape[0], self.structure.kinks),) * 2
        up, down = _split(slope @ excess)
        self.opposed[down.indices] = True
        lower = self._parts["lower"] = [stack_rows(self._parts["lower"])]
        if not lower[0].nnz:
            return up, down
        known = lower[0].shape[0]
        return up + down[:, :known] @ lower[0], down + up[:, :known] @ lower[0]

    def _add_kinks(self, number: int, rivals: Rivals, jacobian: Matrix, excess: Matrix | None) -> None:
        step, first = self.program.steps[number], self.structure.kink_starts[number]
        start = self.blocks[-1].rows.stop if self.blocks else 0
        lead = rivals.slope - rivals.active_slope[rivals.owner]
        cut = np.arange(rivals.owner.size) // step.shape[1] if step.op.sampled else None
        self.blocks.append(RowBlock(number, slice(start, start + rivals.owner.size), lead, cut))
        floor, lower = self._bounds(rivals.active_slope, excess)
        rows = lead @ jacobian
        self._parts["rivals"].append(
            rows if rivals.threshold is None else self._with_threshold(rows, rivals.threshold)
        )
        self._parts["nested"].append(self._bounds(rivals.slope, excess)[0])
        self._parts["floor"].append(floor)
        self._parts["lower"].append(lower)
        self._vectors["owner"].append(first + rivals.owner)
        self._vectors["gap"].append(np.maximum(rivals.gap, 0.0))
        self._vectors["piece"].append(2 * step.arguments.start + rivals.piece)
        self._vectors["active"].append(2 * step.arguments.start + rivals.active_piece)
        spread = rivals.spread
        shape = spread.shape[0], self.structure.kinks
        self._excesses.append(sparse.csr_array((spread.data, spread.indices + first, spread.indptr), shape))

    def _add_norms(self, number: int, jacobian: Matrix, excess: Matrix | None) -> None:
        """A norm is a cone if a step could reach its apex, and else smooth. A long sparse one is always a
        cone, because its Hessian is full."""
        z, u = self.sweep.arguments[number], self.sweep.tape[self.program.steps[number].results]
        k, m = z.shape
        speed = np.linalg.norm(row_norms(jacobian, self.units).reshape(k, m), axis=0)
        near = (u <= self._reach * speed) | (u == 0) | self.structure.is_long(k)
        self.smoothed[number] = ~near
        result = self._jacobians[number]
        if not near.all():
            slopes, weight = self.sweep.slopes[number], self._weights[number]
            self.terms.append(curvature.norm_term(slopes, u, weight, jacobian, result, np.flatnonzero(~near)))
        if near.any():
            columns = np.flatnonzero(near)
            rows = positions(k, m)[columns].ravel()
            nested = self._bounds(selection(rows, z.size), excess)[0]
            kinks = self.structure.kink_starts[number] + columns
            cones = Cones(
                number, columns, kinks, u[columns], z.T[columns], result[columns], jacobian[rows], nested
            )
            self.cones.append(cones)

    def _finish(self, feed: Feed) -> None:
        jacobian, excess = self._arguments(feed)
        width, kinks = self.structure.width, self.structure.kinks
        self.gradient = self.seed @ jacobian
        seed = regular_rows(np.arange(self.seed.size)[None, :], self.seed[None, :], self.seed.size)
        self.cost = self._bounds(seed, excess)[0].toarray()[0]
        self.links = stack_rows([empty(0, width), *self._parts["links"]])
        self.rivals = stack_rows([empty(0, width), *self._parts["rivals"]])
        self.rival_nested = stack_rows([empty(0, kinks), *self._parts["nested"]])
        self.floor = stack_rows([empty(0, kinks), *self._parts["floor"]])
        self.owner, self.piece, self.active_piece = (
            np.concatenate([np.zeros(0, dtype=int), *self._vectors[name]])
            for name in ("owner", "piece", "active")
        )
        self.gap = np.concatenate([np.zeros(0), *self._vectors["gap"]])
        self.piece_count = 2 * self.program.wiring.outputs.start
        del self._jacobians, self._excesses, self._parts, self._vectors

    def hessian(self) -> tuple[Matrix | None, Matrix | None]:
        """(P, N), both positive semidefinite or None. The Hessian of the Lagrangian is P - N."""
        dense = self.structure.dense
        return curvature.gram(self.terms, dense, 1), curvature.gram(self.terms, dense, -1)

    def remainders(self, trial: Sweep) -> dict[int, Array]:
        """For each kinked step, what linearising the smooth operations missed in its arguments at `trial`."""
        program = self.program
        missed, found = np.zeros(trial.tape.size), {}
        for number, step in enumerate(program.steps):
            op, slopes = step.op, self.sweep.slopes[number]
            found[number] = program.wiring.reads[number].linear(missed).reshape(step.shape)
            own: Array | float = 0.0
            if op.curved or number in self.smoothed:
                moved = trial.arguments[number] - self.sweep.arguments[number]
                own = trial.tape[step.results] - self.sweep.tape[step.results] - op.push(slopes, moved)
                own = finite(own) * self.smoothed.get(number, 1.0)
            missed[step.results] = op.push(slopes, found[number]) + own
        return found
