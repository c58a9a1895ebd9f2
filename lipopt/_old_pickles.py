"""All that the pickles of release 0.1.0 need. They name private modules, by the paths of that time."""

import functools
import sys
import types
from typing import Any

import numpy as np
from scipy import sparse

from lipopt._pickling import _find
from lipopt.expr import packing
from lipopt.expr.expression import unpack_expression
from lipopt.expr.node import AFFINE, KINKED, PARAMETRIC, ConstantNode, Label, NamedNode, Node, VariableNode
from lipopt.expr.ops.linear import MatrixProduct, RunningSum, SparseMap, Window
from lipopt.expr.subdifferential.probe import Probe

# A name that one of these no longer has is looked for in REPLACED, and then wherever it has moved to.
MODULES = """
    _errors problem solvers.result solvers.run interop.sympy
    expr.build expr.comparisons expr.expression expr.gather expr.graph expr.leaves expr.oracle expr.program
    expr.atoms.elementwise expr.atoms.linear expr.atoms.reductions expr.atoms.smooth expr.atoms.spectral
    expr.atoms.user expr.ops.kinks expr.ops.linear expr.ops.products expr.ops.round expr.ops.smooth
    expr.subdifferential.probing expr.subdifferential.sets
""".split()  # noqa: SIM905


class _Reference(int):
    """In a label, the number of an earlier node."""


def _unpack_one(packed: packing.Packed) -> Node:
    def renewed(record: Any) -> Any:
        if isinstance(record, Node) or (label := record[-1]) is None:
            return record
        places = [place for place, item in enumerate(label.operands) if isinstance(item, _Reference)]
        return *record[:-1], (*label, places)

    return unpack_expression((list(map(renewed, packed[0])), packed[1]))


class _Record:
    """Any part of a compiled program: the fields of a named tuple, or the attributes of an object."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> "_Record":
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


class _Probe(Probe):
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = Probe  # type: ignore[assignment]
        Probe.__init__(self, *_graph_of(state["_program"]), state["_x"], state["_radii"])


REPLACED: dict[str, dict[str, Any]] = {
    "expr.expression": {"Label": Label},
    "expr.graph": {"unpack_one": _unpack_one, "_Reference": _Reference},
    "expr.program": dict.fromkeys(("Program", "Step", "Wiring"), _Record),
    "expr.gather": dict.fromkeys(("Gather", "_Bands", "_Segments"), _Record),
    "expr.subdifferential.probing": {"Probe": _Probe},
}


def _moved(module: str, name: str) -> Any:
    if name.startswith("__"):  # Python's own questions, such as whether the module is a package
        raise AttributeError(name)
    found = REPLACED.get(module, {}).get(name) or vars(sys.modules["lipopt"]).get(name)
    return found or _find("lipopt", name)


def install() -> None:
    """Let pickle import each old module, and find each old name in it. Call this when all else is loaded."""
    for module in MODULES:
        path = f"lipopt.{module}"
        vars(sys.modules.setdefault(path, types.ModuleType(path)))["__getattr__"] = functools.partial(
            _moved, module
        )
