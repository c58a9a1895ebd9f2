"""Pickles that name no private module, so that code can move without breaking them.

Pickle records a class or a function by its module's path. A public one is given the path that users import
it from. A private one is recorded by its bare name, and `_find` looks for that name wherever it now lives.
"""

import copyreg
import functools
import importlib
import inspect
import sys
from collections.abc import Callable
from typing import Any

# `import lipopt` does not load these, so a pickle that needs one of them has to say so.
BRIDGES = ("lipopt.interop.cvxpy", "lipopt.interop.pyomo")


def publish(package: str) -> None:
    """Make `package` the address of each of our classes and functions that it exports."""
    for name, item in vars(sys.modules[package]).items():
        if getattr(item, "__qualname__", None) == name and _package_of(item.__module__):
            item.__module__ = package


@functools.cache
def _package_of(module: str | None) -> str | None:
    """The package whose import loads `module`, or None if it is not ours."""
    path = f"{module}."
    return next((package for package in (*BRIDGES, "lipopt") if path.startswith(package + ".")), None)


def _is_findable(item: Any) -> bool:
    return inspect.isfunction(item) or (isinstance(item, type) and issubclass(item, Portable))


@functools.cache
def _find(package: str, name: str) -> Any:
    """The one function or `Portable` class that a module of `package` defines under `name`."""
    importlib.import_module(package)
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


def _blank(package: str, name: str) -> Any:
    """An instance of the class `name`, for pickle to fill in."""
    kind = _find(package, name)
    return kind.__new__(kind)


def _address(item: Any) -> tuple[str, str] | None:
    """The arguments that `_find` finds `item` by. A user's own class or function has none."""
    package = _package_of(item.__module__)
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
