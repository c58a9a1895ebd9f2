"""CVXPY's constraints as ours, and our multipliers as its dual values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

import lipopt as lo
from lipopt.interop.cvxpy._affine import flat
from lipopt.interop.cvxpy._matrices import least_eigenvalue
from lipopt.interop.cvxpy._nodes import kind, proves, refusal
from lipopt.interop.cvxpy._sparse import dense, has_infinity, is_complex
from lipopt.interop.cvxpy._translate import Translator

QUADRATURE = "it is an approximation made for conic solvers. Write the relative entropy as an inequality"
REFUSED = {
    "FiniteSet": "it is discrete, and lipopt's unknowns are continuous",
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


@dataclass
class Translated:
    """A CVXPY constraint. The multipliers of `priced` are its dual values."""

    source: Any
    priced: list[lo.Constraint]
    # A cone holds copies of its arguments, tied to them by `priced`. That is what gives it its dual values.
    copies: list[tuple[lo.Variable, lo.Expression]] = field(default_factory=list)
    cone: list[lo.Constraint] = field(default_factory=list)
    margins: list[lo.Expression] = field(default_factory=list)
    noise: NoiseFilter | None = None

    def store_duals(self, known: bool) -> None:
        for holder in self.source.dual_variables:
            holder.save_value(np.zeros(holder.shape) if known else None)
        for holder, constraint in zip(self.source.dual_variables, self.priced if known else ()):
            holder.save_value(constraint.dual_value)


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


def _second_order(cone: Any, t: lo.Expression, x: lo.Expression) -> lo.Constraint:
    return flat(lo.norm2(x, axis=cone.axis if x.ndim else None)) <= t


def _power_3d(cone: Any, x: lo.Expression, y: lo.Expression, z: lo.Expression, alpha: Any) -> lo.Constraint:
    alpha = lo.reshape(alpha, x.shape)
    return abs(z) <= x**alpha * y ** (1 - alpha)


def _power_nd(cone: Any, bases: lo.Expression, z: lo.Expression, alpha: Any) -> lo.Constraint:
    return abs(z) <= flat(lo.prod(bases**alpha, axis=cone.axis))


# For each cone: its inequality, and which of its arguments are positive inside it.
CONES: dict[str, tuple[Callable[..., lo.Constraint], tuple[int, ...]]] = {
    "SOC": (_second_order, ()),
    "PSD": (lambda cone, x: least_eigenvalue(x) >= 0, ()),
    "ExpCone": (lambda cone, x, y, z: x + special.rel_entr(y, z) <= 0, (1, 2)),
    **dict.fromkeys(("PowCone3D", "PowCone3DApprox"), (_power_3d, (0, 1))),
    "PowConeND": (_power_nd, (0,)),
}


def _cone(cone: Any, translate: Translator) -> Translated:
    rule, positive = CONES[kind(cone)]
    args = [lo.as_expression(translate(arg)) for arg in cone.args]
    copies = [
        lo.Variable(
            arg.shape,
            name=f"{kind(cone)}_argument{number}",
            nonneg=number in positive,
            complex=is_complex(arg),
        )
        for number, arg in enumerate(args)
    ]
    exponents = [translate(cone.alpha)] if hasattr(cone, "alpha") else []
    return Translated(
        cone,
        priced=[copy == arg for copy, arg in zip(copies, args)],
        copies=list(zip(copies, args)),
        cone=[rule(cone, *copies, *exponents)],
        margins=[flat(copies[number]) for number in positive],
    )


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
    if name in CONES:
        return _cone(constraint, translate)
    raise refusal(f"the constraint {name}", REFUSED.get(name, UNKNOWN))
