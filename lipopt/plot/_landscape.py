"""Pictures of a function of one or two unknowns, and of the paths that runs take over it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lipopt._errors import ModelError, ModelTypeError
from lipopt._matrices import Array
from lipopt.expr.leaves import Variable
from lipopt.expr.oracle import as_scalar
from lipopt.plot import _style, _survey
from lipopt.plot._runs import run_labels
from lipopt.plot._style import Axes
from lipopt.plot._survey import Survey
from lipopt.problem import Problem
from lipopt.solvers.result import Result

BANDS = 14
SHADES = ("#FFFDF2", "#DCECEF", "#9DBFD6")  # from low to high: pale, so that every line's colour reads on it
KINK_COLOUR = _style.VERMILION
KINK_POINT: dict[str, Any] = {"marker": "D", "markersize": 5, "linestyle": "", "color": KINK_COLOUR}
PATH_COLOURS = (_style.INK, _style.BLUE, _style.GREEN, _style.PURPLE, _style.ORANGE)  # none is the kinks'
FORBIDDEN: dict[str, Any] = {"facecolor": _style.GREY, "alpha": 0.45, "linewidth": 0}
EQUALITY: dict[str, Any] = {"color": _style.GREEN, "linestyle": "--", "linewidth": 1.5}


def _curve(ax: Axes, found: Survey) -> list[Any]:
    """Draw a function of one unknown, and return the legend's entries."""
    (ticks,), places = found.ticks, found.kinks.points[:, 0]
    x, y = np.append(ticks, places), np.append(found.values, found.heights)
    ax.plot(np.sort(x), y[x.argsort()], color=_style.SKY, linewidth=2.5, label="f")
    _style.grid(ax)
    entries: list[Any] = []
    if places.size:
        entries += ax.plot(places, found.heights, label="kink", zorder=3, **KINK_POINT)
    if (broken := ~(found.excess <= 0)).any():
        ax.fill_between(ticks, 0, 1, where=broken.tolist(), transform=ax.get_xaxis_transform(), **FORBIDDEN)
    for excess in found.equalities:
        for i in np.flatnonzero((excess[:-1] * excess[1:] <= 0) & (excess[:-1] != excess[1:])):
            share = excess[i] / (excess[i] - excess[i + 1])
            ax.axvline(ticks[i] + share * (ticks[i + 1] - ticks[i]), **EQUALITY)
    return entries


def _levels(values: Array) -> Array:
    """Halfway between even steps in value and even steps in area, so that a valley's floor shows too."""
    known = values[np.isfinite(values)]
    low, high = known.min(), known.max()
    if high - low <= BANDS**2 * np.spacing(max(abs(low), abs(high))):
        return low + max(abs(low), 1.0) * np.array([-1.0, 1.0])
    shares = np.linspace(0, 1, BANDS + 1)
    return np.unique((np.quantile(known, shares**2) + low + (high - low) * shares**2) / 2)


def _contours(ax: Axes, found: Survey) -> list[Any]:
    """Draw a function of two unknowns, and return the legend's entries."""
    x, y = found.ticks
    colors, levels = _style.matplotlib("colors"), _levels(found.values)
    shades = colors.LinearSegmentedColormap.from_list("shades", SHADES)
    bands = ax.contourf(x, y, found.values.T, levels, cmap=shades, norm=colors.BoundaryNorm(levels, shades.N))
    ax.contour(bands, colors=_style.BLUE, linewidths=0.5, linestyles="solid", alpha=0.4)
    ax.figure.colorbar(bands, ax=ax, format="{x:.4g}", label="f")
    entries: list[Any] = []
    if len(segments := found.kinks.segments):
        broken_line = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        entries += ax.plot(
            *broken_line.T, color=KINK_COLOUR, linewidth=1.6, solid_capstyle="round", label="kink"
        )
    if len(found.kinks.points):
        entries += ax.plot(*found.kinks.points.T, label="apex", **KINK_POINT)
    if (found.excess > 0).any():
        ax.contourf(x, y, found.excess.T, [0, np.inf], colors=_style.GREY, alpha=FORBIDDEN["alpha"])
    for excess in found.equalities:
        if (excess < 0).any() and (excess > 0).any():
            ax.contour(x, y, excess.T, [0], colors=EQUALITY["color"], linestyles=EQUALITY["linestyle"])
    return entries


def _draw(ax: Axes, found: Survey, window: Array, names: list[str], title: object) -> list[Any]:
    entries = (_curve if len(names) == 1 else _contours)(ax, found)
    forbids = bool((found.excess > 0).any())
    tools: list[tuple[Any, Any]] = [(ax.axvspan, ax.set_xlim), (ax.axhspan, ax.set_ylim)]
    for (low, high), ticks, (span, limit) in zip(window, found.ticks, tools):
        for start, stop in ((low, ticks[0]), (ticks[-1], high)):
            if start < stop:
                span(start, stop, **FORBIDDEN)
                forbids = True
        limit(low, high)
    if forbids:
        entries.append(_style.matplotlib("patches").Patch(label="infeasible", **FORBIDDEN))
    if len(found.equalities):
        entries.append(_style.matplotlib("lines").Line2D([], [], label="equality", **EQUALITY))
    _style.label(ax, names[0], names[1] if len(names) > 1 else "f", title)
    return entries


def _chosen(over: Any) -> list[Variable]:
    variables = list(over) if isinstance(over, list | tuple) else [over]
    if not all(isinstance(v, Variable) for v in variables) or len(set(map(id, variables))) < len(variables):
        raise ModelTypeError(f"over must be a whole Variable or a list of different ones, not {over!r}.")
    return variables


def function(
    expr: Any, over: Any = None, *, limits: Any = None, resolution: int | None = None, ax: Axes | None = None
) -> Axes:
    """The graph of a function of one unknown, or the contours of one of two, with its kinks marked.

    Args:
        expr: A scalar expression.
        over: The variable, or the list of them, to vary. The rest keep their values.
        limits: (low, high), or such a pair for each unknown.
        resolution: The number of points along an axis.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> from lipopt import plot
        >>> x = lo.Variable(name="x")
        >>> plot.function(abs(abs(x) - 1), limits=(-2, 2)).get_xlabel()
        'x'
    """
    scalar = as_scalar(expr, "An expression to draw")
    variables = [each._stored() for each in (scalar.variables() if over is None else _chosen(over))]
    names = _survey.entry_names(variables, "Choose the variables to vary with over=.")
    window = (
        _survey.window_around_values(variables)
        if limits is None
        else _survey.checked_window(limits, len(names))
    )
    found = _survey.survey(scalar, [], variables, window, resolution)
    ax = _style.axes(ax)
    _style.legend(ax, _draw(ax, found, window, names, scalar))
    return ax


def _track(result: Result, dimension: int) -> Array:
    """A row for each iterate, and last the answer: the point, then the objective."""
    if result.x.size != dimension:
        raise ModelError(
            f"The result has {result.x.size} unknowns and the problem {dimension}. Give its own problem."
        )
    if any(row.x is None for row in result.history):
        raise ModelError("The run kept no iterates. Solve with keep_iterates=True.")
    return np.array([np.append(row.x, row.fun) for row in (*result.history, result)])


def path(
    problem: Problem,
    result: Result,
    *others: Result,
    labels: Sequence[str] | None = None,
    limits: Any = None,
    resolution: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The iterates of one or more runs, over the objective with its kinks and the infeasible region.

    A circle marks each start and a star each answer.

    Args:
        problem: A problem in one or two unknowns.
        result, *others: Its results.
        labels: A name for each result.
        limits, resolution: As for `function`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> from lipopt import plot
        >>> problem = lo.Problem(lo.Minimize(lo.norm1(lo.Variable(2, value=[2, 1]))))
        >>> ax = plot.path(problem, problem.solve(), resolution=30)
    """
    if not isinstance(problem, Problem):
        raise ModelTypeError(f"path takes a Problem and then its results, not {type(problem).__name__}.")
    results, variables = (result, *others), [each._stored() for each in problem.variables()]
    run_names = run_labels(results, labels)
    names = _survey.entry_names(variables, "Use convergence(result) for a larger problem.")
    tracks = [_track(each, len(names)) for each in results]
    window = (
        _survey.window_around_path(np.vstack(tracks)[:, :-1], variables)
        if limits is None
        else _survey.checked_window(limits, len(names))
    )
    found = _survey.survey(problem.objective.expr, problem.constraints, variables, window, resolution)
    ax = _style.axes(ax)
    entries, lines = _draw(ax, found, window, names, problem.objective), []
    for number, (track, name) in enumerate(zip(tracks, run_names)):
        x, y = track.T[:2]
        colour = PATH_COLOURS[number % len(PATH_COLOURS)]
        style: dict[str, Any] = _style.series(number) | {"color": colour, "linewidth": 1.4, "zorder": 4}
        lines += ax.plot(x, y, marker="o", markersize=3.5, label=name, **style)
        ax.plot(x[0], y[0], "o", color=colour, markerfacecolor="white", markersize=8, zorder=5)
        ax.plot(x[-1], y[-1], "*", color=colour, markeredgecolor="white", markersize=15, zorder=5)
    _style.legend(ax, [*lines, *entries])
    return ax
