"""`problem.solve(method="lipopt")`, judged by Clarabel and by answers known in closed form."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lipopt as lo
import lipopt.interop.cvxpy
from lipopt.interop.cvxpy import _solve

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")

RANDOM = np.random.default_rng(0)
A, B, C = RANDOM.standard_normal((12, 4)), RANDOM.standard_normal(12), RANDOM.standard_normal(4)
M, POINTS = RANDOM.standard_normal((3, 3)), RANDOM.standard_normal((6, 4))
S, LABELS, TRUTH = M @ M.T + np.eye(3), np.sign(B), np.array([1.0, -2.0, 0.0, 0.0])
LOW, HIGH = cp.Minimize, cp.Maximize


def variables():
    x = cp.Variable(4)
    return SimpleNamespace(
        x=x,
        r=A @ x - B,
        t=cp.Variable(),
        w=cp.Variable(4, nonneg=True),
        box=cp.Variable(4, bounds=[-0.1, 0.2]),
        below=cp.Variable(4, nonpos=True),
        X=cp.Variable((3, 3)),
        Y=cp.Variable((3, 3), symmetric=True),
        P=cp.Variable((3, 3), PSD=True),
        D=cp.Variable((3, 3), diag=True),
    )


CONVEX = {
    "least squares": lambda v: [LOW(cp.sum_squares(v.r))],
    "L1": lambda v: [LOW(cp.norm1(v.r))],
    "Chebyshev": lambda v: [LOW(cp.norm_inf(v.r))],
    "3-norm": lambda v: [LOW(cp.pnorm(v.r, 3))],
    "lasso": lambda v: [LOW(cp.sum_squares(v.r) + 4 * cp.norm1(v.x))],
    "group lasso": lambda v: [LOW(cp.norm(v.r) + 2 * cp.norm(v.x[:2]) + 0.1 * cp.norm(v.x[2:]))],
    "Huber": lambda v: [LOW(cp.sum(cp.huber(v.r, 0.3)))],
    "quantile": lambda v: [LOW(cp.sum(cp.scalene(v.r, 0.9, 0.1)))],
    "hinge": lambda v: [LOW(cp.sum(cp.pos(1 - cp.multiply(LABELS, A @ v.x - v.t))) + cp.sum_squares(v.x))],
    "logistic": lambda v: [LOW(cp.sum(cp.logistic(-cp.multiply(LABELS, A @ v.x))) + cp.norm1(v.x) / 2)],
    "softmax": lambda v: [LOW(cp.log_sum_exp(cp.hstack([v.r, -v.r])))],
    "largest": lambda v: [LOW(cp.sum_largest(cp.abs(v.r), 3))],
    "value at risk": lambda v: [LOW(cp.cvar(A @ v.w, 0.7)), cp.sum(v.w) == 1],
    "Weber": lambda v: [LOW(sum(cp.norm(v.x - point) for point in POINTS))],
    "enclosing ball": lambda v: [LOW(v.t), *(cp.norm(v.x - point) <= v.t for point in POINTS)],
    "linear": lambda v: [HIGH(C @ v.x), A @ v.x <= 1, cp.abs(v.x) <= 3],
    "max-min": lambda v: [HIGH(cp.min(A @ v.w)), cp.sum(v.w) == 1],
    "portfolio": lambda v: [HIGH(C @ v.w - cp.quad_form(v.w, A.T @ A)), cp.sum(v.w) == 1],
    "bounds": lambda v: [LOW(cp.norm1(A @ v.box - B))],
    "nonpositive": lambda v: [LOW(cp.norm(A @ v.below - B))],
    "isotonic": lambda v: [LOW(cp.sum_squares(v.x - C)), cp.diff(v.x) >= 0],
    "denoising": lambda v: [LOW(cp.sum_squares(v.X - M) + cp.tv(v.X))],
    "entropy": lambda v: [HIGH(cp.sum(cp.entr(v.x))), cp.sum(v.x) == 1, C @ v.x == C.mean() + 0.1],
    "divergence": lambda v: [LOW(cp.sum(cp.kl_div(v.x, np.abs(C)))), cp.sum(v.x) == 1],
    "water filling": lambda v: [HIGH(cp.sum(cp.log(np.abs(C) + v.w))), cp.sum(v.w) <= 1],
    "analytic centre": lambda v: [HIGH(cp.sum(cp.log(1 - cp.abs(A @ (v.x - 2) - B / 10))))],
    "geometric mean": lambda v: [HIGH(cp.geo_mean(v.x)), np.abs(C) @ v.x <= 1],
    "roots": lambda v: [HIGH(cp.sum(cp.sqrt(v.x))), np.abs(C) @ v.x <= 1],
    "reciprocals": lambda v: [LOW(cp.sum(cp.inv_pos(v.x)) + np.abs(C) @ v.x)],
    "cube with its domain": lambda v: [LOW(cp.sum(v.x**3) + C @ v.x)],
    "quotient": lambda v: [LOW(cp.quad_over_lin(v.r, v.t) + v.t)],
    "cone": lambda v: [LOW(v.t + C @ v.x / 4), cp.SOC(v.t, v.r)],
    "exponential cone": lambda v: [LOW(v.t - 2 * v.x[0]), cp.ExpCone(v.x[0], cp.Constant(1.0), v.t)],
    "eigenvalue": lambda v: [LOW(cp.lambda_max(S + cp.diag(v.x[:3]))), cp.sum(v.x[:3]) == 0],
    "spectral norm": lambda v: [LOW(cp.sigma_max(M - v.D))],
    "nuclear norm": lambda v: [LOW(cp.normNuc(v.X) + cp.sum_squares(v.X - M))],
    "log det": lambda v: [HIGH(cp.log_det(v.Y) - cp.trace(S @ v.Y))],
    "nearest semidefinite": lambda v: [LOW(cp.sum_squares(v.P - M))],
    "semidefinite": lambda v: [HIGH(v.t), S >> v.t * np.eye(3)],
}


def problem_of(build, v):
    objective, *constraints = build(v)
    return cp.Problem(objective, constraints)


@pytest.mark.parametrize("name", CONVEX)
def test_convex_problems_reach_clarabels_optimum(name):
    ours, theirs = (problem_of(CONVEX[name], variables()) for _ in range(2))
    theirs.solve(solver="CLARABEL")
    assert ours.solve(method="lipopt") == pytest.approx(theirs.value, rel=1e-6, abs=1e-6)
    assert ours.status == cp.OPTIMAL and ours.objective.value == pytest.approx(ours.value, abs=1e-8)
    for mine, other in zip(ours.constraints, theirs.constraints):
        assert np.max(mine.violation()) < 1e-7
        for dual, expected in zip(mine.dual_variables, other.dual_variables):
            assert_allclose(np.ravel(dual.value), np.ravel(expected.value), rtol=2e-3, atol=2e-3)


OUTLIER = A @ TRUTH + 50 * (np.arange(12) == 0)
NOT_DCP = {  # with the optimal value
    "nested kinks": (lambda v: [LOW(cp.norm1(cp.abs(A @ v.x) - abs(A @ TRUTH)))], 0),
    "ReLU": (lambda v: [LOW(cp.sum_squares(cp.pos(A @ v.x) - np.maximum(A @ TRUTH, 0)))], 0),
    "capped": (lambda v: [LOW(cp.sum(cp.minimum(cp.abs(A @ v.x - OUTLIER), 2)))], 2),
    "trimmed": (lambda v: [LOW(cp.sum_smallest((A @ v.x - OUTLIER) ** 2, 11))], 0),
    "minimum": (lambda v: [LOW(cp.minimum(cp.sum_squares(v.x - TRUTH) + 1, cp.sum_squares(v.x) + 3))], 1),
    "norm1 - norm2": (lambda v: [LOW(cp.norm1(v.x) - cp.norm2(v.x)), A[:3] @ (v.x - TRUTH) == 0], 3 - 5**0.5),
    "sphere": (lambda v: [LOW((cp.norm2(v.x) - 1) ** 2)], 0),
    "equality": (lambda v: [LOW(cp.sum_squares(v.x - TRUTH / 10)), cp.norm1(v.x) == 1], 0.7**2 / 4),
    "outside a ball": (lambda v: [LOW(cp.sum_squares(v.x - [0.5, 0, 0, 0])), cp.norm2(v.x) >= 1], 0.25),
    "spectral": (lambda v: [LOW((cp.sigma_max(cp.diag(v.x)) - 3) ** 2)], 0),
}


@pytest.mark.parametrize("name", NOT_DCP)
def test_models_that_cvxpy_refuses(name):
    build, optimum = NOT_DCP[name]
    problem = problem_of(build, v := variables())
    with pytest.raises(cp.DCPError):
        problem.solve()
    v.x.value = TRUTH + 0.2 * C
    assert problem.solve(method="lipopt") == pytest.approx(optimum, abs=1e-7)
    assert problem.status == cp.OPTIMAL


def test_parameters_are_read_again_without_translating(monkeypatch):
    x, centre = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(LOW(cp.norm1(x - centre) + 1))
    with pytest.raises(lo.ModelError, match="has no value"):
        problem.solve(method="lipopt")
    monkeypatch.delattr(_solve, "Model")
    for centre.value in ([1, 2], [-3, 0.5]):
        assert problem.solve(method="lipopt") == pytest.approx(1)
        assert_allclose(x.value, centre.value, atol=1e-8)


@pytest.mark.parametrize("start", [-3, 3])
def test_the_value_is_the_start(start):
    x = cp.Variable(value=start)
    cp.Problem(LOW(cp.abs(cp.abs(x) - 2))).solve(method="lipopt")
    assert x.value == pytest.approx(2 * np.sign(start))


def test_multistart_with_cvxpys_variables():
    x = cp.Variable()
    problem = cp.Problem(LOW(cp.minimum(cp.abs(x - 50) + 1, cp.abs(x + 50))))
    assert problem.solve(method="lipopt", starts=[{x: 49}, {x: -49}]) == pytest.approx(0, abs=1e-8)
    assert len(problem.solver_stats.extra_stats.runs) == 2


@pytest.mark.parametrize(("aim", "sign"), [(LOW, 1), (HIGH, -1)])
def test_infeasible_and_unbounded_clear_the_old_answer(aim, sign):
    x, limit, slope = cp.Variable(), cp.Parameter(value=2), cp.Parameter(value=1)
    problem = cp.Problem(aim(sign * x), [above := slope * x >= 1, x <= limit])
    assert problem.solve(method="lipopt") == pytest.approx(sign) and above.dual_value == pytest.approx(1)
    limit.value = 0
    assert problem.solve(method="lipopt") == sign * np.inf
    assert (problem.status, x.value, above.dual_value) == (cp.INFEASIBLE, None, None)
    slope.value = -1
    assert problem.solve(method="lipopt") == -sign * np.inf and problem.status == cp.UNBOUNDED


def test_a_stopped_solve_warns_and_keeps_its_point():
    x = cp.Variable(2, value=[-1.2, 1])
    problem = cp.Problem(LOW(8 * cp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2))
    start = problem.objective.value
    with pytest.warns(UserWarning, match="iteration_limit"):
        problem.solve(method="lipopt", max_iter=2)
    assert problem.status == cp.USER_LIMIT and problem.objective.value == pytest.approx(problem.value)
    assert problem.value < start
    assert (problem.solver_stats.solver_name, problem.solver_stats.num_iters) == ("LIPOPT", 2)
    problem.solve(method="lipopt", lipopt_method="nqsn")
    assert problem.solver_stats.extra_stats.method == "nqsn" and problem.value < 1e-5


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: [LOW(cp.sum(cp.Variable(2, boolean=[5], name="k")))], "on k: it needs a sequence"),
        (lambda: [LOW(cp.norm1(cp.Variable((2, 2), hermitian=True, nonneg=True)))], "it is complex"),
        (lambda: [LOW(0), cp.FiniteSet(cp.Variable(), [1, 2])], "FiniteSet"),
        (lambda: [LOW(cp.transforms.indicator([cp.Variable() >= 0]))], "indicator"),
    ],
)
def test_refusals_name_the_cause(build, words):
    problem = problem_of(lambda _: build(), None)
    with pytest.raises(lo.ModelError, match=words):
        problem.solve(method="lipopt")
    assert problem.status is None


@pytest.mark.parametrize("option", [{"solver": "SCS"}, {"gp": True}, {"max_itre": 3}])
def test_options_that_cannot_be_honoured(option):
    with pytest.raises(lo.OptionError, match=next(iter(option))):
        cp.Problem(LOW(cp.abs(cp.Variable()))).solve(method="lipopt", **option)
