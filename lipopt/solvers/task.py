"""What a solver is given: a compiled model with its parameters' values, free of expression nodes."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lipopt._matrices import NONE, Array
from lipopt.expr.compiler.program import Program, Sweep
from lipopt.expr.ops.products import LeftProduct
from lipopt.expr.ops.user_vector import UserVector
from lipopt.local.basis import Basis
from lipopt.local.convexity import Ranges, is_convex_within, is_sum_of_misfits
from lipopt.local.jacobians import Jacobians
from lipopt.local.least import Least, least_of, only_the_constant
from lipopt.local.structure import Structure, structure_of
from lipopt.solvers.coordinates import Coordinates, StepRows
from lipopt.solvers.polyhedron import Polyhedron
from lipopt.solvers.qp.work import CALL

# The best step for a difference is the root of the noise, and so is its error. Both are allowed this factor.
DIFFERENCE_ERROR = 2.0


@dataclass(frozen=True)
class Task:
    """Minimise the program's first output over the polyhedron, with every other output brought to zero.

    The other outputs are the nonlinear constraints' violations. `duals` are the inputs that shift those
    constraints, whose adjoints are their multipliers. The user's objective is `sign` times the first output.
    """

    program: Program
    polyhedron: Polyhedron
    duals: Array
    sign: float
    matrix_shifts: Array = field(default_factory=NONE.copy)  # the inputs that shift semidefinite constraints
    stated: Program | None = None  # the user's own, if `program` has those constraints scaled
    duals_before: Any = None  # the multipliers of the solve whose answer this one starts from

    @cached_property
    def coordinates(self) -> Coordinates:
        """Until the task is `transformed`, they are the user's variables."""
        ones = np.ones(self.program.n)
        return Coordinates(
            Basis(ones), ones, self.polyhedron.natural_step(), np.ones(self.duals.size), 0 * ones
        )

    def transformed(self, coordinates: Coordinates) -> "Task":
        """The same task in other coordinates. It keeps all that is known and does not depend on them."""
        task = object.__new__(Task)
        vars(task).update(vars(self), coordinates=coordinates)
        if not coordinates.basis.is_same(self.coordinates.basis):
            for name in ("step_rows", "_jacobians"):
                vars(task).pop(name, None)
        return task

    def is_on_the_polyhedron(self, x: Array) -> bool:
        return self.polyhedron.holds(x, self.coordinates.natural_step)

    def unscaled(self) -> "Task":
        """The same task in the user's variables, as it is before a start has been measured."""
        return replace(self)

    @cached_property
    def step_rows(self) -> StepRows:
        return StepRows(self.polyhedron, self.coordinates.basis)

    def jacobians(self, sweep: Sweep) -> Jacobians:
        """They are scaled at the first `sweep` that they are asked for."""
        if "_jacobians" not in (known := vars(self)):
            known["_jacobians"] = Jacobians(self.program, sweep, self.coordinates.basis)
        return known["_jacobians"]

    @cached_property
    def constrained(self) -> bool:
        return bool(self.duals.size) or not self.polyhedron.free

    @cached_property
    def structure(self) -> Structure:
        return structure_of(self.program)

    @property
    def is_opaque(self) -> bool:
        """Whether some op gives a subgradient, and lists no pieces."""
        return bool(self.structure.sampled)

    @cached_property
    def work(self) -> tuple[float, float]:
        """That of a sweep, and of building a local model and its QP, as the QP solvers count theirs."""
        steps = self.program.steps
        numbers = sum([step.op.matrix.size for step in steps if isinstance(step.op, LeftProduct)])
        sweep = 4 * (self.program.wiring.matrix.nnz + numbers) + 5 * CALL * len(steps)
        return sweep, 50 * CALL * (2 + len(steps))

    def without_objective(self) -> "Task":
        """The task of finding a feasible point."""
        outputs = self.program.wiring.outputs
        program = self.program.with_rows_scaled(1.0 * (np.arange(outputs.stop) != outputs.start))
        return replace(self, program=program, sign=1.0, duals_before=None)

    @cached_property
    def _analysis(self) -> tuple[bool, Least | None]:
        """Whether the model is convex, and its least values if the same ranges give them."""
        program, lower, upper = self.program, self.polyhedron.lower, self.polyhedron.upper
        if is_sum_of_misfits(program):
            return True, only_the_constant(program)
        ranges = Ranges(program, lower, upper)
        is_same_box = np.array_equal(lower, program.lower) and np.array_equal(upper, program.upper)
        return is_convex_within(ranges), least_of(program, ranges) if is_same_box else None

    @property
    def is_convex(self) -> bool:
        return self._analysis[0]

    @cached_property
    def is_own_qp(self) -> bool:
        """Whether the direction QP at any point is the model itself."""
        return self.structure.quadratic and self.is_convex

    @cached_property
    def noise(self) -> float:
        """The relative error of the values of a function whose slopes are differences, or zero."""
        return max(
            (step.op.noise for step in self.program.steps if isinstance(step.op, UserVector)), default=0.0
        )

    @property
    def slope_error(self) -> float:
        """The relative error of such slopes, and the share of the distances over which they blur a kink."""
        return DIFFERENCE_ERROR * self.noise**0.5

    @cached_property
    def least(self) -> Least:
        return self._analysis[1] or least_of(self.program)
