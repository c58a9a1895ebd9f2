"""A lipopt result as Pyomo's SolverResults."""

import math
from typing import Any

from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.environ import maximize, minimize
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

import lipopt as lo
from lipopt.interop.pyomo._model import Translation

# The termination condition and the solution's status. No answer is called `optimal`, as each is local.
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
_WORST = " The worst constraint is "


def _message(translation: Translation, result: lo.Result) -> str:
    """The result's message, with a broken constraint called by its name in the Pyomo model."""
    message, broken, _ = result.message.partition(_WORST)
    if not broken:
        return message
    component, amount = translation.worst_constraint()
    return f"{message}{_WORST}{component.name}, broken by {amount:.3g}."


def _solution(translation: Translation, result: lo.Result, symbols: SymbolMap) -> Any:
    def symbol(component: Any) -> str:
        name = component.name
        while name in symbols.bySymbol:  # a variable of another model may have the same name
            name += "'"
        symbols.addSymbol(component, name)
        return name

    solution = Solution()
    solution.status = _ENDINGS[result.status][1]
    solution._cuid = False  # the keys are names
    if translation.objective is not None:
        solution.objective[symbol(translation.objective)] = {"Value": result.fun}
    for variable, number in translation.unknowns.values():
        solution.variable[symbol(variable)] = {"Value": number}
    for constraint, dual in translation.duals():
        solution.constraint[symbol(constraint)] = {"Dual": dual}
    return solution


def to_results(model: Any, translation: Translation, result: lo.Result) -> Any:
    results = SolverResults()
    problem, solver = results.problem, results.solver
    problem.name = model.name
    problem.sense = maximize if translation.maximises else minimize
    problem.number_of_objectives = int(translation.objective is not None)
    problem.number_of_variables = problem.number_of_continuous_variables = len(translation.unknowns.variables)
    problem.number_of_constraints = len(translation.constraints)
    problem.lower_bound, problem.upper_bound = -math.inf, math.inf
    if result.success:  # a feasible point bounds the optimum on one side only
        setattr(problem, "lower_bound" if translation.maximises else "upper_bound", result.fun)
    solver.name = "lipopt"
    solver.status = SolverStatus.ok if result.success else SolverStatus.warning
    solver.termination_condition = _ENDINGS[result.status][0]
    solver.message = solver.termination_message = _message(translation, result)
    solver.time = solver.wallclock_time = result.time
    solver.iterations, solver.evaluations = result.nit, result.nfev
    symbols = SymbolMap()
    results.solution.insert(_solution(translation, result, symbols))
    results._smap = symbols
    return results
