"""The natural sizes of a model's variables, values and constraints, so that no result depends on units."""

from dataclasses import dataclass

import numpy as np

from lipopt._matrices import Array, middle, reciprocal
from lipopt.expr.compiler.program import Sweep
from lipopt.expr.ops.round import Spectral
from lipopt.local.sizes import output_sizes, sensitivity
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.polyhedron import BALANCING_PASSES

# Sizes are read at the point and at two others, this share of a natural step away. The median of the three
# is not misled by a slope that happens to vanish, or to be infinite, at the point itself.
NEARBY = 1e-2
# A variable within this factor of the typical one is taken to be in the same units.
# Units shape the damping, which a model that is its own QP hardly has, so there the second factor holds.
SAME_UNITS, SAME_IF_CONVEX = 10.0, 300.0
WIDEST_UNITS = 1e8
SEED = 1


@dataclass
class Scales:
    units: Array  # a change of units[i] in any variable i moves the model about equally
    length: float  # a natural step, in units
    slopes: Array  # how strongly each variable moves the objective nearby
    row_scales: Array  # turn the nonlinear constraints' violations into distances
    x: Array  # where they were measured

    def distances(self, x: Array) -> Array:
        """How far each variable might reasonably move from `x`."""
        return np.abs(x) + min(self.length, 1.0) * self.units

    def is_far_from(self, x: Array) -> bool:
        """Whether some variable has more than doubled its natural step, or halved it, since."""
        return bool((np.abs(np.log2(self.distances(x) / self.distances(self.x))) > 1).any())

    @property
    def slope(self) -> float:
        """The typical change of the objective for each unit of step."""
        moving = self.slopes > 0
        return middle((self.slopes * self.units)[moving]) if moving.any() else 1.0


def _nearby(evaluator: Evaluator, point: Point, distances: Array) -> list[Point]:
    polyhedron, points = evaluator.task.polyhedron, [point]
    for draw in np.random.default_rng(SEED).uniform(0.5, 1.0, (2, point.x.size)):
        shift = NEARBY * distances * draw * np.sign(evaluator.program.tangent(point.x)) * (-1) ** len(points)
        outside = (point.x + shift < polyhedron.lower) | (point.x + shift > polyhedron.upper)
        points.append(evaluator.evaluate(point.x + np.where(outside, -shift, shift)))
    return [point for point in points if point.merit < np.inf]


def _row_scales(evaluator: Evaluator, sweeps: list[Sweep], units: Array) -> Array:
    if not evaluator.task.duals.size:
        return np.zeros(0)
    return reciprocal(_median([output_sizes(evaluator.program, sweep, units)[1:] for sweep in sweeps]))


def _slopes(evaluator: Evaluator, sweeps: list[Sweep], seed: Array) -> Array:
    return _median([sensitivity(evaluator.program, sweep, seed) for sweep in sweeps])


def _centred(units: Array) -> Array:
    return np.clip(units / middle(units), 1 / WIDEST_UNITS, WIDEST_UNITS)


def _units(evaluator: Evaluator, sweeps: list[Sweep], slopes: Array) -> Array:
    """The objective, each linear row and the nonlinear constraints together all have a say."""
    task, units = evaluator.task, np.ones(slopes.size)
    for _ in range(BALANCING_PASSES if task.polyhedron.limit.size or task.duals.size else 1):
        (total, count), rows = task.polyhedron.pull(units), [slopes]
        if task.duals.size:
            rows.append(_slopes(evaluator, sweeps, np.append(0.0, _row_scales(evaluator, sweeps, units))))
        for row in rows:
            total = total + row * np.count_nonzero(row) / (row @ units or 1.0)
            count = count + (row > 0)
        units = _centred(reciprocal(total / np.maximum(count, 1)))
    same = SAME_IF_CONVEX if task.is_own_qp else SAME_UNITS
    if task.is_convex and any(isinstance(step.op, Spectral) for step in task.program.steps):
        same = SAME_IF_CONVEX**2  # scaling a matrix's entries apart spoils the projection on its spectrum
    return np.where(np.abs(np.log(units)) > np.log(same), units, 1.0)


def measure(
    evaluator: Evaluator, point: Point, before: Scales | None = None, units: Array | None = None
) -> Scales:
    """The scales around `point`, in the given `units` if any. It takes two evaluations."""
    x = point.x
    points = _nearby(
        evaluator, point, np.where(x == 0, 1.0, np.abs(x)) if before is None else before.distances(x)
    )
    sweeps = [evaluator.program.regular(each.sweep) for each in points]
    objective = np.eye(1, evaluator.seed.size)[0]
    slopes = _slopes(evaluator, sweeps, objective)
    if units is None:
        # A slope that is small only by chance changes quickly, and is no sign of other units.
        gradients = [evaluator.program.gradient(sweep, objective) for sweep in sweeps]
        bends = np.minimum(np.ptp(gradients, axis=0) / NEARBY, middle(slopes))
        units = _units(evaluator, sweeps, np.maximum(slopes, bends))
    length = (float(np.sqrt(np.mean((x / units) ** 2))) or 1.0) if before is None else before.length
    return Scales(units, length, slopes, _row_scales(evaluator, sweeps, units), x)


def _median(rows: list[Array]) -> Array:
    """Of up to three vectors, entry by entry."""
    return np.sort(rows, axis=0)[len(rows) // 2]
