"""Who solves a direction QP. The solvers are tried in turn, until one gives an answer that is accepted.

The interior-point libraries are dependable. A solver that may be quicker goes before them, with a budget of
the work that they would need, so a wrong guess costs a factor of two. One that loses sits out for a while.
"""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from lipopt._matrices import Array
from lipopt.solvers.qp.conic import Layouts
from lipopt.solvers.qp.estimates import ENTRY
from lipopt.solvers.qp.form import QP, Answer
from lipopt.solvers.qp.solvers import BY_NAME, CLARABEL, DIRECT, NEWTON, OSQP, PIQP, Job, Kept, Solver
from lipopt.solvers.qp.work import CALL

BACKOFF = 3  # after its k-th loss in a row, a solver sits out this to the k QPs
WARM = 0.1  # from a close answer, the Newton method needs this share of its steps


class Router:
    """`seconds_left` gives the time that remains, and raises when there is none."""

    def __init__(self, seconds_left: Callable[[], float], preferred: str | None, layouts: Layouts) -> None:
        self._seconds_left, self._preferred = seconds_left, BY_NAME[preferred] if preferred else None
        self._kept = Kept(layouts)
        self._losses, self._rests = dict.fromkeys(BY_NAME, 0), dict.fromkeys(BY_NAME, 0)
        self.counts: Counter[str] = Counter()  # the QPs that each solver has answered
        self.failures: dict[str, int] = {}  # and those that it came nowhere near, with no budget
        self.work = 0.0

    def solve(self, qp: QP, y: Array, longest: float = np.inf) -> Answer:
        """The first answer that is accepted or longer than `longest`, or else the best.

        `y` is a guess at the multipliers, which may do as they are. An infinite error means no answer.
        """
        start = qp.judged(np.zeros(qp.linear.size), qp.project(y))
        if start.is_accepted or start.error == np.inf or not qp.has_finite_curvature:
            return start
        job = Job(qp, start, self._kept.estimates(qp), self._kept, self._seconds_left, longest)
        winner = None
        for solver, budget in self._plan(job):
            if not solver.accepts(job):
                continue
            answer = solver.solve(job, budget) or start._replace(error=np.inf)
            self._seconds_left()
            if job.is_infeasible:
                job.best, winner = start._replace(error=np.inf), None
                break
            is_final = answer.is_accepted or longest < answer.size < np.inf
            if is_final or answer.is_converged or answer.error < (job.best.error if winner else np.inf):
                is_polish = winner and solver is NEWTON and job.best.is_close
                job.best, winner = answer, winner if is_polish else solver.name
            if budget < np.inf:
                self._remember(solver.name, is_final)
            elif not (is_final or answer.is_close or answer.is_converged):
                self.failures[solver.name] = self.failures.get(solver.name, 0) + 1
            if is_final:
                break
        if winner:
            self.counts[winner] += 1
        self.work += job.spent + ENTRY * job.work.nonzeros
        return job.best

    def count(self, solver: str) -> None:
        """Note a QP that was solved without the router, as a bundle's is."""
        self.counts[solver] += 1

    def _plan(self, job: Job) -> Iterator[tuple[Solver, float]]:
        """Each solver in its turn, with its budget. After a library has converged, no other is tried."""
        work, preferred = job.work, self._preferred
        if preferred:
            yield preferred, np.inf
        yield DIRECT, np.inf
        if not preferred and (quick := self._quickest(job)):
            yield quick, work.library
        for library in (PIQP, CLARABEL):
            before = job.best
            if library is not preferred and not before.is_converged:
                yield library, np.inf
            # What an interior-point method leaves unfinished is most often close, and so quick to polish.
            is_new = job.best is not before or library is preferred
            if is_new and job.best.is_close and WARM * work.newton < work.library + 1000 * CALL:
                yield NEWTON, work.library + WARM * work.newton
        if not job.best.is_converged:
            yield NEWTON, 2 * work.library + work.newton / 2

    def _quickest(self, job: Job) -> Solver | None:
        """The first solver that is likely to beat the libraries, and has not lost of late."""
        work, is_rough = job.work, job.qp.accuracy.is_rough
        # Rough QPs start from each other's multipliers, so they are worth longer odds.
        by_newton = work.newton * (WARM if job.best.is_close else 0.5 if is_rough else 1.0)
        # OSQP is quick to a rough answer, in a hundred iterations. Linear constraints need an exact one.
        by_osqp = 100 * work.osqp_iteration if is_rough and not job.qp.tolerance.size else np.inf
        for solver, expected in ((NEWTON, by_newton), (OSQP, by_osqp)):
            if expected < work.library:
                self._rests[solver.name] -= 1
                if self._rests[solver.name] < 0 or work.library == np.inf:
                    return solver
        return None

    def _remember(self, name: str, has_won: bool) -> None:
        self._losses[name] = 0 if has_won else self._losses[name] + 1
        self._rests[name] = 0 if has_won else BACKOFF ** self._losses[name]
