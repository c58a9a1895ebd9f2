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
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import osqp

_lock = threading.Lock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):  # a child must not inherit a lock that another thread held
    os.register_at_fork(after_in_child=_renew_lock)


class _Filter:
    """Stands in for standard output, and passes on all but what OSQP writes."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        is_osqps = sys._getframe(1).f_globals.get("__name__", "").startswith("osqp")
        return len(text) if is_osqps else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def inside_osqp() -> Iterator[None]:
    with _lock:
        stream = sys.stdout
        stand_in = sys.stdout = _Filter(stream) if stream else stream
        try:
            yield
        finally:
            if sys.stdout is stand_in:
                sys.stdout = stream


@cache
def _flag(library: str) -> Callable[[], int]:
    """Reads OSQP's own note of a signal, where it can be read. The status misses one that comes late."""
    try:
        return ctypes.CDLL(library).osqp_is_interrupted
    except (OSError, AttributeError):
        return lambda: 0


def run_osqp(solver: Any) -> Any:
    """`solver.solve()`. Whatever the handler of a signal raises is raised here."""
    with inside_osqp():
        result = solver.solve(raise_error=False)
        heard = result.info.status_val == osqp.SolverStatus.OSQP_SIGINT or _flag(solver.ext.__file__)()
    if heard:
        signal.raise_signal(signal.SIGINT)
    return result


def run_clarabel(solver: Any, check_time: Callable[[], object]) -> Any:
    """`solver.solve()`, ended between iterations by Ctrl-C or by what `check_time` raises."""
    raised: list[BaseException] = []
    watcher = _watch(check_time, raised)
    next(watcher)
    solver.set_termination_callback(watcher.send)
    solution = solver.solve()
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
