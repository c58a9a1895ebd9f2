"""The pieces of an opaque op, which lists none: its tangents at earlier points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, finite
from lipopt.expr.compiler.program import Program, Step, Sweep
from lipopt.expr.ops.base import positions
from lipopt.local.pieces import Kinks, Pieces, simple
from lipopt.local.structure import structure_of

Seen = tuple[Array, Array, Array]  # an opaque step's arguments, results and slopes at an earlier point


class Cut(NamedTuple):
    """A point seen earlier, and what each opaque step was there."""

    x: Array
    seen: list[Seen]


def cut_at(program: Program, sweep: Sweep) -> Cut:
    steps = structure_of(program).sampled
    seen = [(sweep.arguments[s], sweep.tape[program.steps[s].results], sweep.slopes[s]) for s in steps]
    return Cut(sweep.tape[: program.n], seen)


def kinks_of_cuts(
    step: Step, z: Array, u: Array, slopes: Array, seen: Sequence[Seen], effect: Array
) -> Kinks:
    """The slopes that an opaque op had at earlier points serve as its inactive pieces.

    It is a result's kinks towards the worse that block a step. So it is the maximum of its cuts where its
    `effect` on the merit is positive, their minimum where that is negative, and else as it was seen to be.
    """
    single = u.size == z.shape[1]
    index = positions(*z.shape) if single else np.tile(np.arange(z.size), (u.size, 1))
    gradients = [
        finite(s.T if single else step.op.chain(s, np.eye(z.size))) for s in (slopes, *(c[2] for c in seen))
    ]
    above = np.reshape([u - value - step.op.push(slope, z - at) for at, value, slope in seen], (-1, u.size))
    gap = np.nan_to_num(np.abs(above.ravel()), nan=np.inf, posinf=np.inf)
    sign = np.where(np.where(effect == 0, finite(above).sum(axis=0), effect) < 0, -1.0, 1.0)
    each, others = np.arange(u.size), np.flatnonzero(np.isfinite(gap))
    pieces = Pieces(others % u.size, u.size + others, sign[others % u.size], gap[others], each, sign)
    return simple(pieces, sign)._replace(mixture=(np.tile(index, (len(gradients), 1)), np.vstack(gradients)))
