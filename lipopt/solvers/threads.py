"""The BLAS threads that a solve runs with. Afterwards they are put back as they were.

NumPy and SciPy each bring a pool of threads, which spin while they wait. Woken in turn for small tasks, the
two take each other's cores. So a solve uses one thread, and NumPy's pool only where that is seen to pay.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from lipopt._matrices import Array
from lipopt.expr.compiler.program import Program
from lipopt.expr.ops.products import LeftProduct
from lipopt.expr.ops.round import UserFunction

# Threads are tried on dense data with at least this many entries, by this many products with some of its
# rows.
LARGE, PRODUCTS = 1_000_000, 4
# They are kept if they take at most this share of one thread's time, which they do not on a busy machine.
WORTHWHILE = 0.75


class _Shared:
    """The pools are the process's, so the first solve to begin sets them and the last restores them."""

    def __init__(self) -> None:
        self.lock, self.solves = threading.Lock(), 0
        self.before: list[tuple[Any, int]] = []


_shared = _Shared()

if hasattr(os, "register_at_fork"):  # a child must not inherit a lock that another thread held
    os.register_at_fork(after_in_child=lambda: setattr(_shared, "lock", threading.Lock()))


@cache
def _pools() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _is_numpys(pool: Any) -> bool:
    return len(_pools()) == 1 or "numpy" in os.path.relpath(pool.filepath, os.path.dirname(np.__path__[0]))


def _seconds(data: Array) -> float:
    vector, began = np.ones(data.shape[1]), time.perf_counter()
    for _ in range(PRODUCTS):
        data @ vector @ data
    return time.perf_counter() - began


def _choose(program: Program, pool: Any, threads: int) -> None:
    """Set NumPy's pool. A user's own function keeps the threads that it was written for."""
    if any(isinstance(step.op, UserFunction) for step in program.steps):
        return
    pool.set_num_threads(1)
    matrices = [step.op.matrix for step in program.steps if isinstance(step.op, LeftProduct)]
    data = max(matrices, key=np.size, default=np.zeros((0, 1)))
    if data.size >= LARGE:
        data = data[: 4 * LARGE // data.shape[1] + 1]
        alone = _seconds(data)
        pool.set_num_threads(threads)
        pool.set_num_threads(threads if _seconds(data) <= WORTHWHILE * alone else 1)


@contextmanager
def chosen_threads(program: Program) -> Iterator[None]:
    try:
        with _shared.lock:
            _shared.solves += 1
            if _shared.solves == 1:
                _shared.before = [(pool, count) for pool in _pools() if (count := pool.num_threads or 1) > 1]
                for pool, count in _shared.before:
                    _choose(program, pool, count) if _is_numpys(pool) else pool.set_num_threads(1)
        yield
    finally:
        with _shared.lock:
            _shared.solves -= 1
            for pool, count in () if _shared.solves else _shared.before:
                pool.set_num_threads(count)
