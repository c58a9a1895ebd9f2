"""Expressions as typeset mathematics."""

import itertools
import re
from typing import Any

import numpy as np

from lipopt._matrices import is_dense
from lipopt.expr import graph
from lipopt.expr.display import printing
from lipopt.expr.display.printing import (
    ATOM,
    MAX_ENTRIES,
    POWER,
    PRODUCT,
    RELATION,
    SIGN,
    Closing,
    Opening,
    Token,
    fenced,
    joined,
)
from lipopt.expr.node import USER_NAME, ConstantNode, Label, NamedNode, Node

# Longer source is cut. It typesets to a few lines, and nests less deeply than TeX's limit of 255 groups.
MAX_SOURCE = 1200
# Longer names and settings are cut, since a token is never split.
MAX_NAME = 60

ROUND = r"\left(", r"\right)"
SYMBOLS = {
    **{"+": " + ", "-": " - ", "*": r" \cdot ", "@": r" \, ", "&": r" \wedge ", "|": r" \vee "},
    **{"<": " < ", "<=": r" \leq ", ">": " > ", ">=": r" \geq ", "==": " = ", "!=": r" \neq "},
    **{">>": r" \succeq ", "<<": r" \preceq "},
}
FENCES = {
    "abs": (r"\left|", r"\right|"),
    "sqrt": (r"\sqrt{", "}"),
    "norm1": (r"\left\|", r"\right\|_{1}"),
    "norm2": (r"\left\|", r"\right\|_{2}"),
    "norm_inf": (r"\left\|", r"\right\|_{\infty}"),
    "norm_nuc": (r"\left\|", r"\right\|_{*}"),
    "norm": (r"\left\|", r"\right\|"),
    "sum_squares": (r"\left\|", r"\right\|_{2}^{2}"),
    "pos": (r"\left(", r"\right)_{+}"),
    "neg": (r"\left(", r"\right)_{-}"),
}
FUNCTIONS = {
    **{name: "\\" + name for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "arctan")},
    **{"max": r"\max", "maximum": r"\max", "min": r"\min", "minimum": r"\min"},
    **{"sum": r"\sum", "prod": r"\prod", "sigma_max": r"\sigma_{\max}"},
    **{"lambda_max": r"\lambda_{\max}", "lambda_min": r"\lambda_{\min}"},
}
GREEK = (
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|upsilon|phi|"
    "chi|psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Upsilon|Phi|Psi|Omega"
)
MATH_NAME = re.compile(rf"(?:({GREEK})|([A-Za-z]))(?:_?([0-9]{{1,9}})|_([A-Za-z]))?")
# Renderers disagree about escapes inside \text, so these are written outside it, as symbols.
SPECIAL = {
    **{character: "\\" + character for character in "_$%&#{}"},
    **{"\\": r"\backslash ", "<": r"\lt ", ">": r"\gt ", "^": r"\wedge ", "~": r"\sim ", "|": r"\vert "},
    **{"`": r"\prime ", '"': r"\prime\prime "},
}


def text(words: str) -> str:
    """`words` as LaTeX that shows them as they are, and holds nothing that TeX or HTML would act on."""
    if len(words) > MAX_NAME:
        words = words[:MAX_NAME] + "..."
    words = "".join(character if character.isprintable() else " " for character in words)
    runs = itertools.groupby(words or " ", SPECIAL.__contains__)
    return "".join(
        "".join(SPECIAL[c] for c in run) if special else rf"\text{{{''.join(run)}}}" for special, run in runs
    )


def _name(name: str) -> str:
    """A name as one group, which can take a subscript."""
    match = MATH_NAME.fullmatch(name)
    if match is None:
        return f"{{{text(name)}}}"
    greek, letter, digits, suffix = match.groups()
    base = letter or "\\" + greek
    if digits or suffix:
        return f"{{{base}_{{{digits or suffix}}}}}"
    return letter or f"{{{base}}}"


def _number(value: float) -> str:
    mantissa, _, exponent = printing.number(value).partition("e")
    if not exponent:
        return mantissa.replace("inf", r"\infty ").replace("nan", r"\text{NaN}")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}"


def _number_layout(value: float) -> tuple[int, list[Token]]:
    source = _number(value)
    return PRODUCT if "^" in source else SIGN if value < 0 else ATOM, [source]


def _data(item: ConstantNode) -> tuple[int, list[Token]]:
    if not item._shape:
        return _number_layout(graph.value_of(item))
    if len(item._shape) > 2 or not 0 < item._size <= MAX_ENTRIES:
        kind = "array" if is_dense(item._data) else "sparse"
        sides = r" \times ".join(map(str, item._shape))
        return ATOM, [rf"\left[\text{{{kind} }}{sides}\right]"]
    rows = [[_number(entry) for entry in row] for row in np.atleast_2d(graph.value_of(item))]
    if len(item._shape) == 1:
        return ATOM, [rf"\left[{', '.join(rows[0])}\right]"]
    return ATOM, [r"\begin{bmatrix}" + r" \\ ".join(map(" & ".join, rows)) + r"\end{bmatrix}"]


def _setting(words: str) -> str:
    """An index, an axis or a shape."""
    return words if re.fullmatch(rf"[-0-9:,.()\[\] ]{{1,{MAX_NAME}}}", words) else text(words)


def _operator(shown: Label) -> tuple[int, list[Token]] | None:
    first, last = shown.operands[0], shown.operands[-1]
    if shown.name in SYMBOLS:
        return printing.infix(shown, SYMBOLS[shown.name])
    if shown.name == "/":
        above: list[Token] = [Opening(r"\frac{", r"}{\dots}"), (first, RELATION)]
        return POWER, [*above, Closing("}{", reopens="}"), (last, RELATION), Closing("}")]
    if shown.name == "**":
        return POWER, [(first, ATOM), *fenced("^{", [(last, RELATION)], "}")]
    if shown.name in ("negative", "~"):
        return SIGN, [r"\neg " if shown.name == "~" else "-", (first, POWER)]
    if shown.name == "T":
        return POWER, [(first, ATOM), r"^{\top}"]
    if shown.name == "[]":
        base: list[Token] = [(first, ATOM)]
        below = f"_{{{_setting(printing.subscript(last))}}}"
        return ATOM, [*(base if isinstance(first, NamedNode) else fenced("{", base, "}")), below]
    return None


def _call(shown: Label) -> tuple[int, list[Token]]:
    operands = joined(shown.operands)
    if shown.name == "list":
        return ATOM, fenced(r"\left[", operands, r"\right]")
    if shown.name == "where":
        condition, a, b = ((operand, RELATION) for operand in shown.operands)
        cases: list[Token] = [a, r" & \text{if } ", condition, r" \\ ", b, r" & \text{otherwise}"]
        return RELATION, fenced(r"\begin{cases}", cases, r"\end{cases}")
    if shown.name in FENCES and len(shown.operands) == 1 and not shown.options:
        left, right = FENCES[shown.name]
        return POWER if "^" in right else ATOM, fenced(left, operands, right)
    options = [rf", \text{{{key}}} = {_setting(value)}" for key, value in shown.options]
    name = FUNCTIONS.get(shown.name) or text(shown.name.removeprefix(USER_NAME))
    return POWER if shown.name in ("sum", "prod") else ATOM, [
        name,
        *fenced(ROUND[0], [*operands, *options], ROUND[1]),
    ]


def _layout(item: Any) -> tuple[int, list[Token]]:
    if isinstance(item, NamedNode):
        return ATOM, [_name(item._name)]
    if isinstance(item, ConstantNode):
        return _data(item)
    if isinstance(item, float | int):
        return _number_layout(item)
    if not isinstance(item, Node):
        return ATOM, [_setting(str(item))]
    assert item._label is not None
    return _operator(item._label) or _call(item._label)


def to_latex(root: Node) -> str:
    """The formula as LaTeX for math mode, without the dollars. It is balanced even when it is cut."""
    return printing.render(root, _layout, ROUND, MAX_SOURCE, r" \dots ")
