"""The forward pass: an interval for every entry of a program, and what follows from it for every op."""

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.compiler.program import Program, Step
from lipopt.expr.ops.smooth import Divide, GeneralPower, Multiply, Power
from lipopt.local.convexity.rules import INF, Facts, bowl, facts_of, own_name

# A recursion has no running order, so its intervals start as the whole line and are narrowed in rounds. Every
# round is sound, and a sign seldom has to cross more kinds of op than this.
ROUNDS = 4
# Numbers that are meant to agree, such as three thirds and one, miss by a few roundings.
ROUNDING = 1e-14

CONVEX, CONCAVE = 0, 1  # the two rows of an array that speaks of both


class Ranges:
    """Intervals for the tape (`tape`) and for the rows of the wiring (`rows`), each as lows over highs.

    Two more numbers for each tape entry t >= 0 tell how far it is from losing its curvature. Any proof that t
    is convex shows that t ** (1 / order) is, and any that it is concave shows that t ** (1 / degree) is.
    A square has order 2, an exponential an infinite one, and a square root has degree 1/2.
    """

    def __init__(self, program: Program, lower: Array, upper: Array) -> None:
        self.program, self.matrix, self.offset = program, program.wiring.matrix, program.wiring.offset
        height, width = self.matrix.shape
        starts = self.matrix.indptr
        columns = self.matrix.indices
        negative = self.matrix.data < 0
        self.row_of = np.arange(height).repeat(starts[1:] - starts[:-1])
        # Where each coefficient finds, in a flattened pair of tapes, what matters to either side of its row.
        self.places = columns + width * negative, columns + width * ~negative
        self.tape, self.rows = np.empty((2, width)), np.empty((2, height))
        self.tape[0], self.tape[1] = -INF, INF
        self.tape[0, : program.n], self.tape[1, : program.n] = lower, upper
        self.tape[:, program.n : program.n + program.inputs.size] = program.inputs
        self.order, self.degree = np.zeros(width), np.full(width, INF)
        # The row x of each tape entry that is log x, x log x, or w x log y; and that w.
        self.log_of, self.entropy_of, self.cross_of = np.full((3, width), -1, dtype=np.int32)
        self.cross_weight = np.zeros(width)
        with np.errstate(all="ignore"):
            for _ in range(ROUNDS if program.recursive else 1):
                self.facts = [self._advance(step) for step in program.steps]
            self._read(program.wiring.outputs)

    def entries(self, rows: slice) -> slice:
        """Where the wiring stores these rows."""
        return slice(self.matrix.indptr[rows.start], self.matrix.indptr[rows.stop])

    def _read(self, rows: slice) -> tuple[Array, Array]:
        """Bound these rows. A sum that is NaN is no bound."""
        stored = self.entries(rows)
        owners = self.row_of[stored] - rows.start
        weights = self.matrix.data[stored]
        ends = self.tape.ravel()
        offset, (lows, highs) = self.offset[rows], self.places
        low = np.bincount(owners, weights * ends.take(lows[stored]), offset.size) + offset
        high = np.bincount(owners, weights * ends.take(highs[stored]), offset.size) + offset
        return np.fmax(low, -INF, out=self.rows[0, rows]), np.fmin(high, INF, out=self.rows[1, rows])

    def _advance(self, step: Step) -> Facts:
        low, high = (ends.reshape(step.shape) for ends in self._read(step.arguments))
        facts = self._composed(step, facts_of(step.op, low, high), low, high)
        results = self.tape[:, step.results].reshape(2, -1, step.shape[1])
        np.fmax(facts.low, -INF, out=results[0])
        np.fmin(facts.high, INF, out=results[1])
        return facts

    def _composed(self, step: Step, facts: Facts, low: Array, high: Array) -> Facts:
        """`facts`, with what follows from how the arguments were made."""
        name = own_name(step.op)
        if name in ("log", "xlogx"):
            marks = self.log_of if name == "log" else self.entropy_of
            marks[step.results] = np.arange(step.arguments.start, step.arguments.stop)
        match step.op:
            case _ if name == "exp":
                self.order[step.results] = INF
            case _ if name in ("log", "log1p") and self.order.any():
                log_convex = self._order(step.arguments, float(name == "log1p")) == INF
                return facts._replace(convex=log_convex, floored=facts.floored & ~log_convex)
            case Power(p=p):
                return self._raised(step, facts, p, low[0])
            case GeneralPower(signed=False):
                return self._raised(step, facts, np.where(low[1] == high[1], low[1], np.nan), low[0])
            case Divide() if self.order.any():  # a quadratic over a linear function
                squares = self._order(step.arguments)[: step.shape[1]] >= 2
                return facts._replace(convex=facts.convex | (squares & (low[1] >= 0)))
            case Multiply() if not np.all(facts.convex):
                facts = self._product(step, facts, low, high)
                return self._times_log(step, facts, low, high) if self.log_of.max() >= 0 else facts
        return facts

    def _raised(self, step: Step, facts: Facts, p: Array | float, low: Array) -> Facts:
        """The root of a sum of powers is a norm, and the power of a sum of roots is a mean."""
        base = slice(step.arguments.start, step.arguments.start + step.shape[1])
        if np.count_nonzero(p < 1) and self.order.any():
            facts = facts._replace(convex=facts.convex | (p * self._order(base) >= 1 - ROUNDING))
        if np.count_nonzero(p > 1) and self.degree.min() < 1:
            mean = (p > 0) & (p * self._degree(base) <= 1 + ROUNDING)
            facts = facts._replace(concave=facts.concave | mean)
        self.order[step.results] = np.where((p > 1) & (facts.low >= 0), p, 0.0)
        self.degree[step.results] = np.where((p > 0) & (p < 1), p, INF)
        return facts

    def _product(self, step: Step, facts: Facts, low: Array, high: Array) -> Facts:
        """A geometric mean is concave, and a product of z with c z + d is a parabola in z."""
        if self.degree.min() < 1:
            degree = self._degree(step.arguments).reshape(step.shape).sum(axis=0)
            mean = (degree <= 1 + ROUNDING) & (degree > 0)
            self.degree[step.results] = np.where(mean, degree, INF)
            facts = facts._replace(concave=facts.concave | mean)
        first, second = np.arange(step.arguments.start, step.arguments.stop).reshape(step.shape)
        c = np.where(facts.convex | facts.concave, 0.0, self.ratio(second, first))
        if not c.any():
            return facts
        vertex = (self.offset[first] - self.offset[second] / c) / 2
        square, up, down = bowl(low[0] - vertex, high[0] - vertex), c > 0, c < 0
        ends = c * (square.low - vertex**2), c * (square.high - vertex**2)
        self.order[step.results] = 2.0 * (up & (vertex == 0))
        return Facts(
            np.where(up, ends[0], np.where(down, ends[1], facts.low)),
            np.where(up, ends[1], np.where(down, ends[0], facts.high)),
            facts.convex | up,
            facts.concave | down,
            rises=np.where(c == 0, facts.rises, [np.where(up, square.rises, square.falls), c == 0]),
            falls=np.where(c == 0, facts.falls, [np.where(up, square.falls, square.rises), c == 0]),
        )

    def _times_log(self, step: Step, facts: Facts, low: Array, high: Array) -> Facts:
        """A product w x log y needs x affine and y concave. It is convex if y is a multiple of x and w > 0.

        Otherwise it is marked, since x log x may be added to it.
        """
        rows = np.arange(step.arguments.start, step.arguments.stop).reshape(step.shape)
        starts = self.matrix.indptr[rows]
        first = np.minimum(starts, self.matrix.nnz - 1)
        y, w = self.log_of[self.matrix.indices[first]], self.matrix.data[first]
        is_log = (self.matrix.indptr[rows + 1] == starts + 1) & (self.offset[rows] == 0) & (y >= 0)
        is_log &= ~is_log[::-1] & (low != high).all(axis=0)
        side, column = np.nonzero(is_log)
        x, y, w = rows[1 - side, column], y[is_log], w[is_log]
        c = self.ratio(y, x)
        own = (c > 0) & (np.abs(self.offset[y] - c * self.offset[x]) <= ROUNDING * np.abs(self.offset[y]))
        self.cross_of[step.results][column], self.cross_weight[step.results][column] = x, w * ~own
        bend, weight = np.zeros(step.shape[1]), np.zeros(step.shape)
        bend[column], weight[is_log] = w * own, w
        return facts._replace(
            convex=facts.convex | (bend > 0),
            concave=facts.concave | (bend < 0),
            rises=facts.rises & ~is_log,
            falls=facts.falls & ~is_log,
            floored=is_log[::-1] | (weight > 0),
            capped=is_log[::-1] | (weight < 0),
        )

    def ratio(self, these: Array, those: Array) -> Array:
        """c, for each row of `these` whose coefficients are c times those of its partner; elsewhere zero."""
        starts, columns, data = self.matrix.indptr, self.matrix.indices, self.matrix.data
        counts = starts[these + 1] - starts[these]
        counts[counts != starts[those + 1] - starts[those]] = 0
        owners = np.arange(these.size).repeat(counts)
        within = np.arange(owners.size) - (counts.cumsum() - counts)[owners]
        mine, theirs = starts[these][owners] + within, starts[those][owners] + within
        quotients, ratio = data[mine] / data[theirs], np.zeros(these.size)
        ratio[owners] = quotients
        agree = np.abs(quotients - ratio[owners]) <= ROUNDING * np.abs(quotients)
        ratio[owners[~agree | (columns[mine] != columns[theirs])]] = 0.0
        return ratio

    def _order(self, rows: slice, shift: float = 0.0) -> Array:
        """A positive sum has the least order of its terms, and any other row has none."""
        return -self._worst(rows, -self.order, -INF, 0.0, shift)

    def _degree(self, rows: slice) -> Array:
        return self._worst(rows, self.degree, 0.0, INF, 0.0)

    def _worst(self, rows: slice, marks: Array, constant: float, failed: float, shift: float) -> Array:
        stored = self.entries(rows)
        columns, weights = self.matrix.indices[stored], self.matrix.data[stored]
        low, high = self.tape[:, columns]
        terms = np.where(weights > 0, marks[columns], failed)
        terms[(low == high) & (weights * low >= 0)] = constant
        worst = np.where(self.offset[rows] + shift >= 0, constant, failed)
        np.maximum.at(worst, self.row_of[stored] - rows.start, terms)
        return worst
