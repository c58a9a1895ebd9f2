"""From terms to a tape: nonlinear steps whose arguments are linear forms of earlier steps."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

from lipopt.interop.pyomo._reader import LINEAR, VARIABLE, Term

# The weight of each step. Step ONE is the number 1, so its weight is the form's constant.
Form = dict[int, float]
ONE = 0
# A shared sum of more terms than this is a step. Writing it out at each use makes x - mean(x) quadratic.
MAX_REPEATED_TERMS = 16
_RELATIONS, _LOGIC = (">", ">=", "=="), ("and", "or", "not")


class Step(NamedTuple):
    op: str
    args: list[Form]


def combined(parts: Iterable[tuple[Form, float]]) -> Form:
    total: Form = {}
    for form, factor in parts:
        for step, weight in form.items():
            total[step] = total.get(step, 0.0) + factor * weight
    return {step: weight for step, weight in total.items() if weight}


def constant_of(form: Form) -> float | None:
    return form.get(ONE, 0.0) if len(form) == (ONE in form) else None


class Tape:
    """The steps that `terms` need, each after its arguments. Equal steps are made once."""

    def __init__(self, variables: Sequence[Term], terms: Sequence[Term]) -> None:
        self.steps = [Step("one", []), *(Step(VARIABLE, []) for _ in variables)]
        self._forms: dict[Term, Form] = {term: {n: 1.0} for n, term in enumerate(variables, 1)}
        self._numbers: dict[Hashable, int] = {}
        for term in terms:
            if term.op == LINEAR:
                if term.uses > 1:
                    form = self.form(term)
                    self._forms[term] = self._step(LINEAR, form) if len(form) > MAX_REPEATED_TERMS else form
            elif term.op == "if":
                self._forms[term] = self._select(term.args[0], *map(self.form, term.args[1:]))
            elif term.op not in (VARIABLE, *_RELATIONS, *_LOGIC):
                self._forms[term] = self._nonlinear(term.op, [self.form(arg) for arg in term.args])

    def form(self, root: Any) -> Form:
        """A term or a number, with its sums written out."""
        parts: list[tuple[Form, float]] = []
        stack = [(root, 1.0)]
        while stack:
            item, factor = stack.pop()
            if type(item) is not Term:
                parts.append(({ONE: item}, factor))
            elif item in self._forms:
                parts.append((self._forms[item], factor))
            else:
                stack += [(arg, factor * weight) for arg, weight in zip(item.args, item.weights, strict=True)]
        return combined(reversed(parts))

    def _step(self, op: str, *args: Form) -> Form:
        key = op, tuple(frozenset(form.items()) for form in args)
        number = self._numbers.setdefault(key, len(self.steps))
        if number == len(self.steps):
            self.steps.append(Step(op, list(args)))
        return {number: 1.0}

    def _nonlinear(self, op: str, args: list[Form]) -> Form:
        if op == "min":
            return combined([(self._nonlinear("max", [combined([(arg, -1.0)]) for arg in args]), -1.0)])
        if op == "max":
            args = [arg for arg in args if arg != {ONE: -math.inf}]
            return args[0] if len(args) == 1 else self._step(op, *args)
        exponent = constant_of(args[1]) if op == "**" else None
        if exponent in (0, 1):
            return args[0] if exponent else {ONE: 1.0}
        if exponent == 2 or (op == "*" and args[0] == args[1]):
            return self._square(args[0])
        if exponent == 0.5 or op == "sqrt":
            sides = self._sides(args[0])
            return self._step("norm", *sides) if sides else self._step("sqrt", args[0])
        return self._step(op, *args)

    def _square(self, form: Form) -> Form:
        """The square of a norm has no kink, so it is written as the sum of squares."""
        for number, weight in form.items():
            if len(form) == 1 and self.steps[number].op == "norm":
                return combined((self._step("square", side), weight**2) for side in self.steps[number].args)
        return self._step("square", form)

    def _sides(self, form: Form) -> list[Form]:
        """The forms whose squares add up to `form`, if any: their norm shows the solver the root's kink."""
        form = combined(
            (self.steps[n].args[0] if self.steps[n].op == LINEAR else {n: 1.0}, w) for n, w in form.items()
        )
        if not all(w > 0 and (n == ONE or self.steps[n].op == "square") for n, w in form.items()):
            return []
        return [
            combined([({ONE: 1.0} if n == ONE else self.steps[n].args[0], math.sqrt(w))])
            for n, w in form.items()
        ]

    def _select(self, condition: Any, a: Form, b: Form) -> Form:
        """`a` where the condition holds, else `b`. A waiting branch of None is the latest result."""
        result = a
        waiting: list[tuple[Any, Form | None, Form | None]] = [(condition, a, b)]
        while waiting:
            condition, yes, no = waiting.pop()
            a, b = result if yes is None else yes, result if no is None else no
            if type(condition) is not Term:
                result = a if condition else b
            elif condition.op in _RELATIONS:
                result = self._step(condition.op, self.form(condition.args[0]), a, b)
            elif condition.op == "not":
                waiting.append((condition.args[0], b, a))
            elif condition.op in _LOGIC:
                *rest, last = condition.args
                waiting += [(part, None, b) if condition.op == "and" else (part, a, None) for part in rest]
                waiting.append((last, a, b))
            else:  # a number is true unless it is zero
                result = self._step("==", self.form(condition), b, a)
        return result

    def needed(self, roots: Sequence[Form]) -> list[int]:
        """The steps that `roots` depend on, in order, once each nest of maxima is merged into one."""
        uses = Counter(
            n for form in (*roots, *(arg for step in self.steps for arg in step.args)) for n in form
        )
        live = {n for form in roots for n in form}
        for number in reversed(range(len(self.steps))):
            if number in live:
                step = self.steps[number]
                if step.op == "max":
                    step = self.steps[number] = _merged(self._pieces(step, uses))
                live.update(*step.args)
        return sorted(n for n in live if self.steps[n].args)

    def _pieces(self, step: Step, uses: Counter[int]) -> list[Form]:
        """The arguments of a maximum, with those of the maxima that only it uses."""
        pieces, stack = [], step.args[::-1]
        while stack:
            form = stack.pop()
            offset = {ONE: form.get(ONE, 0.0)}
            inner = max(form, default=ONE)
            alone = len(form) == 1 + (ONE in form)
            if alone and self.steps[inner].op == "max" and uses[inner] == 1 and form[inner] > 0:
                stack += [
                    combined([(arg, form[inner]), (offset, 1.0)]) for arg in self.steps[inner].args[::-1]
                ]
            else:
                pieces.append(form)
        return pieces


def _merged(pieces: list[Form]) -> Step:
    if len(pieces) == 2 and not all(pieces):
        return Step("pos", [pieces[0] or pieces[1]])
    return Step("max", pieces)
