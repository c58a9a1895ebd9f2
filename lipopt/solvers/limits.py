"""The limits on a run's evaluations and time, and Ctrl-C from another thread."""

import math
import threading
import time
from contextvars import ContextVar

from lipopt.solvers.options import Options
from lipopt.solvers.result import Status

# A run that begins while this holds an event ends as interrupted once it is set. Only the main thread hears
# Ctrl-C, and this is how it stops the others.
CANCEL: ContextVar[threading.Event | None] = ContextVar("cancel", default=None)


class Stop(Exception):
    """Ends a run from any depth."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


class Limits:
    def __init__(self, options: Options, started: float) -> None:
        self.started, self.evaluations = started, 0
        self._most = options.max_eval or math.inf
        self._deadline = started + (math.inf if options.time_limit is None else options.time_limit)
        self._cancel = CANCEL.get()

    def seconds_left(self) -> float:
        if self._cancel is not None and self._cancel.is_set():
            raise Stop(Status.INTERRUPTED)
        left = self._deadline - time.perf_counter()
        if left <= 0:
            raise Stop(Status.TIME_LIMIT)
        return left

    def count_evaluation(self) -> None:
        """The first is always allowed, so that there is a point to return."""
        if self.evaluations >= self._most:
            raise Stop(Status.EVALUATION_LIMIT)
        if self.evaluations:
            self.seconds_left()
        self.evaluations += 1
