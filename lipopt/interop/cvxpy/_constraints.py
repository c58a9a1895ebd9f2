"""CVXPY's constraints as ours, and our multipliers as its dual values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import lipopt as lo
from lipopt.interop.cvxpy._affine import flat
from lipopt.interop.cvxpy._elementwise import rel_entr
from lipopt.interop.cvxpy._leaves import dense
from lipopt.interop.cvxpy._matrices import each_matrix
from lipopt.interop.cvxpy._nodes import kind, refusal
from lipopt.interop.cvxpy._translate import Translator

QUADRATURE = "it is an approximation made for conic solvers. Write the relative entropy as an inequality"
REFUSED = {
    "FiniteSet": "it is discrete, and lipopt's unknowns are continuous",
    **dict.fromkeys(("RelEntrConeQuad", "OpRelEntrConeQuad"), QUADRATURE),
}
UNKNOWN = "there is no rule for it. Write it with <=, >= or =="


@dataclass
class Translated:
    """A CVXPY constraint. The multipliers of `priced` are its dual values."""

    source: Any
    priced: list[lo.Constraint]
    # A cone holds copies of its arguments, tied to them by `priced`. That is what gives it its dual values.
    copies: list[tuple[lo.Variable, lo.Expression]] = field(default_factory=list)
    cone: list[lo.Constraint] = field(default_factory=list)
    margins: list[lo.Expression] = field(default_factory=list)

    def store_duals(self, known: bool) -> None:
        for holder in self.source.dual_variables:
            holder.save_value(None)
        for holder, constraint in zip(self.source.dual_variables, self.priced if known else ()):
            holder.save_value(constraint.dual_value)


def _is_infinite(side: Any, end: float) -> Any:
    return not isinstance(side, lo.Expression) and np.asarray(dense(side) == end)


def _inequality(left: Any, right: Any) -> lo.Constraint:
    """An entry with an infinite limit always holds, so it becomes 0 <= 1."""
    holds = _is_infinite(left, -np.inf) | _is_infinite(right, np.inf)
    if np.any(holds):
        left, right = (
            lo.where(holds, stand_in, side)
            if isinstance(side, lo.Expression)
            else np.where(holds, stand_in, dense(side))
            for side, stand_in in ((left, 0.0), (right, 1.0))
        )
    return lo.as_expression(left) <= right


COMPARISONS: dict[str, Callable[..., lo.Constraint]] = {
    "Inequality": _inequality,
    "Equality": lambda left, right: lo.as_expression(left) == right,
    "NonPos": lambda x: _inequality(x, 0.0),
    "NonNeg": lambda x: _inequality(0.0, x),
    "Zero": lambda x: lo.as_expression(x) == 0,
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
    "PSD": (lambda cone, x: each_matrix(lo.lambda_min, x) >= 0, ()),
    "ExpCone": (lambda cone, x, y, z: x + rel_entr(y, z) <= 0, (1, 2)),
    **dict.fromkeys(("PowCone3D", "PowCone3DApprox"), (_power_3d, (0, 1))),
    "PowConeND": (_power_nd, (0,)),
}


def _cone(cone: Any, translate: Translator) -> Translated:
    rule, positive = CONES[kind(cone)]
    args = [lo.as_expression(translate(arg)) for arg in cone.args]
    copies = [
        lo.Variable(arg.shape, name=f"{kind(cone)}_argument{number}", nonneg=number in positive)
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
    if name in COMPARISONS:
        return Translated(constraint, [COMPARISONS[name](*map(translate, constraint.args))])
    if name in CONES:
        return _cone(constraint, translate)
    raise refusal(f"the constraint {name}", REFUSED.get(name, UNKNOWN))
