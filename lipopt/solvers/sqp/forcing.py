"""What the next QP starts from, and how exactly it is solved: the forcing sequence of an inexact method."""

from typing import NamedTuple

from lipopt.solvers.sqp.damping import LARGEST_CHANGE
from lipopt.solvers.subproblem.scaled import Duals
from lipopt.solvers.subproblem.solved import Solved
from lipopt.solvers.subproblem.solving import FINEST
from lipopt.solvers.subproblem.stopping import Tolerances

# A QP may have an error of up to this share of its decrease.
ROUGHEST = 0.1
# Below this forcing term the steps should shrink fast.
CRAWL = 1e-2


class Forcing(NamedTuple):
    radius: float  # the expected size of the next step
    duals: Duals | None = None
    term: float = ROUGHEST
    tolerances: Tolerances | None = None  # those of an earlier point, which serve until the end is near

    def is_crawling(self, solved: Solved) -> bool:
        return self.term < CRAWL and solved.size > self.radius / 2 and solved.solution.decrease > solved.noise

    def after(self, solved: Solved, length: float, gain: float) -> "Forcing":
        """The term is the root of the relative gain."""
        radius = max(length, 1 / LARGEST_CHANGE) * solved.size or self.radius / LARGEST_CHANGE
        term = (gain / (abs(solved.merit) + gain)) ** 0.5 if gain > 0 else 0.0
        term = min(term, ROUGHEST) if term > FINEST else FINEST
        return Forcing(radius, solved.solution.duals, term, solved.tolerances)

    def in_another_basis(self) -> "Forcing":
        """The kinks' multipliers keep their meaning there."""
        duals = self.duals and Duals(self.duals.kinks, 0 * self.duals.rows, 0 * self.duals.bounds)
        return Forcing(self.radius, duals, self.term)
