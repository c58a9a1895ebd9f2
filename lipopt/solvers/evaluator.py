"""The one place where the model is evaluated: it keeps the bounds, the limits and the best point."""

import copy
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.compiler.program import Sweep
from lipopt.expr.ops.products import LeftProduct
from lipopt.expr.ops.user_vector import SLOPES_WANTED
from lipopt.local.sizes import output_sizes
from lipopt.solvers.options import Options
from lipopt.solvers.polyhedron import LEAST_SIZE
from lipopt.solvers.projection import project
from lipopt.solvers.qp.routing import Router
from lipopt.solvers.qp.work import CALL
from lipopt.solvers.rays import room_along, turns_back
from lipopt.solvers.result import Status
from lipopt.solvers.task import Task

# A nonlinear constraint holds if it is broken by less than this share of the size of its terms.
FEASIBILITY = 1e-9
# A run has gone far once the best point, or the fall in its value, is this many times the start's.
FAR_POINT, FAR_VALUE = 1e18, 1e60
# The work of building a local model and its QP, for each step of the program. A search may always
# take the second figure, which is about ten milliseconds.
MODEL, FREE_WORK = 50 * CALL, 2e7
# A descent of up to this work, a quarter of a second, is cheap to repeat. A longer one has less to spare.
CHEAP = 5e8

# A run that begins while this holds an event ends as interrupted once it is set. Only the main thread hears
# Ctrl-C, and this is how it stops the others.
CANCEL: ContextVar[threading.Event | None] = ContextVar("cancel", default=None)


class Stop(Exception):
    """Ends a run from any depth."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


class Exhausted(Exception):
    """Ends a search for a better point that has spent its budget."""


@dataclass(slots=True)
class Point:
    x: Array
    merit: float  # the objective plus the penalty; infinite if the point is of no use
    gradient: Array  # a subgradient of the merit
    feasible: bool
    sweep: Sweep
    seed: Array | None = None  # the weights that the merit was formed with
    has_slopes: bool = True

    @property
    def fun(self) -> float:
        return float(self.sweep.outputs[0])

    @property
    def violations(self) -> Array:
        """Those of the nonlinear constraints."""
        return self.sweep.outputs[1:]


class Evaluator:
    def __init__(self, task: Task, options: Options, started: float) -> None:
        self.task, self.program = task, task.program
        self.seed = np.append(1.0, np.zeros(task.duals.size))  # the merit's weight on each output
        self.natural_step = np.ones(task.program.n)
        self.row_scales = np.ones(task.duals.size)  # make the violations comparable
        self.penalty = 0.0
        self.count = 0
        self.best: Point | None = None
        self.router = Router(self.seconds_left, options.qp_solver, {})
        self._constrained = task.constrained
        self._max_count = options.max_eval or math.inf
        self._deadline = started + (math.inf if options.time_limit is None else options.time_limit)
        self._far_point = self._far_value = math.inf
        self._cancel = CANCEL.get()
        self.home: Point | None = None  # the first feasible point, if it was of ordinary size
        self.models = 0  # the local models that have been built
        self._searched, self._most_work = 0.0, math.inf

    @property
    def work(self) -> float:
        """That of the run so far, counted as the QP solvers count theirs."""
        steps = self.program.steps
        numbers = sum(step.op.matrix.size for step in steps if isinstance(step.op, LeftProduct))
        sweep = 4 * (self.program.wiring.matrix.nnz + numbers) + 5 * CALL * len(steps)
        return self.router.work + self.count * sweep + self.models * MODEL * (2 + len(steps))

    @contextmanager
    def searching(self) -> Iterator[None]:
        """Look for a better point. All such searches together get at most the work of the descent."""
        began = self.work
        descent = began - self._searched
        self._most_work = descent + max(min(descent, CHEAP + descent / 4), FREE_WORK)
        try:
            yield
        except Exhausted:
            pass
        finally:
            self._searched, self._most_work = self._searched + self.work - began, math.inf

    def check_budget(self) -> None:
        if self._most_work < math.inf and self.work > self._most_work:
            raise Exhausted

    def seconds_left(self) -> float:
        if self._cancel is not None and self._cancel.is_set():
            raise Stop(Status.INTERRUPTED)
        left = self._deadline - time.perf_counter()
        if left <= 0:
            raise Stop(Status.TIME_LIMIT)
        return left

    def sweep(self, x: Array) -> Sweep:
        """Evaluate, counting against the limits. The first evaluation is always allowed."""
        if self.count:
            if self.count >= self._max_count:
                raise Stop(Status.EVALUATION_LIMIT)
            self.seconds_left()
        self.count += 1
        return self.program.forward(self.task.polyhedron.clip(x))

    def evaluate(self, x: Array) -> Point:
        sweep = self.sweep(x)
        x = sweep.tape[: self.program.n]
        point = self.weigh(Point(x, math.inf, x, self._is_feasible(x, sweep), sweep))
        if point.merit < math.inf:
            self._offer(point)
        return point

    def project(self, x: Array) -> Array | None:
        """The nearest point that meets the linear constraints, if one is found."""
        return project(self.task.polyhedron, x, self.natural_step, self.router)

    def values(self, x: Array) -> Sweep:
        """A sweep whose slopes will not be read."""
        token = SLOPES_WANTED.set(False)
        try:
            return self.sweep(x)
        finally:
            SLOPES_WANTED.reset(token)

    def peek(self, x: Array) -> Point:
        """The point, without its slopes if those are differences. It is then no candidate for the best."""
        if not self.task.noise:
            return self.evaluate(x)
        sweep = self.values(x)
        x, merit = sweep.tape[: self.program.n], float(self.seed.dot(sweep.outputs))
        return Point(x, merit if math.isfinite(merit) else math.inf, 0 * x, False, sweep, self.seed, False)

    def with_slopes(self, point: Point) -> Point:
        return point if point.has_slopes or point.merit == math.inf else self.evaluate(point.x)

    def weigh(self, point: Point) -> Point:
        """`point` under the present penalty weights."""
        if point.seed is self.seed:
            return point
        merit = float(self.seed.dot(point.sweep.outputs))
        if not math.isfinite(merit):
            return replace(point, merit=math.inf)
        gradient = self.program.gradient(point.sweep, self.seed)
        usable = math.isfinite(gradient.dot(gradient))
        return Point(point.x, merit if usable else math.inf, gradient, point.feasible, point.sweep, self.seed)

    def set_penalty(self, weight: float, row_scales: Array | None = None) -> None:
        if not self.row_scales.size:
            return
        self.row_scales = self.row_scales if row_scales is None else row_scales
        self.penalty, self.seed = weight, np.append(1.0, weight * self.row_scales)
        if self.best is not None:
            self.best = self.weigh(self.best)

    def _is_feasible(self, x: Array, sweep: Sweep) -> bool:
        if not self._constrained:
            return True
        if not self.task.polyhedron.holds(x, self.natural_step):
            return False
        violations = sweep.outputs[1:]
        if not violations.size or not violations.any():
            return True
        sizes = output_sizes(
            self.program, sweep, np.abs(x) + LEAST_SIZE * self.natural_step, with_values=True
        )
        allowed = np.maximum(self.task.polyhedron.allowance(x, sizes, FEASIBILITY), self.task.noise * sizes)
        return bool((violations <= allowed[1:]).all())

    def violation(self, point: Point) -> float:
        """That of the nonlinear constraints, summed as distances."""
        return float(point.violations @ self.row_scales)

    def rank(self, point: Point) -> tuple[bool, float]:
        """Feasible points come first. Infeasible ones are ordered by how far they are from it."""
        if point.feasible:
            return False, point.merit
        return True, float(self.task.polyhedron.violations(point.x).sum()) + self.violation(point)

    def _offer(self, point: Point) -> None:
        if self.best is None:
            self._far_point = FAR_POINT * max(1.0, np.abs(point.x).max(initial=0.0))
            self._far_value = FAR_VALUE * max(1.0, abs(point.fun))
        elif self.rank(point) >= self.rank(self.best):
            return
        elif not self.best.feasible and point.fun > self.best.fun:  # the constraints led here, not a descent
            self.expect(np.abs(point.x).max())
        self.best = point
        if not point.feasible:
            return
        if self.home is None and np.abs(point.x).max(initial=0.0) <= self.task.polyhedron.ordinary:
            self.home = point
        if self.is_far(point) and not self._has_an_end(point):
            raise Stop(Status.UNBOUNDED if self.task.least.value == -math.inf else Status.STALLED)

    def _has_an_end(self, point: Point) -> bool:
        """Whether the run would meet a limit further on. Only what is beyond that is then far."""
        d, size = point.x if self.home is None else point.x - self.home.x, np.abs(point.x).max()
        if size <= self._far_point:
            return False
        room = room_along(self.task.polyhedron, point.x, d, self.natural_step)
        # A convex model may also fall for ever along a curve, so it is followed only so far.
        if (
            room == np.inf
            and self.task.is_convex
            and size < FAR_POINT**3
            and turns_back(self.task, point.x, d)
        ):
            room = 0.0
        if room < np.inf:
            self.expect((1 + room) * size)
        return room < np.inf

    def settles_at(self, point: Point) -> bool:
        """A run that stops is not on its way to infinity. True if that tightens the constraints."""
        polyhedron = copy.copy(self.task.polyhedron)
        if np.abs(point.x).max() <= polyhedron.ordinary:
            return False
        polyhedron.ordinary = math.inf
        self.task, self.best = replace(self.task, polyhedron=polyhedron), None
        return True

    def expect(self, size: float) -> None:
        """Take points of this size as ordinary."""
        self._far_point = max(self._far_point, math.sqrt(FAR_POINT) * size)

    def is_far(self, point: Point) -> bool:
        return point.merit < -self._far_value or np.abs(point.x).max(initial=0.0) > self._far_point
