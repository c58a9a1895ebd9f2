"""The tools that look into a library find what they look for, and change nothing by looking."""

import inspect
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import lipopt as lo
from lipopt import problems

PUBLIC = {name: getattr(lo, name) for name in [*lo.__all__, "abs", "compile", "max", "min", "sum"]}
PUBLIC |= {"StandardProblem": problems.StandardProblem, "get": problems.get}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_source_is_found(name):
    opening = f"class {name}" if inspect.isclass(PUBLIC[name]) else "def "
    assert opening in inspect.getsource(PUBLIC[name])


def test_type_hints_resolve():
    members = [member for item in PUBLIC.values() if inspect.isclass(item) for member in vars(item).values()]
    methods = [getattr(member, "fget", member) for member in members]
    hints = {
        item: typing.get_type_hints(item) for item in [*PUBLIC.values(), *filter(inspect.isfunction, methods)]
    }
    assert hints[lo.Expression.__le__]["return"] is lo.Constraint
    assert hints[lo.Expression.subgradient]["x"] is lo.Variable
    assert hints[lo.Result]["status"] is lo.Status


def test_asking_every_module_for_a_name_imports_nothing():
    code = """if True:
        import sys, lipopt
        ours = [module for name, module in sys.modules.items() if name.startswith("lipopt")]
        before = set(sys.modules)
        assert not any(hasattr(module, name) for module in ours for name in ("_ipython_", "pytest_plugins"))
        assert set(sys.modules) == before
    """
    run = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], capture_output=True)
    assert run.returncode == 0, run.stderr
