"""Scalar functions, in the few primitives that SCIP has or that `formulation` writes for it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.ops.base import Columnwise
from lipopt.expr.ops.kinks import Ranked, Where
from lipopt.expr.ops.smooth import Huber, Multiply, Named, Power
from lipopt.local.convexity.ranges import ROUNDING
from lipopt.local.convexity.rules import Facts
from lipopt.solvers.global_search.graph import ORDINARY, UNDEFINED, Form, Graph, as_form, total

ZERO, ONE = as_form(0.0), as_form(1.0)
# Beyond this exponent, either way, SCIP's tolerances cannot follow an exponential.
STEEP = 15.0
# A unit is taken out of a power only if the factor has a binary exponent within this, well inside a float's.
WIDEST_EXPONENT = 200


class Unsupported(Exception):
    """This use of a function cannot be written for SCIP. The text says why."""


@dataclass(frozen=True)
class IsPositive(Columnwise):
    """1 where the argument is above zero, and else 0."""

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        return z[0] > 0, np.zeros_like(z), False


@dataclass(frozen=True)
class LogSumExp(Columnwise):
    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        u = np.logaddexp.reduce(z, axis=0)
        return u, np.exp(z - u), False


class Functions(Graph):
    """A graph, with the functions that add to it. A result is `UNDEFINED` if it is so at every point."""

    def ranked(self, args: Sequence[Form], rank: int = 0) -> Form:
        """The entry with `rank` entries above it."""
        if any(math.isnan(arg.constant) for arg in args):
            return UNDEFINED
        if rank == 0:
            ranges = [self.range(arg) for arg in args]
            leader = max(range(len(args)), key=ranges.__getitem__)
            args = [arg for k, arg in enumerate(args) if k == leader or ranges[k][1] > ranges[leader][0]]
        return args[0] if len(args) == 1 else self.homogeneous(Ranked(rank), args)

    def abs(self, z: Form) -> Form:
        unit = self.unit(z)
        low, high = self.range(z)
        if low >= 0 or high <= 0 or not z.terms:
            return z if low >= 0 else -z
        facts = Facts(0.0, max(-low, high) / unit, falls=False)
        return unit * self.apply(Ranked(), [z / unit, -z / unit], facts=facts)

    def is_positive(self, z: Form) -> Form:
        low, high = self.range(z)
        if high <= 0:
            return ZERO
        if low > ROUNDING * abs(z.constant):  # at a bound that is the boundary, rounding may go either way
            return ONE
        return self.apply(IsPositive(), [z / self.unit(z)], facts=Facts(0.0, 1.0, falls=False))

    def holds(self, relation: str, z: Form) -> Form:
        """1 where `z <relation> 0`, and else 0."""
        if relation == ">":
            return self.is_positive(z)
        return 1 - self.is_positive(-z) - (self.is_positive(z) if relation == "==" else ZERO)

    def where(self, relation: str, z: Form, a: Form, b: Form) -> Form:
        if math.isnan(z.constant):
            return UNDEFINED
        first = self.holds(relation, z)
        if not first.terms:
            return a if first.constant else b
        defined = [branch for branch in (a, b) if not math.isnan(branch.constant)]
        if not defined:
            return UNDEFINED
        if not (a.terms or b.terms) and len(defined) == 2:
            return b + (a.constant - b.constant) * first
        unit = self.unit(*defined)
        lows, highs = zip(*(self.range(branch / unit) for branch in defined))
        # A branch that is never defined counts as partial: it is taken only where the result is unused.
        facts = Facts(min(lows), max(highs), falls=np.array([[True], [False], [False]]))
        args = [first, a / unit, b / unit]
        return unit * self.apply(Where(">"), args, facts=facts, partial=len(defined) == 1)

    def product(self, a: Form, b: Form) -> Form:
        if not (a.terms and b.terms):
            return a * b.constant if a.terms else b * a.constant
        if a == b:
            return self.power(a, 2.0)
        units = self.unit(a), self.unit(b)
        return units[0] * units[1] * self.apply(Multiply(), [a / units[0], b / units[1]], formula=True)

    def quotient(self, a: Form, b: Form) -> Form:
        return self.product(a, self.power(b, -1.0))

    def power(self, z: Form, p: float) -> Form:
        if not z.terms:
            return self.apply(Power(p), [z])
        if p in (0, 1):
            return z if p else ONE
        if p < 0 and (logarithm := self._log_of_exponentials(z)) is not None:
            return self.exp(p * logarithm)
        if p == 2 and len(z.terms) + bool(z.constant) > 1:
            z = self.stored(z) if self.is_curved(z) else z  # SCIP would multiply it out, and lose its sign
        low, high = self.range(z)
        if p % 1 and high < 0:
            return UNDEFINED
        partial = bool(p % 1 and low < 0) or (p < 0 and low <= 0 <= high)
        unit = self.unit(z)
        if abs(p * math.log2(unit)) > WIDEST_EXPONENT:
            unit = 1.0
        return unit**p * self.apply(Power(p), [z / unit], formula=True, partial=partial)

    def general_power(self, z: Form, p: Form) -> Form:
        if not p.terms:
            return self.power(z, p.constant)
        if self.range(z)[0] < 0:
            raise Unsupported("its base may be negative while its exponent varies. Bound the base below")
        at_zero = self.where(">=", p, self.holds("==", p), UNDEFINED)
        return self.where(">", z, self.exp(self.product(p, self.log(z))), at_zero)

    def signed_power(self, z: Form, p: Form) -> Form:
        up, down = (self.general_power(self.ranked([side, ZERO]), p) for side in (z, -z))
        return up - down

    def exp(self, z: Form) -> Form:
        if not z.terms:
            return self.apply(Named("exp"), [z])
        high, value = self.range(z)[1], self.value(z)
        large = value - math.log(ORDINARY) if math.isfinite(value) else 0.0
        shift = min(max(high if high < 0 else max(0.0, large), -WIDEST_EXPONENT), WIDEST_EXPONENT)
        atom = self.apply(Named("exp"), [z - shift], formula=True, partial=high - shift > STEEP)
        return math.exp(shift) * atom

    def log(self, z: Form) -> Form:
        if not z.terms:
            return self.apply(Named("log"), [z]) if z.constant > 0 else UNDEFINED
        if (logarithm := self._log_of_exponentials(z)) is not None:
            return logarithm
        low, high = self.range(z)
        if high <= 0:
            return UNDEFINED
        unit = self.unit(z)
        return math.log(unit) + self.apply(Named("log"), [z / unit], formula=True, partial=low <= 0)

    def _log_of_exponentials(self, z: Form) -> Form | None:
        """log z, if z is a positive sum of steep exponentials. SCIP would cut off where they overflow."""
        atoms = [self.atoms[number] for number in z.terms]
        if z.constant < 0 or min(z.terms.values()) < 0 or any(atom.op != Named("exp") for atom in atoms):
            return None
        exponents = [atom.args[0] + math.log(c) for atom, c in zip(atoms, z.terms.values())]
        exponents += [as_form(math.log(z.constant))] if z.constant else []
        low, high = np.logaddexp.reduce([self.range(each) for each in exponents])
        if max(-low, high) <= STEEP and len(exponents) > 1:
            return None
        return self.log_sum_exp(exponents)

    def log_sum_exp(self, args: Sequence[Form]) -> Form:
        if len(args) == 1 or any(math.isnan(arg.constant) for arg in args):
            return total(args)
        low, high = np.logaddexp.reduce([self.range(arg) for arg in args])
        return self.apply(LogSumExp(), args, facts=Facts(low, high, falls=False))

    def xlogx(self, z: Form) -> Form:
        if not z.terms or self.range(z)[1] < 0:
            return self.apply(Named("xlogx"), [z]) if not z.terms else UNDEFINED
        unit = self.unit(z)
        scaled = self.stored(z / unit)
        atom = self.apply(Named("xlogx"), [scaled], formula=True, partial=self.range(z)[0] < 0)
        return unit * atom + math.log(unit) * z

    def wave(self, name: str, z: Form) -> Form:
        return self.apply(Named(name), [z], formula=True)

    def arctan(self, z: Form) -> Form:
        return self.apply(Named("arctan"), [z])

    def arctan2(self, y: Form, x: Form) -> Form:
        half = self.arctan(self.quotient(self.norm([x, y], 2.0) - x, y))
        return self.where("==", y, math.pi * self.is_positive(-x), 2 * half)

    def arcsin(self, z: Form) -> Form:
        return 2 * self.arctan(self.quotient(z, 1 + self.power(1 - self.power(z, 2.0), 0.5)))

    def expit(self, z: Form) -> Form:
        return self.exp(-self.log_sum_exp([-z, ZERO]))

    def norm(self, args: Sequence[Form], p: float) -> Form:
        unit = self.unit(*args)
        sizes = [arg / unit if p % 2 == 0 else self.abs(arg / unit) for arg in args]
        return unit * self.power(total(self.power(size, p) for size in sizes), 1 / p)

    def huber(self, z: Form, threshold: float) -> Form:
        unit = self.unit(z)
        return unit**2 * self.apply(Huber(threshold / unit), [z / unit])

    def guarded(self, z: Form) -> Form:
        """z, and undefined below zero."""
        return self.where(">=", z, z, UNDEFINED)


# The smooth functions that have a name, and the guards of the CVXPY bridge.
NAMED: dict[str, Callable[[Functions, Form], Form]] = {
    "exp": Functions.exp,
    "log": Functions.log,
    "xlogx": Functions.xlogx,
    "arctan": Functions.arctan,
    "arcsin": Functions.arcsin,
    "expit": Functions.expit,
    "positive": Functions.guarded,
    "floored": lambda f, z: f.ranked([z, ZERO]),
    "sin": lambda f, z: f.wave("sin", z),
    "cos": lambda f, z: f.wave("cos", z),
    "tan": lambda f, z: f.quotient(f.wave("sin", z), f.wave("cos", z)),
    "sinc": lambda f, z: f.where("==", z, ONE, f.quotient(f.wave("sin", math.pi * z), math.pi * z)),
    "log1p": lambda f, z: f.log(1 + z),
    "expm1": lambda f, z: f.exp(z) - 1,
    "softplus": lambda f, z: f.log_sum_exp([z, ZERO]),
    "logit": lambda f, z: f.log(z) - f.log(1 - z),
    "sinh": lambda f, z: (f.exp(z) - f.exp(-z)) / 2,
    "cosh": lambda f, z: (f.exp(z) + f.exp(-z)) / 2,
    "tanh": lambda f, z: 2 * f.expit(2 * z) - 1,
    "arccos": lambda f, z: math.pi / 2 - f.arcsin(z),
    "arcsinh": lambda f, z: f.log(z + f.norm([z, ONE], 2.0)),
    "arccosh": lambda f, z: f.log(z + f.power(f.power(z, 2.0) - 1, 0.5)),
    "arctanh": lambda f, z: (f.log(1 + z) - f.log(1 - z)) / 2,
}
