"""Reading CVXPY's nodes."""

from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any

import cvxpy as cp
from scipy.sparse.linalg import ArpackNoConvergence

import lipopt as lo

# Expressions that these atoms hold outside their `args`.
HELD = {"huber": "M", "Power": "p", "PowerApprox": "p", "gmatmul": "A"}


def kind(node: Any) -> str:
    """The key of a node in the tables of rules: its own class, since a subclass may mean something else."""
    own = type(node)
    return own.__name__ if own.__module__.startswith("cvxpy.") else f"{own.__module__}.{own.__name__}"


def operands(node: Any) -> list[Any]:
    """The expressions that a node's value depends on."""
    if not isinstance(node, cp.atoms.atom.Atom):
        return []
    if kind(node) in ("multiply", "DivExpression") and list(map(kind, node.args)).count("Promote") == 1:
        return [arg.args[0] if kind(arg) == "Promote" else arg for arg in node.args]  # a scalar stays one
    held = HELD.get(kind(node))
    return [*node.args, getattr(node, held)] if held else node.args


def post_order(roots: Iterable[Any], done: Container[int] = ()) -> Iterator[Any]:
    """Each node once, after its operands, without recursion. Nodes whose id is in `done` are not entered."""
    seen: set[int] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, entered = stack.pop()
        if entered:
            yield node
        elif id(node) not in seen and id(node) not in done:
            seen.add(id(node))
            stack.append((node, True))
            stack += [(operand, False) for operand in reversed(operands(node))]


def proves(question: Callable[[], bool]) -> bool:
    """CVXPY's answer to a question such as `node.is_nonneg`, or False if it cannot work one out."""
    try:
        return question()
    except (RecursionError, ArpackNoConvergence):
        return False


def refusal(what: str, reason: str) -> lo.ModelError:
    return lo.ModelError(f"lipopt cannot take {what}: {reason}.")
