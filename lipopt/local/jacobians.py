"""The Jacobian of each step's arguments, with every kink held on its active piece.

The columns are the coordinates of a `basis`, and then the lifted results: those that are unknowns of
their own, tied to the rest by linear equations, so that a long chain of dependence is never multiplied out.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipopt._matrices import (
    Array,
    Matrix,
    add,
    favours_dense,
    from_triplets,
    is_dense,
    reciprocal,
    scaled,
    stack_rows,
    stored,
    to_dense,
)
from lipopt.expr.compiler.program import Program, Step, Sweep
from lipopt.expr.ops.products import Accumulate, LeftProduct
from lipopt.local.basis import Basis
from lipopt.local.structure import Feed, is_identity, structure_of

SEED = 5


class Linearisation(NamedTuple):
    arguments: list[Matrix]  # for each step, or None where the model does not need it
    links: Matrix | None  # links @ step = 0 ties the lifted results to the variables


def fed(feed: Feed, results: list[Matrix], dense: bool) -> list[Matrix]:
    """The terms that the `results` of each step add to a step's arguments. None adds nothing."""
    return [
        source if block is None else block @ source if dense else stored(block, False) @ source
        for step, block in feed.steps
        if results[step] is not None
        for source in [results[step] if dense else stored(results[step], False)]
    ]


def through(step: Step, slopes: Array, matrix: Matrix) -> Matrix:
    """The derivative of a step's results, from that of its arguments."""
    if isinstance(step.op, LeftProduct) and step.shape[1] == 1 and not is_dense(matrix):
        if is_identity(matrix):
            return slopes
        if favours_dense(len(slopes) * np.unique(matrix.indices).size, len(slopes), matrix.shape[1]):
            return np.ascontiguousarray(slopes @ matrix)
    return step.op.chain(slopes, matrix)


def definitions(step: Step, slopes: Array, matrix: Matrix, own: Matrix, lifted: Array) -> Matrix:
    """The derivative of the `lifted` results, given that of the arguments and their `own` columns."""
    if isinstance(step.op, Accumulate):  # each sum is the one before plus a row
        before = sparse.eye_array(lifted.size, k=-step.shape[1], format="csr") @ own
        return add([before, matrix], is_dense(matrix))
    return through(step, slopes, matrix)[lifted]


def with_own(step: Step, slopes: Array, matrix: Matrix, own: Matrix, lifted: Array) -> Matrix:
    """The derivative of a step's results, in which the `lifted` ones have their `own` columns."""
    if lifted.size == own.shape[0]:
        return own
    kept = np.ones(own.shape[0])
    kept[lifted] = 0
    return add([scaled(through(step, slopes, matrix), kept), own], is_dense(own))


class Jacobians:
    """Linearises one bound program at any point, and keeps what is the same at all of them."""

    def __init__(self, program: Program, sweep: Sweep, basis: Basis) -> None:
        self.program, self.basis = program, basis
        self.structure = structure = structure_of(program)
        self._feeds = [
            feed if feed.variables is None else feed._replace(variables=basis.columns(feed.variables))
            for feed in structure.feeds(program)
        ]
        self._own = self._own_columns(sweep)
        self._arguments: list[Matrix] = [None] * len(program.steps)
        self._results: list[Matrix] = [None] * len(program.steps)

    def _own_columns(self, sweep: Sweep) -> list[Matrix]:
        """The columns of each step's lifted results, in units of what a typical step moves them by."""
        program, structure = self.program, self.structure
        columns: list[Matrix] = [None] * len(program.steps)
        if structure.width == program.n:
            return columns
        source = np.zeros(sweep.tape.size)
        moves = np.zeros(sweep.tape.size)
        first = program.n
        for draw in np.random.default_rng(SEED).standard_normal((3, program.n)):
            source[: program.n] = self.basis.step(draw)
            moves = np.maximum(moves, np.abs(program.propagate(sweep.slopes, source)[0]))
        for number, (step, lifted) in enumerate(zip(program.steps, structure.lifts)):
            if lifted.size:
                sizes = 1 / reciprocal(np.nan_to_num(moves[step.results][lifted], posinf=0.0))
                shape = step.results.stop - step.results.start, structure.width
                columns[number] = from_triplets(lifted, first + np.arange(lifted.size), sizes, shape, False)
                first += lifted.size
        return columns

    def at(self, sweep: Sweep) -> Linearisation:
        program, structure = self.program, self.structure
        if structure.narrow:
            source = np.zeros((sweep.tape.size, program.n))
            source[: program.n] = self.basis.columns(np.eye(program.n))
            rows = program.propagate(sweep.slopes, source)[1]
            return Linearisation([rows[step.arguments] for step in program.steps], None)
        if (
            program.recursive and structure.curved
        ):  # the Hessian is split by these sizes, so they must be fresh
            self._own = self._own_columns(sweep)
        arguments, links = list(self._arguments), []
        results = list(self._own if program.recursive else self._results)
        for number, (step, slopes) in enumerate(zip(program.steps, sweep.slopes)):
            if not structure.needed[number]:
                continue
            if arguments[number] is None:
                arguments[number] = self._gather(number, results)
            matrix, own, lifted = arguments[number], self._own[number], structure.lifts[number]
            if own is not None:
                rows = own if lifted.size == own.shape[0] else own[lifted]
                links.append(add([definitions(step, slopes, matrix, own, lifted), -rows], dense=False))
                results[number] = with_own(step, slopes, matrix, own, lifted)
            elif structure.read[number] and results[number] is None:
                results[number] = through(step, slopes, matrix)
            if structure.constant[number]:
                self._arguments[number] = matrix
                self._results[number] = results[number] if structure.linear[number] else None
        return Linearisation(arguments, stack_rows(links) if links else None)

    def _gather(self, number: int, results: list[Matrix]) -> Matrix:
        feed, dense = self._feeds[number], self.structure.dense[number]
        parts = fed(feed, results, dense) + [feed.variables] * (feed.variables is not None)
        return add(list(map(to_dense, parts)) if dense else parts, dense)
