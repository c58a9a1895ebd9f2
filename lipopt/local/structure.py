"""What can be known of a program's Jacobians before any point is seen: their sparsity, size and storage."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipopt._matrices import TINY, Array, Matrix, favours_dense, is_dense, stored, widened, with_entries
from lipopt.expr.compiler.program import Program, Step, Sweep
from lipopt.expr.ops.kinks import Ranked, Where
from lipopt.expr.ops.products import Accumulate, LeftProduct
from lipopt.expr.ops.smooth import Copy, Divide, Multiply, Power
from lipopt.expr.ops.spectra import Sort

# A result that depends on more unknowns than this, and is read more often than this, becomes an unknown
# itself. Otherwise x - mean(x) would have a full Jacobian.
LONG_ROW = 64
# A running sum of more sparse rows than this gets an unknown for each entry, tied to the one before.
LONG_SUM = 256
# A recursion in no more variables than this has dense Jacobians. In a wider one, each result is an unknown.
NARROW = 100
# Linear rows are too full to write out if they have this many entries, and this many times what they need.
BULKY, BULKY_FACTOR = 50_000, 32
# The most sparse Jacobian entries to store: with the QP's copies, about 2 GB. A dense one counts a quarter.
MAX_ENTRIES = 30_000_000

NONE = np.zeros(0, dtype=int)


class Feed(NamedTuple):
    """How one step's arguments depend on the variables, and on the results of each step."""

    variables: Matrix | None
    steps: list[tuple[int, Matrix | None]]  # None stands for the identity


def has_kinks(step: Step) -> bool:
    return step.op.kinked or step.op.sampled


def _result_counts(step: Step, counts: Array) -> Array:
    """A bound on the nonzeros in each result's Jacobian row, from those of the arguments."""
    table = counts.reshape(step.shape)
    if isinstance(step.op, Accumulate):
        return table.cumsum(axis=0).ravel()
    each = table.max(axis=0) if isinstance(step.op, Ranked | Where | Sort) else table.sum(axis=0)
    repeats = (step.results.stop - step.results.start) // each.size
    return each if repeats == 1 else np.tile(each, repeats)


def _count(program: Program, lift: bool) -> tuple[list[Array], list[Array]]:
    """Bounds on the nonzeros in the Jacobian rows of each step's arguments, and last of the outputs.

    With `lift`, also the results of each step that become unknowns.
    """
    matrix, n = program.wiring.matrix, program.n
    tape, counts, lifts = np.zeros(matrix.shape[1]), [], []
    tape[:n] = 1
    pattern = with_entries(matrix, np.ones(matrix.nnz))
    if program.recursive:
        tape[program.steps[0].results.start :] = 1
    readers = np.bincount(matrix.indices, minlength=tape.size)
    for step in program.steps:
        counts.append(np.minimum((pattern @ tape)[step.arguments], n))
        results = np.minimum(_result_counts(step, counts[-1]), n)
        lifted = lift & (results > LONG_ROW) & (readers[step.results] > LONG_ROW)
        is_long_sum = isinstance(step.op, Accumulate) and min(step.shape[0], n) > LONG_SUM
        if program.recursive or (lift and is_long_sum and counts[-1].max() <= LONG_ROW):
            lifted[:] = True
        elif isinstance(step.op, Accumulate):
            lifted[:] = False
        lifts.append(np.flatnonzero(lifted))
        tape[step.results] = np.where(lifted, 1, results)
    return [*counts, np.minimum((pattern @ tape)[program.wiring.outputs], n)], lifts


def _is_linear(step: Step, counts: Array) -> bool:
    """Whether the op is linear in the variables, as a product with a parameter is."""
    if isinstance(step.op, Multiply | Divide):
        moves = counts.reshape(step.shape) > 0
        return not (moves[1] & moves[0] if isinstance(step.op, Multiply) else moves[1]).any()
    return isinstance(step.op, LeftProduct | Accumulate | Copy)


def _long_arguments(step: Step, counts: Array) -> Array:
    """The few long rows among the many short ones of a maximum."""
    long = (
        np.flatnonzero(counts > LONG_ROW)
        if isinstance(step.op, Ranked) and step.shape[0] > LONG_ROW
        else NONE
    )
    return long if 2 * long.size < counts.size else NONE


def is_identity(block: Matrix) -> bool:
    if is_dense(block) or not block.shape[0] == block.shape[1] == block.nnz:
        return False
    each = np.arange(block.nnz)
    return bool((block.data == 1).all() and (block.indices == each).all() and (block.indptr[1:] > each).all())


class Structure:
    """The layout of a program's local models. Each list has an entry for each step."""

    def __init__(self, program: Program) -> None:
        steps, self.n = program.steps, program.n
        rows = program.wiring.outputs.start
        self.sampled = [number for number, step in enumerate(steps) if step.op.sampled]
        self.kinked = any(step.op.kinked for step in steps)
        self.narrow = program.recursive and self.n <= NARROW
        counts, lifts = _count(program, lift=True)
        self.lifts = [NONE] * len(steps) if self.narrow else lifts
        self.width = self.n + sum(lift.size for lift in self.lifts)  # the variables and the lifted results
        self.linear = [_is_linear(step, count) for step, count in zip(steps, counts)]
        self.sources = [_sources(program, step) for step in steps]
        self.constant = [False] * len(steps)  # whether the arguments' Jacobian is the same everywhere
        self.after_kink = [program.recursive] * len(steps)  # whether a kink lies before the step
        self.needed = [program.recursive] * len(steps)  # whether the model needs the arguments' Jacobian
        self.read = [program.recursive] * len(steps)  # and that of the results
        self.before_kink = [program.recursive] * len(steps)
        if not program.recursive:
            self._trace(steps)
        self.nested = any(after and has_kinks(step) for after, step in zip(self.after_kink, steps))
        self.small = rows * self.width <= 2 * TINY
        self.dense = [
            self.small or self.narrow or favours_dense(count.sum(), count.size, self.width)
            for count in counts[:-1]
        ]
        self.long_arguments = [
            NONE if dense else _long_arguments(step, count)
            for step, count, dense in zip(steps, counts, self.dense)
        ]
        sizes = [c.sum() / (4 if dense else 1) for c, dense in zip(counts, self.dense)]
        self.entries = sum(size for size, needed in zip(sizes, self.needed) if needed)
        self.fits = self.entries <= MAX_ENTRIES
        curved = [number for number, step in enumerate(steps) if step.op.curved and not self.linear[number]]
        self.curved = bool(curved)
        # With only squares and products of affine terms, which no kink or constraint sees, the model is a QP.
        self.quadratic = not self.sampled and all(
            (steps[s].op == Power(2.0) or isinstance(steps[s].op, Multiply))
            and self.constant[s]
            and not self.before_kink[s]
            for s in curved
        )
        self._feeds: list[Feed] = []

    def _trace(self, steps: list[Step]) -> None:
        for number, sources in enumerate(self.sources):
            self.constant[number] = all(self.linear[s] and self.constant[s] for s in sources)
            self.after_kink[number] = any(has_kinks(steps[s]) or self.after_kink[s] for s in sources)
        for number, step in reversed(list(enumerate(steps))):
            self.read[number] |= bool(self.lifts[number].size)
            curved = step.op.curved and not self.linear[number]
            self.needed[number] = self.read[number] or curved or has_kinks(step)
            for source in self.sources[number]:
                self.read[source] |= self.needed[number]
                self.before_kink[source] |= has_kinks(step) or self.before_kink[number]

    def feeds(self, program: Program) -> list[Feed]:
        if not self._feeds:
            matrix = program.wiring.matrix
            if self.small and matrix.shape[0] * matrix.shape[1] <= 4 * TINY:
                matrix = matrix.toarray()
            self._feeds = [
                self._feed(program, number, matrix) if needed else Feed(None, [])
                for number, needed in enumerate(self.needed)
            ]
        return self._feeds

    def _feed(self, program: Program, number: int, matrix: Matrix) -> Feed:
        block, sources = matrix[program.steps[number].arguments], self.sources[number]
        direct = widened(block[:, : self.n], self.width)
        used = not sources or (direct.any() if is_dense(direct) else direct.nnz)
        parts = [block[:, program.steps[source].results] for source in sources]
        return Feed(
            stored(direct, self.dense[number]) if used else None,
            [(source, None if is_identity(part) else part) for source, part in zip(sources, parts)],
        )


def _sources(program: Program, step: Step) -> list[int]:
    """The steps whose results this one reads."""
    matrix = program.wiring.matrix
    columns = matrix.indices[matrix.indptr[step.arguments.start] : matrix.indptr[step.arguments.stop]]
    places = np.searchsorted([each.results.start for each in program.steps], columns, side="right")
    return np.flatnonzero(np.bincount(places, minlength=1)[1:]).tolist()


def bulky_outputs(program: Program, sizes: list[int]) -> Array:
    """Which groups of outputs have a far sparser Jacobian with new unknowns, as a long cumsum has."""
    starts = np.cumsum(sizes) - sizes
    plain, lifted = (np.add.reduceat(_count(program, lift)[0][-1], starts) for lift in (False, True))
    return (plain > BULKY) & (plain > BULKY_FACTOR * lifted)


def affine_jacobian(program: Program, sweep: Sweep) -> Matrix | None:
    """The Jacobian of a program that is affine in the variables, or None if it is too large to store."""
    if sum(count.sum() for count in _count(program, lift=False)[0]) > MAX_ENTRIES:
        return None
    matrix = program.wiring.matrix
    tape = sparse.eye_array(program.n + program.inputs.size, program.n, format="csr")
    for step, slopes in zip(program.steps, sweep.slopes):
        arguments = matrix[step.arguments, : tape.shape[0]] @ tape
        tape = sparse.vstack([tape, step.op.chain(slopes, arguments)], format="csr")
    jacobian = matrix[program.wiring.outputs] @ tape
    jacobian.eliminate_zeros()
    return jacobian


def structure_of(program: Program) -> Structure:
    if "structure" not in program.cache:
        program.cache["structure"] = Structure(program)
    return program.cache["structure"]  # type: ignore[return-value]
