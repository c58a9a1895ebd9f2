"""Running PIQP and Clarabel, here or in a process of its own. That process runs this file alone.

Neither can be stopped during a factorisation, nor PIQP at any time. A process can be ended, so a long solve
goes to one.
"""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Generator
from typing import Any

import clarabel
import numpy as np
import piqp

TOLERANCE = 1e-11
MAX_ITERATIONS = 100
POLL = 0.05  # seconds between looks at the clock

Problem = dict[str, Any]
Found = tuple[Any, Any] | None  # the last point and its duals


def solve(problem: Problem, check_time: Callable[[], object] | None = None) -> Found:
    """By Clarabel if the problem has "cones", and else by PIQP."""
    return _by_clarabel(problem, check_time) if "cones" in problem else _by_piqp(problem)


def _by_piqp(problem: Problem) -> Found:
    solver = piqp.DenseSolver() if isinstance(problem["P"], np.ndarray) else piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = TOLERANCE
    settings.eps_duality_gap_abs = problem["gap"]
    settings.eps_rel = settings.eps_duality_gap_rel = TOLERANCE / 10
    settings.max_iter = MAX_ITERATIONS
    solver.setup(**{name: part for name, part in problem.items() if name != "gap"})
    solver.solve()
    result = solver.result
    return np.array(result.x), np.concatenate([result.y, result.z_u])


def _by_clarabel(problem: Problem, check_time: Callable[[], object] | None) -> Found:
    equalities, inequalities, *sizes = problem["cones"]
    cones = [
        clarabel.ZeroConeT(equalities),
        clarabel.NonnegativeConeT(inequalities),
        *map(clarabel.SecondOrderConeT, sizes),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, 1, MAX_ITERATIONS
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
    solver = clarabel.DefaultSolver(problem["P"], problem["c"], problem["A"], problem["b"], cones, settings)
    raised: list[BaseException] = []
    if check_time is not None:
        next(watcher := _watch(check_time, raised))
        solver.set_termination_callback(watcher.send)
    solution = solver.solve()
    if raised:
        raise raised[0]
    return np.array(solution.x), np.array(solution.z)


def _watch(check_time: Callable[[], object], raised: list[BaseException]) -> Generator[bool, Any, None]:
    """Answers whether to stop. Clarabel would print an exception from its callback, and go on.

    A waiting Ctrl-C is raised as soon as Python code runs. A generator resumes inside its `try`, where a
    function would have begun outside it.
    """
    try:
        while True:
            yield False
            check_time()
    except GeneratorExit:
        return
    except BaseException as error:
        raised.append(error)
    while True:
        yield True


def solve_apart(problem: Problem, check_time: Callable[[], object]) -> Found:
    """`solve`, ended at Ctrl-C or when `check_time` raises. If no process can start, it runs here."""
    if not sys.executable or getattr(sys, "frozen", False):
        return solve(problem, check_time)
    try:
        with tempfile.TemporaryFile() as question, tempfile.TemporaryFile() as answer:
            pickle.dump(problem, question, protocol=pickle.HIGHEST_PROTOCOL)
            question.seek(0)
            command = [sys.executable, "-P", __file__]  # -P: this folder's modules must not hide others
            process = subprocess.Popen(command, stdin=question, stdout=answer, stderr=subprocess.DEVNULL)
            try:
                while not _has_ended(process):
                    check_time()
            finally:
                process.kill()
                process.wait()
            if process.returncode <= 0:  # below zero, a signal ended it: most often for want of memory
                answer.seek(0)
                return None if process.returncode else pickle.load(answer)
    except (OSError, pickle.UnpicklingError):
        pass
    check_time()
    return solve(problem, check_time)


def _has_ended(process: "subprocess.Popen[bytes]") -> bool:
    try:
        process.wait(POLL)
    except subprocess.TimeoutExpired:
        return False
    return True


if __name__ == "__main__":
    pickle.dump(solve(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
