"""The state of one traced call."""

import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# A longer formula takes many seconds to build and compile, which is more than differences would.
MAX_OPERATIONS = 200_000


class Untraceable(Exception):
    """Says why a function has no formula, and how to mend that."""


@dataclass
class Session:
    deadline: float
    call_labelled: Callable[..., Any]  # applies a function when an argument is from pandas
    decide: Callable[[Any], bool] | None = None  # answers `if` for the innermost region being explored
    precision: float = float(np.finfo(float).eps)  # that of the coarsest numbers in the real computation
    jumps: bool = False  # whether the formula chooses between branches that may not meet
    operations: int = 0
    twins: dict[int, tuple[Any, Any]] = field(default_factory=dict)  # by id: an object, and its substitute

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


def session() -> Session:
    if (current := SESSION.get(None)) is None:
        raise Untraceable("This stand-in for x was kept from a trace. Solve with options={'trace': False}.")
    return current
