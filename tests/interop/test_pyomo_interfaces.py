"""What Pyomo expects of a solver: suffixes, keywords, the command line and the newer interface."""

import importlib.metadata
import io
import json
import tomllib
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import check_available_solvers
from pyomo.scripting import pyomo_main
from pyomo.version import version_info

import lipopt as lo
import lipopt.interop.pyomo

MODEL = """
import pyomo.environ as pyo
model = pyo.ConcreteModel()
model.x, model.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
model.need = pyo.Constraint(expr=model.x + model.y >= 1)
model.room = pyo.Constraint(expr=(-1, model.x, 9))
model.cost = pyo.Objective(expr=2 * abs(model.x) + 5 * model.y)
"""


def near(expected):
    return pytest.approx(expected, rel=1e-6, abs=1e-6)


def importing(model, *names):
    for name in names:
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return model


def solved(model, **keywords):
    results = pyo.SolverFactory("lipopt").solve(model, **keywords)
    pyo.assert_optimal_termination(results)
    return results


@pytest.fixture
def m():
    exec(MODEL, names := {})
    return names["model"]


def boxed_program(seed, sense):
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=lambda m, i: (-1 - i, 1) if i else (0.1, 0.1))
    m.rows = pyo.Constraint(range(3), rule=lambda m, i: random.normal(size=6) @ list(m.x.values()) <= 1)
    m.cost = pyo.Objective(expr=random.normal(size=6) @ list(m.x.values()), sense=sense)
    return importing(m, "rc", "dual")


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("seed", range(3))
def test_reduced_costs_match_highs(seed, sense):
    ours, theirs = boxed_program(seed, sense), boxed_program(seed, sense)
    solved(ours)
    pyo.SolverFactory("appsi_highs").solve(theirs)
    for suffix, part in (("rc", "x"), ("dual", "rows")):
        mine, other = ([m.component(suffix)[c] for c in m.component(part).values()] for m in (ours, theirs))
        assert mine == near(other)


def test_a_reduced_cost_beside_a_kink_is_the_rate_of_change_with_the_bound(m):
    m.cost.expr = 3 * abs(m.x - m.y) + (m.x + 2) ** 2
    m.x.setlb(None)
    m.y.setlb(-1)
    m.need.deactivate()
    m.room.deactivate()
    solved(importing(m, "rc"))
    assert (m.x.value, m.rc[m.x], m.rc[m.y]) == near((-1, 0, 2))
    pyo.SolverFactory("lipopt").solve(m, options={"max_iter": 0, "starts": [[5, 5]]})
    assert not m.rc


def test_suffixes_asked_for_by_keyword(m):
    solution = solved(m, suffixes=[".*"], load_solutions=False).solution(0)
    assert solution.variable["y"] == near({"Value": 0, "Rc": 3})
    assert solution.constraint["need"] == near({"Dual": 2, "Slack": 0})
    assert solution.constraint["room"] == near({"Dual": 0, "Slack": 8})
    with pytest.raises(lo.OptionError, match="iis"):
        solved(m, suffixes=["iis"])


def test_the_log_goes_to_a_file_and_the_timing_to_the_screen(m, tmp_path, capsys):
    solved(m, logfile=(path := tmp_path / "log"), keepfiles=True, io_options={}, solver_io=None)
    assert "stationary" in path.read_text() and not capsys.readouterr().out
    solved(m, logfile=path, tee=True, report_timing=True)
    printed = capsys.readouterr().out
    assert printed.startswith(path.read_text()) and "seconds in the solver" in printed


def test_options_in_a_string(m):
    solver = pyo.SolverFactory("lipopt", solver_io=None)
    solver.set_options("tol=1e-6 method=auto")
    solver.set_options({"max_iter": "50", "seed": None})
    assert dict(solver.options) == {"tol": 1e-6, "method": "auto", "max_iter": 50}
    assert solver.solve(m, options_string="max_iter=0").solver.iterations == 0
    assert solver.options.max_iter == 50
    with pytest.raises(lo.OptionError, match="tol must be a number"):
        solver.solve(m, options_string="tol=1/10")
    with pytest.raises(lo.OptionError, match="'fast'"):
        solver.set_options("fast")


def test_pyomo_can_ask_about_the_solver(m):
    solver = pyo.SolverFactory("lipopt")
    assert solver.has_capability("linear") and solver.has_capability("integer")
    assert check_available_solvers("lipopt") == ["lipopt"]
    pyo.assert_optimal_termination(pyo.SolverManagerFactory("serial").solve(m, opt="lipopt"))


def test_the_command_line(tmp_path, monkeypatch):
    project = tomllib.loads(Path(__file__).parents[2].joinpath("pyproject.toml").read_text())["project"]
    (target,) = project["entry-points"]["pyomo.command"].values()
    assert importlib.metadata.EntryPoint("lipopt", target, "pyomo.command").load() is lipopt.interop.pyomo
    monkeypatch.chdir(tmp_path)
    Path("shop.py").write_text(MODEL)
    words = "solve --solver=lipopt --solver-options=tol=1e-7 --solver-suffix=rc --json shop.py"
    assert not pyomo_main.main(words.split()).errorcode
    solution = json.loads(Path("results.json").read_text())["Solution"][1]
    assert (solution["Objective"]["cost"]["Value"], solution["Variable"]["y"]["Rc"]) == near((2, 3))


@pytest.fixture
def newer():
    if version_info < (6, 11):
        pytest.skip("the newer interface is served from Pyomo 6.11 on")
    from pyomo.contrib.solver.common.factory import SolverFactory

    return SolverFactory("lipopt")


def test_the_newer_interface_loads_its_answer(m, newer):
    results = newer.solve(
        importing(m, "dual", "rc"), tee=(log := io.StringIO()), solver_options={"tol": 1e-7}
    )
    pyo.assert_optimal_termination(results)
    assert (results.incumbent_objective, m.x.value, m.dual[m.need], m.rc[m.y]) == near((2, 1, 2, 3))
    assert "stationary" in log.getvalue() and results.solver_log == log.getvalue()
    assert newer.available() and not newer.is_persistent() and not newer.config.solver_options
    assert (results.solver_name, results.solver_version) == ("lipopt", newer.version())


def test_the_newer_interface_can_leave_the_model_alone(m, newer):
    loader = newer.solve(m, load_solutions=False).solution_loader
    assert m.x.value is None
    assert loader.get_duals([m.need]) == near({m.need: 2})
    assert (loader.get_vars()[m.x], loader.get_reduced_costs([m.y])[m.y]) == near((1, 3))
    loader.load_vars([m.y])
    assert (m.x.value, m.y.value) == (None, near(0))


def test_the_newer_interface_after_a_failure(m, newer):
    from pyomo.contrib.solver.common import util

    m.hopeless = pyo.Constraint(expr=abs(m.x) <= -1)
    with pytest.raises(util.NoOptimalSolutionError, match="hopeless"):
        newer.solve(m)
    assert m.x.value is None
    newer.config.raise_exception_on_nonoptimal_result = False
    results = newer.solve(m, load_solutions=False)
    assert (results.termination_condition.name, results.incumbent_objective) == ("locallyInfeasible", None)
    with pytest.raises(util.NoDualsError):
        results.solution_loader.get_duals()
    with pytest.raises(util.NoReducedCostsError):
        results.solution_loader.get_reduced_costs()
    with pytest.raises(util.NoFeasibleSolutionError):
        newer.solve(m)
    m.del_component(m.hopeless)
    m.x.value, m.y.value = 3, 4
    results = newer.solve(m, time_limit=0)
    assert (results.termination_condition.name, results.solution_status.name) == ("maxTimeLimit", "feasible")
