"""The user's own function of several results, which one call gives with their Jacobian."""

from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lipopt._errors import ModelError, ModelTypeError
from lipopt._matrices import Array, Matrix
from lipopt.expr.ops.round import UserFunction

# False while a sweep is made for its values alone. A Jacobian that was deferred is then not asked for.
SLOPES_WANTED = ContextVar("slopes_wanted", default=True)


@dataclass(frozen=True, eq=False)
class UserVector(UserFunction):
    """`fun(*args)` returns `size` values and their Jacobians. Its "slopes" have a column for each value."""

    size: int
    noise: float = 0.0

    def results(self, k: int) -> int:
        return self.size

    def width(self, entries: int, size: int) -> int:
        return 1

    def evaluate(self, z: Array, screen: float) -> tuple[Array, Array, bool]:
        if not np.isfinite(z).all():
            return np.full(self.size, np.nan), np.zeros((z.size, self.size)), False
        values, slopes, tied = super().evaluate(z, screen)
        return values, slopes.reshape(self.size, -1).T, tied

    def _unpack(self, answer: Any, sizes: list[int]) -> tuple[Array, Array]:
        name = getattr(self.fun, "__name__", "the function")
        if not isinstance(answer, tuple | list) or len(answer) != 1 + len(sizes):
            raise ModelTypeError(f"{name} must return its values and {len(sizes)} Jacobian(s).")
        wanted, unknown = SLOPES_WANTED.get(), [np.zeros((self.size, columns)) for columns in [1, *sizes]]
        answer = [
            (part() if wanted else zeros) if callable(part) else part for part, zeros in zip(answer, unknown)
        ]
        parts = [part.toarray() if sparse.issparse(part) else np.asarray(part) for part in answer]
        for number, (part, columns) in enumerate(zip(parts, [1, *sizes])):
            what, shape = (
                (f"Jacobian {number}", (self.size, columns)) if number else ("the values", (self.size,))
            )
            if part.dtype.kind not in "fiub":
                raise ModelTypeError(f"{name} returned {part.dtype} data as {what}. Return real numbers.")
            if part.size != self.size * columns or (min(self.size, columns) > 1 and len(part) != self.size):
                raise ModelError(f"{name} returned shape {part.shape} as {what}, which needs shape {shape}.")
        values, *jacobians = (part.astype(float).reshape(self.size, -1) for part in parts)
        return values.ravel(), np.hstack(jacobians).ravel()

    def pull(self, slopes: Array, weight: Array, out: Array) -> None:
        out[:, 0] = slopes @ weight

    def push(self, slopes: Array, tangent: Array) -> Array:
        return tangent[:, 0] @ slopes

    def chain(self, slopes: Array, jacobian: Matrix) -> Matrix:
        return (sparse.csr_array(slopes.T) if sparse.issparse(jacobian) else slopes.T) @ jacobian
