"""Pictures that compare runs and solvers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lipopt._errors import ModelError, ModelTypeError, OptionError
from lipopt._matrices import EPS, Array
from lipopt.expr.data import to_number
from lipopt.plot import _style
from lipopt.plot._style import Axes
from lipopt.solvers.result import Result

ABSCISSAE = {"nit": "iteration", "nfev": "evaluations", "time": "time (s)"}
PROFILE_MARGIN = 1.08  # the power of the worst ratio that the axis runs to, so that the last step shows


def run_labels(results: Sequence[Result], labels: Sequence[str] | None) -> list[str]:
    """A name for each run, once it is known to be one."""
    for result in results:
        if not isinstance(result, Result):
            raise ModelTypeError(f"Expected the Result that solve() returns, not {type(result).__name__}.")
    if labels is None:
        methods = [result.method for result in results]
        return [m if methods.count(m) == 1 else f"{m}, run {n}" for n, m in enumerate(methods, 1)]
    labels = [labels] if isinstance(labels, str) else list(labels)
    if len(labels) != len(results):
        raise OptionError(f"There are {len(results)} results but {len(labels)} labels. Give one for each.")
    return labels


def _best(results: Sequence[Result]) -> float:
    """The best final value. Runs that ended higher than they began, all told, were maximising."""
    runs = [result for result in results if result.success] or results
    sign = -1 if sum(result.fun - result.history[0].fun for result in results) > 0 else 1
    return sign * min(sign * result.fun for result in runs)


def convergence(
    *results: Result,
    labels: Sequence[str] | None = None,
    optimum: float | None = None,
    against: str = "nit",
    ax: Axes | None = None,
) -> Axes:
    """Each run's distance in value from `optimum`, on a log scale.

    Args:
        *results: The runs.
        labels: A name for each.
        optimum: By default the best final value. A distance below rounding is drawn at rounding.
        against: "nit", "nfev" or "time".
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> from lipopt import plot
        >>> result = lo.Problem(lo.Minimize(lo.norm1(lo.Variable(2, value=[2, 1])))).solve()
        >>> plot.convergence(result, optimum=0, against="nfev").get_yscale()
        'log'
    """
    if not results:
        raise ModelError("convergence needs at least one result, as in convergence(problem.solve()).")
    names = run_labels(results, labels)
    if not isinstance(against, str) or against not in ABSCISSAE:
        raise OptionError(f"against={against!r} is unknown. Use one of {', '.join(map(repr, ABSCISSAE))}.")
    target = _best(results) if optimum is None else to_number(optimum, "optimum")
    gaps = [np.abs(result.history["fun"] - target) for result in results]
    floor = EPS * (max(abs(target), min(gap[0] for gap in gaps)) or 1.0)
    ax = _style.axes(ax)
    lines = []
    for number, (result, gap, name) in enumerate(zip(results, gaps, names)):
        style = _style.series(number) | {"marker": "o", "markevery": [-1], "markersize": 5, "label": name}
        lines += ax.semilogy(result.history[against], np.maximum(gap, floor), **style)
    if against != "time":
        ax.xaxis.set_major_locator(
            _style.matplotlib("ticker").MaxNLocator("auto", integer=True, steps=[1, 2, 5])
        )
    _style.label(ax, ABSCISSAE[against], "|f − best f found|" if optimum is None else "|f − optimum|")
    _style.grid(ax)
    _style.legend(ax, lines)
    return ax


def _cost_table(costs: Any) -> Array:
    """A row for each solver, with infinity for a failure."""
    if not hasattr(costs, "items"):
        raise ModelTypeError(
            'costs must map each solver to its costs, as in {"a": [1, 4], "b": [2, np.inf]}.'
        )
    try:
        rows = [np.array(row, dtype=float) for _, row in costs.items()]
    except (TypeError, ValueError) as error:
        raise ModelTypeError(
            "Each solver's costs must be a list of numbers, one for each problem."
        ) from error
    if not rows or any(row.ndim != 1 or not row.size or row.size != rows[0].size for row in rows):
        shapes = [row.shape for row in rows]
        raise ModelError(f"Every solver needs one cost for each of the same problems, not shapes {shapes}.")
    table = np.array(rows)
    if (table < 0).any():
        raise ModelError("A cost cannot be negative. Mark a failure with inf or NaN.")
    return np.where(np.isnan(table), np.inf, table)


def performance_profile(costs: Mapping[str, Any], ax: Axes | None = None) -> Axes:
    """Dolan and Moré's profile: the share of problems that each solver solves within a factor of the best.

    Args:
        costs: Maps a solver's name to its cost on each problem, with inf or NaN for a failure.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> from lipopt import plot
        >>> ax = plot.performance_profile({"ours": [1, 4, 2], "theirs": [2, 3, np.inf]})
    """
    table = _cost_table(costs)
    best = table.min(axis=0)
    with np.errstate(all="ignore"):
        ratios = np.where(np.isinf(table), np.inf, np.where(table == best, 1.0, table / best))
    end = ratios[np.isfinite(ratios)].max(initial=2.0) ** PROFILE_MARGIN
    ax = _style.axes(ax)
    lines = []
    for number, ((name, _), row) in enumerate(zip(costs.items(), ratios)):
        factors = np.unique([1.0, *row[np.isfinite(row)], end])
        shares = np.searchsorted(np.sort(row), factors, side="right") / row.size
        lines += ax.step(factors, shares, where="post", label=str(name), **_style.series(number))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, end), ylim=(-0.02, 1.02))
    _style.label(ax, "cost, as a multiple of the best solver's", "share of problems solved")
    _style.grid(ax)
    _style.legend(ax, lines)
    return ax
