"""From an objective and constraints to a solver's task, and from its multipliers back."""

import copy
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np

from lipopt._errors import ModelError
from lipopt._matrices import NONE, Array, Matrix, empty, finite, largest, row_norms
from lipopt.expr import build, graph, packing
from lipopt.expr.atoms import elementwise
from lipopt.expr.comparisons import Constraint, Semidefinite
from lipopt.expr.compiler.program import Program
from lipopt.expr.expression import Compound, Expression
from lipopt.expr.leaves import Parameter, Variable
from lipopt.expr.node import AFFINE, Node
from lipopt.expr.ops.linear import SparseMap
from lipopt.local.structure import affine_jacobian, bulky_outputs
from lipopt.solvers.polyhedron import Polyhedron
from lipopt.solvers.run import too_large
from lipopt.solvers.task import Task

NAMED = 5  # the flat variables that a message names
ORDINARY = 1e3  # a point is of ordinary size up to this many times the model's largest constant


def _largest_constant(rows: Matrix, constants: Array) -> float:
    """Among each row's constant over its coefficients. It is at least 1."""
    sizes = row_norms(rows) if constants.size else constants
    return _largest_finite(constants[sizes > 0] / sizes[sizes > 0])


def _largest_finite(values: Array) -> float:
    return float(largest(np.abs(finite(values)), 1.0))


def in_pieces(flat: Array, nodes: Sequence[Node]) -> Iterator[tuple[Node, Array]]:
    """Each node, with its part of a vector that holds them in turn."""
    end = 0
    for node in nodes:
        yield node, flat[end : (end := end + node._size)]


def _joined(parts: Sequence[Expression]) -> Expression:
    size = sum(part._size for part in parts)
    return build.node(SparseMap(np.arange(size)), tuple(parts), (size,))


def _is_equality(constraint: Constraint) -> bool:
    return constraint._relation == "=="


class Model(NamedTuple):
    """What is compiled. The leaves are real, and in the order of their creation."""

    objective: Expression
    sign: float
    constraints: Sequence[Constraint]
    variables: list[Variable]
    parameters: Sequence[Parameter] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        """As one graph, whose shared parts stay shared. So another process compiles the same program."""
        constraints = list(dict.fromkeys(self.constraints))
        sides = [{k: v for k, v in vars(each).items() if isinstance(v, Expression)} for each in constraints]
        packed = packing.pack([self.objective, *(side for each in sides for side in each.values())])
        outlines = [(type(each), each._relation, list(own)) for each, own in zip(constraints, sides)]
        return _unpacked_model, (packed, outlines, self.sign, self.variables, self.parameters)


def _unpacked_model(packed: packing.Packed, outlines: list[Any], sign: float, *leaves: Any) -> Model:
    roots = iter(packing.unpack(packed, Compound))
    objective, constraints = next(roots), []
    for kind, relation, names in outlines:
        constraints.append(object.__new__(kind))
        vars(constraints[-1]).update({name: next(roots) for name in names}, _relation=relation)
    return Model(objective, sign, constraints, *leaves)


class Lowered:
    """A compiled problem. It is made once, and `at` gives a copy with the parameters' values of one solve."""

    def __init__(
        self,
        objective: Expression,
        sign: float,
        constraints: Sequence[Constraint],
        variables: list[Variable],
        parameters: Sequence[Parameter] = (),
    ) -> None:
        self.sign, self.variables, self.parameters = sign, variables, parameters
        self.values: dict[int, Array] = {}  # by id. A parameter that is not here has its present value.
        self.last: tuple[Array, Any] | None = None  # the last answer, and its multipliers
        self.integer = np.concatenate([np.zeros(0, dtype=bool), *(each._integer for each in variables)])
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
        self.matrix_shifts: dict[Constraint, Parameter] = {
            c: c._new_shift() for c in distinct if isinstance(c, Semidefinite)
        }
        self.excesses: list[Expression] = []  # of the nonlinear inequalities, and of the equations
        shifts = []
        for equality, penalty in ((False, elementwise.pos), (True, elementwise.abs)):
            if group := [self._excess_of(c) for c in self.nonlinear if _is_equality(c) == equality]:
                self.excesses.append(excess := _joined(group))
                shifts.append(Parameter(excess._shape, name="shift", value=0.0))
                self.roots.append(penalty(excess + shifts[-1]))
        self.program = Program(self.roots, variables)
        inputs = self.program.input_nodes
        self._starts = dict(zip(map(id, inputs), np.cumsum([0, *(node._size for node in inputs)])))
        self._duals = np.concatenate([np.zeros(0, dtype=int), *map(self.places_of, shifts)])
        self._matrix_places = np.concatenate([NONE, *map(self.places_of, self.matrix_shifts.values())])
        program, wiring = self.program, self.program.wiring
        bounds = _largest_finite(np.concatenate([program.lower, program.upper]))
        with np.errstate(all="ignore"):
            self._largest = max(
                bounds, _largest_constant(wiring.matrix, wiring.offset)
            )  # whatever the parameters
        read = graph.leaves_of([*inputs, *self.program.parameter_matrices.values()])[1]
        self.in_program = set(map(id, read))  # the parameters that are not only in linear rows

    def _excess_of(self, constraint: Constraint) -> Expression:
        if isinstance(constraint, Semidefinite):
            return constraint._shifted(self.matrix_shifts[constraint])
        return constraint._excess

    def places_of(self, shift: Parameter) -> Array:
        """Where the program's inputs hold a parameter that is added to an expression of the variables."""
        return self._starts[id(shift)] + np.arange(shift._size)

    def _linear_program(self) -> Program | None:
        if not self.linear:
            return None
        return Program([_joined([c._excess for c in self.linear])], self.variables, families=False)

    def at(self, values: Sequence[Array]) -> Self:
        """A copy for these flat values of the parameters, which must not change."""
        made = copy.copy(self)
        made.values, made.last = dict(zip(map(id, self.parameters), values)), None
        return made

    def leaves_at(self, x: Array) -> dict[int, Array]:
        """The values of the parameters and the variables, as `graph.evaluate` takes them."""
        return self.values | {id(variable): value for variable, value in in_pieces(x, self.variables)}

    def task(self) -> Task:
        program = self.program.bound(self.values)
        return Task(program, self._polyhedron(program), self._duals, self.sign, self._matrix_places)

    def _polyhedron(self, program: Program) -> Polyhedron:
        matrix, limit = empty(0, program.n), np.zeros(0)
        if self._rows is not None:
            rows = self._rows.bound(self.values)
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
        is_equal = np.array([_is_equality(c) for c in self.linear], dtype=bool).repeat(sizes)
        ordinary = ORDINARY * max(
            self._largest, _largest_finite(program.inputs), _largest_constant(matrix, limit)
        )
        return Polyhedron(program.lower, program.upper, matrix, limit, is_equal, ordinary=ordinary)

    def store_point(self, x: Array) -> None:
        for variable, (_, value) in zip(self.variables, in_pieces(x, self.variables)):
            variable._value = value.reshape(variable._shape).copy()

    def flat_variables(self, positions: Array) -> str:
        ends, names = np.cumsum([variable._size for variable in self.variables]), []
        for position, number in zip(positions[:NAMED], np.searchsorted(ends, positions, side="right")):
            variable = self.variables[number]
            names.append(f"`{variable._name}`{entry_of(variable, position - ends[number] + variable._size)}")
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
    shape = constraint._excess._shape if isinstance(constraint, Semidefinite) else constraint.shape
    return constraint, at_entry(position % int(np.prod(shape)), shape)


def entry_of(variable: Variable, position: int) -> str:
    """Words for an entry of a variable's part of the flat vector."""
    made = graph.as_created([variable])[0]
    if made._op is None:
        return at_entry(position, variable._shape)
    return at_entry(int(np.argmax(made._op.index == position)), made._shape)


def at_entry(position: int, shape: tuple[int, ...]) -> str:
    index = tuple(int(i) for i in np.unravel_index(position, shape))
    return f" at entry {index[0] if len(index) == 1 else index}" if index else ""
