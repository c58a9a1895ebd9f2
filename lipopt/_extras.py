"""Importing optional dependencies."""

import importlib
from types import ModuleType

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
