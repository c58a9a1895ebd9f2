"""CVXPY expressions as lipopt expressions."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

import lipopt as lo
from lipopt.interop.cvxpy import _affine, _elementwise, _matrices, _reductions
from lipopt.interop.cvxpy._domains import Domains
from lipopt.interop.cvxpy._leaves import (
    NOT_REAL,
    Unknown,
    check_attributes,
    dense,
    implied_constraints,
    stand_in,
    value_of,
)
from lipopt.interop.cvxpy._nodes import kind, operands, post_order, refusal

RULES = _affine.RULES | _elementwise.RULES | _reductions.RULES | _matrices.RULES

JUMPS = "it jumps, and lipopt needs a continuous function"
BOOLEAN = "it works on boolean variables, and lipopt's are continuous"
NESTED = "its value is the optimum of another problem. Write that problem into this one"
REFUSED = {
    **dict.fromkeys(("ceil", "floor", "sign", "length"), JUMPS),
    **dict.fromkeys(("And", "Or", "Not", "Xor"), BOOLEAN),
    **dict.fromkeys(("SuppFuncAtom", "PartialProblem"), NESTED),
    "indicator": "it jumps to infinity. List its constraints among the problem's",
}
NEEDS_PROBLEM = (
    "PSD, NSD and bounds that are expressions are constraints, which only a problem can hold. "
    'Use problem.solve(method="lipopt"), or drop the attribute'
)
UNKNOWN = "there is no rule for it. Write it with CVXPY's own atoms"


def _as_data(value: Any, shape: tuple[int, ...]) -> Any:
    if sparse.issparse(value) and value.shape == shape and len(shape) == 2:
        return value
    return np.reshape(dense(value), shape)


def _real(value: Any) -> Any:
    if not isinstance(value, lo.Expression) and np.iscomplexobj(value):
        raise refusal("complex data", NOT_REAL)
    return value


def _folded(node: Any, values: list[Any]) -> Any:
    """The value of an atom of data alone, by CVXPY's own code, which keeps sparse data sparse."""
    with np.errstate(all="ignore"):
        return _as_data(node.numeric(values[: len(node.args)]), node.shape)


class Translator:
    """Translates expressions that share leaves and subexpressions. A part that is only data stays data."""

    def __init__(self, domains: Domains | None = None, given: Mapping[Any, Any] | None = None) -> None:
        self.unknowns: list[Unknown] = []
        self.parameters: dict[Any, lo.Parameter] = {}
        self._domains, self._given = domains, given or {}
        # Each node is kept beside its translation, so that its id stays its own.
        self._done: dict[int, tuple[Any, Any]] = {}

    def declare(self, roots: Iterable[Any]) -> None:
        """Make our variables in the order that CVXPY's were made, which is their order in a flat point."""
        found = [node for node in post_order(roots, self._done) if isinstance(node, cp.Variable)]
        for variable in sorted(found, key=lambda variable: variable.id):
            self(variable)

    def __call__(self, root: Any) -> Any:
        for node in post_order([root], self._done):
            self._done[id(node)] = node, self._translated(node)
        return _real(self._done[id(root)][1])

    def _translated(self, node: Any) -> Any:
        if not node.size:
            return np.zeros(node.shape)
        if isinstance(node, cp.Constant):
            return _as_data(node.value, node.shape)
        if isinstance(node, cp.Variable):
            self.unknowns.append(Unknown(node, self._given.get(node)))
            return self.unknowns[-1].whole()
        if isinstance(node, cp.Parameter):
            return self._parameter(node)
        values = [self._done[id(operand)][1] for operand in operands(node)]
        if values and kind(node) != "SuppFuncAtom" and not any(isinstance(v, lo.Expression) for v in values):
            return _folded(node, values)
        result = self._applied(node, list(map(_real, values)))
        return result if result.shape == node.shape else result.reshape(node.shape)

    def _parameter(self, node: Any) -> lo.Expression:
        check_attributes(node)
        if node in self._given:
            return stand_in(node, self._given[node], node.shape)
        self.parameters[node] = lo.Parameter(node.shape, name=node.name())
        return self.parameters[node]

    def _applied(self, node: Any, values: list[Any]) -> lo.Expression:
        name = kind(node)
        if name not in RULES and name != "perspective":
            raise refusal(f"the atom {name}", REFUSED.get(name, UNKNOWN))
        if self._domains is not None:
            values = self._domains.restrict(node, values)
        return self._perspective(node, *values) if name == "perspective" else RULES[name](node, *values)

    def _perspective(self, node: Any, scale: lo.Expression, *variables: lo.Expression) -> lo.Expression:
        """s f(x / s): `f` is translated afresh, with each of its variables standing for x / s."""
        scale = scale.reshape(())
        parameters = [leaf for leaf in post_order([node.f]) if isinstance(leaf, cp.Parameter)]
        inner = Translator(self._domains)
        inner._done = {id(leaf): (leaf, self(leaf)) for leaf in parameters}
        inner._done |= {id(leaf): (leaf, x / scale) for leaf, x in zip(node.args[1:], variables)}
        return scale * inner(node.f)


def from_cvxpy(
    expression: Any, leaves: Mapping[Any, Any] | None = None
) -> tuple[lo.Expression, dict[Any, Any]]:
    """Translate a CVXPY expression. Returns it, and a dict from its variables and parameters to ours.

    Ours start with their names, values and bounds. `leaves` maps CVXPY's to the expressions to use for them,
    such as the dict from an earlier call, and is not changed. The domains of the atoms are not carried over.
    """
    if not isinstance(expression, cp.Expression):
        raise lo.ModelTypeError(
            f"from_cvxpy takes a CVXPY expression, not {type(expression).__name__}. Of an objective or a "
            'constraint, pass its .expr; solve a problem with problem.solve(method="lipopt").'
        )
    given = _checked_leaves({} if leaves is None else leaves)
    translate = Translator(given=given)
    translate.declare([expression])
    result = lo.as_expression(translate(expression))
    new = [unknown for unknown in translate.unknowns if unknown.variable not in given]
    for unknown in new:
        if implied_constraints(unknown.variable):
            raise refusal(f"{unknown.variable.name()} in an expression alone", NEEDS_PROBLEM)
        unknown.start_at(value_of(unknown.variable))
    for theirs, ours in translate.parameters.items():
        ours.value = value_of(theirs)
    return result, given | {unknown.variable: unknown.free for unknown in new} | translate.parameters


def _checked_leaves(leaves: Any) -> dict[Any, Any]:
    if not isinstance(leaves, Mapping) or not all(
        isinstance(key, cp.Variable | cp.Parameter) for key in leaves
    ):
        raise lo.ModelTypeError("leaves must be a dict whose keys are CVXPY variables and parameters.")
    return dict(leaves)
