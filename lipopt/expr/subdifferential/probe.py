"""Subgradients found by looking along directions, for the sets that cannot be listed."""

from typing import Any

import numpy as np

from lipopt._matrices import Array
from lipopt._pickling import by_name
from lipopt.expr import packing
from lipopt.expr.compiler.program import UNIT, Program
from lipopt.expr.node import Node, VariableNode
from lipopt.expr.ops.products import LeftProduct
from lipopt.expr.subdifferential import hull
from lipopt.expr.subdifferential.restriction import restricted

SEED = 1975
DIRECTIONS = 256  # a disc is then drawn to within 1e-4 of its radius
FEWEST_DIRECTIONS = 8
MAX_ROUNDS = 400
# Entries that the sweeps of a survey or a search may touch, and multiplications that the search's least
# squares may take. Each comes to a few tenths of a second.
SWEEP_WORK = 5e6
FIT_WORK = 2e9
DENSE_SPEED = 20  # a dense product passes this many entries in the time that a sweep takes for one
# A search ends when a new subgradient would shorten the distance by less than this share.
PROGRESS = 1e-13


class Probe:
    """The subgradients at `x + radius * direction`, for each of `radii`, with ties settled that way too.

    `root` depends on `variable` alone, and `program` is its compiled form, if that is at hand.
    """

    def __init__(
        self,
        root: Node,
        variable: VariableNode,
        x: Array,
        radii: tuple[float, ...],
        program: Program | None = None,
    ) -> None:
        program = program or restricted([root], [variable])
        self._graph = root, variable
        self._program, self._x, self._radii = program, x, radii
        self._lower, self._upper = np.minimum(program.lower, x), np.maximum(program.upper, x)
        dense = sum(s.op.matrix.size * s.shape[1] for s in program.steps if isinstance(s.op, LeftProduct))
        work = program.wiring.matrix.nnz + program.n + dense / DENSE_SPEED
        self._affordable = max(FEWEST_DIRECTIONS, int(SWEEP_WORK / work / len(radii)))
        # A direction of the search may itself lie along a kink. This trace of another settles that tie.
        self._trace = PROGRESS * np.random.default_rng(SEED).standard_normal(x.size) / np.sqrt(x.size)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the formula and not the program, whose layout is the compiler's to change."""
        return by_name(unpack_probe), (packing.pack(self._graph), self._x, self._radii)

    def _at(self, direction: Array, radius: float) -> list[Array]:
        point = np.clip(self._x + radius * direction, self._lower, self._upper)
        sweep = self._program.forward(point, direction + self._trace)
        gradient = self._program.gradient(sweep, UNIT)
        return [gradient] if np.isfinite(sweep.outputs[0]) and np.isfinite(gradient).all() else []

    def _both_ways(self, direction: Array) -> list[Array]:
        unit = direction / np.linalg.norm(direction)
        return [g for radius in self._radii for sign in (1, -1) for g in self._at(sign * unit, radius)]

    def survey(self) -> Array:
        """Subgradients from all around the point, and from inside the ball."""
        n, pairs = self._x.size, min(DIRECTIONS, self._affordable) // 2
        rng = np.random.default_rng(SEED)
        if n == 2:
            angles = np.pi * np.arange(pairs) / pairs
            directions = np.column_stack([np.cos(angles), np.sin(angles)])
        else:
            directions = np.vstack([np.eye(min(n, pairs), n), rng.standard_normal((pairs * (n > 1), n))])
        found = [g for direction in directions for g in self._both_ways(direction)]
        if self._radii[0] > 0:
            for share in (np.arange(2 * pairs) + 0.5) / pairs - 1:
                direction = directions[rng.integers(len(directions))]
                found += self._at(direction / np.linalg.norm(direction), share * self._radii[0])
        return np.reshape(found, (-1, n))

    def approach(self, points: Array, target: Array, enough: float) -> Array:
        """A few subgradients whose hull comes as near to `target` as can be found, or within `enough`.

        This is Wolfe's method, from `points`. For a convex function, the subgradient along a direction is
        the farthest one that way, so the method converges to the nearest point of the whole set.
        """
        points = points - target
        work, best = 0.0, np.inf
        for _ in range(min(MAX_ROUNDS, self._affordable // 2)):
            weights = hull.shortest_weights(points)
            points, nearest = points[weights > 0], weights @ points
            length = float(np.linalg.norm(nearest))
            work += points.size * len(points)
            if length <= enough or length >= best or work > FIT_WORK:
                break
            found = [g - target for g in self._both_ways(nearest)]
            nearer = [g for g in found if g @ nearest < (1 - PROGRESS) * length**2]
            if not nearer:
                break
            points, best = np.vstack([points, *nearer]), length
        return points + target


def unpack_probe(packed: packing.Packed, x: Array, radii: tuple[float, ...]) -> Probe:
    root, variable = packing.unpack(packed, Node)
    assert isinstance(variable, VariableNode)
    return Probe(root, variable, x, radii)
