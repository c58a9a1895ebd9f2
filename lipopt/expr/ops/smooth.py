"""Smooth elementwise primitives, each with its first and second derivatives."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from lipopt._matrices import Array, product
from lipopt.expr.ops.base import Columnwise, SecondDerivative

Rule = Callable[[Array, Array], Array]

# The slope of x log x is infinite at zero, where constraints often hold an entry. Its curvature is taken no
# nearer to zero than this. Its slope is, since a milder one could be cancelled by another term's.
NEAREST_TO_ZERO = 1e-20
ROOT_PI, ROOT_TWO = float(np.sqrt(np.pi)), float(np.sqrt(2))


class Unary(Columnwise):
    """A smooth function of one argument. A derivative gets the argument z and the value u."""

    curved = True

    def key(self) -> Hashable:
        return self

    def value(self, z: Array) -> Array:
        raise NotImplementedError

    def first(self, z: Array, u: Array) -> Array:
        raise NotImplementedError

    def second(self, z: Array, u: Array) -> Array:
        raise NotImplementedError

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        u = self.value(z)
        return u[0], self.first(z, u), False

    def curvature(self, z: Array, u: Array) -> list[SecondDerivative]:
        return [(0, 0, self.second(z[0], u))]


def _sigmoid(z: Array) -> Array:
    return np.exp(-np.logaddexp(0.0, -z))


def _bell(z: Array) -> Array:
    """The slope of erf."""
    return 2 / ROOT_PI * np.exp(-z * z)


def _density(z: Array) -> Array:
    """That of the standard normal distribution."""
    return np.exp(-z * z / 2) / (ROOT_TWO * ROOT_PI)


def _hazard(z: Array) -> Array:
    """The normal density over the distribution function, also where both underflow."""
    return ROOT_TWO / ROOT_PI / special.erfcx(-z / ROOT_TWO)


# name: (value, first derivative, second derivative)
RULES: dict[str, tuple[Callable[[Array], Array], Rule, Rule]] = {
    "exp": (np.exp, lambda z, u: u, lambda z, u: u),
    "log": (np.log, lambda z, u: 1 / z, lambda z, u: -1 / z**2),
    "log1p": (np.log1p, lambda z, u: 1 / (1 + z), lambda z, u: -1 / (1 + z) ** 2),
    "sin": (np.sin, lambda z, u: np.cos(z), lambda z, u: -u),
    "cos": (np.cos, lambda z, u: -np.sin(z), lambda z, u: -u),
    "tan": (np.tan, lambda z, u: 1 + u * u, lambda z, u: 2 * u * (1 + u * u)),
    "sinh": (np.sinh, lambda z, u: np.cosh(z), lambda z, u: u),
    "cosh": (np.cosh, lambda z, u: np.sinh(z), lambda z, u: u),
    "tanh": (np.tanh, lambda z, u: 1 / np.cosh(z) ** 2, lambda z, u: -2 * u / np.cosh(z) ** 2),
    "arctan": (np.arctan, lambda z, u: 1 / (1 + z * z), lambda z, u: -2 * z / (1 + z * z) ** 2),
    "softplus": (
        lambda z: np.logaddexp(0.0, z),
        lambda z, u: _sigmoid(z),
        lambda z, u: _sigmoid(z) * _sigmoid(-z),
    ),
    "expm1": (np.expm1, lambda z, u: np.exp(z), lambda z, u: np.exp(z)),
    "arcsin": (np.arcsin, lambda z, u: (1 - z * z) ** -0.5, lambda z, u: z * (1 - z * z) ** -1.5),
    "arccos": (np.arccos, lambda z, u: -((1 - z * z) ** -0.5), lambda z, u: -z * (1 - z * z) ** -1.5),
    "arcsinh": (np.arcsinh, lambda z, u: 1 / np.hypot(1, z), lambda z, u: -z / np.hypot(1, z) ** 3),
    "arccosh": (np.arccosh, lambda z, u: (z * z - 1) ** -0.5, lambda z, u: -z * (z * z - 1) ** -1.5),
    "arctanh": (np.arctanh, lambda z, u: 1 / (1 - z * z), lambda z, u: 2 * z / (1 - z * z) ** 2),
    "sinc": (
        np.sinc,
        lambda z, u: -np.pi * np.sign(z) * special.spherical_jn(1, np.pi * np.abs(z)),
        lambda z, u: -(np.pi**2) * special.spherical_jn(1, np.pi * np.abs(z), derivative=True),
    ),
    "expit": (special.expit, lambda z, u: u * _sigmoid(-z), lambda z, u: -u * _sigmoid(-z) * np.tanh(z / 2)),
    "logit": (special.logit, lambda z, u: 1 / (z * (1 - z)), lambda z, u: (2 * z - 1) / (z * (1 - z)) ** 2),
    "xlogx": (
        lambda z: special.xlogy(z, z),
        lambda z, u: 1 + np.log(np.maximum(z, np.finfo(float).tiny)),
        lambda z, u: 1 / np.maximum(z, NEAREST_TO_ZERO),
    ),
    "erf": (special.erf, lambda z, u: _bell(z), lambda z, u: -2 * z * _bell(z)),
    "erfc": (special.erfc, lambda z, u: -_bell(z), lambda z, u: 2 * z * _bell(z)),
    "erfinv": (special.erfinv, lambda z, u: 1 / _bell(u), lambda z, u: 2 * u / _bell(u) ** 2),
    "ndtr": (special.ndtr, lambda z, u: _density(z), lambda z, u: -z * _density(z)),
    "ndtri": (special.ndtri, lambda z, u: 1 / _density(u), lambda z, u: u / _density(u) ** 2),
    "log_ndtr": (special.log_ndtr, lambda z, u: _hazard(z), lambda z, u: -_hazard(z) * (z + _hazard(z))),
    "gamma": (
        special.gamma,
        lambda z, u: u * special.psi(z),
        lambda z, u: u * (special.psi(z) ** 2 + special.polygamma(1, z)),
    ),
    "gammaln": (special.gammaln, lambda z, u: special.psi(z), lambda z, u: special.polygamma(1, z)),
    "digamma": (special.psi, lambda z, u: special.polygamma(1, z), lambda z, u: special.polygamma(2, z)),
    "i0": (special.i0, lambda z, u: special.i1(z), lambda z, u: special.ivp(0, z, 2)),
    "j0": (special.j0, lambda z, u: -special.j1(z), lambda z, u: special.jvp(0, z, 2)),
    "j1": (special.j1, lambda z, u: special.jvp(1, z), lambda z, u: special.jvp(1, z, 2)),
}


@dataclass(frozen=True)
class Named(Unary):
    """One of the `RULES`."""

    name: str

    def value(self, z: Array) -> Array:
        return RULES[self.name][0](z)

    def first(self, z: Array, u: Array) -> Array:
        return RULES[self.name][1](z, u)

    def second(self, z: Array, u: Array) -> Array:
        return RULES[self.name][2](z, u)


@dataclass(frozen=True, eq=False)
class Custom(Unary):
    """A user's smooth function, given with its two derivatives."""

    name: str
    functions: tuple[Callable[[Array], Any], ...]
    symbolic: Callable[[Any], Any] | None

    def _call(self, order: int, z: Array) -> Array:
        result = np.asarray(self.functions[order](z.flatten()), dtype=float)
        return np.broadcast_to(result, z.size).reshape(z.shape)

    def value(self, z: Array) -> Array:
        return self._call(0, z)

    def first(self, z: Array, u: Array) -> Array:
        return self._call(1, z)

    def second(self, z: Array, u: Array) -> Array:
        return self._call(2, z)


def _raised(z: Array, p: float) -> Array:
    """z ** p. Small whole powers are multiplied out, which is many times faster than pow."""
    if p == 1:
        return z
    if p == 3:
        return z * z * z
    if p == 4:
        return np.square(z * z)
    return z**p


@dataclass(frozen=True)
class Power(Unary):
    p: float

    def value(self, z: Array) -> Array:
        return _raised(z, self.p)

    def first(self, z: Array, u: Array) -> Array:
        return self.p * _raised(z, self.p - 1)

    def second(self, z: Array, u: Array) -> Array:
        return self.p * (self.p - 1) * _raised(z, self.p - 2)


@dataclass(frozen=True)
class Huber(Unary):
    """z² up to the threshold, and linear beyond. Its slope is continuous, so it is no kink."""

    threshold: float

    def value(self, z: Array) -> Array:
        inner = np.clip(z, -self.threshold, self.threshold)
        return inner * (2 * z - inner)

    def first(self, z: Array, u: Array) -> Array:
        return 2 * np.clip(z, -self.threshold, self.threshold)

    def second(self, z: Array, u: Array) -> Array:
        return 2.0 * (np.abs(z) <= self.threshold)


class Multiply(Columnwise):
    curved = True

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        return z[0] * z[1], z[::-1], False

    def curvature(self, z: Array, u: Array) -> list[SecondDerivative]:
        return [(0, 1, np.ones(u.size))]


class Divide(Columnwise):
    curved = True

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        u = z[0] / z[1]
        return u, np.array([1 / z[1], -u / z[1]]), False

    def curvature(self, z: Array, u: Array) -> list[SecondDerivative]:
        return [(0, 1, -1 / z[1] ** 2), (1, 1, 2 * u / z[1] ** 2)]


class Arctan2(Columnwise):
    """Rows (y, x): the angle of the point (x, y)."""

    curved = True

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        return np.arctan2(z[0], z[1]), np.array([z[1], -z[0]]) / (z[0] ** 2 + z[1] ** 2), False

    def curvature(self, z: Array, u: Array) -> list[SecondDerivative]:
        y, x = z / (z[0] ** 2 + z[1] ** 2)
        return [(0, 0, -2 * x * y), (0, 1, y * y - x * x), (1, 1, 2 * x * y)]


@dataclass(frozen=True)
class GeneralPower(Columnwise):
    """a ** p with an array or variable exponent; if `signed`, sign(a) |a| ** p."""

    signed: bool
    curved = True

    def key(self) -> Hashable:
        return self

    def _parts(self, z: Array) -> tuple[Array, Array, Array | float, Array]:
        base = np.abs(z[0]) if self.signed else z[0]
        # A negative base has a power only at a fixed whole exponent, whose derivative is never used.
        return base, z[1], np.sign(z[0]) if self.signed else 1.0, np.log(np.abs(base))

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        base, p, sign, log = self._parts(z)
        u = sign * base**p
        return u, np.array([product(p, base ** (p - 1)), product(u, log)]), False

    def curvature(self, z: Array, u: Array) -> list[SecondDerivative]:
        base, p, sign, log = self._parts(z)
        return [
            (0, 0, product(sign * p * (p - 1), base ** (p - 2))),
            (0, 1, product(base ** (p - 1), 1 + p * log)),
            (1, 1, product(u, log * log)),
        ]


class Copy(Columnwise):
    """Stores a long linear combination that is used many times, so that it is computed once."""

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        return z[0], np.ones_like(z), False


class Shift(Columnwise):
    """A column's maximum, treated as a constant: for a shift that the result does not depend on."""

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        return z.max(axis=0), np.zeros_like(z), False
