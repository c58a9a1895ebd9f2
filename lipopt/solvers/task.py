"""What a solver is given: a compiled model with its parameters' values, free of expression nodes."""

from dataclasses import dataclass

from lipopt._matrices import Array
from lipopt.expr.compiler.program import Program
from lipopt.solvers.polyhedron import Polyhedron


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

    @property
    def constrained(self) -> bool:
        return bool(self.duals.size) or not self.polyhedron.free
