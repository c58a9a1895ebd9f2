"""Calling a function on a stand-in, and checking the formula that results against real calls."""

import sysconfig
import traceback
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import lipopt as lo
from lipopt.interop.scipy._tracing import branches, formulas, state, tables
from lipopt.interop.scipy._tracing.arrays import Array, stacked, unwrapped
from lipopt.interop.scipy._tracing.session import SESSION, Session, Untraceable
from lipopt.interop.scipy._tracing.twins import callee, substitute

# A trace adds up in its own order. It may differ by this share of the value, and, since a value near zero
# comes from cancellation, by this share of the typical value at the checked points.
RELATIVE, OF_TYPICAL = 1e-8, 1e-10
# A trace works in double precision. It may differ from a function that does not by this many roundings.
ROUNDINGS = 64
_LIBRARIES = (sysconfig.get_path("stdlib"), "<frozen ")
_OURS = str(Path(__file__).parents[3] / "_")[:-1]
_GENERAL_MEND = "Write this step with NumPy's functions for which lipopt has atoms, or pass jac."


def _explained(error: BaseException) -> Untraceable:
    """The error with the last line of the user's code that led to it, and with a mend."""
    ours = [each for each in (error, error.__cause__, error.__context__) if isinstance(each, Untraceable)]
    first_sentence = str(error).partition(". ")[0].rstrip(".")
    reason = str(ours[0]) if ours else f"{type(error).__name__}: {first_sentence}. {_GENERAL_MEND}"
    frames = traceback.extract_tb(error.__traceback__)
    foreign = [f for f in frames if not f.filename.startswith(_OURS) and not f.filename.endswith(".pyx")]
    # A function from an installed package has no line of the user's, and the last of its own file serves.
    own = [f for f in foreign if not f.filename.startswith(_LIBRARIES) and "-packages" not in f.filename]
    for frame in (own or [f for f in foreign if f.filename == foreign[0].filename])[-1:]:
        text = f", `{frame.line}`" if frame.line else ""
        return Untraceable(f"At {frame.filename}, line {frame.lineno}{text}: {reason}")
    return Untraceable(reason)


def _formula(fun: Any, x: lo.Variable, args: Any) -> lo.Expression:
    result = branches.explore(lambda: callee(substitute(fun))(Array(x), *substitute(args)))
    return lo.as_expression(formulas.plain(unwrapped(stacked(result)))).flatten()


class Trace:
    """`expression` is `fun(x, *args)`, as a vector. Raises Untraceable if there is no such formula.

    `dropped` names a branch that the formula leaves out, if it is partial. `keeps_records` says whether the
    function changes something that outlives a call. `exact` gives up some kinks to get the value on
    the boundary of each jump right, which a global search would find out.
    """

    def __init__(
        self, fun: Callable[..., Any], x: lo.Variable, args: Any, deadline: float, exact: bool = False
    ) -> None:
        writable: dict[int, Any] = {}
        while True:
            session, count = Session(deadline, tables.call, writable, exact), len(writable)
            token = SESSION.set(session)
            try:
                with np.errstate(all="ignore"):
                    self.expression = _formula(fun, x, args)
                    changes = [state.is_same(first, state.read(at)) for at, first in session.written.values()]
            except (Exception, SystemExit) as error:  # it has run on real numbers, so the trace is at fault
                if len(writable) == count:
                    raise _explained(error) from None
            finally:
                SESSION.reset(token)
            if len(writable) == count:
                break
        if session.unseen and session.has_forked:
            session.drop(session.unseen)
        self.dropped, self.keeps_records = session.dropped, not all(changes)
        self._x, self.chooses, self._precision = x, session.chooses, session.precision
        self._typical = np.zeros(1)
        self.latest = np.zeros(0)  # the real values at the latest answer

    @cached_property
    def _oracle(self) -> lo.Oracle | None:
        """A long formula runs far quicker compiled."""
        oracle = lo.compile(self.expression) if self.expression.size == 1 else None
        return oracle if oracle is not None and oracle.size else None

    def _values(self, point: np.ndarray) -> Any:
        self._x.value = point
        return self.expression.value if self._oracle is None else np.array([self._oracle(point)[0]])

    def subgradient(self, point: np.ndarray) -> np.ndarray:
        return np.zeros(point.size) if self._oracle is None else self._oracle(point)[1]

    def check(self, points: list[np.ndarray], real: list[np.ndarray]) -> None:
        """Compare the formula with real values. All but the first point may be off the domain."""
        traced = list(map(self._values, points))
        if any(np.shape(values) != real[0].shape for values in traced):
            raise Untraceable("Its trace has another shape than its value.")
        ours, theirs = np.array(traced), np.array(real)
        typical = np.median(np.where(np.isfinite(theirs), np.abs(theirs), 0.0), axis=0)
        self._typical = np.maximum(self._typical, typical)
        coarse = ROUNDINGS * self._precision
        allowed = max(RELATIVE, coarse) * np.abs(theirs) + max(OF_TYPICAL, coarse) * self._typical
        with np.errstate(all="ignore"):
            wrong = np.where(np.isfinite(theirs), ~(np.abs(ours - theirs) <= allowed), np.isfinite(ours))
        wrong[1:] &= np.isfinite(ours[1:]) & np.isfinite(theirs[1:])
        if wrong.any():
            found = f"Its trace gives {ours[wrong][0]:.12g} where a real call gives {theirs[wrong][0]:.12g}."
            cause = f"It leaves out {self.dropped}." if self.dropped else "If it keeps state, reset that."
            raise Untraceable(f"{found} {cause}")
