"""Versions that take stand-ins, of the library functions that NumPy's dispatch does not reach."""

import math
import operator
import sys
from collections.abc import Callable, Iterable
from functools import partial, reduce
from types import FunctionType, MethodDescriptorType
from typing import Any

import numpy as np
from scipy import special as special_functions

import lipopt as lo
from lipopt.interop.scipy._tracing import allowed, arrays, scientific, state, tables
from lipopt.interop.scipy._tracing.arrays import Array, StandIn, call, holds_stand_in, stacked, unwrapped
from lipopt.interop.scipy._tracing.formulas import Step, mapped, plain
from lipopt.interop.scipy._tracing.session import Refused, Untraceable, session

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


def real_kind(item: Any) -> Any:
    """Something of the type that a real call would have in place of `item`."""
    if isinstance(item, Refused):
        item._refuse()
    if isinstance(item, tables.Table):
        return item._labels
    return (np.zeros(0) if item.shape else np.float64(0)) if isinstance(item, Array) else item


def _original(item: Any) -> Any:
    return item._function if isinstance(item, Library) else _ORIGINALS.get(id(item), item)


class Skipped:
    """A log. Whatever is done with it does nothing."""

    def __call__(self, *args: Any, **options: Any) -> Any:
        session().count()  # which ends a loop that only waits
        return self

    __getattr__ = __enter__ = __call__

    def __bool__(self, *ignored: Any) -> bool:
        return False

    __exit__ = __bool__


def _joined(original: Any, join: Rule, key: Any) -> Any:
    """`np.r_[key]` or `np.c_[key]`."""
    if not holds_stand_in(key):
        return original[key]
    return call(join, list(map(stacked, key if isinstance(key, tuple) else [key])))


def _seeded(make: Rule, *seed: Any, **named: Any) -> Any:
    """A generator that the trace seeds is its own. Without a seed there is no formula."""
    if all(each is None or isinstance(each, Refused) for each in (*seed, *named.values())):
        raise Untraceable(allowed.DRAWS)
    return make(*seed, **named)


def _seeded_draw(function: Rule, *args: Any, **options: Any) -> Any:
    if not any(isinstance(options.get(name), int) for name in allowed.SEEDS):
        raise Untraceable(allowed.DRAWS)
    return function(*args, **options)


def _shared_draw(kind: type, name: str, *args: Any, **options: Any) -> Any:
    """After `seed`, a generator of the trace's takes the place of the one that the process shares."""
    generators = session().generators
    if name == "seed":
        generators[kind] = _seeded(kind, *args, **options)
        return None
    if kind not in generators:
        raise Untraceable(allowed.DRAWS)
    session().copies[id(generators[kind])] = None  # it is older than any region
    return library(getattr(generators[kind], name))(*args, **options)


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
        return isinstance(real_kind(instance), cls.original)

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


def _like(make: Rule, a: Any, *args: Any, **options: Any) -> Any:
    return arrays.fillable(make(np.zeros(np.shape(unwrapped(stacked(a)))), *args, **options))


def _fill_diagonal(a: Array, value: Any) -> None:
    a[np.diag_indices(min(a.shape), a.ndim)] = value


def _vectorize(function: Rule, **options: Any) -> Rule:
    def each(*args: Any) -> Any:
        if not holds_stand_in(args):
            return np.vectorize(function, **options)(*args)
        return stacked(np.frompyfunc(function, len(args), 1)(*map(np.asarray, args)))

    return each


def _piecewise(x: Any, conditions: Any, pieces: Any, *args: Any, **options: Any) -> Any:
    def content(item: Any) -> Any:
        return plain(unwrapped(stacked(item)))

    def on_expressions(piece: Any) -> Any:
        return lambda entries: content(piece(Array(entries), *args, **options))

    conditions = mapped(unwrapped, conditions)
    conditions = mapped(lambda each: each.truth().condition() if isinstance(each, Step) else each, conditions)
    pieces = [on_expressions(piece) if callable(piece) else content(piece) for piece in pieces]
    return Array(np.piecewise(lo.as_expression(content(x)), conditions, pieces))


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    return reduce(lambda rest, pair: call(np.where, *pair, rest), [*zip(conditions, choices)][::-1], default)


def _pandas_object(kind: type, data: Any, *args: Any, **options: Any) -> Any:
    if isinstance(data, dict):
        blank: Any = {key: np.zeros(np.shape(unwrapped(item))) for key, item in data.items()}
        content = unwrapped(stacked(list(data.values())).T)
    else:
        blank = np.zeros(np.shape(content := unwrapped(stacked(data))))
    return tables.labelled(content, kind(blank, *args, **options))


def _type(item: Any) -> Any:
    """For a library's class, what the trace finds under its name."""
    kind = type(real_kind(item))
    is_replaced = kind in _CASTS or (allowed.is_data(kind) and not allowed.is_fixed(kind))
    return session().twins.setdefault(id(kind), (kind, library(kind)))[1] if is_replaced else kind


def _method_caller(name: str, /, *args: Any, **options: Any) -> Rule:
    return lambda owner: _vetted(getattr(owner, name))(*args, **options)


_GENERATORS: tuple[Any, ...] = (*allowed.GENERATORS, np.random.default_rng, np.random.SeedSequence)
_GENERATORS += (np.random.PCG64, np.random.PCG64DXSM, np.random.MT19937, np.random.Philox, np.random.SFC64)
_CASTS = (float, int, np.float64, np.float32, np.float16)
# These are called whatever their arguments are.
ALWAYS: dict[Any, Any] = {
    max: _extreme(max, np.maximum, lo.maximum),
    min: _extreme(min, np.minimum, lo.minimum),
    sum: _sum,
    any: _quantifier(any),
    all: _quantifier(all),
    sorted: _sorted,
    sys.exit: sys.exit,  # which only raises, as a guard does
    np.r_: arrays.Indexed(partial(_joined, np.r_, np.hstack)),
    np.c_: arrays.Indexed(partial(_joined, np.c_, np.column_stack)),
    **{each: each for each in (np.s_, np.mgrid, np.ogrid)},
    **{make: partial(_seeded, make) for make in _GENERATORS},
    isinstance: lambda item, kinds: isinstance(real_kind(item), mapped(_original, kinds)),
    hasattr: lambda item, name: hasattr(real_kind(item), name),
    type: _type,
    operator.methodcaller: _method_caller,
    operator.attrgetter: lambda *names: library(operator.attrgetter(*names)),
    math.fsum: _sum,
    math.prod: lambda items, start=1: math.prod(items, start=start),
    np.isscalar: lambda item: np.isscalar(real_kind(item)),
    np.empty: lambda *args, **options: arrays.fillable(np.zeros(*args, **options)),
    np.fromiter: lambda items, dtype, count=-1: library(np.array)(list(items), dtype),
    np.vectorize: _vectorize,
    **{kind: Cast(kind.__name__, (), {"original": kind, "dtype": np.dtype(kind)}) for kind in _CASTS},
}
_ALWAYS_BY_ID = {id(function): rule for function, rule in ALWAYS.items()}  # not every callable has a hash
_ORIGINALS = {id(rule): function for function, rule in ALWAYS.items()}
# These are called when an argument holds a stand-in.
RULES: dict[Any, Rule] = {
    **dict.fromkeys((np.asarray, np.asanyarray, np.ascontiguousarray, np.asarray_chkfinite), _asarray),
    **dict.fromkeys((np.array, np.copy), lambda *args, **options: _asarray(*args, **options).copy()),
    np.atleast_1d: lambda a: _asarray(a, ndmin=1),
    np.atleast_2d: lambda a: _asarray(a, ndmin=2),
    np.astype: lambda a, dtype, **options: a.astype(dtype),
    np.full: _full,
    np.full_like: lambda a, fill_value, dtype=None: _full(np.shape(unwrapped(a)), fill_value),
    **dict.fromkeys((np.zeros_like, np.empty_like), partial(_like, np.zeros_like)),
    np.ones_like: partial(_like, np.ones_like),
    np.copyto: lambda target, source: target.fill(source),
    np.fill_diagonal: _fill_diagonal,
    np.piecewise: _piecewise,
    np.select: _select,
    math.log: lambda x, base=math.e: np.log(x) if base is math.e else np.log(x) / np.log(base),
    math.hypot: lambda *sides: np.linalg.norm(stacked(sides)),
    math.dist: partial(scientific.between, "euclidean"),
    math.pow: np.power,
    math.lgamma: special_functions.gammaln,
}
# These make an array that the user may go on to fill.
MAKERS: tuple[Any, ...] = (np.zeros, np.ones, np.full, np.array, np.copy, np.eye, np.identity, np.tile)
MAKERS += (np.repeat, np.linspace, np.diag, np.zeros_like, np.ones_like, np.empty_like, np.full_like)
# These take a list of arrays, where any other function takes a list as one array.
JOINERS = (np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack, np.block)


def _of_numpy(function: Rule, *args: Any, **options: Any) -> Any:
    if session().has_domain and function.__name__.startswith(("nan", "fmax", "fmin")):
        session().drop("the points at which a NaN is passed over")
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
    if arrays.is_labelled(owner) and name != "assign":
        return lambda *args, **options: getattr(tables.as_table(owner), name)(*args, **options)
    if package == "pandas" and name in ("Series", "DataFrame"):
        return partial(_pandas_object, function)
    if package == "math":
        return RULES.get(function) or getattr(np, name, None) or getattr(special_functions, name, None)
    if package == "numpy" or isinstance(function, np.ufunc) or isinstance(owner, np.ufunc):
        is_object = isinstance(function, type) or allowed.is_data(type(function))
        return None if is_object else RULES.get(function, partial(_of_numpy, function))
    return scientific.rule_for(function)


def _vetted(item: Any) -> Any:
    """A library's method that is handed on, and not called in sight, is held to the list too."""
    owner = allowed.owner_of(item)
    is_method = type(item) is MethodDescriptorType or (owner is not None and allowed.is_library(type(owner)))
    return library(item) if is_method else item


class Library:
    """A library's pure function, which turns to `rule` when it is given a stand-in."""

    def __init__(self, function: Any, rule: Rule | None) -> None:
        self._function, self._rule, self._owner = function, rule, allowed.owner_of(function)
        is_copy = type(self._owner) is np.ndarray and function.__name__ == "copy"
        self._is_maker = is_copy or id(function) in map(id, MAKERS)

    def __call__(self, *args: Any, **options: Any) -> Any:
        function, owner = self._function, self._owner
        for target in allowed.written(function, args, options):
            state.touch(target)
        args, options = tuple(map(_vetted, args)), {k: _vetted(v) for k, v in options.items()}
        given = [owner, *args, *options.values()]
        given += [entry for each in given if type(each) is dict for entry in each.values()]
        if self._rule is not None and holds_stand_in(given):
            return self._rule(*args, **options)
        result = function(*args, **options)
        if self._is_maker:
            session().meet(result.dtype)
            return arrays.fillable(result)
        return _vetted(result)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._function, name)
        return library(found) if callable(found) else found

    def __get__(self, instance: Any, kind: Any = None) -> Any:
        binds = instance is not None and hasattr(type(self._function), "__get__")
        return partial(self, instance) if binds else self

    def __deepcopy__(self, memo: Any) -> Any:
        return self


def special(item: Any) -> Any:
    """The substitute that the tables here give for `item`, or None."""
    kind = type(allowed.owner_of(item))
    if item is np.random.seed or (kind in allowed.GENERATORS and item.__self__ in allowed.SHARED_GENERATORS):
        return partial(_shared_draw, np.random.RandomState if item is np.random.seed else kind, item.__name__)
    package = allowed.package(item) if issubclass(type(item), FunctionType | type) else None
    if package == "sklearn" and (rule := scientific.rule_for(item)):
        return Library(item, rule)
    if package == "_pytest" and type(item) is FunctionType:  # it words a failed `assert`
        return lambda *args: ""
    if package == "tqdm" and item.__name__ == "trange":
        return lambda *args, **options: range(*args)
    if package == "tqdm":  # a progress bar around a loop
        return lambda iterable=None, *args, **options: Skipped() if iterable is None else iterable
    is_exit = type(item).__name__ == "Quitter"  # Python's `exit` and `quit`
    return sys.exit if is_exit else _ALWAYS_BY_ID.get(id(item))


def library(function: Any) -> Any:
    """What a trace calls in place of a library's function, class or method."""
    if (found := special(function)) is not None:
        return found
    owner = allowed.owner_of(function)
    is_own = str(getattr(function, "__module__", "")).startswith(__package__)
    if is_own or type(owner) in allowed.GENERATORS:
        return Library(function, None)
    if not allowed.is_pure(function):
        return Refused(allowed.refusal(function))
    if allowed.draws(function):
        return partial(_seeded_draw, function)
    return Library(function, rule_for(function))
