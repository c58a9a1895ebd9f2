"""Stationary points that are flat: variables that have no effect there, and step functions."""

import numpy as np

from lipopt._matrices import Array, anywhere
from lipopt.expr.ops.kinks import Where
from lipopt.local.sizes import term_sizes
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.loop import Run
from lipopt.solvers.merit import Merit
from lipopt.solvers.verdict.escape import SEED

# A variable is flat if moving it by this share of the distances, either way, changes nothing.
NEARBY = 1e-2
# Up to this many variables are tried one at a time, if they are not all flat together.
ONE_BY_ONE = 20
# A jump is looked for at these shares of the distances, and must last through this many bisections.
RADII, BISECTIONS = (1e-2, 1e-1, 1.0), 30
BLURRED_BISECTIONS = 6  # differences find a slope once they are near enough to step across the jump

STEP_FUNCTION = (
    "The model is a step function around this point: its slope is zero, yet its value jumps nearby, so a "
    "zero slope is no evidence of a minimum. Write each count or indicator with lo.where and use "
    'method="global", or replace it by a hinge, such as lo.pos(1 + z) for z > 0.'
)


def without_slope(point: Point, distances: Array, margin: float) -> Array:
    """Which variables cannot change the objective by `margin` on the active pieces, to first order."""
    program = point.program
    return term_sizes(program, program.regular(point.sweep))[0] * distances <= margin


def flat_variables(
    evaluator: Evaluator, merit: Merit, point: Point, candidates: Array, distances: Array, margin: float
) -> Array:
    """The `candidates` that have no effect nearby, and that no linear constraint ties to others."""
    polyhedron = evaluator.task.polyhedron
    chosen = (candidates & ~polyhedron.coupled & (polyhedron.lower < polyhedron.upper)).nonzero()[0]
    if not chosen.size:
        return chosen
    draw = np.random.default_rng(SEED).uniform(0.5, 1.0, point.x.size) * np.sign(
        point.program.tangent(point.x)
    )
    # Differences have a wider margin, which a smooth minimum does not rise by so near.
    shifts = (RADII[1] if evaluator.task.noise else NEARBY) * distances * draw

    def is_flat(own: Array) -> bool:
        shift = np.zeros(point.x.size)
        shift[own] = shifts[own]
        return all(
            abs(merit(evaluator.peek(point.x + sign * shift)) - merit(point)) <= margin for sign in (1, -1)
        )

    if is_flat(chosen):
        return chosen
    return chosen[[1 < chosen.size <= ONE_BY_ONE and is_flat(np.array([each])) for each in chosen]]


def is_step_function(run: Run, point: Point, candidates: Array, distances: Array, margin: float) -> bool:
    """Whether the objective changes along the `candidates`, though it has no slope along them on the way."""
    evaluator, task = run.evaluator, run.task
    if not anywhere(candidates) or not (
        task.is_opaque or any(isinstance(s.op, Where) for s in task.program.steps)
    ):
        return False

    def is_level(trial: Point) -> bool:
        return trial.fun < np.inf and bool(without_slope(trial, distances, margin)[candidates].all())

    draws = np.random.default_rng(SEED).standard_normal((len(RADII), point.x.size)) * distances * candidates
    for shift in (sign * radius * draw for radius, draw in zip(RADII, draws) for sign in (1, -1)):
        near, far = point, run.nearest(point.x + shift)
        for _ in range(BLURRED_BISECTIONS if evaluator.task.noise else BISECTIONS):
            if far is None or abs(far.fun - near.fun) <= margin:
                break
            if not is_level(far) or not is_level(middle := evaluator.evaluate((near.x + far.x) / 2)):
                return False
            near, far = (
                (near, middle) if abs(middle.fun - near.fun) >= abs(far.fun - middle.fun) else (middle, far)
            )
        else:
            return True
    return False
