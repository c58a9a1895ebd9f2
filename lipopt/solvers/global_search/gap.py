"""The gap between the best value and the bound: when it is closed, and how it is shown."""

import math
import time

from lipopt._matrices import EPS
from lipopt.solvers.global_search.points import Points
from lipopt.solvers.global_search.translate import Translation
from lipopt.solvers.options import Options

# The relative gap that counts as closed, unless `tol` is wider. SCIP's own tolerance is well inside it.
GAP, SCIP_TOLERANCE = 1e-6, 1e-8
ROUNDINGS = 100  # of the value, which no gap can be narrower than
HEADER = f"{'time':>8} {'nodes':>9} {'best':>17} {'bound':>17} {'gap':>9}"
ROW_SECONDS = 0.5  # between rows of the table, unless the best value changes


class Gap:
    """Values are those of the task, which is minimised."""

    def __init__(self, points: Points, options: Options, started: float) -> None:
        self.points, self._options, self._started = points, options, started
        self.searched = -math.inf  # SCIP's bound
        self.ceiling = math.inf  # a bound for the points that SCIP leaves out
        self.nodes = 0
        self._least = -math.inf  # the bound from the ranges alone
        self._constant, self._unit = 0.0, 1.0
        self._shown: tuple[float, float] | None = None  # the time and the best value of the last row

    def learn(self, model: Translation) -> None:
        objective = model.objective
        self._least, self._constant = model.graph.range(objective)[0], objective.constant
        self._unit = model.objective_unit

    @property
    def _size(self) -> float:
        """That of the value without the objective's constant, or else of the objective's own terms."""
        value = self.points.value
        return max(min(abs(value), abs(value - self._constant)), self._unit)

    @property
    def tolerance(self) -> float:
        return max(GAP, self._options.tol) * self._size + ROUNDINGS * EPS * abs(self.points.value)

    def refutes(self, bound: float) -> bool:
        """Whether the best point shows that `bound` is none."""
        value = self.points.value
        return value < math.inf and bound > value + self.tolerance

    @property
    def bound(self) -> float:
        """The best that no point refutes. SCIP's is lowered by its tolerance."""
        value = self.points.value
        least, searched = (-math.inf if self.refutes(each) else each for each in (self._least, self.searched))
        if value < math.inf:
            searched = min(searched, value - SCIP_TOLERANCE * self._size)
        return min(max(least, min(searched, self.ceiling)), value)

    def is_closed_by(self, bound: float) -> bool:
        value = self.points.value
        return value < math.inf and value - bound <= self.tolerance

    def in_words(self) -> str:
        value, bound, sign = self.points.value, self.bound, self.points.task.sign
        best = f"The best value is {sign * value:.8g}" if value < math.inf else "No feasible point was found"
        return f"{best}, and the bound is {sign * bound + 0.0:.8g}: a gap of {value - bound:.3g}."

    def show(self, *, is_last: bool = False) -> None:
        if not self._options.verbose:
            return
        now, value, sign = time.perf_counter() - self._started, self.points.value, self.points.task.sign
        if self._shown is None:
            print(HEADER)
        elif value == self._shown[1] and now < self._shown[0] + ROW_SECONDS and not is_last:
            return
        self._shown, bound = (now, value), self.bound
        gap = value - bound if bound < math.inf else 0.0
        numbers = f"{sign * value:17.10g} {sign * bound:17.10g} {gap:9.2e}"
        print(f"{now:8.2f} {self.nodes:9d} {numbers}", flush=True)
