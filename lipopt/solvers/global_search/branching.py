"""One run of SCIP: its points are polished as they come, and its bound is compared with the best of them."""

import math
from contextlib import suppress
from enum import Enum, auto
from typing import Any

import numpy as np

from lipopt.solvers.global_search import scip
from lipopt.solvers.global_search.formulation import HUGE, Formulation
from lipopt.solvers.global_search.gap import GAP, SCIP_TOLERANCE, Gap
from lipopt.solvers.global_search.holding import sides_of
from lipopt.solvers.global_search.translate import Translation
from lipopt.solvers.limits import Stop
from lipopt.solvers.options import Options
from lipopt.solvers.result import Status

# SCIP looks for points up to this share above the best value. It must so find our point again, or a better
# one, and a proof that loses that point is seen to be wrong.
SLACK = 1e-4
# The shares of the time limit for one polish, and for the last. That one also follows Ctrl-C, so it is short.
POLISH_SHARE, LAST_SHARE, LAST_SECONDS = 0.2, 0.04, 0.5
# The default limit on nodes. With no time limit and a variable that lacks a bound, the search also ends once
# its bound has stood still for the second figure.
NODES, STILL_NODES = 1_000_000, 20_000
# Once SCIP's points are this far out, in their units, its bound only shows where its numbers end.
FAR = 1e9
SETTINGS = {
    "numerics/feastol": SCIP_TOLERANCE,
    "misc/catchctrlc": False,
    # Each of these has been seen to cut the optimum off, the first with nested squares and the others with
    # indicators.
    "propagating/obbt/freq": -1,
    "misc/allowstrongdualreds": False,
    "presolving/donotmultaggr": True,
    # These two look for points with many runs of Ipopt, which is what Algorithm 1 has done.
    "heuristics/mpec/freq": -1,
    "heuristics/multistart/freq": -1,
}


class End(Enum):
    PROVED = auto()
    NO_POINT = auto()
    NO_BOUND = auto()
    RUNS_AWAY = auto()  # its points go far out in a variable without bounds
    INEXACT = auto()  # SCIP has finished, at a value that no point of the model has
    UNSOUND = auto()
    STILL = auto()
    FAILED = auto()


class Branching:
    """The bound of a formulation with a margin leaves some points out, so it counts only if it is final."""

    def __init__(self, model: Translation, formulation: Formulation, gap: Gap, options: Options) -> None:
        self._model, self._formulation, self._gap, self._options = model, formulation, gap, options
        self._points, self._conditions = gap.points, formulation.conditions
        self._reserve = min(LAST_SECONDS, LAST_SHARE * gap.points.seconds)
        self._bound, self._moved_at = -math.inf, 0
        self._nodes_before = gap.nodes
        self._is_far = False
        self._last_point: list[float] | None = None

    def run(self) -> End:
        with scip.running(self._job()) as reports:
            try:
                status = self._follow(reports)
            except (Stop, KeyboardInterrupt) as stop:
                unread = [report[1] for report in reports.unread() if report[0] == "point"]
                if unread and not (isinstance(stop, Stop) and stop.status == Status.UNBOUNDED):
                    with suppress(Stop):
                        self._polish(unread[-1], self._reserve)
                raise
        end = self._judged(status)
        if end in (End.PROVED, End.NO_POINT):
            self._gap.searched = self._bound
        if end == End.PROVED and self._formulation.margin:  # an infimum on a strict side is a little lower
            self._gap.searched = min(self._bound, self._points.value - self._gap.tolerance / 2)
        if end in (End.UNSOUND, End.RUNS_AWAY):
            self._gap.searched = -math.inf
        return end

    def _job(self) -> dict[str, Any]:
        gap, formulation, cutoff = self._gap, self._formulation, None
        if self._points.value < math.inf:
            slack = gap.tolerance * max(SLACK / max(GAP, self._options.tol), 2.0)
            cutoff = (
                self._points.value + slack - self._model.objective.constant
            ) / self._model.objective_unit
        nodes = min(max((self._options.max_iter or NODES) - gap.nodes, 1), np.iinfo(np.int64).max)
        return formulation.plain() | {
            "settings": SETTINGS | {"limits/totalnodes": int(nodes)},
            "cutoff": cutoff,
            "watched": [*range(self._model.units.size), *self._conditions.values()],
        }

    def _check_time(self) -> None:
        if self._points.seconds_left() < self._reserve:
            raise Stop(Status.TIME_LIMIT)

    def _follow(self, reports: scip.Reports) -> str:
        """SCIP's status, or our own reason to stop it."""
        while True:
            match reports.next(self._check_time):
                case "end", status:
                    return str(status)
                case "point", values if values != self._last_point:
                    self._polish(values, POLISH_SHARE * self._points.seconds)
                case "bound", bound, nodes:
                    self._note(bound, nodes)
                    is_still = nodes > self._moved_at + STILL_NODES
                    if is_still and self._points.seconds == math.inf and self._points.open_places.size:
                        return "still"
            self._gap.show()
            is_endless = self._is_far and self._points.relaxation_is_unbounded
            if is_endless or (self._gap.is_closed_by(self._bound) and self._last_point is not None):
                return "stopped"

    def _polish(self, values: list[float], seconds: float) -> None:
        model, n = self._model, self._model.units.size
        self._last_point = values
        self._is_far = any(abs(values[place]) > FAR for place in self._points.open_places)
        sides = sides_of(model, dict(zip(self._conditions, map(round, values[n:]))))
        self._points.polish(model.origin + model.units * values[:n], model, sides, seconds)

    def _note(self, scaled: float, nodes: int) -> None:
        bound = self._model.objective_unit * scaled + self._model.objective.constant
        if abs(scaled) >= HUGE:
            bound = math.copysign(math.inf, scaled)
        if bound > self._bound + GAP * abs(bound):
            self._moved_at = nodes
        self._bound, self._gap.nodes = max(self._bound, bound), self._nodes_before + nodes
        if not self._formulation.margin:
            self._gap.searched = -math.inf if self._is_far else self._bound

    def _judged(self, status: str) -> End:
        gap = self._gap
        if self._is_far:
            return End.RUNS_AWAY
        if gap.refutes(self._bound) and not self._formulation.margin:
            return End.UNSOUND
        if gap.is_closed_by(self._bound):
            return End.PROVED if gap.is_closed_by(gap.ceiling) else End.UNSOUND
        if self._bound == math.inf:
            return End.NO_POINT if gap.ceiling == math.inf else End.UNSOUND
        if status == "totalnodelimit":
            raise Stop(Status.ITERATION_LIMIT)
        ends = {
            "optimal": End.INEXACT,
            "unbounded": End.NO_BOUND,
            "inforunbd": End.NO_BOUND,
            "still": End.STILL,
        }
        return ends.get(status, End.FAILED)
