"""Expressions as functions of some of their variables, with the others held at their values."""

from collections.abc import Sequence

from lipopt.expr import graph
from lipopt.expr.compiler.program import Program
from lipopt.expr.node import AFFINE, PARAMETRIC, NamedNode, Node, VariableNode


def held(roots: Sequence[Node], free: Sequence[VariableNode]) -> list[Node]:
    """`roots`, with every parameter and every variable but `free` fixed at a copy of its present value."""
    kept = set(map(id, free))
    copies: dict[int, Node] = {}
    for node in graph.ordered(roots):
        if isinstance(node, NamedNode) and node._op is None and id(node) not in kept:
            copies[id(node)] = NamedNode(node._shape, PARAMETRIC, value=node._flat().copy())
        elif any(id(arg) in copies for arg in node._args):
            args = tuple(copies.get(id(arg), arg) for arg in node._args)
            kind = node._kind if any(arg._kind >= AFFINE for arg in args) else PARAMETRIC
            copies[id(node)] = Node(node._op, args, node._shape, kind, None)
    return [copies.get(id(root), root) for root in roots]


def restricted(roots: Sequence[Node], free: Sequence[VariableNode]) -> Program:
    """The bound program of `roots` over the variables `free` alone."""
    return Program(held(roots, free), free, families=False).bound()
