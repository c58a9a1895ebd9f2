"""What a solver is given: a compiled model with its parameters' values, free of expression nodes."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lipopt._matrices import Array, scaled
from lipopt.expr.compiler.program import Program
from lipopt.expr.compiler.wiring import Wiring
from lipopt.expr.ops.user_vector import UserVector
from lipopt.local.convexity import Ranges, is_convex_within
from lipopt.local.least import Least, least_of
from lipopt.local.structure import structure_of
from lipopt.solvers.polyhedron import Polyhedron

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
    duals_before: Any = None  # the multipliers of the solve whose answer this one starts from

    @property
    def constrained(self) -> bool:
        return bool(self.duals.size) or not self.polyhedron.free

    def without_objective(self) -> "Task":
        """The task of finding a feasible point."""
        program, wiring = copy.copy(self.program), self.program.wiring
        kept = np.arange(wiring.outputs.stop) != wiring.outputs.start
        matrix = scaled(wiring.matrix, kept)
        matrix.eliminate_zeros()
        program.wiring = Wiring(matrix, np.where(kept, wiring.offset, 0.0), program.steps, program.n)
        program.cache = {}
        return Task(program, self.polyhedron, self.duals, 1.0)

    @cached_property
    def _analysis(self) -> tuple[bool, Least | None]:
        """Whether the model is convex, and its least values if the same ranges give them."""
        program, lower, upper = self.program, self.polyhedron.lower, self.polyhedron.upper
        ranges = Ranges(program, lower, upper)
        is_same_box = np.array_equal(lower, program.lower) and np.array_equal(upper, program.upper)
        return is_convex_within(ranges), least_of(program, ranges) if is_same_box else None

    @property
    def is_convex(self) -> bool:
        return self._analysis[0]

    @cached_property
    def is_own_qp(self) -> bool:
        """Whether the direction QP at any point is the model itself."""
        return structure_of(self.program).quadratic and self.is_convex

    @cached_property
    def noise(self) -> float:
        """The relative error of the values of a function whose slopes are differences, or zero."""
        return max(
            (step.op.noise for step in self.program.steps if isinstance(step.op, UserVector)), default=0.0
        )

    @property
    def slope_error(self) -> float:
        """The relative error of such slopes, and the share of a natural step over which they blur a kink."""
        return DIFFERENCE_ERROR * self.noise**0.5

    @cached_property
    def least(self) -> Least:
        return self._analysis[1] or least_of(self.program)
