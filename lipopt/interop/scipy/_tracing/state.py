"""What a piece of the user's code can change: variables, and the lists, dicts, objects and arrays in them."""

import operator
import os
import sysconfig
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache, partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any, NamedTuple

from lipopt.interop.scipy._tracing.arrays import Array, StandIn, holds_stand_in

UNSET = object()
# Longer lists and dicts are watched, but what they hold is taken for data.
SEARCHED_LENGTH = 32
OURS = str(Path(__file__).parents[3]) + os.sep
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    OURS,
    "<frozen ",
)


@cache
def is_users(filename: str) -> bool:
    """Whether code is the user's own, and not an installed library's."""
    return not filename.startswith(_LIBRARIES) and "site-packages" not in filename


@lru_cache(maxsize=256)
def _is_users_class(kind: Any) -> bool:
    methods = (method for base in kind.__mro__ for method in vars(base).values())
    return kind is SimpleNamespace or any(
        isinstance(method, FunctionType) and is_users(method.__code__.co_filename) for method in methods
    )


def _global_names(code: CodeType) -> set[str]:
    inner = (_global_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


class Global(NamedTuple):
    namespace: dict[str, Any]
    name: str


def read(place: Any) -> Any:
    """What a variable holds, or a shallow copy of a container."""
    if isinstance(place, Global):
        return place.namespace.get(place.name, UNSET)
    if not isinstance(place, CellType):
        return place.copy()
    try:
        return place.cell_contents
    except ValueError:
        return UNSET


def write(place: Any, value: Any) -> None:
    if isinstance(place, Global):
        place.namespace[place.name] = value
    elif isinstance(place, CellType):
        place.cell_contents = value
        if value is UNSET:
            del place.cell_contents
    elif isinstance(place, dict):
        place.clear()
        place.update(value)
    else:
        place[:] = value


def _parts(item: Any) -> Iterable[Any]:
    if isinstance(item, CellType | Global):
        return [read(item)]
    if isinstance(item, list | tuple | dict):
        return [] if len(item) > SEARCHED_LENGTH else item.values() if isinstance(item, dict) else item
    if isinstance(item, MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, FunctionType):
        if not is_users(item.__code__.co_filename):
            return []
        names = _global_names(item.__code__) & item.__globals__.keys()
        variables = [*(item.__closure__ or ()), *(Global(item.__globals__, name) for name in names)]
        return [*variables, vars(item), item.__defaults__]
    if hasattr(type(item), "_wraps_function"):
        return [item.fun]
    if isinstance(item, StandIn | type | float | int) or not hasattr(item, "__dict__"):
        return []
    kind: Any = type(item)
    return [vars(item), *vars(item).values(), kind.__call__] if _is_users_class(kind) else []


def places(roots: Iterable[Any]) -> Iterator[Any]:
    """The variables and containers that can be reached from `roots`."""
    seen, waiting = {}, list(roots)
    while waiting:
        if id(item := waiting.pop()) not in seen:
            seen[id(item)] = item
            if isinstance(item, CellType | Global | list | dict) or (isinstance(item, Array) and item.ndim):
                yield item
            waiting.extend(_parts(item))


def is_same(a: Any, b: Any) -> bool:
    """Whether two readings of one place agree."""
    if type(a) is type(b) and isinstance(a, list | dict) and a is not b:
        entries = (a.values(), b.values()) if isinstance(a, dict) else (a, b)
        return len(a) == len(b) and all(map(operator.is_, *entries))
    return a is b


class Records:
    """What a function can reach, as it was before a call: a history that it logs to, say."""

    def __init__(self, *roots: Any) -> None:
        self._before = [(place, read(place)) for place in places(roots)]

    def changed(self) -> bool:
        return not all(is_same(before, read(place)) for place, before in self._before)

    def remove_stand_ins(self) -> None:
        def is_stray(item: Any) -> bool:
            return holds_stand_in(list(item.values()) if isinstance(item, dict) else item)

        for place, before in self._before:
            if is_same(before, read(place)):
                continue
            if isinstance(place, list):
                for position in reversed([i for i, entry in enumerate(place) if is_stray(entry)]):
                    place[position : position + 1] = before[position : position + 1]
            elif isinstance(place, dict):
                for key in [key for key, entry in place.items() if isinstance(entry, StandIn)]:
                    place[key] = before.get(key)
            elif isinstance(read(place), StandIn):
                write(place, before)
