"""The picture of a subdifferential, in the space of gradients."""

from __future__ import annotations

from typing import Any

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.leaves import Variable
from lipopt.expr.oracle import as_scalar, place_of
from lipopt.plot import _style
from lipopt.plot._style import Axes
from lipopt.plot._survey import entry_names

MOST_MARKED = 24  # vertices; more would hide the outline of a round set
MARGIN = 0.2  # around what is drawn, as a share of its extent


def _in_plane(points: Array) -> Array:
    return np.pad(points, ((0, 0), (0, 2 - points.shape[1])))


def _arrow(ax: Axes, tip: Array, colour: str, dashes: str, label: str) -> Any:
    head = {"arrowstyle": "-|>", "mutation_scale": 18, "color": colour, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", tuple(tip), tuple(0.99 * tip), arrowprops=head, zorder=4)
    return ax.plot([0, tip[0]], [0, tip[1]], color=colour, linestyle=dashes, linewidth=2, label=label)[0]


def subdifferential(expr: Any, x: Variable, epsilon: float = 0.0, *, ax: Axes | None = None) -> Axes:
    """The set `expr.subdifferential(x, epsilon)`, its shortest vector v and the descent direction -v.

    Args:
        expr: A scalar expression.
        x: A variable of one or two entries, at whose value the set is taken.
        epsilon: If positive, the set holds all subgradients within this distance.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> from lipopt import plot
        >>> x = lo.Variable(2, value=[0, 1])
        >>> ax = plot.subdifferential(lo.norm1(x), x)
    """
    scalar = as_scalar(expr, "An expression with a subdifferential")
    place_of(x, [])
    names = entry_names([x._stored()], "Print expr.subdifferential(x).vertices instead.")
    found = scalar.subdifferential(x, epsilon)
    corners, (shortest,) = (
        _in_plane(found.vertices),
        _in_plane(x._checked(found.min_norm(), "v").reshape(1, -1)),
    )
    offsets = corners - corners.mean(axis=0)
    corners = corners[np.arctan2(offsets[:, 1], offsets[:, 0]).argsort()]
    name = ("ε-" if epsilon else "") + "subdifferential" + ("" if found.exact else " (inner approximation)")

    ax = _style.axes(ax)
    ax.fill(*corners.T, color=_style.SKY, alpha=0.35, linewidth=0)
    outline: dict[str, Any] = {"marker": "o" if len(corners) <= MOST_MARKED else "", "color": _style.BLUE}
    entries = ax.plot(*np.vstack([corners, corners[0]]).T, linewidth=2.5, label=name, **outline)
    if found.contains(0):
        entries += ax.plot(0, 0, "*", color=_style.VERMILION, markersize=14, label="0 is inside: stationary")
    else:
        entries.append(_arrow(ax, shortest, _style.VERMILION, "-", "shortest vector v"))
        entries.append(_arrow(ax, -shortest, _style.GREEN, "--", "descent direction −v"))
        ax.plot(0, 0, "o", color=_style.INK, markersize=4)

    shown = np.vstack([corners, -shortest])
    room = MARGIN * (np.ptp(shown, axis=0).max() or 1.0)
    ax.update_datalim([shown.min(axis=0) - room, shown.max(axis=0) + room])
    ax.set_aspect("equal", adjustable="datalim")  # so that v is seen to meet the set at a right angle
    ax.axhline(0, color=_style.GREY, linewidth=0.8, zorder=1)
    ax.axvline(0, color=_style.GREY, linewidth=0.8, zorder=1)
    if len(names) == 1:
        ax.set_yticks([])
    point = ", ".join(f"{entry:.4g}" for entry in np.ravel(x.value))
    across, up, *_ = [*(f"slope along {each}" for each in names), ""]
    _style.label(ax, across, up, f"at {x.name} = ({point})" if x.shape else f"at {x.name} = {point}")
    _style.grid(ax)
    _style.legend(ax, entries)
    return ax
