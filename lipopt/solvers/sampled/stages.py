"""The paper's method as "auto" uses it: in the model's own scales, and with a radius that shrinks."""

from dataclasses import replace

import numpy as np

from lipopt._matrices import reciprocal
from lipopt.solvers.evaluator import Point
from lipopt.solvers.loop import Run, Verdict, descend
from lipopt.solvers.metric import quasi_newton
from lipopt.solvers.result import Status
from lipopt.solvers.sampled.source import Sampled
from lipopt.solvers.scales import SAME_UNITS, Scales, measure

# Sampling radii, as shares of a natural step. Each holds until the point is stationary for it.
RADII = (1e-6, 1e-8, 1e-10)
# A vector is short at sqrt(tol) times this share of the slopes nearby.
SHORT = 0.01
# Once there is a verdict, the later radii try for a vector this many times shorter. One steep variable can
# make the slopes of all the others look short.
STRICTNESS = 1e4
# The slopes nearby change as the point moves. A verdict stands while they have fallen by less than this
# factor.
DRIFT = 100.0
# Steps that only open a path number this many, give up at a bundle of the second figure, and begin with a
# trial of the third in natural steps, so that it carries past the nearest kinks.
OPENING, OPENING_BUNDLE, OVERSHOOT = 20, 10, 8.0


def _short(run: Run, scales: Scales, strictness: float = 1.0) -> float:
    """The length, in units, below which a sampled vector counts as short."""
    slope = float(np.linalg.norm(scales.slopes * scales.units)) or scales.slope
    wanted = run.options.delta or SHORT * np.sqrt(run.options.tol) * slope
    return max(wanted / strictness, run.evaluator.task.slope_error * slope)


def _radius(run: Run, scales: Scales, point: Point, share: float) -> float:
    reach = scales.distances(point.x) / scales.units
    return run.options.epsilon or share * float(np.sqrt(np.mean(reach**2)))


def _source(run: Run, scales: Scales, point: Point, growth: int | None, stride: float, keep: int) -> Sampled:
    metric = quasi_newton(scales.units**2 * (stride * scales.length / scales.slope), run.options.memory)
    return Sampled(
        run, metric, scales.units, _radius(run, scales, point, RADII[0]), _short(run, scales), growth, keep
    )


def _evened(scales: Scales, point: Point) -> Scales:
    """Units in which the slopes are alike. Noise forbids a stricter test, and a weak one would look short."""
    units = np.where(scales.slopes > 0, scales.slope * reciprocal(scales.slopes), scales.units)
    is_weak = units > SAME_UNITS * scales.units
    return replace(scales, units=np.where(is_weak, units, scales.units)) if is_weak.any() else scales


def overshoot(run: Run, scales: Scales, point: Point) -> Point:
    source = _source(run, scales, point, OPENING_BUNDLE, OVERSHOOT, 0)
    return descend(run, source, run.evaluator.weigh(point), OPENING).point


def by_sampling(
    run: Run, scales: Scales, point: Point, keep: int = 0, budget: float = np.inf
) -> tuple[Verdict, Scales, list[Point]]:
    """The verdict, the scales there, and the last `keep` points that were sampled for it."""
    best, seen, point = None, [], run.evaluator.weigh(point)
    source = _source(run, scales, point, None, 1.0, keep)
    task = run.evaluator.task
    for share in [max(RADII[0], task.slope_error)] * 2 if task.noise else RADII:
        if task.noise and best is not None and (even := _evened(scales, point)) is not scales:
            scales, source = even, _source(run, even, point, None, 1.0, keep)
        source.epsilon = _radius(run, scales, point, share)
        source.delta = _short(run, scales, 1.0 if best is None else STRICTNESS)
        verdict = descend(run, source, point, budget)
        point, stationary = verdict.point, verdict.status == Status.STATIONARY
        seen = list(source.seen) if stationary or best is None else seen
        scales = measure(run.evaluator, point, scales, scales.units)
        if not stationary:
            break
        if source.delta <= DRIFT * _short(run, scales):
            noise = task.noise * float(scales.slopes @ scales.distances(point.x))
            best = replace(
                verdict, gain=noise + source.epsilon * float(scales.slopes @ scales.units) * SHORT**2
            )
    return best or Verdict(Status.STALLED, point), scales, seen
