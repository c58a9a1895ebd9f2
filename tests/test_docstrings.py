"""What `help()` and an editor show: docstrings whose examples run, and options that are real keywords."""

import ast
import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import lipopt as lo
from lipopt import plot, problems
from lipopt.solvers.options import Options

matplotlib.use("Agg")


def examples_in(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ">>>" in (
            text := ast.get_docstring(node) or ""
        ):
            name = f"{path.stem}.{getattr(node, 'name', '__doc__')}"
            yield doctest.DocTestParser().get_doctest(text, {}, name, str(path), getattr(node, "lineno", 0))


EXAMPLES = [
    example for path in sorted(Path(lo.__file__).parent.rglob("*.py")) for example in examples_in(path)
]
PUBLIC = {name: getattr(lo, name) for name in [*lo.__all__, "abs", "compile", "max", "min", "sum"]}
ENTRY_POINTS = [
    *(item for item in PUBLIC.values() if inspect.isclass(item) and not issubclass(item, Exception)),
    *(lo.minimize, lo.compile, lo.function, lo.smooth_atom, lo.as_expression, lo.Problem.solve),
    *(lo.Expression.subgradient, lo.Expression.subdifferential, lo.Expression.to_sympy),
    *(lo.from_sympy, problems.get, *(getattr(plot, name) for name in plot.__all__)),
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_prints_what_it_shows(example):
    example.globs = {"lo": lo, "np": np}
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    plt.close("all")
    assert not outcome.failed, "".join(report)


def test_every_public_name_has_a_docstring():
    assert not [name for name, item in PUBLIC.items() if not item.__doc__]


@pytest.mark.parametrize("item", ENTRY_POINTS, ids=lambda item: item.__qualname__)
def test_an_entry_point_has_an_example_that_is_run(item):
    assert inspect.getdoc(item) in [example.docstring for example in EXAMPLES]


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.annotation for each in parameters if each.kind == each.KEYWORD_ONLY}


def test_solve_and_minimize_name_every_option():
    options = {field.name for field in dataclasses.fields(Options)}
    assert set(keywords(lo.Problem.solve)) == options
    assert keywords(lo.Problem.solve).items() <= keywords(lo.minimize).items()
    assert options <= set(re.findall(r"(\w+)[,:]", lo.Problem.solve.__doc__))


@pytest.mark.parametrize("name", ["maxiter", "unknown", "options"])
def test_an_unknown_option_is_named(name):
    with pytest.raises(lo.OptionError, match=f"no option '{name}'"):
        lo.Problem(lo.Minimize(abs(lo.Variable()))).solve(**{name: None})
    with pytest.raises(TypeError, match=f"no option '{name}'"):
        lo.minimize(lambda x: (x @ x, 2 * x), [1.0], **{name: 3})


def test_none_stands_for_every_default():
    result = lo.minimize(lambda x: (x @ x, 2 * x), [1.0], **dict.fromkeys(keywords(lo.minimize)))
    assert (result.method, result.success) == ("auto", True)
