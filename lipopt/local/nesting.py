"""How the rises of the kinks move the switching values of the kinks that follow them.

A rise is carried forward through the active slopes, as a step of the variables is. Where that would multiply
a long chain out, a result becomes a relay: a kink with only its active piece. Lifted results are relays, as
are those that gather many kinks for many readers. In a recursion so is every result that is no kink itself.
"""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import NONE, TINY, Array, Matrix, add, combine, from_triplets, scaled, stack_rows
from lipopt.expr.compiler.program import Program, Step, Sweep
from lipopt.local.jacobians import definitions, fed, through, with_own
from lipopt.local.pieces import Block
from lipopt.local.structure import structure_of


class Nesting(NamedTuple):
    nested: Matrix  # the switching values, by the rises
    floor: Matrix  # each kink's active piece, by the rises
    relays: dict[int, Array]  # for each step, the results that are relays; they are numbered after the kinks


def _relays(program: Program, blocks: dict[int, Block]) -> dict[int, Array]:
    structure, relays = structure_of(program), {}
    for number, step in enumerate(program.steps):
        if not (structure.before_kink[number] and structure.after_kink[number]):
            continue
        if not program.recursive:
            relays[number] = np.union1d(structure.lifts[number], structure.gathered[number])
        elif number not in blocks or not blocks[number].kinks.whole:
            relays[number] = np.arange(step.results.stop - step.results.start)
    return {number: results for number, results in relays.items() if results.size}


class _Columns(NamedTuple):
    """Makes matrices that have a column for each rise."""

    width: int
    dense: bool

    def zeros(self, height: int) -> Matrix:
        return from_triplets(NONE, NONE, np.zeros(0), (height, self.width), self.dense)

    def of_results(self, step: Step, results: Array, kinks: Array, signs: Array) -> Matrix:
        return from_triplets(
            results, kinks, signs, (step.results.stop - step.results.start, self.width), self.dense
        )

    def of_kinks(self, step: Step, block: Block, slopes: Array, rise: Matrix | None, floor: Matrix) -> Matrix:
        """The rise of a kinked step's results: that of its kinks, and what passes beside them."""
        kinks = block.kinks
        own = self.of_results(step, kinks.result, block.first_kink + kinks.kink, kinks.sign)
        if kinks.whole or rise is None:
            return own
        spread = from_triplets(
            kinks.result, kinks.kink, kinks.sign, (own.shape[0], floor.shape[0]), self.dense
        )
        return add([own, through(step, slopes, rise), -(spread @ floor)], self.dense)


def nesting(program: Program, sweep: Sweep, listed: list[Block], count: int) -> Nesting:
    """`count` is the number of kinks in the blocks."""
    structure, blocks = structure_of(program), {block.step: block for block in listed}
    relays = _relays(program, blocks)
    total = count + sum(results.size for results in relays.values())
    columns = _Columns(total, program.wiring.outputs.start * total <= 2 * TINY)
    # A recursion reads results before their step comes, so all that can be known beforehand is filled in.
    results: list[Matrix] = [None] * len(program.steps)
    for number, step in enumerate(program.steps):
        if (own := relays.get(number)) is not None:
            results[number] = columns.of_results(step, own, count + np.arange(own.size), np.ones(own.size))
            count += own.size
        elif number in blocks and program.recursive:
            results[number] = columns.of_kinks(step, blocks[number], sweep.slopes[number], None, None)
    nested, floors, relayed = [], [], []
    for number, (step, feed, slopes) in enumerate(zip(program.steps, structure.feeds(program), sweep.slopes)):
        block, own = blocks.get(number), relays.get(number)
        parts = fed(feed, results, columns.dense) if structure.before_kink[number] or block else []
        rise = add(parts, columns.dense) if parts else None
        if block is not None:
            size, pieces = block.switches.stop - block.switches.start, block.kinks.pieces
            nested.append(columns.zeros(size) if rise is None else block.switched(rise))
            active = pieces.active_switch[:, None], pieces.active_slope[:, None]
            floors.append(columns.zeros(len(active[0])) if rise is None else combine(nested[-1], *active))
        if not structure.before_kink[number] or (own is None and results[number] is not None):
            continue
        if block is not None:
            passed = columns.of_kinks(step, block, slopes, rise, floors[-1])
            if own is not None:
                relayed.append(passed[own])
                passed = results[number] + scaled(passed, 1.0 - np.isin(np.arange(passed.shape[0]), own))
            results[number] = passed
        elif own is not None:
            rise = columns.zeros(step.shape[0] * step.shape[1]) if rise is None else rise
            relayed.append(definitions(step, slopes, rise, results[number], own))
            results[number] = with_own(step, slopes, rise, results[number], own)
        elif rise is not None:
            results[number] = through(step, slopes, rise)
    return Nesting(stack_rows(nested), stack_rows(floors + relayed), relays)
