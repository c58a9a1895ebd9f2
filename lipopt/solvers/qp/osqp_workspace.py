"""One OSQP workspace, kept for as long as the QPs keep their sparsity pattern.

It calls OSQP's compiled module. The Python class around that checks and converts its input at every call,
which takes several times as long as a small QP does.
"""

from typing import Any

import numpy as np
from osqp import ext_builtin as osqp

from lipopt._matrices import Array, Matrix
from lipopt.solvers.qp.interrupts import call_osqp, run_osqp

NO_TIME_LIMIT = 1e9  # OSQP takes no infinity here
USABLE = {
    int(status)
    for status in (
        osqp.OSQP_SOLVED,
        osqp.OSQP_SOLVED_INACCURATE,
        osqp.OSQP_MAX_ITER_REACHED,
        osqp.OSQP_TIME_LIMIT_REACHED,
    )
}


class Workspace:
    def __init__(self, **settings: Any) -> None:
        self._settings = osqp.OSQPSettings()
        osqp.osqp_set_default_settings(self._settings)
        for name, value in {"verbose": False, "warm_starting": True, **settings}.items():
            setattr(self._settings, name, value)
        self._solver: Any = None
        self._pattern: object = None

    def load(
        self, pattern: object, upper: Matrix, linear: Array, rows: Matrix, low: Array, high: Array
    ) -> bool:
        """Whether OSQP could factor this QP. Matrices that come with the same `pattern` must have one."""
        low, high = np.maximum(low, -osqp.OSQP_INFTY), np.minimum(high, osqp.OSQP_INFTY)
        is_known, self._pattern = pattern is self._pattern, None
        if is_known:
            has_failed = call_osqp(self._solver.update_data_vec, linear, low, high) or call_osqp(
                self._solver.update_data_mat, upper.data, None, rows.data, None
            )
            if has_failed:
                return False
        else:
            problem = osqp.CSC(upper), linear, osqp.CSC(rows), low, high, low.size, linear.size
            try:
                self._solver = call_osqp(osqp.OSQPSolver, *problem, self._settings)
            except ValueError:
                return False
        self._pattern = pattern
        return True

    def start_from(self, x: Array, duals: Array) -> None:
        self._solver.warm_start(x, duals)

    def run(self, seconds: float, iterations: int, tolerance: float) -> tuple[Array, Array, int] | None:
        """Go on from the last iterate. The caller checks the point and multipliers, converged or not."""
        settings, solver = self._settings, self._solver
        settings.max_iter, settings.eps_abs, settings.eps_rel = iterations, tolerance, tolerance
        settings.time_limit = min(seconds, NO_TIME_LIMIT)
        solver.update_settings(settings)
        if run_osqp(solver) not in USABLE:
            return None
        solution = solver.solution
        return solution.x.copy(), solution.y.copy(), solver.info.iter
