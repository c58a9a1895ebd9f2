"""A Pyomo model, as its parameters and fixings stand now, as a lipopt problem."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent

import lipopt as lo
from lipopt.interop.pyomo._arrays import Arrays
from lipopt.interop.pyomo._reader import Reader, Term
from lipopt.interop.pyomo._tape import ONE, Form, Tape, combined
from lipopt.interop.pyomo._unknowns import Unknowns, has_no_value

_MODELLED = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
# pyomo.dae turns these into plain variables and expressions when it discretises a model.
_UNDISCRETISED = ("DerivativeVar", "Integral")


class Rows(NamedTuple):
    """One side of some Pyomo constraints, as one lipopt constraint `excess <= 0` or `excess == 0`."""

    constraint: lo.Constraint
    components: list[Any]
    signs: list[float]  # the excess is sign * (body - bound)


def _check_components(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise lo.ModelTypeError(
            f"lipopt solves a pyomo.environ model or block, not a {type(model).__name__}."
        )
    if not model.parent_component().is_constructed():
        raise lo.ModelError("The model is abstract. Solve model.create_instance(data) instead.")
    for kind in sorted(model.collect_ctypes(active=True), key=str):
        if kind.__name__ in _UNDISCRETISED or (issubclass(kind, ActiveComponent) and kind not in _MODELLED):
            for item in model.component_data_objects(kind, active=True):
                raise lo.ModelError(
                    f"lipopt does not model the {kind.__name__} {item.name}. Deactivate it, or transform it "
                    "into algebraic constraints on continuous variables."
                )


def _objective_of(model: Any) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise lo.ModelError(
            f"The model has {len(objectives)} active objectives, among them {objectives[0].name} and "
            f"{objectives[1].name}. Deactivate all but one."
        )
    return objectives[0] if objectives else None


def _read(reader: Reader, component: Any) -> tuple[Term, Any, Any]:
    """The body of an objective or constraint, and its lower and upper bound."""
    try:
        if component.ctype is pyo.Objective:
            return reader.read(component.expr), None, None
        lower, body, upper = component.to_bounded_expression(evaluate_bounds=True)
        return reader.read(body), lower, upper
    except ValueError as error:
        raise lo.ModelError(f"Cannot translate {component.name}: {error}") from None


def _in_order(model: Any, found: dict[Term, Any]) -> list[Term]:
    """The variables that have a value and then the others, each in order of declaration."""
    rank = {id(variable): n for n, variable in enumerate(model.component_data_objects(pyo.Var))}
    return sorted(found, key=lambda term: (has_no_value(found[term]), rank.get(id(found[term]), len(rank))))


def _check_finite(tape: Tape, needed: list[int], roots: list[tuple[Any, Form]]) -> None:
    spoilt: set[int] = set()

    def is_sound(form: Form) -> bool:
        return spoilt.isdisjoint(form) and all(map(math.isfinite, form.values()))

    for number in needed:
        if not all(map(is_sound, tape.steps[number].args)):
            spoilt.add(number)
    for component, form in roots:
        if not is_sound(form):
            raise lo.ModelError(f"{component.name} has an infinite coefficient. Check its parameters.")


def _sides(body: Form, lower: Any, upper: Any) -> list[tuple[bool, float, Form]]:
    """(is an equality, sign, excess) for each bound of a constraint."""
    equal = lower is not None and lower == upper
    return [
        (equal, sign, combined([(body, sign), ({ONE: float(bound)}, -sign)]))
        for sign, bound in ((1.0, upper), (-1.0, None if equal else lower))
        if bound is not None
    ]


class Translation:
    """`problem` is the model's active part, as a function of its `unknowns`."""

    def __init__(self, model: Any) -> None:
        _check_components(model)
        self.objective = _objective_of(model)
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        components = [*self.constraints, *([] if self.objective is None else [self.objective])]
        reader = Reader()
        read = [_read(reader, component) for component in components]
        leaves = _in_order(model, reader.variables)
        self.unknowns = Unknowns([reader.variables[term] for term in leaves])
        tape = Tape(leaves, reader.terms)
        bodies = [tape.form(term) for term, _, _ in read]
        needed = tape.needed(bodies)
        _check_finite(tape, needed, list(zip(components, bodies)))
        arrays = Arrays(tape.steps, needed, self.unknowns.vector)
        self.rows = self._rows(arrays, [_sides(body, *bounds) for body, (_, *bounds) in zip(bodies, read)])
        self.maximises = self.objective is not None and not self.objective.is_minimizing()
        goal = arrays.vector([{} if self.objective is None else bodies[-1]])[0]
        self.problem = lo.Problem(
            (lo.Maximize if self.maximises else lo.Minimize)(goal), [rows.constraint for rows in self.rows]
        )

    def _rows(self, arrays: Arrays, sides: list[list[tuple[bool, float, Form]]]) -> list[Rows]:
        """Linear rows are kept apart from the rest, since the solver holds them exactly."""
        groups = defaultdict(list)
        for component, own in zip(self.constraints, sides):
            for equal, sign, excess in own:
                groups[equal, arrays.is_affine(excess)].append((component, sign, excess))
        rows = []
        for (equal, _), group in groups.items():
            components, signs, forms = zip(*group)
            vector = arrays.vector(forms)
            rows.append(Rows(vector == 0 if equal else vector <= 0, list(components), list(signs)))
        return rows

    def duals(self) -> list[tuple[Any, float]]:
        """For each constraint, the objective's rate of change with its bound. Empty without multipliers."""
        totals = dict.fromkeys(map(id, self.constraints), 0.0)
        for constraint, components, signs in self.rows:
            if constraint.dual_value is None:
                return []
            for component, sign, multiplier in zip(components, signs, constraint.dual_value.tolist()):
                totals[id(component)] += sign * multiplier * (1 if self.maximises else -1)
        return list(zip(self.constraints, totals.values()))

    def worst_constraint(self) -> tuple[Any, float]:
        """The constraint that the unknowns' values break most, and by how much. NaN counts as the worst."""
        amounts = np.concatenate([np.zeros(0), *(rows.constraint.violation() for rows in self.rows)])
        if not amounts.size:
            return None, 0.0
        worst = int(amounts.argmax())
        return [component for rows in self.rows for component in rows.components][worst], amounts[worst]
