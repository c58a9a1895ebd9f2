"""Which uses of nonlinear ops run as one step, and in what order.

Usually a step holds the uses of one op at one depth. A time loop would then have thousands of steps. So in a
program with a loop, a step holds a family: the uses of one op at any depth. Families that feed each other
through many levels form a recursion, and are swept together.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lipopt.expr.compiler.items import Item
from lipopt.expr.node import ConstantNode
from lipopt.expr.ops.base import Columnwise, Op
from lipopt.expr.ops.linear import Linear, MatrixProduct, RunningSum, SparseMap

# From about this many levels, a recursion is swept more quickly than its levels are as steps.
DEEP = 20
# The most entries that the dense products inside a loop may add to the wiring: some 100 MB in all its forms.
MAX_LOOP_ENTRIES = 2_000_000


class Kind(NamedTuple):
    """What uses must share, to run as one call."""

    key: Hashable
    matrix: int
    height: int  # rows of the argument table
    results: int  # results for each column


class Use(NamedTuple):
    item: int
    kind: Kind
    width: int


@dataclass
class Batch:
    """The uses that one step computes, with their tables side by side."""

    op: Op
    height: int
    results: int
    items: list[int] = field(default_factory=list)
    widths: list[int] = field(default_factory=list)
    levels: list[int] = field(default_factory=list)  # in order; a use reads only those of lower levels


class Schedule(NamedTuple):
    batches: list[Batch]
    recursions: list[range]  # runs of batches that read each other. The rest read only earlier ones.


def uses_of(items: Sequence[Item]) -> list[Use]:
    uses = []
    kinds: dict[Kind, Kind] = {}  # shared, since a loop has thousands of uses of each
    for number, (op, args, size, node, matrix) in enumerate(items):
        if op is None or isinstance(op, Linear):
            continue
        if isinstance(op, MatrixProduct):
            height, results = op.inner, node._args[0]._size // op.inner
        elif isinstance(op, RunningSum):
            height = results = op.length
        else:
            assert isinstance(op, Columnwise)
            entries = sum([items[arg].size for arg in args])
            height = entries // op.width(entries, size)
            results = op.results(height)
        kind = Kind(op.key(), matrix, height, results)
        uses.append(Use(number, kinds.setdefault(kind, kind), size // results))
    return uses


def _levels(
    items: Sequence[Item], uses: Sequence[Use], rises: Sequence[int], floors: Sequence[int] = ()
) -> list[int]:
    """For each item, the highest level of its arguments. A use counts from its floor, and adds its rise."""
    level, rise = [0] * len(items), [0] * len(items)
    for use, amount in zip(uses, rises):
        rise[use.item] = amount
    for use, floor in zip(uses, floors):
        level[use.item] = floor
    for number, item in enumerate(items):
        highest = level[number]
        for arg in item.args:
            if level[arg] > highest:
                highest = level[arg]
        level[number] = highest + rise[number]
    return level


def _batches(
    items: Sequence[Item], uses: Sequence[Use], level: Sequence[int], turns: Sequence[int]
) -> list[tuple[int, Batch]]:
    """A batch for each kind and turn, in the order of their turns."""
    batches: dict[tuple[int, Kind], Batch] = {}
    for (item, kind, width), turn in zip(uses, turns):
        batch = batches.get((turn, kind))
        if batch is None:
            op = items[item].op
            assert op is not None
            batch = batches[turn, kind] = Batch(op, kind.height, kind.results)
        batch.items.append(item)
        batch.widths.append(width)
        batch.levels.append(level[item])
    return sorted(((turn, batch) for (turn, _), batch in batches.items()), key=lambda pair: pair[0])


def by_depth(items: Sequence[Item], uses: Sequence[Use]) -> Schedule:
    level = _levels(items, uses, [1] * len(uses))
    turns = [level[use.item] for use in uses]
    return Schedule([batch for _, batch in _batches(items, uses, level, turns)], [])


def is_deep(items: Sequence[Item], uses: Sequence[Use]) -> bool:
    return len(uses) >= DEEP and max(_levels(items, uses, [1] * len(uses))) >= DEEP


def _may_recur(op: Op | None, kind: Kind) -> bool:
    """Whether an op has one result for each column, and a table of plain derivatives as its slopes."""
    return (
        isinstance(op, Columnwise)
        and kind.results == 1
        and not op.sampled
        and type(op).pull is Columnwise.pull
    )


def _barriers(items: Sequence[Item], uses: Sequence[Use]) -> list[int]:
    """One for each use that must stay out of a recursion, or that is an array among a loop's scalars."""
    widths = defaultdict(list)
    for use in uses:
        widths[use.kind].append(use.width)
    widest: dict[Kind, float] = {}
    for kind, use in {use.kind: use for use in uses}.items():
        limit = DEEP * median(widths[kind])
        is_rare = sum(width > limit for width in widths[kind]) < DEEP
        widest[kind] = 0 if not _may_recur(items[use.item].op, kind) else limit if is_rare else np.inf
    return [int(use.width > widest[use.kind]) for use in uses]


def _cycle_ranks(items: Sequence[Item], uses: Sequence[Use], families: Sequence[int]) -> list[int]:
    """A rank for each family. Those on a cycle share one, and otherwise each reads only lower ranks."""
    family_of = {use.item: family for use, family in zip(uses, families)}
    count = max(families) + 1
    feeds, reads = [0] * len(items), [0] * count  # sets of families, as bits
    for number, item in enumerate(items):
        bits = 0
        for arg in item.args:
            bits |= feeds[arg]
        if (family := family_of.get(number)) is not None:
            reads[family] |= bits
            bits = 1 << family
        feeds[number] = bits
    edges = []
    for family, bits in enumerate(reads):
        while bits:
            edges.append((family, bits.bit_length() - 1))
            bits ^= 1 << edges[-1][1]
    links = sparse.csr_array((np.ones(len(edges)), np.array(edges, np.int32).T), shape=(count, count))
    cycle = connected_components(links, connection="strong")[1].tolist()
    before: dict[int, set[int]] = {each: set() for each in cycle}
    for reader, read in edges:
        if cycle[reader] != cycle[read]:
            before[cycle[reader]].add(cycle[read])
    rank = {each: place for place, each in enumerate(TopologicalSorter(before).static_order())}
    return [rank[each] for each in cycle]


def by_family(items: Sequence[Item], uses: Sequence[Use]) -> Schedule | None:
    """A schedule with recursions, or None if the program has no loop that can be one."""
    # The uses before a barrier and those after it are different families, so no barrier lies on a cycle.
    phase = _levels(items, uses, barriers := _barriers(items, uses))
    numbers: dict[Hashable, int] = {}
    families = [
        numbers.setdefault((use.kind, phase[use.item], barrier), len(numbers))
        for use, barrier in zip(uses, barriers)
    ]
    if max(phase) >= DEEP:  # a barrier is inside the loop
        return None
    ranks, span = _cycle_ranks(items, uses, families), len(uses) + 1
    floors = [span * ranks[family] for family in families]
    level = _levels(items, uses, [1] * len(uses), floors)
    deep = {floor for use, floor in zip(uses, floors) if level[use.item] - floor >= DEEP}
    if not deep:
        return None
    uses = sorted(uses, key=lambda use: level[use.item])
    floors = [level[use.item] // span * span for use in uses]
    turns = [floor if floor in deep else level[use.item] for use, floor in zip(uses, floors)]
    batches = _batches(items, uses, level, turns)
    members = [[place for place, (turn, _) in enumerate(batches) if turn == floor] for floor in sorted(deep)]
    return Schedule([batch for _, batch in batches], [range(own[0], own[-1] + 1) for own in members])


def _as_sparse_map(item: Item, kind: Kind, width: int) -> SparseMap:
    if isinstance(item.op, RunningSum):
        matrix = np.tri(kind.height)
    else:
        matrix = item.node._args[0]._flat().reshape(-1, kind.height)  # type: ignore[attr-defined]
    rows, inner = np.nonzero(matrix)
    weights = np.repeat(matrix[rows, inner], width)
    rows, inner = ((part[:, None] * width + np.arange(width)).ravel() for part in (rows, inner))
    return SparseMap(inner, rows, weights)


def with_products_written_out(items: Sequence[Item], uses: Sequence[Use]) -> list[Item] | None:
    """The items, with the products and running sums that a loop repeats as sparse maps, if they are small."""
    repeated = defaultdict(list)
    for use in uses:
        op, _, _, node, matrix = items[use.item]
        if isinstance(op, RunningSum) or (matrix >= 0 and isinstance(node._args[0], ConstantNode)):
            repeated[use.kind].append(use)
    chosen = [use for group in repeated.values() if len(group) >= DEEP for use in group]
    if not 0 < sum(kind.height * kind.results * width for _, kind, width in chosen) <= MAX_LOOP_ENTRIES:
        return None
    result, maps = list(items), {}
    for number, kind, width in chosen:
        if (kind, width) not in maps:
            maps[kind, width] = _as_sparse_map(items[number], kind, width)
        result[number] = items[number]._replace(op=maps[kind, width], matrix=-1)
    return result
