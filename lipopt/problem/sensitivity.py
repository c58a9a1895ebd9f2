"""The slope of the optimal value by the parameters: the Lagrangian's gradient by them, at the answer."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from lipopt._matrices import Array
from lipopt.expr import graph
from lipopt.expr.adjoints import leaf_adjoints
from lipopt.expr.comparisons import Constraint
from lipopt.expr.compiler.program import UNIT
from lipopt.expr.node import AFFINE, Node
from lipopt.expr.ops.kinks import Where
from lipopt.expr.ops.round import UserFunction
from lipopt.problem.lowering import Lowered, in_pieces
from lipopt.solvers.outcome import Outcome

# Gradients are sampled at these shares of the point's size in turn. The answer's own error lies among them.
RADII = (1e-9, 1e-7, 1e-5, 1e-3)
SAMPLES = 10  # at one radius, for each unknown
FEW_UNKNOWNS = 20  # sampling for this many takes milliseconds
# Gradients count as balanced when this share of the longest is left.
BALANCED = 1e-5
# A condition within this share of the point's size of zero is on its boundary.
ON_BOUNDARY = 1e-6
# A change of the value by this many times what the gradients allow is a jump.
JUMP = 100.0

Seeds = list[tuple[Node, Array]]
Slopes = dict[int, Array]  # by the id of a leaf


class _Sample(NamedTuple):
    value: float
    by_variables: Array
    slopes: Slopes


def _zeros(constraints: list[Constraint]) -> Array:
    """In place of missing multipliers. Sampling then finds a balance only if these are right."""
    return np.zeros(sum(constraint._excess._size for constraint in constraints))


class Lagrangian:
    """That of a successful run. It reads the graph only when a slope is asked for."""

    def __init__(self, lowered: Lowered, outcome: Outcome) -> None:
        self._lowered, self._x = lowered, outcome.result.x.copy()
        self._linear, self._nonlinear = outcome.multipliers or (
            _zeros(lowered.linear),
            _zeros(lowered.nonlinear),
        )
        self._has_prices = outcome.multipliers is not None or not (lowered.linear or lowered.nonlinear)
        self._kinks = None if outcome.duals is None else outcome.duals.kinks

    def is_cheap(self, parameter: Node) -> bool:
        """Whether this slope can be had unasked: with little sampling, and no call of a user's function."""
        calls_user = any(isinstance(step.op, UserFunction) for step in self._lowered.program.steps)
        return self._knows(parameter) or (self._x.size <= FEW_UNKNOWNS and not calls_user)

    def _knows(self, parameter: Node) -> bool:
        """Whether the run left all the multipliers that this slope needs."""
        return self._has_prices and (self._kinks is not None or id(parameter) not in self._lowered.in_program)

    def slope(self, parameter: Node) -> Array | None:
        """The flat gradient, for the minimised objective. None if no multipliers can be found."""
        slopes = self._from_multipliers if self._knows(parameter) else self._from_samples
        return None if slopes is None else slopes.get(id(parameter), np.zeros(parameter._size))

    def _row_seeds(self) -> Seeds:
        """A row that holds only integers cannot move them by a small change, so it has no price."""
        lowered, multipliers = self._lowered, self._linear
        if multipliers.any() and lowered.integer.any():
            multipliers = multipliers * (abs(lowered.task().polyhedron.matrix) @ ~lowered.integer != 0)
        return list(in_pieces(multipliers, [constraint._excess for constraint in lowered.linear]))

    def _program_seeds(self) -> Seeds:
        """The adjoints of what the program computes from the parameters before a sweep."""
        if self._kinks is None:
            return []
        lowered, tape = self._lowered, self._kinks.tape
        program = lowered.program
        seeds: Seeds = list(in_pieces(tape[program.n :], program.input_nodes))
        if program.parameter_matrices:
            with np.errstate(all="ignore"):
                arguments = program.bound(lowered.values).forward(self._x).arguments
            for number, matrix in program.parameter_matrices.items():
                z = arguments[number]
                seeds.append(
                    (matrix, (tape[program.steps[number].results].reshape(-1, z.shape[1]) @ z.T).ravel())
                )
        return seeds

    def _sample(self, seeds: Seeds, x: Array) -> _Sample:
        order = graph.ordered(node for node, _ in seeds)
        values = graph.evaluate(order, self._lowered.leaves_at(x))
        slopes = leaf_adjoints(order, values, seeds)
        parts = [slopes.get(id(each), np.zeros(each._size)) for each in self._lowered.variables]
        value = sum(float(weight @ values[id(node)]) for node, weight in seeds)
        return _Sample(value, np.concatenate([np.zeros(0), *parts]), slopes)

    @cached_property
    def _from_multipliers(self) -> Slopes:
        return self._sample(self._row_seeds() + self._program_seeds(), self._x).slopes

    def _boundaries(self, size: float) -> Iterator[_Sample]:
        """A point on the boundary of a jump is held there as by an equation. These are its two normals."""
        order = graph.ordered(self._lowered.roots)
        values = graph.evaluate(order, self._lowered.leaves_at(self._x))
        for condition in (node._args[0] for node in order if isinstance(node._op, Where)):
            is_near = np.abs(values[id(condition)]) <= ON_BOUNDARY * size
            for entry in np.flatnonzero(is_near & (condition._kind >= AFFINE)):
                for sign in (1.0, -1.0):
                    yield self._sample([(condition, sign * (np.arange(condition._size) == entry))], self._x)

    @cached_property
    def _from_samples(self) -> Slopes | None:
        """Where the run left no weights for the kinks, mix nearby gradients until they balance.

        Each new one is taken against the shortest mixture so far, as in Wolfe's method.
        """
        lowered, x = self._lowered, self._x
        objective: Seeds = [(lowered.roots[0], UNIT)]
        seeds = objective + self._row_seeds() + list(in_pieces(self._nonlinear, lowered.excesses))
        size = float(np.abs(x).max(initial=1.0))
        lower, upper = lowered.program.lower, lowered.program.upper
        axes = [(x <= lower + RADII[0] * size, -1.0), (x >= upper - RADII[0] * size, 1.0)]
        normals = [
            _Sample(0.0, sign * (np.arange(x.size) == entry), {})
            for is_held, sign in axes
            for entry in np.flatnonzero(is_held | lowered.integer)
        ]
        normals += self._boundaries(size)
        samples = [self._sample(seeds, x)]
        longest = float(np.linalg.norm(self._sample(objective, x).by_variables))
        for radius in size * np.array(RADII):
            for _ in range(SAMPLES * x.size + 1):
                longest = max(longest, float(np.linalg.norm(samples[-1].by_variables)))
                if not np.isfinite([longest, *samples[-1].by_variables]).all():
                    return None
                weights, left = _shortest_mixture(samples, normals, longest or 1.0)
                length = float(np.linalg.norm(left))
                if length <= BALANCED * longest:
                    return _mixed([*samples, *normals], weights)
                found = self._sample(seeds, np.clip(x - radius * left / length, lower, upper))
                steepest = max(longest, float(np.linalg.norm(found.by_variables)))
                if not abs(found.value - samples[0].value) <= JUMP * radius * steepest:
                    return None
                if found.by_variables @ left > length**2 / 2:
                    break
                samples.append(found)
        return None


def _shortest_mixture(samples: list[_Sample], normals: list[_Sample], scale: float) -> tuple[Array, Array]:
    """Weights that sum to one on the samples, and are positive on the normals; and their mixture."""
    gradients = np.column_stack([each.by_variables for each in (*samples, *normals)])
    in_sum = np.arange(gradients.shape[1]) < len(samples)
    weights = nnls(np.vstack([gradients / scale, in_sum]), np.append(np.zeros(len(gradients)), 1.0))[0]
    weights /= weights[in_sum].sum()
    return weights, gradients @ weights


def _mixed(samples: list[_Sample], weights: Array) -> Slopes:
    slopes: Slopes = {}
    for sample, weight in zip(samples, weights):
        for leaf, slope in sample.slopes.items() if weight else ():
            slopes[leaf] = slopes.get(leaf, 0.0) + weight * slope
    return slopes
