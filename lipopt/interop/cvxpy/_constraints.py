"""CVXPY's constraints as ours, and our multipliers as its dual values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

import lipopt as lo
from lipopt.interop.cvxpy import _cones
from lipopt.interop.cvxpy._affine import flat
from lipopt.interop.cvxpy._nodes import kind, proves, refusal
from lipopt.interop.cvxpy._sparse import dense, has_infinity, is_complex
from lipopt.interop.cvxpy._translate import Translator

QUADRATURE = "it is an approximation made for conic solvers. Write the relative entropy as an inequality"
REFUSED = {
    "FiniteSet": "there is no rule for it. Choose among its values with boolean variables",
    **dict.fromkeys(("RelEntrConeQuad", "OpRelEntrConeQuad"), QUADRATURE),
}
UNKNOWN = "there is no rule for it. Write it with <=, >= or =="


# A part of a complex number that is this small beside the other is a rounding error.
NOISE = 1e-13


class NoiseFilter:
    """Drops the real or imaginary rows of an affine equation that hold rounding errors alone.

    If A and X are Hermitian, trace(A @ X) is real but for the rounding of A. Taken as an equation, that
    noise would cut off true solutions.
    """

    def __init__(self, excess: lo.Expression) -> None:
        self._parts = lo.stack([excess.real, excess.imag])
        self._kept = lo.Parameter(self._parts.shape, name="kept", value=1.0)
        real, imag = self._kept * self._parts
        self.filtered = real + 1j * imag

    def measure(self) -> None:
        """Find the noise at the parameters' present values. This overwrites the variables' values."""
        random, sizes = np.random.default_rng(0), 0.0
        for _ in range(2):  # so that no part is small by chance
            for x in self._parts.variables():
                x.value = random.normal(size=(*x.shape, 2)) @ [1, 1j if is_complex(x) else 0]
            sizes += np.abs(self._parts.value)
        self._kept.value = sizes > NOISE * np.flip(sizes, 0)


class _Copy:
    """A cone's argument as a variable of its own. The multiplier of the `tie` between them is the dual."""

    def __init__(self, argument: lo.Expression, nonneg: bool) -> None:
        self._argument = argument
        self.stand_in = lo.Variable(
            argument.shape, name="cone_argument", nonneg=nonneg, complex=is_complex(argument)
        )
        self.tie = self.stand_in == argument

    def start(self) -> None:
        value = self._argument.value
        self.stand_in.value = value if value is not None and np.isfinite(value).all() else None

    def dual(self, problem: lo.Problem) -> Any:
        return self.tie.dual_value


class _Shift:
    """A cone's argument plus a parameter of zeros. The rate at which that lowers the optimum is the dual."""

    def __init__(self, argument: lo.Expression) -> None:
        parts = _parts(argument)
        self._shifts = [lo.Parameter(argument.shape, name="shift", value=0.0) for _ in parts]
        self.stand_in = _joined([part + shift for part, shift in zip(parts, self._shifts)])

    def dual(self, problem: lo.Problem) -> Any:
        rates = list(map(problem._sensitivity, self._shifts))
        return None if rates[0] is None else -_joined(rates)


def _parts(z: lo.Expression) -> list[lo.Expression]:
    return [z.real, z.imag] if is_complex(z) else [z]


def _joined(parts: list[Any]) -> Any:
    return parts[0] + 1j * parts[1] if parts[1:] else parts[0]


@dataclass
class Translated:
    """A CVXPY constraint as `ours`. A cone's duals come from its `arguments`, and others' from `ours`."""

    source: Any
    ours: list[lo.Constraint]
    arguments: list[_Copy | _Shift] = field(default_factory=list)
    noise: NoiseFilter | None = None

    def copies(self) -> list[_Copy]:
        return [argument for argument in self.arguments if isinstance(argument, _Copy)]

    def linear(self) -> list[lo.Constraint]:
        """Those of `ours` that are known to be linear."""
        if kind(self.source) == "PSD" or not all(proves(arg.is_affine) for arg in self.source.args):
            return []
        return [copy.tie for copy in self.copies()] if self.arguments else self.ours

    def store_duals(self, solved: lo.Problem | None) -> None:
        """Write the multipliers of the `solved` problem into the CVXPY constraint, or clear its own."""
        holders = self.source.dual_variables
        if solved is None:
            duals: list[Any] = [None] * len(holders)
        elif self.arguments:
            duals = [argument.dual(solved) for argument in self.arguments]
        else:
            duals = [each.dual_value for each in self.ours] or [np.zeros(each.shape) for each in holders]
        for holder, dual in zip(holders, duals):
            holder.save_value(dual)


def _inequality(small: Any, large: Any, translate: Translator) -> lo.Constraint:
    """An entry with an infinite limit, which may be a term of a sum, always holds. It becomes -1 <= 0."""
    terms = [
        (sign, translate(term))
        for sign, side in ((1, small), (-1, large))
        for term in (side.args if kind(side) == "AddExpression" else [side])
    ]
    limits = [sign * dense(term) for sign, term in terms if has_infinity(term)]
    if not limits:
        return lo.as_expression(translate(small)) <= translate(large)
    holds = (limit := sum(limits)) == -np.inf
    excess = sum(sign * lo.as_expression(term) for sign, term in terms if not has_infinity(term))
    return lo.where(holds, -1.0, excess + np.where(holds, 0.0, limit)) <= 0


def _equality(source: Any, translate: Translator) -> Translated:
    left, right = (lo.as_expression(translate(side)) for side in [*source.args, ZERO][:2])
    if (is_complex(left) or is_complex(right)) and proves(source.expr.is_affine):
        noise = NoiseFilter(left - right)
        return Translated(source, [noise.filtered == 0], noise=noise)
    return Translated(source, [left == right])


ZERO = cp.Constant(0.0)
INEQUALITIES: dict[str, Callable[..., lo.Constraint]] = {
    "Inequality": _inequality,
    "NonPos": lambda x, translate: _inequality(x, ZERO, translate),
    "NonNeg": lambda x, translate: _inequality(ZERO, x, translate),
}


def _second_order(cone: Any, t: lo.Expression, x: lo.Expression) -> list[lo.Constraint]:
    return [flat(lo.norm2(x, axis=cone.axis if x.ndim else None)) <= t]


def _power_3d(cone: Any, x: Any, y: Any, z: lo.Expression, alpha: Any) -> list[lo.Constraint]:
    return _cones.power(lo.stack([flat(x), flat(y)]), flat(z), lo.stack([flat(alpha), 1 - flat(alpha)]))


def _power_nd(cone: Any, bases: lo.Expression, z: lo.Expression, alpha: Any) -> list[lo.Constraint]:
    bases, alpha = (lo.reshape(each.T if cone.axis else each, (-1, z.size)) for each in (bases, alpha))
    return _cones.power(bases, flat(z), alpha)


# For each cone: its inequalities, and which of its arguments they need to be at least zero.
CONES: dict[str, tuple[Callable[..., list[lo.Constraint]], tuple[int, ...]]] = {
    "SOC": (_second_order, ()),
    "ExpCone": (lambda cone, *args: _cones.exponential(*args), (1, 2)),
    "PowCone3D": (_power_3d, (0, 1)),
    "PowCone3DApprox": (_power_3d, (0, 1)),
    "PowConeND": (_power_nd, (0,)),
}


def _cone(cone: Any, translate: Translator) -> Translated:
    """A shift adds no unknowns. But only a copy can have bounds, or stand for data."""
    rule, positive = CONES[kind(cone)]
    arguments: list[_Copy | _Shift] = []
    for number, arg in enumerate(map(lo.as_expression, map(translate, cone.args))):
        can_shift = not positive and all(part.variables() for part in _parts(arg))
        arguments.append(_Shift(arg) if can_shift else _Copy(arg, number in positive))
    exponents = [translate(cone.alpha)] if hasattr(cone, "alpha") else []
    translated = Translated(cone, rule(cone, *(each.stand_in for each in arguments), *exponents), arguments)
    translated.ours += [copy.tie for copy in translated.copies()]
    return translated


def translate_constraint(constraint: Any, translate: Translator) -> Translated:
    name = kind(constraint)
    if not any(arg.size for arg in constraint.args) or not constraint.size:
        for arg in constraint.args:
            translate(arg)  # its leaves get values all the same
        return Translated(constraint, [])
    if name in INEQUALITIES:
        return Translated(constraint, [INEQUALITIES[name](*constraint.args, translate)])
    if name in ("Equality", "Zero"):
        return _equality(constraint, translate)
    if name == "PSD":
        return Translated(constraint, [lo.as_expression(translate(constraint.args[0])) >> 0])
    if name in CONES:
        return _cone(constraint, translate)
    raise refusal(f"the constraint {name}", REFUSED.get(name, UNKNOWN))
