"""One job on many inputs, in turn or through an executor. The answers are the same either way.

Inputs are drawn only as they are needed. An executor gets them in chunks, and each of its workers keeps
the job, which is sent only until they all have it.
"""

import math
import os
import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeVar

from lipopt.solvers.limits import CANCEL

Answer = TypeVar("Answer")
Numbered = tuple[int, Any]

# A chunk is sized to take this long: much longer than it takes to send, and too short for a worker to idle.
CHUNK_SECONDS = 0.1
# An executor that does not tell its number of workers is taken to have this many.
ASSUMED_WORKERS = 128
# After Ctrl-C, the jobs that are running have this many seconds to hand in their best points.
GRACE = 1.0
# Seconds between looks at the workers. A wait without end can miss a Ctrl-C that comes just before it.
POLL = 0.1
# A worker keeps this many jobs, so that batches which share it at one time do not drive each other's out.
KEPT_JOBS = 4
BAR_WIDTH = 30
BAR_SECONDS = 0.1  # between two drawings


@dataclass
class Batch(Generic[Answer]):
    """Each input's answer, or the exception that ended its job, by its number. One not run has no entry."""

    endings: dict[int, Answer | Exception] = field(default_factory=dict)
    interrupted: bool = False


class _Cancel(threading.Event):
    """Stops the jobs in this process. Another process hears Ctrl-C itself, and gets None in its place."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _nothing, ()


def _nothing() -> None:
    return None


class _Work(NamedTuple):
    job: Callable[[Any], Any]
    is_interrupted: Callable[[Any], bool]
    deadline: float

    def is_due(self, number: int) -> bool:
        """The first input is run however late it is, so that there is an answer."""
        return number == 0 or time.time() < self.deadline

    def run(self, inputs: Iterable[Numbered], batch: Batch[Any]) -> Iterator[None]:
        """Add each input's ending to `batch`, and pause after each."""
        for number, item in inputs:
            if batch.interrupted or not self.is_due(number):
                return
            try:
                answer = self.job(item)
            except Exception as error:
                batch.endings[number] = error
            else:
                batch.endings[number] = answer
                batch.interrupted = self.is_interrupted(answer)
            yield


def sendable(ending: Any) -> Any:
    """An exception that cannot be pickled would take the rest of its chunk with it."""
    if isinstance(ending, Exception):
        try:
            pickle.loads(pickle.dumps(ending))
        except Exception:
            return RuntimeError(f"{type(ending).__name__}: {ending}")
    return ending


class _Parcel(NamedTuple):
    """The work of a batch, on its way to a worker. Its pickle holds the work only if it `carries`."""

    name: str
    work: _Work
    carries: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return _Delivery, (self.name, self.work if self.carries else None)


class _Delivery(NamedTuple):
    name: str
    work: _Work | None


_kept: dict[str, _Work] = {}  # in a worker's process, by the name of the batch
_keeping = threading.Lock()
# The batches that were interrupted here, and at which input. Their later chunks may be queued already.
_stopped: deque[tuple[str, int]] = deque(maxlen=KEPT_JOBS)


def _opened(parcel: _Parcel | _Delivery) -> _Work | None:
    if isinstance(parcel, _Parcel):
        return parcel.work
    with _keeping:
        if parcel.work is not None:
            _kept.setdefault(parcel.name, parcel.work)
        for name in list(_kept)[:-KEPT_JOBS]:
            del _kept[name]
        return _kept.get(parcel.name)


def _run_chunk(
    parcel: _Parcel | _Delivery, chunk: list[Numbered], cancel: _Cancel | None
) -> tuple[Batch[Any], float] | None:
    """What a worker does. It returns the endings and the seconds they took, or None if it lacks the job."""
    if (work := _opened(parcel)) is None:
        return None
    if any(name == parcel.name and number < chunk[0][0] for name, number in list(_stopped)):
        return Batch(interrupted=True), 0.0
    batch: Batch[Any] = Batch()
    began = time.perf_counter()
    token = CANCEL.set(cancel)
    try:
        for _ in work.run(chunk, batch):
            if cancel is not None and cancel.is_set():
                break
    except KeyboardInterrupt:
        batch.interrupted = True
    finally:
        CANCEL.reset(token)
    if cancel is None:
        if batch.interrupted:
            _stopped.append((parcel.name, chunk[0][0]))
        batch.endings = {number: sendable(ending) for number, ending in batch.endings.items()}
    return batch, time.perf_counter() - began


def _has_returned(future: Future[Any]) -> bool:
    return future.done() and not future.cancelled() and future.exception() is None


def _lacked_job(future: Future[Any]) -> bool:
    return _has_returned(future) and future.result() is None


class _Pool:
    """Keeps an executor supplied with chunks, and collects them in their order."""

    def __init__(self, work: _Work, executor: Executor, batch: Batch[Any]) -> None:
        self._work, self._executor, self._batch = work, executor, batch
        self._room = 2 * getattr(executor, "_max_workers", ASSUMED_WORKERS)  # one chunk runs, and one waits
        self._cancel = _Cancel()
        self._sent: deque[tuple[list[Numbered], Future[Any]]] = deque()
        self._running: set[Future[Any]] = set()
        self._chunk_size = 1
        self._name = uuid.uuid4().hex
        self._copies_due = getattr(executor, "_max_workers", os.cpu_count() or 1)

    def run(self, inputs: Iterator[Numbered]) -> Iterator[None]:
        """Add the endings to the batch, and pause after each chunk."""
        while self._supply(inputs):
            self._running = wait(self._running, POLL, FIRST_COMPLETED).not_done
            self._resend()
            while self._sent and self._sent[0][1].done() and not _lacked_job(self._sent[0][1]):
                self._collect(*self._sent[0])
                self._sent.popleft()
                yield
                if self._batch.interrupted:
                    return

    def _supply(self, inputs: Iterator[Numbered]) -> bool:
        """Send what there is room for, and say whether anything is left to collect."""
        while len(self._running) < self._room:
            chunk = list(islice(inputs, self._chunk_size))
            if not chunk or not self._work.is_due(chunk[0][0]):
                break
            self._sent.append((chunk, self._submit(chunk, self._copies_due > 0)))
            self._copies_due -= 1
        return bool(self._sent)

    def _submit(self, chunk: list[Numbered], with_job: bool) -> Future[Any]:
        parcel = _Parcel(self._name, self._work, with_job)
        try:
            future = self._executor.submit(_run_chunk, parcel, chunk, self._cancel)
        except BrokenExecutor as error:
            future = Future()
            future.set_exception(error)
        self._running.add(future)
        return future

    def _resend(self) -> None:
        """A chunk that came to a worker without the job goes out again with it."""
        for place, (chunk, future) in enumerate(list(self._sent)):
            if _lacked_job(future):
                self._running.discard(future)
                self._sent[place] = chunk, self._submit(chunk, with_job=True)

    def _collect(self, chunk: list[Numbered], future: Future[Any]) -> None:
        try:
            part, seconds = future.result()
        except Exception as error:  # the job could not be sent, or its worker died
            self._batch.endings.update((number, error) for number, _ in chunk)
            return
        self._batch.endings.update(part.endings)
        self._batch.interrupted |= part.interrupted
        fitting = CHUNK_SECONDS * len(part.endings) / seconds if seconds else math.inf
        self._chunk_size = max(1, int(min(fitting, 2 * len(chunk))))

    def stop(self) -> None:
        self._cancel.set()
        for _, future in self._sent:
            future.cancel()

    def salvage(self) -> None:
        """After Ctrl-C, collect what has been done. A second Ctrl-C ends the wait."""
        self.stop()
        with suppress(KeyboardInterrupt):
            wait([future for _, future in self._sent if not future.cancelled()], GRACE)
        for chunk, future in self._sent:
            if _has_returned(future) and not _lacked_job(future):
                self._collect(chunk, future)


class _Bar:
    """Shows how many of the inputs are done, if they have a name."""

    def __init__(self, name: str | None, total: int | None) -> None:
        self._name, self._total = name, total
        self._drawn = -math.inf

    def draw(self, done: int, *, last: bool = False) -> None:
        if self._name is None or not (last or time.perf_counter() - self._drawn >= BAR_SECONDS):
            return
        self._drawn = time.perf_counter()
        count = str(done)
        if self._total:
            count = f"[{'#' * (BAR_WIDTH * done // self._total):{BAR_WIDTH}}] {done}/{self._total}"
        print(f"\r{count} {self._name}", end="\n" if last else "", flush=True)


def run_batch(
    job: Callable[[Any], Answer],
    inputs: Iterable[Any],
    is_interrupted: Callable[[Answer], bool],
    *,
    executor: Executor | None = None,
    deadline: float = math.inf,
    bar: str | None = None,
) -> Batch[Answer]:
    """Call `job` on each input, until Ctrl-C, the `deadline` or an answer that `is_interrupted`.

    The deadline is on the wall clock, which other processes share. It keeps jobs from starting, and one that
    is running has to watch it itself. `bar` asks for a progress bar, and is its word for the inputs.
    """
    batch: Batch[Answer] = Batch()
    work = _Work(job, is_interrupted, deadline)
    pool = None if executor is None else _Pool(work, executor, batch)
    progress = _Bar(bar, len(inputs) if isinstance(inputs, Sized) else None)
    try:
        for _ in work.run(enumerate(inputs), batch) if pool is None else pool.run(enumerate(inputs)):
            progress.draw(len(batch.endings))
    except KeyboardInterrupt:
        batch.interrupted = True
        if pool is not None:
            pool.salvage()
    finally:
        if pool is not None:
            pool.stop()
    progress.draw(len(batch.endings), last=True)
    return batch
