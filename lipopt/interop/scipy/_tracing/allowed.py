"""The list of what a trace may use of a library. What is not here is refused.

A function is pure if it changes nothing but its arguments and its own object, which in a trace are copies.
"""

import builtins
import contextlib
import csv
import datetime
import inspect
import io
import logging
import numbers
import operator
import random
import re
import sys
import threading
import time
from types import BuiltinMethodType, FunctionType, MethodType, MethodWrapperType, ModuleType, NoneType
from typing import Any

import numpy as np
from scipy import special

METHODS = (MethodType, BuiltinMethodType, MethodWrapperType)
CONSTANTS = (
    *(float, int, str, bytes, complex, NoneType, range, slice, type(...), type(NotImplemented), re.Pattern),
    *(np.number, np.bool_, np.datetime64, np.dtype, datetime.date, datetime.time, datetime.timedelta),
    *(type(sys.float_info), type(sys.version_info)),
)
GENERATORS = (np.random.RandomState, np.random.Generator, random.Random)
SHARED_GENERATORS = (np.random.rand.__self__, random.random.__self__)  # type: ignore[attr-defined]
SEEDS = ("rng", "random_state", "seed")  # the names of the argument
DRAWS = "It draws random numbers. Draw them once, outside it."
TWIN_MODULE = "<trace>"  # of the copies of the user's classes
_IMMUTABLE_TYPE = 1 << 8  # the flag of a class whose attributes cannot be set
_HEAP_TYPE = 1 << 9  # the flag of a class that was made at run time
SCIENTIFIC = ("numpy", "scipy", "pandas")
_LIBRARIES = frozenset((*SCIENTIFIC, "lipopt", "polars", "xarray", "matplotlib", *sys.stdlib_module_names))
# These are plain Python, and are followed as the user's own code is.
_FOLLOWED = {"collections": ("User", "ChainMap"), "enum": ("Enum.",), "argparse": ("Namespace",)}
_FOLLOWED |= {"functools": ("partialmethod",), "os": ("getenv",)}
# Objects from these modules are data, and their functions and methods are pure, bar WRITERS.
_DATA = re.compile(
    r"numpy\.(linalg|fft|polynomial|ma)\b|pandas\.(core|_libs)|(xarray\.co|polars\.(dataframe|series|expr))"
    r"|scipy\.(linalg|special|stats|spatial|signal|interpolate|ndimage|sparse(?!\.linalg|\._matrix_io))"
)
# The functions of these modules are pure too.
_MATHEMATICAL = re.compile(
    r"(c?math|itertools|statistics|fractions|numbers|collections\.abc|_?heapq|_?bisect)$"
)
WRITERS = re.compile(
    r"(tofile|dump|ctypes|setflags|plot|hist|boxplot|style|show|serialize|(write|sink)_.*"
    r"|to_(?!numpy|list|dict|frame|series|period|timestamp|datetime|numeric|records|array|pandas).*)$"
)
_PURE = {
    "builtins": """abs all any bin bool bytes bytearray callable chr classmethod complex delattr dict divmod
        enumerate filter float format frozenset getattr hasattr hash hex id int isinstance issubclass iter len
        list locals map max min next object ord pow property range repr reversed round set setattr slice
        sorted staticmethod str sum super tuple type vars zip __build_class__""",
    "numpy": """arange array asarray asanyarray ascontiguousarray asarray_chkfinite asmatrix broadcast_shapes
        diag_indices dtype empty errstate eye finfo fromfunction fromiter frompyfunc full identity iinfo
        indices isscalar issubdtype iterable matrix ndarray ndenumerate ndindex ones poly1d tri tril_indices
        triu_indices vectorize zeros bartlett blackman hamming hanning kaiser""",
    "pandas": """Categorical DataFrame DatetimeIndex Index MultiIndex RangeIndex Series Timedelta Timestamp
        concat cut date_range get_dummies isna merge notna qcut to_datetime to_numeric to_timedelta""",
    "scipy": "rosen rosen_der trapezoid cumulative_trapezoid simpson fft ifft rfft irfft dct idct",
    "polars": "col lit",
    "collections": "Counter OrderedDict defaultdict deque namedtuple _asdict _make _replace",
    "contextlib": "contextmanager nullcontext suppress _GeneratorContextManager",
    "copy": "copy deepcopy",
    "dataclasses": "asdict astuple fields replace _dataclass_getstate _dataclass_setstate",
    "datetime": "date datetime timedelta",
    "decimal": "Decimal",
    "functools": "cache cmp_to_key lru_cache partial reduce wraps __ge__ __gt__ __le__ __lt__",
    "json": "dumps loads",
    "time": "monotonic perf_counter process_time strftime time time_ns",
    "types": "SimpleNamespace",
    "typing": "cast",
    "re": "compile findall fullmatch match search split sub",
    "_operator": """abs add and_ attrgetter contains eq floordiv ge getitem gt iadd index itemgetter le lt
        matmul mod mul ne neg not_ or_ pos pow sub truediv""",
}
_PURE |= {"_functools": _PURE["functools"], "operator": _PURE["_operator"]}
# These are skipped, with all that comes from the logging packages. They cannot affect the value.
_LOGGING = "logging loguru structlog rich tqdm pprint warnings _warnings _py_warnings".split()  # noqa: SIM905
_SKIPPED: tuple[Any, ...] = (print, np.seterr, np.set_printoptions, np.printoptions, time.sleep)
_SKIPPED += (io.StringIO, contextlib.redirect_stdout, contextlib.redirect_stderr)
_LOGS: tuple[type, ...] = (logging.Logger, logging.LoggerAdapter, io.StringIO, csv.DictWriter)
_LOGS += (type(csv.writer(io.StringIO())),)
_LOGS += (type(threading.Lock()), type(threading.RLock()))  # which guard nothing that a trace can reach
_FILES = ("pathlib", "posixpath", "ntpath", "io", "_io", "shutil", "tempfile", "matplotlib")
# The names of what writes to its own object, or else to its first argument.
CHANGING = frozenset(
    """add append appendleft at clear copyto delattr difference_update discard extend extendleft fill
    fill_diagonal iadd heapify heappop heappush heappushpop heapreplace insert insort insort_left insort_right
    intersection_update move_to_end partition place pop popitem popleft put put_along_axis putmask remove
    resize reverse rotate setattr setdefault sort subtract symmetric_difference_update update
    __setattr__ __setitem__ __delitem__""".split()  # noqa: SIM905
)


def _module(item: Any) -> str:
    return str(getattr(item, "__module__", None))


def package(item: Any) -> str:
    return _module(item).partition(".")[0]


def is_library(item: Any) -> bool:
    """Whether a function or a class is judged by this list. Any other is copied, and its code is followed."""
    module, name = _module(item), getattr(item, "__qualname__", "")
    if module.startswith(("scipy.optimize", "scipy._lib._util")):  # SciPy's wrappers of the user's function
        return name.startswith("rosen")
    if name.startswith(_FOLLOWED.get(module, ())) or "<locals>" in name or _is_generated(item):
        return False
    # `functools.wraps` can put a library's name on anyone's code, and the other way round.
    homes = [module, str(item.__globals__.get("__name__"))] if type(item) is FunctionType else [module]
    return all(home.partition(".")[0] in _LIBRARIES for home in homes)


def _is_generated(item: Any) -> bool:
    """`exec` and `make_dataclass` put the name of a standard module on what they make."""
    if _module(item) not in ("builtins", "types", "abc"):
        return False
    is_made = type(item) is FunctionType or (issubclass(type(item), type) and item.__flags__ & _HEAP_TYPE)
    return bool(is_made) and vars(sys.modules[item.__module__]).get(item.__name__) is not item


def is_fixed(kind: type) -> bool:
    return bool(kind.__flags__ & _IMMUTABLE_TYPE) or issubclass(kind, BaseException)


def is_data(kind: type) -> bool:
    """Whether the objects of a library's class may be copied and used."""
    if package(kind) == "builtins" or not is_library(kind):
        return False
    if hasattr(kind, "__next__") or "plot" in _module(kind):
        return False
    is_listed = package(kind) == "numpy" and kind.__name__ in _PURE["numpy"].split()
    is_array = issubclass(kind, numbers.Number | np.ndarray | np.generic)
    return is_listed or is_array or any(_DATA.match(_module(base)) for base in kind.__mro__)


def is_log(item: Any) -> bool:
    kind = type(item)
    if any(item is each for each in (*_SKIPPED, sys.stdout, sys.stderr)):
        return True
    if issubclass(kind, _LOGS):
        return True
    if kind is io.TextIOWrapper:
        return not item.closed and not item.readable()
    is_function = kind.__name__ in ("function", "builtin_function_or_method", "type")
    return package(item if is_function else kind) in _LOGGING


def owner_of(function: Any) -> Any:
    """The object that a method is bound to, or None."""
    owner = function.__self__ if type(function) in METHODS else None
    if type(function) is not BuiltinMethodType or isinstance(owner, type):
        return owner
    # A compiled function that is no method has its module there, or a record of its compiler's.
    return owner if hasattr(type(owner), function.__name__) and not isinstance(owner, ModuleType) else None


def written(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> tuple[Any, ...]:
    """What a call of a pure function may change."""
    name, owner = getattr(function, "__name__", ""), owner_of(function)
    if isinstance(function, np.ufunc):
        return args[function.nin :]
    if any(key.startswith("overwrite") for key in options):
        return args
    if type(owner) in GENERATORS:
        return (owner, *args[: name == "shuffle"])
    if name not in CHANGING and not options.get("inplace"):
        return ()
    if owner is None and name in ("add", "append", "insert", "partition", "resize", "sort"):
        return args[: package(function) == "None"]  # NumPy's functions of these names return new arrays
    return args[:1] if owner is None or name == "at" else (owner,)


def draws(function: Any) -> bool:
    """Whether a library's function takes random numbers, by default from a generator that all code shares."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    takes_seed = code is not None and set(SEEDS) & set(code.co_varnames)
    return bool(takes_seed) or _module(function).startswith(("numpy.random", "random"))


def _has_pure_methods(kind: type) -> bool:
    is_standard = _module(kind) in ("builtins", "collections", "re", "datetime", TWIN_MODULE)
    return is_standard or is_data(kind) or kind is np.ufunc or issubclass(kind, tuple | list | dict)


def is_pure(function: Any) -> bool:
    name, owner, module = getattr(function, "__name__", ""), owner_of(function), _module(function)
    if WRITERS.match(name) or name.startswith(("save", "seterr")) or name == "info":
        return False
    if owner is not None:
        return _has_pure_methods(owner if isinstance(owner, type) else type(owner))
    if hasattr(function, "__objclass__"):  # such as `dict.get`
        return _has_pure_methods(function.__objclass__)
    if isinstance(function, np.ufunc):  # anyone can make one, from any code
        return any(getattr(home, name, None) is function for home in (np, special))
    if isinstance(function, operator.itemgetter | operator.attrgetter):
        return True
    if isinstance(function, type) and issubclass(function, BaseException | np.generic | numbers.Number):
        return True
    if name in _PURE.get(package(function), "").split():
        return module != "builtins" or vars(builtins)[name] is function
    is_numpys = type(function) is type(np.sum) and package(function) == "numpy"
    return is_numpys or is_data(type(function)) or bool(_DATA.match(module) or _MATHEMATICAL.match(module))


def refusal(item: Any) -> str:
    """Why `item` is not used, and the mend."""
    kind, owner = type(item), owner_of(item)
    is_named = issubclass(kind, type | np.ufunc) or (inspect.isroutine(item) and hasattr(item, "__name__"))
    named = item if is_named else kind
    name, home = named.__name__, package(named)
    if home == "None":  # a method of a compiled class
        holder = getattr(named, "__objclass__", kind if owner is None else type(owner))
        name, home = holder.__name__ if name == "__call__" else name, package(holder)
    if draws(named):
        return DRAWS
    if home in _FILES or name.startswith(("save", "load", "read_")) or WRITERS.match(name):
        return f"It reads or writes a file, or plots, with {name}. Do that outside it, or in a callback."
    if hasattr(kind, "__next__"):
        return f"It reads from a {name}, which a trace must not use up. Read it into a list, outside it."
    is_compiled = kind is np.ufunc or home not in _LIBRARIES or "ctypes" in home
    what = f"calls compiled code, {name}" if is_compiled else f"uses {name}, which a trace may not run"
    return f"It {what} (from {home}). Write that step with NumPy's functions, move it out, or pass jac."
