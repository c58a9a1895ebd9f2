"""What a suite is made of."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

Row = dict[str, Any]
Measurement = Callable[[], list[Row]]
T = TypeVar("T")

OURS = ("auto", "nqsn", "steepest")  # lipopt's methods; any other solver is a peer
QUICK_LIMIT = 2.0  # seconds for a solve under --quick
UNHURRIED = 120.0  # seconds for a measurement that is not a solve, and so has no limit to keep


@dataclass(frozen=True)
class Settings:
    """The command line. An empty filter leaves the choice to the suite."""

    out: Path
    quick: bool = False
    sizes: Sequence[int] = ()
    problems: Sequence[str] = ()
    solvers: Sequence[str] = ()
    limit: float | None = None
    peer_limit: float | None = None
    factors: Sequence[float] = ()
    seeds: Sequence[int] = ()  # the first, and how many

    def either(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def sizes_or(self, full: Sequence[int], quick: Sequence[int]) -> list[int]:
        return sorted(set(self.sizes or self.either(full, quick)))

    def limit_or(self, full: float) -> float:
        return self.limit or self.either(full, QUICK_LIMIT)

    def limit_for(self, solver: str, full: float) -> float:
        return self.peer_limit if self.peer_limit and solver not in OURS else self.limit_or(full)

    def factors_or(self, full: Sequence[float], quick: Sequence[float]) -> list[float]:
        return sorted(set(self.factors or self.either(full, quick)))

    def solvers_or(self, usual: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(self.solvers or usual))

    def among(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if not self.problems or name in self.problems]


@dataclass(frozen=True)
class Job:
    """One run. The worker calls `prepare`, which must pickle, and then what that returns, under the limit."""

    labels: Row
    prepare: Callable[[], Measurement]
    limit: float = UNHURRIED
    package: str = "lipopt"  # the job is skipped if this is missing
    alone: bool = False  # whether it needs a new process, for its peak memory
    threaded: bool = False  # whether the libraries choose their own numbers of threads
    crowded: bool = False  # whether a busy process runs beside it


@dataclass(frozen=True)
class Section:
    """Jobs whose rows share a CSV file, and how to tell of those rows in Markdown."""

    name: str
    title: str
    jobs: list[Job]
    report: Callable[[list[Row]], str]
    derive: Callable[[list[Row]], list[Row]] = field(default=list)  # adds the columns that compare rows


def installed(package: str) -> bool:
    return find_spec(package) is not None


def skipped(what: str, package: str) -> str:
    name = "scikit-learn" if package == "sklearn" else package
    return f"Skipped {what}: {name} is not installed. Run `pip install {name}`."
