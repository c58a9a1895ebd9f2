"""The exceptions and warnings that lipopt raises."""

import os
import sys
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class LipoptError(Exception):
    """Base of every error about a faulty model or option."""


class ModelError(LipoptError, ValueError):
    """A model holds a wrong value or shape."""


class ModelTypeError(LipoptError, TypeError):
    """An object was used where its kind cannot serve."""


class ModelIndexError(LipoptError, IndexError):
    """An index does not fit the expression."""


class DomainError(ModelError):
    """The model is not finite at the start."""


class OptionError(LipoptError, ValueError):
    """An option has a value that it cannot take."""


class OptionTypeError(OptionError, TypeError):
    """An option is unknown or of the wrong type."""


class MissingExtraError(LipoptError, ImportError):
    """An optional dependency is not installed."""


class ShapeWarning(UserWarning):
    """Two shapes broadcast in a way that is rarely meant."""


class LabelWarning(UserWarning):
    """pandas objects are paired by position, although their labels call for another pairing."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
