"""A model as scalar atoms, each a primitive of linear forms in earlier atoms.

SCIP's tolerances are absolute. So every atom is scaled to an ordinary size when it is made, and its unit
moves out into the coefficient of the form that stands for it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lipopt.expr.ops.base import Columnwise
from lipopt.expr.ops.smooth import Copy
from lipopt.local.convexity.rules import Facts, facts_of

# Numbers from one up to this are left as they are.
ORDINARY = 128.0
# SCIP is given formulas as trees. An argument with more nodes becomes a variable, so that they stay small.
LARGEST_TREE = 60

Interval = tuple[float, float]


@dataclass(frozen=True, slots=True)
class Form:
    """constant + Σ terms[number] · atom[number]."""

    terms: dict[int, float]
    constant: float = 0.0

    def __add__(self, other: Form | float) -> Form:
        return combined([(1.0, self), (1.0, as_form(other))])

    def __sub__(self, other: Form | float) -> Form:
        return combined([(1.0, self), (-1.0, as_form(other))])

    def __rsub__(self, other: float) -> Form:
        return -self + other

    def __mul__(self, factor: float) -> Form:
        return combined([(factor, self)])

    def __truediv__(self, divisor: float) -> Form:
        return self * (1 / divisor)

    def __neg__(self) -> Form:
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__

    def key(self) -> Hashable:
        return frozenset(self.terms.items()), self.constant


UNDEFINED = Form({}, math.nan)


def as_form(item: Form | float) -> Form:
    return item if isinstance(item, Form) else Form({}, float(item))


def combined(pairs: Iterable[tuple[float, Form]], constant: float = 0.0) -> Form:
    """The sum of these (weight, form) pairs, and of `constant`."""
    terms: dict[int, float] = {}
    for weight, form in pairs:
        constant += weight * form.constant
        for number, coefficient in form.terms.items():
            terms[number] = terms.get(number, 0.0) + weight * coefficient
    if math.isnan(constant):
        return UNDEFINED
    return Form({number: c for number, c in terms.items() if c}, constant)


def total(forms: Iterable[Form]) -> Form:
    return combined((1.0, form) for form in forms)


def range_of(form: Form, ranges: Callable[[int], Interval]) -> Interval:
    """That of a form, from those of its atoms."""
    low = high = form.constant
    for number, c in form.terms.items():
        least, most = ranges(number)
        low += c * (least if c > 0 else most)
        high += c * (most if c > 0 else least)
    return -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high


def power_of_two(size: float) -> float:
    """The largest one up to `size`. Scaling by it rounds nothing."""
    return math.ldexp(0.5, math.frexp(size)[1]) if size else 1.0


class Atom(NamedTuple):
    """A variable if it has no `op`. A `formula` is written out where it is used. Others get a variable."""

    low: float
    high: float
    value: float  # at the reference point; it only guides the scaling
    op: Columnwise | None = None
    args: tuple[Form, ...] = ()
    facts: Facts = Facts()
    integer: bool = False
    formula: bool = False
    nodes: int = 1  # of its tree
    partial: bool = False  # whether SCIP cannot evaluate it for some argument in range
    fragile: bool = False  # whether it is partial, or reads an atom that is fragile


class Graph:
    """`check_time` is called as it grows, and raises at a limit."""

    def __init__(self, check_time: Callable[[], object]) -> None:
        self.check_time = check_time
        self.atoms: list[Atom] = []
        self._known: dict[Hashable, Form] = {}

    def _added(self, atom: Atom) -> Form:
        self.atoms.append(atom)
        return Form({len(self.atoms) - 1: 1.0})

    def variable(self, low: float, high: float, value: float = 0.0, *, integer: bool = False) -> Form:
        return self._added(Atom(low, high, value, integer=integer))

    def range(self, form: Form) -> Interval:
        return range_of(form, lambda number: self.atoms[number][:2])

    def value(self, form: Form) -> float:
        return form.constant + sum(c * self.atoms[number].value for number, c in form.terms.items())

    def is_fragile(self, form: Form) -> bool:
        return any(self.atoms[number].fragile for number in form.terms)

    def is_curved(self, form: Form) -> bool:
        return any(self.atoms[number].formula for number in form.terms)

    def unit(self, *forms: Form) -> float:
        """What to divide these forms by. Small ones are always raised. Large ones are lowered only as far as
        their smallest coefficient or their value asks, so that a penalty does not drown the other terms.
        """
        coefficients = [abs(c) for form in forms for c in form.terms.values()]
        size = max(coefficients + [abs(form.constant) for form in forms if not form.terms])
        if size < 1:
            return power_of_two(max(size, *(min(abs(form.constant), 1.0) for form in forms)))
        value = min((abs(self.value(form)) for form in forms if form.terms), default=0.0)
        large = max(min(coefficients, default=0.0), value if math.isfinite(value) else 0.0)
        return power_of_two(max(1.0, large / ORDINARY))

    def facts(self, op: Columnwise, args: Sequence[Form]) -> Facts:
        low, high = np.array([self.range(arg) for arg in args]).T[:, :, None]
        return facts_of(op, low, high)

    def apply(
        self,
        op: Columnwise,
        args: Sequence[Form],
        *,
        facts: Facts | None = None,
        formula: bool = False,
        partial: bool = False,
    ) -> Form:
        """The atom `op(*args)`. `facts` stand in for those that the proof of convexity has of the op."""
        value = float(op.evaluate(np.array([[self.value(arg)] for arg in args]), 0.0)[0][0])
        if not any(arg.terms for arg in args):
            return as_form(value)
        key = op.key(), *(arg.key() for arg in args)
        if key in self._known:
            return self._known[key]
        self.check_time()
        if formula:
            args = [self.stored(arg) if self._nodes(arg) > LARGEST_TREE else arg for arg in args]
        facts = facts or self.facts(op, args)
        low = float(np.fmax(facts.low, -math.inf).item())
        high = float(np.fmin(facts.high, math.inf).item())
        fragile = partial or any(map(self.is_fragile, args))
        atom = Atom(low, high, value, op, tuple(args), facts, partial=partial, fragile=fragile)
        if formula:
            atom = atom._replace(formula=True, nodes=1 + sum(map(self._nodes, args)))
        self._known[key] = self._added(atom)
        return self._known[key]

    def homogeneous(self, op: Columnwise, args: Sequence[Form]) -> Form:
        """`op(*args)`, for an op that scales with its arguments."""
        if any(math.isnan(arg.constant) for arg in args):
            return UNDEFINED
        unit = self.unit(*args)
        return unit * self.apply(op, [arg / unit for arg in args])

    def stored(self, form: Form) -> Form:
        """A variable that equals `form`."""
        return self.homogeneous(Copy(), [form])

    def linear(self, form: Form) -> Form:
        """`form`, with a variable in place of its formulas."""
        curved = Form({number: c for number, c in form.terms.items() if self.atoms[number].formula})
        if not curved.terms:
            return form
        return form - curved + self.stored(curved)

    def _nodes(self, form: Form) -> int:
        return sum(self.atoms[number].nodes for number in form.terms)
