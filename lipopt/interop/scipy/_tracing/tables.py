"""The stand-in for a pandas Series or DataFrame.

pandas does the moving and the aligning of entries itself, on a table of their positions.
"""

import operator
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from lipopt.interop.scipy._tracing import arrays, formulas
from lipopt.interop.scipy._tracing.arrays import Array, Indexed, StandIn, is_labelled, unwrapped, wrapped
from lipopt.interop.scipy._tracing.session import Untraceable

MOVING = (
    *("shift", "dropna", "head", "tail", "reindex", "reset_index", "sort_index", "transpose", "squeeze"),
    *("copy", "drop", "ffill", "bfill", "rename", "to_frame", "stack", "unstack"),
)
REDUCING = ("sum", "mean", "max", "min", "median", "prod", "std", "var", "quantile")
RUNNING = {"cumsum": np.cumsum, "cumprod": np.cumprod}
RUNNING |= {"cummax": np.maximum.accumulate, "cummin": np.minimum.accumulate}
ELEMENTWISE = {"abs": np.abs, "pow": np.power, "add": np.add, "sub": np.subtract, "subtract": np.subtract}
ELEMENTWISE |= {"mul": np.multiply, "multiply": np.multiply, "div": np.divide, "divide": np.divide}
ELEMENTWISE |= {"isna": np.isnan, "notna": np.isfinite, "dot": np.matmul}


def _like(labels: Any, values: Any) -> Any:
    """A pandas object with the axes of `labels`."""
    return type(labels)(values, *labels.axes)


def labelled(content: Any, labels: Any) -> Any:
    return Table(content, labels) if isinstance(content, formulas.FORMULAS) else _like(labels, content)


def as_table(item: Any) -> "Table":
    return item if isinstance(item, Table) else Table(unwrapped(item), item)


def _axis(axis: Any) -> int | None:
    return {"index": 0, "columns": 1}.get(axis, axis)


class _Parts:
    """Groups or windows, on which the method `name` is `reduce(name, ...)`."""

    def __init__(self, reduce: Callable[..., Any]) -> None:
        self._reduce = reduce

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in REDUCING:
            raise _no_method(f"{name} of groups or windows")
        return partial(self._reduce, name)


class Table(StandIn):
    """`content` with the axes of the pandas object `labels`."""

    def __init__(self, content: Any, labels: Any) -> None:
        self._content, self._labels = content, labels
        self.shape, self.ndim, self.size, self.index = labels.shape, labels.ndim, labels.size, labels.index

    def places(self) -> Any:
        """The flat position of each entry, and NaN for a gap."""
        places = np.arange(self.size).reshape(self.shape)
        return _like(self._labels, np.where(formulas.gaps(self._content), np.nan, places))

    def at_places(self, places: Any) -> Any:
        missing = np.isnan(places := np.asarray(places, dtype=float))
        return formulas.gapped(
            formulas.take(self._content, np.where(missing, 0, places).astype(int)), missing
        )

    def moved(self, move: Callable[[Any], Any]) -> Any:
        places = move(self.places())
        content = self.at_places(places)
        return labelled(content, places) if is_labelled(places) else wrapped(content)

    @property
    def values(self) -> Array:
        return Array(self._content)

    def _indexer(self, name: str) -> Indexed:
        return Indexed(lambda key: self.moved(lambda places: getattr(places, name)[key]))

    loc, iloc = property(partial(_indexer, name="loc")), property(partial(_indexer, name="iloc"))

    def to_numpy(self, *args: Any, **options: Any) -> Array:
        return self.values

    def astype(self, dtype: Any) -> Any:
        return labelled(unwrapped(self.values.astype(dtype)), self._labels)

    def clip(self, lower: Any = None, upper: Any = None) -> Any:
        raised = self if lower is None else np.maximum(self, lower)
        return raised if upper is None else np.minimum(raised, upper)

    def where(self, condition: Any, other: Any = np.nan) -> Any:
        return labelled(unwrapped(np.where(condition, self, other)), self._labels)

    def mask(self, condition: Any, other: Any = np.nan) -> Any:
        return self.where(~condition, other)

    def fillna(self, value: Any) -> Any:
        return self.mask(np.isnan(self), value)

    def diff(self, periods: int = 1) -> Any:
        return self - self.shift(periods)

    def pct_change(self, periods: int = 1) -> Any:
        return self / self.shift(periods) - 1

    def apply(self, function: Callable[[Any], Any]) -> Any:
        if self.ndim > 1:
            raise _no_method("DataFrame.apply")
        return labelled(unwrapped(arrays.stacked([function(entry) for entry in self.values])), self._labels)

    map = apply

    def pipe(self, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
        return function(self, *args, **options)

    def rolling(self, window: int) -> _Parts:
        def reduce(name: str, *args: Any) -> Any:
            places = self.places()
            windows = self.at_places([places.shift(lag) for lag in range(window)])
            options = {"ddof": 1} if name in ("std", "var") else {}
            return labelled(formulas.apply(getattr(np, name), windows, *args, axis=0, **options), places)

        return _Parts(reduce)

    def _grouped(self, method: str, *args: Any, **options: Any) -> _Parts:
        if self.ndim > 1:
            raise _no_method(f"DataFrame.{method}")
        groups = getattr(self.places(), method)(*args, **options)

        def reduce(name: str, *args: Any) -> Any:
            results = [Table(self.at_places(places), places)._reduced(name, *args) for _, places in groups]
            return labelled(unwrapped(arrays.stacked(results)), groups.size())

        return _Parts(reduce)

    def _reduced(self, name: str, *args: Any, axis: Any = 0, **options: Any) -> Any:
        if name != "quantile" and args:
            (axis,), args = args, ()
        options = {"ddof": 1} | options if name in ("std", "var") else options
        axis = _axis(axis) if self.ndim > 1 else None
        result = arrays.call(getattr(np, "nan" + name), self.values, *args, axis=axis, **options)
        return result if axis is None else labelled(unwrapped(result), self._labels.count(axis=axis))

    def _running(self, function: Any) -> Any:
        """pandas steps over the gaps, and leaves them where they were."""
        if self.ndim > 1:
            return labelled(unwrapped(function(self.values, axis=0)), self._labels)
        present = self.dropna()
        return labelled(unwrapped(function(present.values)), present._labels).moved(
            lambda places: places.reindex(self.index) if len(present) < len(self) else places
        )

    def _combined(self, function: Any, *others: Any, axis: Any = None) -> Any:
        return function(self.T, *others).T if _axis(axis) == 0 else function(self, *others)

    def __getattr__(self, name: str) -> Any:
        if name in MOVING:
            return lambda *args, **options: self.moved(operator.methodcaller(name, *args, **options))
        if name == "T":
            return self.transpose()
        if name in ("groupby", "resample"):
            return partial(self._grouped, name)
        if name in REDUCING:
            return partial(self._reduced, name)
        if name in RUNNING:
            return partial(self._running, RUNNING[name])
        if name in ELEMENTWISE:
            return partial(self._combined, ELEMENTWISE[name])
        if name in ("any", "all", "tolist"):
            return getattr(self.values, name)
        if name.startswith("_") or name == "keys" or not hasattr(self._labels, name):
            raise AttributeError(name)
        if self.ndim > 1 and name in self._labels.columns:
            return self[name]
        raise _no_method(name)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, StandIn):
            return self.values[key]
        return self.moved(lambda places: places[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        values = self.values
        values[key if isinstance(key, StandIn) else np.asarray(self.places()[key], dtype=int)] = value
        self._content = unwrapped(values)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values if self.ndim == 1 else self._labels)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.values.__array__(dtype)


def _no_method(name: str) -> Untraceable:
    return Untraceable(f"lipopt does not follow pandas' {name}. Take .to_numpy(), and go on with NumPy.")


def _aligned(a: Table, b: Table) -> tuple[Any, Any, Any]:
    """The contents of two tables with their labels matched, and those labels."""
    if a.ndim == b.ndim and all(map(lambda p, q: p.equals(q), a._labels.axes, b._labels.axes)):
        return a._content, b._content, a._labels
    left, right = a.places() + 0 * b.places(), 0 * a.places() + b.places()
    return a.at_places(left), b.at_places(right), left


def _product(a: Any, b: Any) -> Any:
    if is_labelled(a) and is_labelled(b) and not (inner := as_table(a)._labels.axes[-1]).equals(b.index):
        b = b.reindex(inner)
    result = arrays.call(np.matmul, *(wrapped(unwrapped(side)) for side in (a, b)))
    outer = [*(as_table(a)._labels.axes[:-1] if is_labelled(a) else [])]
    outer += as_table(b)._labels.axes[1:] if is_labelled(b) else []
    if not outer or len(outer) != np.ndim(result):
        return result
    pandas = sys.modules["pandas"]
    return labelled(unwrapped(result), (pandas.Series, pandas.DataFrame)[len(outer) - 1](0.0, *outer))


def call(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """NumPy's `function`, when an argument has labels."""
    name = getattr(function, "__name__", "")
    if function is np.matmul:
        return _product(*args)
    if is_labelled(args[0]) and name in REDUCING[:4]:  # NumPy leaves these to pandas, which skips NaN
        return as_table(args[0])._reduced(name, *args[1:], **{"axis": None} | options)
    tables = [as_table(arg) for arg in args if is_labelled(arg)]
    keeps_labels = isinstance(function, np.ufunc) or function in (np.clip, np.cumsum, np.cumprod)
    if isinstance(function, np.ufunc) and len(tables) == 2:
        *contents, labels = _aligned(*tables)
    else:
        contents, labels = [unwrapped(arg) if is_labelled(arg) else arg for arg in args], tables[0]._labels
    result = arrays.call(function, *map(wrapped, contents), **options)
    if (keeps_labels or name == "accumulate") and formulas.shape_of(unwrapped(result)) == labels.shape:
        return labelled(unwrapped(result), labels)
    return result
