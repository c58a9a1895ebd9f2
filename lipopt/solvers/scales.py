"""The natural sizes of a model's variables, values and constraints, so that no result depends on units."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lipopt._matrices import EPS, TINY, Array, Matrix, diagonal, finite, is_dense, middle, reciprocal
from lipopt.expr.compiler.program import Sweep
from lipopt.expr.ops.round import Spectral
from lipopt.local.basis import Basis
from lipopt.local.equilibration import balanced
from lipopt.local.jacobians import Jacobians
from lipopt.local.sizes import output_sizes, sensitivity
from lipopt.solvers.evaluator import Evaluator, Point

# Sizes are read at the point and at two others, this share of a natural step away. The median of the three
# is not misled by a slope that happens to vanish, or to be infinite, at the point itself.
NEARBY = 1e-2
# A variable within this factor of the typical one is taken to be in the same units.
SAME_UNITS = 10.0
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


def _centred(units: Array, x: Array | float = 1.0) -> Array:
    """Around 1. They lie beyond the widest only as far as the variables themselves do."""
    sizes = np.where(x == 0, 1.0, np.abs(x))
    return np.clip(
        units / middle(units), np.minimum(sizes, 1 / WIDEST_UNITS), np.maximum(sizes, WIDEST_UNITS)
    )


def _snapped(units: Array) -> Array:
    return np.where(np.abs(np.log(units)) > np.log(SAME_UNITS), units, 1.0)


def _units(evaluator: Evaluator, sweeps: list[Sweep], slopes: Array) -> Array:
    """The objective, each linear row and the nonlinear constraints together all have a say."""
    task = evaluator.task
    rows = [abs(task.polyhedron.matrix)] * bool(task.polyhedron.general.size)
    units = balanced([slopes[None], *rows], slopes.size)
    for _ in range(2 if task.duals.size else 0):  # those are weighted by their size in the units
        joint = _slopes(evaluator, sweeps, np.append(0.0, _row_scales(evaluator, sweeps, _centred(units))))
        units = balanced([np.array([slopes, joint]), *rows], slopes.size)
    if task.is_convex and any(isinstance(step.op, Spectral) for step in task.program.steps):
        # Scaling a matrix's entries apart spoils the projection on its spectrum.
        return np.where(np.abs(np.log(units)) > np.log(SAME_UNITS**5), _centred(units), 1.0)
    return _snapped(_centred(units, sweeps[0].tape[: units.size]))


def _within_bounds(evaluator: Evaluator, units: Array, x: Array) -> Array:
    """No variable's natural step is longer than its bounds allow, however little it moves the model."""
    polyhedron = evaluator.task.polyhedron
    if polyhedron.free or not x.any():
        return units
    widest = (polyhedron.upper - polyhedron.lower) / np.sqrt(np.mean((x / units) ** 2))
    return np.where((units > 1) & (widest > 0), np.clip(widest, 1.0, units), units)


def _with_constants(rows: Matrix, values: Array, x: Array) -> Matrix:
    """The sizes of the coefficients and constants of affine terms that have these `values` at `x`."""
    rows = rows if rows.shape[1] == x.size else rows[:, : x.size]
    constants = values - rows @ x
    constants[np.abs(constants) <= EPS**0.5 * np.abs(values)] = 0.0
    if is_dense(rows):
        return np.column_stack([np.abs(rows), np.abs(constants)])
    joined = sparse.hstack([abs(rows), sparse.csr_array(np.abs(constants)[:, None])], format="csr")
    joined.eliminate_zeros()
    return joined


def _equilibrated(evaluator: Evaluator, point: Point) -> Scales:
    """Those of a model that is its own QP, from its matrices and its constants, which are one more column."""
    program, polyhedron, x = evaluator.program, evaluator.task.polyhedron, point.x
    sweep = program.regular(point.sweep)
    jacobians = Jacobians(program, sweep, Basis(np.ones(x.size))).at(sweep).arguments
    blocks = [
        _with_constants(rows, z.ravel(), x) for rows, z in zip(jacobians, sweep.arguments) if rows is not None
    ]
    if not polyhedron.free:
        bounds = np.maximum(np.abs(finite(polyhedron.lower)), np.abs(finite(polyhedron.upper)))
        blocks += [_with_constants(diagonal(np.ones(x.size), x.size**2 < TINY), bounds, 0 * x)] * bool(
            bounds.any()
        )
        blocks += [_with_constants(polyhedron.matrix, polyhedron.limit, 0 * x)] * bool(
            polyhedron.general.size
        )
    sizes = balanced(blocks, x.size + 1)
    sizes = sizes[:-1] / sizes[-1]
    slopes = sensitivity(program, sweep, np.eye(1, evaluator.seed.size)[0])
    at_zero = program.forward(polyhedron.clip(0 * x)) if x.any() else sweep
    if 0 < (room := at_zero.outputs[0] - evaluator.task.least.value) < np.inf:
        sizes = np.minimum(sizes, SAME_UNITS * room / slopes)  # no variable is worth more than that
    units = _snapped(_centred(sizes))
    length = max(middle(sizes), float(np.sqrt(np.mean((x / units) ** 2))))
    return Scales(units, length, slopes, _row_scales(evaluator, [sweep], units), x)


def measure(
    evaluator: Evaluator, point: Point, before: Scales | None = None, units: Array | None = None
) -> Scales:
    """The scales around `point`, in the given `units` if any. It takes two evaluations."""
    if evaluator.task.is_own_qp and before is None:
        return _equilibrated(evaluator, point)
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
        units = _within_bounds(evaluator, _units(evaluator, sweeps, np.maximum(slopes, bends)), x)
    length = (float(np.sqrt(np.mean((x / units) ** 2))) or 1.0) if before is None else before.length
    return Scales(units, length, slopes, _row_scales(evaluator, sweeps, units), x)


def _median(rows: list[Array]) -> Array:
    """Of up to three vectors, entry by entry."""
    return np.sort(rows, axis=0)[len(rows) // 2]
