"""Importing optional dependencies, and checking what we use of their insides."""

import importlib
import importlib.metadata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from lipopt._errors import MissingExtraError


def require(module: str, extra: str | None = None) -> ModuleType:
    """Import `module`, or say how to install it. `extra` is the lipopt extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        mend = f"Install it with `pip install {package}`"
        if extra:
            mend += f', or with `pip install ".[{extra}]"` in a clone of lipopt'
        raise MissingExtraError(f"This needs {package}, which could not be imported. {mend}.") from error


def _unfit(package: str, what: str) -> MissingExtraError:
    version = importlib.metadata.version(package)
    return MissingExtraError(
        f"lipopt relies on a private part of {package} that {package} {version} does not have: {what}. "
        f"Upgrade lipopt, or install another version of {package}."
    )


def check_names(owner: Any, names: Iterable[str], package: str) -> None:
    """Fail clearly if an object of `package` lacks one of these private attributes."""
    for name in names:
        if not hasattr(owner, name):
            raise _unfit(package, f"{type(owner).__name__}.{name}")


@contextmanager
def internals_of(package: str) -> Iterator[None]:
    """Fail clearly if an import from the inner modules of `package` does."""
    try:
        yield
    except ImportError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise _unfit(package, str(error)) from error
