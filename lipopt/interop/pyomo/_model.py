"""A Pyomo model, as its parameters and fixings stand now, as a lipopt problem."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

import lipopt as lo
from lipopt.interop.pyomo._arrays import Arrays
from lipopt.interop.pyomo._reader import Reader, Term
from lipopt.interop.pyomo._relations import Relation, check_model, conditions, stated_by
from lipopt.interop.pyomo._tape import ONE, Form, Tape, combined
from lipopt.interop.pyomo._unknowns import Unknowns, has_no_value


class Rows(NamedTuple):
    """One side of some Pyomo constraints, as one lipopt constraint `excess <= 0` or `excess == 0`."""

    constraint: lo.Constraint
    excess: lo.Expression
    components: list[Any]
    signs: list[float]  # the excess is sign * (body - bound)


def _objective_of(model: Any) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise lo.ModelError(
            f"The model has {len(objectives)} active objectives, among them {objectives[0].name} and "
            f"{objectives[1].name}. Keep one active, or combine them into one."
        )
    return objectives[0] if objectives else None


def _read(reader: Reader, component: Any) -> list[Relation]:
    """What an objective or a condition states, with a Term for each body."""
    try:
        if component.ctype is pyo.Objective:
            return [Relation(component, None, reader.read(component.expr), None)]
        return [each._replace(body=reader.read(each.body)) for each in stated_by(component)]
    except ValueError as error:
        raise lo.ModelError(f"Cannot translate {component.name}: {error}") from None


def _in_order(model: Any, found: dict[Term, Any]) -> list[Term]:
    """The variables that have a value and then the others, each in order of declaration."""
    rank = {id(variable): n for n, variable in enumerate(model.component_data_objects(pyo.Var))}
    return sorted(found, key=lambda term: (has_no_value(found[term]), rank.get(id(found[term]), len(rank))))


def _check_finite(tape: Tape, needed: list[int], relations: list[Relation]) -> None:
    spoilt: set[int] = set()

    def is_sound(form: Form) -> bool:
        return spoilt.isdisjoint(form) and all(map(math.isfinite, form.values()))

    for number in needed:
        if not all(map(is_sound, tape.steps[number].args)):
            spoilt.add(number)
    for component, _, form, _ in relations:
        if not is_sound(form):
            raise lo.ModelError(f"{component.name} has an infinite coefficient. Check its parameters.")


def _sides(lower: Any, body: Form, upper: Any) -> list[tuple[bool, float, Form]]:
    """(is an equality, sign, excess) for each bound of a constraint."""
    equal = lower is not None and lower == upper
    return [
        (equal, sign, combined([(body, sign), ({ONE: float(bound)}, -sign)]))
        for sign, bound in ((1.0, upper), (-1.0, None if equal else lower))
        if bound is not None
    ]


def _rows(arrays: Arrays, relations: list[Relation]) -> list[Rows]:
    """Linear rows are kept apart from the rest, since the solver holds them exactly."""
    groups = defaultdict(list)
    for component, *stated in relations:
        for equal, sign, excess in _sides(*stated):
            groups[equal, arrays.is_affine(excess)].append((component, sign, excess))
    rows = []
    for (equal, _), group in groups.items():
        components, signs, forms = zip(*group)
        vector = arrays.vector(forms)
        rows.append(Rows(vector == 0 if equal else vector <= 0, vector, list(components), list(signs)))
    return rows


class _Problem(lo.Problem):
    """A problem whose messages use the names of the Pyomo model."""

    rows: list[Rows]
    unknowns: Unknowns

    def _names(self) -> list[tuple[str, int]]:
        return [(variable.name, 1) for variable in self.unknowns.variables]

    def worst_constraint(self) -> tuple[Any, float]:
        """The constraint that the unknowns' values break most, and by how much. NaN counts as the worst."""
        amounts = np.concatenate([np.zeros(0), *(rows.constraint.violation() for rows in self.rows)])
        if not amounts.size:
            return None, 0.0
        worst = int(amounts.argmax())
        return [component for rows in self.rows for component in rows.components][worst], amounts[worst]

    def _name_worst(self, violations: Any) -> str:
        component, amount = self.worst_constraint()
        return f"The worst constraint is {component.name}, broken by {amount:.3g}."


class Translation:
    """`problem` is the model's active part, as a function of its `unknowns`."""

    def __init__(self, model: Any) -> None:
        check_model(model)
        self.objective = _objective_of(model)
        self.maximises = self.objective is not None and not self.objective.is_minimizing()
        self.conditions = list(conditions(model))
        components = [*self.conditions, *([] if self.objective is None else [self.objective])]
        reader = Reader()
        read = [relation for component in components for relation in _read(reader, component)]
        leaves = _in_order(model, reader.variables)
        self.unknowns = Unknowns([reader.variables[term] for term in leaves])
        tape = Tape(leaves, reader.terms)
        relations = [each._replace(body=tape.form(each.body)) for each in read]
        needed = tape.needed([each.body for each in relations])
        _check_finite(tape, needed, relations)
        arrays = Arrays(tape.steps, needed, self.unknowns.vector)
        self.rows = _rows(arrays, relations)
        goal = arrays.vector([{} if self.objective is None else relations[-1].body])[0]
        constraints = [each.constraint for each in self.rows] + [
            each.constraint for each in self.unknowns.bounds
        ]
        self.problem = _Problem((lo.Maximize if self.maximises else lo.Minimize)(goal), constraints)
        self.problem.rows, self.problem.unknowns = self.rows, self.unknowns
