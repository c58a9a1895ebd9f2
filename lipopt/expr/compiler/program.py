"""The compiled form of expressions: a flat list of array steps, swept forward and back."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from functools import lru_cache, partial

import numpy as np

from lipopt._matrices import EPS, Array, finite, product, scaled, with_entries
from lipopt.expr import graph
from lipopt.expr.compiler.flatten import Flattened
from lipopt.expr.compiler.recursion import Recursion
from lipopt.expr.compiler.ties import largest, settle
from lipopt.expr.compiler.wiring import Step, Sweep, Wiring
from lipopt.expr.node import ConstantNode, Node, VariableNode
from lipopt.expr.ops.base import Columnwise
from lipopt.expr.ops.linear import MatrixProduct
from lipopt.expr.ops.products import Accumulate, LeftProduct
from lipopt.expr.ops.round import UserFunction

__all__ = ["AROUND_USER_CODE", "NUDGE", "UNIT", "Program", "Step", "Sweep"]

# Pieces closer than this share of a step's coefficients, times the point's size, get the careful test for a
# tie.
TIE_SCREEN = 1e-13
# The relative distance from which the limit of the gradient is taken where a derivative is infinite.
NUDGE = 1e-11
TANGENT_SEED = 2019
UNIT = np.ones(1)  # the seed of a reverse sweep from a single output

# Makes the context in which a user's function is called. A solve gives the BLAS threads back in it.
AROUND_USER_CODE: ContextVar[Callable[[], AbstractContextManager[None]]] = ContextVar(
    "around_user_code", default=nullcontext
)


def _by_the_user(op: Columnwise, z: Array, screen: float) -> tuple[Array, Array, bool]:
    with AROUND_USER_CODE.get()() if isinstance(op, UserFunction) else nullcontext():
        return op.evaluate(z, screen)


@lru_cache(maxsize=8)
def _generic_direction(n: int) -> Array:
    """It is shared, so leave it unchanged."""
    return np.random.default_rng(TANGENT_SEED).standard_normal(n)


def _slopes_inside(op: Columnwise, z: Array, slopes: Array) -> Array:
    """`slopes`, with each infinite one taken just inside the domain. Zero would hide a steep descent."""
    for sign in (1, -1):
        near = op.evaluate(z + sign * NUDGE * np.where(z == 0, 1.0, np.abs(z)), 0.0)[1]
        if np.shape(near) == slopes.shape:
            slopes = np.where(~np.isfinite(slopes) & np.isfinite(near), near, slopes)
    return np.nan_to_num(slopes, posinf=1 / NUDGE, neginf=-1 / NUDGE)


def _pushed(step: Step, slopes: Array, changes: Array) -> Array:
    """The change of a step's results, for a vector of changes of its arguments or for a column of each."""
    op, (height, _) = step.op, step.shape
    if changes.ndim == 1:
        return op.push(slopes, changes.reshape(step.shape))
    if isinstance(op, LeftProduct | Accumulate):
        return op.push(slopes, changes.reshape(height, -1)).reshape(-1, changes.shape[1])
    if type(op).push is Columnwise.push:
        return op.push(slopes[..., None], changes.reshape(*step.shape, -1))
    return np.column_stack([op.push(slopes, change.reshape(step.shape)) for change in changes.T])


class Program:
    """Computes `roots` from the flat vector of `variables`. Sweeps share no state, so threads may share it.

    A step reads only earlier steps, unless the program is `recursive`. Then it has a time loop, whose steps
    are families that read each other and themselves. `families=False` keeps every program in running order.

    Call `bound()` to read the parameters, and sweep the result under `np.errstate(all="ignore")`.
    """

    def __init__(
        self, roots: Sequence[Node], variables: Sequence[VariableNode], *, families: bool = True
    ) -> None:
        flat = Flattened(roots, variables, families)
        self.n = sum(variable._size for variable in variables)
        self.lower = np.concatenate([np.zeros(0), *(variable._lower for variable in variables)])
        self.upper = np.concatenate([np.zeros(0), *(variable._upper for variable in variables)])
        self.input_nodes = flat.inputs
        # The nodes that each step computes.
        self.origins = [[flat.items[number].node for number in batch.items] for batch in flat.batches]
        self.inputs = np.zeros(sum(node._size for node in flat.inputs))
        self.parameter_matrices: dict[int, Node] = {}
        self.steps = self._laid_out(flat)
        self.wiring = Wiring(flat.matrix, flat.offset, self.steps, self.n)
        # The rounding error that constants leave in a row's offset where they cancel.
        self._cancelled = EPS * finite(flat.offset_sizes - np.abs(flat.offset))
        self.recursive = bool(flat.recursions)
        self._stages: list[int | Recursion] = list(range(len(self.steps)))  # what to sweep, in order
        for numbers in flat.recursions[::-1]:
            levels = [np.repeat(flat.batches[k].levels, flat.batches[k].widths) for k in numbers]
            self._stages[numbers.start : numbers.stop] = [Recursion(self.steps, numbers, levels, flat.matrix)]
        self.cache: dict[str, object] = {}  # what later stages derive from the structure, shared by copies

    def _laid_out(self, flat: Flattened) -> list[Step]:
        """A step for each batch. A product with a parameter holds ones until `bound` gives its matrix."""
        matrix, steps = flat.matrix, []
        coefficients = with_entries(matrix, np.abs(matrix.data)) @ np.ones(matrix.shape[1])
        coefficients += np.abs(finite(flat.offset))
        row, column = 0, self.n + self.inputs.size
        for number, (batch, nodes) in enumerate(zip(flat.batches, self.origins)):
            op = batch.op if isinstance(batch.op, Columnwise) else Accumulate()
            if isinstance(batch.op, MatrixProduct):
                if isinstance(factor := nodes[0]._args[0], ConstantNode):
                    op = LeftProduct(factor._data.reshape(-1, batch.height))
                else:
                    self.parameter_matrices[number] = factor
                    op = LeftProduct(np.broadcast_to(1.0, (factor._size // batch.height, batch.height)))
            width = sum(batch.widths)
            arguments = slice(row, row := row + batch.height * width)
            results = slice(column, column := column + batch.results * width)
            screen = TIE_SCREEN * float(coefficients[arguments].max())
            steps.append(Step(op, (batch.height, width), arguments, results, screen))
        return steps

    def __getstate__(self) -> dict[str, object]:
        return {
            **vars(self),
            "input_nodes": [],
            "origins": [],
            "parameter_matrices": {},
        }  # a bound program needs no graph

    def bound(self, given: Mapping[int, Array] | None = None) -> Program:
        """A copy that holds the parameters' values: those `given` by id, and else their present ones."""
        program = object.__new__(Program)
        vars(program).update(vars(self), steps=copy.copy(self.steps))
        if not self.input_nodes and not self.parameter_matrices:
            return program
        values = graph.evaluate(graph.ordered([*self.input_nodes, *self.parameter_matrices.values()]), given)
        program.inputs = np.concatenate([np.zeros(0), *(values[id(node)] for node in self.input_nodes)])
        for number, node in self.parameter_matrices.items():
            step = self.steps[number]
            matrix = values[id(node)].reshape(-1, step.shape[0]).copy()
            program.steps[number] = step._replace(op=LeftProduct(matrix))
        return program

    def with_rows_scaled(self, scales: Array) -> Program:
        """A copy with each row of the wiring multiplied by its scale. None may be part of a recursion."""
        program, wiring = copy.copy(self), self.wiring
        matrix = scaled(wiring.matrix, scales)
        matrix.eliminate_zeros()
        program.steps = [
            each._replace(screen=each.screen * scales[each.arguments].max()) for each in self.steps
        ]
        program.wiring = Wiring(matrix, product(scales, wiring.offset), program.steps, self.n)
        program._cancelled, program.cache = scales * self._cancelled, {}
        return program

    @property
    def magnitudes(self) -> Wiring:
        """The wiring with every coefficient made positive, for bounds on sizes and rounding."""
        return self.wiring.magnitudes

    def tangent(self, x: Array) -> Array:
        """The fixed, generic direction that settles ties. At a bound it points inward."""
        inward = np.abs(generic := _generic_direction(self.n))
        return np.where(x <= self.lower, inward, np.where(x >= self.upper, -inward, generic))

    def forward(self, x: Array, tangent: Array | None = None) -> Sweep:
        """Values and slopes at `x`. Ties are settled along `tangent`, or else the generic direction."""
        wiring = self.wiring
        tape = np.empty(wiring.matrix.shape[1])
        tape[: self.n] = x
        if self.inputs.size:
            tape[self.n : self.n + self.inputs.size] = self.inputs
        arguments, slopes, tied = [], [], False
        size = 1 + float(tape[: self.n] @ tape[: self.n]) ** 0.5
        for stage in self._stages:
            if isinstance(stage, int):
                op, shape, _, results, screen = self.steps[stage]
                z = wiring.reads[stage](tape).reshape(shape)
                evaluate = partial(_by_the_user, op) if op.sampled else op.evaluate
                tape[results], slope, tie = evaluate(z, screen * size)
                arguments.append(z)
                slopes.append(slope)
                tied = tied or tie
                continue
            tape[stage.results] = 0.0
            tables = stage.run([wiring.reads[k](tape).reshape(self.steps[k].shape) for k in stage.numbers])
            size = max(size, *map(largest, tables))  # a loop's state can outgrow the point
            for step, z in zip(stage.steps, tables):
                tape[step.results], slope, tie = step.op.evaluate(z, step.screen * size)
                arguments.append(z)
                slopes.append(slope)
                tied = tied or tie
        sweep = Sweep(tape, arguments, slopes, wiring.read_outputs(tape))
        if tied:
            direction = self.tangent(x) if tangent is None else tangent
            settle(self.steps, self._stages, wiring, self._cancelled, sweep, direction)
        return sweep

    def regular(self, sweep: Sweep) -> Sweep:
        """`sweep` with finite slopes.

        A slope that is NaN belongs to a branch not taken, and becomes zero. Where one is infinite although
        the value is finite, all slopes come from a point just along the tangent, which gives their limit.
        If both sides of the tangent leave the domain, each operation is moved into its own.
        """
        slopes = [
            slope if type(s.op) is LeftProduct else finite(slope)
            for s, slope in zip(self.steps, sweep.slopes)
        ]
        changed = [n for n, slope in enumerate(slopes) if slope is not sweep.slopes[n]]
        if not changed:
            return sweep
        if any(
            (~np.isfinite(sweep.slopes[n]) & np.isfinite(sweep.tape[self.steps[n].results])).any()
            for n in changed
        ):
            x = sweep.tape[: self.n]
            shift = NUDGE * np.where(x == 0, 1.0, np.abs(x)) * self.tangent(x)
            for sign in (1, -1):
                near = self.forward(np.clip(x + sign * shift, self.lower, self.upper))
                if np.isfinite(near.outputs).all():
                    return sweep._replace(slopes=[finite(slope) for slope in near.slopes])
            for n in changed:
                slopes[n] = _slopes_inside(self.steps[n].op, sweep.arguments[n], sweep.slopes[n])
        return sweep._replace(slopes=slopes)

    def adjoints(
        self, slopes: Sequence[Array], seed: Array, extra: Array | None = None, *, magnitudes: bool = False
    ) -> tuple[Array, Array]:
        """The adjoint of each row of the wiring, and of each entry of the tape.

        The outputs' rows hold `seed`. A step's rows hold its results' adjoint pulled through `slopes`, plus
        their part of `extra`. With `magnitudes`, the wiring's coefficients count by their size.
        """
        wiring = self.magnitudes if magnitudes else self.wiring
        tape = np.empty(wiring.matrix.shape[1])
        arguments = self._backward(slopes, seed, extra, magnitudes, tape)
        tape[: self.n] = wiring.back_to_variables.linear(arguments)
        if self.inputs.size:
            tape[self.n : self.n + self.inputs.size] = wiring.back_to_inputs.linear(arguments)
        return arguments, tape

    def _backward(
        self,
        slopes: Sequence[Array],
        seed: Array,
        extra: Array | None = None,
        magnitudes: bool = False,
        tape: Array | None = None,
    ) -> Array:
        """The adjoint of each row of the wiring. Those of the results are written to `tape`, if given."""
        wiring = self.magnitudes if magnitudes else self.wiring
        arguments = np.empty(wiring.outputs.stop)
        arguments[wiring.outputs] = seed
        for stage in reversed(self._stages):
            if isinstance(stage, int):
                weights = [(stage, wiring.backs[stage].linear(arguments))]
            else:
                arguments[stage.arguments] = 0.0 if extra is None else extra[stage.arguments]
                outer = np.concatenate([wiring.backs[k].linear(arguments) for k in stage.numbers])
                solved = stage.solve([slopes[k] for k in stage.numbers], outer, magnitudes, transposed=True)
                weights = list(zip(stage.numbers, stage.by_step(solved)))
            for number, weight in weights:
                op, shape, rows, results, _ = self.steps[number]
                op.pull(slopes[number], weight, arguments[rows].reshape(shape))
                if extra is not None:
                    arguments[rows] += extra[rows]
                if tape is not None:
                    tape[results] = weight
        return arguments

    def propagate(
        self, slopes: Sequence[Array], source: Array, *, magnitudes: bool = False
    ) -> tuple[Array, Array]:
        """The change of the tape, and of each row of the wiring, when `source` is added to the tape.

        `source` is a vector, or has a column for each of several.
        """
        wiring = self.magnitudes if magnitudes else self.wiring
        tape = np.array(source, dtype=float)
        arguments = np.empty((wiring.outputs.stop, *tape.shape[1:]))
        for stage in self._stages:
            if isinstance(stage, int):
                step = self.steps[stage]
                arguments[step.arguments] = wiring.reads[stage].table(tape)
                tape[step.results] += _pushed(step, slopes[stage], arguments[step.arguments])
                continue
            tape[stage.results] = 0.0
            outer = [_pushed(self.steps[k], slopes[k], wiring.reads[k].table(tape)) for k in stage.numbers]
            total = np.concatenate(outer) + source[stage.results]
            tape[stage.results] = stage.solve([slopes[k] for k in stage.numbers], total, magnitudes)
            for number, step in zip(stage.numbers, stage.steps):
                arguments[step.arguments] = wiring.reads[number].table(tape)
        arguments[wiring.outputs] = wiring.read_outputs.table(tape)
        return tape, arguments

    def gradient(self, sweep: Sweep, seed: Array) -> Array:
        """A Clarke subgradient of seed @ outputs."""
        back = self.wiring.back_to_variables
        gradient = back.linear(self._backward(sweep.slopes, seed))
        if not math.isfinite(gradient.dot(gradient)) and np.isfinite(sweep.outputs).all():
            gradient = back.linear(self._backward(self.regular(sweep).slopes, seed))
        return gradient if gradient.base is None else gradient.copy()
