"""The object that `pyomo.environ.SolverFactory("lipopt")` returns."""

import ast
import re
import shlex
import sys
import time
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.environ import Block, Var
from pyomo.opt import OptSolver

import lipopt as lo
from lipopt.interop.pyomo._answer import Answer
from lipopt.interop.pyomo._results import to_results

VERSION = tuple(int(part) for part in lo.__version__.split(".") if part.isdigit())
_SUFFIXES = ("dual", "rc", "slack")
# These tell Pyomo's other solvers how to find a program, and how to pass it a model and a start in files.
_WITHOUT_EFFECT = (
    *("solver_io", "executable", "validate", "available", "select", "warmstart", "warmstart_file"),
    *("keepfiles", "solnfile", "symbolic_solver_labels", "file_determinism", "io_options"),
    *("skip_trivial_constraints", "output_fixed_variable_bounds", "save_results"),
)


def _as_dict(options: Any) -> dict[str, Any]:
    if options is not None and not isinstance(options, Mapping):
        raise lo.OptionError(f"options must be a dict, as in options={{'tol': 1e-6}}, not {options!r}.")
    return dict(options or {})


def _literal(value: Any) -> Any:
    """Pyomo's command line and configuration files give every value as text."""
    try:
        return ast.literal_eval(value) if isinstance(value, str) else value
    except (ValueError, SyntaxError):
        return value


def _parsed(text: str) -> dict[str, Any]:
    words = [word for quoted in shlex.split(text) for word in quoted.split()]
    for word in words:
        if "=" not in word:
            raise lo.OptionError(f"Options in a string are written as in 'tol=1e-6 starts=5', not {word!r}.")
    return {name: _literal(value) for name, _, value in (word.partition("=") for word in words)}


def _matching(patterns: Iterable[str]) -> set[str]:
    """The suffixes that these names ask for. As for Pyomo's other solvers, each is a regular expression."""
    found = set()
    for pattern in patterns:
        if not (matches := [name for name in _SUFFIXES if re.match(pattern, name)]):
            raise lo.OptionError(f"lipopt has no suffix {pattern!r}. It has {', '.join(_SUFFIXES)}.")
        found.update(matches)
    return found


def _load(model: Any, answer: Answer, results: Any) -> None:
    # Pyomo cannot write out results while a variable has no value. Loading marks these as stale.
    for condition in answer.translation.conditions:
        for unused in condition.component_data_objects(Var) if condition.ctype is Block else ():
            unused.set_value(unused.value or 0, skip_validation=True)
    store = getattr(model, "solutions", None)  # a block has none
    (store if isinstance(store, ModelSolutions) else ModelSolutions(model)).load_from(results)
    results.solution.clear()


class LipoptSolver(OptSolver):
    """Solves Pyomo models that have kinks. `SolverFactory("lipopt")` returns one.

    Parameters
    ----------
    options : dict, optional
        Options of `lipopt.Problem.solve`, for every solve. They are kept in `.options`.
    **more
        More such options.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import lipopt.interop.pyomo
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(initialize=1)
    >>> m.cost = pyo.Objective(expr=abs(m.x**2 - 4))
    >>> results = pyo.SolverFactory("lipopt").solve(m)
    >>> print(results.solver.termination_condition, round(m.x.value, 6))
    locallyOptimal 2.0
    """

    name = "lipopt"

    def __init__(self, *, options: Mapping[str, Any] | None = None, **more: Any) -> None:
        super().__init__(type="lipopt")
        self._capabilities = Bunch(
            linear=True, integer=True, quadratic_objective=True, quadratic_constraint=True
        )
        # SolverFactory swallows errors raised here, so options are checked by `solve`.
        self.options: Any = options
        if options is None or isinstance(options, Mapping):
            self.options = Bunch(**_as_dict(options))
            self.options.update({name: more[name] for name in more.keys() - _WITHOUT_EFFECT})

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return VERSION

    def set_options(self, istr: str | Mapping[str, Any]) -> None:
        """Add to `.options`, from a dict or from a string such as "tol=1e-6 starts=5"."""
        given = _parsed(istr) if isinstance(istr, str) else _as_dict(istr)
        self.options.update({name: _literal(value) for name, value in given.items() if value is not None})

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        load_solutions: bool = True,
        timelimit: float | None = None,
        options_string: str | None = None,
        suffixes: Iterable[str] | None = None,
        logfile: Any = None,
        report_timing: bool = False,
        **others: Any,
    ) -> Any:
        """Solve from the variables' values.

        Parameters
        ----------
        model : ConcreteModel or Block
        tee, logfile
            Print the log, and write it to this path.
        options, options_string
            Options of `lipopt.Problem.solve`, as a dict and as a string such as "tol=1e-6 starts=5".
        load_solutions : bool
            If false, the model is left as it is, for `model.solutions.load_from(results)`.
        timelimit : float, optional
            In seconds.
        suffixes : list of str, optional
            Which of "dual", "rc" and "slack" to work out, beside those that the model imports.
        report_timing : bool
            Print the time taken.
        **others
            Pyomo's keywords about files and executables, such as `keepfiles`. They have no effect.

        Returns
        -------
        SolverResults
        """
        for name in sorted(others.keys() - _WITHOUT_EFFECT):
            raise lo.OptionError(
                f"solve has no keyword {name!r}. It takes those of Pyomo's solvers; lipopt's own options go "
                "in options={...}."
            )
        began, wanted = time.perf_counter(), _matching(suffixes or ())
        settings = _as_dict(self.options) | _as_dict(options) | _parsed(options_string or "")
        for limit in (settings.pop("timelimit", None), timelimit):
            if limit is not None:
                settings["time_limit"] = _literal(limit)
        with ExitStack() as stack:
            streams = [sys.stdout] if tee or settings.get("verbose") is True else []
            if logfile is not None:
                streams.append(stack.enter_context(open(logfile, "w", encoding="utf-8")))
            answer = Answer(model, settings, streams, load_solutions)
        wanted.update(name for name, _ in active_import_suffix_generator(model))
        results = to_results(model, answer, wanted)
        if load_solutions:
            _load(model, answer, results)
        if report_timing:
            rest = time.perf_counter() - began - answer.result.time
            print(f"{answer.result.time:12.2f} seconds in the solver")
            print(f"{rest:12.2f} seconds to read the model and report the answer")
        return results
