"""The state of one traced call."""

import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

# A longer formula takes many seconds to build and compile, which is more than differences would.
MAX_OPERATIONS = 200_000


class Untraceable(Exception):
    """Says why a function has no formula, and how to mend that."""


class Refused:
    """Takes the place of what a trace must not use. It can be passed around, and any use raises."""

    def __init__(self, reason: str | Exception) -> None:
        vars(self)["_reason"] = reason

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        raise Untraceable(self._reason) if isinstance(self._reason, str) else self._reason

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __instancecheck__(self, instance: Any) -> bool:
        return False


class Unmerged(Refused):
    """What an `if` on x has chosen, if that is no number. Its text serves a log, and nothing else."""

    def __str__(self) -> str:
        session().drop("a text that an `if` chooses")
        return "<traced>"


_USES = "call bool len iter next contains getitem setitem delitem setattr delattr enter exit float index "
_USES += "array array_ufunc abs neg invert round eq ne lt le gt ge"
_OPERATORS = "add sub mul truediv floordiv mod pow matmul and or"
for _use in (*_USES.split(), *(side + name for name in _OPERATORS.split() for side in ("", "r"))):
    setattr(Refused, f"__{_use}__", Refused._refuse)


@dataclass
class Session:
    deadline: float
    call_labelled: Callable[..., Any]  # applies a function when an argument is from pandas
    writable: dict[int, Any]  # by id, the user's arrays and tables to which the function is known to write
    is_exact: bool  # whether a jump must have the right value even on its boundary
    decide: Callable[[Any], bool] | None = None  # answers `if` for the innermost region being explored
    precision: float = float(np.finfo(float).eps)  # that of the coarsest numbers in the real computation
    chooses: bool = False  # whether the formula chooses between branches that may not meet
    operations: int = 0
    dropped: str | None = None  # a branch that the formula leaves out
    has_forked: bool = False  # whether an `if` has depended on x
    unseen: str | None = None  # what the formula leaves out in that case
    has_domain: bool = False  # whether some step so far is not finite everywhere
    has_infinity: bool = False  # whether some branch so far gives infinity or NaN
    watches: list[Any] = field(default_factory=list)  # one for each region that is running
    generators: dict[Any, Any] = field(default_factory=dict)  # of random numbers, seeded in the trace
    # By the id of something of the user's:
    twins: dict[int, tuple[Any, Any]] = field(default_factory=dict)  # itself, and its substitute
    namespaces: dict[int, Any] = field(default_factory=dict)
    # By the id of a copy:
    copies: dict[int, Any] = field(default_factory=dict)  # its original
    unfilled: dict[int, Any] = field(default_factory=dict)  # likewise, until it takes its attributes
    written: dict[int, tuple[Any, Any]] = field(default_factory=dict)  # itself, and its first reading

    def drop(self, branch: str) -> None:
        self.dropped = self.dropped or branch

    def count(self) -> None:
        self.operations += 1
        if self.operations > MAX_OPERATIONS:
            raise Untraceable(f"It takes over {MAX_OPERATIONS} operations. Write its loops with arrays.")
        if time.perf_counter() > self.deadline:
            raise Untraceable("Tracing took half of time_limit. Raise that, or write its loops with arrays.")

    def meet(self, dtype: Any) -> None:
        """Note that the real computation holds numbers of this type."""
        if np.dtype(dtype).kind in "fc":
            self.precision = max(self.precision, float(np.finfo(dtype).eps))


SESSION: ContextVar[Session] = ContextVar("session")
session = SESSION.get
