"""Shrinking a dense QP whose rows span few directions, as those of a wide or ill-posed fit do.

Under a diagonal metric the step is a combination of the rows and the linear term, so a basis of their span
can stand for the unknowns.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from lipopt._matrices import Array, nonzeros_by_row, scaled, to_dense
from lipopt.solvers.qp.dense import solve_dense
from lipopt.solvers.qp.form import KKT_TOLERANCE, QP, Answer, Rows

# The span is found from random combinations of the rows: this many first, then twice as many each time,
# while they number at most the given share of the unknowns.
FIRST_SKETCH, WIDEST_SKETCH = 32, 0.25
# The last few combinations must add less than this share of their length to the span of those before.
SPARE, NOTHING_NEW = 6, 1e-14
SEED = 5


def _basis(qp: QP, root: Array) -> Array | None:
    """Orthonormal columns that span the rows, with each unknown divided by `root`. None if they are many."""
    random, count = np.random.default_rng(SEED), FIRST_SKETCH
    blocks = [block.by_step for block in qp.blocks if block.by_step is not None and block.limit.size]
    while count <= WIDEST_SKETCH * qp.n:
        sketch = sum(random.standard_normal((count, rows.shape[0])) @ rows for rows in blocks)
        columns = (np.vstack([qp.linear[: qp.n], sketch]) / root).T
        basis, triangle = qr(columns, mode="economic", check_finite=False)
        added, lengths = np.abs(triangle.diagonal()), np.linalg.norm(columns, axis=0)
        if (added[-SPARE:] <= NOTHING_NEW * lengths[-SPARE:]).all():
            return basis
        count *= 2
    return None


def solve_in_row_space(qp: QP, check_time: Callable[[], object]) -> Answer:
    """`solve_dense`, over a basis of the rows' span where that is much smaller and gives a sound answer."""
    main = qp.metric.diagonal()
    is_diagonal = (main > 0).all() and nonzeros_by_row(qp.metric != 0).sum() == qp.n
    root = np.sqrt(main / main.max()) if is_diagonal else None
    if root is None or not qp.limit.size or (basis := _basis(qp, root)) is None:
        return solve_dense(qp, check_time)
    expand = scaled(basis, 1 / root)

    def shrunk(rows: Rows) -> Rows:
        return rows if rows.by_step is None else rows._replace(by_step=to_dense(rows.by_step @ expand))

    size = expand.shape[1]
    small = replace(
        qp,
        metric=main.max() * np.eye(size),
        linear=np.concatenate([qp.linear[: qp.n] @ expand, qp.linear[qp.n :]]),
        equal=shrunk(qp.equal),
        below=list(map(shrunk, qp.below)),
    )
    x, multipliers, _ = solve_dense(small, check_time)
    answer = qp.judged(np.concatenate([expand @ x[:size], x[size:]]), multipliers)
    return answer if answer.error <= KKT_TOLERANCE else solve_dense(qp, check_time)
