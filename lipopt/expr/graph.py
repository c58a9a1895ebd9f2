"""Walking, evaluating and pickling an expression graph, without recursion."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.expression import Expression, Label
from lipopt.expr.leaves import Constant, Named, Parameter, Variable, shaped

Children = Callable[[Expression], Sequence[Expression]]


def arguments(node: Expression) -> Sequence[Expression]:
    return node._args


def ordered(roots: Iterable[Expression], children: Children = arguments) -> list[Expression]:
    """Every node under `roots` once, each after its children."""
    order: list[Expression] = []
    seen: set[int] = set()
    stack: list[Expression | None] = list(roots)[::-1]  # type: ignore[assignment]
    waiting: list[Expression] = []
    while stack:
        node = stack.pop()
        if node is None:  # the children of the last waiting node are done
            order.append(waiting.pop())
        elif id(node) not in seen:
            seen.add(id(node))
            waiting.append(node)
            stack.append(None)
            stack.extend(children(node)[::-1])
    return order


def leaves_of(roots: Iterable[Expression]) -> tuple[list[Variable], list[Parameter]]:
    """The variables and the parameters under `roots`, in the order they were created."""
    named = sorted((node for node in ordered(roots) if isinstance(node, Named)), key=lambda n: n._serial)
    return [n for n in named if isinstance(n, Variable)], [n for n in named if isinstance(n, Parameter)]


def evaluate(order: Sequence[Expression], given: Mapping[int, Array] | None = None) -> dict[int, Array]:
    """The flat value of each node of `order`, by id. `given` replaces the values of some leaves."""
    values = dict(given or {})
    with np.errstate(all="ignore"):
        for node in order:
            if node._op is not None:
                values[id(node)] = node._op.apply([values[id(arg)] for arg in node._args], node._size)
            elif id(node) not in values:
                assert isinstance(node, Constant | Named)
                values[id(node)] = node._flat()
    return values


def value_of(root: Expression) -> Any:
    order = ordered([root])
    if any(isinstance(node, Variable) and node._value is None for node in order):
        return None
    return shaped(evaluate(order)[id(root)], root._shape)


def _mentioned(node: Expression) -> Sequence[Expression]:
    """A node's arguments, and the expressions that it is printed with."""
    if node._op is None or node._label is None:
        return node._args
    return [*node._args, *(item for item in node._label.operands if isinstance(item, Expression))]


class _Reference(int):
    """An earlier node of a packed graph."""


Packed = tuple[list[Any], list[int]]


def pack(roots: Sequence[Expression]) -> Packed:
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
            operands = (_Reference(place[id(o)]) if isinstance(o, Expression) else o for o in label.operands)
            label = Label(label.name, tuple(operands), label.options)
        records.append((node._op, [place[id(arg)] for arg in node._args], node._shape, node._kind, label))
    return records, [place[id(root)] for root in roots]


def unpack(packed: Packed) -> list[Expression]:
    records, roots = packed
    nodes: list[Expression] = []
    for record in records:
        if isinstance(record, Expression):
            nodes.append(record)
            continue
        op, args, shape, kind, label = record
        if label is not None:
            operands = tuple(nodes[o] if isinstance(o, _Reference) else o for o in label.operands)
            label = Label(label.name, operands, label.options)
        nodes.append(Expression(op, tuple(nodes[arg] for arg in args), shape, kind, label))
    return [nodes[root] for root in roots]


def unpack_one(packed: Packed) -> Expression:
    return unpack(packed)[0]


def labelled(node: Expression, order: Sequence[Expression]) -> Expression:
    """The first node of `order` that the user wrote and that holds `node`, which may be part of an atom."""
    holding = {id(node)}
    for each in order:
        if each is node or any(id(arg) in holding for arg in each._args):
            if each._label is not None:
                return each
            holding.add(id(each))
    return node
