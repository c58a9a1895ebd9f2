"""Copies of the user's functions, in which every name leads to something that takes stand-ins."""

import builtins
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from lipopt.interop.scipy._tracing import branches, rewrite, state
from lipopt.interop.scipy._tracing.arrays import Array, StandIn, call, holds_stand_in, stacked, unwrapped
from lipopt.interop.scipy._tracing.session import session
from lipopt.interop.scipy._tracing.substitutes import library

_SUBSTITUTED = (ModuleType, type(np.r_), type(np.c_))  # besides what can be called


def _explore(region: FunctionType, changed: list[str]) -> Any:
    cells = dict(zip(region.__code__.co_freevars, region.__closure__ or ()))
    namespace = region.__globals__
    assert isinstance(namespace, _Namespace)
    return branches.explore(region, [cells.get(name, namespace.original.get(name)) for name in changed])


def _index(data: Any, key: Any) -> Any:
    if isinstance(key, StandIn) and not isinstance(data, StandIn) and hasattr(data, "shape"):
        data = Array(unwrapped(data))
    return data[key]


class _Namespace(dict[str, Any]):
    """The globals of a twin. What it assigns stays here, and what it reads is substituted."""

    def __init__(self, original: dict[str, Any]) -> None:
        super().__init__({rewrite.CALLEE: callee, rewrite.EXPLORE: _explore, rewrite.INDEX: _index})
        self["__builtins__"] = builtins
        self.update({name: original.get(name) for name in ("__name__", "__package__", "__spec__")})
        self.original = original

    def __missing__(self, name: str) -> Any:
        return substitute(self.original[name] if name in self.original else vars(builtins)[name])


class _Module:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return substitute(getattr(self._module, name))


class _Joiner:
    """`np.r_` or `np.c_`."""

    def __init__(self, original: Any) -> None:
        self._original, self._join = original, np.hstack if original is np.r_ else np.column_stack

    def __getitem__(self, key: Any) -> Any:
        if not holds_stand_in(key):
            return self._original[key]
        return call(self._join, list(map(stacked, key if isinstance(key, tuple) else [key])))


@dataclass(frozen=True)
class Adapter:
    """`after(fun(before(x), *args))`, in a form that a trace can look into."""

    _wraps_function = True

    fun: Callable[..., Any]
    before: Callable[[Any], Any] | None = None
    after: Callable[[Any], Any] | None = None

    def __call__(self, x: Any, *args: Any) -> Any:
        result = self.fun(x if self.before is None else self.before(x), *args)
        return result if self.after is None else self.after(result)


class _Twin:
    """A call is a region, so that a function may return from either side of an `if`."""

    def __init__(self, function: FunctionType) -> None:
        vars(self).update(vars(function), __name__=function.__name__)
        self._original = function

    @cached_property
    def _function(self) -> FunctionType:
        original = self._original
        if isinstance(original.__globals__, _Namespace):  # defined inside a twin, and so one already
            return original
        code = rewrite.rewritten(original)
        cells = dict(zip(original.__code__.co_freevars, map(_cell, original.__closure__ or ())))
        namespace = _remembered(original.__globals__, _Namespace)
        closure = tuple(cells[name] for name in code.co_freevars)
        function = FunctionType(code, namespace, None, original.__defaults__, closure)
        function.__kwdefaults__ = original.__kwdefaults__
        return function

    def __call__(self, *args: Any, **options: Any) -> Any:
        return branches.explore(partial(self._function, *args, **options), [*args, *options.values()])


def _cell(cell: CellType) -> CellType:
    value = state.read(cell)
    return cell if (other := substitute(value)) is value else CellType(other)


def _remembered(item: Any, make: Callable[[Any], Any]) -> Any:
    twins = session().twins
    if id(item) not in twins:
        twins[id(item)] = item, make(item)
    return twins[id(item)][1]


def _is_users(item: Any) -> bool:
    return isinstance(item, FunctionType) and state.is_users(item.__code__.co_filename)


def _substitute(item: Any) -> Any:
    if isinstance(item, ModuleType):
        return _Module(item)
    if item is np.r_ or item is np.c_:
        return _Joiner(item)
    if _is_users(item):
        return _Twin(item)
    if isinstance(item, MethodType) and _is_users(item.__func__):
        return partial(substitute(item.__func__), item.__self__)
    if isinstance(item, Adapter):
        return replace(item, fun=callee(item.fun))
    if isinstance(item, partial):
        return partial(callee(item.func), *item.args, **item.keywords)
    return library(item)


def substitute(item: Any) -> Any:
    """What a twin finds under a name that holds `item`."""
    if isinstance(item, StandIn) or not (callable(item) or isinstance(item, _SUBSTITUTED)):
        return item
    return _remembered(item, _substitute)


def callee(item: Any) -> Any:
    """What a twin calls in place of `item`."""
    if _is_users(method := getattr(type(item), "__call__", None)):  # noqa: B004
        return partial(substitute(method), item)
    if isinstance(item, np.vectorize):
        return library(np.vectorize)(callee(item.pyfunc))
    return substitute(item)
