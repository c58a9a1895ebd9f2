"""What can be known of a program's Jacobians before any point is seen: their sparsity, size and storage."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipopt._matrices import (
    LONG_ROW,
    NONE,
    TINY,
    Array,
    Matrix,
    favours_dense,
    is_dense,
    places_of,
    stored,
    widened,
    with_entries,
)
from lipopt.expr.compiler.program import Program, Step, Sweep
from lipopt.expr.ops.kinks import Ranked, Where
from lipopt.expr.ops.matrices import LogDet, MatrixFunction, Solve
from lipopt.expr.ops.products import Accumulate, LeftProduct
from lipopt.expr.ops.round import PNorm
from lipopt.expr.ops.smooth import Copy, Divide, Huber, Multiply, Power
from lipopt.expr.ops.spectra import Sort
from lipopt.local.squares import squared_hinges

# A running sum of more sparse rows than this gets an unknown for each entry, tied to the one before.
LONG_SUM = 256
# A recursion in no more variables than this has dense Jacobians. In a wider one, each result is an unknown.
NARROW = 100
# Linear rows are too full to write out if they have this many entries, and this many times what they need.
BULKY, BULKY_FACTOR = 50_000, 32
# The most sparse Jacobian entries to store: with the QP's copies, about 2 GB. A dense one counts a quarter.
MAX_ENTRIES = 30_000_000


class Feed(NamedTuple):
    """How one step's arguments depend on the variables, and on the results of each step."""

    variables: Matrix | None
    steps: list[tuple[int, Matrix | None]]  # None stands for the identity


def has_kinks(step: Step) -> bool:
    return step.op.kinked or step.op.sampled


def is_tall_p_norm(step: Step, n: int) -> bool:
    """A p-norm's cone is slow and frail. With far more entries than variables, its apex is seldom met."""
    return isinstance(step.op, PNorm) and step.shape[0] > 2 * max(n, LONG_ROW)


def _result_counts(step: Step, counts: Array) -> Array:
    """A bound on the nonzeros in each result's Jacobian row, from those of the arguments."""
    table = counts.reshape(step.shape)
    if isinstance(step.op, Accumulate):
        return table.cumsum(axis=0).ravel()
    each = table.max(axis=0) if isinstance(step.op, Ranked | Where | Sort) else table.sum(axis=0)
    repeats = (step.results.stop - step.results.start) // each.size
    return each if repeats == 1 else np.tile(each, repeats)


def _pattern(matrix: Matrix) -> Matrix:
    ones = with_entries(matrix, np.ones(matrix.data.size))
    return stored(ones, matrix.shape[0] * matrix.shape[1] <= TINY)


def _count(program: Program, lift: bool) -> tuple[list[Array], list[Array]]:
    """Bounds on the nonzeros in the Jacobian rows of each step's arguments, and last of the outputs.

    With `lift`, also the results of each step that become unknowns: the long ones that are read often.
    Otherwise x - mean(x) would have a full Jacobian.
    """
    matrix, n = program.wiring.matrix, program.n
    tape, counts, lifts = np.zeros(matrix.shape[1]), [], []
    tape[:n] = 1
    pattern = _pattern(matrix)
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
        lifts.append(places_of(lifted))
        tape[step.results] = np.where(lifted, 1, results)
    return [*counts, np.minimum((pattern @ tape)[program.wiring.outputs], n)], lifts


def _gathered(program: Program) -> list[Array]:
    """The results of each step that depend on many kinks and are read often, as the sum in d / sum(d) is."""
    matrix, found = program.wiring.matrix, []
    pattern, kinks = _pattern(matrix), np.zeros(matrix.shape[1])
    readers = np.bincount(matrix.indices, minlength=kinks.size)
    for step in program.steps:
        results = _result_counts(step, (pattern @ kinks)[step.arguments])
        is_gathered = (
            (results > LONG_ROW) & (readers[step.results] > LONG_ROW) & (not isinstance(step.op, Accumulate))
        )
        found.append(places_of(is_gathered))
        kinks[step.results] = np.where(is_gathered | has_kinks(step), 1, results)
    return found


def _is_linear(step: Step, counts: Array) -> bool:
    """Whether the op is linear in the variables, as a product with a parameter is."""
    if isinstance(step.op, Multiply | Divide):
        moves = counts.reshape(step.shape) > 0
        return not (moves[1] & moves[0] if isinstance(step.op, Multiply) else moves[1]).any()
    return isinstance(step.op, LeftProduct | Accumulate | Copy)


def _matrix_hessian(step: Step, counts: Array, width: int) -> float:
    """The entries in the rows of a matrix function's Hessian, which mix all those of its arguments."""
    if not isinstance(step.op, MatrixFunction):
        return 0.0
    height = step.op.results(step.shape[0]) if isinstance(step.op, Solve) else step.shape[0]
    return height * float(np.minimum(counts.reshape(step.shape).sum(axis=0), width).sum())


def _long_arguments(step: Step, counts: Array) -> Array:
    """The few long rows among the many short ones of a maximum."""
    long = places_of(counts > LONG_ROW) if isinstance(step.op, Ranked) and step.shape[0] > LONG_ROW else NONE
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
        self.gathered = _gathered(program) if self.nested else []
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
        # The steps whose Hessian is known only by its products.
        self.implicit = [
            number
            for number, step in enumerate(steps)
            if isinstance(step.op, LogDet) and step.op.rows > LONG_ROW / 2 and not self.dense[number]
        ]
        sizes = [
            size + _matrix_hessian(step, count, self.width) * (number not in self.implicit)
            for number, (step, count, size) in enumerate(zip(steps, counts, sizes))
        ]
        self.entries = sum(size for size, needed in zip(sizes, self.needed) if needed)
        self.fits = self.entries <= MAX_ENTRIES
        curved = [number for number, step in enumerate(steps) if step.op.curved and not self.linear[number]]
        self.curved = bool(curved)
        self.squared_hinges = [] if program.recursive else squared_hinges(program, self.sources)
        self.squared: dict[int, Array] = {}  # marks those hinges in each step
        for found in self.squared_hinges:
            unmarked = np.zeros(steps[found.hinge_step].shape[1], dtype=bool)
            self.squared.setdefault(found.hinge_step, unmarked)[found.hinges] = True
        # Whether the model, if it is convex, is a QP or a cone program that is best solved as one.
        self.quadratic = (
            not self.sampled
            and all(self._is_quadratic(program, number) and not self.before_kink[number] for number in curved)
            and not any(is_tall_p_norm(step, self.n) for step in steps)
        )
        self._feeds: list[Feed] = []

    def _is_quadratic(self, program: Program, number: int) -> bool:
        """Whether the step has squares, products or Huber's function of affine terms, or squared hinges."""
        step = program.steps[number]
        if not (step.op == Power(2.0) or isinstance(step.op, Multiply | Huber)):
            return False
        if self.constant[number]:
            return True
        matrix, varying = program.wiring.matrix, np.zeros(program.wiring.matrix.shape[1])
        for each, is_linear, is_constant in zip(program.steps, self.linear, self.constant):
            varying[each.results] = not (is_linear and is_constant)
        is_affine = with_entries(matrix, np.abs(matrix.data)) @ varying == 0
        is_exact = is_affine[step.arguments].copy()
        for found in (found for found in self.squared_hinges if found.square_step == number):
            is_exact[found.squares] = is_affine[program.steps[found.hinge_step].arguments][found.hinges]
        return bool(is_exact.all())

    def kinked_readers(self, program: Program, number: int) -> int:
        """How many rows read a step's results on the way to a kink."""
        key = f"readers {number}"
        if key not in program.cache:
            reads = np.diff(program.wiring.matrix[:, program.steps[number].results].indptr) > 0
            inner = (
                step for step, before in zip(program.steps, self.before_kink) if before or has_kinks(step)
            )
            program.cache[key] = sum(int(reads[step.arguments].sum()) for step in inner)
        return program.cache[key]  # type: ignore[return-value]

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
    return places_of(np.bincount(places, minlength=1)[1:]).tolist()


def penalty_results(program: Program) -> Array:
    """Marks the entries of the tape that are the violations of the constraints."""
    matrix = program.wiring.matrix
    marks = np.zeros(matrix.shape[1], dtype=bool)
    marks[matrix.indices[matrix.indptr[program.wiring.outputs.start + 1] :]] = True
    return marks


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
