"""Faults that void a model's subgradients as evidence: a jump, or a wrong one from the user's function."""

import numpy as np

from lipopt._matrices import EPS, Array
from lipopt.expr.ops.kinks import Where
from lipopt.expr.ops.round import UserFunction
from lipopt.solvers.evaluator import Evaluator, Point
from lipopt.solvers.merit import Merit

# A `where` is compared with a point this share of the distances away.
AWAY = 1e-2
# It is at its boundary if its condition is this share of what it changes by over that distance. It jumps
# there if the gap between its branches, as such a share, is larger by the second figure. At a kink they are
# equal.
AT_BOUNDARY, APART = 1e-3, 10.0
# Slopes are compared with values from one to two of these shares of the distances away, on two rays each.
# Noise spoils only the near test, and wiggles only the far one, so a fault must show in all.
DISTANCES = (1e-2, 1e-2, 1e-4, 1e-4)
# The change in value may miss the slopes' range by this share of a typical change, and by this many
# roundings.
MISMATCH, ROUNDINGS = 0.05, 1e4
SEED = 11

WRONG_SUBGRADIENT = (
    "The subgradient that your function returns does not match the change in its values near this point, "
    "so it is no evidence of a minimum. Check it against finite differences, or write the function with "
    "lipopt's atoms."
)


def audit(evaluator: Evaluator, merit: Merit, point: Point, distances: Array) -> str | None:
    """The fault at `point`, in words, if there is one."""
    return _jump(evaluator, merit, point, distances) or _wrong_subgradient(evaluator, merit, point, distances)


def _jump(evaluator: Evaluator, merit: Merit, point: Point, distances: Array) -> str | None:
    program, sweep = evaluator.program, point.sweep
    used = {number: np.zeros(0) for number, step in enumerate(program.steps) if isinstance(step.op, Where)}
    if not used:
        return None

    def note(number: int, weight: Array, _: Array) -> None:
        if number in used:
            used[number] = weight != 0

    program.wiring.backward(program.steps, program.regular(sweep).slopes, merit.seed, note)
    away = evaluator.sweep(point.x + AWAY * distances * program.tangent(point.x))
    for number, matters in used.items():
        c, a, b = sweep.arguments[number]
        dc, da, db = np.nan_to_num(away.arguments[number] - sweep.arguments[number])
        apart = np.abs(a - b) > APART * AT_BOUNDARY * np.abs(da - db) + ROUNDINGS * EPS * np.abs(a)
        for first in np.flatnonzero(matters & (np.abs(c) < AT_BOUNDARY * np.abs(dc)) & apart)[:1]:
            return (
                f"Stopped at a jump: a `where` is on its boundary, and its branches are {a[first]:.6g} and "
                f"{b[first]:.6g} there. A discontinuous model has no subgradient at a jump. Use "
                'method="global", which solves across jumps, or make the branches meet.'
            )
    return None


def _wrong_subgradient(evaluator: Evaluator, merit: Merit, point: Point, distances: Array) -> str | None:
    if not any(isinstance(step.op, UserFunction) for step in evaluator.program.steps):
        return None
    polyhedron, random = evaluator.task.polyhedron, np.random.default_rng(SEED)
    for share in DISTANCES:
        shift = (
            share * distances * random.uniform(0.5, 1.0, point.x.size) * random.choice([-1, 1], point.x.size)
        )
        shift = np.where(polyhedron.clip(point.x + 2 * shift) == point.x + 2 * shift, shift, -shift)
        near, far = (evaluator.evaluate(point.x + times * shift) for times in (1, 2))
        if max(near.fun, far.fun) == np.inf:
            return None
        terms = np.array([near.gradient(merit.seed), far.gradient(merit.seed)]) * (far.x - near.x)
        room = MISMATCH * np.linalg.norm(terms, axis=1).max() + ROUNDINGS * EPS * abs(merit(near))
        if terms.sum(axis=1).min() - room <= merit(far) - merit(near) <= terms.sum(axis=1).max() + room:
            return None
    return WRONG_SUBGRADIENT
