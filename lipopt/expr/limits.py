"""Refusing an expression that is too large for memory, before anything is allocated for it."""

from lipopt._errors import ModelError
from lipopt.expr.display import printing
from lipopt.expr.node import CONSTANT, Label, Node

# Building and compiling take about 100 bytes for each entry, so this many take 5 GB. A data matrix on one
# side of `@` is not counted, since it is used as it is.
MAX_ENTRIES = 50_000_000


def check_size(size: int, what: Label | Node, unit: str = "entries") -> None:
    if size > MAX_ENTRIES:
        formula = printing.to_text(what if isinstance(what, Node) else Node(None, (), (), CONSTANT, what))
        raise ModelError(
            f"`{formula}` would take {size:,} {unit}, and the limit for one expression is {MAX_ENTRIES:,}. "
            "Write it without the large table: multiply by the vector first, as in a * (b @ x) for "
            "outer(a, b) @ x, pick only the entries that you need, and keep sparse data on one side of @."
        )
