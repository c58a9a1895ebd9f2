"""A value that a program's first output cannot go below, from the signs of its parts."""

from lipopt.expr.compiler.program import Program
from lipopt.local.convexity.ranges import Ranges


def least_value(program: Program) -> float:
    """A lower bound within the variables' bounds: zero for an error measure, and often minus infinity."""
    return float(Ranges(program, program.lower, program.upper).rows[0, program.wiring.outputs.start])
