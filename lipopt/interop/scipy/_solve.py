"""Solving a model, and solving it again by real calls if a trace turns out false or of no use."""

import math
import numbers
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import lipopt as lo
from lipopt.interop.scipy import _constraints, _options
from lipopt.interop.scipy._model import Model
from lipopt.interop.scipy._numeric import Exhausted, Function
from lipopt.interop.scipy._tracing import Trace

# 0, 1, 2 and 99 mean what they do for SciPy's BFGS.
CODES = {
    "stationary": 0,
    "iteration_limit": 1,
    "stalled": 2,
    "evaluation_limit": 3,
    "time_limit": 4,
    "unbounded": 5,
    "infeasible": 6,
    "interrupted": 99,
}
# The default `tol` with finite differences, whose slopes cannot bear out a smaller one.
DIFFERENCE_TOL = 1e-6
LIMITS = {
    lo.Status.EVALUATION_LIMIT: "Stopped at the evaluation limit. Start again from x, or raise maxfev.",
    lo.Status.TIME_LIMIT: "Stopped at the time limit. Start again from x, or raise time_limit.",
}
NOT_FINITE = "fun, a constraint or a jac is not finite at x0. Start inside the domain, and set bounds."
# With fewer good digits than this, noise cannot be told from the jumps of a step function.
MOST_NOISE = 1e-4
TOO_NOISY = (
    "The values are too noisy, or jump too often, for slopes to show a minimum. Draw random numbers once, "
    "tighten any inner solver's tolerance, and replace a count by a hinge."
)
STATIONARY = "Found a stationary point. This is a local result."
RETUNINGS = 3
JUMPS = (
    'The solve stalled where its formula jumps. Make the pieces meet, or pass options={"method": "global"}.'
)


def _limit(value: Any) -> float:
    """A faulty limit is left for the solver to refuse."""
    return float(value) if isinstance(value, numbers.Real) and float(value) >= 0 else math.inf


class Solve:
    def __init__(
        self, model: Model, options: dict[str, Any], callback: Any, warn: Callable[[str], None]
    ) -> None:
        self._model, self._options, self._warn = model, options, warn
        self._settings = _options.for_solver(options)
        self._callback = None if callback is None else _options.adapted(callback)
        self._steps = tuple(
            _options.step(options, name, model.x.size) for name in ("eps", "finite_diff_rel_step")
        )
        self._seconds = _limit(self._settings.get("time_limit"))
        self._deadline = time.monotonic() + self._seconds
        self._path = [model.start]
        self._retunings = self._nit = self._nfev = self._told = 0
        self._has_detoured = False
        self._is_global = self._settings.get("method") == "global"

    def run(self) -> Any:
        model, start = self._model, self._model.start
        if self._options.get("trace", True):
            model.trace(self._seconds / 2 or math.inf, self._is_global)
        if self._is_global and model.partial:
            self._require_formulas()
            self._warn(f"{model.partial} So nothing can be proved, and lipopt searches locally.")
            self._is_global = False
            del self._settings["method"]
        while True:
            try:
                result = self._once(start)
            except (lo.DomainError, Exhausted):  # SciPy's methods report these, and a global search goes on
                return self._unstarted(start)
            x = model.region.pulled(result.x)
            if model.drop_false_traces(x):
                continue
            if self._is_global:
                return self._report(result, x)
            choosing = {function: trace for function, trace in model.traces.items() if trace.chooses}
            is_stuck = (
                result.status == "stalled" and choosing and model.gradient(x).any()
            )  # or it is a step function
            if is_stuck and "jump" in result.message:
                for function in choosing:
                    model.drop(function, JUMPS)
            elif is_stuck and not self._has_detoured:
                x = self._detour(x, choosing)
            elif not self._retuned(result, x):
                return self._report(result, x)
            start = x

    def _require_formulas(self) -> None:
        model = self._model
        for function in (each for each in model.functions if each not in model.traces):
            reason = model.untraced.get(function, "The option trace=False forbids that.")
            raise lo.ModelError(
                f'method="global" needs the formula of {function.name}, which could not be traced. {reason} '
                'Or search from many starts, with options={"starts": 20}.'
            )

    def _detour(self, start: np.ndarray, traces: dict[Function, Trace]) -> np.ndarray:
        """Real calls may get past a point at which continuous formulas stall, and these then finish."""
        model, self._has_detoured = self._model, True
        model.traces = {function: trace for function, trace in model.traces.items() if function not in traces}
        try:
            return model.region.pulled(self._once(start).x)
        except (lo.DomainError, Exhausted):
            return start
        finally:
            model.traces |= traces
            for function in traces:
                function.max_calls = function.deadline = math.inf

    def _once(self, start: np.ndarray) -> lo.Result:
        model, settings = self._model, dict(self._settings)
        if self._is_global:
            self._require_formulas()
        for function, reason in list(model.untraced.items())[self._told :]:
            slopes = "finite differences" if function.jac is None else "its jac"
            self._warn(f"{function.name} could not be traced, so lipopt uses {slopes}. {reason}")
        self._told = len(model.untraced)
        problem = model.problem(start, self._steps)
        if model.noise:
            settings.setdefault("tol", DIFFERENCE_TOL)
        if self._seconds < math.inf:
            settings["time_limit"] = max(self._deadline - time.monotonic(), 0.0)
        if self._nit and "max_iter" in settings:
            settings["max_iter"] = max(settings["max_iter"] - self._nit, 0)
        if self._callback is not None or self._options.get("return_all"):
            settings["callback"] = self._observe
        limit = _limit(settings.get("max_eval"))
        for function in model.differenced:
            function.deadline = self._deadline
        if model.objective not in model.traces:  # the limit is then on calls of fun
            model.objective.max_calls = limit
        result = problem.solve(**settings)
        if met := self._limit_met():
            result.status, result.message = met, LIMITS[met]
        elif result.success and model.noise > MOST_NOISE:
            result.status, result.message = lo.Status.STALLED, TOO_NOISY
        self._nit, self._nfev = self._nit + result.nit, self._nfev + result.nfev
        return result

    def _retuned(self, result: lo.Result, x: np.ndarray) -> bool:
        """Steps that were chosen at the start may not suit the answer."""
        if self._retunings == RETUNINGS or result.status not in ("stationary", "stalled", "infeasible"):
            return False
        try:
            changed = self._model.retune(x, not result.success)
        except Exhausted:
            return False
        self._retunings += changed
        return changed

    def _limit_met(self) -> lo.Status | None:
        return next((function.met for function in self._model.functions if function.met), None)

    def _observe(self, iterate: Any) -> bool:
        from scipy.optimize import OptimizeResult

        if self._options.get("return_all"):
            self._path.append(iterate.x.copy())
        state = OptimizeResult(x=iterate.x.copy(), fun=iterate.fun, nit=self._nit + iterate.nit)
        state.update(
            nfev=self._nfev + iterate.nfev, maxcv=iterate.violation, constr_violation=iterate.violation
        )
        return self._callback is not None and self._callback(state)

    def _unstarted(self, x: np.ndarray) -> Any:
        from scipy.optimize import OptimizeResult

        status, objective = self._limit_met() or lo.Status.STALLED, self._model.objective
        objective.max_calls = objective.deadline = math.inf
        fun, message = float(objective.values(x)[0]), LIMITS.get(status, NOT_FINITE)
        report = OptimizeResult(x=x, fun=fun, jac=np.full(x.size, np.nan), success=False, message=message)
        report.update(status=CODES[status], nit=self._nit, nfev=objective.calls, njev=0)
        report.update(maxcv=np.nan, stationarity=np.nan, optimality=None, bound=-math.inf)
        return report

    def _report(self, result: lo.Result, x: np.ndarray) -> Any:
        from scipy.optimize import OptimizeResult

        model, message = self._model, result.message
        if model.differenced:
            names = ", ".join(function.name for function in model.differenced)
            why = f"{names} could not be traced" if model.untraced else "trace=False"
            message += f" Finite differences were used, which blur kinks, since {why}."
        trace, gradient = model.traces.get(model.objective), model.gradient(x)
        report = OptimizeResult(
            x=x,
            fun=result.fun if trace is None else float(trace.latest[0]),
            jac=gradient,
            success=result.success,
            status=CODES[result.status],
            message=message,
            nit=self._nit,
            nfev=model.objective.calls if trace is None else self._nfev,
            njev=model.objective.jacobians if trace is None else self._nfev,
            maxcv=result.violation,
            stationarity=result.stationarity,
            optimality=result.optimality if result.success else None,
            bound=-math.inf if model.partial else result.bound,
        )
        if report.optimality == "global" and model.partial:
            report.update(optimality="clarke", message=f"{STATIONARY} {model.partial}")
        if model.ranges:
            report.update(
                constr_violation=result.violation, multipliers=_constraints.multipliers(model.ranges)
            )
            report.update(v=[each.signed_duals() for each in model.ranges])
        if self._options.get("return_all"):
            report.update(allvecs=self._path)
        return report
