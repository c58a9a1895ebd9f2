"""Who solves a direction QP. The solvers are tried in turn, until one gives an answer that is accepted.

The interior-point libraries are dependable. A solver that may be quicker goes before them, with a budget of
the work that they would need, so a wrong guess costs a factor of two. One that loses sits out for a while.
"""

from collections import Counter
from collections.abc import Callable

import numpy as np

from lipopt._matrices import Array
from lipopt.solvers.qp import libraries, solvers
from lipopt.solvers.qp.estimates import Estimates, Patterns
from lipopt.solvers.qp.form import QP, Answer
from lipopt.solvers.qp.osqp_workspace import Workspace
from lipopt.solvers.qp.solvers import Job, Solver

BACKOFF = 3  # after its k-th loss in a row, a solver sits out this to the k QPs


class Router:
    """`seconds_left` gives the time that remains, and raises when there is none."""

    def __init__(self, seconds_left: Callable[[], float], preferred: str | None = None) -> None:
        self._seconds_left, self._preferred = seconds_left, preferred
        self._workspace, self._patterns = Workspace(**libraries.OSQP_SETTINGS), Patterns()
        self._losses: Counter[str] = Counter()
        self._rests: Counter[str] = Counter()
        self.counts: Counter[str] = Counter()  # the QPs that each solver has answered
        self.failures: Counter[str] = Counter()  # and those that it came nowhere near, with no budget
        self.work = 0.0

    def solve(self, qp: QP, y: Array, longest: float = np.inf) -> Answer:
        """The first answer that is accepted or longer than `longest`, or else the best.

        `y` is a guess at the multipliers, which may do as they are. An infinite error means no answer.
        """
        start = qp.judged(np.zeros(qp.linear.size), qp.project(y))
        if (
            start.is_accepted
            or start.error == np.inf
            or not np.isfinite(qp.scale * qp.hessian.diagonal.sum())
        ):
            return start
        job = Job(qp, start, Estimates(qp, self._patterns), self._workspace, self._seconds_left, longest)
        winner = last = None
        for solver, budget in self._plan(job):
            # Once a library has converged, another would do no better.
            is_polish = solver is solvers.POLISH
            is_due = last not in (None, "newton") if is_polish else not job.best.is_converged
            if not (is_due and solver.accepts(job)):
                continue
            last = solver.name
            answer = solver.solve(job, budget) or start._replace(error=np.inf)
            self._seconds_left()
            if job.is_infeasible:
                return start._replace(error=np.inf)
            is_final = answer.is_accepted or longest < np.abs(answer.w).max() < np.inf
            if is_final or answer.is_converged or answer.error < (job.best.error if winner else np.inf):
                job.best = answer
                winner = winner if winner and is_polish else solver.name
            if budget < np.inf:
                self._remember(solver.name, is_final)
            elif not (is_final or answer.is_close or answer.is_converged):
                self.failures[solver.name] += 1
            if is_final:
                break
        self.counts.update([winner] if winner else [])
        self.work += job.spent + job.work.forming
        return job.best

    def _plan(self, job: Job) -> list[tuple[Solver, float]]:
        """Each solver in its turn, with its budget."""
        work = job.work
        preferred = [solvers.BY_NAME[self._preferred]] if self._preferred else []
        plan = [(solver, np.inf) for solver in (*preferred, solvers.DIRECT)]
        if not preferred and (gamble := self._gamble(job)) is not None:
            plan.append((gamble, work.library))
        # What an interior-point method leaves unfinished is most often close, and so quick to polish.
        polish = solvers.POLISH, work.library + work.newton / 10
        for solver in (solvers.PIQP, solvers.HASTY, solvers.CLARABEL):
            plan += [polish] if solver in preferred else [(solver, np.inf), polish]
        return [*plan, (solvers.NEWTON, 2 * work.library + work.newton / 2)]

    def _gamble(self, job: Job) -> Solver | None:
        """The first solver that is likely to beat the libraries, and has not lost of late."""
        chances = (
            (solvers.NEWTON, job.work.suits_newton or solvers.POLISH.accepts(job)),
            (solvers.OSQP, job.work.suits_osqp),
        )
        for solver, is_likely in chances:
            self._rests[solver.name] -= is_likely
            if is_likely and (self._rests[solver.name] < 0 or job.work.library == np.inf):
                return solver
        return None

    def _remember(self, name: str, has_won: bool) -> None:
        self._losses[name] = 0 if has_won else self._losses[name] + 1
        self._rests[name] = 0 if has_won else BACKOFF ** self._losses[name]
