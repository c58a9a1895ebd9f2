"""The constraints that tie a graph's atoms to their arguments.

A demand passes down from the objective and the constraints. An atom that the model would like lower needs a
floor, "at least its true value", and one that it would like higher needs a cap. The floor of a maximum is
convex, so a kink that only raises the objective needs no binary. Every constraint here holds at the true
values, so that a bound for the formulation is a bound for the model.
"""

import math
from collections import deque
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lipopt.expr.ops.kinks import Ranked, SumLargest, Where
from lipopt.expr.ops.smooth import Copy, Huber, Named, Power
from lipopt.local.convexity.ranges import ROUNDING
from lipopt.solvers.global_search.functions import ONE, ZERO, IsPositive, LogSumExp
from lipopt.solvers.global_search.graph import ORDINARY, Atom, Form, total
from lipopt.solvers.global_search.translate import Translation

FLOOR, CAP = 1, -1
DROPPED = 1e-9  # SCIP takes a smaller coefficient for zero
# SCIP's arithmetic is not safe beyond this, so a wider limit is left out.
HUGE = 1e15


class Demand(NamedTuple):
    number: int
    side: int
    guard: int | None  # the variable that is 1 where the atom's value is used. None stands for everywhere.


class Formulation:
    """A translated model as SCIP gets it. A strict comparison holds by `margin`, in its own units."""

    def __init__(self, model: Translation, margin: float) -> None:
        self.graph, self.margin, self._n = model.graph, margin, model.units.size
        self._variable_of: dict[int, int] = {}  # for an atom that is no formula
        self._rows: list[tuple[Form, bool]] = []  # form <= 0, or form == 0
        self._indicators: list[tuple[int, Form]] = []
        self._stand_ins: dict[int, Form] = {}  # the free argument of a partial atom that is not always used
        self._branch_guards: dict[tuple[int, int], Form] = {}
        self._waiting: deque[Demand] = deque()
        self._met: set[Demand] = set()
        self._defined: set[tuple[int, int]] = set()
        self._objective = self.graph.linear(Form(model.objective.terms)) / model.objective_unit
        self._demand(self._objective, None)
        for row in model.below:
            self._require(row, None)
        for row in model.equal:
            self._state(row, equal=True)
        while self._waiting:
            self.graph.check_time()
            self._meet(self._waiting.popleft())
        self._exclude_opposites()

    @property
    def conditions(self) -> dict[int, int]:
        """The binary of each atom that says whether something is positive."""
        atoms = self.graph.atoms
        return {k: binary for k, binary in self._variable_of.items() if isinstance(atoms[k].op, IsPositive)}

    @property
    def is_linear(self) -> bool:
        """Whether it is a mixed-integer LP, with no jump and no indicator."""
        return not (self.formulas or self.conditions or self._indicators)

    # Stating constraints

    def _demand(self, form: Form, guard: int | None) -> None:
        """The model would like `form` lower. Demands that hold everywhere are met first."""
        for number, c in form.terms.items():
            atom = self.graph.atoms[number]
            demand = Demand(number, FLOOR if c > 0 else CAP, guard if atom.fragile else None)
            if atom.op is not None and demand not in self._met:
                self._met.add(demand)
                (self._waiting.appendleft if demand.guard is None else self._waiting.append)(demand)

    def _state(self, form: Form, *, equal: bool = False) -> None:
        if math.isnan(form.constant):
            form = ONE
        self._rows.append((form / self.graph.unit(Form(form.terms) if form.terms else ONE), equal))

    def _require(self, form: Form, guard: int | None) -> None:
        """form <= 0."""
        self._state(form)
        self._demand(form, guard)

    def _imply(self, condition: Form, form: Form, guard: int | None) -> None:
        """form <= 0 where `condition`, which is 0 or 1, is 1. The range of `form` is the only big M."""
        high = self.graph.range(form)[1]
        if high <= 0:
            return
        unit = self.graph.unit(form)
        if high <= ORDINARY * unit:
            self._state(form - high * (1 - condition))
        else:
            form, binary = self.graph.linear(form / unit), self._binary()
            self._state(condition - binary)
            self._indicators.append((*binary.terms, form))  # type: ignore[arg-type]
        self._demand(form, guard)

    def _binary(self) -> Form:
        return self.graph.variable(0.0, 1.0, integer=True)

    def _free(self, low: float = -math.inf, high: float = math.inf) -> Form:
        return self.graph.variable(low, high)

    def _variable(self, number: int) -> Form:
        """The variable of an atom. Using it makes no demand."""
        if number not in self._variable_of:
            atom = self.graph.atoms[number]
            made = self.graph.variable(
                atom.low, atom.high, atom.value, integer=isinstance(atom.op, IsPositive)
            )
            (self._variable_of[number],) = made.terms
        return Form({self._variable_of[number]: 1.0})

    # Meeting demands

    def _meet(self, demand: Demand) -> None:
        number, side, guard = demand
        atom = self.graph.atoms[number]
        if atom.formula:
            self._pass_down(demand, atom)
        elif isinstance(atom.op, Where):
            self._choose(demand, atom)
        elif (number, side) in self._defined:  # only the guard is new
            self._pass_down(demand, atom)
        else:
            self._defined.add((number, side))
            self._define(atom, self._variable(number), side, guard)

    def _pass_down(self, demand: Demand, atom: Atom) -> None:
        number, side, guard = demand
        is_always_used = any(Demand(number, each, None) in self._met for each in (FLOOR, CAP))
        if atom.partial and not is_always_used:
            self._stand_in(demand, atom)
            return
        rises, falls, floored = (
            np.broadcast_to(flags, (len(atom.args), 1))[:, 0]
            for flags in (atom.facts.rises, atom.facts.falls, atom.facts.floored)
        )
        for k, arg in enumerate(atom.args):
            if (rises if side == FLOOR else falls)[k] or self._has_pole(atom):
                self._demand(arg, guard)
            if (falls if side == FLOOR else rises)[k] or self._has_pole(atom) or floored[k]:
                self._demand(-arg, guard)

    @staticmethod
    def _has_pole(atom: Atom) -> bool:
        return not np.all(atom.facts.convex_domain)

    def _stand_in(self, demand: Demand, atom: Atom) -> None:
        """A branch that is not taken may be outside its domain, so there the atom reads a free variable."""
        (arg,) = atom.args
        if demand.number not in self._stand_ins:
            self._stand_ins[demand.number] = self._free(*self.graph.range(arg))
        assert demand.guard is not None
        for sign in (1, -1):
            self._imply(
                Form({demand.guard: 1.0}), sign * (arg - self._stand_ins[demand.number]), demand.guard
            )

    def _choose(self, demand: Demand, atom: Atom) -> None:
        number, side, guard = demand
        first, *branches = atom.args
        self._demand(first, guard)
        self._demand(-first, guard)
        for k, (taken, branch) in enumerate(zip((first, 1 - first), branches)):
            used = taken if guard is None else taken + Form({guard: 1.0}) - 1
            if math.isnan(branch.constant):
                self._variable(number)
                self._state(used)
                continue
            inner = None
            if self.graph.is_fragile(branch):
                if (number, k) not in self._branch_guards:
                    self._branch_guards[number, k] = self._binary()
                self._state(used - self._branch_guards[number, k])
                (inner,) = self._branch_guards[number, k].terms
            self._imply(taken, side * (branch - self._variable(number)), inner)
            self._demand(side * branch, inner)

    def _define(self, atom: Atom, w: Form, side: int, guard: int | None) -> None:
        """State that side * (the atom's true value - w) <= 0."""
        f, args, z = self.graph, atom.args, atom.args[0]
        match atom.op:
            case Copy():
                self._require(side * (z - w), guard)
            case IsPositive() if side == FLOOR:
                self._imply(1 - w, z, guard)
            case IsPositive():
                self._imply(w, self._least_positive(z) - z, guard)
            case Ranked(rank=rank):
                count = len(args) - rank if side == FLOOR else rank + 1
                self._at_least(count, [side * (arg - w) for arg in args], guard)
            case SumLargest(count=count) if side == FLOOR:
                level = self._free()
                self._require(count * level + total(f.ranked([arg - level, ZERO]) for arg in args) - w, guard)
            case SumLargest(count=count):
                self._require(w - self._some_sum(count, args, guard), guard)
            case Huber(threshold=limit):
                inner = self._free(-limit, limit)
                if side == FLOOR:
                    self._require(f.power(inner, 2.0) + 2 * limit * f.abs(z - inner) - w, guard)
                else:
                    self._require(w - f.product(inner, 2 * z - inner), guard)
            case LogSumExp():
                self._require(side * (total(self._exp(arg - w) for arg in args) - 1), guard)
            case Named(name="arctan"):
                self._require(side * (f.product(z, f.wave("cos", w)) - f.wave("sin", w)), guard)
            case _:
                raise AssertionError(f"No constraints define {atom.op}.")

    def _exclude_opposites(self) -> None:
        """z and -z are not both positive, which without a margin they could seem to be at zero."""
        seen: dict[Hashable, int] = {}
        for number, binary in self.conditions.items():
            (z,) = self.graph.atoms[number].args
            seen[z.key()] = binary
            if (opposite := seen.get((-z).key())) is not None:
                self._state(Form({binary: 1.0, opposite: 1.0}, -1.0))

    def _exp(self, z: Form) -> Form:
        """exp z, unscaled: at the true values z is at most zero."""
        return self.graph.apply(Named("exp"), [z], formula=True)

    def _least_positive(self, z: Form) -> float:
        """How far above zero a positive `z` is taken to be. It is exact where `z` moves in whole steps."""
        if all(self.graph.atoms[number].integer and c % 1 == 0 for number, c in z.terms.items()):
            above = z.constant % 1 or 1.0
            return above if above > self.margin else self.margin
        return self.margin * max(1.0, abs(z.constant))

    def _at_least(self, count: int, forms: Sequence[Form], guard: int | None) -> None:
        """So many of the forms are at most zero."""
        if count == len(forms):
            for form in forms:
                self._require(form, guard)
            return
        for form, chosen in zip(forms, self._choice(count, len(forms))):
            self._imply(chosen, form, guard)

    def _choice(self, count: int, among: int) -> list[Form]:
        binaries = [self._binary() for _ in range(among)]
        self._state(total(binaries) - count, equal=True)
        return binaries

    def _some_sum(self, count: int, args: Sequence[Form], guard: int | None) -> Form:
        """A form that is at most the sum of some `count` of the arguments."""
        parts = []
        for arg, chosen in zip(args, self._choice(count, len(args))):
            low, high = self.graph.range(arg)
            parts.append(self._free(min(low, 0.0), max(high, 0.0)))
            self._imply(chosen, parts[-1] - arg, guard)
            self._imply(1 - chosen, parts[-1], guard)
        return total(parts)

    # The result

    def _used(self) -> list[int]:
        """The atoms that the constraints read, in order. The task's variables come first."""
        forms = [self._objective, *(row for row, _ in self._rows), *(row for _, row in self._indicators)]
        used = {*range(self._n), *self._variable_of.values(), *(binary for binary, _ in self._indicators)}
        while forms:
            for number in forms.pop().terms.keys() - used:
                used.add(number)
                forms += self._args(number) if self.graph.atoms[number].formula else ()
        return sorted(used)

    def _args(self, number: int) -> Sequence[Form]:
        return [self._stand_ins[number]] if number in self._stand_ins else self.graph.atoms[number].args

    @property
    def formulas(self) -> dict[int, bool]:
        """The atoms that SCIP evaluates, each with whether it does so only where its branch is taken."""
        return {k: k in self._stand_ins for k in self._used() if self.graph.atoms[k].formula}

    def is_well_scaled(self) -> bool:
        """Whether SCIP will keep every term that can matter."""
        forms = [self._objective, *(row for row, _ in self._rows), *(row for _, row in self._indicators)]
        forms += [arg for k in self.formulas for arg in self._args(k)]
        terms = [(number, abs(c)) for form in forms for number, c in form.terms.items()]
        largest = dict(sorted(terms))
        for number, size in terms:
            reach = max(-self.graph.atoms[number].low, self.graph.atoms[number].high)
            is_noise = reach == math.inf and size <= ROUNDING * largest[number]
            if not size < HUGE or (size <= DROPPED and size * reach > ORDINARY * DROPPED and not is_noise):
                return False
        return True

    def plain(self) -> dict[str, Any]:
        """The formulation in Python's own types, as `worker` reads it."""

        def written(form: Form) -> tuple[dict[int, float], float]:
            terms: dict[int, float] = {}
            for number, c in form.terms.items():
                place = self._variable_of.get(number, number)
                terms[place] = terms.get(place, 0.0) + float(c)
            return terms, float(form.constant)

        variables, formulas = {}, {}
        for number in self._used():
            atom = self.graph.atoms[number]
            if atom.formula:
                formulas[number] = _name(atom), [written(arg) for arg in self._args(number)]
            elif atom.op is None:
                limits = (float(end) if abs(end) < HUGE else None for end in (atom.low, atom.high))
                variables[number] = (*limits, atom.integer)
        return {
            "variables": variables,
            "formulas": formulas,
            "objective": written(self._objective),
            "rows": [(written(row), equal) for row, equal in self._rows],
            "indicators": [(binary, written(row)) for binary, row in self._indicators],
        }


def _name(atom: Atom) -> str | float:
    """The name of a formula's function, or its exponent."""
    if isinstance(atom.op, Named):
        return atom.op.name
    return float(atom.op.p) if isinstance(atom.op, Power) else "product"
