"""CVXPY expressions as lipopt expressions."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

import lipopt as lo
from lipopt.interop.cvxpy import _affine, _entrywise, _matrices, _reductions
from lipopt.interop.cvxpy._domains import Domains
from lipopt.interop.cvxpy._leaves import Known, Unknown, implied_constraints, unknown_for
from lipopt.interop.cvxpy._nodes import kind, operands, post_order, refusal
from lipopt.interop.cvxpy._sparse import Sparse, dense, expanded, is_complex, kept_sparse

RULES = _affine.RULES | _entrywise.RULES | _reductions.RULES | _matrices.RULES

JUMPS = "it jumps, and has no rule here. Write it with an integer or a boolean variable"
BOOLEAN = "there is no rule for logic. Write it with linear constraints on the boolean variables"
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


def _as_typed(node: Any, value: Any) -> Any:
    """CVXPY knows some results of complex arithmetic to be real, such as a Hermitian matrix's trace."""
    if isinstance(value, Sparse) or not is_complex(value) or node.is_complex():
        return value
    return value.real


def _folded(node: Any, values: list[Any]) -> Any:
    """The value of an atom of data alone, by CVXPY's own code, which keeps sparse data sparse."""
    with np.errstate(all="ignore"):
        return _as_data(node.numeric(values[: len(node.args)]), node.shape)


class Translator:
    """Translates expressions that share leaves and subexpressions. A part that is only data stays data.

    With `domains`, the expressions are those of a problem. `given` holds what stands for some of the leaves.
    """

    def __init__(self, domains: Domains | None = None, given: Mapping[Any, Any] | None = None) -> None:
        self._domains, self._given = domains, {leaf.id: ours for leaf, ours in (given or {}).items()}
        self.leaves: dict[int, Known | Unknown] = {}  # by CVXPY's `.id`
        # Each node is kept beside its translation, so that its id stays its own.
        self._done: dict[int, tuple[Any, Any]] = {}

    def unknowns(self) -> list[Unknown]:
        return [leaf for leaf in self.leaves.values() if isinstance(leaf, Unknown)]

    def knowns(self) -> list[Known]:
        return [leaf for leaf in self.leaves.values() if isinstance(leaf, Known)]

    def declare(self, roots: Iterable[Any]) -> None:
        """Make our variables in the order that CVXPY's were made, which is their order in a flat point."""
        found = [node for node in post_order(roots, self._done) if isinstance(node, cp.Variable)]
        for variable in sorted(found, key=lambda variable: variable.id):
            self._done[id(variable)] = variable, self._leaf(variable)

    def __call__(self, root: Any) -> Any:
        for node in post_order([root], self._done):
            self._done[id(node)] = node, _as_typed(node, self._translated(node))
        return expanded(self._done[id(root)][1])

    def _translated(self, node: Any) -> Any:
        if isinstance(node, cp.Variable | cp.Parameter):
            return self._leaf(node)
        if not node.size:
            return np.zeros(node.shape)
        if isinstance(node, cp.Constant):
            return _as_data(node.value, node.shape)
        values = [self._done[id(operand)][1] for operand in operands(node)]
        is_data = not any(isinstance(value, lo.Expression | Sparse) for value in values)
        if values and is_data and kind(node) != "SuppFuncAtom":
            return _folded(node, values)
        if (result := kept_sparse(kind(node), node, values)) is None:
            result = self._applied(node, list(map(expanded, values)))
        return result if result.shape == node.shape else result.reshape(node.shape)

    def _leaf(self, node: Any) -> Any:
        if (leaf := self.leaves.get(node.id)) is not None:
            leaf.adopt(node)
            return self._done[id(leaf.leaf)][1]
        given, in_problem = self._given.get(node.id), self._domains is not None
        leaf = unknown_for(node, given) if isinstance(node, cp.Variable) else Known(node, given, in_problem)
        self.leaves[node.id] = leaf
        return leaf.whole()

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
        ratios = {leaf.id: x / scale for leaf, x in zip(node.args[1:], variables)}
        inner = Translator(self._domains)
        inner._done = {
            id(leaf): (leaf, ratios[leaf.id] if leaf.id in ratios else self(leaf))
            for leaf in post_order([node.f])
            if isinstance(leaf, cp.Variable | cp.Parameter)
        }
        return scale * inner(node.f)


def from_cvxpy(
    expression: Any, leaves: Mapping[Any, Any] | None = None
) -> tuple[lo.Expression, dict[Any, Any]]:
    """Translate one CVXPY expression. The domains of its atoms are not carried over.

    Parameters
    ----------
    expression : cvxpy.Expression
    leaves : dict, optional
        From CVXPY's variables and parameters to the expressions to use for them, such as the dict from an
        earlier call. It is not changed.

    Returns
    -------
    expression : Expression
    leaves : dict
        From CVXPY's variables and parameters to ours. New ones have the same names, values and bounds.

    Examples
    --------
    >>> import cvxpy as cp
    >>> from lipopt.interop.cvxpy import from_cvxpy
    >>> x = cp.Variable(2, value=[1, -3])
    >>> expr, leaves = from_cvxpy(cp.norm_inf(x))
    >>> expr.value, expr.subgradient(leaves[x])
    (3.0, array([ 0., -1.]))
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
    taken = {leaf.id for leaf in given}
    for leaf in (each for each in translate.leaves.values() if not each.is_empty):
        if leaf.leaf.id not in taken:
            _take_value(leaf)
        given |= {twin: given.get(twin, leaf.free) for twin in leaf.twins}
    return result, given


def _take_value(leaf: Known | Unknown) -> None:
    if isinstance(leaf, Known):
        leaf.load()
    elif implied_constraints(leaf.leaf):
        raise refusal(f"{leaf.leaf.name()} in an expression alone", NEEDS_PROBLEM)
    else:
        leaf.free.value = leaf.given()


def _checked_leaves(leaves: Any) -> dict[Any, Any]:
    if not isinstance(leaves, Mapping) or not all(
        isinstance(key, cp.Variable | cp.Parameter) for key in leaves
    ):
        raise lo.ModelTypeError("leaves must be a dict whose keys are CVXPY variables and parameters.")
    return dict(leaves)
