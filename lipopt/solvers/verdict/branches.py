"""Deciding whether any branch of the tied kinks descends, by a mixed-integer linear program.

The directional derivative is piecewise linear, and homogeneous. So its sign is settled by its least value in
a box, with a binary variable for each tied piece of a kink that f can fall with (Nurkanović and Leyffer,
2025).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from lipopt._matrices import Array, Matrix, combine, reciprocal, scaled, selection, stored, triplets, widened
from lipopt.local.majorant import reached
from lipopt.local.model import LocalModel
from lipopt.solvers.polyhedron import StepLimits
from lipopt.solvers.verdict.ties import LEVEL, Ties

# The limits on the search. Past any of them the branches are left undecided.
MAX_BINARIES, MAX_NODES, MAX_SECONDS = 2000, 5000, 1.0
# With more binaries than this, the kinks that fail the sign test are first simply flipped, by one LP.
FEW_BINARIES = 30
# HiGHS stops at an absolute gap of 1e-6, so the objective's largest slope is scaled to this.
OBJECTIVE_SIZE = 1e3


class Decision(NamedTuple):
    decided: bool  # no direction descends
    direction: Array | None = None  # one that does, in units


class Branches:
    """The unknowns are those of the model, then the rises of the kinks that a tie can move.

    Each such kink has a row for its active piece and for each tied one: the piece less the kink, at most
    zero.
    """

    def __init__(
        self, model: LocalModel, seed: Array, limits: StepLimits, ties: Ties, radius: float, feasible: bool
    ) -> None:
        found, (index, slope), tied = model.pieces, model.leads, np.flatnonzero(ties.pieces)
        self._model, count = model, model.count
        gradient, cost = model.first_order(np.eye(1, seed.size)[0] if feasible else seed)
        penalties = model.penalty_kinks() if feasible else np.zeros(0, dtype=int)
        owner, uses = (
            np.append(np.arange(count), found.owner[tied]),
            sparse.csr_array((count + tied.size, count)),
        )
        if model.nested is not None:
            inner = combine(model.nested, found.switch[tied, None], found.slope[tied, None])
            uses = sparse.vstack([stored(model.floor, False), stored(inner, False)], format="csr")
        row, kink, weight = triplets(uses)
        moves, wanted, falls = np.zeros((3, count), dtype=bool)
        moves[found.owner[tied]] = wanted[penalties] = True
        moves = reached(moves, kink, owner[row]) & reached(wanted | (cost != 0), owner[row], kink)
        falls[kink[(weight < 0) & moves[owner[row]]]] = True
        falls = reached(falls | (cost < 0), owner[row], kink)
        kinks, rows = np.flatnonzero(moves), np.flatnonzero(moves[owner])
        self._units = np.append(np.ones(model.width), 1 / reciprocal(ties.speeds[kinks]))
        by_step = stored(combine(model.switches, index[tied], slope[tied]), False)
        by_step = sparse.vstack([sparse.csr_array((count, model.width)), by_step], format="csr")
        self._rows = self._normalised(
            sparse.hstack([by_step, (uses - selection(owner, count))[:, kinks]], format="csr")[rows]
        )
        self._owner, self._piece = owner[rows], np.append(np.full(count, -1), tied)[rows]
        has_choice = np.bincount(self._owner, minlength=count) > 1
        self._plain, self._chosen = ~has_choice[self._owner], (has_choice & falls)[self._owner]
        self._objective = np.append(gradient, cost[kinks]) * self._units
        active = combine(
            model.switches, found.active_switch[penalties, None], found.active_slope[penalties, None]
        )
        near = np.flatnonzero(limits.slack <= radius)
        hard = [
            sparse.hstack([stored(active, False), selection(penalties, count)[:, kinks]], format="csr"),
            *(
                widened(stored(part, False), self._units.size)
                for part in (limits.rows[near], model.links)
                if part is not None
            ),
        ]
        self._hard = self._normalised(sparse.vstack(hard, format="csr"))
        self._is_equal = np.arange(self._hard.shape[0]) >= penalties.size + np.count_nonzero(
            near < limits.inequalities
        )
        self._box, n = np.ones((2, self._units.size)) * [[-1], [1]], model.program.n
        self._box[:, :n] *= [limits.lower < -radius, limits.upper > radius]

    def _normalised(self, rows: Matrix) -> Matrix:
        """Scaled so that no row can exceed 1 in the box, which is then the "big M"."""
        rows = scaled(rows, None, self._units)
        return scaled(rows, reciprocal(abs(rows) @ np.ones(rows.shape[1])))

    def decide(self, failing: Array, force: float, residual: float, seconds: float) -> Decision:
        """`failing` kinks fail the sign test. The present branch has slopes up to `residual`."""
        scale = OBJECTIVE_SIZE / (np.abs(self._objective).max() or 1.0)
        level, binaries = -(LEVEL * force + residual) * scale, int(self._chosen.sum())
        if binaries > FEW_BINARIES:
            flipped = self._chosen & np.where(failing[self._owner], self._piece >= 0, self._piece < 0)
            first = np.zeros(flipped.size, dtype=bool)
            first[np.flatnonzero(flipped)[np.unique(self._owner[flipped], return_index=True)[1]]] = True
            found = self._solve(scale, self._plain | first, np.zeros(0, dtype=int), seconds)
            if found.x is not None and found.fun < level:
                return Decision(False, found.x[: self._model.program.n])
        if binaries > MAX_BINARIES:
            return Decision(False)
        found = self._solve(scale, self._plain, np.flatnonzero(self._chosen), seconds)
        if found.x is not None and found.fun < level:
            return Decision(False, found.x[: self._model.program.n])
        return Decision(found.status == 0 and (not binaries or found.mip_dual_bound >= 2 * level - 1e-6))

    def _solve(self, scale: float, equal: Array, chosen: Array, seconds: float):  # type: ignore[no-untyped-def]
        """The rows marked `equal` hold exactly, and so does one of each kink's `chosen` rows."""
        size, count = self._units.size, chosen.size
        width, each = size + count, size + np.arange(count)
        rows = [widened(self._rows, width), widened(self._hard, width)]
        low = [np.where(equal, 0.0, -np.inf), np.where(self._is_equal, 0.0, -np.inf)]
        high = [np.zeros(part.size) for part in low]
        if count:
            group, balance = np.unique(self._owner[chosen], return_inverse=True)[1], self._thresholds(chosen)
            rows += [
                rows[0][chosen] - selection(each, width),
                sparse.csr_array((np.ones(count), (group, each)), (group.max() + 1, width)),
            ]
            rows.append(sparse.hstack([sparse.csr_array((balance.shape[0], size)), balance], format="csr"))
            low += [np.full(count, -1.0), np.ones(group.max() + 1), np.zeros(balance.shape[0])]
            high += [np.full(count, np.inf), *low[-2:]]
        return milp(
            np.append(scale * self._objective, np.zeros(count)),
            constraints=LinearConstraint(
                sparse.vstack(rows, format="csr"), np.concatenate(low), np.concatenate(high)
            ),
            integrality=np.arange(width) >= size,
            bounds=Bounds(np.append(self._box[0], np.zeros(count)), np.append(self._box[1], np.ones(count))),
            options={"node_limit": MAX_NODES, "time_limit": min(seconds, MAX_SECONDS), "mip_rel_gap": 0.9},
        )

    def _thresholds(self, chosen: Array) -> Matrix:
        """As many entries must pass a threshold upward as downward, so that it still counts the largest."""
        model, threshold = self._model, np.full(self._model.count, -1)
        for block in model.blocks:
            if (own := block.kinks.threshold) is not None:
                threshold[block.first_kink :][: own.size] = block.first_threshold + own
        owner = self._owner[chosen]
        flips = np.flatnonzero((threshold[owner] >= 0) & (self._piece[chosen] >= 0))
        names, group = np.unique(threshold[owner[flips]], return_inverse=True)
        signs = 2 * model.pieces.active_slope[owner[flips]] - 1
        return sparse.csr_array((signs, (group, flips)), (names.size, chosen.size))
