"""The one loop over attempts, and its budget."""

import itertools
from collections import Counter

from lipopt.solvers.attempts.attempt import Attempt, Ending, carry_out
from lipopt.solvers.attempts.retries import RETRIES
from lipopt.solvers.attempts.trials import CHEAP
from lipopt.solvers.loop import Run, Verdict

# The budget: each retry may be made this many times without a clear gain.
PATIENCE = 5
# Trials may always take this much work, which is about ten milliseconds' worth.
FREE_WORK = 2e7


class Driver:
    """If a limit ends it, `run` has the best point, and `fallback` is the last success that still stands."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.fallback: Ending | None = None
        self.retries: Counter[str] = Counter()  # how often each was made

    def minimise(self, attempt: Attempt) -> Ending:
        uses = Counter[str]()  # of each retry, since the last clear gain
        last_gain: Ending | None = None
        trial_work = 0.0  # all that was spent between the attempts
        for number in itertools.count(1):
            self.run, self.fallback = attempt.run, _if_passed(attempt.earlier)
            attempt, verdict = carry_out(attempt)
            work = attempt.run.work
            ending = Ending(attempt, verdict, number, _most_work(work - trial_work))
            if ending.is_endless:
                break
            if _is_a_gain(ending, last_gain):
                uses, last_gain = Counter(), ending
            if _if_passed(ending):  # it stands if a limit comes while the retries look for better
                self.fallback = _if_passed(ending.best)
            following = self._retry(ending, uses)
            if following is None:
                return ending.best
            if isinstance(following, Verdict):
                return Ending(attempt._replace(earlier=None), following, number, 0.0)
            attempt, trial_work = following, trial_work + following.run.work - work
            if attempt.point is not ending.point:
                attempt.run.monitor.record_jump(ending.point, attempt.point)
        return ending

    def _retry(self, ending: Ending, uses: Counter[str]) -> Attempt | Verdict | None:
        for retry in RETRIES:
            name = retry.__name__
            if (used := uses.get(name, 0)) < PATIENCE and (following := retry(ending, used)) is not None:
                uses[name] += 1
                self.retries[name] += 1
                return following
        return None


def _is_a_gain(ending: Ending, last: Ending | None) -> bool:
    """The first ending from each start counts as one."""
    if last is None or last.attempt.start.point is not ending.attempt.start.point:
        return True
    return last.is_beaten_by(ending.point)


def _if_passed(ending: Ending | None) -> Ending | None:
    return ending if ending and ending.is_success and ending.finding.better is None else None


def _most_work(descents: float) -> float:
    """All trials together get at most the work of the descents. A long descent has less to spare."""
    return descents + max(min(descents, CHEAP + descents / 4), FREE_WORK)
