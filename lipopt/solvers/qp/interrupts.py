"""Calling OSQP and Clarabel so that they print nothing, and leave Ctrl-C as the user set it up.

While it solves, OSQP puts its own handler in place of the process's, and keeps the old one in a single
global. So only one thread at a time may be inside it, and a signal that it took is raised again afterwards.
It also writes some remarks to Python's standard output, whatever its settings.
"""

import ctypes
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator
from functools import cache
from typing import Any, TypeVar

from osqp import ext_builtin as osqp

Answer = TypeVar("Answer")
SIGINT = int(osqp.OSQP_SIGINT)

_lock = threading.Lock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):  # a child must not inherit a lock that another thread held
    os.register_at_fork(after_in_child=_renew_lock)


class _Filter:
    """Stands in for standard output, and passes on all but what OSQP writes when this package calls it."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        is_osqps = sys._getframe(1).f_globals.get("__package__") == __package__
        return len(text) if is_osqps else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


def call_osqp(function: Callable[..., Answer], *arguments: Any) -> Answer:
    """One call into OSQP, alone and in silence."""
    with _lock:
        stream = sys.stdout
        stand_in = sys.stdout = _Filter(stream) if stream else stream
        try:
            return function(*arguments)
        finally:
            if sys.stdout is stand_in:
                sys.stdout = stream


@cache
def _flag() -> Callable[[], int]:
    """Reads OSQP's own note of a signal, where it can be read. The status misses one that comes late."""
    try:
        return ctypes.CDLL(osqp.__file__).osqp_is_interrupted
    except (OSError, AttributeError):
        return lambda: 0


def _solve(solver: Any) -> tuple[int, bool]:
    solver.solve()
    status = solver.info.status_val
    return status, status == SIGINT or bool(_flag()())


def run_osqp(solver: Any) -> int:
    """`solver.solve()`, and its status. Whatever the handler of a signal raises is raised here."""
    status, heard = call_osqp(_solve, solver)
    if heard:
        signal.raise_signal(signal.SIGINT)
    return status


def run_clarabel(solver: Any, check_time: Callable[[], object]) -> Any:
    """`solver.solve()`, ended between iterations by Ctrl-C or by what `check_time` raises.

    None if Clarabel breaks down, as it may on a degenerate semidefinite cone.
    """
    raised: list[BaseException] = []
    watcher = _watch(check_time, raised)
    next(watcher)
    solver.set_termination_callback(watcher.send)
    try:
        solution = solver.solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, whose class cannot be imported
            raise
        solution = None
    if raised:
        raise raised[0]
    return solution


def _watch(check_time: Callable[[], object], raised: list[BaseException]) -> Generator[bool, Any, None]:
    """Answers whether to stop. Clarabel would print an exception from its callback, and go on.

    A waiting Ctrl-C is raised as soon as Python code runs. A generator resumes inside its `try`, where a
    function would have begun outside it.
    """
    try:
        while True:
            yield False
            check_time()
    except GeneratorExit:
        return
    except BaseException as error:
        raised.append(error)
    while True:
        yield True
