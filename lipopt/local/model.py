"""The local model: each smooth operation linearised, and each kink kept.

Let d be a step. With every kink held on its active piece, the switching values change by `switches @ d` and
f by `gradient @ d`. Call the rest of a kink's change its rise, e. Then, to first order,

    the change of f = gradient @ d + cost @ e
    e[k] = the largest, over the pieces of k, of   slope * s[index] - gap - (its active piece's linear part)
    s = switches @ d + nested @ e

`cost` and `nested` may have either sign, so this is the piecewise linearisation of f (Griewank, 2013).
`majorant.py` turns it into a convex model for the direction QP, and `verdict/branches.py` reads it as it is.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lipopt._matrices import (
    LONG_ROW,
    NONE,
    Array,
    Matrix,
    finite,
    from_triplets,
    is_dense,
    maxima,
    norms,
    places_of,
    reciprocal,
    row_norms,
    scaled,
    stack_rows,
    sums,
    widened,
)
from lipopt.expr.compiler.program import Sweep
from lipopt.expr.ops.base import positions
from lipopt.expr.ops.kinks import Hinge, Ranked, SumLargest, Where
from lipopt.expr.ops.round import Euclidean, PNorm
from lipopt.expr.ops.smooth import Huber
from lipopt.expr.ops.spectra import Sort
from lipopt.local import pieces
from lipopt.local.cuts import Cut, kinks_of_cuts
from lipopt.local.jacobians import Jacobians
from lipopt.local.least import Least
from lipopt.local.nesting import nesting
from lipopt.local.pieces import Block, Pieces
from lipopt.local.rounds import Round, round_kinks
from lipopt.local.squares import squares_of
from lipopt.local.structure import has_kinks, is_tall_p_norm, penalty_results

# A cost that is below this share of the terms that formed it is rounding.
CANCELLED = 1e-12
# A step seldom heads straight for a norm's apex, and a cone costs more than a Hessian. So the apex counts
# only within this share of the model's reach.
NEARER = 0.03


class LocalModel:
    """The model around the point of `sweep`, whose slopes must be finite. Steps are measured in units.

    The unknowns are the variables, the lifted results and the free thresholds. A norm is a kink if a step of
    length `reach` could take it to its apex, and else it is smooth.
    """

    def __init__(
        self, jacobians: Jacobians, sweep: Sweep, reach: float, cuts: Sequence[Cut], least: Least
    ) -> None:
        self.reach, is_exact = reach, reach == np.inf
        self.program, self.structure, self.basis = jacobians.program, jacobians.structure, jacobians.basis
        self.sweep, self.least = sweep, least
        self.arguments, self.links = jacobians.at(sweep)
        self.blocks: list[Block] = []
        self.rounds: list[Round] = []
        self.radial: dict[int, Array] = {}  # an unknown for the change of each long, sparse and smooth norm
        self.width, self.count = self.structure.width, 0  # of the unknowns, and of the kinks
        for number, step in enumerate(self.program.steps):
            if has_kinks(step) or (is_exact and isinstance(step.op, Huber)):
                self._add(number, reach, cuts, least)
        self.pieces = _joined(self.blocks)
        rows = [self._switch_rows(block) for block in self.blocks]
        self.switches = stack_rows(rows or [np.zeros((0, self.width))])
        self.speeds = row_norms(self.switches)  # how fast a step can move each switching value
        firsts = {block.step: block.switches.start for block in self.blocks}
        self.squares = (
            squares_of(self.program, sweep, self.structure.squared_hinges, firsts, self.speeds)
            if is_exact
            else []
        )
        self.nested: Matrix = None
        self.floor: Matrix = None
        self._relays: dict[int, Array] = {}
        if self.structure.nested:
            self.nested, self.floor, self._relays = nesting(self.program, sweep, self.blocks, self.count)
            self.count = self.floor.shape[0]

    def _add(self, number: int, reach: float, cuts: Sequence[Cut], least: Least) -> None:
        step, first = self.program.steps[number], self.blocks[-1].switches.stop if self.blocks else 0
        op, z, slopes = step.op, self.sweep.arguments[number], self.sweep.slopes[number]
        u = self.sweep.tape[step.results]
        if op.sampled:
            place = self.structure.sampled.index(number)
            effect = self._effects[step.results] if cuts else np.ones(u.size)
            kinks = kinks_of_cuts(step, z, u, slopes, [cut.seen[place] for cut in cuts], effect)
        elif isinstance(op, Hinge):
            kinks = pieces.hinge(op, z, slopes, self.structure.squared.get(number))
        elif isinstance(op, Huber):
            kinks = pieces.none()
        elif isinstance(op, Ranked):
            kinks = pieces.ranked(op, z, u, slopes)
            if len(z) >= pieces.TALL and self.structure.curved and not self.structure.constant[number]:
                kinks = pieces.truncated(kinks, u, least.results[step.results])
        elif isinstance(op, Where):
            kinks = pieces.where(self.program, step, z, u, slopes, self.arguments[number])
        elif isinstance(op, SumLargest):
            kinks = pieces.sum_largest(op, z, slopes)
        elif isinstance(op, Sort) and pieces.needs_few_sums(self.program, step):
            kinks = pieces.order_statistics(pieces.sums_needed(self.program, step), z, slopes)
        elif isinstance(op, Sort) and self.structure.kinked_readers(self.program, number) > pieces.FEW_SUMS:
            kinks = pieces.swaps(z, u, slopes)
        else:
            index = first + positions(*z.shape)
            smooth = self._far_from_apex(number, reach)
            found, kinks = round_kinks(number, step, z, slopes, index, self.count, smooth)
            self.rounds.append(found)
            if smooth.any() and len(z) > LONG_ROW and not is_dense(self.arguments[number]):
                self.radial[number] = self.width + np.arange(np.count_nonzero(smooth))
                self.width += self.radial[number].size
        size = z.size if kinks.mixture is None else len(kinks.mixture[0])
        self.blocks.append(Block(number, kinks, self.count, slice(first, first + size), self.width))
        self.width += self.structure.long_arguments[number].size
        self.count += kinks.pieces.active_switch.size
        self.width += 0 if kinks.threshold is None else int(kinks.threshold.max(initial=-1)) + 1

    @cached_property
    def _effects(self) -> Array:
        """The adjoint of the tape with each hinge half on, so that a slack constraint has its sign too."""
        slopes = [
            np.full(step.shape, (step.op.left + step.op.right) / 2) if isinstance(step.op, Hinge) else own
            for step, own in zip(self.program.steps, self.sweep.slopes)
        ]
        return self.program.adjoints(slopes, np.ones(self.sweep.outputs.size))[1]

    def _far_from_apex(self, number: int, reach: float) -> Array:
        step, jacobian = self.program.steps[number], self.arguments[number]
        if not isinstance(step.op, Euclidean | PNorm):
            return np.zeros(step.shape[1], dtype=bool)
        speed = norms(row_norms(jacobian).reshape(step.shape).T, step.op.p)
        u = self.sweep.tape[step.results]
        return (u > reach * speed * NEARER ** (3 if is_tall_p_norm(step, self.program.n) else 1)) & (u > 0)

    def _switch_rows(self, block: Block) -> Matrix:
        rows, threshold = block.switched(self.arguments[block.step]), block.kinks.threshold
        if (long := self.structure.long_arguments[block.step]).size:
            return self._lifted(widened(rows, self.width), long, block.first_threshold)
        if threshold is None:
            return widened(rows, self.width)
        sizes = maxima(threshold, row_norms(rows), self.width)[
            threshold
        ]  # a threshold moves as its entries do
        own = np.arange(threshold.size), block.first_threshold + threshold, -np.where(sizes > 0, sizes, 1.0)
        return widened(rows, self.width) + from_triplets(*own, (threshold.size, self.width), is_dense(rows))

    def _lifted(self, rows: Matrix, long: Array, first: int) -> Matrix:
        """Give the `long` rows of a maximum an unknown each: an active one would fill every piece's row."""
        kept, sizes = np.ones(rows.shape[0]), 1 / reciprocal(row_norms(rows[long]))
        own, kept[long] = from_triplets(long, first + np.arange(long.size), sizes, rows.shape, False), 0
        links = [] if self.links is None else [widened(self.links, self.width)]
        self.links = stack_rows([*links, (rows - own)[long]])
        return scaled(rows, kept) + own

    def weights(self, tape: Array) -> Array:
        """What a rise of each kink is worth, through all that follows it, given the adjoint of the tape."""
        steps = self.program.steps
        parts = [
            sums(k.kink, k.sign * tape[steps[step].results][k.result], k.pieces.active_switch.size)
            for step, k, *_ in self.blocks
        ]
        relayed = [tape[steps[number].results][results] for number, results in self._relays.items()]
        return np.concatenate([np.zeros(0), *parts, *relayed])

    @cached_property
    def penalty_kinks(self) -> Array:
        """The kinks whose results are the violations of the constraints."""
        is_output, steps = penalty_results(self.program), self.program.steps
        kinks = [block.first_kink + places_of(is_output[steps[block.step].results]) for block in self.blocks]
        return np.concatenate([NONE, *kinks])

    def first_order(self, seed: Array) -> tuple[Array, Array]:
        """`gradient` and `cost` for f = seed @ outputs."""
        tape = self.program.adjoints(self.sweep.slopes, seed)[1]
        gradient, weights = np.zeros(self.width), self.weights(tape)
        gradient[: self.program.n] = self.basis.slopes(tape[: self.program.n])
        if self.floor is None:
            return gradient, weights
        cost = weights - weights @ self.floor
        return gradient, np.where(np.abs(cost) > CANCELLED * (np.abs(weights) @ abs(self.floor)), cost, 0.0)

    @cached_property
    def leads(self) -> tuple[Array, Array]:
        """Each inactive piece less its kink's active one, as two switching values and their weights."""
        owner, index, slope, _, active_switch, active_slope = self.pieces
        return np.array([index, active_switch[owner]]).T, np.array([slope, -active_slope[owner]]).T

    def to_arguments(self, adjoint: Array) -> Array:
        """An adjoint of the switching values, as one of the rows of the program's wiring."""
        result = np.zeros(self.program.wiring.matrix.shape[0])
        for step, kinks, _, place, _ in self.blocks:
            rows, own = self.program.steps[step].arguments, adjoint[place]
            if kinks.mixture is not None:
                index, weights = kinks.mixture
                own = sums(index.ravel(), (own[:, None] * weights).ravel(), rows.stop - rows.start)
            result[rows] = own
        return result

    def remainders(self, trial: Sweep) -> Array:
        """What linearising the smooth operations missed in each row of the wiring at `trial`."""
        program, sweep, missed = self.program, self.sweep, np.zeros(trial.tape.size)
        smooth = {found.step: found.smooth for found in self.rounds if found.smooth.any()}
        for number, step in enumerate(program.steps):
            if step.op.curved or step.op.sampled or number in smooth:
                moved = step.op.push(sweep.slopes[number], trial.arguments[number] - sweep.arguments[number])
                own = finite(trial.tape[step.results] - sweep.tape[step.results] - moved)
                missed[step.results] = own * smooth.get(number, 1.0)
        return program.propagate(sweep.slopes, missed)[1]

    def to_switches(self, rows: Array) -> Array:
        """The change of the switching values, for a change of the rows of the wiring."""
        steps = self.program.steps
        parts = [block.switched(rows[steps[block.step].arguments, None])[:, 0] for block in self.blocks]
        return np.concatenate([np.zeros(0), *parts])


def _joined(blocks: list[Block]) -> Pieces:
    if len(blocks) == 1:
        return blocks[0].kinks.pieces
    parts = [Pieces(NONE, NONE, np.zeros(0), np.zeros(0), NONE, np.zeros(0))]
    for _, kinks, first, switches, _ in blocks:
        owner, index, slope, gap, active_switch, active_slope = kinks.pieces
        parts.append(
            Pieces(
                first + owner,
                switches.start + index,
                slope,
                gap,
                switches.start + active_switch,
                active_slope,
            )
        )
    return Pieces(*map(np.concatenate, zip(*parts)))
