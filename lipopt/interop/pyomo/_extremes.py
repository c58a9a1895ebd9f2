"""The max and min that `pyomo.environ` lacks."""

import numbers
from collections.abc import Iterable
from typing import Any

from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr import numeric_expr

import lipopt as lo


def _entries(name: str, items: Any) -> list[Any]:
    if isinstance(items, dict) or (isinstance(items, IndexedComponent) and items.is_indexed()):
        return list(items.values())
    if isinstance(items, Iterable) and not isinstance(items, IndexedComponent):
        return list(items)
    raise lo.ModelTypeError(f"{name} takes two or more expressions, or one collection, not `{items}` alone.")


def _operands(name: str, args: tuple[Any, ...]) -> tuple[Any, ...]:
    operands = tuple(_entries(name, args[0])) if len(args) == 1 else args
    if not operands:
        raise lo.ModelError(f"{name} needs at least one expression, but got none.")
    for item in operands:
        is_pyomo = isinstance(item, numeric_expr.NumericValue) and not item.is_indexed()
        if not is_pyomo and not isinstance(item, numbers.Real):
            raise lo.ModelTypeError(
                f"{name} takes numbers and scalar Pyomo expressions, not the {type(item).__name__} `{item}`. "
                "Give a collection or an indexed component as the only argument."
            )
    return operands


def _extreme(operands: tuple[Any, ...], of_numbers: Any, of_parameters: Any, of_variables: Any) -> Any:
    symbolic = [item for item in operands if isinstance(item, numeric_expr.NumericValue)]
    if not symbolic:
        return of_numbers(operands)
    varies = any(item.is_potentially_variable() for item in symbolic)
    return (of_variables if varies else of_parameters)(operands)


def maximum(*args: Any) -> Any:
    """The largest of the arguments, as a Pyomo expression.

    Parameters
    ----------
    *args
        Two or more numbers and scalar Pyomo expressions, or one iterable or indexed component.

    Returns
    -------
    A `MaxExpression`, or a number if every argument is one.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from lipopt.interop.pyomo import maximum
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var([1, 2], initialize={1: -3, 2: -1})
    >>> pyo.value(maximum(m.x)), pyo.value(maximum(m.x[1], 0))
    (-1, 0)
    """
    operands = _operands("maximum", args)
    return _extreme(operands, max, numeric_expr.NPV_MaxExpression, numeric_expr.MaxExpression)


def minimum(*args: Any) -> Any:
    """The smallest of the arguments, as a Pyomo expression.

    Parameters
    ----------
    *args
        As for `maximum`.

    Returns
    -------
    A `MinExpression`, or a number if every argument is one.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from lipopt.interop.pyomo import minimum
    >>> m = pyo.ConcreteModel()
    >>> m.stock = pyo.Var(initialize=7)
    >>> pyo.value(minimum(m.stock, 5))
    5
    """
    operands = _operands("minimum", args)
    return _extreme(operands, min, numeric_expr.NPV_MinExpression, numeric_expr.MinExpression)
