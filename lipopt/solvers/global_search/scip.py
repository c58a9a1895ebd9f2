"""Running SCIP in a process of its own.

SCIP and the solvers inside it print from C, take over Ctrl-C, overrun their time limits and can crash. A
process can be silenced and stopped at any moment, and what it reported until then is kept.
"""

import pickle
import queue
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

WORKER = Path(__file__).with_name("worker.py")
POLL = 0.02  # seconds between looks at the clock, while SCIP is silent
PYTHON_FAILED = 1  # the exit code after an exception

Report = tuple[Any, ...]


def _converse(process: subprocess.Popen[bytes], job: dict[str, Any], inbox: queue.SimpleQueue[Any]) -> None:
    assert process.stdin and process.stdout
    try:
        with suppress(OSError, EOFError, pickle.UnpicklingError):  # the worker has gone
            process.stdin.write(pickle.dumps(sys.path) + pickle.dumps(job))
            process.stdin.flush()
            while True:
                inbox.put(pickle.load(process.stdout))
    finally:
        inbox.put(None)


class Reports:
    """What the worker says, in order."""

    def __init__(self, process: subprocess.Popen[bytes], log: IO[bytes]) -> None:
        self.inbox: queue.SimpleQueue[Report | None] = queue.SimpleQueue()
        self._process, self._log = process, log

    def next(self, check_time: Callable[[], object]) -> Report:
        while True:
            check_time()
            with suppress(queue.Empty):
                return self.inbox.get(timeout=POLL) or self._ended_early()

    def unread(self) -> list[Report]:
        waiting = [self.inbox.get() for _ in range(self.inbox.qsize())]
        return [report for report in waiting if report is not None]

    def _ended_early(self) -> Report:
        if self._process.wait() != PYTHON_FAILED:
            return "end", f"its process ended with code {self._process.returncode}"
        self._log.seek(0)
        raise RuntimeError(f"SCIP could not be run:\n{self._log.read().decode(errors='replace')}")


@contextmanager
def running(job: dict[str, Any]) -> Iterator[Reports]:
    """Start SCIP on a job for `worker`, and stop it on leaving."""
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            [sys.executable, "-P", WORKER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            start_new_session=True,  # a Ctrl-C at the terminal is for the caller's handler alone
        )
        reports = Reports(process, log)
        reader = threading.Thread(target=_converse, args=(process, job, reports.inbox), daemon=True)
        reader.start()
        try:
            yield reports
        finally:
            process.kill()
            reader.join()
            process.wait()
            for pipe in filter(None, (process.stdin, process.stdout)):
                with suppress(OSError):  # part of the job may be unsent
                    pipe.close()
