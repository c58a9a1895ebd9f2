"""The points that SCIP leaves out: it takes a term beyond 1e20 for infinite, and the point for infeasible.

That is harmless where such a term makes the objective huge or breaks a constraint. In `minimum(exp(x), 2)`
it does neither, and x = 50 would be lost. So no bound may exceed what the ranges give at those points.
"""

import math
from collections import ChainMap, defaultdict
from collections.abc import Iterator, Mapping, MutableMapping
from heapq import heappop, heappush

import numpy as np

from lipopt.expr.ops.kinks import Where
from lipopt.expr.ops.smooth import Multiply, Named, Power
from lipopt.local.convexity.rules import facts_of
from lipopt.solvers.global_search.graph import Atom, Interval, range_of
from lipopt.solvers.global_search.translate import Translation

OVERFLOW = 1e19
# Every model overflows far enough out. A variable without bounds is examined up to this size, in its unit.
EXAMINED = 1e3


def _narrowed(atom: Atom, ranges: Mapping[int, Interval]) -> Interval:
    if atom.op is None:
        low = atom.low if atom.low > -math.inf else min(atom.high, 0.0) - EXAMINED
        return low, atom.high if atom.high < math.inf else max(atom.low, 0.0) + EXAMINED
    low, high = np.array([range_of(arg, ranges.__getitem__) for arg in atom.args]).T[:, :, None]
    facts = facts_of(atom.op, low, high)
    return np.fmax(facts.low, atom.low).item(), np.fmin(facts.high, atom.high).item()


def _overflows(atom: Atom, ranges: Mapping[int, Interval], own: Interval) -> Iterator[Interval]:
    """The parts of an atom's range that overflow by its own growth. Those at a pole are not counted."""
    grows = isinstance(atom.op, Multiply) or (isinstance(atom.op, Power) and atom.op.p > 1)
    is_finite = np.isfinite([range_of(arg, ranges.__getitem__) for arg in atom.args]).all()
    if atom.op == Named("exp") or (grows and is_finite):
        yield from [(own[0], -OVERFLOW)] * (own[0] < -OVERFLOW)
        yield from [(OVERFLOW, own[1])] * (own[1] > OVERFLOW)


def _spread(
    atoms: list[Atom],
    readers: Mapping[int, list[int]],
    ranges: MutableMapping[int, Interval],
    first: int,
    is_taken: bool,
) -> None:
    """Narrow the ranges of all that read the atom `first`, in order. If it `is_taken`, so is its branch."""
    waiting, queued = [first], {first}
    while waiting:
        number = heappop(waiting)
        atom = atoms[number]
        reading = [k for k, arg in enumerate(atom.args) if not queued.isdisjoint(arg.terms)]
        if is_taken and isinstance(atom.op, Where) and reading in ([1], [2]):
            ranges[number] = range_of(atom.args[reading[0]], ranges.__getitem__)
        elif number != first:
            ranges[number] = _narrowed(atom, ranges)
        for reader in set(readers[number]) - queued:
            queued.add(reader)
            heappush(waiting, reader)


def least_at_overflow(model: Translation, written: Mapping[int, bool]) -> float:
    """A bound on the objective wherever an atom overflows. `written` is `Formulation.formulas`."""
    atoms, least = model.graph.atoms[: model.size], math.inf
    floor = model.graph.range(model.objective)[0]
    ranges: dict[int, Interval] = {}
    readers = defaultdict(list)
    for number, atom in enumerate(atoms):
        model.graph.check_time()
        ranges[number] = _narrowed(atom, ranges)
        for read in {read for arg in atom.args for read in arg.terms}:
            readers[read].append(number)
    for number in (number for number in written if number < model.size):
        for part in _overflows(atoms[number], ranges, ranges[number]):
            model.graph.check_time()
            there = ChainMap({number: part}, ranges)
            _spread(atoms, readers, there, number, written[number])
            if all(range_of(row, there.__getitem__)[0] <= 0 for row in model.below):
                least = min(least, range_of(model.objective, there.__getitem__)[0])
            if least <= floor:  # it can take nothing more from the bound
                return least
    return least
