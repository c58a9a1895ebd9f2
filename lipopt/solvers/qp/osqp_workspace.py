"""One OSQP workspace, kept for as long as the QPs keep their sparsity pattern."""

from typing import Any

import numpy as np
import osqp

from lipopt._matrices import Array, Matrix
from lipopt.solvers.qp.interrupts import solve_politely

# Polishing stays off: it prints to standard output even when asked not to.
SETTINGS = {"verbose": False, "polishing": False, "warm_starting": True}
NO_TIME_LIMIT = 1e9  # OSQP takes no infinity here


def _same_pattern(a: Matrix, b: Matrix) -> bool:
    return a.shape == b.shape and np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)


class Workspace:
    def __init__(self, **settings: Any) -> None:
        self._settings = SETTINGS | settings
        self._solver: Any = None
        self._matrices: tuple[Matrix, Matrix] | None = None

    def solve(
        self,
        upper: Matrix,
        linear: Array,
        rows: Matrix,
        low: Array,
        high: Array,
        start: tuple[Array, Array] | None,
        seconds: float,
    ) -> tuple[Array, Array] | None:
        """OSQP's last iterate and multipliers, converged or not. The caller checks them."""
        old = self._matrices
        if old is not None and _same_pattern(old[0], upper) and _same_pattern(old[1], rows):
            self._solver.update(q=linear, l=low, u=high, Px=upper.data, Ax=rows.data)
        else:
            # The built-in algebra is named because looking for others costs more than a small solve.
            self._matrices, self._solver = None, osqp.OSQP(algebra="builtin")
            try:
                self._solver.setup(upper, linear, rows, low, high, **self._settings)
            except osqp.OSQPException:
                return None
            self._matrices = upper, rows
        if seconds < NO_TIME_LIMIT:
            self._solver.update_settings(time_limit=max(seconds, np.finfo(float).tiny))
        if start is not None:
            self._solver.warm_start(x=start[0], y=start[1])
        result = solve_politely(self._solver)
        return (np.array(result.x), np.array(result.y)) if result.info.status_val in USABLE else None


USABLE = {
    osqp.SolverStatus.OSQP_SOLVED,
    osqp.SolverStatus.OSQP_SOLVED_INACCURATE,
    osqp.SolverStatus.OSQP_MAX_ITER_REACHED,
    osqp.SolverStatus.OSQP_TIME_LIMIT_REACHED,
}
