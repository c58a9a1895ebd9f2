"""Expressions as functions of some of their variables, with the others held at their values."""

from collections.abc import Sequence

from lipopt.expr import graph
from lipopt.expr.compiler.program import Program
from lipopt.expr.expression import AFFINE, PARAMETRIC, Expression
from lipopt.expr.leaves import Parameter, Variable


def restricted(roots: Sequence[Expression], free: Sequence[Variable]) -> Program:
    """The bound program of `roots` over the variables `free` alone."""
    kept = set(map(id, free))
    copies: dict[int, Expression] = {}
    for node in graph.ordered(roots):
        if isinstance(node, Variable) and id(node) not in kept:
            copies[id(node)] = Parameter(node._shape, value=node._flat().reshape(node._shape))
        elif any(id(arg) in copies for arg in node._args):
            args = tuple(copies.get(id(arg), arg) for arg in node._args)
            kind = node._kind if any(arg._kind >= AFFINE for arg in args) else PARAMETRIC
            copies[id(node)] = Expression(node._op, args, node._shape, kind, None)
    return Program([copies.get(id(root), root) for root in roots], free).bound()
