"""What can be known of a program's Jacobians before any point is seen: their sparsity, size and storage."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipopt._matrices import Array, Matrix, favours_dense, with_entries
from lipopt.expr.compiler.program import Program, Step, Sweep
from lipopt.expr.ops.kinks import Ranked, SumLargest, Where
from lipopt.expr.ops.products import Accumulate, LeftProduct
from lipopt.expr.ops.round import Euclidean

# In sparse form, an argument that depends on more unknowns than this becomes an unknown itself, tied by an
# equality. Otherwise one square of a long sum would fill the whole Hessian.
LONG_ROW = 64
# A running sum of more sparse rows than this gets an unknown for each entry, tied to the one before.
LONG_SUM = 256
# Linear rows are too full to write out if they have this many entries, and this many times what they need.
BULKY, BULKY_FACTOR = 50_000, 32
# Jacobians with fewer entries than this are quicker dense, whatever their pattern.
TINY = 40_000
# A block of the linear map that is fuller than this is stored dense, where the Jacobians are.
FULL = 0.1
# The most Jacobian entries to store: with the QP's copies, about 2 GB.
MAX_ENTRIES = 30_000_000


class Feed(NamedTuple):
    """How one step's arguments depend on the variables, and on each earlier step."""

    variables: Matrix
    steps: list[tuple[int, Matrix]]


def _result_counts(step: Step, counts: Array) -> Array:
    """A bound on the nonzeros in each result's Jacobian row, from those of the arguments."""
    table = counts.reshape(step.shape)
    if isinstance(step.op, Accumulate):
        return table.cumsum(axis=0).ravel()
    if isinstance(step.op, Ranked | Where):
        return table.max(axis=0)
    return np.resize(table.sum(axis=0), step.results.stop - step.results.start)


def _is_product(step: Step) -> bool:
    return isinstance(step.op, LeftProduct | Accumulate)


def _is_chain(program: Program, step: Step, counts: Array) -> bool:
    long = isinstance(step.op, Accumulate) and min(step.shape[0], program.n) > LONG_SUM
    return long and counts.max() <= LONG_ROW


def _count(program: Program, lift: bool, chain: bool) -> list[Array]:
    """A bound on the nonzeros in the Jacobian rows of each step's arguments, and last of the outputs.

    `lift` and `chain` say which kinds of new unknown are in use.
    """
    tape = np.zeros(program.wiring.matrix.shape[1])
    tape[: program.n] = 1
    counts = []
    for step, read in zip([*program.steps, None], [*program.wiring.reads, program.wiring.read_outputs]):
        pattern = with_entries(read.block, np.ones(read.block.nnz))
        count = np.minimum(pattern @ tape[read.columns], program.n)
        counts.append(count)
        if step is None:
            break
        if lift and not _is_product(step):
            count = np.where(count > LONG_ROW, 1, count)
        is_chain = chain and _is_chain(program, step, count)
        tape[step.results] = 1 if is_chain else np.minimum(_result_counts(step, count), program.n)
    return counts


class Structure:
    """The layout of a program's local models."""

    def __init__(self, program: Program) -> None:
        self.n = program.n
        self.sampled = [number for number, step in enumerate(program.steps) if step.op.sampled]
        self.kinked = any(step.op.kinked for step in program.steps)
        self.piecewise_linear = not any(
            step.op.curved or step.op.sampled or isinstance(step.op, Where | Euclidean)
            for step in program.steps
        )
        counts = _count(program, lift=False, chain=True)[:-1]
        kept = [c for c, step in zip(counts, program.steps) if not _is_product(step)]
        rows = sum(c.size for c in counts)
        self.tiny = rows * self.n <= TINY
        self.dense = self.tiny or (favours_dense(np.concatenate([np.zeros(0), *kept]), self.n))
        self.dense = self.dense and sum(c.size for c in kept) * self.n <= 2 * MAX_ENTRIES
        if not self.dense:
            counts = _count(program, lift=True, chain=True)
        self.fits = self.dense or sum(c.sum() for c in counts) <= MAX_ENTRIES
        self.lifts = [
            np.flatnonzero((c > LONG_ROW) & (not self.dense and not _is_product(step)))
            for c, step in zip(counts, program.steps)
        ]
        self.chains = [
            not self.dense and _is_chain(program, step, c) for c, step in zip(counts, program.steps)
        ]
        sums = sum(c.size for c, is_chain in zip(counts, self.chains) if is_chain)
        thresholds = sum(step.shape[1] for step in program.steps if isinstance(step.op, SumLargest))
        self.width = self.n + sum(lift.size for lift in self.lifts) + sums + thresholds
        kinks = [self._kinks(step) for step in program.steps]
        self.kink_starts = np.cumsum([0, *kinks])
        self.kinks = int(self.kink_starts[-1])
        self._feeds: list[Feed] = []

    def is_long(self, length: Array | int) -> Array:
        """Whether a full Hessian over this many arguments is to be avoided."""
        return np.greater(length, np.inf if self.dense else LONG_ROW)

    @staticmethod
    def _kinks(step: Step) -> int:
        if isinstance(step.op, SumLargest):
            return step.shape[0] * step.shape[1]
        return step.shape[1] if step.op.kinked or step.op.sampled else 0

    def feeds(self, program: Program) -> list[Feed]:
        """A feed for each step, and a last one for the outputs."""
        if not self._feeds:
            starts = np.array([step.results.start for step in program.steps])
            blocks = [*(step.arguments for step in program.steps), program.wiring.outputs]
            self._feeds = [self._feed(program, program.wiring.matrix[rows], starts) for rows in blocks]
        return self._feeds

    def _feed(self, program: Program, block: Matrix, starts: Array) -> Feed:
        direct = block[:, : self.n]
        direct = sparse.csr_array((direct.data, direct.indices, direct.indptr), (block.shape[0], self.width))
        if self.tiny or (self.dense and direct.nnz > FULL * direct.shape[0] * self.n):
            direct = direct.toarray()
        sources = np.unique(np.searchsorted(starts, block.indices, side="right") - 1)
        return Feed(direct, [(int(s), block[:, program.steps[s].results]) for s in sources if s >= 0])


def bulky_outputs(program: Program, sizes: list[int]) -> Array:
    """Which groups of outputs have a far sparser Jacobian with new unknowns, as a long cumsum has."""
    starts = np.cumsum(sizes) - sizes
    plain, lifted = (np.add.reduceat(_count(program, new, new)[-1], starts) for new in (False, True))
    return (plain > BULKY) & (plain > BULKY_FACTOR * lifted)


def affine_jacobian(program: Program, sweep: Sweep) -> Matrix | None:
    """The Jacobian of a program that is affine in the variables, or None if it is too large to store."""
    if sum(count.sum() for count in _count(program, lift=False, chain=False)) > MAX_ENTRIES:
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
