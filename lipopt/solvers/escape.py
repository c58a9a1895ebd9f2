"""Looking past a stationary point, which may be a maximum, a saddle or a tie with a better branch."""

from collections.abc import Callable

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.ops.kinks import Where
from lipopt.solvers.gateway import Gateway, Point
from lipopt.solvers.loop import Run, Source, descend

# The value is probed both ways along this many random directions, at these shares of a natural step.
DIRECTIONS, RADII = 2, (1e-6, 1e-4, 1e-2)
# Where the model may hide descent, the solver restarts from each side at these (distance, searches). Opposite
# sides take opposite branches of every tied kink. A saddle needs the wider start, and longer to show.
RESTARTS = ((1e-5, 2), (1e-2, 6))
SEED = 7
# A `where` is at its boundary, and jumps there, if its condition and the gap between its branches are these
# shares of what they change by over the widest probe.
AT_BOUNDARY, APART = 1e-5, 1e-3


def _directions(point: Point, distances: Array, count: int, attempt: int) -> Array:
    draws = np.random.default_rng([SEED, attempt]).standard_normal((count, point.x.size))
    return draws * distances


def probe(gateway: Gateway, point: Point, distances: Array, margin: float, attempt: int) -> Point | None:
    """The best nearby point, if its merit is lower by more than `margin`."""
    polyhedron, best = gateway.task.polyhedron, point
    for direction in _directions(point, distances, DIRECTIONS, attempt):
        for shift in np.outer([*RADII, *(-radius for radius in RADII)], direction):
            x = polyhedron.clip(point.x + shift)
            if polyhedron.holds(x, gateway.natural_step):
                best = min(best, gateway.evaluate(x), key=lambda each: each.merit)
    return best if best.merit < point.merit - margin else None


def restart(
    run: Run,
    point: Point,
    distances: Array,
    margin: float,
    attempt: int,
    source_at: Callable[[float], Source],
) -> Point | None:
    """A better point, reached by a few iterations from a shifted start. `source_at` takes the shift's size."""
    gateway = run.gateway
    for direction, (radius, budget) in zip(_directions(point, distances, len(RESTARTS), attempt), RESTARTS):
        for shift in (radius * direction, -radius * direction):
            x = gateway.task.polyhedron.project(point.x + shift, gateway.natural_step, gateway.cascade)
            if x is None or (start := gateway.evaluate(x)).merit == np.inf:
                continue
            found = gateway.weigh(descend(run, source_at(radius), start, budget).point)
            if found.merit < gateway.weigh(point).merit - margin:
                return found
    return None


def find_jump(gateway: Gateway, point: Point, distances: Array) -> str | None:
    """A message, if `point` lies on a boundary across which a `where` jumps."""
    steps = [number for number, step in enumerate(gateway.program.steps) if isinstance(step.op, Where)]
    if not steps:
        return None
    away = gateway.evaluate(point.x + max(RADII) * distances * gateway.program.tangent(point.x)).sweep
    for number in steps:
        (c, a, b), (dc, da, db) = (
            point.sweep.arguments[number],
            away.arguments[number] - point.sweep.arguments[number],
        )
        jumps = (np.abs(c) <= AT_BOUNDARY * np.abs(dc)) & (
            np.abs(a - b) > APART * np.abs(np.nan_to_num(da - db))
        )
        for first in np.flatnonzero(jumps)[:1]:
            return (
                f"Stopped at a jump: a `where` is on its boundary, and its branches are {a[first]:.6g} and "
                f"{b[first]:.6g} there. A discontinuous model has no subgradient at a jump. Make the branches "
                "meet, or solve each side separately with its condition as a constraint."
            )
    return None
