"""What each kind of evidence may claim."""

import math

import pytest

import lipopt as lo
from lipopt.solvers.verdict.claim import Evidence, claim_of

STATIONARY, STALLED, INFEASIBLE = lo.Status.STATIONARY, lo.Status.STALLED, lo.Status.INFEASIBLE


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("evidence", "label", "bound"),
    [
        (Evidence(STATIONARY, is_convex=True, is_decided=True, dual=3), "global", 3),
        (Evidence(STATIONARY, is_convex=True, dual=3), "clarke", -math.inf),
        (Evidence(STATIONARY, is_decided=True, dual=3), "directional", -math.inf),
        (Evidence(STATIONARY, is_decided=True, dual=3, proved=1), "directional", 1),
        (Evidence(STATIONARY, is_exhaustive=True, proved=1), "global", 1),
        (Evidence(STALLED, is_convex=True, is_decided=True, dual=3), None, -math.inf),
        (Evidence(STALLED, proved=math.inf), None, -math.inf),
        (Evidence(INFEASIBLE), None, -math.inf),
        (Evidence(INFEASIBLE, is_exhaustive=True), None, math.inf),
        (Evidence(lo.Status.UNBOUNDED, proved=1), None, -math.inf),
    ],
)
def test_the_label_and_the_bound(evidence, label, bound, sign):
    claim = claim_of(evidence, sign)
    assert (claim["status"], claim["optimality"], claim["bound"]) == (evidence.status, label, sign * bound)
