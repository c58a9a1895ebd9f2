"""The parts of a compiled program: its steps, the linear map that joins them, and a sweep's record."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lipopt._matrices import EPS, Array, Matrix, transposed, with_entries
from lipopt.expr.compiler.gather import Gather
from lipopt.expr.ops.base import Columnwise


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
    """The linear map from the tape to the arguments, cut into the blocks that each direction needs.

    A block is prepared when it is first used.
    """

    def __init__(self, matrix: Matrix, offset: Array, steps: Sequence[Step], n: int) -> None:
        self.matrix, self.offset = matrix, offset
        self.outputs = slice(steps[-1].arguments.stop if steps else 0, matrix.shape[0])
        self._steps, self._n = steps, n

    def __reduce__(self) -> tuple[Any, ...]:
        return Wiring, (self.matrix, self.offset, self._steps, self._n)

    @cached_property
    def magnitudes(self) -> Wiring:
        positive = with_entries(self.matrix, np.abs(self.matrix.data))
        return Wiring(positive, np.abs(self.offset), self._steps, self._n)

    @cached_property
    def rounding(self) -> Array:
        """The relative error of each argument that takes arithmetic to form, and zero for a plain copy."""
        starts = self.matrix.indptr
        scaled = np.concatenate([[0], np.abs(self.matrix.data) != 1]).cumsum()[starts]
        return 2 * EPS * ((starts[1:] - starts[:-1] > 1) | (scaled[1:] > scaled[:-1]) | (self.offset != 0))

    @cached_property
    def reads(self) -> list[Gather]:
        return [Gather(self.matrix, step.arguments, self.offset) for step in self._steps]

    @cached_property
    def read_outputs(self) -> Gather:
        return Gather(self.matrix, self.outputs, self.offset)

    @cached_property
    def _by_column(self) -> Matrix:
        return transposed(self.matrix)

    @cached_property
    def backs(self) -> list[Gather]:
        return [Gather(self._by_column, step.results) for step in self._steps]

    @cached_property
    def back_to_variables(self) -> Gather:
        return Gather(self._by_column, slice(0, self._n))

    @cached_property
    def back_to_inputs(self) -> Gather:
        end = self._steps[0].results.start if self._steps else self.matrix.shape[1]
        return Gather(self._by_column, slice(self._n, end))

    def backward(
        self, steps: Sequence[Step], slopes: Sequence[Array], seed: Array, visit: Visitor | None = None
    ) -> Array:
        """Every argument's adjoint, for steps in running order.

        `visit(step number, result adjoint, argument adjoint)` may edit it.
        """
        adjoint = np.empty(self.outputs.stop)
        adjoint[self.outputs] = seed
        for number in range(len(steps) - 1, -1, -1):
            step = steps[number]
            weight, out = self.backs[number].linear(adjoint), adjoint[step.arguments].reshape(step.shape)
            step.op.pull(slopes[number], weight, out)
            if visit is not None:
                visit(number, weight, out)
        return adjoint
