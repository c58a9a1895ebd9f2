"""Walking and evaluating an expression graph, without recursion."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.data import shaped
from lipopt.expr.node import AFFINE, ConstantNode, NamedNode, Node, VariableNode

N = TypeVar("N", bound=Node)


def arguments(node: Node) -> Sequence[Any]:
    return node._args


def ordered(roots: Iterable[N], children: Callable[[N], Sequence[N]] = arguments) -> list[N]:
    """Every node under `roots` once, each after its children."""
    order: list[N] = []
    seen: set[int] = set()
    stack: list[N | None] = list(roots)[::-1]  # type: ignore[assignment]
    waiting: list[N] = []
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


def leaves_of(roots: Iterable[Node]) -> tuple[list[Any], list[Any]]:
    """The variables and the parameters under `roots`, in the order they were created."""
    leaves = (node for node in ordered(roots) if node._op is None and isinstance(node, NamedNode))
    named = sorted(leaves, key=lambda leaf: leaf._serial)
    return [n for n in named if n._kind == AFFINE], [n for n in named if n._kind != AFFINE]


def as_created(leaves: Iterable[Any]) -> list[Any]:
    """The leaves that the user made: a complex or a symmetric one in place of the twin that stands for it."""
    return [getattr(leaf, "_twin", leaf) for leaf in leaves]


def entries_of(leaf: Node) -> list[tuple[tuple[int, ...], str]]:
    """For each entry of a leaf, its index in the one that the user made, and "real" or "imag" if complex."""
    made = as_created([leaf])[0]
    places = list(np.ndindex(made._shape))
    if made._op is not None:
        return [(place, "") for place in places if place[-2] <= place[-1]]
    return [(place, part) for part in (("",) if made is leaf else ("real", "imag")) for place in places]


def evaluate(order: Sequence[Node], given: Mapping[int, Array] | None = None) -> dict[int, Array]:
    """The flat value of each node of `order`, by id. `given` replaces the values of some leaves."""
    values = dict(given or {})
    with np.errstate(all="ignore"):
        for node in order:
            if node._op is not None:
                values[id(node)] = node._op.apply([values[id(arg)] for arg in node._args], node._size)
            elif id(node) not in values:
                assert isinstance(node, ConstantNode | NamedNode)
                values[id(node)] = node._flat()
    return values


def value_of(root: Node) -> Any:
    order = ordered([root])
    if any(node._op is None and isinstance(node, VariableNode) and node._value is None for node in order):
        return None
    return shaped(evaluate(order)[id(root)], root._shape)


def labelled(node: N, order: Sequence[N]) -> N:
    """The first node of `order` that the user wrote and that holds `node`, which may be part of an atom."""
    holding = {id(node)}
    for each in order:
        if each is node or any(id(arg) in holding for arg in each._args):
            if each._label is not None:
                return each
            holding.add(id(each))
    return node
