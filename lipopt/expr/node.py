"""The plain nodes of an expression graph: all that the compiler, the printers and the subdifferential read.

A node has no operators. `Expression`, `Constant`, `Parameter` and `Variable` add them on top.
"""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

from lipopt._errors import ModelError
from lipopt._matrices import Array, Matrix, to_dense
from lipopt._pickling import Portable, by_name
from lipopt.expr.data import Shape
from lipopt.expr.ops.base import Op

# What a node depends on; a node has the largest of its arguments' values, or more.
CONSTANT, PARAMETRIC, AFFINE, SMOOTH, KINKED = range(5)
# The kind of a pair of real nodes. It is never the argument of another node.
COMPLEX = 5
# Opens the label of a function that the user named, which must never be taken for an operator or an atom.
USER_NAME = "user:"
# The label of a node that is printed as its one operand is.
SAME = ""

# A pandas index or None for each axis.
Axes = tuple[Any, ...] | None

_serials = itertools.count(1)


class Label(NamedTuple):
    """How a node was written, for printing: an operator or atom, its operands, and its keyword options."""

    name: str
    operands: tuple[Any, ...]
    options: tuple[tuple[str, str], ...] = ()


class Node:
    """An op applied to earlier nodes, or a leaf, which has no op."""

    # A leaf inherits from both its node class and `Expression`, so `Expression` can add no slot of its own.
    __slots__ = ("_args", "_axes", "_kind", "_label", "_op", "_positions", "_shape", "_size")

    def __init__(
        self, op: Op | None, args: tuple[Node, ...], shape: Shape, kind: int, label: Label | None
    ) -> None:
        self._op = op
        self._args = args
        self._shape = shape
        self._size = math.prod(shape) if shape else 1
        self._kind = kind
        self._label = label
        self._positions: Array | None = None
        self._axes: Axes = None


class ConstantNode(Portable, Node):
    """Checked data. A sparse matrix stays sparse until something needs every entry."""

    __slots__ = ("_data",)

    def __init__(self, data: Matrix, label: Label | None = None) -> None:
        Node.__init__(self, None, (), data.shape, CONSTANT, label)
        self._data = data

    def _flat(self) -> Array:
        return to_dense(self._data).ravel()

    def __reduce__(self) -> tuple[Any, ...]:
        return by_name(type(self)), (self._data,)


class NamedNode(Portable, Node):
    """A leaf with a name and a value that can change: a variable if its kind is AFFINE, else a parameter."""

    __slots__ = ("_name", "_serial", "_value")

    def __init__(self, shape: Shape, kind: int, name: str | None = None, value: Array | None = None) -> None:
        Node.__init__(self, None, (), shape, kind, None)
        self._serial = next(_serials)
        self._name = f"{'x' if kind == AFFINE else 'p'}{self._serial}" if name is None else name
        self._value = value

    def _flat(self) -> Array:
        if self._value is None:
            kind = "variable" if self._kind == AFFINE else "parameter"
            raise ModelError(f"The {kind} {self._name} has no value. Set its .value first.")
        return self._value.ravel()


class VariableNode(NamedNode):
    """An unknown, with flat bounds."""

    __slots__ = ("_lower", "_upper")

    _lower: Array
    _upper: Array
