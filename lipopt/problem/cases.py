"""One model solved for many values of its parameters."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lipopt._errors import LipoptError, MissingExtraError, ModelError, ModelTypeError, OptionError
from lipopt._matrices import Array
from lipopt.expr.leaves import Parameter
from lipopt.problem import report, start
from lipopt.problem.lowering import Lowered, Model
from lipopt.problem.snapshot import Snapshot
from lipopt.problem.solving import Solve, Solved
from lipopt.solvers.batch import run_batch, sendable
from lipopt.solvers.global_search import Unwritable
from lipopt.solvers.options import Options
from lipopt.solvers.result import History, Iterate, Result, Status

NOT_BEGUN = "Stopped on request before this case was solved."

Case = dict[int, Array]  # flat values, by the number of the parameter


class _Failure(NamedTuple):
    """What ended one case, and says nothing of the others."""

    error: Exception

    def __reduce__(self) -> tuple[Any, ...]:
        return _Failure, (sendable(self.error),)


class _Done(NamedTuple):
    solved: Solved
    is_interrupted: bool  # by Ctrl-C. A callback stops only its own case.


class _Watched:
    """A callback that remembers having asked for a stop."""

    def __init__(self, callback: Callable[[Iterate], Any]) -> None:
        self._callback, self.has_stopped = callback, False

    def __call__(self, iterate: Iterate) -> Any:
        try:
            answer = self._callback(iterate)
        except StopIteration:
            answer = True
        self.has_stopped |= answer is True or answer is np.True_
        return answer


@dataclass
class _Job:
    """Solves a case. Another process gets the model's graph, and compiles it once."""

    model: Model
    defaults: Case  # the parameters' own values
    x0: Array
    is_open: Array
    names: Sequence[tuple[str, int]]
    options: Options

    @cached_property
    def lowered(self) -> Lowered:
        return Lowered(*self.model)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "lowered"}

    def at(self, case: Case) -> Lowered:
        values = self.defaults | case
        return self.lowered.at([values[number] for number in range(len(self.lowered.parameters))])

    def __call__(self, case: Case | _Failure) -> _Done | _Failure:
        if isinstance(case, _Failure):
            return case
        callback = None if self.options.callback is None else _Watched(self.options.callback)
        solve = Solve(self.at(case), self.x0, self.is_open, self.names, time.perf_counter())
        try:
            solved = solve.run(replace(self.options, callback=callback))
        except Exception as error:
            if isinstance(error, OptionError | MissingExtraError) or isinstance(
                error.__context__, Unwritable
            ):
                raise
            return _Failure(error)
        by_callback = callback is not None and callback.has_stopped
        return _Done(solved, solved[0].result.status == Status.INTERRUPTED and not by_callback)


class _Reader:
    """Checks the user's cases, and keeps a copy of each."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self._parameters = parameters
        self._numbers = {id(parameter): number for number, parameter in enumerate(parameters)}
        self.defaults = {
            n: each._flat().copy() for n, each in enumerate(parameters) if each._value is not None
        }
        self.read: list[Case | _Failure] = []

    def _checked(self, case: Any) -> Case:
        what = f"Case {len(self.read)}"
        if not isinstance(case, Mapping):
            raise ModelTypeError(f"{what} is {type(case).__name__}, not a dict from parameters to values.")
        values: Case = {}
        for key, value in case.items():
            if not isinstance(key, Parameter) or id(key._stored()) not in self._numbers:
                raise ModelError(f"{what} gives a value for {key!r}, which is no Parameter of the problem.")
            checked = key._checked(value, f"{what}: the value of {key._name}")
            values[self._numbers[id(key._stored())]] = checked.ravel()
        for number, parameter in enumerate(self._parameters):
            if number not in values and number not in self.defaults:
                raise ModelError(f"{what} has no value for {parameter._name}. Give one, or set its .value.")
        return values

    def all_of(self, cases: Iterable[Any]) -> list[Case | _Failure]:
        for case in cases:
            self.read.append(self._checked(case))
        return self.read

    def in_turn(self, cases: Iterable[Any]) -> Iterator[Case | _Failure]:
        """An error after the first case would lose those that are solved, so that case fails instead."""
        for case in cases:
            try:
                self.read.append(self._checked(case))
            except LipoptError as error:
                if not self.read:
                    raise
                self.read.append(_Failure(error))
            yield self.read[-1]


def _unsolved(job: _Job, case: Case | _Failure, error: Exception | None) -> Result:
    """The result of a case that failed with this error, or that was never begun."""
    lowered = job.lowered
    unknown = [np.full(parameter._size, np.nan) for parameter in lowered.parameters]
    x = np.full(job.x0.size, np.nan)
    return Result(
        x=x,
        fun=np.nan,
        status=Status.INTERRUPTED if error is None else Status.STALLED,
        message=NOT_BEGUN if error is None else f"This case failed with {type(error).__name__}: {error}",
        nit=0,
        nfev=0,
        stationarity=np.nan,
        epsilon=np.nan,
        violation=np.nan,
        time=0.0,
        history=History(),
        method=job.options.method,
        qp_counts={},
        bound=-lowered.sign * np.inf,
        error=error,
        _snapshot=Snapshot(lowered.at(unknown) if isinstance(case, _Failure) else job.at(case), x, None),
    )


def _result(job: _Job, case: Case | _Failure, ending: _Done | _Failure | Exception | None) -> Result:
    if not isinstance(ending, _Done):
        return _unsolved(job, case, ending.error if isinstance(ending, _Failure) else ending)
    assert not isinstance(case, _Failure)
    lowered = job.at(case)
    return report.result_of(lowered, ending.solved, lowered.worst_constraint)


def _is_interrupted(ending: _Done | _Failure) -> bool:
    return isinstance(ending, _Done) and ending.is_interrupted


def _for_each_case(options: Options, lowered: Lowered, x0: Array) -> Options:
    """Every case gets the same starts, so what can be used up is drawn once."""
    starts, seed = options.starts, options.seed
    if starts is not None and not isinstance(starts, int):
        starts = start.listed_starts(starts, lowered.variables, x0)
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(np.iinfo(np.int64).max))
    return replace(options, starts=starts, seed=seed, executor=None, verbose=False)


def solve_each(
    model: Model, lowered: Lowered, names: Sequence[tuple[str, int]], cases: Any, options: Options
) -> list[Result]:
    """`lowered` is the compiled `model`."""
    if isinstance(cases, str | Mapping) or not isinstance(cases, Iterable):
        raise ModelTypeError(
            f"cases must be a list or a generator of dicts, not {type(cases).__name__}. For several values "
            "of p, write [{p: value} for value in values]."
        )
    x0, is_open = start.initial_point(lowered.variables)
    reader = _Reader(lowered.parameters)
    inputs = reader.all_of(cases) if isinstance(cases, Sized) else reader.in_turn(cases)
    job = _Job(model, reader.defaults, x0, is_open, names, _for_each_case(options, lowered, x0))
    job.lowered = lowered
    bar = "cases" if options.verbose else None
    endings = run_batch(job, inputs, _is_interrupted, executor=options.executor, bar=bar).endings
    errors = [ending for ending in endings.values() if isinstance(ending, Exception)]
    if errors and not any(isinstance(ending, _Done) for ending in endings.values()):
        raise errors[0]  # the fault of the model, the options or the executor, and of no one case
    return [_result(job, case, endings.get(number)) for number, case in enumerate(reader.read)]
