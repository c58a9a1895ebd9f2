"""Expressions as readable text, and the walk that LaTeX shares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lipopt._matrices import Matrix, is_dense
from lipopt.expr import graph
from lipopt.expr.node import SAME, USER_NAME, ConstantNode, Label, NamedNode, Node

# Longer formulas are cut. A graph with shared parts can have a formula of exponential length.
MAX_CHARACTERS = 600
# Data with more entries is shown by its shape.
MAX_ENTRIES = 9

RELATION, LOGIC, SUM, PRODUCT, SIGN, POWER, ATOM = range(7)
INFIX = {
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!=", ">>", "<<"), RELATION),
    **dict.fromkeys("&|", LOGIC),
    **dict.fromkeys("+-", SUM),
    **dict.fromkeys("*/@", PRODUCT),
    "**": POWER,
}


@dataclass(frozen=True)
class Opening:
    """Opens a bracket. `mend` closes it if the formula is cut inside."""

    text: str
    mend: str


@dataclass(frozen=True)
class Closing:
    """Closes a bracket. If it also opens the next, as in a fraction, `reopens` mends that one."""

    text: str
    reopens: str = ""


# Text, or an operand with the weakest binding that it may have without brackets.
Token = str | Opening | Closing | tuple[Any, int]
Layout = Callable[[Any], tuple[int, list[Token]]]


def written(item: Any) -> Any:
    """The node as the user wrote it, past the reshapes and broadcasts that have no label."""
    while isinstance(item, Node) and item._args and (item._label is None or item._label.name == SAME):
        item = item._args[0] if item._label is None else item._label.operands[0]
    return item


def fenced(left: str, tokens: list[Token], right: str) -> list[Token]:
    return [Opening(left, right), *tokens, Closing(right)]


def render(root: Any, layout: Layout, brackets: tuple[str, str], limit: int, dots: str) -> str:
    """The tokens of `root`, joined. After `limit` characters come `dots` and the closing brackets."""
    text: list[str] = []
    mends: list[str] = []
    length = 0
    stack: list[Token] = [(root, RELATION)]
    while stack and length <= limit:
        token = stack.pop()
        if isinstance(token, tuple):
            binding, tokens = layout(written(token[0]))
            stack.extend(reversed(fenced(brackets[0], tokens, brackets[1]) if binding < token[1] else tokens))
            continue
        if isinstance(token, Opening):
            mends.append(token.mend)
        elif isinstance(token, Closing):
            mends[-1:] = [token.reopens] if token.reopens else []
        text.append(token if isinstance(token, str) else token.text)
        length += len(text[-1])
    return "".join([*text, dots, *reversed(mends)] if stack else text)


def number(value: float) -> str:
    return f"{value:.10g}"


def joined(items: Any, separator: str = ", ") -> list[Token]:
    tokens: list[Token] = []
    for item in items[:MAX_CHARACTERS]:  # no more can be shown
        tokens += [separator, (item, RELATION)]
    return tokens[1:]


def infix(shown: Label, symbol: str) -> tuple[int, list[Token]]:
    binding = INFIX[shown.name]
    left, right = shown.operands
    if shown.name == "**":
        return binding, [(left, ATOM), symbol, (right, SIGN)]
    if binding == LOGIC and isinstance(inner := written(left), Node) and inner._label is not None:
        return binding, [(left, binding + (inner._label.name != shown.name)), symbol, (right, binding + 1)]
    return binding, [(left, binding), symbol, (right, binding + (shown.name != "+"))]


def subscript(key: Any) -> str:
    if isinstance(key, str):  # written already
        return key
    if isinstance(key, tuple):
        return ", ".join(map(subscript, key)) or "()"
    if isinstance(key, slice):
        sides = ["" if side is None else str(side) for side in (key.start, key.stop, key.step)]
        return ":".join(sides if key.step is not None else sides[:2])
    if key is Ellipsis or key is None:
        return "..." if key else "None"
    return str(np.asarray(key).tolist()) if np.size(key) <= MAX_ENTRIES else f"<{np.size(key)} indices>"


def setting(item: Any) -> str:
    """An argument that is no expression, such as an axis or a shape. As text, it cannot change later."""
    if item is None or isinstance(item, str | int | float | slice):
        return repr(item.item() if isinstance(item, np.generic) else item)
    if isinstance(item, tuple) and len(item) <= MAX_ENTRIES:
        return f"({', '.join(map(setting, item))}{',' * (len(item) == 1)})"
    return subscript(np.asarray(item, dtype=object))


def _listed(data: Any) -> str:
    if isinstance(data, list):
        return f"[{', '.join(map(_listed, data))}]"
    if not data.imag:
        return number(data.real)
    return f"({number(data.real)}{data.imag:+.10g}j)" if data.real else f"{number(data.imag)}j"


def complex_data(data: Matrix) -> str:
    if is_dense(data) and 0 < data.size <= MAX_ENTRIES:
        return _listed(data.tolist())
    return f"<complex {'x'.join(map(str, data.shape))}>"


def _layout(item: Any) -> tuple[int, list[Token]]:
    if isinstance(item, NamedNode):
        return ATOM, [item._name]
    if isinstance(item, ConstantNode):
        if not 0 < item._size <= MAX_ENTRIES:
            kind = "array" if is_dense(item._data) else "sparse"
            return ATOM, [f"<{kind} {'x'.join(map(str, item._shape))}>"]
        item = np.asarray(graph.value_of(item)).tolist()
        if isinstance(item, list):
            return ATOM, [_listed(item)]
    if isinstance(item, float | int):
        return SIGN if item < 0 else ATOM, [number(item)]
    if not isinstance(item, Node):
        return ATOM, [str(item)]
    shown = item._label
    assert shown is not None
    first = shown.operands[0]
    if shown.name in INFIX:
        return infix(shown, "**" if shown.name == "**" else f" {shown.name} ")
    if shown.name in ("negative", "~"):
        return SIGN, ["~" if shown.name == "~" else "-", (first, POWER)]
    if shown.name in ("T", "[]"):
        return ATOM, [(first, ATOM), ".T" if shown.name == "T" else f"[{subscript(shown.operands[1])}]"]
    if shown.name == "list":
        return ATOM, fenced("[", joined(shown.operands), "]")
    options = [f", {key}={value}" for key, value in shown.options]
    return ATOM, [shown.name.removeprefix(USER_NAME), *fenced("(", [*joined(shown.operands), *options], ")")]


def to_text(root: Node) -> str:
    return render(root, _layout, ("(", ")"), MAX_CHARACTERS, " ...")
