"""Versions that take stand-ins, of the library functions that NumPy's dispatch does not reach."""

import math
import os
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np

import lipopt as lo
from lipopt.interop.scipy._tracing import scientific, tables
from lipopt.interop.scipy._tracing.arrays import (
    Array,
    StandIn,
    call,
    fillable,
    holds_stand_in,
    is_labelled,
    stacked,
    unwrapped,
)
from lipopt.interop.scipy._tracing.formulas import Step, mapped
from lipopt.interop.scipy._tracing.session import Untraceable, session

Rule = Callable[..., Any]


def _entries(items: Iterable[Any]) -> Any:
    return items if isinstance(items, StandIn) else list(items)


def _extreme(builtin: Rule, pairwise: np.ufunc, atom: Rule) -> Rule:
    neutral = -builtin(-math.inf, math.inf)

    def rule(*args: Any, **options: Any) -> Any:
        items = _entries(args[0] if len(args) == 1 else args)
        if options.get("key") is not None or not holds_stand_in(items):
            return builtin(items, **options)
        if isinstance(items, StandIn):
            return call(getattr(np, builtin.__name__), items)
        kept = [item for item in items if isinstance(item, StandIn) or item != neutral]
        return call(pairwise, *kept) if len(kept) == 2 else call(atom, *kept) if kept[1:] else kept[0]

    return rule


def _sum(items: Iterable[Any], start: Any = 0) -> Any:
    return start + np.sum(items, axis=0) if isinstance(items, Array) else sum(items, start)


def _quantifier(builtin: Rule) -> Rule:
    def rule(items: Iterable[Any]) -> Any:
        if not holds_stand_in(items := _entries(items)):
            return builtin(items)
        if isinstance(items, StandIn):
            return getattr(np, builtin.__name__)(items)
        return reduce(np.logical_or if builtin is any else np.logical_and, items)

    return rule


def _sorted(items: Iterable[Any], *, key: Any = None, reverse: bool = False) -> list[Any]:
    items = _entries(items)
    if key is None and holds_stand_in(items) and not any(isinstance(item, tuple | list) for item in items):
        return list(np.sort(stacked(items)))[:: -1 if reverse else 1]
    return sorted(items, key=key, reverse=reverse)


def _real_kind(item: Any) -> Any:
    """What a real call would have in place of a stand-in."""
    if isinstance(item, tables.Table):
        return item._labels
    return (np.zeros(0) if item.shape else np.float64(0)) if isinstance(item, Array) else item


def _original(item: Any) -> Any:
    return item._function if isinstance(item, Library) else item


def _refuse_effect(*args: Any, **options: Any) -> NoReturn:
    raise Untraceable(
        "It writes a file or runs a program, which a stand-in must not reach. Pass a jac if you can."
    )


def _open(file: Any, mode: str = "r", *args: Any, **options: Any) -> Any:
    return _refuse_effect() if set(mode) & set("wax+") else open(file, mode, *args, **options)  # noqa: SIM115


class Cast(type):
    """A substitute for a type such as `float`. It still serves as a dtype, and in `isinstance`."""

    dtype: np.dtype
    original: Any

    def __call__(cls, *args: Any, **options: Any) -> Any:
        if not args or not holds_stand_in(args[0]):
            return cls.original(*args, **options)
        cast = stacked(args[0]).astype(cls.dtype)
        return cast.item() if cls.original in (float, int) else cast

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, cls.original)

    def __getattr__(cls, name: str) -> Any:
        return getattr(cls.original, name)


def _asarray(a: Any, dtype: Any = None, *ignored: Any, ndmin: int = 0, **options: Any) -> Any:
    a = a.values if isinstance(a, tables.Table) else stacked(a)
    if dtype is not None and (np.dtype(dtype) != a.dtype or isinstance(unwrapped(a), Step)):
        a = a.astype(dtype)
    return a.reshape((1,) * (ndmin - a.ndim) + a.shape) if ndmin > a.ndim else a


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    result = Array(np.zeros(shape))
    result[...] = fill_value
    return result


def _like(make: Rule) -> Rule:
    def rule(a: Any, *args: Any, **options: Any) -> Any:
        return fillable(make(np.zeros(np.shape(unwrapped(stacked(a)))), *args, **options))

    return rule


def _fill_diagonal(a: Array, value: Any) -> None:
    a[np.diag_indices(min(a.shape), a.ndim)] = value


def _vectorize(function: Rule, **options: Any) -> Rule:
    def each(*args: Any) -> Any:
        if not holds_stand_in(args):
            return np.vectorize(function, **options)(*args)
        return stacked(np.frompyfunc(function, len(args), 1)(*map(np.asarray, args)))

    return each


def _piecewise(x: Any, conditions: Any, functions: Any) -> Any:
    sides = [function(x) if callable(function) else function for function in functions]
    return _select(
        conditions[::-1], sides[: len(conditions)][::-1], sides[-1] if sides[len(conditions) :] else 0
    )


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    return reduce(lambda rest, pair: call(np.where, *pair, rest), [*zip(conditions, choices)][::-1], default)


def _pandas_object(kind: type, data: Any, *args: Any, **options: Any) -> Any:
    if isinstance(data, dict):
        labels = kind(
            {key: np.zeros(np.shape(unwrapped(item))) for key, item in data.items()}, *args, **options
        )
        return tables.labelled(unwrapped(stacked(list(data.values())).T), labels)
    labels = kind(np.zeros(np.shape(content := unwrapped(stacked(data)))), *args, **options)
    return tables.labelled(content, labels)


# These are called whatever their arguments are.
ALWAYS: dict[Any, Any] = {
    max: _extreme(max, np.maximum, lo.maximum),
    min: _extreme(min, np.minimum, lo.minimum),
    sum: _sum,
    any: _quantifier(any),
    all: _quantifier(all),
    sorted: _sorted,
    open: _open,
    os.system: _refuse_effect,
    print: lambda *args, **options: None,
    isinstance: lambda item, kinds: isinstance(_real_kind(item), mapped(_original, kinds)),
    math.fsum: _sum,
    math.prod: lambda items, start=1: math.prod(items, start=start),
    np.isscalar: lambda item: np.isscalar(_real_kind(item)),
    np.empty: lambda *args, **options: fillable(np.zeros(*args, **options)),
    np.fromiter: lambda items, dtype, count=-1: library(np.array)(list(items), dtype),
    np.vectorize: _vectorize,
    **{
        kind: Cast(kind.__name__, (), {"original": kind, "dtype": np.dtype(kind)})
        for kind in (float, int, np.float64, np.float32, np.float16)
    },
}
_ALWAYS_BY_ID = {id(function): rule for function, rule in ALWAYS.items()}  # not every callable has a hash
# These are called when an argument holds a stand-in.
RULES: dict[Any, Rule] = {
    **dict.fromkeys((np.asarray, np.asanyarray, np.ascontiguousarray, np.asarray_chkfinite), _asarray),
    **dict.fromkeys((np.array, np.copy), lambda *args, **options: _asarray(*args, **options).copy()),
    np.atleast_1d: lambda a: _asarray(a, ndmin=1),
    np.atleast_2d: lambda a: _asarray(a, ndmin=2),
    np.astype: lambda a, dtype, **options: a.astype(dtype),
    np.full: _full,
    np.full_like: lambda a, fill_value, dtype=None: _full(np.shape(unwrapped(a)), fill_value),
    np.zeros_like: _like(np.zeros_like),
    np.empty_like: _like(np.zeros_like),
    np.ones_like: _like(np.ones_like),
    np.fill_diagonal: _fill_diagonal,
    np.piecewise: _piecewise,
    np.select: _select,
    math.log: lambda x, base=math.e: np.log(x) if base is math.e else np.log(x) / np.log(base),
    math.hypot: lambda *sides: np.linalg.norm(stacked(sides)),
    math.dist: partial(scientific.between, "euclidean"),
    math.pow: np.power,
}
_WRITERS = ("write", "writelines", "write_text", "write_bytes", "writerow", "to_csv")
# These make an array that the user may go on to fill.
MAKERS: tuple[Any, ...] = (
    np.zeros,
    np.ones,
    np.full,
    np.array,
    np.copy,
    np.eye,
    np.identity,
    np.tile,
    np.repeat,
    np.linspace,
    np.diag,
)
MAKERS += (np.zeros_like, np.ones_like, np.empty_like, np.full_like)
# These take a list of arrays, where any other function takes a list as one array.
JOINERS = (np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack, np.block)


def _of_numpy(function: Rule, *args: Any, **options: Any) -> Any:
    if function in JOINERS or function is np.linalg.multi_dot:
        return call(function, list(map(stacked, args[0])), *args[1:], **options)
    return call(function, *map(stacked, args), **options)


def rule_for(function: Any) -> Rule | None:
    """How a library's function is applied to stand-ins, if calling it would not do."""
    owner = getattr(function, "__self__", None)
    name, module = getattr(function, "__name__", ""), getattr(function, "__module__", None) or ""
    package = module.partition(".")[0]
    if isinstance(owner, np.ndarray):
        return lambda *args, **options: getattr(Array(unwrapped(owner)), name)(*args, **options)
    if is_labelled(owner) and name != "assign":
        return lambda *args, **options: getattr(tables.as_table(owner), name)(*args, **options)
    if package == "pandas" and name in ("Series", "DataFrame"):
        return partial(_pandas_object, function)
    if package == "math":
        return RULES.get(function) or getattr(np, name, None) or _special(name)
    if package == "numpy" or isinstance(function, np.ufunc) or isinstance(owner, np.ufunc):
        return None if isinstance(function, type) else RULES.get(function, partial(_of_numpy, function))
    return scientific.rule_for(function)


def _special(name: str) -> Rule | None:
    from scipy import special

    return getattr(special, {"lgamma": "gammaln"}.get(name, name), None)


class Library:
    """A library's function, which turns to `rule` when it is given a stand-in."""

    def __init__(self, function: Any, rule: Rule) -> None:
        self._function, self._rule = function, rule

    def __call__(self, *args: Any, **options: Any) -> Any:
        owner = getattr(self._function, "__self__", None)
        given = [
            list(arg.values()) if type(arg) is dict else arg for arg in (owner, *args, *options.values())
        ]
        if holds_stand_in(given):
            return self._rule(*args, **options)
        result = self._function(*args, **options)
        if self._function in MAKERS or (type(owner) is np.ndarray and self._function.__name__ == "copy"):
            session().meet(result.dtype)
            return fillable(result)
        return result

    def __getattr__(self, name: str) -> Any:
        return library(getattr(self._function, name))


def library(function: Any) -> Any:
    """What a trace calls in place of a library's function."""
    if id(function) in _ALWAYS_BY_ID:
        return _ALWAYS_BY_ID[id(function)]
    if getattr(function, "__module__", None) == "subprocess" or getattr(function, "__name__", "") in _WRITERS:
        return _refuse_effect
    rule = rule_for(function) if callable(function) else None
    return function if rule is None else Library(function, rule)
