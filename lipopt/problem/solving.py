"""One solve of a compiled model: from a start, from many, or globally. It sets no variable or parameter."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from lipopt._errors import OptionError
from lipopt._matrices import Array
from lipopt.local.structure import structure_of
from lipopt.problem import proving, start
from lipopt.problem.lowering import Lowered
from lipopt.solvers.multistart import RunOrError, SampledStarts, multistart, sample_starts
from lipopt.solvers.options import Options
from lipopt.solvers.outcome import Outcome
from lipopt.solvers.run import NotFinite, run, too_large
from lipopt.solvers.task import Task

# The best run, and after a multistart the ending of each.
Solved = tuple[Outcome, Sequence[RunOrError]]


def _keep_nothing(x: Array) -> None:
    """Stands in where no variable is to be set."""


@dataclass(frozen=True)
class Solve:
    lowered: Lowered  # with the parameters' values
    x0: Array
    is_open: Array  # which entries of `x0` the user left to us
    names: Sequence[tuple[str, int]]  # and sizes, of the parts of the flat vector
    started: float
    keep: Callable[[Array], None] = _keep_nothing  # gets the best point, however a run ends
    duals_before: object = None  # those of the solve that left `x0`

    @cached_property
    def task(self) -> Task:
        return self.lowered.task()

    def run(self, options: Options) -> Solved:
        task = self.task
        if task.constrained and options.method not in ("auto", "global"):
            raise OptionError(
                f'method="{options.method}" cannot honour constraints or bounds. Use method="auto".'
            )
        if task.constrained and not structure_of(task.program).fits:
            raise too_large()
        return self._globally(options) if options.method == "global" else self._locally(options)

    def _locally(self, options: Options) -> Solved:
        task, started, keep = self.task, self.started, self.keep
        if options.starts is None:
            task = replace(task, duals_before=self.duals_before)
            others = partial(start.after_failure, self.lowered, self.x0, self.is_open)
            return self._from_usable(lambda x: run(task, x, options, started, keep, others), options), ()
        starts = self._starts(options, 1)
        anchor = starts.x0 if isinstance(starts, SampledStarts) else None
        try:
            return multistart(task, starts, anchor, options, started, keep)
        except NotFinite as error:
            raise start.domain_error(self.lowered, error.x, guessed=False) from None

    def _globally(self, options: Options) -> Solved:
        lowered, task = self.lowered, self.task
        if not lowered.integer.any() and task.is_convex:
            return self._locally(options)
        starts = self._starts(options, proving.default_starts(lowered))
        return proving.solve(lowered, task, self.names, starts, options, self.started, self.keep), ()

    def _starts(self, options: Options, default: int) -> SampledStarts | list[Array]:
        """Sampled starts lie around `x0`, moved into the linear constraints and the model's domain."""
        if options.starts is not None and not isinstance(options.starts, int):
            return start.listed_starts(options.starts, self.lowered.variables, self.x0)
        at_rest = Options(max_iter=0)
        anchor = self._from_usable(lambda x: run(self.task, x, at_rest, time.perf_counter()), options)
        return sample_starts(self.task, anchor.result.x, options.starts or default, options.seed)

    def _from_usable(self, attempt: Callable[[Array], Outcome], options: Options) -> Outcome:
        """`attempt` from `x0`, or from another start if we, not the user, put it outside the domain."""
        lowered, x0, is_open = self.lowered, self.x0, self.is_open
        try:
            return attempt(x0)
        except NotFinite as error:
            failed = error.x
        moved = not np.array_equal(failed, x0)
        if is_open.any() or (
            moved and start.is_finite_at(lowered, np.clip(x0, lowered.program.lower, lowered.program.upper))
        ):
            for x in start.other_starts(lowered, failed, is_open, options.time_limit):
                try:
                    return attempt(x)
                except NotFinite:
                    continue
        raise start.domain_error(lowered, failed, bool(is_open.any()))
