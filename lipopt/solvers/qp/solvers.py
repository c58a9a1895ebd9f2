"""The solvers of a direction QP, each behind the same two questions: can it take this QP, and its answer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lipopt._matrices import compressed
from lipopt.solvers.qp import libraries, newton
from lipopt.solvers.qp.balls import Balls
from lipopt.solvers.qp.conic import Conic, to_conic
from lipopt.solvers.qp.estimates import Estimates
from lipopt.solvers.qp.factor import ldl, shifted_cholesky
from lipopt.solvers.qp.form import QP, Answer
from lipopt.solvers.qp.osqp_workspace import Workspace
from lipopt.solvers.qp.work import CALL, LONGEST, SUPERNODAL

# The QP's accuracy is a twentieth of `tol`. A library that stops within `tol` has done enough.
ENOUGH = 20.0


@dataclass
class Job:
    """One QP, and what its solvers share."""

    qp: QP
    best: Answer  # so far, from which a solver may start
    work: Estimates
    workspace: Workspace
    seconds_left: Callable[[], float]
    longest: float  # a longer step shows that the QP was badly scaled
    spent: float = 0.0
    is_infeasible: bool = False

    @cached_property
    def conic(self) -> Conic:
        return to_conic(self.qp)

    def judged(self, found: libraries.Found, each_iteration: float) -> Answer:
        self.spent += found.iterations * each_iteration
        y = self.qp.project(self.conic.multipliers(found.duals))
        return self.qp.judged(found.x[: self.qp.linear.size], y, found.converged, ENOUGH)


class Solver(NamedTuple):
    name: str
    accepts: Callable[[Job], bool]
    solve: Callable[[Job, float], Answer | None]  # given a budget of work


def _has_no_rows(job: Job) -> bool:
    if job.qp.center.size or job.qp.bounded:
        return False
    work = job.work
    return work.is_small or (
        work.library < work.newton and work.factor <= LONGEST and not job.conic.limit.size
    )


def _by_factoring(job: Job, budget: float) -> Answer | None:
    qp, n = job.qp, job.qp.linear.size
    if job.work.is_small:
        solve = shifted_cholesky(qp.scale * qp.hessian.dense + np.diag(qp.damping))
        return qp.judged(solve(-qp.linear), np.zeros(0))
    job.spent += job.work.iteration
    factors = ldl(compressed(*job.conic.hessian, (n, n)))
    return None if factors is None else qp.judged(factors.solve(-qp.linear), np.zeros(0))


def _by_osqp(job: Job, budget: float) -> Answer | None:
    answer, each = None, job.work.osqp_iteration
    job.spent += job.work.iteration
    for found in libraries.by_osqp(job.conic, job.workspace, job.best.y, budget / each, job.seconds_left):
        answer = job.judged(found, each)
        if answer.is_accepted:
            break
    return answer


def _by_piqp(job: Job, budget: float) -> Answer:
    is_curved = bool(job.qp.hessian.diagonal.any())
    return job.judged(libraries.by_piqp(job.conic, *job.qp.tolerances, is_curved), job.work.iteration)


def _by_clarabel(job: Job, budget: float, refine: bool) -> Answer:
    qp = job.qp
    found = libraries.by_clarabel(job.conic, *qp.tolerances, job.seconds_left, job.work.factor, refine)
    job.is_infeasible = found.is_infeasible and not qp.holds_at_zero
    return job.judged(found, job.work.iteration)


def _is_brief(job: Job) -> bool:
    """PIQP cannot be stopped, so it takes only what it will soon finish."""
    return job.qp.is_polyhedral and job.work.library <= LONGEST and job.work.factor <= 2 * SUPERNODAL


def _may_skip_refinement(job: Job) -> bool:
    """Without it Clarabel is a quarter quicker, but seldom gets an exact answer under a curved constraint."""
    is_curved = any(isinstance(each, Balls) and each.caps is None for each in job.qp.sets)
    return job.work.library < np.inf and (job.qp.accuracy.is_rough or not is_curved)


def _can_project(job: Job) -> bool:
    return not any(isinstance(each, Balls) and each.p != 2 for each in job.qp.sets)


def _can_polish(job: Job) -> bool:
    """From a close answer the Newton method needs about a tenth of its steps."""
    return job.best.is_close and _can_project(job) and job.work.newton / 10 < job.work.library + 1000 * CALL


def _by_newton(job: Job, budget: float) -> Answer:
    answer, work = newton.solve_by_newton(job.qp, job.best, job.seconds_left, job.longest, budget)
    job.spent += work
    return answer


DIRECT = Solver("direct", _has_no_rows, _by_factoring)
OSQP = Solver("osqp", lambda job: job.qp.is_polyhedral and job.work.factor <= LONGEST, _by_osqp)
PIQP = Solver("piqp", _is_brief, _by_piqp)
HASTY = Solver("clarabel", _may_skip_refinement, partial(_by_clarabel, refine=False))
CLARABEL = Solver("clarabel", lambda job: job.work.library < np.inf, partial(_by_clarabel, refine=True))
NEWTON = Solver("newton", _can_project, _by_newton)
POLISH = NEWTON._replace(accepts=_can_polish)
BY_NAME = {solver.name: solver for solver in (OSQP, PIQP, CLARABEL, NEWTON)}
