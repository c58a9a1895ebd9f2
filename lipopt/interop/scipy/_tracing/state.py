"""Undoing what a region of code writes. Each write is announced by `touch`, before it is made.

A place is a variable, a container, an array, or an object with attributes.
"""

import enum
import gc
import operator
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from lipopt.interop.scipy._tracing import allowed
from lipopt.interop.scipy._tracing.arrays import Array, StandIn
from lipopt.interop.scipy._tracing.session import Refused, Untraceable, session

UNSET = object()  # the reading of a variable with no value
OPAQUE = object()  # and of a place that cannot be put back, such as an iterator


@dataclass(eq=False)
class Global:
    namespace: dict[str, Any]
    name: str


def read(place: Any) -> Any:
    """What a variable holds, or a shallow copy of anything else."""
    try:
        if isinstance(place, Global | CellType):
            return place.namespace[place.name] if isinstance(place, Global) else place.cell_contents
    except (KeyError, ValueError):
        return UNSET
    if isinstance(place, Array | np.ndarray):
        return place.copy()
    for kinds, reading in ((dict, dict), (list | deque, list), (set, set)):
        if isinstance(place, kinds):
            return reading(place)
    is_plain = hasattr(place, "__dict__") and not allowed.is_data(type(place))
    return dict(vars(place)) if is_plain else OPAQUE


def write(place: Any, value: Any) -> None:
    if isinstance(place, Global):
        place.namespace[place.name] = value
        if value is UNSET:
            del place.namespace[place.name]
    elif isinstance(place, CellType):
        place.cell_contents = value
        if value is UNSET:
            del place.cell_contents
    elif value is OPAQUE or is_same(read(place), value):
        return
    elif isinstance(place, Array | np.ndarray):
        place[...] = value
    elif isinstance(place, type):
        for name in vars(place).keys() - value.keys():
            delattr(place, name)
        for name in [name for name in value if vars(place).get(name, UNSET) is not value[name]]:
            setattr(place, name, value[name])
    else:
        container: Any = place if isinstance(place, dict | list | deque | set) else vars(place)
        container.clear()
        (container.extend if isinstance(value, list) else container.update)(value)


def is_same(a: Any, b: Any) -> bool:
    """Whether two readings of a container agree."""
    if type(a) is type(b) and type(a) in (list, set, dict):
        a, b = ([*side, *side.values()] if type(side) is dict else side for side in (a, b))
        return len(a) == len(b) and all(map(operator.is_, a, b))
    return a.tobytes() == b.tobytes() if type(a) is type(b) is np.ndarray else a is b is not OPAQUE


def _whole(item: Any) -> Any:
    """The array of which `item` is a view, or else itself."""
    if isinstance(item, Array):
        return item if item._base is None else item._base
    return item.base if isinstance(item, np.ndarray) and isinstance(item.base, np.ndarray) else item


def _parts(item: Any) -> Iterable[Any]:
    kind = type(item)
    if issubclass(kind, StandIn | np.ndarray):
        return [_whole(item)]
    if kind is FunctionType:
        return [item.__closure__, item.__defaults__, vars(item)]
    if kind is Global:
        return [read(item)]
    if id(item) in session().copies:
        return gc.get_referents(item) if id(item) in session().written else ()
    is_end = issubclass(kind, type | ModuleType | Refused) or allowed.is_data(kind)
    return () if is_end else gc.get_referents(item)


class Watch:
    """`before` holds, by id, each place that is older than a region and was written in it, with its reading.

    A place is older if it is a copy of the user's, or could be reached from `roots` when the region began.
    The search goes no further than it must, and always passes a place before that is written.
    """

    def __init__(self, *roots: Any) -> None:
        self.before: dict[int, tuple[Any, Any]] = {}
        self._seen: dict[int, Any] = {}
        self._waiting = deque([*roots, session().written])

    def _visit(self, item: Any) -> None:
        if id(item) not in self._seen:
            self._seen[id(item)] = item
            self._waiting.extend(_parts(item))

    def note(self, place: Any) -> None:
        if id(place) in session().copies:
            self._visit(place)
        while self._waiting and id(place) not in self._seen:
            self._visit(self._waiting.popleft())
        if id(place) in self._seen and id(place) not in self.before:
            self.before[id(place)] = place, read(place)


def touch(item: Any) -> Any:
    """Announce a write to `item`."""
    is_constant = isinstance(item, (*allowed.CONSTANTS, tuple, ModuleType, Refused))
    if is_constant or (isinstance(item, Array) and not item.has_entries):
        return item
    current, place = session(), _whole(item)
    is_indexer = type(item).__name__.endswith("Indexer") and hasattr(item, "obj")  # such as `frame.loc`
    place = item.obj if is_indexer else place
    original = current.copies.get(id(place))
    is_locked = is_indexer or (isinstance(place, np.ndarray) and not place.flags.writeable)
    if is_locked and original is not None and id(original) not in current.writable:
        current.writable[id(original)] = original
        raise Untraceable("The trace begins again, with a copy of this data that can hold formulas.")
    if isinstance(item, enum.Enum | enum.EnumType) or (isinstance(item, type) and allowed.is_library(item)):
        raise Untraceable(f"It changes {item!r}. Do that outside it.")
    for watch in current.watches:
        watch.note(place)
    if id(place) in current.copies and id(place) not in current.written:
        current.written[id(place)] = place, read(place)
    return item


def advance(item: Any) -> Any:
    """Announce that `item` may be iterated over, which changes an iterator."""
    return touch(item) if issubclass(type(item), Iterator) else item
