"""Which kinks of a program are tied at a point, and can change its gradient there."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lipopt._matrices import Array, finite
from lipopt.expr.compiler.program import UNIT, Program, Sweep
from lipopt.expr.ops.base import Columnwise
from lipopt.expr.ops.kinks import JUMP, Hinge, Kink, Ranked, SumLargest, Where
from lipopt.expr.ops.matrices import MatrixFunction
from lipopt.expr.ops.products import Accumulate, LeftProduct
from lipopt.expr.ops.round import Dominant, Euclidean, PNorm, Spectral, UserFunction
from lipopt.expr.ops.smooth import Copy, Divide, Multiply
from lipopt.expr.ops.spectra import MatrixSpectrum, Sort


class Tie(NamedTuple):
    """One `result` of a kinked step. These `rows` of its column are tied, with `above` entries above them."""

    op: Kink
    step: int
    column: int
    rows: Array
    above: int
    result: int


class _Listener:
    """Stands in for an op during one sweep, to learn the rounding error that its ties are judged by."""

    def __init__(self, op: Columnwise, shape: tuple[int, int]) -> None:
        self.op, self.error = op, np.zeros(shape)

    def settle(self, z: Array, u: Array, slopes: Array, tangent: Array, error: Array) -> Array:
        self.error = error
        return self.op.settle(z, u, slopes, tangent, error)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.op, name)


def _sweep_with_errors(program: Program, x: Array) -> tuple[Sweep, list[Array]]:
    listeners: list[Any] = [_Listener(step.op, step.shape) for step in program.steps]
    heard = object.__new__(Program)
    vars(heard).update(vars(program), steps=[s._replace(op=op) for s, op in zip(program.steps, listeners)])
    return heard.forward(x), [listener.error for listener in listeners]


def _level(op: Ranked | SumLargest, z: Array, error: Array) -> tuple[Array, Array]:
    """The entries that share the deciding place in each column, and how many lie above them."""
    rank = op.rank if isinstance(op, Ranked) else op.count - 1
    at = np.argpartition(-z, rank, axis=0)[rank], np.arange(z.shape[1])
    tied = np.abs(z - z[at]) <= error + error[at]
    above, count = ((z > z[at]) & ~tied).sum(axis=0), tied.sum(axis=0)
    return tied & (count > 1 if isinstance(op, Ranked) else above + count > op.count), above


def _tied_entries(op: Columnwise, z: Array, u: Array, error: Array) -> Array:
    """The arguments whose slope depends on the side from which the point is approached."""
    if isinstance(op, Ranked | SumLargest):
        return _level(op, z, error)[0]
    if isinstance(op, Sort):
        group = op.sources(op.groups(z, error))
        return (np.bincount(group)[group] > 1).reshape(z.shape)
    if isinstance(op, MatrixSpectrum):
        columns = op.tied(z, u, error)[0]
    elif isinstance(op, Hinge | Where):
        columns = np.abs(z[0]) <= error[0]
    elif isinstance(op, Euclidean | PNorm):
        columns = np.logical_and.reduce(np.abs(z) <= error)
    elif isinstance(op, Spectral):
        columns = np.array(
            [op.evaluate(a[:, None], float(np.linalg.norm(e)))[2] for a, e in zip(z.T, error.T)]
        )
    else:
        columns = np.array(isinstance(op, UserFunction))
    return np.broadcast_to(columns, z.shape)


def _is_bent(op: Columnwise, moves: Array) -> Array:
    """The results that are not piecewise linear in the arguments that move."""
    if isinstance(op, Kink | Sort | Copy | LeftProduct | Accumulate):
        return np.array(False)
    if isinstance(op, Multiply):
        return np.logical_and.reduce(moves)
    if isinstance(op, Divide):
        return moves[1]
    return np.tile(np.logical_or.reduce(moves), op.results(len(moves)))


def _steepest(op: Columnwise, slopes: Array, tied: Array) -> Array:
    """Each slope's largest size on any branch."""
    sizes = np.abs(slopes, dtype=float)
    if isinstance(op, Sort) or not tied.any():
        return finite(sizes)
    return (
        np.ones(sizes.shape)
        if isinstance(op, MatrixSpectrum)
        else np.where(tied, np.fmax(sizes, 1.0), finite(sizes))
    )


class Ties:
    """The ties of a scalar program at `x`.

    `opaque` says that the slopes at `x` do not tell the gradients around it: there is a user's function, an
    infinite slope or a jump. `round` says that a norm is at its apex or that eigenvalues meet.
    """

    def __init__(self, program: Program, x: Array) -> None:
        self.program = program
        self.sweep, self._errors = _sweep_with_errors(program, x)
        self.tied: list[Array] = []  # for each step, a mask of its arguments
        self.bent: list[Array] = []  # and of its results
        self._moves: list[Array] = []  # and of the arguments that depend on x
        self._steepest: list[Array] = []  # each slope's largest size on any branch
        self._links: list[Array] = []  # nonzero where an argument's value can reach a result
        self._sweep_forward()
        self._felt = self._reach(self._steepest)  # a slope of zero hides the kinks behind it
        self.opaque = any(map(self._is_opaque, range(len(program.steps)), self._reach(self._links)))
        self._columns = [
            np.flatnonzero(tied.any(axis=0) & felt.reshape(-1, tied.shape[1]).any(axis=0))
            for tied, felt in zip(self.tied, self._felt)
        ]
        met = [
            (step.op, tied[:, c]) for step, tied, c in zip(program.steps, self.tied, self._columns) if c.size
        ]
        self.round = not all(isinstance(op, Kink | Sort) for op, _ in met)
        self.conditional = any(isinstance(op, Where) for op, _ in met)
        self.pieces = sum(int(tied.sum()) for _, tied in met)

    def _sweep_forward(self) -> None:
        program, sweep = self.program, self.sweep
        moving = np.zeros(sweep.tape.size)
        moving[: program.n] = 1.0
        for number, step in enumerate(program.steps):
            op = step.op
            moves = program.magnitudes.reads[number].linear(moving).reshape(step.shape) > 0
            tied = _tied_entries(op, sweep.arguments[number], sweep.tape[step.results], self._errors[number])
            tied = tied & (moves[0] if isinstance(op, Where) else (tied & moves).any(axis=0))
            steepest = _steepest(op, sweep.slopes[number], tied)
            links = (
                steepest
                if isinstance(op, Kink | Sort | LeftProduct | Accumulate)
                else np.ones(steepest.shape)
            )
            moving[step.results] = op.push(links, 1.0 * (moves | tied if isinstance(op, Sort) else moves)) > 0
            self.tied.append(tied)
            self.bent.append(_is_bent(op, moves))
            self._moves.append(moves)
            self._steepest.append(steepest)
            self._links.append(links)

    def _share(self, number: int, weight: Array, out: Array) -> None:
        """The slopes of a sort hold one order, but its tied entries may take each other's places."""
        if isinstance(self.program.steps[number].op, Sort):
            out[:] = np.where(self.tied[number], (out * self.tied[number]).max(axis=0), out)

    def _reach(self, slopes: list[Array]) -> list[Array]:
        """For each step, the results that reach the output through `slopes`."""
        reached = list(slopes)

        def visit(number: int, weight: Array, out: Array) -> None:
            reached[number] = weight > 0
            self._share(number, weight, out)
            out[:] = out > 0

        self.program.magnitudes.backward(self.program.steps, slopes, UNIT, visit)
        return reached

    def _is_opaque(self, number: int, reached: Array) -> bool:
        step, z, error = self.program.steps[number], self.sweep.arguments[number], self._errors[number]
        if isinstance(step.op, LeftProduct | Accumulate | Sort | MatrixSpectrum | MatrixFunction):
            return False
        tied = self.tied[number]
        if isinstance(step.op, UserFunction | Dominant):
            return bool((tied & reached).any())
        if isinstance(step.op, Where):
            joined = np.abs(z[1] - z[2]) <= error[1] + error[2] + JUMP * np.abs(self.sweep.tape[step.results])
            return bool((tied[0] & ~joined & reached).any())
        return bool((~np.isfinite(self.sweep.slopes[number]) & self._moves[number] & ~tied & reached).any())

    def listed(self) -> list[Tie]:
        """The ties of kinks with finitely many pieces, each after those that feed it."""
        ties = []
        for number, (step, columns) in enumerate(zip(self.program.steps, self._columns)):
            if isinstance(step.op, Sort):
                ties += [tie for column in columns.tolist() for tie in self._sorted_ties(number, column)]
            if not columns.size or not isinstance(op := step.op, Kink):
                continue
            z, error = self.sweep.arguments[number][:, columns], self._errors[number][:, columns]
            above = _level(op, z, error)[1] if isinstance(op, Ranked | SumLargest) else 0 * columns
            for column, count in zip(columns.tolist(), above):
                rows = np.flatnonzero(self.tied[number][:, column])
                ties.append(Tie(op, number, column, rows, int(count), column))
        return ties

    def _sorted_ties(self, number: int, column: int) -> Iterator[Tie]:
        """Each place that tied entries fill in a sort is an order statistic of them."""
        z, error = self.sweep.arguments[number], self._errors[number]
        first, width = Sort.groups(z[:, [column]], error[:, [column]]).ravel(), z.shape[1]
        for start in np.unique(first[self.tied[number][:, column]]).tolist():
            rows = np.flatnonzero(first == start)
            for rank, place in enumerate(reversed(range(start, start + rows.size))):
                if self._felt[number][result := place * width + column]:
                    yield Tie(Ranked(rank), number, column, rows, 0, result)

    def gradient_sizes(self) -> Array:
        """For each entry of the gradient, the size of the terms that sum to it on any branch."""
        wiring = self.program.magnitudes
        return finite(
            wiring.back_to_variables.linear(
                wiring.backward(self.program.steps, self._steepest, UNIT, self._share)
            )
        )
