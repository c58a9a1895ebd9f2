"""The kinks and constraints that are active at a point, in words."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from lipopt._matrices import Array
from lipopt.expr import graph
from lipopt.expr.display import printing
from lipopt.expr.expression import Expression
from lipopt.expr.ops.base import Columnwise
from lipopt.expr.ops.kinks import Hinge, Ranked, SumLargest, Where
from lipopt.expr.ops.round import Euclidean
from lipopt.local.structure import structure_of
from lipopt.problem.lowering import Lowered, at_entry, entry_of, locate
from lipopt.solvers.activity import Activity, Tie, activity_at
from lipopt.solvers.task import Task

SHOWN = 10  # lines in a list, and weights on a line; the rest are counted
WIDEST = 70  # characters of a formula
# A constraint is active within this share of the size of its terms.
TOUCHING = 1e-7


def _quoted(text: str) -> str:
    return f"`{text if len(text) <= WIDEST else text[:WIDEST] + ' ...'}`"


def _weight(value: float) -> str:
    return f"{round(value, 4) + 0.0:g}"


def _weights(op: Columnwise, slopes: Array, tied: Array) -> str:
    if isinstance(op, Hinge):
        right = (slopes[0] - op.left) / (op.right - op.left)
        return f"weight {_weight(1 - right)} on slope {op.left:g} and {_weight(right)} on slope {op.right:g}"
    if isinstance(op, Where):
        return f"weight {_weight(slopes[1])} on the first branch and {_weight(slopes[2])} on the second"
    if isinstance(op, Euclidean):
        return f"at its apex, with a subgradient of length {_weight(float(np.linalg.norm(slopes)))}"
    if not isinstance(op, Ranked | SumLargest):
        return "some of its values are level"
    pieces = np.flatnonzero(tied)
    shown = ", ".join(f"{_weight(slopes[piece])} on piece {piece}" for piece in pieces[:SHOWN])
    return f"weight {shown}" + f", and {pieces.size - SHOWN} more" * (pieces.size > SHOWN)


def _kinks(lowered: Lowered, ties: list[Tie]) -> Iterator[tuple[Expression, int, str]]:
    """The node, its entry and its weights, for each tie."""
    for tie in ties:
        nodes, op = lowered.program.origins[tie.step], lowered.program.steps[tie.step].op
        widths = [node._size // op.results(lowered.program.steps[tie.step].shape[0]) for node in nodes]
        ends = np.cumsum(widths)
        for column, place, slopes, tied in zip(
            tie.columns, np.searchsorted(ends, tie.columns, side="right"), tie.slopes, tie.tied
        ):
            yield nodes[place], column - ends[place] + widths[place], _weights(op, slopes, tied)


def _kink_lines(lowered: Lowered, activity: Activity) -> list[str]:
    order, penalties = graph.ordered(lowered.roots), set(map(id, lowered.roots[1:]))
    kinks = [kink for kink in _kinks(lowered, activity.ties) if id(kink[0]) not in penalties]
    lines = []
    for node, entry, weights in kinks[:SHOWN]:
        shown = graph.labelled(node, order)
        place = at_entry(entry, shown._shape) if shown._size == node._size else ""
        lines.append(f"{_quoted(printing.to_text(shown))}{place}: {weights}")
    return _listed("kinks", lines, len(kinks))


def _touching(lowered: Lowered, activity: Activity) -> Array:
    """Which nonlinear constraints are active: those whose penalty is on its kink, or is positive."""
    marks = {id(root): np.zeros(root._size, dtype=bool) for root in lowered.roots[1:]}
    for node, entry, _ in _kinks(lowered, activity.ties):
        if id(node) in marks:
            marks[id(node)][entry] = True
    return np.concatenate([np.zeros(0, dtype=bool), *marks.values()]) | activity.broken


def _constraint_lines(lowered: Lowered, task: Task, activity: Activity, x: Array) -> list[str]:
    constraints, program = [*lowered.linear, *lowered.nonlinear], lowered.program
    multipliers = np.concatenate([activity.linear, activity.nonlinear])
    rows = task.polyhedron
    near = rows.matrix @ x - rows.limit >= -TOUCHING * (abs(rows.matrix) @ np.abs(x) + np.abs(rows.limit))
    active = np.flatnonzero(np.concatenate([near, _touching(lowered, activity)]))
    room = TOUCHING * np.abs(x)
    bounds = np.flatnonzero((x <= program.lower + room) | (x >= program.upper - room))

    def lines() -> Iterator[str]:
        for position in active:
            constraint, place = locate(constraints, int(position))
            yield f"{_quoted(repr(constraint))}{place}: multiplier {multipliers[position]:.4g}"
        ends = np.cumsum([variable._size for variable in lowered.variables])
        for position, number in zip(bounds, np.searchsorted(ends, bounds, side="right")):
            variable = lowered.variables[number]
            side = "lower" if x[position] <= program.lower[position] + room[position] else "upper"
            place = entry_of(variable, position - ends[number] + variable._size)
            yield (
                f"the {side} bound of {_quoted(variable._name)}{place}: "
                f"multiplier {activity.bounds[position]:.4g}"
            )

    return _listed("constraints", list(islice(lines(), SHOWN)), active.size + bounds.size)


def _listed(what: str, lines: list[str], count: int) -> list[str]:
    if not count:
        return [f"No {what} are active."]
    rest = [f"and {count - len(lines)} more"] * (count > len(lines))
    return [f"Active {what}: {count}", *(f"  {line}" for line in lines + rest)]


def describe(lowered: Lowered, x: Array) -> str:
    task = lowered.task()
    structure = structure_of(task.program)
    unseen = ["The kinks inside an unsymmetric spectrum or a user's function cannot be listed."]
    unseen *= bool(structure.sampled)
    if not (structure.kinked or task.constrained):
        return "\n".join(unseen or ["The model has no kinks and no constraints."])
    if (activity := activity_at(task, x)) is None:
        return "The active kinks and constraints could not be found at this point."
    constraints = _constraint_lines(lowered, task, activity, x) if task.constrained else []
    return "\n".join([*_kink_lines(lowered, activity), *unseen, *constraints])
