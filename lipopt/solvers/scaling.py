"""Coordinates in the natural sizes of a model's variables and constraints, so that units do not matter."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from lipopt._matrices import (
    EPS,
    TINY,
    Array,
    Matrix,
    diagonal,
    finite,
    is_dense,
    middle,
    reciprocal,
)
from lipopt.expr.compiler.program import Sweep
from lipopt.local.basis import Basis
from lipopt.local.equilibration import balanced
from lipopt.local.sizes import objective_seed, output_sizes, sensitivity
from lipopt.solvers.coordinates import Coordinates
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.polyhedron import Polyhedron
from lipopt.solvers.task import Task

# Sizes are read at the point and at two others, this share of the distances away. The median of the three
# is not misled by a slope that happens to vanish, or to be infinite, at the point itself.
NEARBY = 1e-2
# A variable within this factor of the typical one is taken to be in the same units.
SAME_UNITS = 10.0
WIDEST_UNITS = 1e8
SEED = 1


def in_units(units: Array, length: float, slopes: Array, row_scales: Array, x: Array) -> Coordinates:
    moving = (slopes * units)[slopes > 0]
    slope = middle(moving) if moving.size else 1.0
    return Coordinates(Basis(units), x, units * min(length, 1.0), row_scales, slopes, length, slope)


def measure(evaluator: Evaluator, point: Point) -> Coordinates:
    """Those of a start."""
    task, x = evaluator.task, point.x
    if task.is_own_qp:
        return _equilibrated(task, point)
    sweeps = _nearby(evaluator, point, np.where(x == 0, 1.0, np.abs(x)))
    units, slopes = _units_and_slopes(task, sweeps)
    return in_units(units, _size(x, units) or 1.0, slopes, _row_scales(task, sweeps, units), x)


def measure_again(evaluator: Evaluator, point: Point) -> Coordinates:
    """Those of a point that the run has gone on to. A natural step keeps its length."""
    task, before = evaluator.task, evaluator.task.coordinates
    sweeps = _nearby(evaluator, point, before.distances(point.x))
    units, slopes = _units_and_slopes(task, sweeps)
    return in_units(units, before.plain.length, slopes, _row_scales(task, sweeps, units), point.x)


def slopes_near(evaluator: Evaluator, point: Point, distances: Array) -> Array:
    return _slopes(evaluator.task, _nearby(evaluator, point, distances), objective_seed(point.sweep))


@lru_cache(maxsize=4)
def _draws(n: int) -> Array:
    return np.random.default_rng(SEED).uniform(0.5, 1.0, (2, n)) * [[-1], [1]]


def _nearby(evaluator: Evaluator, point: Point, distances: Array) -> list[Sweep]:
    polyhedron, program, x, points = evaluator.task.polyhedron, evaluator.program, point.x, [point]
    for shift in NEARBY * distances * _draws(x.size) * np.sign(program.tangent(x)):
        outside = (x + shift < polyhedron.lower) | (x + shift > polyhedron.upper)
        points.append(evaluator.evaluate(x + np.where(outside, -shift, shift)))
    return [program.regular(each.sweep) for each in points if each.fun < np.inf]


def _median(rows: list[Array]) -> Array:
    """Of up to three vectors, entry by entry."""
    table = np.array(rows)
    table.sort(axis=0)
    return table[len(rows) // 2]


def _size(x: Array, units: Array) -> float:
    return float((x / units) @ (x / units) / x.size) ** 0.5


def _row_scales(task: Task, sweeps: list[Sweep], units: Array) -> Array:
    if not task.duals.size:
        return np.zeros(0)
    return reciprocal(_median([output_sizes(task.program, sweep, units)[1:] for sweep in sweeps]))


def _slopes(task: Task, sweeps: list[Sweep], seed: Array) -> Array:
    return _median([sensitivity(task.program, sweep, seed) for sweep in sweeps])


def _centred(units: Array, x: Array | float = 1.0) -> Array:
    """Around 1. They lie beyond the widest only as far as the variables themselves do."""
    sizes = np.abs(x) + (x == 0)
    least, most = np.minimum(sizes, 1 / WIDEST_UNITS), np.maximum(sizes, WIDEST_UNITS)
    return np.minimum(np.maximum(units / middle(units), least), most)


def _snapped(units: Array) -> Array:
    return np.where(np.abs(np.log(units)) > np.log(SAME_UNITS), units, 1.0)


def _units_and_slopes(task: Task, sweeps: list[Sweep]) -> tuple[Array, Array]:
    objective = objective_seed(sweeps[0])
    slopes = _slopes(task, sweeps, objective)
    # A slope that is small only by chance changes quickly, and is no sign of other units.
    gradients = np.array([task.program.gradient(sweep, objective) for sweep in sweeps])
    gradients.sort(axis=0)
    bends = np.minimum((gradients[-1] - gradients[0]) / NEARBY, middle(slopes))
    units = _units(task, sweeps, np.maximum(slopes, bends))
    return _within_bounds(task.polyhedron, units, sweeps[0].tape[: units.size]), slopes


def _units(task: Task, sweeps: list[Sweep], slopes: Array) -> Array:
    """The objective, each linear row and the nonlinear constraints together all have a say."""
    rows = [abs(task.polyhedron.matrix)] if task.polyhedron.general.size else []
    units = balanced([slopes[None], *rows], slopes.size)
    for _ in range(2 if task.duals.size else 0):  # those are weighted by their size in the units
        joint = _slopes(task, sweeps, np.concatenate([[0.0], _row_scales(task, sweeps, _centred(units))]))
        units = balanced([np.array([slopes, joint]), *rows], slopes.size)
    return _snapped(_centred(units, sweeps[0].tape[: units.size]))


def _within_bounds(polyhedron: Polyhedron, units: Array, x: Array) -> Array:
    """No variable's natural step is longer than its bounds allow, however little it moves the model."""
    if polyhedron.free or not (size := _size(x, units)):
        return units
    widest = (polyhedron.upper - polyhedron.lower) / size
    return np.where((units > 1) & (widest > 0), np.minimum(np.maximum(widest, 1.0), units), units)


def _with_constants(rows: Matrix, values: Array, x: Array) -> Matrix:
    """The sizes of the coefficients and constants of affine terms that have these `values` at `x`."""
    rows = rows if rows.shape[1] == x.size else rows[:, : x.size]
    constants = values - rows @ x
    constants[np.abs(constants) <= EPS**0.5 * np.abs(values)] = 0.0
    if is_dense(rows):
        return np.abs(np.concatenate([rows, constants[:, None]], axis=1))
    joined = sparse.hstack([abs(rows), sparse.csr_array(np.abs(constants)[:, None])], format="csr")
    joined.eliminate_zeros()
    return joined


def _equilibrated(task: Task, point: Point) -> Coordinates:
    """Those of a model that is its own QP, from its matrices and its constants, which are one more column."""
    program, polyhedron, x = task.program, task.polyhedron, point.x
    sweep = program.regular(point.sweep)
    jacobians = task.jacobians(sweep).at(sweep).arguments
    blocks = [
        _with_constants(rows, z.ravel(), x) for rows, z in zip(jacobians, sweep.arguments) if rows is not None
    ]
    if not polyhedron.free:
        bounds = np.maximum(np.abs(finite(polyhedron.lower)), np.abs(finite(polyhedron.upper)))
        if bounds.any():
            blocks.append(_with_constants(diagonal(np.ones(x.size), x.size**2 < TINY), bounds, 0 * x))
        if polyhedron.general.size:
            blocks.append(_with_constants(polyhedron.matrix, polyhedron.limit, 0 * x))
    sizes = balanced(blocks, x.size + 1)
    sizes = sizes[:-1] / sizes[-1]
    slopes = sensitivity(program, sweep, objective_seed(sweep))
    units = _snapped(_centred(sizes))
    return in_units(units, max(middle(sizes), _size(x, units)), slopes, _row_scales(task, [sweep], units), x)
