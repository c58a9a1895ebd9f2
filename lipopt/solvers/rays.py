"""Signs that a model improves without end: a ray, or a descent that passes the horizon."""

import math
from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, anywhere, largest
from lipopt.local.sizes import objective_seed, output_sizes
from lipopt.solvers.evaluator import Point
from lipopt.solvers.polyhedron import Polyhedron
from lipopt.solvers.task import Task

# A direction comes from a QP, and is right to this share of its largest entry.
ERROR = 1e-9
# The objective must fall by this share of its terms, through entries that are this share of the largest.
CLEARLY = 1e-5
STRETCH = 1e30  # so far along, the model's constants no longer count
# A descent has gone far once its point, or the fall in its value, is this many times the start's.
FAR_POINT, FAR_VALUE = 1e18, 1e60


class Horizon(NamedTuple):
    size: float = math.inf
    depth: float = math.inf

    def is_passed(self, point: Point) -> bool:
        return point.fun < -self.depth or anywhere(np.abs(point.x) > self.size)

    def beyond(self, size: float, value: float = 0.0) -> "Horizon":
        """One that lies well beyond points of this `size` and `value`."""
        return Horizon(max(self.size, FAR_POINT**0.5 * size), max(self.depth, FAR_VALUE**0.5 * abs(value)))


def horizon_of(start: Point) -> Horizon:
    return Horizon(FAR_POINT * largest(np.abs(start.x), 1.0), FAR_VALUE * max(abs(start.fun), 1.0))


def _cleaned(d: Array, units: Array, share: float) -> tuple[Array, Array]:
    """`d` without the entries below this share of its largest, and the error of those that stay."""
    doubt = share * np.abs(d / units).max() * units
    moving = np.abs(d) > doubt
    return d * moving, doubt * moving


def _room_along(polyhedron: Polyhedron, x: Array, d: Array, units: Array) -> float:
    """How many times `d` can be taken before it meets a bound or a linear constraint."""
    d, doubt = _cleaned(d, units, ERROR)
    moving = d != 0
    room = (np.where(d > 0, polyhedron.upper, polyhedron.lower) - x)[moving] / d[moving]
    if polyhedron.general.size:
        rates = polyhedron.matrix @ d
        rates = np.where(polyhedron.is_equal, np.abs(rates), rates)
        rising = rates > abs(polyhedron.matrix) @ doubt
        room = np.append(room, np.abs(polyhedron.limit - polyhedron.matrix @ x)[rising] / rates[rising])
    return float(room.min(initial=np.inf))


def is_ray(task: Task, x: Array, d: Array, units: Array) -> bool:
    """Whether a convex model that holds at any point is unbounded along `d`."""
    if task.least.value > -np.inf or _room_along(task.polyhedron, x, d, units) < np.inf:
        return False
    program, (far, doubt) = task.program, _cleaned(STRETCH * d, units, ERROR)
    sweep = program.forward(x + far)
    if not (sweep.outputs <= output_sizes(program, sweep, doubt))[1:].all():
        return False
    far = x + _cleaned(far, units, CLEARLY)[0]
    sweep = program.forward(far)
    return bool(sweep.outputs[0] < -CLEARLY * output_sizes(program, sweep, np.abs(far), with_values=True)[0])


def has_left_along_a_ray(task: Task, start: Point, point: Point) -> bool:
    """Whether the long moves of a convex model's descent are one. Its short ones can make it crawl."""
    if not task.is_convex or task.polyhedron.is_ordinary(way := point.x - start.x):
        return False
    units = task.coordinates.natural_step
    return is_ray(task, point.x, _cleaned(way, units, CLEARLY)[0], units)


def room_beyond(task: Task, start: Point, far: Point, horizon: Horizon) -> float:
    """How much further a descent that has passed the horizon could go, in lengths of its way so far."""
    if far.fun > start.fun:  # the constraints led there
        return 0.0
    if not far.feasible:
        return math.inf
    d = far.x - start.x
    if far.fun < -horizon.depth:  # the point need not be far, so only the moves that made the fall count
        falls = np.abs(far.gradient(objective_seed(far.sweep)) * d)
        d = d * (task.polyhedron.coupled | ~(falls < CLEARLY * largest(falls)))
    room = _room_along(task.polyhedron, far.x, d, task.coordinates.natural_step)
    # A convex model may also fall for ever along a curve, so it is followed only so far.
    is_followed = room == math.inf and task.is_convex and largest(np.abs(far.x)) < FAR_POINT**3
    # The way so far includes the small moves of bounded variables, which are no part of a ray.
    ways = d, _cleaned(d, task.coordinates.natural_step, ERROR)[0]
    return 0.0 if is_followed and all(_turns_back(task, far.x, way) for way in ways) else room


def _turns_back(task: Task, x: Array, d: Array) -> bool:
    """Whether, far beyond `x` along `d`, the objective has clearly risen or a constraint is broken."""
    program, far = task.program, x + STRETCH * d
    sweep = program.forward(task.polyhedron.clip(far))
    rises = np.append(sweep.outputs[0] - program.forward(x).outputs[0], sweep.outputs[1:])
    return bool((rises > CLEARLY * output_sizes(program, sweep, np.abs(far), with_values=True)).any())
