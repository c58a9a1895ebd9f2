"""From a tape to array expressions: like steps at one depth become one atom of a matrix product."""

import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np
from scipy import sparse

import lipopt as lo
from lipopt.interop.pyomo._atoms import FUNCTIONS
from lipopt.interop.pyomo._reader import LINEAR
from lipopt.interop.pyomo._tape import ONE, Form, Step, constant_of

# With this share of nonzeros, a matrix of the variables' coefficients is quicker as a dense one.
DENSE_SHARE = 0.25

_ELEMENTWISE: dict[str, Callable[..., lo.Expression]] = {
    **FUNCTIONS,
    LINEAR: operator.pos,
    "*": operator.mul,
    "/": operator.truediv,
    "**": lo.power,
    "square": lo.square,
    "pos": lo.pos,
    ">": lambda c, a, b: lo.where(c > 0, a, b),
    ">=": lambda c, a, b: lo.where(c >= 0, a, b),
    "==": lambda c, a, b: lo.where(c == 0, a, b),
}
_REDUCING: dict[str, Callable[..., lo.Expression]] = {"max": lo.max, "norm": lo.norm2}


class Arrays:
    """The `needed` steps as a few vectors, of which the first is `x`."""

    def __init__(self, steps: Sequence[Step], needed: Sequence[int], x: lo.Expression) -> None:
        self._vectors: list[lo.Expression] = [x]
        self._vector_of = np.zeros(len(steps), dtype=int)
        self._entry_of = np.arange(len(steps)) - 1
        self._nonlinear: set[int] = set()
        for (_, op, _, _), numbers in sorted(self._batches(steps, needed).items()):
            result = self._apply(op, [steps[number].args for number in numbers])
            self._vector_of[numbers], self._entry_of[numbers] = len(self._vectors), np.arange(len(numbers))
            self._vectors.append(result)

    def _batches(self, steps: Sequence[Step], needed: Sequence[int]) -> dict[tuple, list[int]]:
        depths = [0] * len(steps)
        batches = defaultdict(list)
        for number in needed:
            op, args = steps[number]
            depths[number] = 1 + max((depths[n] for form in args for n in form), default=0)
            if op != LINEAR or not self.is_affine(args[0]):
                self._nonlinear.add(number)
            batches[depths[number], op, len(args), number in self._nonlinear].append(number)
        return batches

    def is_affine(self, form: Form) -> bool:
        return self._nonlinear.isdisjoint(form)

    def _apply(self, op: str, uses: list[list[Form]]) -> lo.Expression:
        columns = list(zip(*uses))
        if op in _REDUCING:
            table = self.vector(list(chain.from_iterable(columns))).reshape(len(columns), len(uses))
            return _REDUCING[op](table, axis=0)
        if op == "**" and len(exponents := set(map(constant_of, columns[1]))) == 1 and None not in exponents:
            return self.vector(columns[0]) ** exponents.pop()
        return _ELEMENTWISE[op](*map(self.vector, columns))

    def vector(self, forms: Sequence[Form]) -> lo.Expression:
        """One entry for each form."""
        rows = np.repeat(np.arange(len(forms)), [len(form) for form in forms])
        steps = np.fromiter(chain.from_iterable(forms), int, rows.size)
        weights = np.fromiter(chain.from_iterable(form.values() for form in forms), float, rows.size)
        offset = np.array([form.get(ONE, 0.0) for form in forms])
        varies = steps != ONE
        if not varies.any():
            return lo.as_expression(offset)
        source, columns = self._gathered(steps[varies])
        matrix = sparse.csr_array((weights[varies], (rows[varies], columns)), shape=(len(forms), source.size))
        if source is self._vectors[0] and matrix.nnz >= DENSE_SHARE * len(forms) * source.size:
            matrix = matrix.toarray()
        return matrix @ source + offset if offset.any() else matrix @ source

    def _gathered(self, steps: np.ndarray) -> tuple[lo.Expression, np.ndarray]:
        """One vector that holds these steps, and the place of each in it."""
        owners = self._vector_of[steps]
        if (owners == owners[0]).all():
            return self._vectors[owners[0]], self._entry_of[steps]
        order = np.argsort(owners, kind="stable")
        groups = np.split(steps[order], np.flatnonzero(np.diff(owners[order])) + 1)
        parts = [self._vectors[self._vector_of[group[0]]][self._entry_of[group]] for group in groups]
        return lo.concatenate(parts), np.argsort(order)
