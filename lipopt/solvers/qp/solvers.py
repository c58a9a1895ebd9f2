"""The solvers of a direction QP, each behind the same two questions: can it take this QP, and its answer."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lipopt._matrices import entries
from lipopt.solvers.qp import libraries, newton
from lipopt.solvers.qp.balls import Balls
from lipopt.solvers.qp.conic import Conic, Layouts, to_conic
from lipopt.solvers.qp.estimates import Estimates, Factors
from lipopt.solvers.qp.factor import ldl, shifted_cholesky
from lipopt.solvers.qp.form import QP, Answer
from lipopt.solvers.qp.osqp_workspace import Workspace
from lipopt.solvers.qp.work import CALL, LONGEST, cholesky_work

# The QP's accuracy is a twentieth of `tol`. A library that stops within `tol` has done enough.
ENOUGH = 20.0
# PIQP cannot be stopped. It takes only a matrix that it can factor this often in the longest work allowed.
FEWEST_ITERATIONS = 50


class Kept:
    """What the solvers keep from one QP of a run to the next. Only the `layouts` may outlive it."""

    def __init__(self, layouts: Layouts) -> None:
        self.layouts, self.factors = layouts, Factors()
        self._estimates: dict[Hashable, Estimates] = {}

    def estimates(self, qp: QP) -> Estimates:
        """Those of an earlier QP of the run stand for one of its kind and of about its size."""
        nonzeros = qp.linear.size + int(sum(map(np.count_nonzero, map(entries, qp.matrices))))
        sizes = [(size * size).bit_length() for size in (qp.linear.size, qp.center.size, nonzeros)]
        key = *sizes, *map(type, qp.sets), qp.accuracy.is_rough, qp.low_rank is None
        if key not in self._estimates:
            self._estimates[key] = Estimates(qp, nonzeros, self.factors)
        return self._estimates[key]

    @cached_property
    def workspace(self) -> Workspace:
        return Workspace(**libraries.OSQP_SETTINGS)


@dataclass
class Job:
    """One QP, and what its solvers share."""

    qp: QP
    best: Answer  # so far, from which a solver may start
    work: Estimates
    kept: Kept
    seconds_left: Callable[[], float]
    longest: float  # a longer step shows that the QP was badly scaled
    spent: float = 0.0
    is_infeasible: bool = False

    @cached_property
    def conic(self) -> Conic:
        return to_conic(self.qp, self.kept.layouts)

    @cached_property
    def real_factor(self) -> float:
        """The work of factoring the matrix that a library gets, where `work.factor` is a forecast."""
        return self.kept.factors.of(self.conic.layout, LONGEST / libraries.MAX_ITERATIONS)

    def judged(self, found: libraries.Found, each_iteration: float) -> Answer:
        self.spent += found.iterations * each_iteration
        y = self.qp.project(self.conic.multipliers(found.duals))
        return self.qp.judged(found.x[: self.qp.linear.size], y, found.converged, ENOUGH)


class Solver(NamedTuple):
    name: str
    accepts: Callable[[Job], bool]
    solve: Callable[[Job, float], Answer | None]  # given a budget of work


def _is_small(qp: QP) -> bool:
    """Whether a dense factorisation takes no longer than a few calls."""
    return cholesky_work(qp.linear.size) < 10 * CALL and not qp.hessian.operators


def _has_no_rows(job: Job) -> bool:
    if job.qp.center.size or job.qp.bounded:
        return False
    work = job.work
    if _is_small(job.qp):
        return True
    return work.library < work.newton and work.factor <= LONGEST and not job.conic.limit.size


def _by_factoring(job: Job, budget: float) -> Answer | None:
    qp = job.qp
    if _is_small(qp):
        solve = shifted_cholesky(qp.scale * qp.hessian.dense + np.diag(qp.damping))
        return qp.judged(solve(-qp.linear), np.zeros(0))
    job.spent += job.work.iteration
    factors = ldl(job.conic.layout.hessian.filled(job.conic.hessian))
    return None if factors is None else qp.judged(factors.solve(-qp.linear), np.zeros(0))


def _suits_osqp(job: Job) -> bool:
    """Its factorisation cannot be stopped."""
    return job.qp.is_polyhedral and job.work.factor <= LONGEST and job.real_factor <= LONGEST


def _by_osqp(job: Job, budget: float) -> Answer | None:
    answer, each = None, job.work.osqp_iteration
    job.spent += job.work.iteration
    workspace = job.kept.workspace
    for found in libraries.by_osqp(job.conic, workspace, job.best.y, budget / each, job.seconds_left):
        answer = job.judged(found, each)
        if answer.is_accepted:
            break
    return answer


def _suits_piqp(job: Job) -> bool:
    most = LONGEST / FEWEST_ITERATIONS
    is_forecast_brief = job.work.library <= LONGEST and job.work.factor <= most
    return job.qp.is_polyhedral and is_forecast_brief and job.real_factor <= most


def _by_piqp(job: Job, budget: float) -> Answer:
    iterations = int(min(libraries.MAX_ITERATIONS, LONGEST / job.real_factor))
    is_curved = bool(np.count_nonzero(job.qp.hessian.diagonal))
    return job.judged(
        libraries.by_piqp(job.conic, *job.qp.tolerances, is_curved, iterations), job.work.iteration
    )


def _by_clarabel(job: Job, budget: float) -> Answer | None:
    """Unrefined it is a quarter quicker, but seldom gets an exact answer under a curved constraint."""
    qp = job.qp
    refine = not qp.accuracy.is_rough and any(type(each) is Balls and each.caps is None for each in qp.sets)
    found = libraries.by_clarabel(job.conic, *qp.tolerances, job.seconds_left, job.work.factor, refine)
    if found is None:
        return None
    job.is_infeasible = found.is_infeasible and not qp.holds_at_zero
    return job.judged(found, job.work.iteration)


def _can_project(job: Job) -> bool:
    return not any(isinstance(each, Balls) and each.p != 2 for each in job.qp.sets)


def _by_newton(job: Job, budget: float) -> Answer:
    answer, work = newton.solve_by_newton(job.qp, job.best, job.seconds_left, job.longest, budget)
    job.spent += work
    return answer


DIRECT = Solver("direct", _has_no_rows, _by_factoring)
OSQP = Solver("osqp", _suits_osqp, _by_osqp)
PIQP = Solver("piqp", _suits_piqp, _by_piqp)
CLARABEL = Solver("clarabel", lambda job: job.work.library < np.inf, _by_clarabel)
NEWTON = Solver("newton", _can_project, _by_newton)
BY_NAME = {solver.name: solver for solver in (OSQP, PIQP, CLARABEL, NEWTON)}
