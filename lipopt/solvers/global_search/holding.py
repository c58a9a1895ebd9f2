"""The continuous model around a point: its integers are fixed, and each `where` is held on one side."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipopt._matrices import Array, Matrix, finite
from lipopt.expr.compiler.program import Program, Step, Sweep
from lipopt.expr.compiler.wiring import Wiring
from lipopt.expr.ops.kinks import Hinge, Where
from lipopt.solvers.global_search.graph import Form
from lipopt.solvers.global_search.translate import Switch, Translation
from lipopt.solvers.outcome import Outcome
from lipopt.solvers.polyhedron import LEAST_SIZE, Polyhedron
from lipopt.solvers.task import Task

ABS, POS = Hinge(-1.0, 1.0), Hinge(0.0, 1.0)
# A constraint that counts as met may be broken by this share of its terms. A strict side must hold
# by so many times the share that is broken, where the branches differ by more than the third share.
TOLERANCE, CLEARANCE, LEAST_JUMP = 1e-9, 30, 1e-6


class Side(NamedTuple):
    """Asks for sign * condition <= 0, or < 0 if it is `strict`, or == 0 if the sign is zero."""

    switch: Switch
    holds: bool
    sign: int
    strict: bool


def with_whole_bounds(task: Task, integer: Array) -> Task:
    """A constraint such as n <= 2.5 is a bound, which is rounded inward if that leaves a value."""
    if not integer.any():
        return task
    old = task.polyhedron
    lower, upper = np.ceil(old.lower - TOLERANCE), np.floor(old.upper + TOLERANCE)
    upper = np.clip(np.maximum(lower, upper), *old.hard)
    lower, upper = np.where(integer, [np.minimum(lower, upper), upper], old.hard)
    return replace(task, polyhedron=Polyhedron(lower, upper, old.matrix, old.stated, old.is_equal))


def with_integers(task: Task, integer: Array, x: Array) -> Task:
    """`task`, with its integers fixed as they are in `x`."""
    if not integer.any():
        return task
    old = task.polyhedron
    lower, upper = (np.where(integer, x, side) for side in old.hard)
    return replace(task, polyhedron=_polyhedron(lower, upper, old.matrix, old.stated, old.is_equal))


def _polyhedron(lower: Array, upper: Array, matrix: Matrix, limit: Array, is_equal: Array) -> Polyhedron:
    """A row with one variable that is not fixed becomes a bound, and so holds exactly: x <= 9 b is x <= 0."""
    is_fixed = lower == upper
    row_of = np.arange(limit.size).repeat(np.diff(matrix.indptr))
    free = np.bincount(row_of, ~is_fixed[matrix.indices], limit.size)
    moved = is_fixed[matrix.indices] & (free[row_of] == 1)
    limit = limit - np.bincount(row_of[moved], matrix.data[moved] * lower[matrix.indices[moved]], limit.size)
    matrix = matrix.copy()
    matrix.data[moved] = 0.0
    matrix.eliminate_zeros()
    return Polyhedron(lower, upper, matrix, limit, is_equal)


def _truth(form: Form, binaries: Mapping[int, int]) -> bool | None:
    """The value of a form in the conditions' binaries, if they are all known."""
    if not form.terms.keys() <= binaries.keys():
        return None
    return form.constant + sum(c * binaries[number] for number, c in form.terms.items()) > 0


def _in_use(model: Translation, binaries: Mapping[int, int]) -> dict[int, int]:
    """The binaries of the conditions that are not inside a branch that is left out."""
    forms, seen = [model.objective, *model.below], set[int]()
    while forms:
        for number in forms.pop().terms.keys() - seen:
            seen.add(number)
            atom = model.graph.atoms[number]
            first = _truth(atom.args[0], binaries) if isinstance(atom.op, Where) else None
            forms += atom.args if first is None else (atom.args[0], atom.args[1 if first else 2])
    return {number: value for number, value in binaries.items() if number in seen}


def sides_of(model: Translation, binaries: Mapping[int, int]) -> list[Side]:
    """The side of each `where` that matters, from the values of the atoms that say what is positive."""
    binaries, sides = _in_use(model, binaries), []
    for switch in model.switches:
        form = model.graph.holds(switch.relation, switch.condition)
        if not form.terms or (holds := _truth(form, binaries)) is None:
            continue
        if switch.relation != "==":
            sides.append(Side(switch, holds, -1 if holds else 1, holds == (switch.relation == ">")))
            continue
        above = _truth(model.graph.is_positive(switch.condition), binaries)
        sides.append(Side(switch, holds, 0 if holds else -1 if above else 1, not holds))
    return sides


def _is_linear(model: Translation, form: Form) -> bool:
    return max(form.terms) < model.units.size


def _linear_row(model: Translation, form: Form) -> tuple[Array, float]:
    """The coefficients and the constant of a form, in the task's variables."""
    row = np.zeros(model.units.size)
    row[list(form.terms)] = list(form.terms.values())
    row /= model.units
    return row, form.constant - float(row @ model.origin)


def _with_rows(old: Polyhedron, model: Translation, sides: Sequence[Side], room: Array) -> Polyhedron:
    if not sides:
        return old
    rows, constants = map(np.array, zip(*(_linear_row(model, side.switch.condition) for side in sides)))
    signs = np.array([side.sign or 1 for side in sides])
    matrix = sparse.vstack([old.matrix, sparse.csr_array(signs[:, None] * rows)], format="csr")
    is_equal = np.append(old.is_equal, [not side.sign for side in sides])
    return _polyhedron(*old.hard, matrix, np.append(old.stated, -signs * constants - room), is_equal)


def _held_wiring(program: Program, sides: Sequence[Side]) -> tuple[Matrix, Array]:
    """The wiring, with a constant in place of each condition."""
    kept, offset = np.ones(program.wiring.offset.size), program.wiring.offset.copy()
    for side in sides:
        kept[side.switch.row], offset[side.switch.row] = 0.0, -side.sign
    return sparse.diags_array(kept) @ program.wiring.matrix, offset


def _with_outputs(task: Task, sides: Sequence[Side], curved: Sequence[Side], room: Array) -> Task:
    """`task` with all `sides` held, and with a nonlinear constraint for each that is `curved`.

    As for the user's constraints, each has an input that shifts it, a hinge and an output. Those go after the
    program's own inputs, steps and outputs. The inequalities must come first.
    """
    old, count = task.program, len(curved)
    matrix, offset = _held_wiring(old, sides)
    first_result, first_output = old.n + old.inputs.size, old.wiring.outputs.start
    rows, signs = [side.switch.row for side in curved], np.array([side.sign or 1.0 for side in curved])
    conditions = old.wiring.matrix[rows].multiply(signs[:, None]).tocsr()
    same = sparse.eye_array(count, format="csr")

    def block(rows: Matrix, shifts: Matrix = None, hinges: Matrix = None) -> list[Matrix]:
        return [rows[:, :first_result], shifts, rows[:, first_result:], hinges]

    blocks = [
        block(matrix[:first_output]),
        block(conditions, shifts=same),
        block(matrix[first_output:]),
        [None, None, None, same],
    ]
    matrix = sparse.block_array(blocks, format="csr")
    matrix.eliminate_zeros()
    matrix.sort_indices()
    shifted = signs * old.wiring.offset[rows] + room
    offset = np.concatenate([offset[:first_output], shifted, offset[first_output:], np.zeros(count)])
    steps = [step._replace(results=_moved(step.results, count)) for step in old.steps]
    equations = sum(not side.sign for side in curved)
    for op, width in ((POS, count - equations), (ABS, equations)):
        if width:
            row, column = steps[-1].arguments.stop, steps[-1].results.stop
            screen = max(step.screen for step in old.steps)
            steps.append(Step(op, (1, width), slice(row, row + width), slice(column, column + width), screen))
    program = copy.copy(old)
    program._cancelled = np.pad(np.insert(old._cancelled, first_output, old._cancelled[rows]), (0, count))
    program.steps, program._stages, program.cache = steps, list(range(len(steps))), {}
    program.inputs, program.wiring = (
        np.append(old.inputs, np.zeros(count)),
        Wiring(matrix, offset, steps, old.n),
    )
    return replace(task, program=program, duals=np.append(task.duals, old.inputs.size + np.arange(count)))


def _moved(place: slice, by: int) -> slice:
    return slice(place.start + by, place.stop + by)


def _sizes(program: Program, sweep: Sweep) -> Array:
    """Of the terms that make up each row of the wiring, through every kink."""
    reach = np.minimum(np.maximum(-program.lower, program.upper), 1.0)
    source = finite(np.abs(sweep.tape))
    source[: program.n] += LEAST_SIZE * reach
    slopes = [step.op.steepest(finite(slope)) for step, slope in zip(program.steps, sweep.slopes)]
    return finite(program.propagate(slopes, source, magnitudes=True)[1]) + program.magnitudes.offset


def is_across_by_tolerance(task: Task, outcome: Outcome) -> bool:
    """Whether a point is past a jump by no more than it breaks a constraint.

    With x <= 4 held to a tolerance, x > 4 would otherwise seem to be possible.
    """
    x, (linear, nonlinear) = outcome.result.x, outcome.violations
    if not outcome.result.violation:
        return False
    terms = abs(task.polyhedron.matrix) @ np.abs(x) + np.abs(task.polyhedron.limit)
    share = min(finite(linear / terms).max(initial=0.0), TOLERANCE) + TOLERANCE * nonlinear.any()
    sweep = task.program.forward(x)
    sizes = _sizes(task.program, sweep)
    for step, arguments in zip(task.program.steps, sweep.arguments):
        if isinstance(step.op, Where):
            (c, a, b), (size, size_a, size_b) = arguments, sizes[step.arguments].reshape(step.shape)
            is_strict = {">": c > 0, ">=": c < 0, "==": c != 0}[step.op.relation]
            is_near = np.abs(c) <= CLEARANCE * share * size
            if (is_strict & is_near & ~(np.abs(a - b) <= LEAST_JUMP * (size_a + size_b))).any():
                return True
    return False


def held(
    task: Task, model: Translation, sides: Sequence[Side], x: Array, shares: tuple[float, float]
) -> Task:
    """`task`, kept on these sides. Its own constraints keep their places, and the new ones follow them.

    `shares` say how far inside a closed and a strict side to stay, by the condition's terms at `x`.
    """
    sizes = _sizes(task.program, task.program.forward(x))

    def room(group: Sequence[Side]) -> Array:
        wanted = np.array([shares[side.strict] * abs(side.sign) for side in group])
        return wanted * sizes[[side.switch.row for side in group]]

    linear = [side for side in sides if _is_linear(model, side.switch.condition)]
    curved = [side for side in sides if not _is_linear(model, side.switch.condition)]
    curved.sort(key=lambda side: not side.sign)
    task = replace(task, polyhedron=_with_rows(task.polyhedron, model, linear, room(linear)))
    return _with_outputs(task, sides, curved, room(curved))
