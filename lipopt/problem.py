"""Where a model meets a solver."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal, Never

import numpy as np
from numpy.typing import ArrayLike

from lipopt import _explain, _global, _start
from lipopt._errors import ModelTypeError, OptionError
from lipopt._lowering import Lowered, too_large
from lipopt._matrices import Array
from lipopt.expr import graph
from lipopt.expr.atoms.user import function
from lipopt.expr.comparisons import Comparison, Constraint
from lipopt.expr.data import to_array
from lipopt.expr.display import latex
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Parameter, Variable
from lipopt.expr.oracle import as_scalar
from lipopt.local.structure import structure_of
from lipopt.solvers.multistart import multistart, sample_starts
from lipopt.solvers.options import Options, parse_options
from lipopt.solvers.outcome import Outcome
from lipopt.solvers.result import Iterate, Result, Status
from lipopt.solvers.run import NotFinite, run
from lipopt.solvers.task import Task

__all__ = ["Maximize", "Minimize", "Problem", "minimize"]

_SHOWN_CONSTRAINTS = 10  # a printed problem only counts the rest

Method = Literal["auto", "global", "nqsn", "steepest"]
QPSolver = Literal["osqp", "piqp", "clarabel", "newton"]
Starts = int | Iterable[ArrayLike | Mapping[Variable, ArrayLike]]


def _keywords(arguments: dict[str, Any], *others: str) -> dict[str, Any]:
    """The options among a call's arguments. Unknown ones are kept, for the error that names the nearest."""
    named = {name: value for name, value in arguments.items() if name not in (*others, "unknown")}
    return named | arguments["unknown"]


def _bound_of(result: Result, sign: float, tol: float) -> float:
    """The result's own bound. One that has none gets what its label implies, in the objective's sense."""
    if math.isfinite(result.bound) or (result.method == "global" and result.status == Status.INFEASIBLE):
        return result.bound
    if result.optimality == "global":
        return result.fun - sign * tol * max(abs(result.fun), 1.0)
    return -sign * math.inf


class _Objective:
    _sign: float

    def __init__(self, expr: Any) -> None:
        self._expr = as_scalar(expr, "An objective")

    @property
    def expr(self) -> Expression:
        return self._expr

    @property
    def value(self) -> float | None:
        """The objective at the variables' values, or None while a variable has none."""
        value = self._expr.value
        return None if value is None else float(np.ravel(value)[0])

    def __repr__(self) -> str:
        return f"{type(self).__name__.lower()} {self._expr}"


class Minimize(_Objective):
    """The aim of making an expression as small as possible.

    Args:
        expr: A scalar expression.

    Example:
        >>> lo.Minimize(lo.norm1(lo.Variable(3, name="x")))
        minimize norm1(x)
    """

    _sign = 1.0


class Maximize(_Objective):
    """The aim of making an expression as large as possible.

    Args:
        expr: A scalar expression.

    Example:
        >>> lo.Maximize(lo.min(lo.Variable(3, name="x")))
        maximize min(x)
    """

    _sign = -1.0


def _checked_constraints(constraints: Any) -> tuple[Constraint, ...]:
    items = (
        []
        if constraints is None
        else list(constraints)
        if isinstance(constraints, Iterable) and not isinstance(constraints, Expression)
        else [constraints]
    )
    for number, item in enumerate(items):
        if isinstance(item, Constraint):
            continue
        if isinstance(item, Comparison):
            cause = "A strict comparison has no optimum on its boundary. Use <=, >= or ==."
        elif isinstance(item, bool | np.bool_ | np.ndarray):
            cause = (
                "Both sides were data, or `.value` was compared, so Python worked it out. Remove or mend it."
            )
        else:
            cause = "Give one flat list of comparisons made with <=, >= or ==."
        raise ModelTypeError(f"constraints[{number}] is `{item!r}`, which is not a constraint. {cause}")
    return tuple(items)


class Problem:
    """An objective and its constraints. It is compiled at the first solve, and never again.

    Args:
        objective: `Minimize(expr)` or `Maximize(expr)`.
        constraints: Comparisons made with `<=`, `>=` or `==`.

    Attributes:
        value, status: The objective's value and the status of the last solve, or None before one.

    Example:
        >>> x = lo.Variable(2)
        >>> problem = lo.Problem(lo.Maximize(lo.min(x)), [x[0] + 2 * x[1] <= 6])
        >>> result = problem.solve()
        >>> problem.status, round(problem.value, 4)
        ('stationary', 2.0)
    """

    def __init__(self, objective: Minimize | Maximize, constraints: Iterable[Constraint] = ()) -> None:
        if not isinstance(objective, _Objective):
            raise ModelTypeError(
                f"The objective is `{objective!r}`. Wrap it in lo.Minimize(...) or lo.Maximize(...)."
            )
        self._objective = objective
        self._constraints = _checked_constraints(constraints)
        self.value: float | None = None
        self.status: Status | None = None

    @property
    def objective(self) -> Minimize | Maximize:
        return self._objective

    @property
    def constraints(self) -> list[Constraint]:
        return list(self._constraints)

    @cached_property
    def _leaves(self) -> tuple[list[Variable], list[Parameter]]:
        return graph.leaves_of(
            [self._objective.expr, *(constraint._excess for constraint in self._constraints)]
        )

    @cached_property
    def _lowered(self) -> Lowered:
        return Lowered(self._objective.expr, self._objective._sign, self._constraints, self._leaves[0])

    def variables(self) -> list[Variable]:
        """The variables in the order they were created, which is their order in `Result.x`."""
        return graph.as_created(self._leaves[0])

    def parameters(self) -> list[Parameter]:
        """The parameters in the order they were created."""
        return graph.as_created(self._leaves[1])

    def solve(
        self,
        *,
        method: Method | None = None,
        tol: float | None = None,
        max_iter: float | None = None,
        max_eval: float | None = None,
        time_limit: float | None = None,
        callback: Callable[[Iterate], object] | None = None,
        verbose: bool | None = None,
        keep_iterates: bool | None = None,
        starts: Starts | None = None,
        seed: int | np.random.Generator | None = None,
        executor: Executor | None = None,
        qp_solver: QPSolver | None = None,
        memory: int | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        c1: float | None = None,
        c2: float | None = None,
        **unknown: Never,
    ) -> Result:
        """Solve from the variables' values, and leave the best point found in them.

        None stands for any option's default.

        Args:
            method: "auto" (the default) uses the model's structure. "global" goes on by branch and bound
                until the best value is proved, and is the default for integer variables. "nqsn" is the
                paper's method on sampled subgradients, and "steepest" is that with B = I. Those two refuse
                constraints and bounds.
            tol: The relative accuracy of the value that "auto" aims for. The default is 1e-8. For "global" it
                is also the gap that counts as closed, which is at least 1e-6.
            max_iter: The limit on iterations. The default grows with the number of unknowns. For "global" it
                limits each local run, and the nodes of the branch and bound.
            max_eval: The limit on evaluations of the model.
            time_limit: The limit in seconds, for all starts together.
            callback: Gets an `Iterate` after each iteration. Returning True or raising StopIteration stops
                the run.
            verbose: Whether to print a table of iterations, or a progress bar for a multistart.
            keep_iterates: Whether the history keeps each x. By default it does up to 20 unknowns.
            starts: How many starts to run from, or a list of them, each a flat vector or a dict from
                variables to values. The result is the best feasible run.
            seed: Seeds the random starts. The default is 0.
            executor: Runs the starts in parallel. The answer is the same without one.
            qp_solver: "osqp", "piqp", "clarabel" or "newton". It goes first for every direction QP that it
                can express. The default chooses by the QP.
            memory: The pairs kept by the limited-memory metric. The default follows from the size.
            epsilon, delta: The sampling radius, and the length at which a vector counts as short. Both are
                1e-6 in the paper's methods; "auto" chooses them from the model's scales.
            c1, c2: The line search's constants for decrease and curvature, by default 1e-4 and 0.9.

        Returns:
            A `Result`. The problem's `value` and `status` are set too, and each constraint's `dual_value`.

        Raises:
            OptionError: An option is unknown, or has a value that it cannot take.
            DomainError: The model is not finite at the start.
            ModelError: "global" was asked for, and the model has an atom that it cannot write.
            MissingExtraError: "global" needs pyscipopt, which is not installed.

        Example:
            >>> x = lo.Variable(2, value=[3, -3])
            >>> result = lo.Problem(lo.Minimize(lo.norm1(abs(x) - 1))).solve(time_limit=60)
            >>> result.status, abs(x.value).round(4)
            ('stationary', array([1., 1.]))
        """
        options = _keywords(locals(), "self")
        started, settings = time.perf_counter(), parse_options(options)
        lowered = self._lowered
        settings = _global.for_integers(settings, options["method"], lowered)
        task = lowered.task()
        if task.constrained and settings.method not in ("auto", "global"):
            raise OptionError(
                f'method="{settings.method}" cannot honour constraints or bounds. Use method="auto".'
            )
        if task.constrained and not structure_of(task.program).fits:
            raise too_large()
        outcome = (self._run_globally if settings.method == "global" else self._run)(task, settings, started)
        result = outcome.result
        for each in (result, *result.runs):
            if isinstance(each, Result):
                each.bound = _bound_of(each, task.sign, settings.tol)
        lowered.store_point(result.x)
        if not outcome.feasible:
            result.message += " " + self._name_worst(outcome.violations)
        if outcome.flat.size and result.success:
            result.message += " " + lowered.flat_variables(outcome.flat)
        lowered.last = result.x.copy(), outcome.duals
        for each in (result, *(each for each in result.runs if isinstance(each, Result))):
            if each.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
                each._activity = partial(_explain.describe, lowered, task, each.x.copy())
        lowered.store_duals(outcome.multipliers)
        self.value, self.status = result.fun, result.status
        if settings.verbose:
            print(f"{result.status}: {result.message}")
        return result

    def _name_worst(self, violations: tuple[Array, Array]) -> str:
        """A bridge may put the names of its own model here."""
        return self._lowered.worst_constraint(violations)

    def _names(self) -> list[tuple[str, int]]:
        """The name and the size of each part of the flat vector. A bridge may give its own."""
        return [(variable._name, variable._size) for variable in self._lowered.variables]

    def _sensitivity(self, shift: Parameter) -> Array | None:
        """After a success, the Lagrangian's gradient by a parameter that is added within a nonlinear part.

        It is how the CVXPY bridge reads the vector or matrix multiplier of a cone.
        """
        lowered = self._lowered
        if lowered.last is None or (duals := lowered.last[1]) is None:
            return None
        return duals.kinks.tape[lowered.program.n + lowered.places_of(shift)].reshape(shift.shape)

    def _keep(self, x: Array) -> None:
        """Leave a run's best point in the variables, in case an exception is on its way."""
        self._lowered.store_point(x)
        self._lowered.store_duals(None)
        self.value = self.status = None

    def _run(self, task: Task, options: Options, started: float) -> Outcome:
        x0, is_open = _start.initial_point(self._lowered.variables)
        starts: Iterable[Array]
        if options.starts is None:
            last = self._lowered.last
            if last is not None and np.array_equal(last[0], x0):
                task = replace(task, duals_before=last[1])
            others = partial(_start.after_failure, self._lowered, x0, is_open)
            return self._from_usable(
                lambda x: run(task, x, options, started, self._keep, others), x0, is_open, options
            )
        if not isinstance(options.starts, int):
            starts = _start.listed_starts(options.starts, self._lowered.variables, x0)
            try:
                return multistart(task, starts, None, options, started, self._keep)
            except NotFinite as error:
                raise _start.domain_error(self._lowered, error.x, guessed=False) from None
        anchor = self._usable(task, x0, is_open, options)
        starts = sample_starts(task, anchor, options.starts, options.seed)
        return multistart(task, starts, anchor, options, started, self._keep)

    def _run_globally(self, task: Task, options: Options, started: float) -> Outcome:
        lowered = self._lowered
        if not _global.integer_mask(lowered).any() and task.is_convex:
            outcome = self._run(task, replace(options, method="auto"), started)
            outcome.result.method = "global"
            if outcome.result.status == Status.INFEASIBLE:  # for a convex model, that is a proof
                outcome.result.bound = task.sign * math.inf
            return outcome
        x0, is_open = _start.initial_point(lowered.variables)
        starts: Iterable[Array]
        if options.starts is None or isinstance(options.starts, int):
            count = options.starts or _global.default_starts(lowered)
            starts = sample_starts(task, self._usable(task, x0, is_open, options), count, options.seed)
        else:
            starts = _start.listed_starts(options.starts, lowered.variables, x0)
        return _global.solve(lowered, task, self._names(), starts, options, started, self._keep)

    def _usable(self, task: Task, x0: Array, is_open: Array, options: Options) -> Array:
        """`x0`, moved into the linear constraints, and into the model's domain if that is ours to do."""
        return self._from_usable(
            lambda x: run(task, x, Options(max_iter=0), time.perf_counter()), x0, is_open, options
        ).result.x

    def _from_usable(
        self, attempt: Callable[[Array], Outcome], x0: Array, is_open: Array, options: Options
    ) -> Outcome:
        """`attempt` from `x0`, or from another start if we, not the user, put it outside the domain."""
        try:
            return attempt(x0)
        except NotFinite as error:
            failed = error.x
        lowered = self._lowered
        moved = not np.array_equal(failed, x0)
        if is_open.any() or (
            moved and _start.is_finite_at(lowered, np.clip(x0, lowered.program.lower, lowered.program.upper))
        ):
            for x in _start.other_starts(lowered, failed, is_open, options.time_limit):
                try:
                    return attempt(x)
                except NotFinite:
                    continue
        raise _start.domain_error(lowered, failed, bool(is_open.any()))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_leaves", "_lowered")}

    def _lines(self, show: Callable[[Any], str], more: str) -> list[str]:
        rest = len(self._constraints) - _SHOWN_CONSTRAINTS
        return [*map(show, self._constraints[:_SHOWN_CONSTRAINTS]), *[more.format(rest)] * (rest > 0)]

    def __repr__(self) -> str:
        lines = self._lines(repr, "and {} more")
        return repr(self._objective) + "".join(
            f"\n{'' if n else 'subject to':10} {line}" for n, line in enumerate(lines)
        )

    def _repr_latex_(self) -> str:
        aim = type(self._objective).__name__.lower()
        rows = [rf"\text{{{aim}}} \quad & {latex.to_latex(self._objective.expr)}"]
        lines = self._lines(lambda constraint: latex.to_latex(constraint._shown()), r"\text{{and {} more}}")
        rows += [("& " if n else r"\text{subject to} \quad & ") + line for n, line in enumerate(lines)]
        return r"$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$"


def minimize(
    fun: Callable[[Array], Any],
    x0: Any,
    *,
    bounds: Any = None,
    method: Method | None = None,
    tol: float | None = None,
    max_iter: float | None = None,
    max_eval: float | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iterate], object] | None = None,
    verbose: bool | None = None,
    keep_iterates: bool | None = None,
    starts: Starts | None = None,
    seed: int | np.random.Generator | None = None,
    executor: Executor | None = None,
    qp_solver: QPSolver | None = None,
    memory: int | None = None,
    epsilon: float | None = None,
    delta: float | None = None,
    c1: float | None = None,
    c2: float | None = None,
    **unknown: Never,
) -> Result:
    """Minimise a plain function. All keywords but `bounds` are those of `Problem.solve`.

    Args:
        fun: Gets an array shaped like `x0`, and returns `(value, subgradient)`.
        x0: The start.
        bounds: `(lower, upper)`, each a number, an array or None.

    Returns:
        A `Result`, whose `x` is flat.

    Example:
        >>> result = lo.minimize(lambda x: (np.abs(x - 2).sum(), np.sign(x - 2)), [0.0, 5.0])
        >>> result.status, result.x.round(4)
        ('stationary', array([2., 2.]))
    """
    options = _keywords(locals(), "fun", "x0", "bounds")
    start = np.atleast_1d(to_array(x0, "x0"))
    x = Variable(start.shape, name="x", value=start, bounds=bounds)
    return Problem(Minimize(function(fun, x))).solve(**options)
