"""Formulas as text and as LaTeX."""

import re

import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser
from scipy import sparse

import lipopt as lo
from lipopt.expr.display import latex
from lipopt.expr.display.latex import to_latex

x = lo.Variable(3, name="x", value=[1, -2, 3])
X = lo.Variable((3, 3), name="X", value=np.arange(9).reshape(3, 3))
t = lo.Variable(name="t", value=2)
NAMES = {**vars(lo), "x": x, "X": X, "t": t}


@pytest.mark.parametrize(
    "source",
    [
        *(
            "norm1(abs(X @ x) - [1, 2, 3])",
            "x - (x - 1)",
            "(x + 1) * t",
            "x / (2 * t)",
            "-(x + 1)**2",
            "(-t)**2",
        ),
        *("(t**2)**3", "(-2)**t", "X @ (X * X)", "(X + 1).T[0, ::2]", "x[[0, 2]]", "X[1, 2]", "x[..., None]"),
        *("sum(X, axis=0, keepdims=True)", "max(X, axis=(0, 1))", "norm(X, 'nuc')", "reshape(X, (1, 9))"),
        *("where(((x > 0) & (x < 2)) | ~(x >= 1), x, 0)", "clip(x, None, 1)", "hstack([t, x])", "x <= 1"),
        *("concatenate([x, x], axis=None)", "sum_largest(x, 2)", "sqrt(t**2 + 1)", "minimum(x, 0)"),
    ],
)
def test_a_formula_prints_as_it_was_written(source):
    assert repr(eval(source, NAMES)) == source


def test_large_data_is_abbreviated():
    assert repr(np.ones((50, 3)) @ x) == "<array 50x3> @ x"
    assert repr(sparse.eye_array(50, 3) @ x) == "<sparse 50x3> @ x"
    assert repr(x[[0] * 99]) == "x[<99 indices>]"
    assert to_latex(np.ones((50, 3)) @ x) == r"\left[\text{array }50 \times 3\right] \, x"


@pytest.mark.parametrize(
    ("source", "typeset"),
    [
        ("norm1(abs(x) - 1)", r"\left\|\left|x\right| - 1\right\|_{1}"),
        ("(t + 1) / t", r"\frac{t + 1}{t}"),
        ("(1 / t)**2", r"\left(\frac{1}{t}\right)^{2}"),
        ("X.T**2", r"\left(X^{\top}\right)^{2}"),
        ("X[0][1:]", "{X_{0}}_{1:}"),
        ("sqrt(1e-7 * t)", r"\sqrt{1 \cdot 10^{-7} \cdot t}"),
        ("maximum(t, -1)", r"\max\left(t, -1\right)"),
        ("sum(X, axis=0)", r"\sum\left(X, \text{axis} = 0\right)"),
        ("where(t > 0, t, 0)", r"\begin{cases}t & \text{if } t > 0 \\ 0 & \text{otherwise}\end{cases}"),
        ("t * [[1, 2], [3, 4]]", r"t \cdot \begin{bmatrix}1 & 2 \\ 3 & 4\end{bmatrix}"),
        ("t <= 1", r"t \leq 1"),
        ("Variable(2, name='beta_1')[0]", r"{\beta_{1}}_{0}"),
        ("Variable(name='unit cost')", r"{\text{unit cost}}"),
    ],
)
def test_typeset_form(source, typeset):
    assert eval(source, NAMES)._repr_latex_() == f"${typeset}$"


def assert_balanced(source):
    closers, stack = {"{": "}", r"\left": r"\right", r"\begin": r"\end"}, []
    for token in re.findall(r"\\[a-zA-Z]+|\\.|.", source):
        assert token != "$"
        if token in closers:
            stack.append(closers[token])
        elif token in closers.values():
            assert stack.pop() == token
    assert not stack


def test_a_formula_cut_anywhere_still_parses(monkeypatch):
    f = lo.norm1(lo.sqrt(t) / (1 + abs(X.T[0])) ** (t / 2)) - lo.exp(lo.pos(x)[1:]) / lo.max([t, 1 / t])
    parser = MathTextParser("path")
    for limit in range(0, len(to_latex(f)), 9):
        monkeypatch.setattr(latex, "MAX_SOURCE", limit)
        assert_balanced(to_latex(f))
        assert r"\dots" in to_latex(f) or limit > 200
        parser.parse(f._repr_latex_())


@pytest.mark.parametrize(
    "grow",
    [lambda y: y * y + y, lambda y: 1 / (1 + y), lambda y: lo.where(y > 0, y, 1) ** 2, lambda y: y[None][0]],
)
def test_a_huge_formula_is_short_and_balanced(grow):
    y = t
    for _ in range(1500):
        y = grow(y)
    assert len(repr(y)) < 1500
    assert len(to_latex(y)) < 3 * latex.MAX_SOURCE
    assert_balanced(to_latex(y))


@pytest.mark.parametrize(
    "name",
    ["$x$", r"\input{f}", "<b>bold</b>", "a_b^c", "}{", "50% & #1", "x\n\n", "\\", "", "`a`", "long" * 999],
)
def test_a_name_stays_text(name):
    atom = lo.smooth_atom(name, np.sin, np.cos, np.sin)
    source = to_latex(atom(lo.Variable(2, name=name)[0]) ** 2)
    assert_balanced(source)
    assert len(source) < 400
    assert not re.search(r"[<>`\n]|(?<!\\)[%#&]", source)
    assert set(re.findall(r"\\([a-zA-Z]+)", source)) <= {
        *("text", "left", "right", "backslash", "lt", "gt", "wedge", "prime")
    }


def test_a_users_function_is_never_taken_for_an_operator():
    assert repr(lo.smooth_atom("+", np.sin, np.cos, np.sin)(t)) == "+(t)"
    assert to_latex(lo.smooth_atom("abs", np.sin, np.cos, np.sin)(t)) == r"\text{abs}\left(t\right)"
