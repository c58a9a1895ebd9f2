"""A lipopt result as Pyomo's SolverResults."""

import math
from collections.abc import Container
from typing import Any

from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.environ import maximize, minimize
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

import lipopt as lo
from lipopt.interop.pyomo._answer import Answer

# The termination condition and the solution's status. Only method="global" calls an answer `optimal`.
_ENDINGS = {
    lo.Status.STATIONARY: (TerminationCondition.locallyOptimal, SolutionStatus.locallyOptimal),
    lo.Status.STALLED: (TerminationCondition.minStepLength, SolutionStatus.unsure),
    lo.Status.ITERATION_LIMIT: (TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit),
    lo.Status.EVALUATION_LIMIT: (TerminationCondition.maxEvaluations, SolutionStatus.stoppedByLimit),
    lo.Status.TIME_LIMIT: (TerminationCondition.maxTimeLimit, SolutionStatus.stoppedByLimit),
    lo.Status.UNBOUNDED: (TerminationCondition.unbounded, SolutionStatus.unbounded),
    lo.Status.INFEASIBLE: (TerminationCondition.infeasible, SolutionStatus.infeasible),
    lo.Status.INTERRUPTED: (TerminationCondition.userInterrupt, SolutionStatus.bestSoFar),
}


def _ending(result: lo.Result) -> tuple[Any, Any]:
    if result.method == "global" and result.optimality == "global":
        return TerminationCondition.optimal, SolutionStatus.optimal
    return _ENDINGS[result.status]


def _solution(answer: Answer, suffixes: Container[str], symbols: SymbolMap) -> Any:
    def entry(table: Any, component: Any) -> dict[str, float]:
        if id(component) not in symbols.byObject:
            name = component.name
            while name in symbols.bySymbol:  # a variable of another model may have the same name
                name += "'"
            symbols.addSymbol(component, name)
            table[name] = {}
        return table[symbols.byObject[id(component)]]

    solution = Solution()
    solution.status = _ending(answer.result)[1]
    solution._cuid = False  # the keys are names
    if answer.translation.objective is not None:
        entry(solution.objective, answer.translation.objective)["Value"] = answer.result.fun
    for table, key, numbers in (
        (solution.variable, "Value", answer.values),
        (solution.variable, "Rc", answer.reduced_costs() if "rc" in suffixes else {}),
        (solution.constraint, "Dual", answer.duals()),
        (solution.constraint, "Slack", answer.slacks() if "slack" in suffixes else {}),
    ):
        for component, number in numbers.items():
            entry(table, component)[key] = number
    return solution


def _limits(answer: Answer) -> tuple[float, float]:
    """The optimum's limits. A feasible point gives one side, and a global search the other."""
    result, worst = answer.result, -math.inf if answer.translation.maximises else math.inf
    reached = result.fun if answer.is_feasible else worst
    proved = result.bound if result.method == "global" else -worst
    return (reached, proved) if answer.translation.maximises else (proved, reached)


def to_results(model: Any, answer: Answer, suffixes: Container[str]) -> Any:
    translation, result = answer.translation, answer.result
    results = SolverResults()
    problem, solver = results.problem, results.solver
    problem.name = model.name
    problem.sense = maximize if translation.maximises else minimize
    problem.number_of_objectives = int(translation.objective is not None)
    variables = translation.unknowns.variables
    problem.number_of_variables = len(variables)
    problem.number_of_continuous_variables = sum(variable.is_continuous() for variable in variables)
    problem.number_of_binary_variables = sum(variable.is_binary() for variable in variables)
    problem.number_of_integer_variables = sum(variable.is_integer() for variable in variables)
    problem.number_of_constraints = len(translation.conditions)
    problem.lower_bound, problem.upper_bound = _limits(answer)
    solver.name = "lipopt"
    solver.status = SolverStatus.ok if result.success else SolverStatus.warning
    solver.termination_condition = _ending(result)[0]
    solver.message = solver.termination_message = result.message
    solver.time = solver.wallclock_time = result.time
    solver.iterations, solver.evaluations = result.nit, result.nfev
    symbols = SymbolMap()
    results.solution.insert(_solution(answer, suffixes, symbols))
    results._smap = symbols
    return results
