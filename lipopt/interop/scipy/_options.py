"""SciPy's options and callbacks as lipopt's."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

import lipopt as lo

SOLVER = (
    *("method", "tol", "max_iter", "max_eval", "time_limit", "verbose", "keep_iterates"),
    *("starts", "seed", "executor", "qp_solver", "memory", "epsilon", "delta", "c1", "c2"),
)
BRIDGE = ("trace", "eps", "finite_diff_rel_step", "return_all")
ALIASES = {
    "maxiter": "max_iter",
    "maxfev": "max_eval",
    "maxfun": "max_eval",
    "maxcor": "memory",
    "disp": "verbose",
}
# As in SciPy, these take the place of `tol` when both are given.
VALUE_TOLERANCES = ("ftol", "fatol")
# SciPy takes any `tol`, and 0 for the best that can be had.
TIGHTEST, LOOSEST = 1e-12, 0.5


def unknown(options: dict[str, Any]) -> str | None:
    """A warning about the options that mean nothing here."""
    known = [*ALIASES, *VALUE_TOLERANCES, "iprint", *BRIDGE, *SOLVER]
    names = [name for name in options if name not in known]
    return f"Unknown solver options: {', '.join(names)}. lipopt takes {', '.join(known)}." if names else None


def for_solver(options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `Problem.solve`."""
    given = {name: value for name, value in options.items() if value is not None}
    settings: dict[str, Any] = {}
    for name, value in given.items():
        if (own := ALIASES.get(name, name)) in SOLVER:
            if own in settings and own != "verbose":
                raise lo.OptionError(f"The option {name} sets {own} a second time. Give it once.")
            settings[own] = settings.get(own) or value
    settings.update(("tol", given[name]) for name in VALUE_TOLERANCES if name in given)
    if isinstance(tol := settings.get("tol"), numbers.Real) and float(tol) >= 0:
        settings["tol"] = min(float(tol) or TIGHTEST, LOOSEST)
    if isinstance(level := settings.get("verbose"), numbers.Integral):
        settings["verbose"] = int(level) > 0 and given.get("iprint", 1) > 0
    return settings


def step(options: dict[str, Any], name: str, size: int) -> np.ndarray | None:
    if options.get(name) is None:
        return None
    try:
        steps = np.abs(np.broadcast_to(np.asarray(options[name], dtype=float), size))
        if ((steps > 0) & np.isfinite(steps)).all():
            return steps
    except (TypeError, ValueError):
        pass
    raise lo.OptionError(f"{name} must be a step above 0, or one for each variable, not {options[name]!r}.")


def adapted(callback: Any) -> Callable[[Any], bool]:
    """SciPy tells a callback's form by its signature. Only that of trust-constr stops by returning True."""
    if not callable(callback):
        raise lo.OptionError(f"callback must be a function, not {callback!r}.")
    try:
        parameters = dict(inspect.signature(callback).parameters)
    except ValueError:  # some built-in functions have no signature
        parameters = {}
    required = [p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]

    def call(state: Any) -> bool:
        if set(parameters) == {"intermediate_result"}:
            callback(intermediate_result=state)
        elif len(required) == 2:
            return bool(callback(state.x, state))
        else:
            callback(state.x)
        return False

    return call
