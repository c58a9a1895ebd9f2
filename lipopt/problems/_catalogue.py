"""Looking a test problem up, with its best known value."""

import math
import numbers

import numpy as np

import lipopt as lo
from lipopt.problems import _formulas

CLASS_I = tuple(_formulas.CLASS_I)
CLASS_II = tuple(_formulas.CLASS_II)
NAMES = CLASS_I + CLASS_II

# No optimum is proved for these. They are the lowest values that other solvers reached, and can be beaten.
LOWEST_SEEN = {
    "chained_mifflin2": {10: -6.514614210677, 100: -70.15018778112, 1000: -706.5460085829},
    "test29_11": {10: 101.9614293067, 100: 1178.731685221, 1000: 12029.9428482},
    "test29_13": {10: 4.5379779371, 100: 55.59022972942, 1000: 566.1127476527},
}
# The optimum for each link of a chain. That of every other problem is zero.
PER_LINK = {"chained_lq": -math.sqrt(2), "chained_cb3_1": 2.0, "chained_cb3_2": 2.0}


class StandardProblem(lo.Problem):
    """A `Problem` in one vector variable, as `get(name, n)` returns it.

    Attributes:
        name: One of `NAMES`.
        x: The variable, which is set to the standard start.
        x0: That start.
        f_best: The best known value, or None where there is none for this size.
    """

    def __init__(self, name: str, n: int) -> None:
        if name not in NAMES:
            raise lo.ModelError(f"There is no test problem {name!r}. Choose from {', '.join(NAMES)}.")
        formula = (_formulas.CLASS_I | _formulas.CLASS_II)[name]
        if not isinstance(n, numbers.Integral) or n < formula.least or n % formula.multiple:
            multiple = f" and a multiple of {formula.multiple}" if formula.multiple > 1 else ""
            raise lo.ModelError(
                f"{name} needs a whole n that is at least {formula.least}{multiple}, not {n!r}."
            )
        self.name = name
        self.x0 = np.zeros(n) + formula.start(np.arange(1, n + 1))
        self.x = lo.Variable(n, name="x", value=self.x0)
        self.f_best = LOWEST_SEEN[name].get(n) if name in LOWEST_SEEN else PER_LINK.get(name, 0.0) * (n - 1)
        super().__init__(lo.Minimize(formula.objective(self.x)))


def get(name: str, n: int) -> StandardProblem:
    """One of the paper's test problems, at its standard start.

    Args:
        name: One of `NAMES`.
        n: The number of variables.

    Returns:
        A new `StandardProblem`.

    Example:
        >>> from lipopt import problems
        >>> problem = problems.get("chained_cb3_1", 10)
        >>> round(problem.solve().fun, 4), problem.f_best
        (18.0, 18.0)
    """
    return StandardProblem(name, n)
