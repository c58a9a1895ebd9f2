"""A graph as a flat list, so that pickle does not recurse through it."""

from collections.abc import Sequence
from typing import Any

from lipopt.expr.graph import N, ordered
from lipopt.expr.node import Label, Node


def _mentioned(node: Node) -> Sequence[Node]:
    """A node's arguments, and the expressions that it is printed with."""
    if node._op is None or node._label is None:
        return node._args
    return [*node._args, *(item for item in node._label.operands if isinstance(item, Node))]


class _Reference(int):
    """An earlier node of a packed graph."""


Packed = tuple[list[Any], list[int]]


def pack(roots: Sequence[Node]) -> Packed:
    """The graph as a flat list. Leaves stay objects, so that pickle keeps their identity."""
    order = ordered(roots, _mentioned)
    place = {id(node): number for number, node in enumerate(order)}
    records: list[Any] = []
    for node in order:
        if node._op is None:
            records.append(node)
            continue
        label = node._label
        if label is not None:
            operands = (_Reference(place[id(o)]) if isinstance(o, Node) else o for o in label.operands)
            label = Label(label.name, tuple(operands), label.options)
        records.append((node._op, [place[id(arg)] for arg in node._args], node._shape, node._kind, label))
    return records, [place[id(root)] for root in roots]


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
            operands = tuple(nodes[o] if isinstance(o, _Reference) else o for o in label.operands)
            label = Label(label.name, operands, label.options)
        nodes.append(make(op, tuple(nodes[arg] for arg in args), shape, kind, label))
    return [nodes[root] for root in roots]
