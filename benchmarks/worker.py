"""Timing solvers in a child process, so that a crash or an overrun costs only that run."""

import gc
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.dialects import Refused
from benchmarks.model import Model
from benchmarks.paper_models import paper_model
from benchmarks.solvers import SOLVERS

# Short runs are noisy, so the best of a few counts, for as long as they take under this many seconds in all.
REPEATS, REPEAT_SECONDS = 3, 0.5
# A solver checks its limit only between iterations, and a peer's clock omits building the model. So it is
# ended only after this multiple of its limit and this many seconds more.
OVERRUN, GRACE = 2, 5.0
START_SECONDS = 120.0  # allowed for imports, the warm-up and making the data


class Outcome(NamedTuple):
    status: str
    seconds: float = np.nan
    f: float = np.nan
    violation: float = np.nan
    evaluations: float = np.nan
    stationarity: float = np.nan
    peak_mb: float = np.nan  # of the process so far


def _peak_mb() -> float:
    """Linux only. `getrusage` will not do, since a child inherits its parent's peak."""
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    return np.nan


def _once(solver: str, model: Model, limit: float) -> Outcome:
    started = time.perf_counter()
    try:
        answer = SOLVERS[solver].solve(model, limit)
    except Refused as reason:
        return Outcome(f"refused: {reason}")
    except Exception as error:
        return Outcome(f"error: {error!r}", time.perf_counter() - started)
    seconds = time.perf_counter() - started
    f, violation = (np.nan, np.nan) if answer.x is None else model.score(answer.x)
    return Outcome(answer.status, seconds, f, violation, answer.evaluations, answer.stationarity, _peak_mb())


def _measure(solver: str, model: Model, limit: float) -> Outcome:
    outcomes = [_once(solver, model, limit)]
    while len(outcomes) < REPEATS and sum(o.seconds for o in outcomes) < min(REPEAT_SECONDS, limit):
        outcomes.append(_once(solver, model, limit))
    return min(outcomes, key=lambda outcome: outcome.seconds)


def _serve(pipe: Any) -> None:
    warnings.simplefilter("ignore")
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # some peers print from C
    warm = set()
    with suppress(EOFError, KeyboardInterrupt):
        while True:
            solver, make, limit = pipe.recv()
            if solver not in warm:
                _once(solver, paper_model("chained_lq", 10), 1.0)
                warm.add(solver)
            model = make()
            gc.collect()
            with threadpool_limits(1):
                pipe.send(None)
                pipe.send(_measure(solver, model, limit))


class Worker:
    """A child process that is started when needed, and again after it has been lost."""

    def __init__(self) -> None:
        self._process: Any = None
        self._pipe: Any = None

    def run(self, solver: str, make: Callable[[], Model], limit: float) -> Outcome:
        """Time `solver` on the model that `make`, which must pickle, returns."""
        if self._process is None:
            self._start()
        started = time.perf_counter()
        try:
            self._pipe.send((solver, make, limit))
            self._receive(START_SECONDS)
            started = time.perf_counter()
            return self._receive(OVERRUN * limit + GRACE)
        except TimeoutError:
            outcome = Outcome("overran", limit)
        except (EOFError, OSError):
            outcome = Outcome("crashed", time.perf_counter() - started)
        self.close()
        return outcome

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._process = None

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end,), daemon=True)
        self._process.start()
        far_end.close()

    def _receive(self, seconds: float) -> Any:
        if not self._pipe.poll(seconds):
            raise TimeoutError
        return self._pipe.recv()
