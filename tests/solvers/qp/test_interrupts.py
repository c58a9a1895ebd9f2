"""Real signals around OSQP, each case in a process of its own."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")

AFTER_THREADS = """
import signal
from concurrent.futures import ThreadPoolExecutor
from lipopt import problems

with ThreadPoolExecutor(4) as pool:
    result = problems.get("chained_lq", 2000).solve(starts=8, executor=pool)
try:
    signal.raise_signal(signal.SIGINT)
except KeyboardInterrupt:
    print("heard", "osqp" in result.runs[0].qp_counts)
"""

INSIDE_OSQP = """
import os, signal, subprocess
import numpy as np, osqp
from scipy import sparse
from lipopt.solvers.qp.interrupts import run_osqp

signal.signal(signal.SIGINT, lambda *_: print("heard True"))
solver, random = osqp.OSQP(), np.random.default_rng(0)
rows = sparse.csc_matrix(random.standard_normal((200, 100)))
endless = {"max_iter": 10**9, "check_termination": 0, "verbose": False}
solver.setup(sparse.eye(100, format="csc"), np.ones(100), rows, -np.ones(200), np.ones(200), **endless)
with subprocess.Popen(["sh", "-c", f"sleep 1; kill -INT {os.getpid()}"]):
    run_osqp(solver._solver)
"""


@pytest.mark.parametrize("script", [AFTER_THREADS, INSIDE_OSQP], ids=["after threads", "inside OSQP"])
def test_the_users_handler_hears_the_signal_and_nothing_else_is_printed(script):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT, timeout=120
    )
    assert (done.stdout, done.stderr) == ("heard True\n", "")
