"""Running jobs in a child process, so that a crash or an overrun costs only that run."""

import gc
import multiprocessing
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from benchmarks import ONE_THREAD
from benchmarks.plan import Job, Row

# A solver checks its limit only between iterations, and a peer's clock omits building the model. So it is
# ended only after this multiple of its limit and this many seconds more.
OVERRUN, GRACE = 1.5, 3.0
PREPARATION = 120.0  # seconds allowed for imports, the warm-up and making the data
READY = "ready"


def _serve(pipe: Any) -> None:
    warnings.simplefilter("ignore")
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # some peers print from C
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            pipe.send(_carry_out(pipe.recv(), pipe))


def _carry_out(job: Job, pipe: Any) -> list[Row]:
    try:
        measure = job.prepare()
        gc.collect()
        pipe.send(READY)
        return measure()
    except Exception as error:
        return [{"status": f"error: {error!r}"}]


def _spin(started: Any) -> None:
    started.set()
    parent = multiprocessing.parent_process()
    with suppress(KeyboardInterrupt):
        while parent is not None and parent.is_alive():
            sum(range(10**6))


@contextmanager
def _busy_process() -> Iterator[None]:
    context = multiprocessing.get_context("spawn")
    started = context.Event()
    process = context.Process(target=_spin, args=(started,), daemon=True)
    process.start()
    try:
        started.wait(PREPARATION)
        yield
    finally:
        process.kill()
        process.join()


@contextmanager
def _default_threads() -> Iterator[None]:
    """A process that is started within this inherits no limit on its threads."""
    limits = {name: os.environ.pop(name) for name in ONE_THREAD if name in os.environ}
    try:
        yield
    finally:
        os.environ.update(limits)


class Worker:
    """A child process that is started when needed, and again after it has been lost."""

    def __init__(self) -> None:
        self._process: Any = None
        self._pipe: Any = None
        self._threaded = False

    def run(self, job: Job) -> list[Row]:
        if job.alone or job.threaded != self._threaded:
            self.close()
        if self._process is None:
            with _default_threads() if job.threaded else nullcontext():
                self._start()
            self._threaded = job.threaded
        with _busy_process() if job.crowded else nullcontext():
            return self._ask(job)

    def _ask(self, job: Job) -> list[Row]:
        try:
            self._pipe.send(job)
            rows = self._receive(PREPARATION)
            if rows == READY:
                rows = self._receive(OVERRUN * job.limit + GRACE)
        except TimeoutError:
            rows = [{"status": "overran", "seconds": job.limit}]
            self.close()
        except (EOFError, OSError):
            rows = [{"status": "crashed"}]
            self.close()
        return [job.labels | row for row in rows]

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._process = None

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        process = context.Process(target=_serve, args=(far_end,), daemon=True)
        process.start()
        self._process = process
        far_end.close()

    def _receive(self, seconds: float) -> Any:
        if not self._pipe.poll(seconds):
            raise TimeoutError
        return self._pipe.recv()
