"""The backward pass: what each entry must be, convex or concave or both, for the outputs to be convex."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lipopt._matrices import Array
from lipopt.expr.compiler.program import Program, Step
from lipopt.expr.ops.products import Accumulate, LeftProduct
from lipopt.expr.ops.smooth import Power
from lipopt.expr.ops.spectra import Spectrum
from lipopt.local.convexity.quadratic import are_squared_norms, is_quadratic, quadratics_hold
from lipopt.local.convexity.ranges import CONCAVE, CONVEX, Ranges
from lipopt.local.convexity.rules import Facts
from lipopt.local.convexity.sums import relative_entropies_hold, spectrum_demands

# In a recursion each round follows the demands as far as ops of one result carry them. The proof is given up
# if they have to cross more ops of several results than this.
MAX_ROUNDS = 32


def is_convex(program: Program, lower: Array, upper: Array) -> bool:
    """Whether every output of the bound program is proved convex, with a convex domain, on the box.

    False means only that no proof was found. Data are taken as exact up to their rounding.
    """
    return is_convex_within(Ranges(program, lower, upper))


def is_convex_within(ranges: Ranges) -> bool:
    with np.errstate(all="ignore"):
        return _Proof(ranges).holds()


class _Proof:
    """The demands on the wiring's rows (`wanted`) and on the tape (`needed`), as convex over concave."""

    def __init__(self, ranges: Ranges) -> None:
        self.ranges, self.steps = ranges, list(zip(ranges.program.steps, ranges.facts))
        self.wanted = np.zeros(ranges.rows.shape, bool)
        self.needed = np.zeros(ranges.tape.shape, bool)
        self.doubtful = np.zeros_like(self.needed)  # products that only their sum can excuse
        self.row_varies = ranges.rows[0] != ranges.rows[1]
        self.varies = ranges.tape[0] != ranges.tape[1]

    def holds(self) -> bool:
        outputs = self.ranges.program.wiring.outputs
        self.wanted[CONVEX, outputs] = True
        self._through_wiring(outputs)
        if not (self._settle() if self.ranges.program.recursive else self._sweep()):
            return False
        if (crosses := self.ranges.cross_weight != 0).any():
            if not relative_entropies_hold(self.ranges, self.wanted):
                return False
            self.doubtful[:, crosses] = False
        return not self.doubtful.any() or quadratics_hold(self.ranges, self.wanted, self.doubtful)

    def _sweep(self) -> bool:
        return all(self._through_step(step, facts) for step, facts in reversed(self.steps))

    def _through_wiring(self, rows: slice) -> None:
        ranges = self.ranges
        self.wanted[:, rows] &= self.row_varies[rows]
        stored, needed = ranges.entries(rows), self.needed.ravel()
        convex, concave = self.wanted.take(ranges.row_of[stored], axis=1)
        needed[ranges.places[CONVEX][stored][convex]] = needed[ranges.places[CONCAVE][stored][concave]] = True

    def _through_step(self, step: Step, facts: Facts) -> bool:
        """Pass the demands on a step's results to its arguments, or say that it cannot meet them."""
        if facts.convex_domain is not True and not np.all(facts.convex_domain):
            return False
        if isinstance(step.op, Power) and 0.5 <= step.op.p < 1:
            facts = self._with_norms(step, facts)
        if (demands := self._demands(step, facts)) is None:
            return False
        wanted = self.wanted[:, step.arguments].reshape(2, *step.shape)
        wanted |= demands
        if facts.floored is not False or facts.capped is not False:
            wanted[CONCAVE] |= facts.floored
            wanted[CONVEX] |= facts.capped
        self._through_wiring(step.arguments)
        return True

    def _with_norms(self, step: Step, facts: Facts) -> Facts:
        """The root of a semidefinite form is a norm, which asks nothing more of its argument."""
        roots = self.needed[CONVEX, step.results] & self.varies[step.results] & ~np.ravel(facts.convex)
        if not roots.any() or not are_squared_norms(
            self.ranges, step.arguments.start + np.flatnonzero(roots)
        ):
            return facts
        return facts._replace(
            convex=facts.convex | roots,
            concave=facts.concave & ~roots,
            rises=facts.rises & ~roots,
            floored=facts.floored & ~roots,
        )

    def _demands(self, step: Step, facts: Facts) -> Array | None:
        if isinstance(step.op, Spectrum):
            return spectrum_demands(self.ranges, self.wanted, step)
        needed = (self.needed[:, step.results] & self.varies[step.results]).reshape(2, -1, step.shape[1])
        met = np.empty_like(needed)
        met[CONVEX], met[CONCAVE] = facts.convex, facts.concave
        if np.count_nonzero(unmet := needed > met):
            if not is_quadratic(step.op):
                return None
            self.doubtful[:, step.results] = unmet[:, 0]
            needed &= met
        return _of_arguments(step, facts, needed)

    def _settle(self) -> bool:
        """Sweep a recursion until no demand is new. A search of the graph saves a sweep for each period."""
        graph, count = self._implications(), -1
        for _ in range(MAX_ROUNDS):
            if not self._sweep():
                return False
            if count == (count := int(self.wanted.sum() + self.needed.sum())):
                return True
            reached = _reached(*graph, np.append(self.needed, self.wanted))
            self.needed |= reached[: self.needed.size].reshape(2, -1)
            self.wanted |= reached[self.needed.size :].reshape(2, -1)
        return False

    def _implications(self) -> tuple[Array, Array]:
        """Pairs of a demand and one that it makes, numbered as in `needed` followed by `wanted`."""
        ranges = self.ranges
        entry = np.arange(self.needed.size).reshape(2, -1)
        row = self.needed.size + np.arange(self.wanted.size).reshape(2, -1)
        live = self.row_varies[ranges.row_of]
        pairs = [(row[side, ranges.row_of[live]], ranges.places[side][live]) for side in (CONVEX, CONCAVE)]
        for step, facts in self.steps:
            if step.results.stop - step.results.start != step.shape[1] or isinstance(step.op, LeftProduct):
                continue
            varies = self.varies[step.results] & self.row_varies[step.arguments].reshape(step.shape)
            for side, met in enumerate((facts.convex, facts.concave)):
                for target, slopes in ((side, facts.rises), (1 - side, facts.falls)):
                    argument, column = np.nonzero(varies & met & slopes)
                    rows = row[target, step.arguments].reshape(step.shape)
                    pairs.append((entry[side, step.results][column], rows[argument, column]))
        tails, heads = zip(*pairs)
        return np.concatenate(tails), np.concatenate(heads)


def _of_arguments(step: Step, facts: Facts, needed: Array) -> Array:
    """The demands on a step's arguments. One that the result falls with must bend the other way."""
    if isinstance(step.op, Accumulate):
        return np.logical_or.accumulate(needed[:, ::-1], axis=1)[:, ::-1]
    if not isinstance(step.op, LeftProduct):
        return (needed & facts.rises) | (needed[::-1] & facts.falls)
    rows = needed.any(axis=(0, 2))
    matrix, needed = step.op.matrix, needed[:, rows]
    up, down = (matrix > 0)[rows].T, (matrix < 0)[rows].T
    if (needed == needed[:, :1]).all():  # the usual case, which needs no product
        needed = needed[:, :1] if rows.any() else np.zeros((2, 1, step.shape[1]), bool)
        return (needed & up.any(axis=1, keepdims=True)) | (needed[::-1] & down.any(axis=1, keepdims=True))
    counts = needed.astype(np.float32)
    return up @ counts + down @ counts[::-1] > 0


def _reached(tails: Array, heads: Array, starts: Array) -> Array:
    """The nodes to which these edges lead from the marked ones."""
    source, first = starts.size, np.flatnonzero(starts)
    edges = np.append(tails, np.full(first.size, source)), np.append(heads, first)
    graph = sparse.csr_array((np.ones(edges[0].size), edges), shape=(source + 1, source + 1))
    reached = np.zeros(source + 1, bool)
    reached[csgraph.breadth_first_order(graph, source, return_predecessors=False)] = True
    return reached[:-1]
