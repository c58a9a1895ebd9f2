"""The domains of CVXPY's atoms, which are part of its model: x**3 brings x >= 0 with it.

An edge where the atom is finite becomes a constraint. An edge where it blows up needs none, as long as the
atom is NaN beyond it: no step is taken to such a point.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import lipopt as lo
from lipopt.interop.cvxpy._affine import flat
from lipopt.interop.cvxpy._nodes import kind, proves
from lipopt.interop.cvxpy._reductions import weighted_entries
from lipopt.interop.cvxpy._sparse import is_complex

Array = np.ndarray

# Data that is symmetric but for rounding gives equations of pure noise. With this much room they never bind.
ASYMMETRY = 1e-11


def _nan_below_zero(z: Array) -> Array:
    return np.where(z < 0, np.nan, z)


def _zero_below_zero(z: Array) -> Array:
    return np.maximum(z, 0.0)


def _step(z: Array) -> Array:
    return z >= 0


def _is_restricted(p: Any, *, by_cones: bool) -> Any:
    """Whether CVXPY keeps the base of this power at or above zero. It depends on how it builds the power."""
    is_free = (p % 2 == 0) if not by_cones else np.frexp(p)[0] == 0.5
    return ~((p == 0) | (p == 1) | ((p > 1) & is_free))


# For an atom with a pole at zero and finite values beyond it.
_fenced = lo.smooth_atom("positive", _nan_below_zero, np.ones_like, np.zeros_like)
# For an atom that is finite at zero. A constraint holds only to rounding, so the atom must bear a little
# less.
_floored = lo.smooth_atom("floored", _zero_below_zero, _step, np.zeros_like)


class Domains:
    """Gathers the domains of the atoms as they are translated."""

    def __init__(self) -> None:
        self.constraints: list[lo.Constraint] = []
        self.margins: list[lo.Expression] = []  # a start is usable where all of these are positive
        self.edges: list[lo.Expression] = []  # those that a start without values should keep well clear of

    def restrict(self, node: Any, args: list[Any]) -> list[Any]:
        """Record the domain of `node`, and return the arguments to apply its rule to."""
        rule = RULES.get(kind(node))
        return args if rule is None else list(rule(self, node, *args) or args)

    def margin(self, x: Any) -> None:
        if _varies(x):
            self.margins.append(flat(x))

    def edge(self, x: Any) -> None:
        self.margin(x)
        if _varies(x):
            self.edges.append(flat(x))

    def nonneg(self, source: Any, x: Any) -> bool:
        """Require x >= 0, unless the signs in `source`, CVXPY's expression for it, already show that."""
        needed = _varies(x) and not proves(source.is_nonneg)
        if needed:
            self.constraints.append(x >= 0)
        return needed

    def closed(self, source: Any, x: Any) -> Any:
        return _floored(x) if self.nonneg(source, x) else x

    def open(self, source: Any, x: Any) -> Any:
        self.margin(x)
        return _fenced(x) if _varies(x) and not proves(source.is_nonneg) else x

    def definite(self, x: Any) -> None:
        if _varies(x):
            self.margin(lo.lambda_min(x))

    def symmetric(self, source: Any, x: Any) -> None:
        """Require x to be symmetric, or Hermitian if it is complex."""
        if _varies(x) and not proves(source.is_hermitian):
            rows, columns = np.triu_indices(x.shape[-1], 0 if is_complex(x) else 1)
            gap = x[..., rows, columns] - x[..., columns, rows].conj()
            gap = lo.stack([gap.real, gap.imag]) if is_complex(x) else gap
            self.constraints += [gap <= ASYMMETRY, gap >= -ASYMMETRY]


def _varies(x: Any) -> bool:
    return isinstance(x, lo.Expression) and bool(x.variables())


def _base(domains: Domains, source: Any, x: lo.Expression, p: float) -> lo.Expression:
    """The base of a power whose domain is x >= 0."""
    if p > 1:
        return domains.closed(source, x)
    if p < 0:
        return domains.open(source, x)
    domains.edge(x)
    domains.nonneg(source, x)
    return x


def _power(domains: Domains, node: Any, x: Any, p: Any) -> tuple[Any, Any]:
    is_restricted = partial(_is_restricted, by_cones=kind(node) == "PowerApprox")
    if not isinstance(p, lo.Expression):
        return _base(domains, node.args[0], x, p) if is_restricted(np.float64(p)) else x, p
    # The exponent is a parameter, so each solve decides anew whether there is a domain.
    switch = lo.smooth_atom("is_restricted", is_restricted, np.zeros_like, np.zeros_like)(p)
    domains.margin(lo.where((p < 1) & (p != 0), x, 1.0))
    if domains.nonneg(node.args[0], switch * x):
        x = lo.where(p < 0, _fenced(x), lo.where(switch * p > 1, _floored(x), x))
    return x, p


def _pnorm(domains: Domains, node: Any, x: lo.Expression) -> tuple[Any]:
    if node.p < 0:
        domains.edge(x)
        domains.nonneg(node.args[0], x)
    return (_base(domains, node.args[0], x, float(node.p)) if node.p < 1 else x,)


def _geo_mean(domains: Domains, node: Any, x: lo.Expression) -> None:
    weighted = weighted_entries(node, x)
    domains.edge(weighted)
    domains.nonneg(node.args[0], weighted)


def _quotient(domains: Domains, node: Any, x: Any, y: Any) -> tuple[Any, Any]:
    """The quotient is finite at y = 0 if x is 0 too, so the edge is a constraint as well."""
    domains.nonneg(node.args[1], y)
    return x, domains.open(node.args[1], y)


def _relative_entropy(domains: Domains, node: Any, x: Any, y: Any) -> tuple[Any, Any]:
    domains.nonneg(node.args[1], y)
    domains.margin(y if _varies(x) else lo.where(lo.as_expression(x) == 0, 1.0, y))
    return domains.closed(node.args[0], x), y


def _tan(domains: Domains, node: Any, x: lo.Expression) -> None:
    domains.constraints += [x >= -np.pi / 2, x <= np.pi / 2]


def _definite(domains: Domains, node: Any, *args: Any) -> None:
    """The last argument is positive definite, and the atom is NaN where it is not."""
    domains.definite(args[-1])


def _symmetric(domains: Domains, node: Any, *args: Any) -> None:
    for source, x in zip(node.args, args):
        domains.symmetric(source, x)


def _symmetric_and_definite(domains: Domains, node: Any, *args: Any) -> None:
    _symmetric(domains, node, *args)
    _definite(domains, node, *args)


def _quantum_rel_entr(domains: Domains, node: Any, x: Any, y: Any) -> None:
    domains.definite(x)
    domains.definite(y)


# Each rule records a domain. It returns the arguments if it guards any of them.
RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("Power", "PowerApprox"), _power),
    **dict.fromkeys(("Pnorm", "PnormApprox"), _pnorm),
    **dict.fromkeys(("GeoMean", "GeoMeanApprox"), _geo_mean),
    **dict.fromkeys(("entr", "xexp"), lambda domains, node, x: (domains.closed(node.args[0], x),)),
    **dict.fromkeys(("rel_entr", "kl_div"), _relative_entropy),
    **dict.fromkeys(("lambda_max", "lambda_sum_largest"), _symmetric),
    **dict.fromkeys(
        ("tr_inv", "condition_number", "von_neumann_entr", "gen_lambda_max"), _symmetric_and_definite
    ),
    **dict.fromkeys(("log", "gmatmul", "perspective"), lambda domains, node, x, *others: domains.margin(x)),
    "log1p": lambda domains, node, x: domains.margin(1 + x),
    "atanh": lambda domains, node, x: domains.margin(1 - abs(x)),
    "tan": _tan,
    "quad_over_lin": _quotient,
    "log_det": lambda domains, node, x: domains.edge(lo.lambda_min(x)),
    "MatrixFrac": _definite,
    "quantum_rel_entr": _quantum_rel_entr,
}
