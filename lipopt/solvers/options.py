"""The options of a solve, checked once."""

import difflib
import math
import numbers
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lipopt._errors import OptionError, OptionTypeError

METHODS = ("auto", "global", "nqsn", "steepest")
QP_SOLVERS = ("osqp", "piqp", "clarabel", "newton")
# The paper's values.
EPSILON, DELTA = 1e-6, 1e-6


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    epsilon: float | None = None
    delta: float | None = None
    c1: float = 1e-4
    c2: float = 0.9
    tol: float = 1e-8
    memory: int | None = None
    max_iter: int | None = None
    max_eval: int | None = None
    time_limit: float | None = None
    callback: Callable[[Any], Any] | None = None
    verbose: bool = False
    keep_iterates: bool | None = None
    starts: Any = None
    seed: Any = 0
    executor: Executor | None = None
    qp_solver: str | None = None


def _number(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> float:
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise OptionTypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not (low <= number <= high if closed else low < number < high):
        wanted = (
            f"at least {low:g}" if closed else f"above {low:g}" + f" and below {high:g}" * (high < math.inf)
        )
        raise OptionError(f"{name} must be {wanted}, not {value!r}.")
    return number


def _count(name: str, value: Any, least: int) -> int | None:
    number = _number(name, value, least, math.inf, closed=True)
    if number == math.inf and name.startswith("max_"):
        return np.iinfo(np.int64).max
    if not number.is_integer():
        raise OptionError(f"{name} must be a whole number, not {value!r}.")
    return int(number)


def _checked(name: str, value: Any) -> Any:
    if name in ("epsilon", "delta"):
        return _number(name, value, 0, math.inf)
    if name in ("c1", "c2", "tol"):
        return _number(name, value, 0, 1)
    if name == "time_limit":
        return _number(name, value, 0, math.inf, closed=True)
    if name in ("memory", "max_iter", "max_eval"):
        return _count(name, value, 0 if name == "max_iter" else 1)
    if name == "starts" and isinstance(value, numbers.Number):
        return _count(name, value, 1)
    if name == "method" and value not in METHODS:
        raise OptionError(f"There is no method {value!r}. Choose from {', '.join(map(repr, METHODS))}.")
    if name == "qp_solver" and not (isinstance(value, str) and value in QP_SOLVERS):
        raise OptionError(f"There is no QP solver {value!r}. Choose from {', '.join(map(repr, QP_SOLVERS))}.")
    if name == "callback" and not callable(value):
        raise OptionTypeError(f"callback must be a function of the iterate, not {value!r}.")
    if name == "executor" and hasattr(value, "get_executor"):
        return value.get_executor()  # a Dask client has `submit` too, but its futures are of another kind
    if name == "executor" and not hasattr(value, "submit"):
        raise OptionTypeError(f"executor must be a concurrent.futures.Executor, not {value!r}.")
    if name in ("verbose", "keep_iterates") and not isinstance(value, numbers.Integral | np.bool_):
        raise OptionTypeError(f"{name} must be True or False, not {value!r}.")
    if name == "seed" and not isinstance(value, np.random.Generator):
        return (
            int(value) if isinstance(value, numbers.Integral) and int(value) >= 0 else _count(name, value, 0)
        )
    return value


def parse_options(given: dict[str, Any]) -> Options:
    """Check the user's keywords. None stands for an option's default."""
    known = [field.name for field in fields(Options)]
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The options are {', '.join(known)}."
            raise OptionTypeError(f"There is no option {name!r}. {hint}")
    options = Options(**{name: _checked(name, value) for name, value in given.items() if value is not None})
    if options.c1 >= options.c2:
        raise OptionError(f"The line search needs c1 < c2, but c1={options.c1} and c2={options.c2}.")
    return options
