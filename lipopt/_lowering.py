"""From an objective and constraints to a solver's task, and from its multipliers back."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from lipopt._errors import ModelError
from lipopt._matrices import Array, Matrix, empty, finite, row_norms
from lipopt.expr import build
from lipopt.expr.atoms import elementwise
from lipopt.expr.comparisons import Constraint
from lipopt.expr.compiler.program import Program
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Parameter, Variable
from lipopt.expr.node import AFFINE
from lipopt.expr.ops.linear import SparseMap
from lipopt.local.structure import affine_jacobian, bulky_outputs
from lipopt.solvers.polyhedron import Polyhedron
from lipopt.solvers.run import too_large
from lipopt.solvers.task import Task

NAMED = 5  # the flat variables that a message names
ORDINARY = 1e3  # a point is of ordinary size up to this many times the model's largest constant


def _largest_constant(program: Program, matrix: Matrix, limit: Array) -> float:
    """Among the bounds, the parameters, and each row's constant over its coefficients. It is at least 1."""
    parts = [program.lower, program.upper, program.inputs]
    for rows, constants in ((program.wiring.matrix, program.wiring.offset), (matrix, limit)):
        sizes = row_norms(rows)
        parts.append(constants[sizes > 0] / sizes[sizes > 0])
    return float(np.abs(finite(np.concatenate(parts))).max(initial=1.0))


def _joined(constraints: Sequence[Constraint]) -> Expression:
    parts = tuple(constraint._excess for constraint in constraints)
    size = sum(part._size for part in parts)
    return build.node(SparseMap(np.arange(size)), parts, (size,))


def _is_equality(constraint: Constraint) -> bool:
    return constraint._relation == "=="


class Lowered:
    """A compiled problem. It is made once, and `task()` reads the parameters' values for each solve."""

    def __init__(
        self, objective: Expression, sign: float, constraints: Sequence[Constraint], variables: list[Variable]
    ) -> None:
        self.sign, self.variables = sign, variables
        self.last: tuple[Array, Any] | None = None  # the last answer, and its multipliers
        distinct = [c for c in dict.fromkeys(constraints) if c._excess._size]
        self.linear = [c for c in distinct if c._excess._kind <= AFFINE]
        self._rows = self._linear_program()
        if self._rows is not None:
            # The penalty keeps the expression's structure, which these would lose as a matrix.
            bulky = bulky_outputs(self._rows, [c._excess._size for c in self.linear])
            if bulky.any():
                self.linear = list(compress(self.linear, ~bulky))
                self._rows = self._linear_program()
        linear = set(self.linear)
        self.nonlinear = sorted((c for c in distinct if c not in linear), key=_is_equality)
        self.roots = [objective if sign > 0 else -objective]
        # Each nonlinear constraint is shifted by a zero parameter, whose adjoint is then its multiplier.
        shifts = []
        for equality, penalty in ((False, elementwise.pos), (True, elementwise.abs)):
            if group := [c for c in self.nonlinear if _is_equality(c) == equality]:
                excess = _joined(group)
                shifts.append(Parameter(excess._shape, name="shift", value=0.0))
                self.roots.append(penalty(excess + shifts[-1]))
        self.program = Program(self.roots, variables)
        inputs = self.program.input_nodes
        self._starts = dict(zip(map(id, inputs), np.cumsum([0, *(node._size for node in inputs)])))
        self._duals = np.concatenate([np.zeros(0, dtype=int), *map(self.places_of, shifts)])

    def places_of(self, shift: Parameter) -> Array:
        """Where the program's inputs hold a parameter that is added to an expression of the variables."""
        return self._starts[id(shift)] + np.arange(shift._size)

    def _linear_program(self) -> Program | None:
        return Program([_joined(self.linear)], self.variables, families=False) if self.linear else None

    def task(self) -> Task:
        program = self.program.bound()
        return Task(program, self._polyhedron(program), self._duals, self.sign)

    def _polyhedron(self, program: Program) -> Polyhedron:
        matrix, limit = empty(0, program.n), np.zeros(0)
        if self._rows is not None:
            rows = self._rows.bound()
            with np.errstate(all="ignore"):
                sweep = rows.forward(np.zeros(program.n))
                matrix, limit = affine_jacobian(rows, sweep), -sweep.outputs
            if matrix is None:
                raise too_large()
            for first in np.flatnonzero(~np.isfinite(limit + matrix @ np.zeros(program.n)))[:1]:
                culprit = locate(self.linear, first)[0]
                raise ModelError(
                    f"The coefficients of `{culprit}` are not finite. Check its parameters' values."
                )
        sizes = [c._excess._size for c in self.linear]
        is_equal = np.repeat(np.array([_is_equality(c) for c in self.linear], dtype=bool), sizes)
        ordinary = ORDINARY * _largest_constant(program, matrix, limit)
        return Polyhedron(program.lower, program.upper, matrix, limit, is_equal, ordinary=ordinary)

    def store_point(self, x: Array) -> None:
        start = 0
        for variable in self.variables:
            variable._value = x[start : (start := start + variable._size)].reshape(variable._shape).copy()

    def store_duals(self, multipliers: tuple[Array, Array] | None) -> None:
        for side, group in enumerate((self.linear, self.nonlinear)):
            start = 0
            for constraint in group:
                place = slice(start, start := start + constraint._excess._size)
                constraint.dual_value = multipliers and constraint._shaped(multipliers[side][place])

    def flat_variables(self, positions: Array) -> str:
        ends, names = np.cumsum([variable._size for variable in self.variables]), []
        for position, number in zip(positions[:NAMED], np.searchsorted(ends, positions, side="right")):
            variable = self.variables[number]
            names.append(
                f"`{variable._name}`{at_entry(position - ends[number] + variable._size, variable._shape)}"
            )
        rest = f" and {positions.size - NAMED} more" * (positions.size > NAMED)
        return (
            f"The point is on a plateau: the model is flat in {', '.join(names)}{rest}. If that is not "
            "meant, start where each term has an effect, or keep it there with bounds=."
        )

    def worst_constraint(self, violations: tuple[Array, Array]) -> str:
        joined = np.nan_to_num(np.concatenate(violations))
        constraint, entry = locate([*self.linear, *self.nonlinear], int(joined.argmax()))
        return f"The worst constraint is `{constraint}`{entry}, broken by {joined.max():.3g}."


def locate(constraints: Sequence[Constraint], position: int) -> tuple[Constraint, str]:
    """The constraint that holds this position of the joined entries, and words for its entry."""
    for constraint in constraints:
        if position < constraint._excess._size:
            break
        position -= constraint._excess._size
    return constraint, at_entry(position % int(np.prod(constraint.shape)), constraint.shape)


def at_entry(position: int, shape: tuple[int, ...]) -> str:
    index = tuple(int(i) for i in np.unravel_index(position, shape))
    return f" at entry {index[0] if len(index) == 1 else index}" if index else ""
