"""Rays: directions along which a model stays feasible, and improves without end."""

import numpy as np

from lipopt._matrices import Array
from lipopt.local.sizes import output_sizes
from lipopt.solvers.polyhedron import Polyhedron
from lipopt.solvers.task import Task

# A direction comes from a QP, and is right to this share of its largest entry.
ERROR = 1e-9
# The objective must fall by this share of its terms, through entries that are this share of the largest.
CLEARLY = 1e-5
STRETCH = 1e30  # so far along, the model's constants no longer count


def _cleaned(d: Array, units: Array, share: float) -> tuple[Array, Array]:
    """`d` without the entries below this share of its largest, and the error of those that stay."""
    doubt = share * np.abs(d / units).max() * units
    moving = np.abs(d) > doubt
    return d * moving, doubt * moving


def room_along(polyhedron: Polyhedron, x: Array, d: Array, units: Array) -> float:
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
    if task.least.value > -np.inf or room_along(task.polyhedron, x, d, units) < np.inf:
        return False
    program, (far, doubt) = task.program, _cleaned(STRETCH * d, units, ERROR)
    sweep = program.forward(x + far)
    if not (sweep.outputs <= output_sizes(program, sweep, doubt))[1:].all():
        return False
    far = x + _cleaned(far, units, CLEARLY)[0]
    sweep = program.forward(far)
    return bool(sweep.outputs[0] < -CLEARLY * output_sizes(program, sweep, np.abs(far), with_values=True)[0])


def turns_back(task: Task, x: Array, d: Array) -> bool:
    """Whether, far beyond `x` along `d`, the objective has clearly risen or a constraint is broken."""
    program, far = task.program, x + STRETCH * d
    sweep = program.forward(task.polyhedron.clip(far))
    rises = np.append(sweep.outputs[0] - program.forward(x).outputs[0], sweep.outputs[1:])
    return bool((rises > CLEARLY * output_sizes(program, sweep, np.abs(far), with_values=True)).any())
