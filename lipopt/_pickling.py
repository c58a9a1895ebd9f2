"""Pickles that name no private module, so that code can move without breaking them.

Pickle records a class or a function by its module's path. A public function is given the path that users
import it from. A class needs its true one, by which `inspect` and `typing` find its source. So its instances
record it by its bare name, as is done for a private function, and `_find` looks for that name wherever it
now lives.
"""

import copyreg
import enum
import functools
import importlib
import inspect
import sys
from collections.abc import Callable
from typing import Any

# `import lipopt` does not load these, so a pickle that needs one of them has to say so.
BRIDGES = ("lipopt.interop.cvxpy", "lipopt.interop.pyomo")

_PUBLIC: dict[type, str] = {}  # each public class, and the package that exports it


def publish(package: str) -> None:
    """Make `package` the address of each of our classes and functions that it exports."""
    for name, item in vars(sys.modules[package]).items():
        if getattr(item, "__qualname__", None) != name or not _package_of(item.__module__):
            continue
        if isinstance(item, type):
            _PUBLIC[item] = package
            item.__reduce_ex__ = _reduce_public  # type: ignore[method-assign, assignment]
        else:
            item.__module__ = package


def _reduce_public(self: Any, protocol: Any) -> Any:
    """How pickle would record an instance of a public class, but with that class put by name."""
    if isinstance(self, enum.Enum):
        return by_name(type(self)), (self.value,)
    usual: Any = object.__reduce_ex__(self, max(protocol, 2))
    make, args, *state = usual
    if make is copyreg.__newobj__ and args[0] in _PUBLIC:  # type: ignore[attr-defined]
        return _blank, (_PUBLIC[args[0]], args[0].__name__, *args[1:]), *state
    return by_name(make) if isinstance(make, type) else make, args, *state


@functools.cache
def _package_of(module: str | None) -> str | None:
    """The package whose import loads `module`, or None if it is not ours."""
    path = f"{module}."
    return next((package for package in (*BRIDGES, "lipopt") if path.startswith(package + ".")), None)


def _is_findable(item: Any) -> bool:
    return inspect.isfunction(item) or (isinstance(item, type) and issubclass(item, Portable))


@functools.cache
def _find(package: str, name: str) -> Any:
    """The class that `package` exports as `name`, or else its one function or `Portable` of that name."""
    if isinstance(exported := vars(importlib.import_module(package)).get(name), type):
        return exported
    found = [
        item
        for path, module in sys.modules.copy().items()
        if _package_of(path) == package
        and _is_findable(item := vars(module).get(name))
        and item.__module__ == path  # type: ignore[union-attr]
    ]
    if len(found) != 1:
        raise AttributeError(f"This version of {package} has {len(found)} definitions of {name!r}, not one.")
    return found[0]


def _blank(package: str, name: str, *args: Any) -> Any:
    """An instance of the class `name`, for pickle to fill in."""
    kind = _find(package, name)
    return kind.__new__(kind, *args)


def _address(item: Any) -> tuple[str, str] | None:
    """The arguments that `_find` finds `item` by. A user's own class or function has none."""
    package = _PUBLIC.get(item) or _package_of(item.__module__)
    try:
        return (package, item.__name__) if package and _find(package, item.__name__) is item else None
    except AttributeError:
        return None


class _ByName(functools.partial):
    """Calls one of our functions or classes, and is unpickled as the thing itself."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, _address(self.func)


def by_name(item: Callable[..., Any]) -> Callable[..., Any]:
    """What to pickle in place of a function or a `Portable` class."""
    return _ByName(item) if _address(item) else item


def _portable(value: Any) -> Any:
    """An attribute, with our functions in it put by name. The bridges' atoms hold such functions."""
    if type(value) is tuple:
        return tuple(map(_portable, value))
    if type(value) is functools.partial and not vars(value):
        return functools.partial(_portable(value.func), *value.args, **value.keywords)
    return by_name(value) if inspect.isfunction(value) else value


class Portable:
    """A private class whose instances can be in a user's pickle.

    It may move to any module. Its name must be unique, and that name and its attributes' names must stay.
    """

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        state = self.__getstate__()
        if isinstance(self, BaseException):
            state = {**vars(self), "args": self.args}
        elif isinstance(state, dict):
            state = {name: _portable(value) for name, value in state.items()}
        items = iter(self) if isinstance(self, list) else None
        if address := _address(type(self)):
            return _blank, address, state, items
        return copyreg.__newobj__, (type(self),), state, items  # type: ignore[attr-defined]
