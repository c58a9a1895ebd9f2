"""A graph as a flat list, so that pickle does not recurse through it."""

from collections.abc import Sequence
from typing import Any

from lipopt.expr.graph import N, ordered
from lipopt.expr.node import Label, NamedNode, Node


def _mentioned(node: Node) -> Sequence[Node]:
    """A node's arguments, and the expressions that it is printed with."""
    if node._op is None or node._label is None:
        return node._args
    return [*node._args, *(item for item in node._label.operands if isinstance(item, Node))]


# The nodes in order, and the numbers of the roots. A leaf is itself. Any other node is (op, its arguments'
# numbers, shape, kind, label). A label is (name, operands, options, which operands are nodes' numbers).
Packed = tuple[list[Any], list[int]]


def pack(roots: Sequence[Node]) -> Packed:
    """The graph as a flat list. Leaves stay objects, so that pickle keeps their identity."""
    order = ordered(roots, _mentioned)
    number_of = {id(node): number for number, node in enumerate(order)}
    records: list[Any] = []
    for node in order:
        if node._op is None or isinstance(node, NamedNode):
            records.append(node)
            continue
        label: Any = node._label
        if label is not None:
            places = [at for at, item in enumerate(label.operands) if isinstance(item, Node)]
            operands = [number_of[id(item)] if isinstance(item, Node) else item for item in label.operands]
            label = label.name, operands, label.options, places
        records.append((node._op, [number_of[id(arg)] for arg in node._args], node._shape, node._kind, label))
    return records, [number_of[id(root)] for root in roots]


def unpack(packed: Packed, make: type[N]) -> list[N]:
    """The roots of a packed graph. Its inner nodes are instances of `make`."""
    records, roots = packed
    nodes: list[Any] = []
    for record in records:
        if isinstance(record, Node):
            nodes.append(record)
            continue
        op, args, shape, kind, label = record
        if label is not None:
            name, operands, options, places = label
            operands = list(operands)
            for at in places:
                operands[at] = nodes[operands[at]]
            label = Label(name, tuple(operands), options)
        nodes.append(make(op, tuple(nodes[arg] for arg in args), shape, kind, label))
    return [nodes[root] for root in roots]
