"""The gradients of the branches that meet at a tie.

To first order a branch is active on a cone of steps d, and its gradient is a limit of true gradients if that
cone has interior. Where the tied pieces are curved, a branch can also be active on a cusp, as between
y = x² and y = -x², whose cone has none. To look for those, each curved operation gets a free unknown w for
what its linearisation misses. A branch with no interior even in (d, w) is never active.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipopt._matrices import EPS, Array, finite
from lipopt.expr.ops.kinks import Hinge, Ranked, SumLargest, Where
from lipopt.expr.subdifferential import hull
from lipopt.expr.subdifferential.ties import Tie, Ties

# The limits keep a listing, or the attempt at one, to about a second.
MAX_PIECES = 200
MAX_BRANCHES = 1024  # ten independent kinks of two pieces
MAX_CONES = 12_000  # tested, whether they prove to be branches or not
MAX_ENTRIES = 20_000_000  # of all the gradients together: 160 MB
# A normal is known to this share of the terms that were summed to form it.
ROUNDING = 32 * EPS


class Unlisted(Exception):
    """The branches are too many, or first derivatives cannot tell which are active."""


class Choice(NamedTuple):
    """One way to settle a tie, in terms of its pieces."""

    slopes: Array
    normals: Array  # it is active where each of these rows is positive
    wins_draw: Array  # or is zero everywhere, and marked here


def _ordering(size: int, chosen: list[int], pairs: list[tuple[int, int]]) -> Choice:
    """The sum of the `chosen` pieces, where the first of each pair is the larger."""
    higher, lower = np.array(pairs).T
    each = np.eye(size)
    return Choice(each[chosen].sum(axis=0), each[higher] - each[lower], higher < lower)


def _choices(tie: Tie) -> Iterator[Choice]:
    op, size = tie.op, tie.rows.size
    if isinstance(op, Hinge):
        yield Choice(np.array([op.right]), np.ones((1, 1)), np.array([True]))
        yield Choice(np.array([op.left]), -np.ones((1, 1)), np.array([False]))
    elif isinstance(op, Where):
        condition, first, second = np.eye(3)
        positive = second if op.relation == "==" else first
        yield Choice(positive, condition[None], np.array([op.relation == ">="]))
        yield Choice(second, -condition[None], np.array([op.relation == ">"]))
    elif isinstance(op, Ranked):
        for top in combinations(range(size), op.rank - tie.above):
            rest = [j for j in range(size) if j not in top]
            for j in rest:
                yield _ordering(size, [j], [(i, j) for i in top] + [(j, i) for i in rest if i != j])
    elif isinstance(op, SumLargest):
        for top in combinations(range(size), op.count - tie.above):
            yield _ordering(size, list(top), [(i, j) for i in top for j in range(size) if j not in top])


class Cone(NamedTuple):
    """Where every normal is positive. Normals have unit length, and each is known to within its `doubt`."""

    normals: Array
    doubt: Array

    def cut(self, rows: Array, noise: Array) -> "Cone":
        """The part where `rows` are positive too. A row that is zero to within its noise is left out."""
        lengths = np.linalg.norm(rows, axis=1)
        real = lengths > noise
        normals = np.concatenate([self.normals, rows[real] / lengths[real, None]])
        return Cone(normals, np.concatenate([self.doubt, noise[real] / lengths[real]]))

    def has_interior(self) -> bool:
        """By Gordan's theorem, it has unless a convex combination of the normals is zero."""
        if len(self.normals) < 2:
            return True
        weights = hull.shortest_weights(self.normals)
        return bool(np.linalg.norm(weights @ self.normals) > weights @ self.doubt)

    def closure_is_point(self, dimension: int) -> bool:
        """Whether the normals span the whole space with positive weights."""
        if (
            len(self.normals) <= dimension
            or np.linalg.matrix_rank(self.normals, self.doubt.sum()) < dimension
        ):
            return False
        weights = 1 + hull.nonnegative_fit(self.normals, -self.normals.sum(axis=0))
        return bool(np.linalg.norm(weights @ self.normals) <= weights @ self.doubt)


class Branch(NamedTuple):
    """The first few ties, settled."""

    forms: Array  # row t: the change of tie t's result, as a combination of the pieces' own changes
    bounds: Array  # the same with no cancellation
    cone: Cone  # in d
    lifted: Cone  # in (d, w)


def _coordinates(rows: sparse.csr_array) -> Array:
    """The rows in an orthonormal basis of no more vectors than there are rows."""
    used = rows[:, np.unique(rows.indices)].toarray()
    return np.transpose(np.linalg.qr(used.T, mode="r")) if used.shape[1] > len(used) else used


class TieModel:
    """Each tied piece, and last the output, as a linear function of d, w and the earlier ties' results."""

    def __init__(self, ties: Ties) -> None:
        if ties.pieces > MAX_PIECES:
            raise Unlisted
        self._source, self._ties = ties, ties.listed()
        if sum(tie.rows.size for tie in self._ties) > MAX_PIECES:  # a sort has them once for each place
            raise Unlisted
        self._n = ties.program.n
        self._starts = np.cumsum([0, *(tie.rows.size for tie in self._ties)])
        slopes = [finite(np.array(slope, dtype=float)) for slope in ties.sweep.slopes]
        self._held = [np.zeros(step.shape, dtype=bool) for step in ties.program.steps]
        for tie in self._ties:
            self._held[tie.step][tie.rows, tie.column] = True
        places = [*((tie.step, row, tie.column) for tie in self._ties for row in tie.rows), None]
        by_d, by_w, by_ties = zip(*(self._derivatives(slopes, place, False) for place in places))
        sizes = [np.abs(slope) for slope in slopes]
        d_sizes, w_sizes, tie_sizes = zip(*(self._derivatives(sizes, place, True) for place in places))
        self._by_d = sparse.vstack(by_d, format="csr")
        self._by_ties, self._tie_sizes = np.array(by_ties), np.array(tie_sizes)
        self._d = _coordinates(self._by_d[:-1])
        self._w = _coordinates(sparse.vstack(by_w, format="csr")[:-1])
        self._d_noise = ROUNDING * np.array([np.linalg.norm(row.data) for row in d_sizes[:-1]])
        self._w_noise = ROUNDING * np.array([np.linalg.norm(row.data) for row in w_sizes[:-1]])
        self.curved = bool(self._w.size)
        self.continuous = True  # until a listing finds a `where` whose branches part along its boundary

    def _derivatives(
        self, slopes: list[Array], place: tuple[int, int, int] | None, sizes: bool
    ) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        """Of the argument at `place` (step, row, column), or of the output: by d, by w and by each tie."""
        program = self._source.program
        wiring = program.magnitudes if sizes else program.wiring
        weights = list(slopes)

        def visit(number: int, weight: Array, out: Array) -> None:
            weights[number] = weight.copy()
            out[self._held[number]] = 0.0
            if place is not None and number == place[0]:
                out[place[1:]] = 1.0

        adjoint = wiring.backward(program.steps, slopes, np.array([float(place is None)]), visit)
        by_w = np.concatenate(
            [np.zeros(1), *(weight * bent for weight, bent in zip(weights, self._source.bent))]
        )
        by_ties = np.array([weights[tie.step][tie.result] for tie in self._ties])
        by_d = wiring.back_to_variables.linear(adjoint)
        return sparse.csr_array(by_d[None]), sparse.csr_array(by_w[None]), by_ties

    def gradients(self, cusps: bool = False) -> Array:
        """A row for each branch whose cone has interior. With `cusps`, for each that may be active at all."""
        count = self._starts[-1]
        none, width = np.zeros((0, count)), self._d.shape[1]
        cones = (Cone(np.zeros((0, side)), np.zeros(0)) for side in (width, width + self._w.shape[1]))
        stack, found = [Branch(none, none, *cones)], []
        self._tested = 0
        while stack:
            branch = stack.pop()
            if len(branch.forms) < len(self._ties):
                stack += self._splits(branch, cusps)
                continue
            found.append(np.append(self._by_ties[-1] @ branch.forms, 1.0))
            if len(found) > max(1, min(MAX_BRANCHES, MAX_ENTRIES // self._n)):
                raise Unlisted
        if not found:
            raise Unlisted
        return np.array(found) @ self._by_d

    def _splits(self, branch: Branch, cusps: bool) -> Iterator[Branch]:
        """The ways to settle the next tie within `branch`."""
        number = len(branch.forms)
        tie, pieces = self._ties[number], slice(*self._starts[number : number + 2])
        own = np.eye(tie.rows.size, self._starts[-1], pieces.start)
        forms = own + self._by_ties[pieces, :number] @ branch.forms
        bounds = own + self._tie_sizes[pieces, :number] @ branch.bounds
        choices = _choices(tie)
        if isinstance(tie.op, Where) and self._is_level(forms, bounds, cusps) and tie.op.relation == "==":
            choices = iter([Choice(np.eye(3)[1], np.zeros((0, 3)), np.zeros(0, dtype=bool))])
        for choice in choices:
            rows, sizes = choice.normals @ forms, np.abs(choice.normals) @ bounds
            cones = self._cut(branch, rows, sizes, choice.wins_draw, cusps)
            if cones is not None:
                settled = np.vstack([branch.forms, choice.slopes @ forms])
                yield Branch(settled, np.vstack([branch.bounds, np.abs(choice.slopes) @ bounds]), *cones)

    def _cut(
        self, branch: Branch, rows: Array, sizes: Array, wins_draw: Array, cusps: bool
    ) -> tuple[Cone, Cone] | None:
        """The branch's cones where `rows` are positive, unless that is nowhere."""
        self._tested += 1
        if self._tested > MAX_CONES:
            raise Unlisted
        normals, noise = rows @ self._d, sizes @ self._d_noise
        cone = tested = branch.cone.cut(normals, noise)
        lifted = branch.lifted
        if cusps:
            normals, noise = np.hstack([normals, rows @ self._w]), noise + sizes @ self._w_noise
            lifted = tested = lifted.cut(normals, noise)
        if not wins_draw[np.linalg.norm(normals, axis=1) <= noise].all() or not tested.has_interior():
            return None
        # w is small beside d, so a cusp still needs some direction to lie along.
        return None if cusps and cone.closure_is_point(self._n) else (cone, lifted)

    def _is_level(self, forms: Array, bounds: Array, cusps: bool) -> bool:
        """Whether the condition of a `where` is zero throughout a branch. Also notes if the `where` tears."""
        normal, apart = forms[0] @ self._d, (forms[1] - forms[2]) @ self._d
        noise, length = bounds @ self._d_noise, np.linalg.norm(normal)
        if length > noise[0]:
            along = apart - normal * (apart @ normal) / length**2
            slack = noise[1] + noise[2] + np.linalg.norm(apart) * noise[0] / length
            self.continuous &= bool(np.linalg.norm(along) <= slack)
            return False
        curved = bounds[0] @ self._w_noise > 0
        if curved and np.linalg.norm(apart) > noise[1] + noise[2]:
            raise Unlisted
        return not (curved and cusps)
