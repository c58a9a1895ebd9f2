"""A solve with its private record, which counts the routes that failed."""

import time

import numpy as np

from lipopt.solvers.options import Options
from lipopt.solvers.run import run


def outcome_of(problem, **options):
    x0 = [np.zeros(x.size) if x.value is None else np.ravel(x.value) for x in problem.variables()]
    return run(problem._lowered.task(), np.concatenate(x0), Options(**options), time.perf_counter())
