"""Timing calls that are too short to time once."""

import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.handwritten import Oracle
from benchmarks.plan import Row

ROUNDS, ROUND_SECONDS = 15, 0.01
MICROSECONDS = 1e6


def best_microseconds(*calls: Callable[[], Any]) -> list[float]:
    """The least time for one of each call. They take turns, so that a busy spell slows them alike."""
    counts = [1 + int(ROUND_SECONDS / min(timeit.repeat(call, number=1, repeat=3))) for call in calls]
    rounds = [
        [timeit.timeit(call, number=count) / count for call, count in zip(calls, counts)]
        for _ in range(ROUNDS)
    ]
    return (MICROSECONDS * np.min(rounds, axis=0)).tolist()


def compare_oracles(size: int, **oracles: Oracle) -> Row:
    """The times of two oracles at a random point, their ratio, and their answers' relative gap."""
    x = np.random.default_rng(1).standard_normal(size)
    first, second = oracles.values()
    times = best_microseconds(lambda: first(x), lambda: second(x))
    difference = max(np.abs(a - b).max() / (1 + np.abs(b).max()) for a, b in zip(first(x), second(x)))
    return {f"{name} µs": time for name, time in zip(oracles, times)} | {
        "ratio": times[0] / times[1],
        "difference": float(difference),
    }
