"""Copies of the user's functions, classes and objects, which are all that a trace can reach.

Whatever a twin finds under a name has been through `substitute`. So however it has an effect, by a call, an
operator, a property or a loop, the effect falls on a copy, is skipped as a log, or is refused.
"""

import array
import builtins
import copy
import enum
import functools
import importlib.util
import itertools
import operator
import os
import sys
import types
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

import lipopt as lo
from lipopt.interop.scipy._tracing import allowed, branches, bytecode, rewrite, state, substitutes
from lipopt.interop.scipy._tracing.arrays import Array, StandIn, fillable, is_labelled, unwrapped
from lipopt.interop.scipy._tracing.session import Refused, Untraceable, session

_CONTAINERS = (tuple, frozenset, list, deque, set, dict, OrderedDict, defaultdict, Counter, SimpleNamespace)
_READ_AS: dict[type, Any] = {types.MappingProxyType: dict, type(os.environ): dict, array.array: list}
_READ_AS |= {type(view({})): list for view in (dict.keys, dict.values, dict.items)}
# A twin class has no slots and no finaliser, and its making runs no code.
_LEFT_OUT = {"__slots__", "__del__", "__init_subclass__", "__getattribute__", "__abstractmethods__"}
_LEFT_OUT |= {"__annotations__", "__doc__", "__module__", "__class__", "__dict__", "__name__"}
_INHERITED = ("__setattr__", "__hash__", "__repr__")  # from `object`, in place of compiled ones


def _index(data: Any, key: Any) -> Any:
    if isinstance(key, StandIn) and not isinstance(data, StandIn) and hasattr(data, "shape"):
        data = Array(unwrapped(data))
    return data[key]


def _assigns(reader: Any) -> None:
    """Announce writes to the variables that the lambda `reader` reads."""
    for place in (*(reader.__closure__ or ()), *map(reader.__globals__.place, reader.__code__.co_names)):
        state.touch(place)


def _record(entry: Callable[[], Any]) -> Any:
    """An entry of a log or a history, such as `round(f, 3)`, needs no formula unless it is read again."""
    try:
        return entry()
    except (Untraceable, TypeError, lo.ModelError) as error:
        return Refused(error)


def _caught() -> None:
    if isinstance(error := sys.exception(), Untraceable):
        raise error


def _import(name: str, scope: Any = None, _: Any = None, fromlist: Any = (), level: int = 0) -> Any:
    name = importlib.util.resolve_name("." * level + name, scope["__package__"]) if level else name
    if name.partition(".")[0] in allowed.SCIENTIFIC:
        __import__(name, fromlist=fromlist)
    if name not in sys.modules:
        raise Untraceable(f"It imports {name}, which would run that module. Import it outside the function.")
    return substitute(sys.modules[name if fromlist else name.partition(".")[0]])


class _Namespace(dict[str, Any]):
    """The globals of a twin. What it assigns stays here, and what it reads is substituted."""

    def __init__(self, original: dict[str, Any]) -> None:
        hooks = (callee, branches.explore, _index, state.touch, state.advance, _assigns, _record, _caught)
        super().__init__(zip(rewrite.HOOKS, hooks))
        self.update(__builtins__=self, __import__=_import, __build_class__=builtins.__build_class__)
        self.update({name: original.get(name) for name in ("__name__", "__package__")})
        self.original, self._places = original, dict[str, state.Global]()

    def __missing__(self, name: str) -> Any:
        self[name] = substitute(self.original[name] if name in self.original else vars(builtins)[name])
        return self[name]

    def place(self, name: str) -> state.Global:
        return _kept(place := self._places.setdefault(name, state.Global(self, name)), place)


def _is_inner(item: Any) -> bool:
    """Whether this is a function that a twin has defined, and so one that needs no copy."""
    return type(item) is FunctionType and isinstance(item.__globals__, _Namespace)


class _Module(ModuleType):
    def __getattribute__(self, name: str) -> Any:
        module = session().copies[id(self)]
        if name == "__class__":
            return _Module
        if module.__name__.partition(".")[0] in allowed.SCIENTIFIC:  # which load their parts when asked
            getattr(module, name)
        if name not in (namespace := _namespace(vars(module))) and name not in vars(module):
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return namespace[name]

    def __setattr__(self, name: str, value: Any) -> None:
        state.write(state.touch(_namespace(vars(session().copies[id(self)])).place(name)), value)


class _Twin:
    """A call is a region, so that a function may return from either side of an `if`."""

    __slots__ = ("_original", "_function", "__dict__")

    def __init__(self, original: Any) -> None:
        self._original = original
        self._function = original if _is_inner(original) else None

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._original, name)
        return found if self._function is self._original else substitute(found)

    def __get__(self, instance: Any, kind: Any = None) -> Any:
        return self if instance is None else MethodType(self, instance)

    def __deepcopy__(self, memo: Any) -> Any:
        return self

    def _made(self) -> FunctionType:
        original = self._original
        code = rewrite.rewritten(original)
        cells = dict(zip(original.__code__.co_freevars, map(substitute, original.__closure__ or ())))
        closure, defaults = tuple(cells[name] for name in code.co_freevars), substitute(original.__defaults__)
        function = FunctionType(code, _namespace(original.__globals__), None, defaults, closure)
        function.__kwdefaults__ = substitute(original.__kwdefaults__)
        bytecode.note_blind_spots(original.__code__)
        if code is original.__code__:
            bytecode.refuse_effects(code)
        return function

    def __call__(self, *args: Any, **options: Any) -> Any:
        function = self._function = self._function or self._made()
        lacks_source = function is not self._original and function.__code__ is self._original.__code__
        runner = partial(_unannounced, function) if lacks_source else function
        return branches.explore(partial(runner, *args, **options))


def _unannounced(function: Any, /, *args: Any, **options: Any) -> Any:
    """Call code that announces no writes. If it may make any, all that it names is announced instead."""
    if bytecode.may_write(function.__code__):
        session().unseen = "what its code writes under an `if`, for want of its source"
        namespace = function.__globals__
        names = bytecode.names(function.__code__) & namespace.original.keys()
        variables = [*(function.__closure__ or ()), *map(namespace.place, names)]
        for place in (*variables, *map(state.read, variables), *args):
            if isinstance(place, state.Global | CellType | list | dict | set | deque | Array | _Object):
                state.touch(place)
    return function(*args, **options)


class _Object:
    """The base of twin classes. A copy takes its attributes when first used, since most are never used."""

    def __getattribute__(self, name: str) -> Any:
        if (original := session().unfilled.pop(id(self), None)) is not None:
            own = object.__getattribute__(self, "__dict__")
            own.update({key: substitute(item) for key, item in _attributes(original).items()} | own)
        return object.__getattribute__(self, name)


def _attributes(item: Any) -> dict[str, Any]:
    found = dict(object.__getattribute__(item, "__dict__")) if type(item).__dictoffset__ else {}
    for kind in type(item).__mro__:
        for name, slot in vars(kind).items() if "__slots__" in vars(kind) else ():
            if type(slot) is types.MemberDescriptorType:
                with suppress(AttributeError):
                    found[name] = slot.__get__(item)
    return found


def _kept(item: Any, twin: Any) -> Any:
    """Note a twin before it is filled, since what it holds may lead back to it."""
    current = session()
    current.twins[id(item)], current.copies[id(twin)] = (item, twin), item
    return twin


def _namespace(original: dict[str, Any]) -> _Namespace:
    if id(original) not in (namespaces := session().namespaces):
        namespaces[id(original)] = _Namespace(original)
    return namespaces[id(original)]


def _class(kind: type) -> type:
    """A twin of a library's class, as the base of a user's, has methods that refuse."""
    if kind in _CONTAINERS or (issubclass(kind, BaseException) and allowed.is_library(kind)):
        return kind
    if kind is object or isinstance(known := session().twins.get(id(kind), (None, None))[1], type):
        return _Object if kind is object else known
    bases = tuple(map(_class, kind.__bases__))
    bases += () if any(issubclass(base, _Object) for base in bases) else (_Object,)
    body = {"__module__": allowed.TWIN_MODULE, "__getattribute__": _Object.__getattribute__}
    twin = _kept(kind, type(kind.__name__, bases, body))
    for name, item in list(vars(kind).items()):
        is_storage = type(item) in (types.MemberDescriptorType, types.GetSetDescriptorType)
        is_default = type(item) is types.WrapperDescriptorType and name in _INHERITED
        if name not in _LEFT_OUT and not is_storage and not is_default:
            setattr(twin, name, item if name == "__dataclass_fields__" else substitute(item))
    return twin


def _instance(item: Any) -> Any:
    kind: Any = _class(type(item))
    base: Any = next((base for base in type(item).__mro__ if base in _CONTAINERS), object)
    entries = [map(substitute, base.__iter__(item))] if base in (tuple, frozenset) else []
    twin = _kept(item, base.__new__(kind, *entries))
    if base is defaultdict:
        twin.default_factory = substitute(item.default_factory)
    if base is deque:
        deque.__init__(twin, maxlen=item.maxlen)
    if issubclass(base, dict):
        for key, value in list(base.items(item)):
            base.__setitem__(twin, substitute(key), substitute(value))
    elif base in (list, deque, set):
        (base.update if base is set else base.extend)(twin, map(substitute, base.__iter__(item)))
    if kind is SimpleNamespace:
        vars(twin).update(substitute(vars(item)))
    elif kind is not base:
        session().unfilled[id(twin)] = item
    return twin


def _array(item: np.ndarray) -> Any:
    """A copy that cannot be written. If it is, the trace begins again with one that can hold formulas."""
    if item.dtype == object:
        return _kept(item, np.frompyfunc(substitute, 1, 1)(item, out=item.copy()))
    written = [each for each in session().writable.values() if isinstance(each, np.ndarray)]
    if any(each is not item and np.shares_memory(each, item) for each in written):
        return Refused("It writes to an array of which it has a view too. Take the view inside it.")
    twin = item.copy("K")
    twin.flags.writeable = id(item) in session().writable
    return _kept(item, fillable(twin) if twin.flags.writeable else twin)


def _data(item: Any) -> Any:
    if is_labelled(item):
        columns = [item] if item.ndim == 1 else [column for _, column in item.items()]
        kinds = {type(entry) for column in columns if column.dtype == object for entry in column}
        if any(not issubclass(k, allowed.CONSTANTS) and allowed.package(k) != "pandas" for k in kinds):
            return Refused("It uses a table that holds Python objects. Take the numbers out beforehand.")
    twin = _kept(item, item.astype(object) if id(item) in session().writable else copy.deepcopy(item))
    if is_labelled(twin):
        twin.index = twin.index.copy(deep=True)  # which pandas' own copies share
    return substitutes.library(twin) if callable(twin) else twin


def _wrapper(item: Any) -> Any:
    """The twin of what Python or a library has put around a function, or None."""
    kind = type(item)
    if kind is MethodType and not allowed.is_library(item.__func__) and not allowed.is_log(item.__self__):
        return MethodType(substitute(item.__func__), substitute(item.__self__))
    if kind in (staticmethod, classmethod):
        return kind(substitute(item.__func__))
    if kind in (property, enum.property):
        return property(*substitute((item.fget, item.fset, item.fdel)))
    if kind is functools.cached_property:
        twin = kind(substitute(item.func))
        twin.attrname = item.attrname
        return twin
    if kind is partial:
        return partial(callee(substitute(item.func)), *substitute(item.args), **substitute(item.keywords))
    if kind is operator.methodcaller:
        make, args = substitute(item.__reduce__())
        return make(*args)
    wrapper = item.__code__.co_qualname if kind is FunctionType else None
    if wrapper == "errstate.__call__.<locals>.inner" or kind is type(functools.cache(len)):
        return substitute(item.__wrapped__)
    if wrapper == "singledispatch.<locals>.wrapper":
        return partial(_dispatched, item.dispatch)
    return substitute(np.vectorize)(substitute(item.pyfunc)) if kind is np.vectorize else None


def _dispatched(dispatch: Callable[[type], Any], first: Any, /, *args: Any, **options: Any) -> Any:
    kind = type(substitutes.real_kind(first))
    return callee(substitute(dispatch(session().copies.get(id(kind), kind))))(first, *args, **options)


def _is_plain_enum(kind: Any) -> bool:
    """Whether an enumeration has no code of the user's and nothing to change, and so needs no copy."""
    if not issubclass(kind, enum.Enum):
        return False
    own = (each for base in kind.__mro__ if not allowed.is_library(base) for each in vars(base).values())
    code = [each for each in own if isinstance(each, FunctionType | property)]
    is_fixed = all(isinstance(member.value, (*allowed.CONSTANTS, tuple)) for member in kind)
    return is_fixed and all(getattr(each, "__module__", None) == "enum" for each in code)


def _substitute(item: Any) -> Any:
    kind = type(item)
    if kind is CellType:
        twin = _kept(item, CellType())
        state.write(twin, substitute(state.read(item)))
        return twin
    if kind in _CONTAINERS:
        return _instance(item)
    if kind in _READ_AS:
        return substitute(_READ_AS[kind](item))
    if kind is itertools.count and (start := repr(item)[len("count(") : -1]).isdigit():  # a count of calls
        return _kept(item, itertools.count(int(start)))
    if issubclass(kind, ModuleType):
        return _kept(item, _Module(""))
    for find in (substitutes.special, _wrapper):
        if (found := find(item)) is not None:
            return found
    if allowed.is_log(item):
        return substitutes.Skipped()
    if (owner := allowed.owner_of(item)) is not None and item.__name__ != "__new__":
        return callee(getattr(substitute(owner), item.__name__))
    if issubclass(kind, type) and not allowed.is_library(item):
        return item if _is_plain_enum(item) else _class(item)
    if kind is FunctionType and not allowed.is_library(item):
        return _kept(item, _Twin(item))
    if not allowed.is_library(kind):
        if _is_plain_enum(kind):
            return item
        if issubclass(kind, float | int | str) and not issubclass(kind, enum.Enum):
            base: Any = next(base for base in (float, int, str) if issubclass(kind, base))
            return base.__getnewargs__(item)[0]  # the plain value, by none of the user's code
        return _instance(item)
    if issubclass(kind, np.ndarray):
        return _array(item)
    if allowed.is_data(kind):
        return _data(item)
    if kind is object or kind.__name__ == "_tuplegetter":  # a sentinel, and a field of a named tuple
        return item
    if issubclass(kind, type) and allowed.is_fixed(item) and allowed.is_pure(item):
        return item  # so that it still serves as a dtype, as a base, and in `except`
    return substitutes.library(item) if callable(item) else Refused(allowed.refusal(item))


def substitute(item: Any) -> Any:
    """What a twin finds under a name that holds `item`."""
    kind = type(item)
    if kind in allowed.CONSTANTS or (issubclass(kind, allowed.CONSTANTS) and allowed.is_library(kind)):
        return item
    if id(item) not in (twins := session().twins):
        try:
            twins[id(item)] = item, _substitute(item)
        except Exception as error:  # which matters only if the function uses this item
            twins[id(item)] = item, Refused(error)
    return twins[id(item)][1]


def _is_own(kind: type) -> bool:
    """Whether a class is a twin, or was defined by one."""
    is_local = "<locals>" in kind.__qualname__ or hasattr(kind, "_fields")
    return is_local or issubclass(kind, _Object | enum.Enum)


def callee(item: Any) -> Any:
    """What a twin calls in place of `item`, which may be a method of a library's object."""
    kind = type(item)
    if kind in (substitutes.Library, _Twin):
        return item
    if _is_inner(item):
        return _Twin(item)
    if kind is FunctionType and "<locals>" in item.__qualname__:  # which a pure function has returned
        return item
    if kind is MethodType and (type(item.__func__) is _Twin or _is_inner(item.__func__)):
        return MethodType(callee(item.__func__), item.__self__)
    if kind is partial or allowed.package(kind) == "lipopt":
        return item
    return item if _is_own(item if isinstance(item, type) else kind) else substitutes.library(item)
