"""What `method="global"` needs of the model as the user wrote it: its integers, and names for messages."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lipopt._errors import ModelError, OptionError
from lipopt._matrices import Array
from lipopt.expr import graph
from lipopt.expr.comparisons import Semidefinite
from lipopt.expr.compiler.program import Program
from lipopt.expr.display import printing
from lipopt.expr.node import Node
from lipopt.expr.ops.kinks import Where
from lipopt.problem import start
from lipopt.problem.lowering import NAMED, Lowered
from lipopt.solvers.global_search import Unknowns, Unwritable, minimise_globally
from lipopt.solvers.options import Options
from lipopt.solvers.outcome import Outcome
from lipopt.solvers.run import NotFinite
from lipopt.solvers.task import Task

# The local runs before the branch and bound, unless `starts` is given. They are of less use to a model with
# integers or jumps, whose choices they cannot see.
STARTS, DISCRETE_STARTS = 5, 2


def default_starts(lowered: Lowered) -> int:
    has_jumps = any(isinstance(step.op, Where) for step in lowered.program.steps)
    return DISCRETE_STARTS if has_jumps or lowered.integer.any() else STARTS


def for_integers(options: Options, named: str | None, lowered: Lowered) -> Options:
    """`options`, with the one method that honours integer variables if there are any."""
    for variable in lowered.variables:
        if variable._integer.any():
            if named not in (None, "global"):
                raise OptionError(
                    f'method="{named}" cannot keep {variable._name} to whole numbers. Use method="global", '
                    "or drop integer= and boolean=."
                )
            return replace(options, method="global")
    return options


def _names(names: Sequence[str], ends: Array, places: Array) -> str:
    owners = np.unique(np.searchsorted(ends, places, side="right"))
    shown = ", ".join(f"`{names[number]}`" for number in owners[:NAMED])
    return shown + f" and {owners.size - NAMED} more" * (owners.size > NAMED)


def unknowns_of(lowered: Lowered, parts: Sequence[tuple[str, int]]) -> Unknowns:
    """It holds no node, so it can go to another process with the task."""
    names, ends = [name for name, _ in parts], np.cumsum([size for _, size in parts])
    return Unknowns(lowered.integer, partial(_names, names, ends))


def in_running_order(lowered: Lowered, task: Task) -> Task:
    """`task`, with a step for each level of a time loop."""
    if not task.program.recursive:
        return task
    return replace(
        task, program=Program(lowered.roots, lowered.variables, families=False).bound(lowered.values)
    )


def _shown_parts(node: Node) -> Sequence[Any]:
    return node._args if node._label is None else [x for x in node._label.operands if isinstance(x, Node)]


def _as_written(node: Node, roots: Sequence[Node]) -> Node:
    """The innermost part of the printed model that holds `node`, which may be deep inside an atom."""
    printed, holding = set(map(id, graph.ordered(roots, _shown_parts))), {id(node)}
    for each in graph.ordered(roots):
        if each is node or not holding.isdisjoint(map(id, each._args)):
            if each._label is not None and id(each) in printed:
                return each
            holding.add(id(each))
    return node


def refusal(lowered: Lowered, task: Task, error: Unwritable) -> ModelError:
    """The error that names the atom. `task` is the one that was searched."""
    nodes = task.program.origins[error.step]
    node = nodes[int(np.searchsorted(np.cumsum([each._size for each in nodes]), error.column, side="right"))]
    part = _as_written(node, lowered.roots)
    shown = printing.to_text(part)
    operands = set(map(id, _shown_parts(part)))
    for constraint in lowered.nonlinear:  # the user wrote `>>`, and not its eigenvalue
        if isinstance(constraint, Semidefinite) and id(constraint._matrix) in operands:
            shown = repr(constraint)
    mend = "Write it with other atoms, or drop the method and search with starts=20, which proves nothing."
    if lowered.integer.any():
        mend = "Write it with other atoms, or fix the integers and search with starts=20."
    return ModelError(f'method="global" cannot write `{shown}`: {error.reason}. {mend}')


def solve(
    lowered: Lowered,
    task: Task,
    parts: Sequence[tuple[str, int]],
    starts: Iterable[Array],
    options: Options,
    started: float,
    keep: Callable[[Array], None],
) -> Outcome:
    searched = in_running_order(lowered, task)
    try:
        outcome = minimise_globally(searched, unknowns_of(lowered, parts), starts, options, started, keep)
    except Unwritable as error:
        raise refusal(lowered, searched, error) from None
    except NotFinite as error:
        raise start.domain_error(lowered, error.x, guessed=False) from None
    return outcome if searched is task else outcome._replace(duals=None)  # they are laid out by the steps
