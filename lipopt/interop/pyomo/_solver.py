"""The object that `SolverFactory("lipopt")` returns."""

import math
from collections.abc import Mapping
from typing import Any, Self

from pyomo.common.collections import Bunch
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.opt import SolverFactory

import lipopt as lo
from lipopt.interop.pyomo._model import Translation
from lipopt.interop.pyomo._results import to_results

# Keywords of Pyomo's other solvers that change nothing here: no file is written, and every start is warm.
_WITHOUT_EFFECT = ("keepfiles", "symbolic_solver_labels", "warmstart")


def _domain_error(translation: Translation) -> lo.DomainError:
    translation.unknowns.fill()
    component, amount = translation.worst_constraint()
    if math.isfinite(amount):
        value = translation.problem.objective.value
        component = None if value is None or math.isfinite(value) else translation.objective
    culprit = "the model's value or slope" if component is None else component.name
    return lo.DomainError(
        f"At the start, {culprit} is not finite. Initialise the variables inside the domain of its "
        "logarithms, roots and quotients, and keep them there with bounds."
    )


def _run(translation: Translation, options: dict[str, Any], load: bool) -> lo.Result:
    try:
        return translation.problem.solve(**options)
    except lo.DomainError:
        raise _domain_error(translation) from None
    except lo.LipoptError:
        raise
    except Exception:  # the user's callback failed, which should not cost them the best point
        if load:
            for variable, value in translation.unknowns.values():
                variable.set_value(value, skip_validation=True)
        raise


def _as_dict(options: Any) -> dict[str, Any]:
    if options is not None and not isinstance(options, Mapping):
        raise lo.OptionError(f"options must be a dict, as in options={{'tol': 1e-6}}, not {options!r}.")
    return dict(options or {})


@SolverFactory.register("lipopt", doc="Local solver for nonsmooth models: abs, max, min and Expr_if")
class LipoptSolver:
    """Solves Pyomo models. `options` holds options of `lipopt.Problem.solve`, for every solve."""

    name = "lipopt"

    def __init__(self, *, options: Mapping[str, Any] | None = None, **more: Any) -> None:
        # SolverFactory swallows errors raised here, so options are checked by `solve`.
        self.options: Any = options
        if options is None or isinstance(options, Mapping):
            self.options = Bunch(**_as_dict(options) | more)

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in lo.__version__.split(".") if part.isdigit())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        """There is nothing to release."""

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        load_solutions: bool = True,
        timelimit: float | None = None,
        **others: Any,
    ) -> Any:
        """Solve from the variables' values, and return Pyomo's `SolverResults`.

        With `load_solutions=False` the model is left as it is, for `model.solutions.load_from(results)`.
        """
        for name in sorted(others.keys() - _WITHOUT_EFFECT):
            raise lo.OptionError(
                f"solve has no keyword {name!r}. It takes tee, options, load_solutions and timelimit; "
                "lipopt's own options go in options={...}."
            )
        settings = _as_dict(self.options) | _as_dict(options)
        if tee:
            settings["verbose"] = True
        if timelimit is not None:
            settings["time_limit"] = timelimit
        translation = Translation(model)
        results = to_results(model, translation, _run(translation, settings, load_solutions))
        if load_solutions:
            store = getattr(model, "solutions", None)  # a block has none
            (store if isinstance(store, ModelSolutions) else ModelSolutions(model)).load_from(results)
            results.solution.clear()
        return results
