"""The object that the `SolverFactory("lipopt")` of `pyomo.contrib.solver` returns."""

import io
import time
from datetime import UTC, datetime
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common import util
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader

import lipopt as lo
from lipopt._extras import check_names
from lipopt.interop.pyomo._answer import Answer
from lipopt.interop.pyomo._solver import VERSION

_ENDINGS = {
    lo.Status.STATIONARY: TerminationCondition.convergenceCriteriaSatisfied,
    lo.Status.STALLED: TerminationCondition.minStepLength,
    lo.Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    lo.Status.EVALUATION_LIMIT: TerminationCondition.iterationLimit,
    lo.Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    lo.Status.UNBOUNDED: TerminationCondition.unbounded,
    lo.Status.INFEASIBLE: TerminationCondition.locallyInfeasible,
    lo.Status.INTERRUPTED: TerminationCondition.interrupted,
}


def _among(numbers: Any, wanted: Any, kind: Any = ComponentMap) -> Any:
    return kind(numbers.items() if wanted is None else ((each, numbers[each]) for each in wanted))


class _Loader(SolutionLoader):
    def __init__(self, model: Any, answer: Answer) -> None:
        self._pyomo_model, self._answer = model, answer

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Any = None) -> Any:
        if vars_to_load is None:
            return ComponentMap(self._answer.values)
        return ComponentMap((x, self._answer.values.get(x, x.value)) for x in vars_to_load)

    def get_duals(self, cons_to_load: Any = None) -> Any:
        if not self._answer.result.success:
            raise util.NoDualsError()
        return _among(self._answer.duals(), cons_to_load, dict)

    def get_reduced_costs(self, vars_to_load: Any = None) -> Any:
        if not self._answer.result.success:
            raise util.NoReducedCostsError()
        return _among(self._answer.reduced_costs(), vars_to_load)

    def load_import_suffixes(self) -> None:
        """Without a success there are no multipliers, and the suffixes are left empty."""
        check_names(self, ("_collect_and_clear_import_suffixes",), "pyomo")
        suffixes, answer = self._collect_and_clear_import_suffixes(), self._answer
        for name, numbers in (("rc", answer.reduced_costs), ("dual", answer.duals), ("slack", answer.slacks)):
            if name in suffixes:
                suffixes[name].update(numbers())


def _solution_status(answer: Answer) -> Any:
    if answer.result.success:
        return SolutionStatus.optimal
    return SolutionStatus.feasible if answer.is_feasible else SolutionStatus.infeasible


def _results(model: Any, answer: Answer) -> Any:
    result, results = answer.result, Results()
    results.termination_condition = _ENDINGS[result.status]
    if result.status == lo.Status.INFEASIBLE and result.method == "global":
        results.termination_condition = TerminationCondition.provenInfeasible
    results.solution_status = _solution_status(answer)
    results.solution_loader = _Loader(model, answer)
    if answer.translation.objective is not None:
        if results.solution_status != SolutionStatus.infeasible:
            results.incumbent_objective = result.fun
        results.objective_bound = result.bound
    results.extra_info.iteration_count, results.extra_info.message = result.nit, result.message
    return results


class ContribSolver(SolverBase):
    """lipopt behind Pyomo's newer solver interface. Its options go in `solver_options`."""

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return VERSION

    def solve(self, model: Any, **keywords: Any) -> Any:
        """Solve from the variables' values, and return Pyomo's `Results`. The keywords override `.config`."""
        stamp, began = datetime.now(UTC), time.perf_counter()
        config = self.config(value=keywords, preserve_implicit=True)
        options = config.solver_options.value()
        if config.time_limit is not None:
            options["time_limit"] = config.time_limit
        log, timer = io.StringIO(), config.timer or HierarchicalTimer()
        timer.start("solve")
        try:
            answer = Answer(model, options, [*config.tee, log] if config.tee else [], config.load_solutions)
        finally:
            timer.stop("solve")
        results = _results(model, answer)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, log.getvalue()
        results.timing_info.start_timestamp, results.timing_info.timer = stamp, timer
        if config.raise_exception_on_nonoptimal_result and not answer.result.success:
            raise util.NoOptimalSolutionError(
                f"{answer.result.message} {util.NoOptimalSolutionError.default_message}"
            )
        if config.load_solutions:
            if results.solution_status == SolutionStatus.infeasible:
                raise util.NoFeasibleSolutionError()
            results.solution_loader.load_solution()
        results.timing_info.wall_time = time.perf_counter() - began
        return results
