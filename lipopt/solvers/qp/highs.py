"""Linear programs by HiGHS, with or without binaries. SciPy's copy of it can print, so this calls highspy.

HiGHS keeps a scheduler for each thread that calls it, and the first call fixes its size. So each solve has a
thread of its own and starts no other. The caller's scheduler stays as it was, a forked process inherits no
workers, and the caller is free to hear Ctrl-C.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np

from lipopt._matrices import Array, Matrix

POLL = 0.05  # seconds between looks at the clock


class LinearProgram(NamedTuple):
    """Minimise cost @ x, with rows @ x within its `limits` and x within its `bounds`."""

    cost: Array
    rows: Matrix
    limits: tuple[Array, Array]
    bounds: Any
    binaries: int = 0  # the last unknowns


class Solution(NamedTuple):
    x: Array | None
    is_optimal: bool


def linprog(program: LinearProgram, check_time: Callable[[], object], **options: Any) -> Solution:
    """It ends at Ctrl-C, or when `check_time` raises."""
    highs, rows = highspy.Highs(), program.rows
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        highs.setOptionValue(name, value)
    height, width = rows.shape
    integers = (np.arange(width) >= width - program.binaries).astype(np.int32)
    layout = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0
    matrix = rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data
    highs.passModel(
        width, height, rows.nnz, *layout, program.cost, *program.bounds, *program.limits, *matrix, integers
    )
    _run(highs, check_time)
    solution = highs.getSolution()
    is_optimal = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return Solution(np.array(solution.col_value) if solution.value_valid else None, is_optimal)


def _run(highs: highspy.Highs, check_time: Callable[[], object]) -> None:
    done = threading.Event()

    def work() -> None:
        try:
            highs.run()
        finally:
            done.set()

    highs.HandleUserInterrupt = True
    thread = threading.Thread(target=work, name="lipopt-highs", daemon=True)
    thread.start()
    try:
        while not done.wait(POLL):
            check_time()
    finally:
        highs.cancelSolve()
        thread.join()
