"""What a Pyomo model asks of its variables: constraints, piecewise-linear curves and complementarity."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.piecewise import Bound, PiecewiseData
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.core.kernel.block import IBlock
from pyomo.mpec import Complementarity

import lipopt as lo
from lipopt._extras import check_names
from lipopt.interop.pyomo._extremes import maximum, minimum

_MODELLED = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix, Complementarity)
_DISCRETISE = "Discretise the model first, with the transformation dae.finite_difference or dae.collocation."
_DISCRETE = (
    'Write the choice with binary variables, which method="global" solves for (the transformation gdp.bigm '
    "does that for a disjunction), or with maximum, minimum, Piecewise or Complementarity."
)
_MENDS = {
    **dict.fromkeys(("DerivativeVar", "Integral"), _DISCRETISE),
    **dict.fromkeys(("Disjunct", "Disjunction", "LogicalConstraint", "SOSConstraint"), _DISCRETE),
    "Arc": "Apply the transformation network.expand_arcs first.",
}
_OTHER_MEND = "Transform it into algebraic constraints on its variables."
# The range of y - f(x), for each `pw_constr_type`.
_CURVE_LIMITS = {Bound.Equal: (0.0, 0.0), Bound.Upper: (None, 0.0), Bound.Lower: (0.0, None)}


class Relation(NamedTuple):
    """lower <= body <= upper, which `component` asks for. A side that is open is None."""

    component: Any
    lower: Any
    body: Any
    upper: Any


def check_model(model: Any) -> None:
    if isinstance(model, IBlock):
        raise lo.ModelTypeError(
            "lipopt does not read pyomo.kernel models. Build the model with pyomo.environ's components."
        )
    if not isinstance(model, BlockData):
        raise lo.ModelTypeError(
            f"lipopt solves a pyomo.environ model or block, not a {type(model).__name__}."
        )
    if not model.parent_component().is_constructed():
        raise lo.ModelError("The model is abstract. Solve model.create_instance(data) instead.")


def _check_components(block: Any) -> None:
    for kind in sorted(block.collect_ctypes(active=True, descend_into=False), key=str):
        if kind.__name__ in _MENDS or (issubclass(kind, ActiveComponent) and kind not in _MODELLED):
            for item in block.component_data_objects(kind, active=True, descend_into=False):
                mend = _MENDS.get(kind.__name__, _OTHER_MEND)
                raise lo.ModelError(f"lipopt does not model the {kind.__name__} {item.name}. {mend}")


def _is_curve(block: Any) -> bool:
    """Whether this is a Piecewise that Pyomo wrote with discrete choices, none of which the user has made."""
    if not isinstance(block, PiecewiseData):
        return False
    variables = list(block.component_data_objects(pyo.Var))
    rows = list(block.component_data_objects((pyo.Constraint, pyo.SOSConstraint)))
    chooses = any(row.ctype is pyo.SOSConstraint for row in rows) or any(x.is_integer() for x in variables)
    if not (chooses and all(row.active for row in rows) and not any(x.fixed for x in variables)):
        return False
    has_sos = any(row.ctype is pyo.SOSConstraint for row in rows)
    return has_sos or np.diff(_points(block)[0]).all()  # a jump is left to Pyomo's own binaries


def _points(block: Any) -> np.ndarray:
    """The knots and the heights of a Piecewise."""
    check_names(block, ("_domain_pts", "_range_pts", "_bound_type"), "pyomo")
    points = [(pyo.value(a), pyo.value(b)) for a, b in zip(block._domain_pts, block._range_pts)]
    return np.array(list(dict.fromkeys(points)), dtype=float).T


def _curve(block: Any) -> Iterator[Relation]:
    """The broken line through the points, as `lo.interp` but without the kinks at its ends."""
    x, y = block.referenced_variables()
    knots, heights = _points(block)
    for first in np.flatnonzero(np.diff(knots) == 0)[:1]:
        raise lo.ModelError(
            f"it jumps at {knots[first]:g}, in a form that lipopt does not read. Give it pw_repn='DCC', "
            'whose binary variables method="global" solves for, or write it with Expr_if.'
        )
    slopes = np.diff(heights) / np.diff(knots)
    bends = zip(np.diff(slopes).tolist(), knots[1:].tolist())
    line = heights[0] + slopes[:1].sum() * (x - knots[0]) + sum(b * maximum(x - k, 0) for b, k in bends)
    lower, upper = _CURVE_LIMITS[block._bound_type]
    yield Relation(block, lower, y - line, upper)
    if x.fixed or x.lb is None or x.ub is None or x.lb < knots[0] or x.ub > knots[-1]:
        yield Relation(block, knots[0], x, knots[-1])


def _slacks(side: Any) -> list[Any]:
    """What one side of a complementarity keeps at or above zero: a value for each of its limits."""
    if isinstance(side, InequalityExpression | RangedExpression):
        return [large - small for small, large in zip(side.args, side.args[1:])]
    return []


def _is_finite(limit: Any) -> bool:
    return not pyo.is_fixed(limit) or math.isfinite(pyo.value(limit))


def _natural_residual(first: Any, second: Any) -> Any:
    """An expression that is zero just where the two sides complement each other."""
    for side in (first, second):
        if isinstance(side, EqualityExpression):
            return side.arg(0) - side.arg(1)
    if len(slacks := _slacks(first) + _slacks(second)) != 2:
        raise lo.ModelError(
            "it needs two inequalities, or a range on one side and an expression on the other."
        )
    if isinstance(first, InequalityExpression):
        return minimum(slacks)
    box, residual = (first, second) if isinstance(first, RangedExpression) else (second, first)
    if _is_finite(box.arg(2)):
        residual = maximum(-slacks[1], residual)
    return minimum(slacks[0], residual) if _is_finite(box.arg(0)) else residual


def stated_by(component: Any) -> list[Relation]:
    if component.ctype is pyo.Constraint:
        return [Relation(component, *component.to_bounded_expression(evaluate_bounds=True))]
    if component.ctype is Complementarity:
        check_names(component, ("_args",), "pyomo")
        return [Relation(component, 0.0, _natural_residual(*component._args), 0.0)]
    return list(_curve(component))


def conditions(model: Any) -> Iterator[Any]:
    """The model's active constraints, curves and complementarity conditions."""
    for block in model.block_data_objects(active=True):
        if _is_curve(block):
            yield block
        else:
            _check_components(block)
            yield from block.component_data_objects(
                (pyo.Constraint, Complementarity), active=True, descend_into=False
            )
