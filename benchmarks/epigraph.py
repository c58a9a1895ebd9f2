"""CasADi dialects: a model as written, and its smooth epigraph form."""

from functools import reduce
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.dialects import Refused, no_such_atom
from benchmarks.model import Model


class AsWritten:
    """Kinks stay in the formulas, and CasADi differentiates through them."""

    exp, log1p, sin, cos, sinh, power = map(
        staticmethod, (ca.exp, ca.log1p, ca.sin, ca.cos, ca.sinh, ca.power)
    )
    multiply, sum, sum_squares, abs_as_is = map(staticmethod, (ca.times, ca.sum1, ca.sumsqr, ca.fabs))
    # The models that need these have no smooth epigraph form.
    reshape = sum_smallest = tv = staticmethod(no_such_atom)

    def __init__(self, model: Model) -> None:
        x = ca.MX.sym("x", model.x0.size)
        if np.isfinite(model.upper):
            raise Refused("it has upper bounds")
        self._variables, self.start, self.lower = [x], model.x0, np.full(model.x0.size, model.lower)
        self._rows: list[Any] = []  # each at most zero
        self.f = model.objective(self, x)
        inequalities = [g(self, x) for g in model.inequalities]
        self.h = ca.vertcat(ca.MX(0, 1), *(h(self, x) for h in model.equalities))
        self.g = ca.vertcat(ca.MX(0, 1), *inequalities, *self._rows)
        self.x = ca.vertcat(*self._variables)

    def dot(self, matrix: Any, z: Any) -> Any:
        return ca.mtimes(ca.DM(matrix), z)

    def hstack(self, parts: list[Any]) -> Any:
        return ca.vertcat(*parts)

    def signed_power(self, z: Any, p: float) -> Any:
        return ca.sign(z) * ca.fabs(z) ** p

    def maximum(self, *pieces: Any) -> Any:
        return self._kink(reduce(ca.fmax, pieces), pieces)

    def max(self, z: Any) -> Any:
        return self._kink(ca.mmax(z), (z,))

    def abs(self, z: Any) -> Any:
        return self._kink(ca.fabs(z), (z, -z))

    def norm_inf(self, z: Any) -> Any:
        return self._kink(ca.mmax(ca.fabs(z)), (z, -z))

    def norm1(self, z: Any) -> Any:
        return ca.sum1(self.abs(z))

    def _kink(self, value: Any, pieces: tuple[Any, ...]) -> Any:
        return value


class Epigraph(AsWritten):
    """Each kink is a new variable that lies above its pieces and starts at the kink's value."""

    def power(self, base: Any, exponent: Any) -> Any:
        """The base is the variable of an abs. A bound keeps every iterate inside the power's domain."""
        self.lower[ca.which_depends(base, ca.vertcat(*self._variables), 1, False)] = 0.0
        return ca.power(base, exponent)

    def _kink(self, value: Any, pieces: tuple[Any, ...]) -> Any:
        start = ca.Function("start", [ca.vertcat(*self._variables)], [value])(self.start).full().ravel()
        above = ca.MX.sym("u", start.size)
        self._variables.append(above)
        self._rows += [piece - above for piece in pieces]
        self.start = np.append(self.start, start)
        self.lower = np.append(self.lower, np.full(start.size, -np.inf))
        return above
