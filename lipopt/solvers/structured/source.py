"""The structured source of directions: sequential quadratic programming on a model that keeps its kinks.

`direction` solves the QP and applies the stopping test. `update` compares the gain with what the model
predicted, and makes the next `State` from that ratio.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from lipopt._matrices import EPS, Array
from lipopt.local.curvature import pull_of
from lipopt.local.lagrangian import SHARED
from lipopt.solvers.evaluator import Point, Stop
from lipopt.solvers.linesearch import Direction, Step
from lipopt.solvers.loop import Run, Verdict
from lipopt.solvers.rays import is_ray
from lipopt.solvers.result import Status
from lipopt.solvers.scales import measure
from lipopt.solvers.structured import penalty
from lipopt.solvers.structured.iteration import Solved, confirmed, solve, turned
from lipopt.solvers.structured.state import LARGEST_CHANGE, State, after_a_failed_qp, with_scales
from lipopt.solvers.structured.subproblem import solve_subproblem
from lipopt.solvers.structured.update import next_state

# Searches in a row that gain nothing, before giving up. They are enough to take any damping away. With opaque
# ops such a search still brings a cut, so there are the second figure more for each cut that is kept.
STALLED_AFTER, NULL_STEPS = 10, 3
# Under the heaviest penalty the damping hardly counts, so fewer are needed.
INFEASIBLE_AFTER = 3
# The shortest share of the QP's step that is tried. With opaque ops a failed trial adds a cut instead.
SHORTEST, SHORTEST_OPAQUE = 1e-12, 0.1
# The scales are measured again after this many steps, or after one that was cut very short.
REMEASURE_EVERY = 25
# An opaque op's cuts are evidence only from within this share of a natural step.
CUT_RADIUS = 1e-5
# The last step counts as short within this share of one.
LAST_STEP = 1e-5
# A run crawls if its steps do not shrink though its forcing term, the root of its relative gain, is below
# this.
CRAWL = 1e-2
# A value is lost in rounding that exceeds this share of it.
SWAMPED = 1e-2

NEARLY_DEPENDENT = (
    "The columns of the data are so nearly dependent that double precision cannot decide whether this is the "
    "minimum. Centre and scale each column before taking powers or products, as in (t - t.mean()) / t.std(), "
    "or drop one of two near copies. A huge penalty has the same effect: write it as a constraint."
)
LOST_IN_ROUNDING = (
    "The objective's terms are so much larger than its value that double precision cannot decide whether "
    "this is the minimum. Subtract large offsets from the variables, or write a huge penalty as a constraint."
)


class Structured:
    """The source that `descend` calls. `solved` is its last QP."""

    def __init__(self, run: Run, state: State) -> None:
        self._evaluator, self._tol, self.state = run.evaluator, run.options.tol, state
        self.solved: Solved | None = None
        self._is_solved_once = False  # whether that QP was the whole model, and its step was taken

    def direction(self, point: Point) -> Direction | Verdict:
        evaluator = self._evaluator
        while True:
            restored = self._restored(point)
            if restored is None or evaluator.is_far(point):
                return self._without_progress(point)
            if self.state.idle >= self._patience(point) and not self._turns(insist=evaluator.task.is_convex):
                return self._without_progress(point)
            point = evaluator.weigh(restored)
            if point.feasible and point.fun <= evaluator.task.least.value:  # so no constraint has a price
                multipliers = np.zeros(evaluator.task.polyhedron.limit.size), np.zeros(point.violations.size)
                return Verdict(Status.STATIONARY, point, 0.0, 0.0, multipliers, bound=point.fun)
            solved = self._solve(point)
            state = self.state
            if solved is None:
                self.state = after_a_failed_qp(state)
            elif solved.is_stationary:
                if not (self._renews_cuts(solved) or self._turns()):
                    return self._last_step(solved)
            elif self._is_ray(solved):
                raise Stop(Status.UNBOUNDED)
            elif self._gives_up_feasibility(solved):
                self.state = replace(state, frame=solved.frame, duals=solved.solution.duals)
            elif self._needs_trust_region(solved):
                self.state = replace(state, is_restoring=True)
            else:
                return self._along(solved)

    def update(self, direction: Direction, step: Step) -> None:
        evaluator, solved = self._evaluator, self.solved
        assert solved is not None
        direction.correct = None  # it holds the model, and the direction outlives this step
        as_cuts = self.state.opaque is not None and (self.state.opaque.cuts or not step.length)
        rejected = [evaluator.with_slopes(trial) for trial in direction.rejected] if as_cuts else []
        self._is_solved_once = self.state.is_whole and step.length == 1
        self.state = state = next_state(evaluator, self.state, solved, step, rejected)
        is_slow = state.idle == 2 or state.age == REMEASURE_EVERY
        if self._is_solved_once or (is_slow and self._turns()):
            return
        has_left = solved.multipliers.size and state.scales.is_far_from(step.point.x)
        if has_left or state.age >= REMEASURE_EVERY or 0 < step.length < 1 / LARGEST_CHANGE:
            self.state = with_scales(state, measure(evaluator, step.point, state.scales))
            evaluator.set_penalty(evaluator.penalty, self.state.scales.row_scales)

    def _patience(self, point: Point) -> int:
        opaque = self.state.opaque
        if opaque is not None:
            return STALLED_AFTER + NULL_STEPS * opaque.capacity
        is_hopeless = not point.feasible and penalty.is_heaviest(self._evaluator, self.state.scales)
        return INFEASIBLE_AFTER if is_hopeless else STALLED_AFTER

    def _solve(self, point: Point) -> Solved | None:
        """The QP at `point`, unless the multipliers of the whole model's QP pass the test there."""
        found = None
        if self._is_solved_once and self.solved is not None:
            found = confirmed(self._evaluator, self.state, self.solved, point, self._tol)
            if found is None:
                self._turns()
        self.solved, self._is_solved_once = None, False  # so that two models are never held at once
        self.solved = found or solve(self._evaluator, self.state, point, self._tol)
        return self.solved

    def _turns(self, insist: bool = False) -> bool:
        """Whether the run goes on in the metric of the data."""
        state = self.solved and turned(self._evaluator, self.state, self.solved, insist)
        self.state = state or self.state
        return state is not None

    def _restored(self, point: Point) -> Point | None:
        """`point`, put back on the linear constraints if rounding has let it drift."""
        evaluator, polyhedron = self._evaluator, self._evaluator.task.polyhedron
        is_first = self.state.frame is None and evaluator.task.is_own_qp  # its QP finds a feasible point too
        if point.feasible or is_first or polyhedron.holds(point.x, evaluator.natural_step):
            return point
        x = evaluator.project(point.x)
        return None if x is None or (restored := evaluator.evaluate(x)).merit == np.inf else restored

    def _is_ray(self, solved: Solved) -> bool:
        task = self._evaluator.task
        return (
            task.is_convex
            and solved.is_huge
            and is_ray(task, solved.point.x, solved.d, self.state.scales.units)
        )

    def _gives_up_feasibility(self, solved: Solved) -> bool:
        """Whether the step would leave the constraints. If so, the penalty is made heavier."""
        evaluator, multipliers = self._evaluator, solved.multipliers
        if not (solved.point.feasible and solved.gains and solved.is_saturated):
            return False
        is_held = np.count_nonzero(solved.problem.hard) == multipliers.size  # then no weight changes the step
        return penalty.make_heavier(evaluator, self.state.scales, multipliers) and not is_held

    def _needs_trust_region(self, solved: Solved) -> bool:
        """Whether a huge step leaves the constraints broken. Far out they would only seem to hold."""
        if self.state.is_restoring or solved.point.feasible:
            return False
        return solved.is_huge and solved.problem.limits.holds and solved.is_saturated

    def _renews_cuts(self, solved: Solved) -> bool:
        """Whether an opaque op's cuts or slopes come from elsewhere. If so, they are dropped or renewed."""
        state, x = self.state, solved.point.x
        if state.opaque is None:
            return False
        radius = max(CUT_RADIUS, self._evaluator.task.slope_error)
        self.state = replace(state, opaque=state.opaque.near(x, radius * state.scales.distances(x)))
        if state.age:
            self.state = with_scales(
                self.state, measure(self._evaluator, solved.point, state.scales, state.scales.units)
            )
        return self.state.opaque is not state.opaque or bool(state.age)

    def _last_step(self, solved: Solved) -> Direction | Verdict:
        """Step 2: stop. The QP's step is still taken, and if it gains, the run goes on.

        The branches of a nonconvex model are decided around the QP's point, so that step must stay near it.
        """
        evaluator, point = self._evaluator, solved.point
        x = point.x + solved.d
        if (x != point.x).any() and (trial := evaluator.evaluate(x)).feasible:
            is_near = solved.size <= LAST_STEP * solved.tolerances.distances.max()
            is_near = is_near or evaluator.task.is_convex or not solved.problem.model.count
            if trial.merit < point.merit - self._worth_going_on(solved, is_near):
                return self._along(solved, Step(1.0, trial))
            point = trial if is_near and trial.merit <= point.merit else point
        if (doubt := self._doubt(solved)) is not None:
            return Verdict(Status.STALLED, point, message=doubt, evidence=solved)
        return self._verdict(Status.STATIONARY, point, solved)

    def _doubt(self, solved: Solved) -> str | None:
        """Why double precision cannot decide on a convex model's minimum, if it cannot."""
        found, size = solved.frame.conditioning, abs(solved.point.fun)
        is_swamped = solved.noise > SWAMPED * size
        if not self._evaluator.task.is_convex or size <= solved.tolerances.zero:
            return None
        if found is None or not found.is_ill:
            return LOST_IN_ROUNDING if is_swamped and size > solved.noise else None
        # An exact fit is all rounding too, but that is then small beside the data.
        data = np.abs(solved.solution.duals.kinks.arguments) @ self._evaluator.program.magnitudes.offset
        is_lost = is_swamped and (size > solved.noise or solved.noise > np.sqrt(EPS) * data)
        return NEARLY_DEPENDENT if found.is_undecidable or is_lost or not solved.is_stationary else None

    def _worth_going_on(self, solved: Solved, is_near: bool) -> float:
        """The gain of the last step above which the run is not over."""
        size = abs(solved.point.fun)
        if size <= solved.tolerances.zero:  # more digits are taken while they come at once
            is_at_its_bound = is_near and self._evaluator.task.least.value == 0
            return max(solved.noise, size if is_at_its_bound else size / 2)
        if solved.is_indefinite and not self.state.idle:  # just off a valley's floor, its slope is hidden
            return 0.0
        return solved.small if is_near else solved.noise

    def _without_progress(self, point: Point) -> Verdict:
        """The constraints are taken to be inconsistent if even the heaviest penalty finds nothing to gain."""
        solved, evaluator = self.solved, self._evaluator
        if solved is None or point.feasible or evaluator.is_far(point):
            return Verdict(Status.STALLED, point, message=solved and self._doubt(solved), evidence=solved)
        found, weighted = solved.solution, abs(solved.point.merit - solved.point.fun)
        unsolved = solved.tolerances.dual_infeasibility(found.residual)
        is_stuck = found.decrease <= np.sqrt(self._tol) * weighted
        is_infeasible = (
            is_stuck and solved.is_saturated and (unsolved < weighted or not evaluator.task.is_convex)
        )
        return self._verdict(Status.INFEASIBLE if is_infeasible else Status.STALLED, point, solved)

    def _verdict(self, status: Status, point: Point, solved: Solved) -> Verdict:
        multipliers = self._evaluator.task.polyhedron.multipliers(*solved.forces), solved.multipliers
        bound = min(solved.point.fun - solved.gap - solved.noise, point.fun)
        return Verdict(
            status,
            point,
            solved.stationarity,
            self._epsilon(solved),
            multipliers,
            evidence=solved,
            bound=bound,
        )

    def _epsilon(self, solved: Solved) -> float:
        """The weighted pieces are all active at the step's end. Cuts come from where they were made."""
        x, opaque = solved.point.x, self.state.opaque
        shifts = [solved.d, EPS * self.state.scales.distances(x)]
        if opaque is not None:
            used = opaque.used(solved.problem.model, solved.solution.duals.kinks.pieces)
            shifts += [opaque.cuts[i].x - x for i in np.flatnonzero(used)]
        return float(np.sqrt(max(shift @ shift for shift in shifts)))

    def _along(self, solved: Solved, known: Step | None = None) -> Direction:
        point = solved.point
        d = solved.d
        decrease = max(solved.solution.decrease, 0.0)
        state = self.state
        noise, pieces = solved.noise, solved.solution.duals.kinks.pieces
        is_measurable = decrease > noise
        is_complete = state.is_whole and not solved.is_huge
        room = self._evaluator.task.polyhedron.longest_step(point.x, d)
        return Direction(
            point,
            d,
            -decrease,
            1.0,
            max(SHORTEST_OPAQUE if state.opaque else SHORTEST, noise / decrease) if is_measurable else 1.0,
            solved.stationarity,
            self._epsilon(solved),
            int(np.count_nonzero(pieces > SHARED * pieces.max(initial=0.0))) + 1,
            longest=max(1.0, room) if state.reach == np.inf and not is_complete else 1.0,
            known=known,
            wolfe=False,
            allowance=np.inf if not solved.problem.limits.holds else 0.0 if is_measurable else noise,
            correct=partial(self._corrected, solved) if is_measurable else None,
            is_crawling=state.forcing < CRAWL and solved.size > state.radius / 2 and state.opaque is None,
        )

    def _corrected(self, solved: Solved, first: Point, trial: Point) -> Array | None:
        """The step again, with each kink and square moved by what the model missed at `trial`."""
        model, state, found = solved.problem.model, self.state, solved.solution
        if trial.merit == np.inf or not (rows := model.remainders(trial.sweep)).any():
            return None
        missed = model.to_switches(rows)
        pull = pull_of(model, found.duals.kinks.tape, rows)
        upper = solved.problem.majorant
        if not (missed.any() or pull.any()):
            return None
        # It is held near the trial, or it would slide along a flat curved valley, which no convex model has.
        tried = model.basis.coordinates(trial.x - solved.point.x)
        hold = max(first.merit - solved.point.merit + found.decrease, 0.0) / (tried @ tried)
        hold *= not self._evaluator.task.is_convex
        pull[: tried.size] -= hold * tried
        wanted = solved.tolerances.accuracy(solved.point.merit, state.forcing)
        wanted = wanted._replace(noise=wanted.noise + state.forcing * found.decrease)
        better = solve_subproblem(
            solved.problem._replace(majorant=upper._replace(gradient=upper.gradient + pull)),
            self._evaluator.router,
            solved.hessian,
            state.damping.weight + hold,
            solved.size,
            found.duals,
            wanted,
            missed,
        )
        return None if better is None else model.basis.step(better.w[: trial.x.size])
