"""The stand-in for an ndarray or a float. Unlike an expression it can be assigned to, and has views."""

import inspect
import math
import operator
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

import lipopt as lo
from lipopt.interop.scipy._tracing import formulas
from lipopt.interop.scipy._tracing.formulas import FORMULAS, Selected, Step, mapped
from lipopt.interop.scipy._tracing.session import Untraceable, session

STRIDE = 2**32  # an entry's address is its piece's number times this, plus its place in the piece
_MARK_BITS = 30
_ARITHMETIC: dict[Any, Callable[[Any, Any], Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
}
_VIEWS = ("reshape", "ravel", "transpose", "squeeze", "swapaxes", "flatten", "item")


class StandIn(np.lib.mixins.NDArrayOperatorsMixin):
    """Sends NumPy's functions and Python's operators to `call`."""

    __array_priority__ = lo.Expression.__array_priority__
    __pandas_priority__ = lo.Expression.__pandas_priority__
    _lipopt_stand_in = True  # for which pandas' `@` steps aside
    _content: Any

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        is_simple = ufunc in _ARITHMETIC and method == "__call__" and not options
        if is_simple and (out is None or out is inputs[0]):
            result = _arithmetic(ufunc, *inputs)
            if result is not NotImplemented:
                return result
        return call(ufunc if method == "__call__" else getattr(ufunc, method), *inputs, out=out, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return call(function, *args, **options)

    def __hash__(self) -> int:
        raise Untraceable("A cache or a dict is looked up by x. Leave the cache out.")

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __repr__(self) -> str:
        return f"<traced {getattr(self, 'mark', id(self))}>"  # a cache may take this for a key

    def _unwrapped(self) -> Any:
        return self._content


class Storage:
    """Everything that was ever assigned to an array or its views."""

    def __init__(self, first: Any) -> None:
        self.pieces = [first]
        self.entries: dict[int, Any] = {}  # by address, so that an entry read twice is one scalar
        self.writes = 0

    def add(self, item: Any) -> Any:
        """The addresses of the entries of `item`."""
        if isinstance(item, Array) and item._storage is self:
            return item._addresses
        start, content = len(self.pieces) * STRIDE, unwrapped(item)
        self.pieces.append(content if isinstance(content, FORMULAS) else np.array(content))
        if not (shape := formulas.shape_of(content)):
            self.entries[start] = item if isinstance(item, Array) else self.pieces[-1][()]
        return start + np.arange(np.prod(shape, dtype=int)).reshape(shape)

    def entry(self, address: int) -> Any:
        if address not in self.entries:
            number, place = divmod(address, STRIDE)
            self.entries[address] = wrapped(formulas.take(self.pieces[number], np.array(place)))
        return self.entries[address]

    def gather(self, addresses: np.ndarray) -> Any:
        numbers, places = np.divmod(addresses, STRIDE)
        if not numbers.size:
            return np.zeros(places.shape)
        if numbers.min() == numbers.max():
            return formulas.take(self.pieces[numbers.flat[0]], places)
        order = np.argsort(numbers, axis=None, kind="stable")
        used, starts = np.unique(numbers.ravel()[order], return_index=True)
        pieces = [self.pieces[number] for number in used]
        if len(used) == numbers.size and not any(map(formulas.shape_of, pieces)):
            joined = formulas.apply(np.stack, pieces)
        else:
            groups = np.split(places.ravel()[order], starts[1:])
            joined = formulas.apply(np.concatenate, list(map(formulas.take, pieces, groups)))
        return formulas.take(joined, np.argsort(order).reshape(addresses.shape))


class Array(StandIn):
    """Holds data or a formula.

    A scalar has a `mark`, a complex number on which sums and multiples act as they do on the scalar, and
    which other operations scramble. Two scalars with one mark are the same function of x. A scalar that was
    made by adding to another keeps the two as its `summands`.
    """

    def __init__(self, content: Any, mark: complex | None = None) -> None:
        self._content, self._storage, self._writes = content, None, 0
        self._addresses: Any = None
        self.mark = _scrambled(session().operations, id(self)) if mark is None else mark
        self.summands: tuple[Any, Any] | None = None

    _storage: Storage | None
    _base: "Array | None" = None  # the array of which this is a view

    def _stored(self) -> Storage:
        if self._storage is None:
            self._addresses = np.arange(self.size).reshape(self.shape)
            self._storage = Storage(self._content)
        return self._storage

    def _view(self, move: Callable[[np.ndarray], Any]) -> Any:
        storage = self._stored()
        addresses = move(self._addresses)
        if not np.ndim(addresses):
            return storage.entry(int(addresses))
        view = Array(None)
        view._storage, view._addresses, view._writes = storage, addresses, -1
        if np.may_share_memory(addresses, self._addresses):
            view._base = self if self._base is None else self._base
        return view

    def _unwrapped(self) -> Any:
        if self._storage is not None and self._writes != self._storage.writes:
            self._content, self._writes = self._storage.gather(self._addresses), self._storage.writes
        return self._content

    def differs(self, other: "Array") -> np.ndarray:
        """The entries in which two arrays may differ."""
        if self._stored() is other._storage:
            return self._addresses != other._addresses
        return np.ones(self.shape, dtype=bool)

    @property
    def shape(self) -> tuple[int, ...]:
        return formulas.shape_of(self._content) if self._storage is None else self._addresses.shape

    @property
    def has_entries(self) -> bool:
        """Whether it can be written in place. A scalar or a selection is replaced instead."""
        return not isinstance(self._content, Selected) and bool(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def dtype(self) -> np.dtype:
        content = self._unwrapped()
        return content.dtype if isinstance(content, Step | np.ndarray) else np.dtype(float)

    def copy(self, order: str = "C") -> Any:
        return self._view(np.copy) if self.shape else self

    __copy__ = copy

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.shape else self

    def astype(self, dtype: Any, **options: Any) -> Any:
        session().meet(dtype)
        if not isinstance(content := self._unwrapped(), FORMULAS):
            return fillable(content.astype(dtype))
        if isinstance(content, Step):
            yes, no = (np.asarray(side).astype(dtype)[()] for side in (content.yes, content.no))
            return Array(Step(content.margin, content.strict, yes, no))
        return self.copy() if np.dtype(dtype).kind in "fcO" else self.__int__()

    def fill(self, value: Any) -> None:
        self[...] = value

    def sort(self, *args: Any, **options: Any) -> None:
        self[...] = call(np.sort, self, *args, **options)

    def __getattr__(self, name: str) -> Any:
        """Other methods are NumPy's functions. On an object array, NumPy calls ufuncs as methods too."""
        if name in _VIEWS:
            return lambda *args, **options: self._view(operator.methodcaller(name, *args, **options))
        if name in ("T", "flat"):
            return self._view(np.transpose if name == "T" else np.ravel)
        if name in ("real", "imag"):
            return call(getattr(np, name), self)
        function = None if name.startswith("_") else getattr(np, name, None)
        if function is not None and (hasattr(np.ndarray, name) or isinstance(function, np.ufunc)):
            return partial(call, function, self)
        if not name.startswith("_") and not isinstance(self._unwrapped(), FORMULAS):
            return getattr(self._content, name)
        if name in ("tobytes", "data", "ctypes", "view"):
            raise Untraceable("It takes the bytes of x, for a cache or for compiled code. Leave that out.")
        raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def _is_mask(self, key: Any) -> bool:
        """Whether `key` is a comparison of x for each entry. No other index may depend on x."""
        if isinstance(key, Step) and key.dtype == bool and key.shape == self.shape:
            return True
        if any(isinstance(part, FORMULAS) for part in (key if isinstance(key, tuple) else [key])):
            formulas.refuse_index()
        return False

    def __getitem__(self, key: Any) -> Any:
        if self._is_mask(key := mapped(unwrapped, key)):
            return Array(Selected(self._unwrapped(), key))
        return self._view(lambda addresses: addresses[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        if self._is_mask(key := mapped(unwrapped, key)):
            value = unwrapped(value)
            value = call(np.where, key, value.values if isinstance(value, Selected) else value, self)
            key = ...
        storage = self._stored()
        self._addresses[key] = storage.add(stacked(value))
        storage.writes += 1

    def __bool__(self) -> bool:
        if not isinstance(content := self._unwrapped(), FORMULAS):
            return bool(content)
        decide = session().decide
        assert decide is not None
        return decide(self.item() if self.shape else self)

    def __float__(self) -> NoReturn:
        raise Untraceable(
            "A number is needed at once here, by code that lipopt cannot look into or by an array that was "
            "made elsewhere. Write the step with NumPy's functions, and make the array inside the function."
        )

    def __int__(self, *ignored: Any) -> NoReturn:
        raise Untraceable(
            "Rounding makes it jump. For a table, use np.interp; else round the answer instead."
        )

    __complex__, __round__, __floor__, __ceil__, __trunc__ = __float__, __int__, __int__, __int__, __int__

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """Data as it is, and a formula as an object array, on which much of NumPy works entry by entry."""
        if not isinstance(content := self._unwrapped(), FORMULAS):
            return np.array(content, dtype=dtype)
        if isinstance(content, Step) and self.shape:
            raise Untraceable("Data is indexed by a comparison of x. Use np.where(condition, data, 0).")
        if dtype is not None and np.dtype(dtype) != object:
            self.__float__()
        # An object with no axes tells SciPy's sparse matrices to step aside.
        aside = sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse.")
        holder = np.empty(() if aside else self.shape, dtype=object)
        for place in np.ndindex(holder.shape):
            holder[place] = self[place] if place else self
        return holder

    def __rmul__(self, other: Any) -> Any:
        product = np.matmul if sparse.isspmatrix(other) else np.multiply
        return self.__array_ufunc__(product, "__call__", other, self)


class Relay(StandIn):
    """Holds what the language returns in place of an expression, such as eigenvalues that await `np.max`."""

    def __init__(self, content: Any) -> None:
        self._content = content

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._content, name)
        return partial(call, found) if inspect.ismethod(found) else wrapped(found)


class Indexed:
    """An object such as `np.r_`, which calls `function` with what stands between its brackets."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __getitem__(self, key: Any) -> Any:
        return self._function(key)


def _scrambled(*key: Any) -> complex:
    high, low = divmod(hash(key) % 4**_MARK_BITS, 2**_MARK_BITS)
    return complex(1 + high / 2**_MARK_BITS, 1 + low / 2**_MARK_BITS)


def mark_of(item: Any) -> complex | None:
    """None for anything but a scalar."""
    if isinstance(item, Array):
        return None if isinstance(item._content, Selected) or item.shape else item.mark
    return complex(item) if isinstance(item, float | int | np.floating | np.integer) else None


def _marked(function: Any, args: Any, content: Any) -> Array:
    """The scalar `content`, which is `function(*args)`. A comparison has the mark of its margin."""
    marks: list[Any] = [mark_of(arg) for arg in args]
    if None in marks:
        return Array(content)
    if any(isinstance(unwrapped(arg), Step) for arg in args):
        return Array(content, _scrambled(function, *marks))
    if function in _ARITHMETIC:
        return _combined(function, args, marks, content)
    if function in formulas.COMPARISONS[:4]:
        return Array(content, (marks[0] - marks[1]) * (-1 if function in (np.less, np.less_equal) else 1))
    return Array(content, -marks[0] if function is np.negative else _scrambled(function, *marks))


def _combined(function: Any, args: Any, marks: Any, content: Any) -> Array:
    a, b = marks
    if function is np.add or function is np.subtract:
        result = Array(content, _ARITHMETIC[function](a, b))
        result.summands = args[0], (function, args[1])
        return result
    is_multiple = not (a.imag and b.imag) if function is np.multiply else b and not b.imag
    return Array(content, _ARITHMETIC[function](a, b) if is_multiple else _scrambled(function, a, b))


def _plain_scalar(item: Any) -> tuple[Any, Any]:
    """The content and the mark of a finite number or a scalar expression, and else a pair of None."""
    if type(item) is Array and item._storage is None and isinstance(item._content, lo.Expression):
        return (None, None) if item._content.shape else (item._content, item.mark)
    return (float(item), item) if isinstance(item, float | int) and math.isfinite(item) else (None, None)


def _arithmetic(function: Any, *args: Any) -> Any:
    """A short cut past `call`, since a time loop does little else."""
    (a, first), (b, second) = map(_plain_scalar, args)
    if a is None or b is None or (type(a) is float and type(b) is float):
        return NotImplemented
    current = session()
    current.count()
    current.has_domain |= function is np.divide and type(b) is not float
    return _combined(function, args, (first, second), _ARITHMETIC[function](a, b))


def wrapped(item: Any) -> Any:
    if isinstance(item, FORMULAS):
        return Array(item)
    return Relay(item) if type(item).__module__.startswith("lipopt.expr.") else item


def fillable(item: Any) -> Any:
    """An array of floats as a stand-in, so that formulas can be assigned to its entries."""
    return Array(item) if type(item) is np.ndarray and item.dtype.kind in "fc" and item.ndim else item


def holds_stand_in(item: Any) -> bool:
    if type(item) in (list, tuple):
        return any(map(holds_stand_in, item))
    if getattr(type(item), "dtype", None) is not None and not isinstance(item, StandIn):
        return item.dtype == object and any(isinstance(entry, StandIn) for entry in np.ravel(item))
    return isinstance(item, StandIn)


def stacked(item: Any) -> Any:
    """A list or an object array that holds stand-ins, as one stand-in."""
    if isinstance(item, StandIn) or not holds_stand_in(item):
        return item
    if not isinstance(item, list | tuple):
        return stacked(item.tolist())
    result = Array(np.zeros((len(item), *formulas.shape_of(unwrapped(first := stacked(item[0]))))))
    for place, entry in enumerate([first, *item[1:]]):
        result[place] = entry
    return result


def unwrapped(item: Any) -> Any:
    if isinstance(item, StandIn):
        return item._unwrapped()
    if isinstance(item, np.ndarray | np.generic):
        if item.dtype != np.float64:
            session().meet(item.dtype)
        return unwrapped(stacked(item)) if holds_stand_in(item) else item
    return unwrapped(item.to_numpy()) if is_labelled(item) else item


def is_labelled(item: Any) -> bool:
    return hasattr(type(item), "iloc")


def call(function: Any, *args: Any, out: Any = None, **options: Any) -> Any:
    """NumPy's `function` of stand-ins and data. `a += b` rebinds `a`, unless it is a stand-in array."""
    if isinstance(out, Array) and out.has_entries:
        out[...] = call(function, *args, **options)
        return out
    if any(map(is_labelled, args)):
        return session().call_labelled(function, args, options)
    session().count()
    if options.get("dtype") is not None:
        session().meet(options.pop("dtype"))
    if isinstance(function, np.ufunc):
        args = tuple(map(stacked, args))
    contents = mapped(unwrapped, args)
    result = formulas.apply(function, *contents, **{k: mapped(unwrapped, v) for k, v in options.items()})
    if isinstance(result, lo.Expression | Step) and not options and not result.shape:
        return _marked(function, args, result)
    if isinstance(result, np.ndarray) and result.dtype == object:
        result = lo.as_expression(result)
    if isinstance(result, tuple | list):
        return getattr(result, "_make", type(result))(map(wrapped, result))
    return wrapped(fillable(result))
