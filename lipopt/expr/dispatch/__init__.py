"""Sending NumPy's functions, and the ufuncs of `scipy.special`, to the atoms of the same meaning.

Each module here has a table from names to atoms. An atom takes NumPy's required arguments by position and
its options by name. An option that it does not list is refused, unless it is left at NumPy's default.
"""

import functools
import inspect
import operator
import sys
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from lipopt._errors import LipoptError, ModelError, ModelTypeError
from lipopt._matrices import Array
from lipopt.expr import pandas_support
from lipopt.expr.dispatch import arranging, cases, linalg, products, signals, statistics, ufuncs
from lipopt.expr.expression import Expression

Atom = Callable[..., Any]


def _resolved(library: Any, table: dict[str, Atom]) -> dict[Any, Atom]:
    """The table by the library's own objects, less the names that this version of it lacks."""
    known = (name for name in table if hasattr(library, name.partition(".")[0]))
    return {operator.attrgetter(name)(library): table[name] for name in known}


UFUNCS = _resolved(special, ufuncs.SPECIAL) | _resolved(np, ufuncs.UFUNCS)
FUNCTIONS = _resolved(
    np,
    {
        name: atom
        for family in (ufuncs, cases, arranging, statistics, products, signals, linalg)
        for name, atom in family.FUNCTIONS.items()
    },
)

ADVICE = {
    **dict.fromkeys(("sign", "copysign"), "It jumps. For sign(x) * abs(x) ** p, use lo.signed_power(x, p)."),
    **dict.fromkeys(
        (
            "heaviside",
            "floor",
            "ceil",
            "rint",
            "round",
            "around",
            "trunc",
            "fix",
            "remainder",
            "fmod",
            "unwrap",
        ),
        "It jumps, so it has no slope to follow.",
    ),
    **dict.fromkeys(
        ("argmax", "argmin", "argsort", "argpartition", "partition", "searchsorted", "digitize"),
        "A position jumps. Use np.max, np.min, np.sort, np.interp or lo.sum_largest for the values.",
    ),
    **dict.fromkeys(
        ("eig", "eigh", "qr"),
        "Vectors jump where values meet. Use np.linalg.eigvalsh or lo.spectral_abscissa for the values.",
    ),
}
OTHERWISE = "Write it with the atoms that exist, or wrap your own code in lo.function or lo.smooth_atom."


def _title(function: Any) -> str:
    """The name that users call `function` by."""
    name = function.__name__
    for prefix, module in (
        ("np.", np),
        ("np.linalg.", np.linalg),
        ("np.fft.", np.fft),
        ("special.", special),
    ):
        if vars(module).get(name) is function:
            return prefix + name
    return name


def no_atom(title: str) -> ModelTypeError:
    return ModelTypeError(f"{title} has no lipopt atom. {ADVICE.get(title.rpartition('.')[2], OTHERWISE)}")


@functools.cache
def _signature(function: Atom) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except ValueError:  # older versions of NumPy give none for a function that is written in C
        return None


def _named(function: Atom, args: Any, options: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    """A call of `function`, as its required arguments and the options that differ from their defaults."""
    signature = _signature(function)
    if signature is None:
        return list(args), dict(options)
    required: list[Any] = []
    named: dict[str, Any] = {}
    try:
        given = signature.bind(*args, **options).arguments
    except TypeError as error:
        raise ModelTypeError(f"{_title(function)} {error}.") from None
    for name, value in given.items():
        each = signature.parameters[name]
        if each.kind == each.VAR_POSITIONAL:
            required += value
        elif each.kind == each.VAR_KEYWORD:
            named |= value
        elif each.default is each.empty or each.kind == each.POSITIONAL_ONLY:
            required.append(value)
        elif value is not each.default:
            named[name] = value
    return required, named


def _call(atom: Atom, args: Any, options: dict[str, Any], title: Callable[[], str]) -> Any:
    dtype = None
    if options:
        taken = _signature(atom).parameters  # type: ignore[union-attr]
        if "dtype" not in taken:
            dtype = options.pop("dtype", None)
        if not any(each.kind == each.VAR_KEYWORD for each in taken.values()):
            for name in sorted(options.keys() - taken.keys())[:1]:
                raise ModelTypeError(f"{title()} of an expression takes no {name}=. Leave it out.")
    try:
        result = atom(*args, **options)
    except LipoptError:
        raise
    except (ValueError, TypeError, IndexError) as error:
        kind = ModelTypeError if isinstance(error, TypeError) else ModelError
        raise kind(f"{title()} cannot take these arguments: {str(error).rstrip('.')}.") from error
    if dtype is not None and np.dtype(dtype) != (complex if np.iscomplexobj(result) else float):
        raise ModelTypeError(f"{title()} of an expression takes no dtype={np.dtype(dtype)}. Leave it out.")
    return result


def call_ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    # `array += x` arrives with out=(array,). The name is rebound to the result and the array left alone.
    if "out" in options and options["out"][0] is inputs[0]:
        del options["out"]
        options.pop("axes", None)  # which `array @= x` adds
    atom = UFUNCS.get(ufunc)
    if atom is not None and method != "__call__":
        atom = statistics.ufunc_method(ufunc, method, atom)

    def title() -> str:
        return _title(ufunc) + ("" if method == "__call__" else f".{method}")

    if atom is None:
        raise no_atom(title())
    return _call(atom, inputs, options, title)


def call_function(function: Atom, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if function not in FUNCTIONS:
        raise no_atom(_title(function))
    return _call(FUNCTIONS[function], *_named(function, args, options), lambda: _title(function))


def as_object_array(x: Expression, dtype: Any) -> Array:
    """The entries of `x` as scalar expressions, for code that NumPy does not dispatch, such as `A.dot(x)`.

    Some libraries ask for an array when they should step aside, and only the caller's name tells them apart.
    """
    if dtype is not None and np.dtype(dtype) != object:
        float(x)
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(2)))
    caller = next(name for name in modules if not name.startswith("scipy._lib."))
    if caller in ("pandas.core.frame", "pandas.core.series"):
        pandas_support.enable_matmul()
        raise ModelTypeError(
            f"pandas cannot take the expression {x} here. Call .to_numpy() on the data first."
        )
    if caller.startswith("numpy.ma."):
        raise ModelTypeError(
            f"A masked array cannot take the expression {x}. Drop or fill its masked entries first, with "
            ".compressed() or .filled(), or pass it through lo.as_expression."
        )
    if caller.startswith("scipy.special."):
        raise ModelTypeError(
            f"Only the ufuncs of scipy.special can take the expression {x}. For logsumexp, use "
            "lo.log_sum_exp, and for softmax, lo.exp(x - lo.log_sum_exp(x))."
        )
    # An object with no axes tells SciPy's sparse matrices to let `x` do the work.
    holder = np.empty(() if caller.startswith("scipy.sparse.") else x.shape, dtype=object)
    for place in np.ndindex(holder.shape):
        holder[place] = x[place] if place else x
    return holder
