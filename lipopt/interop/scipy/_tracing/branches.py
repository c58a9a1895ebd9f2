"""Following `if`: a region of code runs once for each way through it, and the outcomes are merged."""

import dis
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lipopt.interop.scipy._tracing import state
from lipopt.interop.scipy._tracing.arrays import Array, StandIn, call, mark_of, unwrapped
from lipopt.interop.scipy._tracing.formulas import Step
from lipopt.interop.scipy._tracing.session import Untraceable, session

MAX_WAYS = 64  # through one region
MARK_ROUNDING = 1e-12
MAX_SUMMANDS = 8  # that are searched for a running total
_RAISED = object()  # the outcome of a way on which the user's code rejects its argument


@dataclass
class _Way:
    """Takes the given turns first, and then answers yes."""

    number: int
    turns: list[bool]
    asked: list[Array] = field(default_factory=list)

    def decide(self, condition: Array) -> bool:
        if max(self.number, len(self.asked)) > MAX_WAYS:
            raise Untraceable(
                "Too many choices depend on x here. Give a loop a fixed length, with no break or return "
                "inside it, or choose with np.where, np.maximum and np.minimum."
            )
        if len(self.asked) == len(self.turns):
            self.turns.append(True)
        self.asked.append(condition)
        return self.turns[len(self.asked) - 1]


def _is_guard(error: Exception) -> bool:
    """Whether the user's own `raise` or `assert` made this error."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None or not state.is_users((code := last.tb_frame.f_code).co_filename):
        return False
    return dis.opname[code.co_code[last.tb_lasti]] == "RAISE_VARARGS"


def explore(region: Callable[[], Any], changed: Iterable[Any] = ()) -> Any:
    """The result of `region()`, which may also change whatever can be reached from `changed`."""
    current, places = session(), list(state.places(changed))
    outer, before, ways = current.decide, [state.read(place) for place in places], 0

    def follow(turns: list[bool]) -> Any:
        nonlocal ways
        ways, way, given = ways + 1, _Way(ways + 1, turns), len(turns)
        current.decide = way.decide
        try:
            outcome: Any = [region()]
        except Exception as error:
            if not way.asked or not _is_guard(error):
                raise
            outcome = _RAISED
        if not way.asked:
            return outcome
        if outcome is not _RAISED:
            outcome += map(state.read, places)
        for depth in reversed(range(given, len(way.asked))):
            _restore(places, before)
            outcome = _merged(way.asked[depth], outcome, follow([*turns[:depth], False]))
        return outcome

    try:
        result, *after = follow([])
    finally:
        current.decide = outer
    _restore(places, after)
    return result


def _restore(places: list[Any], values: list[Any]) -> None:
    for place, value in zip(places, values):
        if not state.is_same(state.read(place), value):
            state.write(place, value)


def _merged(condition: Array, yes: Any, no: Any) -> Any:
    """`yes` where the condition holds, and `no` elsewhere."""
    if yes is no or no is None or no is _RAISED or no is state.UNSET:
        return yes
    if yes is None or yes is _RAISED or yes is state.UNSET:
        return no
    if isinstance(yes, dict) and isinstance(no, dict):
        return {key: _merged(condition, yes.get(key), no.get(key)) for key in yes | no}
    if isinstance(yes, list | tuple) and isinstance(no, list | tuple):
        if len(yes) != len(no):
            raise Untraceable("A list's length depends on x. Append on both sides of `if`, 0 if need be.")
        entries = (a if a is b else _merged(condition, a, b) for a, b in zip(yes, no))
        return getattr(yes, "_make", type(yes))(entries)
    if mark_of(yes) is not None and mark_of(no) is not None:
        return _merged_scalars(condition, yes, no)
    if isinstance(yes, Array) and isinstance(no, Array) and yes.shape == no.shape:
        return _merged_arrays(condition, yes, no)
    if all(isinstance(side, StandIn | np.ndarray | np.generic | float | int) for side in (yes, no)):
        return call(np.where, condition, yes, no)
    if yes != no:
        raise Untraceable(f"An `if` on x chooses a {type(yes).__name__}. Let it choose between numbers.")
    return yes


def _merged_arrays(condition: Array, yes: Array, no: Array) -> Array:
    differing, result = yes.differs(no), yes.copy()
    if differing.sum() > MAX_WAYS:
        result[differing] = call(np.where, condition, yes[differing], no[differing])
    else:
        for place in zip(*np.nonzero(differing)):
            result[place] = _merged(condition, yes[place], no[place])
    return result


def _partial_sums(total: Any) -> dict[complex, tuple[Array, list[Any]]]:
    """By mark, the latest few scalars that were added to on the way to `total`, and what was added."""
    found: dict[complex, tuple[Array, list[Any]]] = {}
    terms: list[Any] = []
    while isinstance(total, Array) and len(terms) < MAX_SUMMANDS:
        found.setdefault(total.mark, (total, terms))
        if total.summands is None:
            break
        total, terms = total.summands[0], [*terms, total.summands[1]]
    return found


def _sum(terms: list[Any]) -> Any:
    signed = [operand if function is np.add else -operand for function, operand in terms]
    return sum(signed[1:], signed[0]) if signed else 0.0


def _merged_scalars(condition: Array, yes: Any, no: Any) -> Any:
    """What the two sides share stays outside, so that a running total does not nest a level for each term."""
    if mark_of(yes) == mark_of(no):
        return yes
    others = _partial_sums(no)
    for mark, (shared, terms) in _partial_sums(yes).items():
        if mark in others:
            return shared + _chosen(condition, _sum(terms), _sum(others[mark][1]))
    return _chosen(condition, yes, no)


def _chosen(condition: Array, yes: Any, no: Any) -> Any:
    if slope := _crossing(condition, yes, no):
        return call(np.maximum if slope > 0 else np.minimum, yes, no)
    return call(np.where, condition, yes, no)


def _crossing(condition: Array, yes: Any, no: Any) -> float:
    """The k for which yes - no is k times the condition's margin, or zero. The `if` is then a max or min."""
    step, a, b, margin = unwrapped(condition), mark_of(yes), mark_of(no), condition.mark
    if not isinstance(step, Step) or step.yes is not np.True_ or step.no is not np.False_:
        return 0.0
    if a is None or b is None or not margin.imag or any(isinstance(unwrapped(s), Step) for s in (yes, no)):
        return 0.0
    slope, size = (a - b).imag / margin.imag, abs(a) + abs(b)
    return slope if math.isfinite(size) and abs(a - b - slope * margin) <= MARK_ROUNDING * size else 0.0
