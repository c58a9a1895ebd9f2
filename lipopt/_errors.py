"""The exceptions and warnings that lipopt raises."""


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
