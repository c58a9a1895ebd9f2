"""What every picture shares: its axes, colours, labels and legend."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from lipopt._errors import ModelTypeError
from lipopt._extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any  # so that the annotations can be read without Matplotlib

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
INK, GREY = "#1A1A1A", "#8A8A8A"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INK)
DASHES = ("-", "--", "-.", ":")  # a second cue, for print in grey
# Keeps a user's text from being read as mathtext or TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
LONGEST_LABEL = 64  # characters that fit across a figure of the default size


def matplotlib(module: str) -> Any:
    return require(f"matplotlib.{module}", "plot")


def axes(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is None:
        return matplotlib("pyplot").subplots(layout="constrained")[1]
    if not isinstance(ax, matplotlib("axes").Axes):
        raise ModelTypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    return ax


def series(number: int) -> dict[str, Any]:
    """The colour and dashes of the `number`th line."""
    return {
        "color": COLOURS[number % len(COLOURS)],
        "linestyle": DASHES[number % len(DASHES)],
        "linewidth": 2,
    }


def shortened(text: object) -> str:
    text = str(text)
    return text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 1] + "…"


def label(ax: Axes, x: str, y: str, title: object = None) -> None:
    ax.set_xlabel(shortened(x), **PLAIN)
    ax.set_ylabel(shortened(y), **PLAIN)
    if title is not None:
        ax.set_title(shortened(title), fontsize="medium", **PLAIN)


def grid(ax: Axes) -> None:
    ax.grid(color=GREY, alpha=0.25, linewidth=0.6)
    ax.set_axisbelow(True)


def legend(ax: Axes, handles: Sequence[Any], loc: Any = "best") -> None:
    """A legend of the handles' labels. They are set afterwards, so that one may start with an underscore."""
    if not handles:
        return
    box = ax.legend(handles, ["entry"] * len(handles), loc=loc, fontsize="small", framealpha=0.92)
    for text, handle in zip(box.get_texts(), handles):
        text.set(text=shortened(handle.get_label()), **PLAIN)
