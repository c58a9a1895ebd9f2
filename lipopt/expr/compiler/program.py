"""The compiled form of expressions: a flat list of array steps, swept forward and back."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lipopt._matrices import EPS, Array, Matrix, finite, with_entries
from lipopt.expr import graph
from lipopt.expr.compiler.flatten import Flattened
from lipopt.expr.compiler.gather import Gather
from lipopt.expr.node import ConstantNode, Node, VariableNode
from lipopt.expr.ops.base import Columnwise
from lipopt.expr.ops.products import Accumulate, LeftProduct

# Pieces closer than this share of a step's coefficients, times the point's size, get the careful test for a
# tie.
TIE_SCREEN = 1e-13
# The relative distance from which the limit of the gradient is taken where a derivative is infinite.
NUDGE = 1e-11
TANGENT_SEED = 2019
UNIT = np.ones(1)  # the seed of a reverse sweep from a single output


class Step(NamedTuple):
    op: Columnwise
    shape: tuple[int, int]  # of the argument table
    arguments: slice  # its rows of the program's linear map
    results: slice  # its part of the tape
    screen: float


class Sweep(NamedTuple):
    """What one forward pass found."""

    tape: Array
    arguments: list[Array]
    slopes: list[Array]
    outputs: Array


Visitor = Callable[[int, Array, Array], None]


class Wiring:
    """The linear map from the tape to the arguments, cut into the blocks that each direction needs."""

    def __init__(self, matrix: Matrix, offset: Array, steps: Sequence[Step], n: int) -> None:
        self.matrix, self.offset = matrix, offset
        self.outputs = slice(steps[-1].arguments.stop if steps else 0, matrix.shape[0])
        self.reads = [Gather(matrix, step.arguments, offset) for step in steps]
        self.read_outputs = Gather(matrix, self.outputs, offset)
        transposed = matrix.T.tocsr()
        self.backs = [Gather(transposed, step.results) for step in steps]
        self.back_to_variables = Gather(transposed, slice(0, n))
        self.back_to_inputs = Gather(
            transposed, slice(n, steps[0].results.start if steps else matrix.shape[1])
        )

    def backward(
        self, steps: Sequence[Step], slopes: Sequence[Array], seed: Array, visit: Visitor | None = None
    ) -> Array:
        """Every argument's adjoint. `visit(step number, result adjoint, argument adjoint)` may edit it."""
        adjoint = np.empty(self.outputs.stop)
        adjoint[self.outputs] = seed
        for number in range(len(steps) - 1, -1, -1):
            step = steps[number]
            weight, out = self.backs[number].linear(adjoint), adjoint[step.arguments].reshape(step.shape)
            step.op.pull(slopes[number], weight, out)
            if visit is not None:
                visit(number, weight, out)
        return adjoint


class Program:
    """Computes `roots` from the flat vector of `variables`. Sweeps share no state, so threads may share it.

    Call `bound()` to read the parameters, and sweep the result under `np.errstate(all="ignore")`.
    """

    def __init__(
        self, roots: Sequence[Node], variables: Sequence[VariableNode], *, families: bool = True
    ) -> None:
        self.recursive = False
        flat = Flattened(roots, variables)
        matrix, offset = flat.linear_map()
        self.n = sum(variable._size for variable in variables)
        self.lower = np.concatenate([np.zeros(0), *(variable._lower for variable in variables)])
        self.upper = np.concatenate([np.zeros(0), *(variable._upper for variable in variables)])
        self.input_nodes = flat.inputs
        self.origins = [batch.nodes for batch in flat.batches]  # the nodes that each step computes
        self.inputs = np.zeros(sum(node._size for node in flat.inputs))
        self.steps: list[Step] = []
        self._parameter_matrices: dict[int, Node] = {}
        coefficients = abs(matrix) @ np.ones(matrix.shape[1]) + np.abs(finite(offset))
        row, column = 0, self.n + self.inputs.size
        for batch in flat.batches:
            op = batch.op if isinstance(batch.op, Columnwise) else Accumulate()
            if isinstance(batch.matrix, ConstantNode):
                op = LeftProduct(batch.matrix._data.reshape(-1, batch.height))
            elif batch.matrix is not None:
                self._parameter_matrices[len(self.steps)] = batch.matrix
            width = sum(batch.widths)
            arguments = slice(row, row := row + batch.height * width)
            results = slice(column, column := column + batch.results * width)
            screen = TIE_SCREEN * float(coefficients[arguments].max())
            self.steps.append(Step(op, (batch.height, width), arguments, results, screen))
        self.wiring = Wiring(matrix, offset, self.steps, self.n)
        self.cache: dict[str, object] = {}  # what later stages derive from the structure, shared by copies

    def __getstate__(self) -> dict[str, object]:
        return {
            **vars(self),
            "input_nodes": [],
            "origins": [],
            "_parameter_matrices": {},
        }  # a bound program needs no graph

    def bound(self) -> Program:
        """A copy that holds the parameters' present values."""
        program = object.__new__(Program)
        vars(program).update(vars(self), steps=copy.copy(self.steps))
        values = graph.evaluate(graph.ordered([*self.input_nodes, *self._parameter_matrices.values()]))
        program.inputs = np.concatenate([np.zeros(0), *(values[id(node)] for node in self.input_nodes)])
        for number, node in self._parameter_matrices.items():
            step = self.steps[number]
            matrix = values[id(node)].reshape(-1, step.shape[0]).copy()
            program.steps[number] = step._replace(op=LeftProduct(matrix))
        return program

    @property
    def magnitudes(self) -> Wiring:
        """The wiring with every coefficient made positive, for bounds on sizes and rounding."""
        if "magnitudes" not in self.cache:
            matrix = self.wiring.matrix
            positive = with_entries(matrix, np.abs(matrix.data))
            self.cache["magnitudes"] = Wiring(positive, np.abs(self.wiring.offset), self.steps, self.n)
        return self.cache["magnitudes"]  # type: ignore[return-value]

    @cached_property
    def _generic(self) -> Array:
        return np.random.default_rng(TANGENT_SEED).standard_normal(self.n)

    @cached_property
    def _rounds(self) -> Array:
        """EPS for each argument that takes arithmetic to form, and zero for a plain copy."""
        matrix = self.wiring.matrix
        odd = with_entries(matrix, 1.0 * (np.abs(matrix.data) != 1)) @ np.ones(matrix.shape[1])
        return 2 * EPS * ((np.diff(matrix.indptr) > 1) | (odd > 0) | (self.wiring.offset != 0))

    def tangent(self, x: Array) -> Array:
        """The fixed, generic direction that settles ties. At a bound it points inward."""
        inward = np.abs(self._generic)
        return np.where(x <= self.lower, inward, np.where(x >= self.upper, -inward, self._generic))

    def forward(self, x: Array, tangent: Array | None = None) -> Sweep:
        """Values and slopes at `x`. Ties are settled along `tangent`, or else the generic direction."""
        wiring = self.wiring
        tape = np.empty(wiring.matrix.shape[1])
        tape[: self.n] = x
        if self.inputs.size:
            tape[self.n : self.n + self.inputs.size] = self.inputs
        arguments, slopes, tied = [], [], False
        size = 1 + math.sqrt(tape[: self.n].dot(tape[: self.n]))
        for (op, shape, _, results, screen), read in zip(self.steps, wiring.reads):
            z = read(tape).reshape(shape)
            tape[results], slope, tie = op.evaluate(z, screen * size)
            arguments.append(z)
            slopes.append(slope)
            tied = tied or tie
        sweep = Sweep(tape, arguments, slopes, wiring.read_outputs(tape))
        if tied:
            self._settle(sweep, self.tangent(x) if tangent is None else tangent)
        return sweep

    def _settle(self, sweep: Sweep, direction: Array) -> None:
        """Carry `direction` and a bound on rounding through the steps, and let each op settle its ties."""
        tangent, error = np.zeros(sweep.tape.size), np.zeros(sweep.tape.size)
        tangent[: self.n] = direction
        size = np.abs(sweep.tape)
        for number, step in enumerate(self.steps):
            op, read = step.op, self.magnitudes.reads[number]
            z, u = sweep.arguments[number], sweep.tape[step.results]
            along = self.wiring.reads[number].linear(tangent).reshape(step.shape)
            doubt = finite(read.linear(error) + self._rounds[step.arguments] * read(size)).reshape(step.shape)
            sweep.slopes[number] = op.settle(z, u, sweep.slopes[number], along, doubt)
            slopes = finite(sweep.slopes[number])
            tangent[step.results] = finite(op.push(slopes, along))
            # A kink only picks among its arguments, but a tied piece's error survives whichever it picks.
            error[step.results] = op.push(op.steepest(slopes) if len(z) == 1 else np.abs(slopes), doubt)
            if op.curved:
                error[step.results] += EPS * size[step.results]

    def regular(self, sweep: Sweep) -> Sweep:
        """`sweep` with finite slopes.

        A slope that is NaN belongs to a branch not taken, and becomes zero. Where one is infinite although
        the value is finite, all slopes come from a point just along the tangent, which gives their limit.
        """
        slopes = [
            slope if isinstance(s.op, LeftProduct) else finite(slope)
            for s, slope in zip(self.steps, sweep.slopes)
        ]
        changed = [n for n, slope in enumerate(slopes) if slope is not sweep.slopes[n]]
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
        return sweep._replace(slopes=slopes)

    def adjoints(
        self, slopes: Sequence[Array], seed: Array, extra: Array | None = None, *, magnitudes: bool = False
    ) -> tuple[Array, Array]:
        """The adjoint of each row of the wiring, and of each entry of the tape.

        The outputs' rows hold `seed`. A step's rows hold its results' adjoint pulled through `slopes`, plus
        their part of `extra`. With `magnitudes`, the wiring's coefficients count by their size.
        """
        wiring = self.magnitudes if magnitudes else self.wiring
        arguments, tape = np.empty(wiring.matrix.shape[0]), np.empty(wiring.matrix.shape[1])
        arguments[wiring.outputs] = seed
        for step, slope, back in zip(self.steps[::-1], slopes[::-1], wiring.backs[::-1]):
            tape[step.results] = back.linear(arguments)
            step.op.pull(slope, tape[step.results], arguments[step.arguments].reshape(step.shape))
            if extra is not None:
                arguments[step.arguments] += extra[step.arguments]
        tape[: self.n] = wiring.back_to_variables.linear(arguments)
        tape[self.n : self.n + self.inputs.size] = wiring.back_to_inputs.linear(arguments)
        return arguments, tape

    def propagate(
        self, slopes: Sequence[Array], source: Array, *, magnitudes: bool = False
    ) -> tuple[Array, Array]:
        """The change of the tape, and of each row of the wiring, when `source` is added to the tape."""
        wiring = self.magnitudes if magnitudes else self.wiring
        tape, arguments = np.array(source, dtype=float), np.empty(wiring.matrix.shape[0])
        for step, slope, read in zip(self.steps, slopes, wiring.reads):
            arguments[step.arguments] = read.linear(tape)
            tape[step.results] += step.op.push(slope, arguments[step.arguments].reshape(step.shape))
        arguments[wiring.outputs] = wiring.read_outputs.linear(tape)
        return tape, arguments

    def gradient(self, sweep: Sweep, seed: Array) -> Array:
        """A Clarke subgradient of seed @ outputs."""
        wiring = self.wiring
        gradient = wiring.back_to_variables.linear(wiring.backward(self.steps, sweep.slopes, seed))
        if not math.isfinite(gradient.dot(gradient)) and np.isfinite(sweep.outputs).all():
            slopes = self.regular(sweep).slopes
            gradient = wiring.back_to_variables.linear(wiring.backward(self.steps, slopes, seed))
        return gradient if gradient.base is None else gradient.copy()
