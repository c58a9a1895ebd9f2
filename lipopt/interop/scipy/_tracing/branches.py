"""Following `if`: a region of code runs once for each way through it, and the outcomes are merged."""

import dis
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from types import CellType
from typing import Any, NamedTuple

import numpy as np

from lipopt.interop.scipy._tracing import rewrite, state
from lipopt.interop.scipy._tracing.arrays import Array, StandIn, call, mark_of, unwrapped
from lipopt.interop.scipy._tracing.formulas import Step
from lipopt.interop.scipy._tracing.session import Refused, Unmerged, Untraceable, session

MAX_WAYS = 64  # through one region
MARK_ROUNDING = 1e-12
MAX_SUMMANDS = 8  # that are searched for a running total
_VARIABLES = (CellType, state.Global, Array)  # places that can hold any outcome
_NUMBERS = (StandIn, np.ndarray, np.generic, float, int)
_LENGTH = "A list's length depends on x. Append on both sides of `if`, 0 if need be."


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


class _Outcome(NamedTuple):
    result: Any
    readings: dict[int, Any]  # of the places that were written, by id


def _is_guard(error: BaseException) -> bool:
    """Whether the user's own `raise`, `assert` or `sys.exit` made this error."""
    last: Any = error.__traceback__
    while last.tb_next is not None:
        last = last.tb_next
    is_raise = dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    return isinstance(error, SystemExit) or (is_raise and rewrite.CALLEE in last.tb_frame.f_globals)


def explore(region: Callable[[], Any]) -> Any:
    """The result of `region()`. What it writes is merged as well."""
    current, watch, ways = session(), state.Watch(region), 0

    def follow(turns: list[bool]) -> _Outcome | BaseException:
        nonlocal ways
        ways, way, given = ways + 1, _Way(ways + 1, turns), len(turns)
        current.decide = way.decide
        try:
            outcome: Any = _Outcome(region(), {})
        except BaseException as error:
            if way.asked:
                current.drop("a branch that raises or exits")
            if not way.asked or not _is_guard(error):
                raise
            outcome = error
        if way.asked and isinstance(outcome, _Outcome):
            outcome.readings.update({key: state.read(place) for key, (place, _) in watch.before.items()})
        for depth in reversed(range(given, len(way.asked))):
            current.has_forked = True
            for place, reading in watch.before.values():
                state.write(place, reading)
            outcome = _joined(way.asked[depth], outcome, follow([*turns[:depth], False]), watch)
        return outcome

    outer = current.decide
    current.watches.append(watch)
    try:
        outcome = follow([])
    finally:
        current.decide = outer
        current.watches.pop()
    if isinstance(outcome, BaseException):
        raise outcome
    for key, (place, before) in watch.before.items() if ways > 1 else ():
        state.write(place, outcome.readings.get(key, before))
    return outcome.result


def _joined(condition: Array, yes: Any, no: Any, watch: state.Watch) -> Any:
    if isinstance(yes, BaseException) or isinstance(no, BaseException):
        return no if isinstance(yes, BaseException) else yes
    readings = {
        key: _merged_place(condition, place, yes.readings.get(key, before), no.readings.get(key, before))
        for key, (place, before) in watch.before.items()
    }
    return _Outcome(_merged(condition, yes.result, no.result), readings)


def _merged_place(condition: Array, place: Any, yes: Any, no: Any) -> Any:
    """A place of the user's that cannot hold both outcomes is taken for a record, such as a history."""
    if type(yes) is dict and not isinstance(place, (dict, *_VARIABLES)):  # an object has its class's defaults
        defaults = {name: getattr(type(place), name) for name in yes | no if hasattr(type(place), name)}
        yes, no = defaults | yes, defaults | no
    if isinstance(place, _VARIABLES) or type(yes) is dict or (type(yes) is list and len(yes) == len(no)):
        return _merged(condition, yes, no)
    if state.is_same(yes, no):
        return yes
    kind = type(place).__name__
    reason = _LENGTH if type(yes) is list else f"An `if` on x changes a {kind}. Change it outside the `if`."
    if id(place) not in session().copies:
        raise Untraceable(reason)
    session().drop(f"a change to a {kind} under an `if`")
    return [*yes, Refused(reason)] if isinstance(yes, list) else yes


def _merged(condition: Array, yes: Any, no: Any) -> Any:
    """`yes` where the condition holds, and `no` elsewhere. If there is no such thing, its use is refused."""
    if yes is no or no is state.UNSET or yes is state.UNSET:
        return no if yes is state.UNSET else yes
    if yes is None or no is None:
        session().drop("a branch that gives None")
        other = no if yes is None else yes
        if isinstance(other, (*_NUMBERS, list, tuple, dict)):
            return other
    if isinstance(yes, Refused) or isinstance(no, Refused):
        return yes if isinstance(yes, Refused) else no
    if type(yes) is type(no) is dict:
        if yes.keys() != no.keys():
            session().drop("a branch that leaves a key or an attribute unset")
        unset = Refused("A key or an attribute is set on one side of an `if` on x. Set it on both.")
        return {key: _merged(condition, yes.get(key, unset), no.get(key, unset)) for key in yes | no}
    if isinstance(yes, list | tuple) and isinstance(no, list | tuple):
        if len(yes) != len(no):
            return Refused(_LENGTH)
        entries = (a if a is b else _merged(condition, a, b) for a, b in zip(yes, no))
        return getattr(yes, "_make", type(yes))(entries)
    if mark_of(yes) is not None and mark_of(no) is not None:
        return _merged_scalars(condition, yes, no)
    if isinstance(yes, Array) and isinstance(no, Array) and yes.shape == no.shape:
        return _merged_arrays(condition, yes, no)
    if isinstance(yes, _NUMBERS) and isinstance(no, _NUMBERS):
        if len({getattr(side, "shape", ()) for side in (yes, no)} - {(), (1,)}) < 2:
            return call(np.where, condition, yes, no)
    elif isinstance(yes, str) and yes == no:
        return yes
    kind = type(yes).__name__
    return Unmerged(f"An `if` on x chooses a {kind}. Let it choose between numbers of one shape.")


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
    """If yes - no is a multiple of the condition's margin, the `if` is a maximum or a minimum."""
    step, a, b, margin = unwrapped(condition), mark_of(yes), mark_of(no), condition.mark
    is_comparison = isinstance(step, Step) and step.yes is np.True_ and step.no is np.False_
    has_steps = any(isinstance(unwrapped(side), Step) for side in (yes, no))
    if is_comparison and not has_steps and a is not None and b is not None and margin.imag:
        slope, size = (a - b).imag / margin.imag, abs(a) + abs(b)
        if slope and math.isfinite(size) and abs(a - b - slope * margin) <= MARK_ROUNDING * size:
            return call(np.maximum if slope > 0 else np.minimum, yes, no)
    return call(np.where, condition, yes, no)
