"""What a user's type checker should infer with an array on the left. Only mypy reads this."""

from typing import assert_type

import numpy as np
from numpy.typing import NDArray

import lipopt as lo


def with_data_on_the_left(A: NDArray[np.float64], b: NDArray[np.float64], x: lo.Variable) -> None:
    assert_type(A @ x - b, lo.Expression)
    assert_type(b - b * x, lo.Expression)
    assert_type(b <= x, lo.Constraint)
    assert_type(A >> lo.diag(x), lo.Constraint)
    assert_type(np.sum(x) + np.max(x) <= 1, lo.Constraint)
    lo.Problem(lo.Minimize(np.linalg.norm(A @ x - b)), [b <= x, A @ x <= b])
