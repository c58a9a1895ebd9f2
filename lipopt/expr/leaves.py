"""The leaves of an expression graph: variables, parameters and data."""

import math
from typing import Any, Self

import numpy as np

from lipopt import _triangle
from lipopt._errors import ModelError, ModelTypeError
from lipopt._matrices import Array
from lipopt.expr import pandas_support
from lipopt.expr.data import fit, from_parts, shaped, to_shape
from lipopt.expr.expression import Expression
from lipopt.expr.limits import check_size
from lipopt.expr.node import AFFINE, COMPLEX, PARAMETRIC, ConstantNode, Label, NamedNode, VariableNode
from lipopt.expr.ops.linear import SparseMap

# A bound this near to a whole number, as 0.3 / 0.1 is, stands for it.
WHOLE = 1e-9
# A matrix counts as symmetric if it differs from its transpose by at most this share of its largest entry.
SKEW = 1e-8


class Constant(ConstantNode, Expression):
    """Data, as an expression."""

    __slots__ = ()


class Settable(NamedNode, Expression):
    """A leaf with a name and a value that can be set."""

    __slots__ = ()

    # A complex or a symmetric leaf keeps its numbers in a plain one, and the two point to each other here.
    # The twin of a complex leaf has an extra first axis, for the real and the imaginary parts. That of a
    # symmetric one is its upper triangle, which its op mirrors. Other leaves leave this unset.
    _twin: Self

    def __init__(self, shape: Any, kind: int, name: str | None, value: Any, complex: bool) -> None:
        if name is not None and not isinstance(name, str):
            raise ModelTypeError(f"A name must be a string, not {type(name).__name__}.")
        super().__init__(to_shape(shape), kind, name)
        if complex:
            twin = type(self)((2, *self._shape), name=self._name)  # type: ignore[call-arg]
            self._kind, self._twin, twin._twin = COMPLEX, twin, self  # type: ignore[misc, assignment]
        self.value = value
        pandas_support.enable_matmul()

    @property
    def name(self) -> str:
        return self._name

    @property
    def value(self) -> Any:
        """A number for a scalar, else an ndarray, or None when it has not been set."""
        if self._stored() is not self:
            value = None if self._twin._value is None else self._shaped(self._twin._flat())
            if isinstance(value, np.ndarray):
                value.flags.writeable = False  # it is a copy, so a change of it would be lost
            return value
        return self._value if self._shape or self._value is None else float(self._value)

    @value.setter
    def value(self, value: Any) -> None:
        self._stored()._value = None if value is None else self._checked(value, f"The value of {self._name}")

    def _stored(self) -> Self:
        """The plain leaf that holds the value."""
        return self._twin if self._kind == COMPLEX or self._op is not None else self

    def _checked(self, value: Any, what: str) -> Array:
        """`value` as the plain leaf holds it."""
        array = fit(value, self._shape, what, allow_complex=self._kind == COMPLEX)
        if self._op is not None:
            if np.abs(array - array.mT).max() > SKEW * np.abs(array).max():
                raise ModelError(f"{what} is not symmetric. Give (M + M.T) / 2 in place of M.")
            return array[_triangle.upper(self._shape)]
        return np.array([array.real, array.imag]) if self._kind == COMPLEX else array

    def _shaped(self, flat: Array) -> Any:
        """This leaf's part of a flat vector, as users get it."""
        if self._op is not None:
            flat = self._op.apply([flat], self._size)
        return shaped(from_parts(flat) if self._kind == COMPLEX else flat, self._shape)

    def _shaped_slope(self, flat: Array) -> Any:
        """Likewise for a gradient. Mirrored entries share that of the one number which they hold."""
        return self._shaped(flat / np.bincount(self._op.index) if isinstance(self._op, SparseMap) else flat)

    def __copy__(self) -> Self:
        """A leaf with a value of its own. If that is in a twin, the twin is copied too."""
        made = self._clone()
        if self._stored() is not self:
            twin = self._twin._clone()
            made._args = (twin,) * len(self._args)
            made._twin, twin._twin = twin, made  # type: ignore[misc]
        return made

    def _clone(self) -> Self:
        made = object.__new__(type(self))
        made.__setstate__(self.__getstate__())  # type: ignore[arg-type]
        return made

    def __setstate__(self, state: tuple[Any, dict[str, Any]]) -> None:
        for name, value in {"_axes": None, **(state[0] or {}), **state[1]}.items():
            setattr(self, name, value)


class Parameter(Settable):
    """Data that can change between solves. Setting `.value` recompiles nothing.

    Args:
        shape: A whole number or a tuple of them. The default is a scalar.
        name: How it is printed.
        value: Its value, broadcast to the shape. It may be set later, but before a solve.
        complex: Whether its entries are complex.

    Example:
        >>> price = lo.Parameter(value=2)
        >>> cost = price * 10
        >>> price.value = 3
        >>> cost.value
        30.0
    """

    __slots__ = ("_twin",)

    def __init__(
        self, shape: Any = (), *, name: str | None = None, value: Any = None, complex: bool = False
    ) -> None:
        super().__init__(shape, PARAMETRIC, name, value, complex)


class Variable(Settable, VariableNode):
    """An unknown. `.value` is the start before a solve, and the solution after it.

    Args:
        shape: A whole number or a tuple of them. The default is a scalar.
        name: How it is printed.
        value: The start, broadcast to the shape. Without one, the solver chooses.
        bounds: `(lower, upper)`, each a number, an array or None. No solver evaluates a point outside them.
        nonneg: Whether zero is a lower bound.
        complex: Whether its entries are complex. In a flat vector, the real parts come first.
        integer: Whether its entries are whole numbers. It may also pick some entries, by a boolean mask or by
            a sequence of indices for each axis. Such a model is solved by `method="global"`.
        boolean: Likewise, for entries that are 0 or 1.
        symmetric: Whether it equals its transpose. A flat vector holds its upper triangle, row by row.
        PSD: Whether it is symmetric, and a solve keeps it positive semidefinite.

    Example:
        >>> x = lo.Variable(2, name="x", value=0.5, bounds=(0, [1, None]))
        >>> x.value, x.bounds[1]
        (array([0.5, 0.5]), array([ 1., inf]))
    """

    __slots__ = ("_integer", "_is_psd", "_twin")

    _integer: Array  # a flat mask

    def __init__(
        self,
        shape: Any = (),
        *,
        name: str | None = None,
        value: Any = None,
        bounds: Any = None,
        nonneg: bool = False,
        complex: bool = False,
        integer: Any = False,
        boolean: Any = False,
        symmetric: bool = False,
        PSD: bool = False,
    ) -> None:
        shape = to_shape(shape)
        check_size(math.prod(shape), Label("Variable", (shape,)))
        super().__init__(shape, AFFINE, name, None, complex)
        self._is_psd = bool(PSD)
        is_boolean = self._marked(boolean, "boolean")
        self._integer = self._marked(integer, "integer") | is_boolean
        if complex and (nonneg or bounds is not None):
            raise ModelError(
                f"{self._name} is complex, so it has no order and takes no bounds. Put constraints on "
                "lo.real, lo.imag or abs of it."
            )
        if complex and self._integer.any():
            raise ModelError(f"{self._name} cannot be both complex and integer. Write it as a + 1j * b.")
        if bounds is None:
            bounds = (None, None)
        if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
            raise ModelTypeError(f"The bounds of {self._name} must be a pair (lower, upper).")
        self._lower = self._bound(bounds[0], -np.inf, "lower")
        self._upper = self._bound(bounds[1], np.inf, "upper")
        if nonneg:
            self._lower = np.maximum(self._lower, 0.0)
        self._lower = np.where(is_boolean, np.maximum(self._lower, 0.0), self._lower)
        self._upper = np.where(is_boolean, np.minimum(self._upper, 1.0), self._upper)
        lower = np.where(self._integer, np.ceil(self._lower - WHOLE) + 0.0, self._lower)
        upper = np.where(self._integer, np.floor(self._upper + WHOLE), self._upper)
        crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        for first in np.flatnonzero(crossed)[:1]:
            raise ModelError(
                f"The bounds of {self._name} leave no {'whole ' * int(self._integer[first])}value for entry "
                f"{first}: lower {self._lower[first]}, upper {self._upper[first]}. "
                "Give them as (lower, upper)."
            )
        self._lower, self._upper = lower, upper
        if symmetric or PSD:
            self._mirror()
        self.value = value

    def _mirror(self) -> None:
        """Become the mirror image of a triangle. Mirrored entries share their bounds, and being whole."""
        shape = self._shape
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ModelError(f"{self._name} cannot be symmetric, since its shape {shape} is not square.")
        if self._kind == COMPLEX:
            raise ModelError(
                f"{self._name} cannot be both complex and symmetric. For a Hermitian matrix, add the "
                "constraint X == X.H, and X >> 0 if it is semidefinite."
            )
        lower, upper, integer = (each.reshape(shape) for each in (self._lower, self._upper, self._integer))
        bounds = _triangle.shared(np.maximum, lower), _triangle.shared(np.minimum, upper)
        integer = _triangle.shared(np.logical_or, integer)
        twin = Variable(integer.size, name=self._name, bounds=bounds, integer=integer)
        index = _triangle.places(shape).ravel()
        self._op, self._args = SparseMap(index), (twin,)
        self._lower, self._upper = twin._lower[index], twin._upper[index]
        self._twin, twin._twin = twin, self  # type: ignore[misc, assignment]

    def __setstate__(self, state: tuple[Any, dict[str, Any]]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "_integer"):
            self._integer = np.zeros(self._size, dtype=bool)
        self._is_psd = getattr(self, "_is_psd", False)

    def _marked(self, which: Any, keyword: str) -> Array:
        """The flat mask of the entries that a flag, a mask or an index picks."""
        mask = np.zeros(self._shape, dtype=bool)
        try:
            if np.asarray(which).dtype == bool or (np.ndim(which) == 0 and which in (0, 1, None)):
                mask[...] = which
            elif np.size(which):
                index = np.asarray(which).reshape(max(self.ndim, 1), -1)
                np.atleast_1d(mask)[tuple(index)] = True
        except (IndexError, ValueError):
            raise ModelError(
                f"{keyword}={which!r} does not fit {self._name}, of shape {self._shape}. Give True, a "
                "boolean mask, or a sequence of indices for each axis."
            ) from None
        return mask.ravel()

    def _bound(self, side: Any, default: float, which: str) -> Array:
        if side is None:
            return np.full(self._size, default)
        if isinstance(side, list | tuple):
            side = [default if entry is None else entry for entry in side]
        return fit(side, self._shape, f"The {which} bound of {self._name}", allow_infinite=True).ravel()

    @property
    def bounds(self) -> tuple[Any, Any]:
        """(lower, upper), each shaped like the variable, and infinite where there is no bound."""
        return shaped(self._lower, self._shape), shaped(self._upper, self._shape)
