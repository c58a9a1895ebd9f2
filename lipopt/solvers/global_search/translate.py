"""A compiled task as a scalar graph, one column of a step at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, Matrix
from lipopt.expr.compiler.program import Program
from lipopt.expr.ops import kinks, products, smooth
from lipopt.expr.ops.base import Columnwise
from lipopt.expr.ops.round import Euclidean, PNorm
from lipopt.expr.ops.spectra import Sort
from lipopt.local.convexity.rules import own_name
from lipopt.solvers.global_search.functions import NAMED, ZERO, Functions, Unsupported
from lipopt.solvers.global_search.graph import ORDINARY, Form, as_form, combined, power_of_two
from lipopt.solvers.task import Task

# A variable's range is scaled down to this width, at which SCIP's tolerances still resolve it.
WIDEST = 1e6

Rule = Callable[[Functions, list[Form]], Sequence[Form]]


class Unwritable(Exception):
    """A column of a step cannot be written for SCIP, for this `reason`."""

    def __init__(self, step: int, column: int, reason: str) -> None:
        super().__init__(step, column, reason)
        self.step, self.column, self.reason = step, column, reason


class Switch(NamedTuple):
    """A column of a `where`."""

    row: int  # of the wiring, that holds its condition
    relation: str
    condition: Form


class Translation(NamedTuple):
    """The task's variables are `origin + units * atoms`, with the first atoms of the graph."""

    graph: Functions
    size: int  # its atoms, to which formulations add their own
    origin: Array
    units: Array
    objective: Form
    below: list[Form]  # each must be at most zero
    equal: list[Form]
    switches: list[Switch]

    @property
    def objective_unit(self) -> float:
        """The largest cost if all are small, the smallest if all are large, and else one."""
        costs = [abs(c) for c in self.objective.terms.values()] or [1.0]
        return power_of_two(min(costs) if min(costs) > ORDINARY else min(max(costs), 1.0))


def _hinge(f: Functions, op: kinks.Hinge, z: Form) -> Form:
    return op.right * f.abs(z) if op.left == -op.right else f.ranked([op.left * z, op.right * z])


def _rule(op: Columnwise) -> Rule | None:
    """What gives the results of a column from its arguments."""
    match op:
        case kinks.Hinge():
            return lambda f, z: [_hinge(f, op, z[0])]
        case kinks.Ranked(rank=rank):
            return lambda f, z: [f.ranked(z, rank)]
        case kinks.SumLargest():
            return lambda f, z: [f.homogeneous(op, z)]
        case kinks.Where(relation=relation):
            return lambda f, z: [f.where(relation, *z)]
        case Sort():
            return lambda f, z: [f.ranked(z, rank) for rank in reversed(range(len(z)))]
        case Euclidean():
            return lambda f, z: [f.norm(z, 2.0)]
        case PNorm(p=p):
            return lambda f, z: [f.norm(z, p)]
        case products.LeftProduct():
            return lambda f, z: [combined((w, a) for w, a in zip(row, z) if w) for row in op.matrix.tolist()]
        case products.Accumulate():
            return lambda f, z: list(accumulate(z))
        case smooth.Copy():
            return lambda f, z: z
        case smooth.Shift():  # no output depends on it
            return lambda f, z: [ZERO]
        case smooth.Multiply():
            return lambda f, z: [f.product(*z)]
        case smooth.Divide():
            return lambda f, z: [f.quotient(*z)]
        case smooth.Arctan2():
            return lambda f, z: [f.arctan2(*z)]
        case smooth.Power(p=p):
            return lambda f, z: [f.power(z[0], p)]
        case smooth.GeneralPower(signed=signed):
            return lambda f, z: [f.signed_power(*z) if signed else f.general_power(*z)]
        case smooth.Huber(threshold=threshold):
            return lambda f, z: [f.huber(z[0], threshold)]
        case smooth.Unary() if own_name(op) in NAMED:
            return lambda f, z: [NAMED[own_name(op)](f, z[0])]
    return None


def rules_for(program: Program) -> list[Rule]:
    rules = []
    for number, step in enumerate(program.steps):
        if (rule := _rule(step.op)) is None:
            raise Unwritable(number, 0, "SCIP has no such function")
        rules.append(rule)
    return rules


def _largest_coefficients(task: Task) -> Array:
    """Of each variable, anywhere in the model."""
    largest = np.zeros(task.program.wiring.matrix.shape[1])
    for matrix in (task.program.wiring.matrix, task.polyhedron.matrix):
        np.maximum.at(largest, matrix.indices, np.abs(matrix.data))
    return largest[: task.program.n]


def _scaling(task: Task, integer: Array, x: Array) -> tuple[Array, Array]:
    """The origin and the unit of each variable, from its bounds, its coefficients and its value in `x`."""
    lower, upper = task.polyhedron.lower, task.polyhedron.upper
    nearest = np.clip(0.0, lower, upper)
    origin = np.where(np.abs(nearest) > ORDINARY * (upper - lower), nearest, 0.0)
    reach = np.maximum(np.abs(lower - origin), np.abs(upper - origin))
    by_box = np.maximum(reach / WIDEST, np.minimum(reach, 1 / _largest_coefficients(task)))
    large = np.maximum(np.abs(x - origin) / ORDINARY, np.where(np.isfinite(reach), by_box, 0.0))
    sizes = np.where(reach < 1, reach, np.maximum(large, 1.0))
    return origin, np.where(integer, 1.0, [power_of_two(size) for size in sizes.tolist()])


def _rows(matrix: Matrix, offset: Array, rows: range, tape: list[Form]) -> Iterator[Form]:
    for row in rows:
        stored = slice(matrix.indptr[row], matrix.indptr[row + 1])
        pairs = zip(matrix.data[stored].tolist(), matrix.indices[stored].tolist())
        yield combined(((weight, tape[column]) for weight, column in pairs if weight), float(offset[row]))


def _variables(graph: Functions, task: Task, integer: Array, x: Array) -> tuple[Array, Array, list[Form]]:
    lower, upper = task.polyhedron.lower, task.polyhedron.upper
    origin, units = _scaling(task, integer, x)
    forms = []
    for k, scaled in enumerate(((np.array([lower, upper, x]) - origin) / units).T.tolist()):
        atom = graph.variable(*scaled, integer=bool(integer[k]))
        forms.append(as_form(lower[k]) if lower[k] == upper[k] else float(units[k]) * atom + origin[k])
    return origin, units, forms


def _column(graph: Functions, rule: Rule, args: list[Form]) -> Sequence[Form]:
    if any(math.isinf(size) for arg in args for size in (arg.constant, *arg.terms.values())) and any(
        arg.terms for arg in args
    ):
        raise Unsupported("one of its arguments is infinite. Check the data and the parameters")
    return rule(graph, args)


def translate(task: Task, integer: Array, reference: Array, check_time: Callable[[], object]) -> Translation:
    """The program must be in running order. Sizes are judged at the point `reference`."""
    program, polyhedron, graph = task.program, task.polyhedron, Functions(check_time)
    matrix, offset = program.wiring.matrix, program.wiring.offset
    origin, units, tape = _variables(graph, task, integer, reference)
    tape += map(as_form, program.inputs)
    switches = []
    for number, (step, rule) in enumerate(zip(program.steps, rules_for(program))):
        results = []
        for column in range(step.shape[1]):
            rows = range(step.arguments.start + column, step.arguments.stop, step.shape[1])
            args = list(_rows(matrix, offset, rows, tape))
            try:
                results.append(_column(graph, rule, args))
            except Unsupported as error:
                raise Unwritable(number, column, str(error)) from None
            if isinstance(step.op, kinks.Where):
                switches.append(Switch(rows.start, step.op.relation, args[0]))
        tape += [result for row in zip(*results) for result in row]
    objective, *below = _rows(matrix, offset, range(program.wiring.outputs.start, len(offset)), tape)
    linear = list(_rows(polyhedron.matrix, -polyhedron.limit, range(polyhedron.limit.size), tape))
    below += [row for row, is_equal in zip(linear, polyhedron.is_equal) if not is_equal]
    equal = [row for row, is_equal in zip(linear, polyhedron.is_equal) if is_equal]
    return Translation(graph, len(graph.atoms), origin, units, objective, below, equal, switches)
