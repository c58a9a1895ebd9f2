"""method="auto": which source of directions to use when, and whether to believe it when it stops."""

import numpy as np

from lipopt._matrices import EPS
from lipopt.local.least import least_value
from lipopt.local.structure import structure_of
from lipopt.solvers.evaluator import Point
from lipopt.solvers.loop import Run, Verdict, descend
from lipopt.solvers.metric import quasi_newton
from lipopt.solvers.result import Status
from lipopt.solvers.sampled.face import has_small_faces
from lipopt.solvers.sampled.source import Sampled
from lipopt.solvers.scales import measure
from lipopt.solvers.structured.evidence import LENIENCY, SHORT, negligible
from lipopt.solvers.structured.penalty import GROWTH, Penalty
from lipopt.solvers.structured.samples import Samples
from lipopt.solvers.structured.source import Structured
from lipopt.solvers.verdict import escape
from lipopt.solvers.verdict.audit import audited

# Each stage's searches before progress is reviewed. A structured run that needs more is crawling.
STAGE = 150
# Under constraints, a model with sampled ops opens with this many, which find the face for sampled steps.
BRIEF = 5
# Restarts from a better point, before the run is called stalled.
ATTEMPTS = 30
# With this many dense Jacobian entries, a QP costs as much as hundreds of sampled iterations, so those go
# first.
COSTLY_QP = 200_000
# They run in batches of this many, while a batch still gains this share of the value, up to the last figure.
BATCH, BATCH_GAIN, BATCHES = 20, 1e-5, 15
# Sampled steps that only open a path give up once a bundle has this many members.
OPENING_BUNDLE = 10
# Their first trial is this many natural steps long, so that it carries past the nearest kinks.
OVERSHOOT = 8.0
# Sampling radii, as shares of a natural step. Each holds until the point is stationary for it.
SAMPLING_RADII = (1e-6, 1e-8, 1e-10)
# Once there is a verdict, the later radii try for a vector this many times shorter. One steep variable can
# make the slopes of all the others look short.
STRICTNESS = 1e4


class Auto:
    def __init__(self, run: Run, start: Point) -> None:
        self._run, self._evaluator = run, run.evaluator
        self._structure = structure_of(run.evaluator.program)
        self._first = self._scales = measure(run.evaluator, start)
        run.evaluator.natural_step = self._scales.units * min(self._scales.length, 1.0)
        self._penalty = Penalty(run.evaluator, self._scales)
        self._start = run.evaluator.weigh(start)
        self._least = least_value(run.evaluator.program)
        self._source: Structured | None = None
        # Sampling is the only route for a model too large to linearise, and the better one where the
        # expression lists no pieces. Under constraints it only makes progress: the verdict is the QP's.
        self._free = not run.evaluator.task.constrained
        self._can_sample = self._free or (
            bool(self._structure.sampled) and has_small_faces(run.evaluator.task.polyhedron)
        )
        self._seen: list[Point] = []  # what sampling last saw, which the QP takes as cuts
        self._keep = Samples(run.evaluator.program).capacity if self._can_sample and not self._free else 0
        blind = bool(self._structure.sampled) and not self._structure.kinked
        self._samples_alone = self._free and (blind or not self._structure.fits)
        costly = self._structure.dense and self._structure.kinks * self._structure.n >= COSTLY_QP
        self._samples_first = self._free and (costly or bool(self._structure.sampled))

    def minimise(self) -> Verdict:
        point = self._warm_up(self._start) if self._samples_first and not self._samples_alone else self._start
        for attempt in range(ATTEMPTS):
            verdict = self._converge(point)
            verdict = audited(self._evaluator, verdict, self._scales.distances(verdict.point.x))
            with self._run.monitor.probing():
                better = self._way_on(verdict, attempt)
            if better is None:
                return verdict
            self._run.monitor.record_jump(verdict.point, point := better)
        return Verdict(Status.STALLED, point)

    def _small(self, point: Point) -> float:
        survey = self._source.survey if self._source is not None else None
        noise = EPS * abs(point.merit) if survey is None else survey.balance.noise
        return negligible(self._run.options.tol, point.merit, self._first.variation, noise)

    def _short(self) -> float:
        """The length, in units, below which a sampled vector counts as short."""
        scales, options = self._scales, self._run.options
        slope = float(np.linalg.norm(scales.slopes * scales.units)) or scales.slope
        return options.delta or SHORT * np.sqrt(options.tol) * slope

    def _radius(self, point: Point, share: float) -> float:
        reach = self._scales.distances(point.x) / self._scales.units
        return self._run.options.epsilon or share * float(np.sqrt(np.mean(reach**2)))

    def _sampled(self, point: Point, share: float, growth: int | None = None, stride: float = 1.0) -> Sampled:
        scales, memory = self._scales, self._run.options.memory
        metric = quasi_newton(scales.units**2 * (stride * scales.length / scales.slope), memory)
        return Sampled(
            self._run, metric, scales.units, self._radius(point, share), self._short(), growth, self._keep
        )

    def _structured(self, radius: float | None = None) -> Structured:
        return Structured(
            self._run, self._scales, self._penalty, radius or self._run.monitor.history[-1].step, self._seen
        )

    def _warm_up(self, point: Point) -> Point:
        source = self._sampled(point, SAMPLING_RADII[1], OPENING_BUNDLE)
        for _ in range(BATCHES):
            before, point = point, descend(self._run, source, point, BATCH).point
            if before.merit - point.merit <= BATCH_GAIN * abs(point.merit):
                break
        return point

    def _converge(self, point: Point) -> Verdict:
        """Run stages until one gives a verdict, or they stop gaining."""
        if self._samples_alone:
            verdict = self._by_sampling(point)
            if verdict.status == Status.STATIONARY or not self._structure.fits:
                return verdict
            point = verdict.point
        self._source = source = self._structured()
        while True:
            brief = self._keep and not self._seen
            verdict = descend(self._run, source, point, BRIEF if brief else STAGE)
            self._scales = source.scales
            if verdict.status != Status.STALLED or self._evaluator.is_far(verdict.point):
                return verdict
            if self._can_sample:
                budget = np.inf if self._keep else STAGE + BATCH * self._structure.n
                verdict = self._by_sampling(verdict.point, budget)
                if verdict.status == Status.STATIONARY and self._free:
                    return verdict
            before, point = self._evaluator.weigh(point), self._evaluator.weigh(verdict.point)
            if before.merit - point.merit <= LENIENCY**2 * self._small(point):
                break
            if self._can_sample or source.has_stalled:
                self._source = source = self._structured()
        if self._keep:
            self._source = self._structured()
            return descend(self._run, self._source, point, STAGE)
        return verdict

    def _by_sampling(self, point: Point, budget: float = np.inf) -> Verdict:
        """The paper's method, with a radius that shrinks, and scales that follow the point."""
        best, source = None, self._sampled(point, SAMPLING_RADII[0])
        for share in SAMPLING_RADII:
            source.epsilon, source.delta = self._radius(point, share), self._short()
            source.delta /= 1.0 if best is None else STRICTNESS
            verdict = descend(self._run, source, point, budget)
            point, units = verdict.point, self._scales.units
            if verdict.status == Status.STATIONARY or best is None:
                self._seen = list(source.seen)
            self._scales = measure(self._evaluator, point, self._scales, units)
            if verdict.status == Status.STATIONARY and source.delta <= LENIENCY * self._short():
                best = verdict
            elif verdict.status != Status.STATIONARY:
                break
        return best or Verdict(Status.STALLED, point)

    def _way_on(self, verdict: Verdict, attempt: int) -> Point | None:
        """A point to go on from, if the verdict is not to be believed or can be bettered."""
        evaluator, best, penalty = self._evaluator, self._evaluator.best, self._penalty
        assert best is not None
        point = evaluator.weigh(verdict.point)
        if not point.feasible and (best.feasible or evaluator.is_far(point)):
            # The penalty was too light to hold the run near the constraints.
            if verdict.status == Status.INFEASIBLE:
                penalty.set(penalty.first * GROWTH ** (attempt + 2))
            return evaluator.weigh(best) if penalty.increase() else None
        margin = LENIENCY * self._small(point)
        if verdict.status == Status.STATIONARY and point.merit <= self._least + margin:
            return None
        found = self._nearby(verdict, point, margin, attempt)
        if found is None and not attempt and self._has_other_path(point, margin):
            found = self._other_path(point, margin)
        if found is not None and verdict.status == Status.INFEASIBLE:
            penalty.set(penalty.first * GROWTH**attempt)
        return found and evaluator.weigh(found)

    def _nearby(self, verdict: Verdict, point: Point, margin: float, attempt: int) -> Point | None:
        best, source, distances = self._evaluator.best, self._source, self._scales.distances(point.x)
        if best is not None and best.feasible and best.merit < point.merit - margin:
            return best
        found = escape.probe(self._evaluator, point, distances, margin, attempt)
        if (
            found is None
            and source is not None
            and (source.may_hide_descent or verdict.status != Status.STATIONARY)
        ):
            size = float((distances / self._scales.units).max())
            return escape.restart(
                self._run, point, distances, margin, attempt, lambda r: self._structured(r * size)
            )
        return found

    def _has_other_path(self, point: Point, margin: float) -> bool:
        nonconvex = self._source is not None and self._source.met_concavity and self._structure.kinked
        return (
            nonconvex
            and not self._samples_first
            and (point.merit < self._start.merit - margin or not self._start.feasible)
        )

    def _other_path(self, point: Point, margin: float) -> Point | None:
        """Descend again, opening with sampled steps.

        Newton steps settle into the nearest set of kinks. Quasi-Newton steps overshoot them, and often pass
        a shallow minimum. Neither path is always the better, so a nonconvex model gets both. Under
        constraints the second path only takes the other branch of the kinks that the start lies on.
        """
        scales, self._scales = self._scales, self._first
        if self._free:
            source = self._sampled(self._start, SAMPLING_RADII[0], OPENING_BUNDLE, OVERSHOOT)
            opened: Point | None = descend(self._run, source, self._start, BATCH).point
        else:
            opened = escape.other_side(self._evaluator, self._start, self._first.distances(self._start.x))
        found = opened and descend(self._run, self._structured(scales.length), opened, STAGE).point
        self._scales = scales
        weigh = self._evaluator.weigh
        return (
            found if found and found.feasible and weigh(found).merit < weigh(point).merit - margin else None
        )
