"""Shrinking a QP whose dense rows span few directions, as those of an ill-posed fit do.

With no curvature but the damping, the step is a combination of the rows and the linear term, so a basis of
their span can stand for the unknowns. It is found from random combinations (Halko, Martinsson and Tropp,
2011).
"""

from dataclasses import replace

import numpy as np

from lipopt._matrices import Array, is_dense
from lipopt.solvers.qp.form import QP, Hessian

# So many combinations are tried, in turn. The last few must add less than this share to the span of the
# others.
SKETCHES, SPARE, NOTHING_NEW = (24, 48), 4, 1e-13
SEED = 5


def in_span(qp: QP) -> tuple[QP, Array] | None:
    """The smaller QP and its basis, if there is one."""
    hessian = qp.hessian
    if not is_dense(qp.rows) or min(qp.rows.shape) < 2 * SKETCHES[0]:
        return None
    if hessian.terms or hessian.matrix is not None or qp.bounded or np.ptp(qp.damping):
        return None
    for count in (count for count in SKETCHES if 2 * count <= min(qp.rows.shape)):
        sketch = np.random.default_rng(SEED).standard_normal((count - 1, len(qp.rows))) @ qp.rows
        basis, triangle = np.linalg.qr(np.vstack([qp.linear, sketch]).T)
        added = np.abs(triangle.diagonal())
        if added[-SPARE:].max() <= NOTHING_NEW * added.max():
            wanted, ones = qp.accuracy, np.ones(count)
            accuracy = wanted._replace(
                excused=wanted.excused.min() * ones,
                distances=wanted.distances.max() * ones,
                short=wanted.short.min() * ones,
            )
            small = replace(
                qp,
                hessian=Hessian(count),
                damping=qp.damping[:count],
                linear=qp.linear @ basis,
                rows=qp.rows @ basis,
                accuracy=accuracy,
                lower=-np.inf * ones,
                upper=np.inf * ones,
            )
            return small, basis
    return None
