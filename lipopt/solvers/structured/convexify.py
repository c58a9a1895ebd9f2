"""The metric B of the structured direction: as much of the exact Hessian as keeps the QP convex."""

import numpy as np

from lipopt._matrices import (
    Array,
    Matrix,
    diagonal,
    is_dense,
    nonzeros_by_row,
    row_norms,
    scaled,
    stack_rows,
    to_dense,
)
from lipopt.solvers.qp.factor import cholesky
from lipopt.solvers.structured.subproblem import Subproblem, Weights

# Tried in turn: (the share of the negative curvature that is kept, the stiffness added across the active
# kinks and constraints, relative to that curvature). Stiffness there leaves the Newton step along them alone.
LADDER = ((1.0, 0.0), (1.0, 10.0), (0.9, 10.0), (0.5, 0.0), (0.0, 0.0))
EXACT_RUNGS = 2
# The share of the diagonal added so that rounding cannot make a semidefinite matrix fail.
ROUNDING = 1e-13
# A piece shares weight if it has more than this share of its rival's.
SHARED = 1e-6


def _active_normals(subproblem: Subproblem, weights: Weights, stiffness: float) -> Matrix:
    """Unit normals of the rows that held weight, and are so near that stiffness would not keep them away."""
    model = subproblem.model
    own, other = weights.pieces[model.piece], weights.pieces[model.active_piece[model.owner]]
    force = np.minimum(own, other)
    tied = (force > SHARED * (own + other)) & (stiffness * model.gap < force * subproblem.norms**2)
    touching = stiffness * subproblem.hard_slack < weights.below * subproblem.hard_norms**2
    blocks = [model.rivals[np.flatnonzero(tied)], subproblem.hard[np.flatnonzero(touching)], subproblem.equal]
    rows = stack_rows(blocks)
    norms = row_norms(rows, model.units)
    wanted = (norms > 0) & ~model.structure.is_long(nonzeros_by_row(rows))
    return scaled(rows[np.flatnonzero(wanted)], 1 / norms[wanted], model.units)


class Convexifier:
    """Remembers which rung of the ladder served last, so that it tries few factorisations."""

    def __init__(self) -> None:
        self.rung = 0
        self.met_concavity = False  # in any model so far, in a smooth part or a kink

    @property
    def indefinite(self) -> bool:
        """Whether the last Hessian curved downward along the active kinks and constraints."""
        return self.rung >= EXACT_RUNGS

    def load(self, subproblem: Subproblem, weights: Weights | None) -> None:
        self._subproblem, self._weights = subproblem, weights
        units = subproblem.model.units
        self._up, self._down = (
            None if p is None else scaled(p, units, units) for p in subproblem.model.hessian()
        )
        self._across: Matrix | None = None
        self.met_concavity |= self._down is not None or bool(subproblem.model.opposed.any())

    def metric(self, damping: float) -> Matrix:
        """The Hessian in units, made convex, plus `damping` times the identity."""
        model = self._subproblem.model
        identity = damping * np.where(model.linked, ROUNDING, 1.0)
        own = 0.0 if self._up is None else ROUNDING * self._up.diagonal()
        half = diagonal(identity / 2, model.structure.dense)
        base = diagonal(identity / 2 + own, model.structure.dense)
        base = base if self._up is None else base + self._up
        if self._down is None:
            self.rung = 0
            return base + half
        for self.rung in range(max(self.rung - EXACT_RUNGS, 0), len(LADDER) - 1):  # noqa: B020
            share, stiffness = LADDER[self.rung]
            candidate = base - share * self._down
            if stiffness and self._weights is not None:
                candidate = candidate + self._stiffening(stiffness, self._weights)
            if _is_positive(candidate):
                return candidate + half
        self.rung = len(LADDER) - 1
        return base + half

    def _stiffening(self, relative: float, weights: Weights) -> Matrix:
        assert self._down is not None
        if self._across is None:
            stiffness = relative * float(abs(self._down).sum(axis=1).max())
            normals = _active_normals(self._subproblem, weights, stiffness)
            square = stiffness * (normals.T @ normals)
            self._across = to_dense(square) if is_dense(self._down) else square.tocsr()
        return self._across


def _is_positive(matrix: Matrix) -> bool:
    main: Array = matrix.diagonal()
    if not (main > 0).all():
        return False
    return bool((2 * main > abs(matrix).sum(axis=1)).all()) or cholesky(matrix) is not None
