"""The operators and methods that users write, on top of a plain node."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from lipopt._errors import ModelTypeError
from lipopt._pickling import by_name
from lipopt.expr import frames, graph, packing
from lipopt.expr.data import Shape
from lipopt.expr.display import latex, printing
from lipopt.expr.node import SAME, Label, Node
from lipopt.expr.subdifferential import Subdifferential


def _refused(name: str) -> Callable[..., NoReturn]:
    def method(self: Expression, *args: Any, **options: Any) -> NoReturn:
        raise dispatch.no_atom(f"ndarray.{name}")

    return method


def _in_place(name: str) -> Callable[..., NoReturn]:
    def method(self: Expression, *args: Any, **options: Any) -> NoReturn:
        raise ModelTypeError(
            f"{self} is a formula, so ndarray.{name} cannot change it in place. Build a new one."
        )

    return method


class Expression(Node):
    """A formula of variables, parameters and data. Operators and atoms build it; it never changes.

    Operators, indexing, broadcasting and methods mean what they do for a NumPy array, and NumPy's own
    functions take it too. `<=`, `>=` and `==` make a `Constraint`, and so do `>>` and `<<` for matrices.

    Example:
        >>> x = lo.Variable(3, name="x", value=[1, -2, 3])
        >>> f = np.abs(x[1:] - x[0]).sum()
        >>> f, f.value
        (sum(abs(x[1:] - x[0])), 5.0)
    """

    __slots__ = ()

    _args: tuple[Expression, ...]

    __array_priority__ = 1000
    __pandas_priority__ = 10_000
    __class__ = property(frames.class_shown)  # type: ignore[assignment]

    @property
    def shape(self) -> Shape:
        return self._shape

    @property
    def size(self) -> int:
        return self._size

    @property
    def ndim(self) -> int:
        return len(self._shape)

    @property
    def value(self) -> Any:
        """The value at the variables' values: a number or an ndarray, or None while a variable has none."""
        return graph.value_of(self)

    def _stored(self) -> Expression:
        """The node that stands for this one in a graph."""
        return self

    def variables(self) -> list[leaves.Variable]:
        """The variables in the expression, in the order they were created."""
        return graph.as_created(graph.leaves_of([self._stored()])[0])

    def parameters(self) -> list[leaves.Parameter]:
        """The parameters in the expression, in the order they were created."""
        return graph.as_created(graph.leaves_of([self._stored()])[1])

    def subgradient(self, x: leaves.Variable) -> Any:
        """A Clarke subgradient of this scalar expression at the variables' values.

        It compiles the expression at each call. For many points, use `lo.compile`.

        Args:
            x: The variable to differentiate by.

        Returns:
            A float or an array shaped like `x`. It is NaN where the value is not finite.

        Example:
            >>> x = lo.Variable(2, value=[3, -1])
            >>> lo.norm1(x).subgradient(x)
            array([ 1., -1.])
        """
        return oracle.subgradient(self, x)

    def subdifferential(self, x: leaves.Variable, epsilon: float = 0.0) -> Subdifferential:
        """The Clarke subdifferential of this scalar expression at the variables' values.

        Args:
            x: The variable to differentiate by. The others are held at their values.
            epsilon: If positive, the result is Goldstein's set of all subgradients within this distance.

        Returns:
            The set, as a `Subdifferential`.

        Example:
            >>> x = lo.Variable(value=0)
            >>> sorted(abs(x).subdifferential(x).vertices.tolist())
            [[-1.0], [1.0]]
        """
        return oracle.subdifferential(self, x, epsilon)

    def to_sympy(self, symbols: Mapping[Any, Any] | None = None) -> Any:
        """The expression in SymPy.

        Args:
            symbols: Maps SymPy symbols to variables, parameters or their entries, as `from_sympy` returns
                it. Any other gets a real symbol of its own name, such as x, x_0 or X_0_1.

        Returns:
            A SymPy expression for a scalar, else an array of them.

        Example:
            >>> lo.norm1(lo.Variable(2, name="x")).to_sympy()
            Abs(x_0) + Abs(x_1)
        """
        from lipopt.expr.display.symbolic import to_sympy

        return to_sympy(build.reshaped(self, self._shape, Label(SAME, (self,))), symbols or {})

    @property
    def T(self) -> Expression:
        return algebra.transpose(self)

    @property
    def real(self) -> Expression:
        return pairs.real(self)

    @property
    def imag(self) -> Expression:
        return pairs.imag(self)

    def conj(self) -> Expression:
        return pairs.conj(self)

    conjugate = conj

    @property
    def H(self) -> Expression:
        """The conjugate transpose, as in CVXPY."""
        return self.conj().T

    def transpose(self, *axes: Any) -> Expression:
        return algebra.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    @property
    def mT(self) -> Expression:
        return self.swapaxes(-1, -2)

    def copy(self, order: str = "C") -> Expression:
        """The expression itself, since it never changes."""
        return self

    def reshape(self, *shape: Any, order: str = "C") -> Expression:
        return linear.reshape(self, shape[0] if len(shape) == 1 else shape, order=order)

    def flatten(self, order: str = "C") -> Expression:
        return linear.reshape(self, -1, order=order)

    ravel = flatten

    def clip(self, min: Any = None, max: Any = None) -> Expression:
        return elementwise.clip(self, min, max)

    def dot(self, other: Any) -> Expression:
        return self._numpy(np.dot, other)

    def compress(self, condition: Any, axis: int | None = None) -> Expression:
        return dispatch.call_function(np.compress, (condition, self, axis), {})

    def item(self, *place: Any) -> Expression:
        """One entry, as a scalar expression."""
        return self[place] if len(place) > 1 else self.ravel()[place[0]] if place else self.reshape(())

    def tolist(self) -> Any:
        """Nested lists of scalar expressions."""
        return [part.tolist() for part in self] if self._shape else self

    def astype(self, dtype: Any, *, copy: bool = True) -> Expression:
        return dispatch.ufuncs.astype(self, dtype)

    def squeeze(self, axis: Any = None) -> Expression:
        return self._numpy(np.squeeze, axis)

    def swapaxes(self, axis1: int, axis2: int) -> Expression:
        return self._numpy(np.swapaxes, axis1, axis2)

    def diagonal(self, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expression:
        return self._numpy(np.diagonal, offset, axis1, axis2)

    def trace(self, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expression:
        return self._numpy(np.trace, offset, axis1, axis2)

    def repeat(self, repeats: Any, axis: int | None = None) -> Expression:
        return self._numpy(np.repeat, repeats, axis)

    def take(self, indices: Any, axis: int | None = None, **options: Any) -> Expression:
        return self._numpy(np.take, indices, axis, **options)

    def sum(self, axis: Any = None, *, keepdims: bool = False, **options: Any) -> Expression:
        return self._numpy(np.sum, axis, keepdims=keepdims, **options)

    def mean(self, axis: Any = None, *, keepdims: bool = False, **options: Any) -> Expression:
        return self._numpy(np.mean, axis, keepdims=keepdims, **options)

    def prod(self, axis: Any = None, *, keepdims: bool = False, **options: Any) -> Expression:
        return self._numpy(np.prod, axis, keepdims=keepdims, **options)

    def max(self, axis: Any = None, *, keepdims: bool = False, **options: Any) -> Expression:
        return self._numpy(np.max, axis, keepdims=keepdims, **options)

    def min(self, axis: Any = None, *, keepdims: bool = False, **options: Any) -> Expression:
        return self._numpy(np.min, axis, keepdims=keepdims, **options)

    def var(self, axis: Any = None, *, keepdims: bool = False, **options: Any) -> Expression:
        return self._numpy(np.var, axis, keepdims=keepdims, **options)

    def std(self, axis: Any = None, *, keepdims: bool = False, **options: Any) -> Expression:
        return self._numpy(np.std, axis, keepdims=keepdims, **options)

    def cumsum(self, axis: int | None = None, **options: Any) -> Expression:
        return self._numpy(np.cumsum, axis, **options)

    def cumprod(self, axis: int | None = None, **options: Any) -> Expression:
        return self._numpy(np.cumprod, axis, **options)

    def _numpy(self, function: Callable[..., Any], *args: Any, **options: Any) -> Expression:
        return dispatch.call_function(function, (self, *args), options)

    all, any, nonzero, round = map(_refused, ("all", "any", "nonzero", "round"))
    argmax, argmin, argsort, argpartition = map(_refused, ("argmax", "argmin", "argsort", "argpartition"))
    choose, searchsorted = map(_refused, ("choose", "searchsorted"))
    fill, partition, put, resize, sort = map(_in_place, ("fill", "partition", "put", "resize", "sort"))

    def __add__(self, other: Any) -> Expression:
        return algebra.add(self, other)

    def __radd__(self, other: Any) -> Expression:
        return algebra.add(other, self)

    def __sub__(self, other: Any) -> Expression:
        return algebra.subtract(self, other)

    def __rsub__(self, other: Any) -> Expression:
        return algebra.subtract(other, self)

    def __mul__(self, other: Any) -> Expression:
        return algebra.multiply(self, other)

    def __rmul__(self, other: Any) -> Expression:
        return algebra.multiply(other, self)

    def __truediv__(self, other: Any) -> Expression:
        return algebra.divide(self, other)

    def __rtruediv__(self, other: Any) -> Expression:
        return algebra.divide(other, self)

    def __matmul__(self, other: Any) -> Expression:
        return algebra.matmul(self, other)

    def __rmatmul__(self, other: Any) -> Expression:
        return algebra.matmul(other, self)

    def __pow__(self, other: Any) -> Expression:
        return smooth.power(self, other)

    def __rpow__(self, other: Any) -> Expression:
        return smooth.power(other, self)

    def __neg__(self) -> Expression:
        return algebra.negate(self)

    def __pos__(self) -> Expression:
        return self

    def __abs__(self) -> Expression:
        return elementwise.abs(self)

    def __getitem__(self, key: Any) -> Expression:
        return algebra.index(self, key)

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        raise ModelTypeError(
            f"{self} is a formula, so its entries cannot be assigned. Build a new one with lo.stack or "
            "lo.where, fix an entry with a constraint, or set a variable's .value."
        )

    def __xor__(self, other: Any) -> NoReturn:
        raise ModelTypeError("In Python `^` is not a power. Write ** instead.")

    __rxor__ = __xor__

    def __floordiv__(self, other: Any = None) -> NoReturn:
        raise ModelTypeError(
            f"Rounding, // and % jump, so they cannot take {self}. Round its .value instead."
        )

    __rfloordiv__ = __mod__ = __rmod__ = __round__ = __floor__ = __ceil__ = __floordiv__

    def __len__(self) -> int:
        if not self._shape:
            raise ModelTypeError(f"{self} is a scalar, so it has no length and no entries to loop over.")
        return self._shape[0]

    def __iter__(self) -> Iterator[Expression]:
        return (self[i] for i in range(len(self)))

    def __le__(self, other: Any) -> comparisons.Constraint:
        return comparisons.Constraint(self, "<=", other)

    def __ge__(self, other: Any) -> comparisons.Constraint:
        return comparisons.Constraint(self, ">=", other)

    def __eq__(self, other: Any) -> comparisons.Constraint:  # type: ignore[override]
        return comparisons.Constraint(self, "==", other)

    def __rshift__(self, other: Any) -> comparisons.Constraint:
        return comparisons.Semidefinite(self, ">>", other)

    def __rrshift__(self, other: Any) -> comparisons.Constraint:
        return comparisons.Semidefinite(other, ">>", self)

    def __lshift__(self, other: Any) -> comparisons.Constraint:
        return comparisons.Semidefinite(self, "<<", other)

    def __rlshift__(self, other: Any) -> comparisons.Constraint:
        return comparisons.Semidefinite(other, "<<", self)

    def __lt__(self, other: Any) -> comparisons.Condition:
        return comparisons.Comparison(self, "<", other)

    def __gt__(self, other: Any) -> comparisons.Condition:
        return comparisons.Comparison(self, ">", other)

    def __ne__(self, other: Any) -> comparisons.Condition:  # type: ignore[override]
        return comparisons.Comparison(self, "!=", other)

    __hash__ = object.__hash__

    def __bool__(self) -> NoReturn:
        raise comparisons.no_truth_value(self)

    def __float__(self) -> NoReturn:
        raise ModelTypeError(
            f"{self} is a formula, not a number, so float() and the math module cannot take it. Use the atom "
            "of the same name (lo.exp, lo.log, lo.sqrt, lo.sin, lo.abs, ...), lo.stack to fill an array, or "
            ".value for the current number."
        )

    __int__ = __complex__ = __float__

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray[Any, np.dtype[_Entry]]:
        return dispatch.as_object_array(self, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return dispatch.call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return dispatch.call_function(function, args, options)

    def __repr__(self) -> str:
        return printing.to_text(self)

    def _repr_latex_(self) -> str:
        return f"${latex.to_latex(self)}$"

    def __reduce__(self) -> tuple[Any, ...]:
        return by_name(unpack_expression), (packing.pack([self]),)


if TYPE_CHECKING:

    class _Entry(Expression, np.void):  # type: ignore[misc]
        """What type checkers take the entries of `np.asarray(x)` for, and so `np.sum(x)` and `np.max(x)`.

        NumPy's stubs leave `A @ x` and `b <= x` to `x` only for a dtype that has no arithmetic, like void.
        """

else:
    _Entry = np.object_


class Compound(Expression):
    """An expression that is no leaf.

    It has a class of its own because Python gives `a == b` to `b` when the class of `b` derives from that of
    `a`. The sides of `2 * x == y` would be swapped, and with them the sign of its multiplier.
    """

    __slots__ = ()


def unpack_expression(packed: packing.Packed) -> Expression:
    return packing.unpack(packed, Compound)[0]


# These build expressions, so they can load only now. The methods above reach them when called.
from lipopt.expr import algebra, build, comparisons, dispatch, leaves, oracle, pairs  # noqa: E402
from lipopt.expr.atoms import elementwise, linear, smooth  # noqa: E402
