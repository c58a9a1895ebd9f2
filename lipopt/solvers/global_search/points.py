"""The search's points: Algorithm 1 finds and polishes them, and the model's own evaluation judges them."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.ops.kinks import Where
from lipopt.solvers.global_search.holding import Side, held, is_across_by_tolerance, with_integers
from lipopt.solvers.global_search.translate import Translation
from lipopt.solvers.limits import CANCEL, Stop
from lipopt.solvers.options import Options
from lipopt.solvers.outcome import Outcome
from lipopt.solvers.result import Status
from lipopt.solvers.run import NotFinite, run
from lipopt.solvers.task import Task

# A run that takes more iterations is crawling, and the time is better spent on SCIP.
ITERATIONS = 150
# Across jumps that are not held, line searches fail slowly. Such a run has so many evaluations.
JUMP_EVALUATIONS = 200
# How far inside a closed and a strict side of a jump a polish stays, as shares of the condition's terms. The
# first leaves a point on a closed boundary. If rounding then puts it on the wrong side, the next is tried.
ROOMS = ((0.0, 1e-12), (1e-12, 1e-12), (1e-9, 1e-9), (1e-7, 1e-7))
# A point on a boundary is also tried with this many decimals, since the data that set it often has few.
DECIMALS = 9
# Values that differ by less than this share are those of one point.
SAME_VALUE = 1e-9


class Points:
    """Holds the best point so far, and the limits that all runs share. Values are those of the task."""

    def __init__(self, task: Task, integer: Array, options: Options, started: float) -> None:
        self.task, self.integer, self._options = task, integer, options
        self.has_jumps = any(isinstance(step.op, Where) for step in task.program.steps)
        self.open_places = np.flatnonzero(np.isinf(task.polyhedron.upper - task.polyhedron.lower))
        self.seconds = math.inf if options.time_limit is None else options.time_limit
        self._deadline = started + self.seconds
        self.best: Outcome | None = None
        self.first_feasible: Outcome | None = None  # a point of ordinary size, if the best runs away
        self.nit = self.nfev = 0
        self.qp_counts: Counter[str] = Counter()
        self.relaxation_is_unbounded = False

    @property
    def value(self) -> float:
        """That of the best feasible point."""
        return math.inf if self.best is None else self._value(self.best)

    def _value(self, outcome: Outcome) -> float:
        return self.task.sign * outcome.result.fun if outcome.feasible else math.inf

    def seconds_left(self) -> float:
        if (cancel := CANCEL.get()) is not None and cancel.is_set():
            raise Stop(Status.INTERRUPTED)
        if self.nfev >= (self._options.max_eval or math.inf):
            raise Stop(Status.EVALUATION_LIMIT)
        if (left := self._deadline - time.perf_counter()) <= 0:
            raise Stop(Status.TIME_LIMIT)
        return left

    def _counted(self, task: Task, x: Array, options: Options) -> Outcome | None:
        try:
            outcome = run(task, x, options, time.perf_counter())
        except NotFinite:
            return None
        if self.has_jumps and task.program is self.task.program and is_across_by_tolerance(task, outcome):
            outcome = outcome._replace(feasible=False)
        self.nit += outcome.result.nit
        self.nfev += outcome.result.nfev
        self.qp_counts.update(outcome.result.qp_counts)
        return outcome

    def _descend(self, task: Task, x: Array, seconds: float, *, is_brief: bool = True) -> Outcome | None:
        given, seconds = self._options, min(seconds, self.seconds_left())
        iterations, evaluations = given.max_iter, given.max_eval and given.max_eval - self.nfev
        if is_brief:
            iterations = min(iterations or ITERATIONS, ITERATIONS)
        if is_brief and self.has_jumps and task.program is self.task.program:
            evaluations = min(evaluations or JUMP_EVALUATIONS, JUMP_EVALUATIONS)
        options = replace(
            given,
            method="auto",
            tol=min(given.tol, Options.tol),
            max_iter=iterations,
            max_eval=evaluations,
            time_limit=seconds if seconds < math.inf else None,
            verbose=False,
            starts=None,
            executor=None,
        )
        return self._counted(task, x, options)

    def _offer(self, outcome: Outcome | None, *, exact: bool = True) -> None:
        """Keep the better point, and of two that are level a stationary one. Pass on what ends the search.

        An outcome that is not `exact` belongs to a relaxation, and is no candidate.
        """
        if outcome is None:
            return
        if exact and (self.best is None or self._rank(outcome) < self._rank(self.best)):
            self.best = outcome
        if exact and outcome.feasible and self.first_feasible is None:
            self.first_feasible = outcome
        status = outcome.result.status
        if status == Status.UNBOUNDED and exact and outcome.feasible:
            raise Stop(status)
        if status == Status.INTERRUPTED:
            self._options = replace(self._options, callback=None)  # it hears nothing of a last polish
            raise Stop(status)

    def _rank(self, outcome: Outcome) -> tuple[float, float]:
        value = self._value(outcome)
        bonus = SAME_VALUE * abs(value) if outcome.result.success and outcome.feasible else 0.0
        return value - bonus, -1.0 if outcome.result.success else outcome.result.violation

    def _whole(self, x: Array) -> Array:
        lower, upper = self.task.polyhedron.lower, self.task.polyhedron.upper
        return np.where(self.integer, np.round(np.clip(x, lower, upper)) + 0.0, x)

    def _judged(self, x: Array) -> Outcome | None:
        return self._counted(with_integers(self.task, self.integer, x), x, Options(max_iter=0))

    def consider(self, x: Array) -> None:
        """Take `x` as it is, but for rounding its integers and meeting the linear constraints."""
        self._offer(self._judged(self._whole(x)))

    def start_from(self, x: Array, seconds: float) -> None:
        if self.integer.any():
            relaxed = self._descend(self.task, x, seconds / 2)
            self._offer(relaxed, exact=False)
            if relaxed is not None and relaxed.result.status == Status.UNBOUNDED:
                self.relaxation_is_unbounded = True
            elif relaxed is not None:
                x = relaxed.result.x
        x = self._whole(x)
        self._offer(self._descend(with_integers(self.task, self.integer, x), x, seconds))

    def finish(self) -> None:
        """Where no proof will come, go on from the best point for as long as an ordinary solve would."""
        if self.best is not None and not self.best.result.success:
            x = self.best.result.x
            self._offer(self._descend(with_integers(self.task, self.integer, x), x, math.inf, is_brief=False))

    def polish(self, x: Array, model: Translation, sides: Sequence[Side], seconds: float) -> None:
        """Descend from a point of SCIP's, with its integers and its sides of the jumps."""
        x = self._whole(x)
        fixed = with_integers(self.task, self.integer, x)
        self.consider(x)
        if not sides:
            self._offer(self._descend(fixed, x, seconds))
            return
        for shares in ROOMS:
            found = self._descend(held(fixed, model, sides, x, shares), x, seconds)
            if found is None:
                return
            is_real = found.feasible and self._offer_held(found, model)
            self._offer(found, exact=False)
            if is_real or not found.feasible or self._value(found) >= self.value:
                return

    def _offer_held(self, found: Outcome, model: Translation) -> bool:
        """Whether the model itself has the held model's value at this point, or at a rounding of it."""
        x, value = found.result.x, self._value(found)
        decimals = DECIMALS - np.log10(model.units).astype(int)
        for point in (x, np.array(list(map(round, x.tolist(), decimals.tolist())))):
            judged = self._judged(point)
            if judged is None:
                continue
            is_real = self._value(judged) <= value + Options.tol * max(abs(value), model.objective_unit)
            if is_real:
                own = judged.result
                result = replace(found.result, x=own.x, fun=own.fun, violation=own.violation)
                judged = judged._replace(
                    result=result, evidence=found.evidence, multipliers=found.multipliers
                )
            self._offer(judged)
            if is_real:
                return True
        return False
