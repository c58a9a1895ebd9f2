"""Sweeping a time loop: a few steps whose columns read each other's results, through thousands of levels.

Only the values need the levels one by one. With the arguments known, each step gives all its slopes in one
call, and a linear sweep in either direction is one sparse triangular solve.

Inside this module the columns of all the steps are in running order, and the arguments lie column by column.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from lipopt._matrices import Array, Matrix, with_entries
from lipopt.expr.compiler import scalar
from lipopt.expr.compiler.substitute import ranges
from lipopt.expr.compiler.wiring import Step

# NumPy takes as long over one small table as Python takes for this many multiplications or scalar ops.
TABLE_COST = 80

# (step, its columns, their argument table) -> their results
TableRule = Callable[[int, slice, Array], Array]


class _Wave(NamedTuple):
    """The columns of one step at one level."""

    step: int
    columns: slice  # of the step's table
    results: slice
    arguments: slice
    targets: Array  # argument `targets[t]` gains `weights[t]` times result `sources[t]`
    sources: Array
    weights: Array


class Recursion:
    """The steps `numbers` of a program. `levels` has the level of each column of each."""

    def __init__(
        self, steps: Sequence[Step], numbers: range, levels: Sequence[Array], matrix: Matrix
    ) -> None:
        self.numbers, self.steps = numbers, [steps[number] for number in numbers]
        self.arguments = slice(self.steps[0].arguments.start, self.steps[-1].arguments.stop)
        self.results = slice(self.steps[0].results.start, self.steps[-1].results.stop)
        heights, widths = np.array([step.shape for step in self.steps]).T
        level = np.concatenate(levels)
        self._order = level.argsort(kind="stable")  # where each column's result is, on our part of the tape
        self._step = np.arange(len(numbers)).repeat(widths)[self._order]
        self._column = ranges(0 * widths, widths)[self._order]  # each column's number within its step
        self._firsts = np.append(0, heights[self._step].cumsum())  # where each column's arguments start
        self._owner = np.arange(level.size).repeat(heights[self._step])  # the column of each argument
        step, place = self._step[self._owner], np.arange(self._owner.size) - self._firsts[self._owner]
        starts = np.cumsum(heights * widths) - heights * widths
        # Where each argument is, in our part of the wiring.
        self._rows = starts[step] + place * widths[step] + self._column[self._owner]
        self._inner = matrix[self.arguments, self.results][self._rows][:, self._order]
        self._entry_rows = np.arange(self._rows.size).repeat(np.diff(self._inner.indptr))
        changes = (np.diff(level[self._order]) != 0) | (np.diff(self._step) != 0)
        self._waves = np.concatenate([[0], np.flatnonzero(changes) + 1, [level.size]])
        costs = [1 if scalar.value_rule(step.op, step.shape[0]) else TABLE_COST for step in self.steps]
        self.is_narrow = self._inner.nnz + widths @ costs <= TABLE_COST * (self._waves.size - 1)

    def _tables(self, flat: Array) -> list[Array]:
        """Our part of the wiring's rows, as a table for each step."""
        start = self.arguments.start
        return [
            flat[s.arguments.start - start : s.arguments.stop - start].reshape(s.shape) for s in self.steps
        ]

    def by_step(self, results: Array) -> list[Array]:
        """Our part of the tape, cut into each step's."""
        start = self.results.start
        return [results[step.results.start - start : step.results.stop - start] for step in self.steps]

    def flat(self, tables: Sequence[Array]) -> Array:
        """A table for each step, as arguments in running order."""
        flat = np.empty(self._rows.size)
        for own, table in zip(self._tables(flat), tables):
            own[:] = table
        return flat[self._rows]

    def _unsorted(self, arguments: Array) -> list[Array]:
        flat = np.empty(self._rows.size)
        flat[self._rows] = arguments
        return self._tables(flat)

    # Nonlinear sweeps. Each gets the steps' arguments without the terms in our own results, and adds those.

    @cached_property
    def _code(self) -> list[tuple[int, int, float, int, int]]:
        """A line for each term: its argument, the result that it reads (from 1), and its weight.

        A column's last line also has its step and its first argument, and other lines have the step -1. A
        column with no term gets one that reads result 0, which is zero.
        """
        inner, firsts = self._inner, self._firsts[:-1]
        starts = inner.indptr[self._firsts]
        empty = starts[1:] == starts[:-1]
        rows = np.insert(self._entry_rows, starts[1:][empty], firsts[empty])
        reads, weights = (np.insert(part, starts[1:][empty], 0) for part in (inner.indices + 1, inner.data))
        steps = np.full(rows.size, -1)
        steps[starts[1:] + empty.cumsum() - 1] = self._step
        lines = rows, reads, weights, steps, firsts[self._owner[rows]]
        return list(zip(*(part.tolist() for part in lines)))

    @cached_property
    def _wave_code(self) -> list[_Wave]:
        inner, code = self._inner, []
        for first, last in pairwise(self._waves.tolist()):
            rows = slice(int(self._firsts[first]), int(self._firsts[last]))
            own, start = slice(inner.indptr[rows.start], inner.indptr[rows.stop]), int(self._column[first])
            terms = self._entry_rows[own] - rows.start, inner.indices[own].astype(np.intp), inner.data[own]
            columns = slice(start, start + last - first)
            code.append(_Wave(int(self._step[first]), columns, slice(first, last), rows, *terms))
        return code

    def by_column(self, outer: Sequence[Array], rules: Sequence[scalar.Rule]) -> list[Array]:
        """Run on Python numbers, with a rule for each step."""
        z: list[float] = self.flat(outer).tolist()
        results = [0.0]
        for row, read, weight, step, first in self._code:
            z[row] += weight * results[read]
            if step < 0:
                continue
            try:
                results.append(rules[step](z, first))
            except (ArithmeticError, ValueError):  # NumPy has infinity or NaN for it
                results.append(scalar.array_rule(self.steps[step].op, self.steps[step].shape[0])(z, first))
        return self._unsorted(np.fromiter(z, float, len(z)))

    def by_wave(self, outer: Sequence[Array], rule: TableRule) -> list[Array]:
        """Run on arrays, one level of one step at a time."""
        arguments, results = self.flat(outer), np.empty(self._order.size)
        for step, columns, own, rows, targets, sources, weights in self._wave_code:
            z = arguments[rows]
            z += np.bincount(targets, weights * results[sources], z.size)
            results[own] = rule(step, columns, z.reshape(-1, self.steps[step].shape[0]).T)
        return self._unsorted(arguments)

    def run(self, outer: Sequence[Array]) -> list[Array]:
        """The value of each step's arguments."""
        if not self.is_narrow:
            return self.by_wave(outer, lambda step, _, z: self.steps[step].op.evaluate(z, 0.0)[0])
        ops = [(step.op, step.shape[0]) for step in self.steps]
        return self.by_column(outer, [scalar.value_rule(*each) or scalar.array_rule(*each) for each in ops])

    def for_one_column(self, step: int, rule: TableRule) -> scalar.Rule:
        height, columns = self.steps[step].shape[0], self._column[self._owner]
        return lambda z, k: rule(step, slice(columns[k], columns[k] + 1), scalar.column(z, k, height)).item()

    # Linear sweeps. The results' changes v solve v = L v + source, where L is strictly lower triangular.

    @cached_property
    def _pattern(self) -> tuple[Matrix, Array]:
        """The pattern of I - L, and where each entry of the inner wiring falls in it."""
        size = self._order.size
        keys = self._inner.indices * np.int64(size) + self._owner[self._entry_rows]
        distinct, slots = np.unique(np.append(keys, np.arange(size) * (size + 1)), return_inverse=True)
        columns, rows = np.divmod(distinct, size)
        starts = columns.searchsorted(np.arange(size + 1))
        arrays = 1.0 * (rows == columns), rows.astype(np.intc), starts.astype(np.intc)
        return sparse.csc_array(arrays, shape=(size, size)), slots[: keys.size]

    def solve(
        self, slopes: Sequence[Array], source: Array, magnitudes: bool, transposed: bool = False
    ) -> Array:
        """The results' changes, or with `transposed` their adjoints. `source` may have several columns."""
        pattern, slots = self._pattern
        weights = np.abs(self._inner.data) if magnitudes else self._inner.data
        terms = self.flat(slopes)[self._entry_rows] * weights
        system = with_entries(pattern, pattern.data - np.bincount(slots, terms, pattern.nnz))
        system.eliminate_zeros()  # a branch not taken passes nothing on, even from an overflow
        result = np.empty(source.shape)
        result[self._order] = spsolve_triangular(
            system.T if transposed else system,
            source[self._order],
            lower=not transposed,
            overwrite_A=True,
            overwrite_b=True,
            unit_diagonal=True,
        )
        return result
