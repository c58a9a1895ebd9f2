"""What a solve returns."""

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any, Literal, Protocol

import numpy as np

from lipopt._errors import ModelError
from lipopt._extras import require
from lipopt._matrices import Array
from lipopt._pickling import Portable


class Status(StrEnum):
    """Why a run ended. Only `stationary` is a success. Each status compares equal to its string.

    Example:
        >>> x = lo.Variable(value=5)
        >>> result = lo.Problem(lo.Minimize(abs(x))).solve()
        >>> result.status is lo.Status.STATIONARY, result.status == "stationary"
        (True, True)
    """

    STATIONARY = "stationary"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration_limit"
    EVALUATION_LIMIT = "evaluation_limit"
    TIME_LIMIT = "time_limit"
    UNBOUNDED = "unbounded"
    INFEASIBLE = "infeasible"
    INTERRUPTED = "interrupted"

    def __repr__(self) -> str:
        return repr(self.value)


Optimality = Literal["global", "directional", "clarke"]

SUCCESSES: dict[Optimality, str] = {
    "global": "Found the global optimum: the point is stationary, and the model is convex.",
    "directional": "Found a stationary point from which no feasible direction descends, on any branch of its "
    "kinks. This is a local result; starts=20 may find a better one.",
    "clarke": "Found a stationary point: a short vector lies in the epsilon-subdifferential there. Not every "
    "branch of its kinks could be checked. This is a local result; starts=20 may find a better one.",
}
MESSAGES = {
    Status.STALLED: "Found no further descent, but no evidence of a stationary point either. Check that "
    "the model is continuous and has a finite slope here, and that any subgradient you supply is right; or "
    "try another start.",
    Status.ITERATION_LIMIT: "Stopped at the iteration limit. Solve again to go on, or raise max_iter.",
    Status.EVALUATION_LIMIT: "Stopped at the evaluation limit. Solve again to go on, or raise max_eval.",
    Status.TIME_LIMIT: "Stopped at the time limit. Solve again to go on, or raise time_limit.",
    Status.UNBOUNDED: "The objective kept improving while it or the variables grew without bound. Check its "
    "sign, or add the missing bound or constraint.",
    Status.INFEASIBLE: "No step reduces the constraints' violation further. The verdict is local: a feasible "
    "point may lie elsewhere, so check the constraints, or try starts=20.",
    Status.INTERRUPTED: "Stopped on request, at the best point so far. Solve again to go on.",
}


@dataclass(frozen=True, eq=False)
class Iterate:
    """One row of the history, and what a callback gets. Row 0 is the start.

    Attributes:
        nit, nfev, time: The iterations, evaluations and seconds so far.
        fun: The objective's value.
        step: The length of the step that led here.
        stationarity: The length of the vector that gave the step's direction.
        epsilon: The radius that this vector was drawn from.
        pieces: The subgradients in the bundle, or the active pieces that shared weight.
        violation: The most that any constraint is broken by.
        x: The flat point. In the history it is None unless the iterates are kept.

    Example:
        >>> x = lo.Variable(value=5)
        >>> start = lo.Problem(lo.Minimize(abs(x - 1))).solve().history[0]
        >>> start.fun, start.x
        (4.0, array([5.]))
    """

    nit: int
    fun: float
    step: float
    stationarity: float
    epsilon: float
    pieces: int
    violation: float
    nfev: int
    time: float
    x: Array | None


class History(Portable, list[Iterate]):
    """The iterates of a run. `history["fun"]` gives one field of them all, as an array."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in Iterate.__dataclass_fields__:
                raise KeyError(
                    f"The history has no {key!r}. It has {', '.join(Iterate.__dataclass_fields__)}."
                )
            return np.array([getattr(row, key) for row in self])
        return super().__getitem__(key)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each iterate. Column "x" is there if the iterates were kept."""
        names = [f.name for f in fields(Iterate) if f.name != "x" or (self and self[0].x is not None)]
        return require("pandas").DataFrame({name: [getattr(row, name) for row in self] for name in names})

    def __repr__(self) -> str:
        return f"<History of {len(self)} iterates>"


class _Snapshot(Protocol):
    """What a result remembers of its model."""

    def value_of(self, item: Any) -> Any: ...

    def sensitivity(self, parameter: Any) -> Any: ...


@dataclass(eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of a solve. `result[x]` is its value of a variable or an expression.

    Attributes:
        x: The best point found, with the variables flat in order of creation.
        fun: The objective's value there.
        success, status, message: Whether the point is stationary, why the run ended, and what to do next.
        optimality: What a success rests on, and None otherwise. "global": the model is provably convex, or
            `bound` meets the value. "directional": no feasible direction descends, on any tied branch.
            "clarke": only a short vector was found, since kinks were sampled or the ties were too many to
            decide.
        bound: The best proved bound on the optimum: below it for `Minimize`, and above it for `Maximize`.
            It is infinite where nothing is proved.
        stationarity: The length of the shortest vector found in the epsilon-subdifferential.
        epsilon: The radius that `stationarity` holds for.
        violation: The most that any constraint is broken by.
        nit, nfev, time: The iterations, evaluations and seconds taken.
        history: An `Iterate` for the start and for each iteration. `history["fun"]` is one column.
        method: The method that ran.
        qp_counts: How many direction QPs each QP solver solved.
        runs: After a multistart, each start's `Result`, or the exception that ended it.
        error: The exception that ended a case of `solve_each`, and None otherwise.

    Example:
        >>> x = lo.Variable()
        >>> result = lo.Problem(lo.Minimize(lo.norm1(x - [1, 2, 7]))).solve()
        >>> result.success, result.x.round(4), round(result.fun, 4)
        (True, array([2.]), 6.0)
    """

    x: Array
    fun: float
    status: Status
    message: str
    nit: int
    nfev: int
    stationarity: float
    epsilon: float
    violation: float
    time: float
    history: History
    method: str
    qp_counts: dict[str, int]
    runs: Sequence[Any] = ()
    optimality: Optimality | None = None
    bound: float = -np.inf
    _activity: Callable[[], str] | None = field(default=None)
    error: Exception | None = None
    _snapshot: _Snapshot | None = field(default=None)

    __iter__ = None  # which `__getitem__` would imply

    @property
    def success(self) -> bool:
        return self.status == Status.STATIONARY

    def _remembered(self) -> _Snapshot:
        if self._snapshot is None:
            raise ModelError("This result is from an earlier release, and knows no variables. Use result.x.")
        return self._snapshot

    def __getitem__(self, expression: Any) -> Any:
        """The value of a variable or an expression at this point, with this solve's parameters."""
        return self._remembered().value_of(expression)

    def sensitivity(self, parameter: Any) -> Any:
        """The slope of the optimal value by a parameter. It comes from the multipliers, with no new solve.

        Where the optimal value has a kink, the multipliers are not unique, and this is one subgradient.

        Args:
            parameter: A `Parameter` of the objective or of any constraint.

        Returns:
            A number or an array shaped like it.

        Raises:
            ModelError: The solve did not succeed, or the parameter is not the problem's.

        Example:
            >>> x, stock = lo.Variable(), lo.Parameter(value=2)
            >>> result = lo.Problem(lo.Maximize(3 * lo.minimum(x, 5)), [x <= stock]).solve()
            >>> round(result[x], 4), round(result.sensitivity(stock), 4)
            (2.0, 3.0)
        """
        if not self.success:
            raise ModelError(f"Only an optimum has a sensitivity, and this solve ended as {self.status}.")
        return self._remembered().sensitivity(parameter)

    def explain(self) -> str:
        """In words: why the run stopped, and which kinks and constraints are active, with their weights."""
        lines = [
            f"{self.status.value}, after {self.nit} iterations and {self.nfev} evaluations, "
            f"at f = {self.fun:.10g}.",
            self.message,
        ]
        if np.isfinite(self.stationarity):
            lines.append(
                f"The subgradients within {self.epsilon:.2g} of the point, with the active constraints' "
                f"normals, combine to a vector of length {self.stationarity:.2g}."
            )
        return "\n".join([*lines, *([self._activity()] if self._activity else [])])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_activity": None}  # it holds the model, which may be large or unpicklable

    def _summary(self) -> dict[str, str]:
        summary = {
            "status": self.status.value,
            **({"optimality": self.optimality} if self.optimality else {}),
            "message": self.message,
            "fun": f"{self.fun:.10g}",
            **({"bound": f"{self.bound:.10g}"} if self.method == "global" else {}),
            "x": np.array2string(self.x, threshold=8, precision=6, max_line_width=200),
            "stationarity": f"{self.stationarity:.2g} within epsilon = {self.epsilon:.2g}",
            "violation": f"{self.violation:.2g}",
            "nit": str(self.nit),
            "nfev": str(self.nfev),
            "time": f"{self.time:.3g} s",
        }
        return summary | ({"runs": str(len(self.runs))} if self.runs else {})

    def __repr__(self) -> str:
        return "\n".join(f"{name:>12}: {text}" for name, text in self._summary().items())

    def _repr_html_(self) -> str:
        cell = '<tr><th>{}</th><td class="tex2jax_ignore mathjax_ignore" style="text-align:left">{}</td></tr>'
        return f"<table>{''.join(cell.format(k, html.escape(v)) for k, v in self._summary().items())}</table>"
