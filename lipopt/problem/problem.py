"""What users call: an objective, a `Problem` and its two ways to solve, and `minimize`."""

import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import cached_property
from typing import Any, Literal, Never

import numpy as np
from numpy.typing import ArrayLike

from lipopt._errors import ModelTypeError
from lipopt._matrices import Array
from lipopt.expr import graph
from lipopt.expr.atoms.user import function
from lipopt.expr.comparisons import Comparison, Constraint
from lipopt.expr.data import to_array
from lipopt.expr.display import latex
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Parameter, Variable
from lipopt.expr.oracle import as_scalar
from lipopt.problem import proving, report, start
from lipopt.problem.cases import solve_each
from lipopt.problem.lowering import Lowered, Model
from lipopt.problem.solving import Solve
from lipopt.solvers.options import Options, parse_options
from lipopt.solvers.result import Iterate, Result, Status

_SHOWN_CONSTRAINTS = 10  # a printed problem only counts the rest
_DERIVED = ("_leaves", "_model", "_lowered")  # a pickle leaves these out

Method = Literal["auto", "global", "nqsn", "steepest"]
QPSolver = Literal["osqp", "piqp", "clarabel", "newton"]
Starts = int | Iterable[ArrayLike | Mapping[Variable, ArrayLike]]


def _keywords(arguments: dict[str, Any], *others: str) -> dict[str, Any]:
    """The options among a call's arguments. Unknown ones are kept, for the error that names the nearest."""
    named = {name: value for name, value in arguments.items() if name not in (*others, "unknown")}
    return named | arguments["unknown"]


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
        constraints: Comparisons made with `<=`, `>=` or `==`, and with `>>` or `<<` between matrices.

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
    def _model(self) -> Model:
        implied = [variable >> 0 for variable in self.variables() if variable._is_psd]
        return Model(
            self._objective.expr, self._objective._sign, (*self._constraints, *implied), *self._leaves
        )

    @cached_property
    def _lowered(self) -> Lowered:
        return Lowered(*self._model)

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
        given = _keywords(locals(), "self")
        started, options = time.perf_counter(), self._options(given)
        lowered = self._lowered.at([parameter._flat().copy() for parameter in self._leaves[1]])
        x0, is_open = start.initial_point(lowered.variables)
        last = self._lowered.last
        duals_before = last[1] if last is not None and np.array_equal(last[0], x0) else None
        solved = Solve(lowered, x0, is_open, self._names(), started, self._keep, duals_before).run(options)
        outcome = solved[0]
        lowered.store_point(outcome.result.x)
        result = report.result_of(lowered, solved, self._name_worst)
        report.store_duals(lowered, outcome)
        self._lowered.last = result.x.copy(), outcome.duals
        self.value, self.status = result.fun, result.status
        if options.verbose:
            print(f"{result.status}: {result.message}")
        return result

    def solve_each(
        self,
        cases: Iterable[Mapping[Parameter, Any]],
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
    ) -> list[Result]:
        """Solve once for each case. The problem, its variables and its parameters are left as they were.

        The keywords are those of `solve`, and hold for each case by itself. But an `executor` shares out the
        cases, and `verbose` draws a progress bar. Every case starts from the variables' values, so no answer
        depends on the other cases or on the executor.

        Args:
            cases: Dicts from parameters to values. A parameter that a case leaves out has its own value. A
                list is checked before anything is solved, and a generator is read as the cases are needed.

        Returns:
            A `Result` for each case, in order. Read it with `result[x]`. A case that raised an exception is
            `stalled`, has that as its `error`, and has NaN for its values. After Ctrl-C, those that were not
            done are `interrupted`.

        Example:
            >>> x, weight = lo.Variable(), lo.Parameter()
            >>> problem = lo.Problem(lo.Minimize((x - 3) ** 2 + weight * abs(x)))
            >>> [round(result[x], 4) for result in problem.solve_each({weight: w} for w in (0, 2, 8))]
            [3.0, 2.0, 0.0]
        """
        options = self._options(_keywords(locals(), "self", "cases"))
        return solve_each(self._model, self._lowered, self._names(), cases, options)

    def _options(self, given: dict[str, Any]) -> Options:
        return proving.for_integers(parse_options(given), given["method"], self._lowered)

    def _name_worst(self, violations: tuple[Array, Array]) -> str:
        """A bridge may put the names of its own model here."""
        return self._lowered.worst_constraint(violations)

    def _names(self) -> list[tuple[str, int]]:
        """The name and the size of each part of the flat vector. A bridge may give its own."""
        return [(variable._name, variable._size) for variable in self._lowered.variables]

    def _sensitivity(self, shift: Parameter) -> Array | None:
        """After a success, the Lagrangian's gradient by a parameter that is added within a nonlinear part.

        It is how the CVXPY bridge reads the vector multiplier of a cone.
        """
        lowered = self._lowered
        if lowered.last is None or (duals := lowered.last[1]) is None:
            return None
        return duals.kinks.tape[lowered.program.n + lowered.places_of(shift)].reshape(shift.shape)

    def _keep(self, x: Array) -> None:
        """Leave a run's best point in the variables, in case an exception is on its way."""
        self._lowered.store_point(x)
        report.store_duals(self._lowered, None)
        self.value = self.status = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _DERIVED}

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
    value = np.atleast_1d(to_array(x0, "x0"))
    x = Variable(value.shape, name="x", value=value, bounds=bounds)
    return Problem(Minimize(function(fun, x))).solve(**options)
