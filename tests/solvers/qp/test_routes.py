"""Each route through the QP solvers, judged by HiGHS or a closed form."""

import clarabel
import numpy as np
import pytest
from scipy.optimize import linprog

import lipopt as lo
from lipopt import problems
from lipopt.local import structure
from lipopt.solvers.qp import libraries, newton, solvers
from lipopt.solvers.qp.osqp_workspace import Workspace
from lipopt.solvers.qp.systems import NewtonSystems
from tests.solvers.outcomes import outcome_of


def l1_fit(rows, columns):
    """The problem, and its optimum from the dual linear program."""
    random = np.random.default_rng(0)
    A, b = random.standard_normal((rows, columns)), random.standard_t(2, rows)
    optimum = -linprog(-b, A_eq=A.T, b_eq=np.zeros(columns), bounds=(-1, 1)).fun
    return lo.Problem(lo.Minimize(lo.norm1(A @ lo.Variable(columns) - b))), optimum


def test_osqp_solves_qps_of_a_large_sparse_model():
    result = problems.get("chained_lq", 1000).solve()
    assert result.success and result.fun == pytest.approx(-999 * 2**0.5, rel=1e-9)
    assert result.qp_counts["osqp"] > sum(result.qp_counts.values()) / 2


@pytest.mark.parametrize(("method", "size", "fallback"), [("auto", 1000, "piqp"), ("nqsn", 5, "nnls")])
def test_a_wrong_answer_from_osqp_is_caught(monkeypatch, method, size, fallback):
    solve = Workspace.run

    def wrong(*arguments):
        found = solve(*arguments)
        return found and (np.nan * found[0], 0 * found[1], found[2])

    monkeypatch.setattr(Workspace, "run", wrong)
    result = problems.get("chained_lq", size).solve(method=method)
    assert result.success and result.fun == pytest.approx((1 - size) * 2**0.5)
    assert fallback in result.qp_counts and "osqp" not in result.qp_counts


def test_a_wrong_answer_from_piqp_is_caught_and_counted(monkeypatch):
    solve = libraries.by_piqp

    def wrong(*arguments):
        found = solve(*arguments)
        return found._replace(x=found.x + 0.3, converged=False)

    monkeypatch.setattr(libraries, "by_piqp", wrong)
    problem, optimum = l1_fit(30, 4)
    outcome = outcome_of(problem)
    assert outcome.result.success and outcome.result.fun == pytest.approx(optimum, rel=1e-9)
    assert "piqp" not in outcome.result.qp_counts and outcome.failures == {"piqp": 1}


def test_a_library_that_wrongly_claims_convergence_earns_no_success(monkeypatch):
    solve = libraries.by_piqp
    monkeypatch.setattr(libraries, "by_piqp", lambda *a: (found := solve(*a))._replace(x=found.x / 2))
    problem, optimum = l1_fit(30, 4)
    result = problem.solve()
    assert not result.success or result.fun == pytest.approx(optimum, rel=1e-8)
    assert result.nit > 1


def test_a_newton_method_that_gets_nowhere_hands_over_within_its_budget(monkeypatch):
    spent, solve = [], newton.solve_by_newton

    def recorded(qp, start, check_time, longest, budget):
        answer, work = solve(qp, start, check_time, longest, budget)
        spent.append(work / budget)
        return answer, work

    monkeypatch.setattr(newton, "GROWTH", 0.0)
    monkeypatch.setattr(newton, "PATIENCE", np.inf)
    monkeypatch.setattr(newton, "solve_by_newton", recorded)
    problem, optimum = l1_fit(1000, 50)
    outcome = outcome_of(problem)
    assert outcome.result.fun == pytest.approx(optimum, rel=1e-9) and outcome.result.qp_counts == {"piqp": 1}
    assert len(spent) == 1 and 1 <= spent[0] < 1.2 and not outcome.failures


def test_piqp_takes_nothing_that_it_could_not_soon_finish(monkeypatch):
    monkeypatch.setattr(solvers, "LONGEST", 0.0)
    problem, optimum = l1_fit(30, 4)
    result = problem.solve()
    assert result.qp_counts == {"clarabel": 1} and result.fun == pytest.approx(optimum, rel=1e-9)


def test_an_ill_posed_fit_goes_to_the_libraries_in_its_low_rank():
    t = np.linspace(0, 1, 400)
    kernel = np.exp(-(np.subtract.outer(t, t) ** 2))
    x, b = lo.Variable(400, bounds=(0, 1)), kernel @ np.sin(9 * t) + 0.1 * np.cos(20 * t)
    result = lo.Problem(lo.Minimize(lo.norm_inf(kernel @ x - b) + lo.sum(x) / 10)).solve()
    rows = np.block([[kernel, -np.ones((400, 1))], [-kernel, -np.ones((400, 1))]])
    best = linprog([0.1] * 400 + [1], rows, np.append(b, -b), bounds=[(0, 1)] * 400 + [(0, None)]).fun
    assert result.optimality == "global" and result.fun == pytest.approx(best, rel=1e-7)
    assert result.qp_counts == {"piqp": 1}


def test_the_first_releases_name_for_a_solver_still_reads():
    assert l1_fit(30, 4)[0].solve().qp_counts["dense"] == 0


def test_a_tall_dense_fit_is_solved_once_by_the_newton_method():
    problem, optimum = l1_fit(3000, 40)
    result = problem.solve()
    assert result.optimality == "global" and result.fun == pytest.approx(optimum, rel=1e-9)
    assert result.qp_counts == {"newton": 1}


def test_a_model_too_large_to_linearise_is_sampled_or_refused(monkeypatch):
    monkeypatch.setattr(structure, "MAX_ENTRIES", 10)
    problem, optimum = l1_fit(30, 4)
    result = problem.solve()
    assert result.success and result.fun == pytest.approx(optimum) and result.nit > 10
    with pytest.raises(lo.ModelError, match="too large"):
        lo.Problem(problem.objective, [lo.norm1(problem.variables()[0]) <= 1]).solve()


def test_a_solve_after_a_small_change_starts_from_the_last_multipliers(monkeypatch):
    random, steps, solve = np.random.default_rng(0), [], NewtonSystems.solve
    monkeypatch.setattr(NewtonSystems, "solve", lambda *a: steps.append(1) or solve(*a))
    A, b = random.standard_normal((150, 600)), random.standard_normal(150)
    x, weight = lo.Variable(600), lo.Parameter(value=20.0)
    problem = lo.Problem(lo.Minimize(lo.sum_squares(A @ x - b) / 2 + weight * lo.norm1(x)))
    problem.solve()
    cold, weight.value = len(steps), 19.8
    assert problem.solve().optimality == "global" and 0 < len(steps) - cold < cold / 2
    slope, used = (b - A @ x.value) @ A, np.abs(x.value) > 1e-7
    assert np.abs(slope).max() <= 19.8 + 1e-5
    assert slope[used] == pytest.approx(19.8 * np.sign(x.value[used]), abs=1e-5)


def test_a_breakdown_of_clarabel_is_a_failed_route(monkeypatch):
    class PanicException(BaseException):
        """Rust's panics reach Python under this name, and are no Exception."""

    class Broken:
        def __init__(self, *_):
            self.set_termination_callback = lambda _: None

        def solve(self):
            raise PanicException("Eigval error")

    monkeypatch.setattr(clarabel, "DefaultSolver", Broken)
    x = lo.Variable(2)
    outcome = outcome_of(lo.Problem(lo.Minimize(lo.norm(x - 1) + 2 * lo.norm(x))), qp_solver="clarabel")
    assert outcome.result.fun == pytest.approx(2**0.5) and outcome.result.success
    assert outcome.failures["clarabel"]
