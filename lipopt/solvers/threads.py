"""The BLAS threads that a solve runs with. Afterwards they are put back as they were.

NumPy and SciPy each bring a pool of threads, which spin while they wait. Woken in turn, or beside a busy
process, they take longer than one thread does. So a solve uses one.
"""

import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from lipopt.expr.compiler.program import Program
from lipopt.expr.ops.round import UserFunction


class _Shared:
    """The solves that are running, and the counts that the last of them to end has to restore."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.solves = 0
        self.before: dict[Any, int] = {}


_shared = _Shared()

if hasattr(os, "register_at_fork"):  # a child must not inherit a lock that another thread held
    os.register_at_fork(after_in_child=lambda: setattr(_shared, "lock", threading.Lock()))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _pools_for(program: Program) -> list[Any]:
    """The pools to limit. A user's own function keeps NumPy's, which it was written for."""
    pools = _blas().lib_controllers
    if not any(isinstance(step.op, UserFunction) for step in program.steps):
        return pools  # type: ignore[no-any-return]
    packages = os.path.dirname(np.__path__[0])
    return [p for p in pools if len(pools) > 1 and "numpy" not in os.path.relpath(p.filepath, packages)]


def _is_process_wide(pool: Any) -> bool:
    """Other libraries may keep a count for each thread, which only that thread can restore."""
    return bool(pool.internal_api == "openblas" and pool.threading_layer != "openmp")


def _set(pool: Any, count: int) -> None:
    """From threadpoolctl 3.8, the thread that sets a count shuts the others out until it leaves a `limit`.

    A limit on no library does that and nothing else.
    """
    with _blas().select(user_api=[]).limit():
        pool.set_num_threads(count)


def _lowered(pools: Iterable[Any]) -> dict[Any, int]:
    """Set the pools to one thread, and return the former counts of those that changed."""
    before = {pool: count for pool in pools if (count := pool.num_threads or 1) > 1}
    for pool in before:
        _set(pool, 1)
    return {pool: count for pool, count in before.items() if pool.num_threads == 1}


def _restore(before: dict[Any, int]) -> None:
    for pool, count in before.items():
        if pool.num_threads == 1:  # any other count is one that the user has set since
            _set(pool, count)


@contextmanager
def chosen_threads(program: Program) -> Iterator[None]:
    own: dict[Any, int] = {}
    try:
        with _shared.lock:
            _shared.solves += 1
            for pool, count in _lowered(_pools_for(program)).items():
                (_shared.before if _is_process_wide(pool) else own)[pool] = count
        yield
    finally:
        with _shared.lock:
            _shared.solves -= 1
            _restore(own)
            if not _shared.solves:
                _restore(_shared.before)
                _shared.before = {}
