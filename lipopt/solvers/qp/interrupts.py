"""Keeping Ctrl-C as the user set it up, around OSQP.

While it solves, OSQP puts its own handler in place of the process's, and keeps the old one in a single
global. At a signal it prints a line, and the old handler never hears of it. So only one thread at a time may
be inside OSQP, that line is held back, and the signal is raised again once the old handler is back.
"""

import ctypes
import os
import signal
import sys
import threading
from collections.abc import Callable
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
    """Stands in for standard output, and passes on all but OSQP's line."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        return len(text) if text == "Solver interrupted\n" else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@cache
def _flag(library: str) -> Callable[[], int]:
    """Reads OSQP's own note of a signal, where it can be read. The status misses one that comes late."""
    try:
        return ctypes.CDLL(library).osqp_is_interrupted
    except (OSError, AttributeError):
        return lambda: 0


def solve_politely(solver: Any) -> Any:
    """`solver.solve()`. Whatever the handler of a signal raises is raised here."""
    with _lock:
        stream = sys.stdout
        stand_in = sys.stdout = stream and _Filter(stream)
        try:
            result = solver.solve(raise_error=False)
        finally:
            if sys.stdout is stand_in:
                sys.stdout = stream
        heard = result.info.status_val == osqp.SolverStatus.OSQP_SIGINT or _flag(solver.ext.__file__)()
    if heard:
        signal.raise_signal(signal.SIGINT)
    return result
