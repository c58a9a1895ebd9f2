"""The metric of the direction QP: the Hessian of the Lagrangian, made convex."""

from typing import NamedTuple

from lipopt.local.curvature import hessian_terms
from lipopt.solvers.qp.form import Hessian
from lipopt.solvers.sqp.damping import LARGEST_CHANGE, RECOVERY
from lipopt.solvers.sqp.inertia import EXACT, convexified
from lipopt.solvers.subproblem.scaled import Duals, Subproblem
from lipopt.solvers.subproblem.solved import Solved


class Curvature(NamedTuple):
    correction: int = 0  # the last inertia correction
    trust: float = 1.0  # the share of a Hessian made convex that the last steps bore out

    @property
    def is_indefinite(self) -> bool:
        return self.correction >= EXACT

    def at(
        self, problem: Subproblem, last: Duals | None, damping: float
    ) -> tuple["Curvature", Hessian, Hessian | None]:
        """This part with the correction that it took, the convex Hessian, and the exact one if not that."""
        terms, operators = hessian_terms(problem.model, problem.seed, last and last.kinks)
        convex, correction = convexified(problem, terms, last, damping, self.correction)
        convex.operators = operators
        exact = Hessian(convex.width, None, terms, operators) if correction else None
        share = self.trust if correction >= EXACT else 1.0
        return Curvature(correction, self.trust), convex.weighted(share), exact

    def after(self, solved: Solved, length: float, gain: float) -> "Curvature":
        """A Hessian made convex is too stiff, so it is scaled toward the curvature that the step met."""
        w, decrease = solved.solution.w, solved.solution.decrease
        stiff = w @ solved.hessian.times(w) / 2 if self.is_indefinite else 0.0
        if stiff <= 0 or decrease <= solved.noise:
            return self
        met = (decrease - gain) / stiff if length == 1 else 1 / max(length, 1 / LARGEST_CHANGE)
        return Curvature(self.correction, min(self.trust * max(met, 1 / RECOVERY), 1.0))
