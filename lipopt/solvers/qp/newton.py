"""The semismooth Newton augmented Lagrangian method (Li, Sun and Toh, 2018), for any direction QP.

With multipliers y and a weight σ, the new multipliers are the projection of y + σ z onto their sets. The
augmented Lagrangian's Newton matrix is B + σ rows.T P' rows, and the projection's derivative P' is zero away
from the tied kinks. So the work follows the unknowns and the ties, and good multipliers save most of it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array, entries, is_dense, middle, scaled
from lipopt.solvers.qp.balls import Balls
from lipopt.solvers.qp.form import QP, Answer
from lipopt.solvers.qp.sets import Box, Derivative, Set, Simplices
from lipopt.solvers.qp.spectral import Ordered
from lipopt.solvers.qp.systems import NewtonSystems
from lipopt.solvers.qp.work import CALL

HEAVIEST = 1e7  # the limit of σ, which starts at 1 for a QP whose curvature is 1
# A spectrum's vectors turn with the step, which spoils a Newton step unless its rows weigh this much less.
SPECTRA = 0.03
# The proximal term's weight times σ. It keeps the Newton matrix regular where the QP is a linear program.
PROXIMAL = 3e-2
# A round ends when its gradient has fallen to this share, or after the second figure's steps.
REDUCTION, MAX_STEPS = 0.1, 50
# After a round of s steps, σ is multiplied by this over s: the harder the round, the less it grows.
GROWTH, MOST_GROWTH = 8.0, 4.0
# Rounds without a better answer, after which rounding is taken to have won.
PATIENCE, MAX_ROUNDS = 12, 150
# A search along a Newton step ends when at most this share of its slope is left, or after so many trials.
SLOPE_LEFT, SEARCHES = 0.5, 30
CALLS = 25  # to NumPy in a step, for each set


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
    step_work: float

    def at(self, w: Array, shifted: Array, boxed: Array) -> _Trial:
        qp = self.qp
        found = [each.project(shifted[run], self.weight) for each, run in qp.runs]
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
    each: _Round, start: Answer, systems: NewtonSystems, check_time: Callable[[], object], budget: float
) -> tuple[_Trial, int]:
    """Newton steps, until the gradient is small beside the change of the multipliers (Rockafellar, 1976)."""
    qp, weight, steps = each.qp, each.weight, 0
    trial = each.at(
        start.w, start.y + weight * (qp.center + qp.rows @ start.w), start.bounds + weight * start.w
    )
    bent, first, last = qp.curvature(trial.w), 0.0, np.inf
    while steps < MAX_STEPS and systems.work < budget:
        pull = each.proximal * (trial.w - start.w)
        gradient = qp.linear + bent + pull + qp.columns @ trial.y + trial.bounds
        size, first = _length(gradient), first or _length(gradient)
        progress = (_length(trial.y - start.y) + _length(trial.bounds - start.bounds)) / weight + _length(
            pull
        )
        if not 0 < size < last or size <= min(REDUCTION * first, max(progress, REDUCTION**3 * first)):
            break
        check_time()
        systems.work += each.step_work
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


def step_work(qp: QP) -> float:
    """That of a Newton step, apart from its linear system: some products, projections and calls."""
    spectra = sum(each.side**3 for each in qp.sets if isinstance(each, Ordered) and each.kind != "entries")
    numbers = sum(entries(rows).size for rows in qp.matrices)
    return (
        CALLS * (1 + len(qp.sets)) * CALL * (1 if is_dense(qp.rows) else 2)
        + 6 * numbers
        + 200 * qp.center.size
        + 20 * spectra
    )


def _balanced(term: Set) -> tuple[Set, Array]:
    """A term on rows scaled by these factors, so that its multipliers and its values are of one size.

    One σ then suits kinks of very different weights.
    """

    def root(caps: Array) -> Array:
        return np.sqrt(np.minimum(np.maximum(caps, 1e-4), 1.0))

    factors = np.ones(term.size)
    match term:
        case Box(caps=caps):
            factors[: caps.size] = root(caps)
            return replace(term, caps=caps / root(caps)), factors
        case Simplices(caps=caps):
            return replace(term, caps=caps / root(caps)), root(caps)[term.group]
        case Balls(caps=caps) if caps is not None:
            own = root(caps / term.length**0.5)
            return replace(term, caps=caps / own), np.repeat(own, term.length)
        case Ordered():
            own = SPECTRA**0.5
            return replace(term, weights=term.weights / (1.0 if term.constraint else own)), own * factors
    return term, factors


def solve_by_newton(
    qp: QP, start: Answer, check_time: Callable[[], object], longest: float, budget: float
) -> tuple[Answer, float]:
    """The first answer that is accepted or longer than `longest`, or the best in `budget`; and its work."""
    terms = [_balanced(each) for each in qp.sets]
    factors = np.concatenate([np.zeros(0), *(each[1] for each in terms)])
    own = replace(
        qp, rows=scaled(qp.rows, factors), center=qp.center * factors, sets=[each[0] for each in terms]
    )
    systems, best, stale = NewtonSystems(own, check_time), None, 0
    weight = stiffness = max(1.0, middle(qp.scale * qp.hessian.diagonal + qp.damping[: qp.hessian.width]))
    start = start._replace(y=start.y / factors)
    each_step = step_work(qp)
    for _ in range(MAX_ROUNDS):
        trial, steps = _minimised(
            _Round(own, weight, PROXIMAL / weight, each_step), start, systems, check_time, budget
        )
        answer = qp.judged(trial.w, trial.y * factors)
        start = start._replace(w=trial.w, y=trial.y, bounds=trial.bounds)
        is_long = answer.size > longest
        best, stale = (
            (answer, 0) if best is None or answer.error < best.error or is_long else (best, stale + 1)
        )
        is_spent = weight >= HEAVIEST * stiffness / 10
        if best.is_accepted or stale >= (3 if is_spent else PATIENCE) or is_long or systems.work >= budget:
            break
        weight = min(weight * min(max(GROWTH / max(steps, 1), 1.0), MOST_GROWTH), HEAVIEST * stiffness)
    assert best is not None
    return best, systems.work
