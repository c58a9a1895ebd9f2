"""The structured source of directions: the QP of the local model, whose pieces the expression lists."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lipopt._matrices import EPS, Array, Matrix
from lipopt.local.lagrangian import Balance, balance
from lipopt.local.model import Blend, LocalModel
from lipopt.local.structure import structure_of
from lipopt.solvers.evaluator import Point
from lipopt.solvers.linesearch import Direction, Step
from lipopt.solvers.loop import Run, Verdict
from lipopt.solvers.result import Status
from lipopt.solvers.scales import Scales, measure
from lipopt.solvers.structured.convexify import SHARED, Convexifier
from lipopt.solvers.structured.evidence import LENIENCY, Evidence, negligible, weigh_evidence
from lipopt.solvers.structured.penalty import GROWTH, Penalty
from lipopt.solvers.structured.samples import Samples
from lipopt.solvers.structured.subproblem import Plan, Subproblem, Weights

# After a full step, the damping is divided by the factor for how closely the model foretold the gain.
# The last holds too where the step gained more than was foretold.
TRUST, FAIR_MISS, FAIR_FACTOR = ((1e-6, 1e3), (0.02, 30.0)), 0.7, 4.0
# After a shortened step, the damping is at least this share of what would have given that step.
BRAKING = 0.3
# The factor by which the damping or the expected step is changed when a QP must be solved again.
JUMP = 1e3
RESOLVES = 16
# The first damping, as a share of what would hold a gradient step to a natural one. More would make the first
# steps follow the gradient, which can push a kink off the data and onto a plateau.
FIRST_DAMPING = 0.1
# The damping stays above this share of its first value.
LEAST_DAMPING = 1e-30
# With no smooth part the model never underestimates f, so the damping starts at this share of the usual.
EXACT_DAMPING = 1e-6
# A norm is kept as a cone while its apex is within this many of the last step.
APEX_REACH = 4.0
# Searches in a row that gain nothing, before weaker evidence is accepted, and before giving up.
LENIENT_AFTER, STALLED_AFTER = 2, 10
# The shortest share of the QP's step that is tried. With sampled ops a failed trial adds a cut instead.
SHORTEST, SHORTEST_SAMPLED = 1e-12, 0.1
# The scales are measured again after this many steps, or after one that was cut to less than this share.
REMEASURE_EVERY, REMEASURE_BELOW = 25, 1e-3
# A nonconvex op's cuts are evidence only from within this share of a natural step.
CUT_RADIUS = 1e-5
# Once there is nothing to gain, the cuts' metric shrinks by this factor a QP, until v is short.
SOFTENING = 0.1
# Kinks within this share of a natural step count as tied.
TIED = 1e-6


@dataclass
class Survey:
    """One solved direction QP, and what it shows."""

    point: Point
    subproblem: Subproblem
    metric: Matrix
    plan: Plan
    balance: Balance
    evidence: Evidence
    small: float  # a change of the merit that counts as none

    @property
    def d(self) -> Array:
        return self.plan.d[: self.point.x.size]


class Structured:
    def __init__(
        self,
        run: Run,
        scales: Scales,
        penalty: Penalty,
        radius: float | None = None,
        seen: Sequence[Point] = (),
    ) -> None:
        self._evaluator, self._tol = run.evaluator, run.options.tol
        self.scales, self._penalty = scales, penalty
        self._variation = scales.variation
        self._radius = radius or scales.length  # the expected size of the next step, in units
        self._damping = FIRST_DAMPING * scales.slope / scales.length
        if structure_of(run.evaluator.program).piecewise_linear:
            self._damping *= EXACT_DAMPING
        self._least_damping = LEAST_DAMPING * self._damping
        self._convexifier, self._samples = Convexifier(), Samples(run.evaluator.program)
        self._samples.cuts = self._samples.cuts_at(seen)
        self._was_sampled = bool(seen)
        self._blend: Blend = {}
        self._weights: Weights | None = None
        self._subproblem: Subproblem | None = None
        self._fallback: Verdict | None = None  # weaker evidence, since the last real gain
        self._passed = False  # whether the last point already passed the test
        self._idle = self._unmeasured = 0
        self.survey: Survey | None = None

    def direction(self, point: Point) -> Direction | Verdict:
        point = self._restored(point)
        if self._evaluator.is_far(point):
            return Verdict(Status.STALLED, point)
        if self._unmeasured >= REMEASURE_EVERY:
            self._remeasure(point)
        self._subproblem = None
        for _ in range(RESOLVES):
            if self._fallback is not None and self._idle >= LENIENT_AFTER + self._null_steps:
                break
            if self._idle >= STALLED_AFTER + self._null_steps:
                break
            if self._penalty_changed():
                point = self._evaluator.weigh(point)
            survey = self._survey(point)
            if survey is None:
                self._damping *= JUMP
            elif (decision := self._decide(survey)) is not None:
                return decision
        return self._fallback or Verdict(Status.STALLED, point)

    @property
    def _null_steps(self) -> int:
        """A search that gains nothing still brings a new cut, so sampled ops are allowed more of them."""
        return 3 * self._samples.capacity if self._samples.steps else 0

    @property
    def met_concavity(self) -> bool:
        return self._convexifier.met_concavity

    @property
    def has_stalled(self) -> bool:
        return self._idle > 0

    def _penalty_changed(self) -> bool:
        if self._subproblem is not None and self._subproblem.model.seed is not self._evaluator.seed:
            self._subproblem = None
        return self._subproblem is None and bool(self._evaluator.task.duals.size)

    def _restored(self, point: Point) -> Point:
        """`point`, put back on the linear constraints if rounding has let it drift."""
        evaluator, polyhedron = self._evaluator, self._evaluator.task.polyhedron
        if point.feasible or polyhedron.holds(point.x, evaluator.natural_step):
            return point
        x = polyhedron.project(point.x, evaluator.natural_step, evaluator.cascade)
        restored = point if x is None else evaluator.evaluate(x)
        return restored if restored.merit < np.inf else point

    def _remeasure(self, point: Point) -> None:
        old, self.scales = self.scales, measure(self._evaluator, point, self.scales)
        self._unmeasured, self._subproblem = 0, None
        if not np.array_equal(old.units, self.scales.units):
            self._samples.soften(0.0)

    def _survey(self, point: Point) -> Survey | None:
        evaluator, task = self._evaluator, self._evaluator.task
        if self._subproblem is None:
            self.survey = None  # so that two models are never held at once
            sweep, reach = task.program.regular(point.sweep), APEX_REACH * self._radius
            units, cuts = self.scales.units, self._samples.cuts
            model = LocalModel(task.program, sweep, evaluator.seed, units, reach, self._blend, cuts)
            self._subproblem = Subproblem(model, task.polyhedron, point.x, evaluator.cascade)
            self._convexifier.load(self._subproblem, self._weights)
        subproblem = self._subproblem
        metric = self._samples.added_to(self._convexifier.metric(self._damping))
        plan = subproblem.solve(metric, self._radius, self._weights)
        if plan is None:
            return None
        weighed = balance(subproblem.model, plan.rows, plan.cones)
        small = negligible(self._tol, point.merit, self._variation, weighed.noise)
        duals = weighed.inputs[task.duals]
        evidence = weigh_evidence(
            plan, weighed, duals, task.polyhedron, self.scales, point.x, self._damping, self._tol, small
        )
        self.survey = Survey(point, subproblem, metric, plan, weighed, evidence, small)
        return self.survey

    def _decide(self, survey: Survey) -> Direction | Verdict | None:
        """Step, stop, or change something and solve again (None)."""
        point, evidence = survey.point, survey.evidence
        saturated = self._penalty.is_saturated(evidence.multipliers.nonlinear)
        if saturated and point.feasible and evidence.gain > 1 and self._penalty.increase():
            return None  # the step would give up feasibility
        moves = survey.plan.decrease > survey.balance.noise and bool((point.x + survey.d != point.x).any())
        if evidence.gain > LENIENCY and moves:
            self._passed = False
            return self._along(survey)
        if not point.feasible and saturated and self._penalty.increase(GROWTH**2):
            self._idle = 0
            return None
        if not point.feasible:  # v is then the violation's, which the objective's slopes cannot measure
            evidence = evidence._replace(length=0.0)
        elif self._was_sampled and evidence.length <= 1:  # that is all that a sampled verdict asks for
            evidence = evidence._replace(damping=0.0)
        if evidence.doubt <= LENIENCY and (point.feasible or saturated):
            if self._must_recheck(survey):
                return None
            self._fallback = self._verdict(survey)
            if evidence.doubt <= 1 and (self._passed or not moves):
                return self._fallback
            self._passed = evidence.doubt <= 1
        if evidence.gain <= 1 < evidence.length:
            self._samples.soften(SOFTENING)
        if evidence.gain <= 1 < evidence.damping and self._damping > self._least_damping:
            self._damping /= JUMP
        elif moves:
            return self._along(survey)
        elif self._is_too_coarse(survey):
            self._radius /= JUMP
        elif self._samples.steps:
            self._samples.soften(1 / JUMP)
            self._damping /= JUMP
        else:
            return self._fallback or Verdict(Status.STALLED, point)
        return None

    def _is_too_coarse(self, survey: Survey) -> bool:
        """Whether the QP's answer is at odds with itself, and was scaled for a longer step than it gave."""
        at_odds = survey.evidence.gain > 1 or survey.plan.decrease < -survey.small
        return at_odds and self._radius > self._size(survey.d)

    def _must_recheck(self, survey: Survey) -> bool:
        """Before evidence counts, make sure that it rests on this neighbourhood alone."""
        x = survey.point.x
        if self._samples.keep_near(x, CUT_RADIUS * self.scales.distances(x)):
            self._subproblem = None
        elif self._samples.steps and self._unmeasured:
            self._remeasure(survey.point)
        return self._subproblem is None

    def _verdict(self, survey: Survey) -> Verdict:
        point, evidence = survey.point, survey.evidence
        status = Status.STATIONARY if point.feasible else Status.INFEASIBLE
        return Verdict(status, point, evidence.stationarity, self._epsilon(survey), evidence.multipliers)

    def _epsilon(self, survey: Survey) -> float:
        """The weighted pieces are all active at the step's end. Cuts come from where they were made."""
        x, rows = survey.point.x, survey.plan.rows
        radii = [np.linalg.norm(survey.d), EPS * np.linalg.norm(self.scales.distances(x))]
        for block in survey.subproblem.model.blocks:
            if block.cut is not None and not self._samples.convex:
                radii += [
                    np.linalg.norm(self._samples.cuts[i].x - x) for i in set(block.cut[rows[block.rows] > 0])
                ]
        return float(max(radii))

    def _along(self, survey: Survey) -> Direction:
        point, plan, model = survey.point, survey.plan, survey.subproblem.model

        def correct(trial: Point) -> Array | None:
            missed = (
                model.remainders(trial.sweep)
                if trial.merit < np.inf and plan.rows.any() | bool(plan.cones)
                else {}
            )
            if not any(missed[block.step].any() for block in model.blocks if missed):
                return None
            better = survey.subproblem.solve(survey.metric, self._size(survey.d), plan.weights, missed)
            return None if better is None else better.d[: point.x.size]

        shortest = max(
            SHORTEST_SAMPLED if self._samples.steps else SHORTEST, survey.balance.noise / plan.decrease
        )
        return Direction(
            point,
            survey.d,
            -plan.decrease,
            1.0,
            shortest,
            survey.evidence.stationarity,
            self._epsilon(survey),
            int(np.count_nonzero(plan.rows > SHARED * plan.rows.max(initial=0.0))) + 1,
            longest=max(1.0, self._evaluator.task.polyhedron.longest_step(point.x, survey.d)),
            wolfe=False,
            correct=None if self._passed else correct,
        )

    def _size(self, d: Array) -> float:
        return float(np.abs(d / self.scales.units).max())

    def update(self, direction: Direction, step: Step) -> None:
        survey = self.survey
        assert survey is not None
        origin, model = direction.origin, survey.subproblem.model
        direction.correct = None  # it holds the survey, and the direction outlives this step
        gain = origin.merit - step.point.merit
        if gain > survey.small and gain > LENIENCY * survey.small * (self._fallback is not None):
            self._idle, self._fallback = 0, None
        else:
            self._idle += 1 if step.length or not self._passed else LENIENT_AFTER + self._null_steps
        self._adapt_damping(survey, step, gain)
        self._blend, self._weights = survey.balance.blend, survey.plan.weights
        self._unmeasured += REMEASURE_EVERY if 0 < step.length < REMEASURE_BELOW else 1
        if self._samples.steps:
            self._samples.remember(model, survey.plan.rows, [origin] * bool(step.length) + direction.rejected)
            if step.length:
                self._samples.learn(model, self._blend, step.point)
        if step.length or not self._samples.steps:  # a null step blames the cuts, not the penalty
            self._penalty.adapt(origin, step.point, survey.evidence.multipliers.nonlinear)

    def _adapt_damping(self, survey: Survey, step: Step, gain: float) -> None:
        y = survey.plan.d / survey.subproblem.model.units
        square = float(y[: survey.d.size] @ y[: survey.d.size])
        foretold = survey.plan.decrease - (y @ (survey.metric @ y) - self._damping * square) / 2
        length = step.length or (0.5 if self._samples.steps else 1 / JUMP)
        if length < 1:
            # Where kinks or curvature limited the step, the damping must first grow enough to matter.
            needed = BRAKING * (1 - length) * survey.plan.decrease / (length * square)
            self._damping = max(self._damping / length, needed)
        else:
            miss = 1 - gain / foretold
            fair = FAIR_FACTOR if miss <= FAIR_MISS else 1.0
            factor = next((factor for limit, factor in TRUST if abs(miss) <= limit), fair)
            self._damping = max(self._damping / (factor * length), self._least_damping)
        self._radius = length * self._size(survey.d)

    @property
    def may_hide_descent(self) -> bool:
        """Whether the last model left out a branch that is tied, or curvature that bends down."""
        if self.survey is None or not self._samples.convex or self._convexifier.indefinite:
            return True
        subproblem, (rows, apexes) = self.survey.subproblem, self.ties(self.survey)
        hidden = subproblem.model.opposed | ~subproblem.live
        return bool(hidden[subproblem.model.owner[rows]].any() or hidden[apexes].any())

    def ties(self, survey: Survey) -> tuple[Array, Array]:
        """Which rival rows are level with their kink, and the numbers of the norms at their apex."""
        subproblem, near = survey.subproblem, TIED * self._size(self.scales.distances(survey.point.x))
        model = subproblem.model
        rows = (model.gap <= near * subproblem.speeds) & (subproblem.speeds > 0)
        return rows, np.concatenate(
            [np.zeros(0, dtype=int), *(c.kinks[c.radius <= near] for c in model.cones)]
        )
