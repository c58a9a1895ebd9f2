"""The subdifferential as a set."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lipopt import _triangle
from lipopt._errors import DomainError, ModelError, OptionError
from lipopt._matrices import Array
from lipopt.expr import graph
from lipopt.expr.compiler.program import NUDGE
from lipopt.expr.data import Shape, from_parts, shaped, to_array, to_number
from lipopt.expr.node import Node, VariableNode
from lipopt.expr.subdifferential import hull
from lipopt.expr.subdifferential.branches import TieModel, Unlisted
from lipopt.expr.subdifferential.probe import Probe
from lipopt.expr.subdifferential.restriction import held, restricted
from lipopt.expr.subdifferential.ties import Ties

# These are shares of the size of the terms that sum to a subgradient.
SAME_VERTEX = 1e-13  # rounding
SAME_NEARBY = 1e-9  # the drift of a smooth gradient between points a NUDGE apart, with room for curvature
MEMBERSHIP = 1e-9
# The shares of epsilon at which the ball is probed. Its rim holds the extreme subgradients of a convex
# function.
RADII = (1.0, 0.5)


class Subdifferential:
    """A convex set of subgradients, as `expr.subdifferential(x)` returns it.

    Example:
        >>> x = lo.Variable(2, value=[0, 3])
        >>> found = lo.norm1(x).subdifferential(x)
        >>> found.exact, sorted(found.vertices.tolist())
        (True, [[-1.0, 1.0], [1.0, 1.0]])
        >>> found.min_norm(), found.contains([0.5, 1])
        (array([0., 1.]), True)
    """

    def __init__(self, vertices: Array, shape: Shape, exact: bool, size: float, probe: Probe | None) -> None:
        self._vertices, self._shape, self._exact, self._size, self._probe = (
            vertices,
            shape,
            exact,
            size,
            probe,
        )

    @property
    def vertices(self) -> Array:
        """The extreme points, a flat row each."""
        return self._vertices.copy()

    @property
    def exact(self) -> bool:
        """Whether the hull of the vertices is known to be the whole set. If not, it is a part of it."""
        return self._exact

    def min_norm(self) -> Any:
        """The shortest vector, shaped like the variable. Its negative points down the steepest slope."""
        vertices = self._mirrored(self._vertices)
        shortest = hull.shortest_weights(vertices) @ vertices
        noise = SAME_VERTEX * np.abs(vertices).max(axis=0)
        shortest = np.where(np.abs(shortest) <= noise, 0.0, shortest)
        return shaped(from_parts(shortest) if self._is_complex() else shortest, self._shape)

    def _is_complex(self) -> bool:
        return math.prod(self._shape) < self._vertices.shape[1]

    def _is_symmetric(self) -> bool:
        return math.prod(self._shape) > self._vertices.shape[1]

    def _mirrored(self, slopes: Array) -> Array:
        """Slopes by the triangle of a symmetric variable as flat matrices, in which lengths are measured."""
        if not self._is_symmetric():
            return slopes
        places = _triangle.places(self._shape).ravel()
        return (slopes / np.bincount(places))[..., places]

    @np.errstate(all="ignore")
    def contains(self, g: Any, tol: float | None = None) -> bool:
        """Whether `g` lies within the distance `tol` of the set. The default is 1e-9 of the gradients' size.

        An inner approximation looks for more subgradients towards `g` before it says no.
        """
        point = to_array(g, "The vector g", allow_complex=self._is_complex())
        if self._is_complex() and (point.shape == self._shape or point.dtype == complex):
            point = np.append(point.real, point.imag)
        if point.shape not in ((), self._shape, self._vertices.shape[1:]) or (
            point.ndim == 0 and point != 0 and self._vertices.shape[1] > 1
        ):
            raise ModelError(
                f"The vector g has shape {point.shape}, but the variable has shape {self._shape}."
            )
        reach = MEMBERSHIP * self._size if tol is None else _distance(tol, "tol")
        if self._is_symmetric() and point.shape == self._shape:
            whole = point.ravel()
            target = np.bincount(_triangle.places(self._shape).ravel(), whole)
        else:
            target = np.broadcast_to(point.ravel(), self._vertices.shape[1:])
            whole = self._mirrored(target)
        points = (
            self._vertices if self._probe is None else self._probe.approach(self._vertices, target, reach)
        )
        return hull.distance(self._mirrored(points), whole) <= reach + SAME_VERTEX * self._size

    __contains__ = contains

    def __repr__(self) -> str:
        count = len(self._vertices)
        kind = "exact" if self._exact else "inner approximation"
        rows = np.array2string(self._vertices, precision=6, suppress_small=False, threshold=48)
        return f"Subdifferential ({kind}) with {count} {'vertex' if count == 1 else 'vertices'}:\n{rows}"


def _distance(value: Any, name: str) -> float:
    distance = to_number(value, name)
    if distance < 0:
        raise OptionError(f"{name} is a distance, so it cannot be {value}. Use 0 or more.")
    return distance


def _has_no_cusp(model: TieModel, gradients: Array, noise: float) -> bool:
    """Whether every branch that may be active on a cusp has its gradient in the hull of `gradients`."""
    try:
        possible = hull.distinct(model.gradients(cusps=True))
    except Unlisted:
        return False
    known = {row.tobytes() for row in gradients + 0.0}
    return all(row.tobytes() in known or hull.distance(gradients, row) <= noise for row in possible)


def _listed(ties: Ties, noise: float) -> tuple[Array, bool]:
    """The gradients of the branches that are known to be active, and whether they span the whole set."""
    if ties.opaque or ties.round:
        raise Unlisted
    model = TieModel(ties)
    gradients = model.gradients()
    return gradients, model.continuous and (not model.curved or _has_no_cusp(model, gradients, noise))


def _clarke(
    probe_at: Callable[[tuple[float, ...]], Probe], x: Array, ties: Ties, noise: float
) -> tuple[Array, bool, Probe | None]:
    """Subgradients at `x`, whether they span the whole set, and the probe that can find more."""
    try:
        return *_listed(ties, noise), None
    except Unlisted:
        # A tangent cannot settle a `where` whose condition is flat, but a step can.
        stepping = ties.opaque or ties.conditional
        probe = probe_at((NUDGE * (np.abs(x).max() or 1.0) if stepping else 0.0,))
        return probe.survey(), x.size == 1 and not stepping, probe  # a line has only two sides


@np.errstate(all="ignore")
def subdifferential_at(scalar: Node, x: VariableNode, epsilon: float) -> Subdifferential:
    """The set of a scalar node by `x`, at the values of the variables."""
    radius, point = _distance(epsilon, "epsilon"), x._flat().copy()
    [root] = held([scalar], [x])
    program = restricted([root], [x])
    probe_at = partial(Probe, root, x, point, program=program)
    ties = Ties(program, point)
    if not np.isfinite(ties.sweep.outputs[0]):
        raise DomainError(
            f"{scalar} is {ties.sweep.outputs[0]} here, so it has no subdifferential. Move {x}."
        )
    sizes = ties.gradient_sizes()
    points, exact, probe = _clarke(probe_at, point, ties, SAME_VERTEX * float(np.linalg.norm(sizes)))
    same = SAME_NEARBY if probe is not None and (ties.opaque or ties.conditional) else SAME_VERTEX
    if radius:
        exact, probe = False, probe_at(tuple(radius * share for share in RADII))
        points = np.vstack([points, probe.survey()])
    if not len(points) or not np.isfinite(points).all():
        raise DomainError(f"{scalar} has no finite slope here, so it has no subdifferential. Move {x}.")
    sizes = np.maximum(sizes, np.abs(points).max(axis=0))
    size = float(np.linalg.norm(sizes))
    if probe is not None:
        points = np.vstack([points, probe.approach(points, np.zeros(point.size), SAME_VERTEX * size)])
    shape = graph.as_created([x])[0]._shape
    return Subdifferential(hull.extreme_points(points, same * sizes), shape, exact, size, probe)
