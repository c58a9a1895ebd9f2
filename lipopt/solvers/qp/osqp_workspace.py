"""One OSQP workspace, kept for as long as the QPs keep their sparsity pattern."""

from typing import Any

import numpy as np
import osqp

from lipopt._matrices import Array, Matrix
from lipopt.solvers.qp.interrupts import inside_osqp, run_osqp

NO_TIME_LIMIT = 1e9  # OSQP takes no infinity here
Status = osqp.SolverStatus
USABLE = {
    Status.OSQP_SOLVED,
    Status.OSQP_SOLVED_INACCURATE,
    Status.OSQP_MAX_ITER_REACHED,
    Status.OSQP_TIME_LIMIT_REACHED,
}


def _same_pattern(a: Matrix, b: Matrix) -> bool:
    return a.shape == b.shape and np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)


class Workspace:
    def __init__(self, **settings: Any) -> None:
        self._settings = {"verbose": False, "warm_starting": True} | settings
        self._solver: Any = None
        self._matrices: tuple[Matrix, Matrix] | None = None

    def load(
        self, upper: Matrix, linear: Array, rows: Matrix, low: Array, high: Array, start: tuple[Array, Array]
    ) -> bool:
        """Whether OSQP could factor this QP. `start` is a point and its multipliers."""
        old, self._matrices = self._matrices, None
        try:
            with inside_osqp():
                if old is not None and _same_pattern(old[0], upper) and _same_pattern(old[1], rows):
                    self._solver.update(q=linear, l=low, u=high, Px=upper.data, Ax=rows.data)
                else:
                    # The built-in algebra is named because looking for others costs more than a small solve.
                    self._solver = osqp.OSQP(algebra="builtin")
                    self._solver.setup(upper, linear, rows, low, high, **self._settings)
        except osqp.OSQPException:
            return False
        self._matrices = upper, rows
        self._solver.warm_start(x=start[0], y=start[1])
        return True

    def run(self, seconds: float, **settings: Any) -> tuple[Array, Array, int] | None:
        """Go on from the last iterate. The caller checks the point and multipliers, converged or not."""
        if seconds < NO_TIME_LIMIT:
            settings["time_limit"] = max(seconds, np.finfo(float).tiny)
        if settings:
            self._solver.update_settings(**settings)
        result = run_osqp(self._solver)
        if result.info.status_val not in USABLE:
            return None
        return np.array(result.x), np.array(result.y), result.info.iter
