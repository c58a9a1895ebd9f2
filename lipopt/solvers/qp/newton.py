"""The semismooth Newton augmented Lagrangian method (Li, Sun and Toh, 2018), for any direction QP.

With multipliers y and a weight σ, the new multipliers are the projection of y + σ z onto their sets. The
augmented Lagrangian's Newton matrix is B + σ rows.T P' rows, and the projection's derivative P' is zero away
from the tied kinks. So the work follows the unknowns and the ties, and good multipliers save most of it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, middle
from lipopt.solvers.qp.form import QP, Answer
from lipopt.solvers.qp.sets import Derivative
from lipopt.solvers.qp.spectral import Ordered
from lipopt.solvers.qp.systems import NewtonSystems

# The limits of σ, for a QP whose curvature is 1. A spectrum's vectors turn with the step, which spoils a
# Newton step at a smaller σ than a polyhedron's faces do.
FIRST_WEIGHT, FIRST_FOR_SPECTRA, HEAVIEST = 0.1, 0.03, 1e7
# The proximal term's weight times σ. It keeps the Newton matrix regular where the QP is a linear program.
PROXIMAL = 1e-3
# A round ends when its gradient has fallen to this share, or after the second figure's steps.
REDUCTION, MAX_STEPS = 0.1, 50
# After a round of s steps, σ is multiplied by this over s: the harder the round, the less it grows.
GROWTH, SHRINK, MOST_GROWTH = 16.0, 0.5, 6.0
# Rounds without a better answer, after which rounding is taken to have won.
PATIENCE, MAX_ROUNDS = 12, 150
ROUNDING = 1e-13  # a gap below this share of the decrease is closed
# A search along a Newton step ends when at most this share of its slope is left, or after so many trials.
SLOPE_LEFT, SEARCHES = 0.5, 30


class _Trial(NamedTuple):
    """A point of the augmented Lagrangian."""

    w: Array
    shifted: Array  # y + σ z
    y: Array
    derivatives: list[Callable[[], Derivative]]
    boxed: Array  # the same for the bounds
    bounds: Array


class _Round(NamedTuple):
    """The augmented Lagrangian for one weight, and the weight of its proximal term."""

    qp: QP
    weight: float
    proximal: float

    def at(self, w: Array, shifted: Array, boxed: Array) -> _Trial:
        qp = self.qp
        found = [each.project(shifted[run]) for each, run in qp.runs()]
        y = found[0][0] if len(found) == 1 else np.concatenate([np.zeros(0), *(pair[0] for pair in found)])
        inside = (
            np.minimum(np.maximum(boxed, self.weight * qp.lower), self.weight * qp.upper)
            if qp.bounded
            else boxed
        )
        return _Trial(w, shifted, y, [pair[1] for pair in found], boxed, boxed - inside)

    def search(self, start: _Trial, p: Array, slope: float, curvature: float) -> tuple[float, _Trial]:
        """Nearly minimise along p, by false position on the slope, which rises and has no cancellation."""
        along = self.qp.rows @ p
        low, high, t = (0.0, slope), (1.0, np.inf), 1.0
        for _ in range(SEARCHES):
            trial = self.at(
                start.w + t * p, start.shifted + t * self.weight * along, start.boxed + t * self.weight * p
            )
            found = slope + t * curvature + along @ (trial.y - start.y) + p @ (trial.bounds - start.bounds)
            if found <= -1e-3 * slope and (t == 1 or found >= SLOPE_LEFT * slope):
                return t, trial
            # The end that stays has its slope halved (the Illinois rule), or it could stay for ever.
            low, high = (
                ((t, found), (high[0], high[1] / 2)) if found < 0 else ((low[0], low[1] / 2), (t, found))
            )
            t = low[0] + (high[0] - low[0]) * max(low[1] / (low[1] - high[1]), 1e-3)
        return 0.0, trial


def _minimised(
    each: _Round, start: Answer, systems: NewtonSystems, check_time: Callable[[], object]
) -> tuple[_Trial, int]:
    """Newton steps, until the gradient is small beside the change of the multipliers (Rockafellar, 1976)."""
    qp, weight, steps = each.qp, each.weight, 0
    trial = each.at(
        start.w, start.y + weight * (qp.center + qp.rows @ start.w), start.bounds + weight * start.w
    )
    bent, first, last = qp.curvature(trial.w), 0.0, np.inf
    while steps < MAX_STEPS:
        pull = each.proximal * (trial.w - start.w)
        gradient = qp.linear + bent + pull + qp.columns @ trial.y + trial.bounds
        size, first = _length(gradient), first or _length(gradient)
        progress = (_length(trial.y - start.y) + _length(trial.bounds - start.bounds)) / weight + _length(
            pull
        )
        if not 0 < size < last or size <= min(REDUCTION * first, max(progress, REDUCTION**3 * first)):
            break
        check_time()
        diagonal = qp.damping + each.proximal + weight * (trial.bounds != 0)
        p = systems.solve(diagonal, weight, [derivative() for derivative in trial.derivatives], -gradient)
        if not (slope := float(gradient @ p)) < 0:
            break
        turn = qp.curvature(p)
        t, trial = each.search(trial, p, slope, float(p @ turn + each.proximal * (p @ p)))
        if not t:  # rounding hides the slope
            return trial, steps + 1
        bent, steps = bent + t * turn, steps + 1
        last = size if t == 1 and size <= REDUCTION * first else np.inf  # then only rounding stops the fall
    return trial, steps


def _length(vector: Array) -> float:
    return math.sqrt(vector @ vector)


def solve_by_newton(
    qp: QP, start: Answer, check_time: Callable[[], object], longest: float = np.inf, budget: float = np.inf
) -> Answer:
    """The first answer that is accurate or longer than `longest`, or else the best in `budget` steps."""
    systems, best, stale = NewtonSystems(qp, check_time), None, 0
    stiffness = max(1.0, middle(qp.scale * qp.hessian.diagonal + qp.damping[: qp.hessian.width]))
    weight = stiffness * (FIRST_FOR_SPECTRA if any(isinstance(s, Ordered) for s in qp.sets) else FIRST_WEIGHT)
    for _ in range(MAX_ROUNDS):
        trial, steps = _minimised(_Round(qp, weight, PROXIMAL / weight), start, systems, check_time)
        answer = qp.judged(trial.w, trial.y)
        start = start._replace(w=trial.w, y=trial.y, bounds=trial.bounds)
        is_long, budget = np.abs(answer.w).max() > longest, budget - steps
        best, stale = (
            (answer, 0) if best is None or answer.error < best.error or is_long else (best, stale + 1)
        )
        is_spent = weight >= HEAVIEST * stiffness / 10 and best.will_do
        # Rounding grows with σ and with the step, so the last digits come more cheaply at the next point.
        is_done = best.error <= 1 or (best.will_do and best.gap <= ROUNDING * best.decrease)
        if is_done or stale >= (1 if is_spent else PATIENCE) or is_long or budget <= 0:
            break
        weight = min(weight * min(max(GROWTH / max(steps, 1), SHRINK), MOST_GROWTH), HEAVIEST * stiffness)
    assert best is not None
    return best
