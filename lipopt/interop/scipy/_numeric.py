"""A user's function of real numbers, with its own derivatives or with finite differences."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import lipopt as lo
from lipopt.interop.scipy._differences import Differences
from lipopt.interop.scipy._region import Region

# So many numbers of earlier Jacobians are kept, and each counts for at least so many.
MEMORY, LEAST_COST = 1_000_000, 1000
SINGLE = float(np.finfo(np.float32).eps)


class Exhausted(KeyboardInterrupt):
    """A limit was met within a Jacobian. The solver ends as it does on Ctrl-C, with its best point."""


def _real(answer: Any, what: str) -> np.ndarray:
    if hasattr(answer, "matmat"):  # a LinearOperator
        answer = answer.matmat(np.eye(answer.shape[1]))
    try:
        array = np.asarray(answer.toarray() if sparse.issparse(answer) else answer)
        if array.dtype.kind in "fiub" or (array.dtype == object and None not in array):
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise lo.ModelTypeError(f"{what} returned {answer!r}. It must return real numbers.")


def _is_single(slopes: np.ndarray) -> bool:
    """Whether all the numbers fit the 24 bits of single precision, and some fraction needs most of them."""
    with np.errstate(all="ignore"):
        fits = (slopes.astype(np.float32) == slopes).all()
        return bool(fits and ((np.frexp(slopes)[0] * 2**16 % 1 > 0) & (slopes % 1 > 0)).any())


def _first_of_pair(fun: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, *args: fun(x, *args)[0]


class Function:
    """`fun(x, *args)` as a flat vector. It is called at points of `region` only."""

    def __init__(self, name: str, fun: Callable[..., Any], jac: Any, args: Any, region: Region) -> None:
        if not callable(fun):
            raise lo.ModelTypeError(f"{name} must be a function, not {fun!r}.")
        self.name, self.fun, self.args, self.region = name, fun, tuple(args), region
        self.jac = jac if callable(jac) else None
        # For jac=True, SciPy puts a cache around the user's function, which returns a pair.
        is_paired = type(fun).__name__ == "MemoizeJac"
        self.formula = _first_of_pair(vars(fun)["fun"]) if is_paired else fun
        self.differences: Differences | None = None
        self.is_single = False  # whether its jac has been seen to work in single precision
        self.calls = self.jacobians = 0
        self.max_calls = self.deadline = math.inf  # which hold once there is a first Jacobian
        self.met: lo.Status | None = None  # the limit that stopped it
        self._size: int | None = None
        self._known: dict[tuple[str, bytes], np.ndarray] = {}

    def values(self, x: np.ndarray) -> np.ndarray:
        if self.jacobians and (self.calls >= self.max_calls or time.monotonic() > self.deadline):
            self.met = lo.Status.EVALUATION_LIMIT if self.calls >= self.max_calls else lo.Status.TIME_LIMIT
            raise Exhausted
        self.calls += 1
        answer = self.fun(x.copy(), *self.args)
        if isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0]) < np.ndim(answer[1]):
            raise lo.ModelTypeError(f"{self.name} returned a pair. For (value, gradient), pass jac=True.")
        values = np.array([answer]) if isinstance(answer, float) else _real(answer, self.name).ravel()
        if self._size not in (None, values.size):
            raise lo.ModelError(f"{self.name} returned {self._size} numbers, and then {values.size}.")
        self._size = values.size
        return values

    def tried(self, x: np.ndarray) -> np.ndarray:
        """The values at a point of lipopt's own choosing, which may lie outside the function's domain."""
        try:
            return self.values(x)
        except (ArithmeticError, ValueError, AssertionError, lo.ModelTypeError) as error:
            if self._size is None or isinstance(error, lo.ModelError):
                raise
            return np.full(self._size, np.nan)

    def expression(self, x: lo.Variable) -> lo.Expression:
        """The function as an opaque vector."""
        size = self.at(x.value).size
        if not size:
            return lo.as_expression(np.zeros(0))
        return lo.function(self._deferred, x, size=size, noise=self.noise or None)

    @property
    def noise(self) -> float:
        """The relative error that the solver must allow for."""
        return SINGLE * self.is_single if self.differences is None else self.differences.noise.relative

    def _deferred(self, x: np.ndarray) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        return self.at(x), partial(self.slopes_at, x)

    def at(self, x: np.ndarray) -> np.ndarray:
        """The values at the nearest point of the region. No point costs a second call."""
        return self._remembered("values", x, lambda: self.values(self.region.pulled(x)))

    def slopes_at(self, x: np.ndarray) -> np.ndarray:
        return self._remembered("slopes", x, lambda: self._jacobian(self.region.pulled(x), self.at(x)))

    def _remembered(self, what: str, x: np.ndarray, compute: Callable[[], np.ndarray]) -> np.ndarray:
        found = self._known.get(key := (what, x.tobytes()))
        if found is None:
            found = self._known[key] = compute()
            if len(self._known) * max(found.size, LEAST_COST) > MEMORY:
                self._known = {key: found}
        return found

    def use(self, differences: Differences) -> None:
        self.differences = differences
        self._known = {key: found for key, found in self._known.items() if key[0] == "values"}

    def _jacobian(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        shape = values.size, x.size
        if not np.isfinite(values).all():  # the solver steps back from such a point
            return np.zeros(shape)
        if self.differences is not None:
            jacobian = self.differences.jacobian(x, values)
        else:
            assert self.jac is not None
            jacobian = _real(self.jac(x.copy(), *self.args), f"The jac of {self.name}")
            self.is_single = self.is_single or _is_single(jacobian)
        self.jacobians += 1
        if jacobian.size != values.size * x.size or (min(shape) > 1 and jacobian.shape != shape):
            wanted = shape if values.size > 1 else x.shape
            raise lo.ModelError(f"The jac of {self.name} has shape {jacobian.shape}, but needs {wanted}.")
        return jacobian.reshape(shape)
