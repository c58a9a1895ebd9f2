"""Coordinates for data whose columns are nearly dependent, such as 1, t and t² in calendar years.

Such columns make a long narrow valley. Its slope is a tiny share of each entry of the gradient, and no test
entry by entry can see it. So each column that nearly depends on the others is replaced by the direction of
its valley, from a triangular factor of the data. The other columns are only scaled, and stay sparse.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from lipopt._matrices import (
    EPS,
    LONG_ROW,
    TINY,
    Array,
    Matrix,
    add,
    diagonal,
    entries,
    favours_dense,
    finite,
    gram,
    largest,
    row_norms,
    scaled,
    stored,
    to_dense,
)
from lipopt.local.basis import Basis
from lipopt.local.model import LocalModel
from lipopt.local.sizes import objective_seed, row_sensitivity
from lipopt.solvers.coordinates import Coordinates
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.qp.work import BLAS, LONGEST
from lipopt.solvers.subproblem.solved import Solved
from lipopt.solvers.subproblem.stopping import SAFETY
from lipopt.solvers.task import Task

# Up to this condition number a valley is too short to hide a gain from the test entry by entry.
WELL_CONDITIONED = 3e4
# Below this share of the largest, a pivot is rounding: the columns are dependent.
DEPENDENT = 30 * EPS
# A row that holds the point counts as at most this many times steeper than one that does not.
STEEP = 1e3
# The new columns are dense. A sparse factorisation bears a few, or this many times the entries of the data.
FILL = 4

Rows = tuple[Matrix, Array]  # and the weight of each


class Conditioning(NamedTuple):
    is_ill: bool
    coordinates: Coordinates | None = None  # those that mend it, unless they would fill a sparse model


class Factor(NamedTuple):
    """The data's `columns`, divided by their `lengths` and multiplied by `inverse`, are orthonormal."""

    lengths: Array  # of all the columns
    columns: Array  # those that do not depend on others
    inverse: Array  # upper triangular
    stretch: Array  # the length of each of its columns

    @property
    def is_undecidable(self) -> bool:
        """Exactly dependent columns leave a wide gap above their zero pivots, and high powers leave none."""
        return self.columns.size < self.lengths.size and largest(self.stretch) ** 2 * DEPENDENT > 1


def conditioning_of(evaluator: Evaluator, solved: Solved, point: Point) -> Conditioning:
    """Whether the data is ill-conditioned in the coordinates of a QP, by its multipliers; and better ones.

    Preconditioned coordinates also take their scale from the objective, which may have fallen since.
    """
    task, model = solved.task, solved.problem.model
    if not _can_analyse(task) or not 0 < (size := _size(model)) < np.inf:
        return Conditioning(False)
    is_outgrown = task.coordinates.is_preconditioned and size < task.coordinates.slope / 10
    if not (is_outgrown or _may_hide_a_valley(_rows(task, model, solved, size), solved)):
        return Conditioning(False)
    return Conditioning(True, preconditioned_at(evaluator, point, solved))


def preconditioned_at(evaluator: Evaluator, point: Point, solved: Solved) -> Coordinates | None:
    """With the multipliers of the last QP that was `solved`. None if they would fill a sparse model."""
    task = evaluator.task.transformed(evaluator.task.coordinates.plain)
    model = evaluator.on(task).linearise(task.program.regular(point.sweep), 0.0)
    if not 0 < (size := _size(model)) < np.inf:
        return None
    factor = _factored(blocks := _rows(task, model, solved, size))
    return None if factor is None else _coordinates(task.coordinates, point.x, blocks, factor, size)


def _may_hide_a_valley(blocks: list[Rows], solved: Solved) -> bool:
    if (factor := _factored(blocks)) is None or largest(factor.stretch) <= WELL_CONDITIONED:
        return False
    return not (solved.is_stationary and _hides_nothing(factor, solved))


def _can_analyse(task: Task) -> bool:
    """It takes a dense factorisation, of rows that are formulas of the variables themselves."""
    n, structure, steps = task.program.n, task.structure, task.program.steps
    if n == 1 or (n > LONG_ROW and not task.is_convex) or task.is_opaque or task.program.recursive:
        return False
    height = sum([step.shape[0] * step.shape[1] for step, needed in zip(steps, structure.needed) if needed])
    if task.polyhedron.free and not (structure.kinked or structure.curved):
        return False
    is_lifted = structure.width > n or any(long.size for long in structure.long_arguments)
    return not is_lifted and (height + 30 * n) * n**2 / BLAS < LONGEST / 10


def _size(model: LocalModel) -> float:
    """That of the objective, or of its nonlinear terms if those cancel in it."""
    program, sweep = model.program, model.sweep
    adjoint = program.adjoints(sweep.slopes, objective_seed(sweep))[1]
    terms = np.abs(finite(adjoint * sweep.tape))
    sizes = [
        terms[step.results].sum() for step, flat in zip(program.steps, model.structure.linear) if not flat
    ]
    steepest = largest(np.abs(model.basis.slopes(adjoint[: program.n])))
    return float(max([abs(sweep.outputs[0]), *sizes]) or steepest)


def _rows(task: Task, model: LocalModel, solved: Solved, size: float) -> list[Rows]:
    """The data and the linear constraints, in units. Each row is weighted by how it moves the merit."""
    found = _data_rows(model, solved.problem.seed, size)
    if not task.polyhedron.free:
        limits = _constraint_rows(task, model.sweep.tape[: task.program.n], solved.forces, size)
        found += [(model.basis.columns(rows), weights) for rows, weights in limits]
    return found


def _data_rows(model: LocalModel, seed: Array, size: float) -> list[Rows]:
    """The arguments of the kinks and the curved terms."""
    program, sweep, structure = model.program, model.sweep, model.structure
    arguments, tape = row_sensitivity(program, sweep, seed)
    found = []
    for number, step in enumerate(program.steps):
        if not structure.needed[number] or structure.linear[number]:
            continue
        weights = arguments[step.arguments]
        if step.op.curved and step.shape[0] == 1:
            for _, _, second in step.op.curvature(sweep.arguments[number], sweep.tape[step.results]):
                weights = weights + np.sqrt(size * np.abs(finite(tape[step.results] * second)))
        found.append((model.arguments[number], finite(weights)))
    return found


def _constraint_rows(task: Task, x: Array, forces: tuple[Array, Array], size: float) -> list[Rows]:
    """A row limits a step by its slack, and a box by its width. One that holds the point is steep.

    How large its multiplier is does not count: in a degenerate model those span twenty digits.
    """
    polyhedron, plain = task.polyhedron, task.coordinates.plain
    distances = plain.distances(x)
    holds = np.abs(forces[1]) * distances > size / STEEP**2
    weights = holds * size / distances + finite(size / (polyhedron.upper - polyhedron.lower))
    found = [(diagonal(np.ones(x.size), x.size**2 < TINY), weights)]
    if polyhedron.general.size:
        rows, limit = polyhedron.matrix[polyhedron.general], polyhedron.limit[polyhedron.general]
        room = np.abs(limit - rows @ x) + row_norms(rows, plain.length * plain.units)
        found.append(
            (rows, size / room + np.minimum(np.abs(forces[0][polyhedron.general]), STEEP * size / room))
        )
    return found


def _factored(blocks: list[Rows]) -> Factor | None:
    """By the Gram matrix, or by a QR factorisation where that has too few digits. Both pivot."""
    matrix = add([gram(rows, weights**2) for rows, weights in blocks], dense=True)
    lengths, n = np.sqrt(matrix.diagonal()), len(matrix)
    if not 0 < largest(lengths) < np.inf:
        return None
    divisors = lengths + (lengths == 0)
    triangle, order, rank, _ = lapack.dpstrf(
        matrix / divisors / divisors[:, None], DEPENDENT * WELL_CONDITIONED
    )
    order = order - 1
    if rank < np.count_nonzero(lengths):
        data = np.vstack([to_dense(scaled(*block)) for block in blocks] + [np.zeros((n, n))]) / divisors
        triangle = linalg.qr(data, mode="r", check_finite=False)[0][:n]
        triangle, order = linalg.qr(triangle, mode="r", pivoting=True, check_finite=False)
        rank = np.count_nonzero(np.abs(triangle.diagonal()) > DEPENDENT)
    is_upper = np.arange(rank)[:, None] <= np.arange(rank)
    inverse = lapack.dtrtri(triangle[:rank, :rank] * is_upper)[0]
    return Factor(lengths, order[:rank], inverse, row_norms(inverse.T))


def _hides_nothing(factor: Factor, solved: Solved) -> bool:
    """Whether the QP's residual, with its rounding, is small along the valleys too."""
    wanted, columns = solved.tolerances, factor.columns
    residual = solved.solution.residual[columns] / factor.lengths[columns]
    rounding = EPS * wanted.sizes[columns] / factor.lengths[columns]
    slopes = np.abs(residual @ factor.inverse) + rounding @ np.abs(factor.inverse)
    return bool(slopes @ slopes <= (wanted.tol / SAFETY) ** 2) and not factor.is_undecidable


def _coordinates(
    plain: Coordinates, x: Array, blocks: list[Rows], factor: Factor, size: float
) -> Coordinates | None:
    """Each changes the model by about its `size`, or else moves a variable by its distance."""
    is_weak, n = factor.stretch**2 > WELL_CONDITIONED, x.size
    height = sum(rows.shape[0] for rows, _ in blocks)
    nonzeros = sum(np.count_nonzero(entries(rows)) for rows, _ in blocks)
    if np.count_nonzero(is_weak) > max(LONG_ROW, FILL * nonzeros / height):
        return None
    own = np.where(is_weak, factor.inverse, np.eye(is_weak.size))
    matrix, inverse, places = np.eye(n), np.eye(n), np.ix_(factor.columns, factor.columns)
    matrix[places], inverse[places] = own, lapack.dtrtri(own)[0]
    steps = np.where(factor.lengths > 0, size * plain.units / factor.lengths, plain.distances(x))
    dense = favours_dense(int(np.count_nonzero(matrix)), n, n)
    basis = Basis(plain.units, stored(steps[:, None] * matrix, dense), stored(inverse / steps, dense))
    return plain._replace(
        basis=basis, x=x, length=1.0, slope=size, made_from=plain, is_undecidable=factor.is_undecidable
    )
