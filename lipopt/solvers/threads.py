"""The BLAS threads that a solve runs with. Afterwards they are put back as they were.

NumPy and SciPy each bring a pool of threads, which spin while they wait. Woken in turn, or beside a busy
process, they take longer than one thread does. So a solve uses one.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from lipopt.expr.compiler.program import AROUND_USER_CODE, Program
from lipopt.expr.ops.round import UserFunction


class _Shared:
    """The limits in force, and the counts that the last of them to be lifted has to restore."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.limits: set[_Limit] = set()
        self.before: dict[Any, int] = {}


_shared = _Shared()

if hasattr(os, "register_at_fork"):  # a child must not inherit a lock that another thread held
    os.register_at_fork(after_in_child=lambda: setattr(_shared, "lock", threading.Lock()))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _no_library() -> ThreadpoolController:
    return _blas().select(user_api=[])


def _is_process_wide(pool: Any) -> bool:
    """Other libraries may keep a count for each thread, which only that thread can restore."""
    return bool(pool.internal_api == "openblas" and pool.threading_layer != "openmp")


def _set(counts: dict[Any, int]) -> None:
    """From threadpoolctl 3.8, the thread that sets a count shuts the others out until it leaves a `limit`.

    A limit on no library does that and nothing else.
    """
    if counts:
        with _no_library().limit():
            for pool, count in counts.items():
                pool.set_num_threads(count)


class _Limit:
    """One solve's limit of one thread."""

    def __init__(self) -> None:
        self._own: dict[Any, int] = {}  # the counts that this thread has to restore

    def impose(self) -> None:
        with _shared.lock:
            _shared.limits.add(self)
            before = {pool: count for pool in _blas().lib_controllers if (count := pool.num_threads or 1) > 1}
            _set(dict.fromkeys(before, 1))
            for pool, count in before.items():
                if pool.num_threads == 1:  # unless another thread has shut this one out
                    (_shared.before if _is_process_wide(pool) else self._own)[pool] = count

    def lift(self) -> None:
        with _shared.lock:
            _shared.limits.discard(self)
            before, self._own = self._own, {}
            if not _shared.limits:
                before |= _shared.before
                _shared.before = {}
            # A count other than one has been set by the user since.
            _set({pool: count for pool, count in before.items() if pool.num_threads == 1})

    @contextmanager
    def lifted(self) -> Iterator[None]:
        token = AROUND_USER_CODE.set(nullcontext)
        try:
            self.lift()
            yield
        finally:
            AROUND_USER_CODE.reset(token)
            self.impose()

    @property
    def is_needed(self) -> bool:
        return bool(self._own or _shared.before)


@contextmanager
def chosen_threads(program: Program) -> Iterator[None]:
    """Run a solve of `program` on one thread, and the user's functions in it on those that they had."""
    limit = _Limit()
    token = AROUND_USER_CODE.set(nullcontext)
    try:
        limit.impose()
        if limit.is_needed and any(isinstance(step.op, UserFunction) for step in program.steps):
            AROUND_USER_CODE.set(limit.lifted)
        yield
    finally:
        AROUND_USER_CODE.reset(token)
        limit.lift()
