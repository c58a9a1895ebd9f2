"""The compiled program that an old subdifferential holds, read back into a formula."""

from typing import Any

import numpy as np
from scipy import sparse

from lipopt.expr.node import AFFINE, KINKED, PARAMETRIC, ConstantNode, NamedNode, Node, VariableNode
from lipopt.expr.ops.linear import MatrixProduct, RunningSum, SparseMap, Window
from lipopt.expr.subdifferential.probe import Probe


class Record:
    """Any part of a compiled program: the fields of a named tuple, or the attributes of an object."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> "Record":
        record = super().__new__(cls)
        record.fields = fields
        return record


def _affine(wiring: Any, rows: slice, tape: list[Node]) -> Node:
    """Some rows of a program's linear map, as a node. `tape` has a node for each run of its columns."""
    block, sizes = sparse.coo_array(wiring.matrix[rows]), np.array([node._size for node in tape])
    each, ends = np.arange(block.shape[0]), np.cumsum(sizes)
    used, which = np.unique(np.searchsorted(ends, block.col, side="right"), return_inverse=True)
    index = block.col - (ends[used] - np.cumsum(sizes[used]))[which]
    op = SparseMap(
        np.append(index, sizes[used].sum() + each),
        np.append(block.row, each),
        np.append(block.data, np.ones(each.size)),
    )
    return Node(op, (*(tape[k] for k in used), ConstantNode(wiring.offset[rows])), each.shape, KINKED, None)


def _step(op: Any, table: Node, height: int, size: int) -> Node:
    """The node that a step of a program computed from its table of arguments."""
    name, args = type(op).__name__, [table]
    if name == "Copy":
        return table
    if name == "LeftProduct":
        op, args = MatrixProduct(height), [ConstantNode(op.matrix), table]
    elif name == "Accumulate":
        op = RunningSum(height)
    elif name in ("Multiply", "Divide", "GeneralPower", "Where"):
        args = [Node(Window(row * size), (table,), (size,), KINKED, None) for row in range(height)]
    return Node(op, tuple(args), (size,), KINKED, None)


def _graph_of(program: Any) -> tuple[Node, VariableNode]:
    """A formula and its variable, read back from a compiled program, which was pickled without them."""
    x = VariableNode((program.n,), AFFINE)
    x._lower, x._upper = program.lower, program.upper
    tape: list[Node] = [x, NamedNode(program.inputs.shape, PARAMETRIC, value=program.inputs)]
    for op, shape, arguments, results, _ in (step.fields for step in program.steps):
        table = _affine(program.wiring, arguments, tape)
        tape.append(_step(op, table, shape[0], results.stop - results.start))
    return _affine(program.wiring, program.wiring.outputs, tape), x


class OldProbe(Probe):
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = Probe  # type: ignore[assignment]
        Probe.__init__(self, *_graph_of(state["_program"]), state["_x"], state["_radii"])
