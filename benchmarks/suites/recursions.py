"""Time loops: the compiled value and subgradient, beside the plain Python loop's value alone."""

import time
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

import lipopt as lo
from benchmarks.plan import Job, Measurement, Row, Section, Settings
from benchmarks.tables import noted_table
from benchmarks.timing import MICROSECONDS, best_microseconds

STEPS, QUICK_STEPS = (500, 2000, 8000), (100,)
WARM_UP_STEPS = 30
NOTE = (
    "`size` is the number of time steps. `ratio` is lipopt's value and subgradient over the value alone from "
    "the same loop on Python floats, or on NumPy arrays for `controller`. `tied ratio` is the same at a "
    "point where kinks tie exactly. Compiling includes the first evaluation, and `difference` is the largest "
    "relative difference of the values."
)
PLAIN = SimpleNamespace(maximum=max, minimum=min, clip=np.clip, norm1=lambda a: np.abs(a).sum())
ROTATION = 0.99 * np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]


def stock(m: Any, x: Any, data: list[float]) -> Any:
    """Orders against demand, with lost sales."""
    level, cost = 0.0, 0.0
    for order, demand in zip(x, data):
        left = level + order - demand
        level = m.maximum(left, 0.0)
        cost += 4.5 * level - 4 * left
    return cost


def battery(m: Any, x: Any, data: list[float]) -> Any:
    """A store with two limits, which is to follow a target."""
    level, cost = 0.0, 0.0
    for charge, target in zip(x, data):
        level = m.minimum(m.maximum(level + charge, 0.0), 3.0)
        cost += abs(level - target)
    return cost


def reservoir(m: Any, x: Any, data: list[float]) -> Any:
    """A simulation with three unknown coefficients."""
    level, cost, (drain, capacity, loss) = 0.0, 0.0, x
    for inflow in data:
        level = m.maximum(level + inflow - loss, 0.0)
        spill = m.maximum(level - capacity, 0.0)
        cost += abs(spill + 0.1 * drain * (level - spill) - 1)
        level = (level - spill) * (1 - 0.1 * drain)
    return cost


def controller(m: Any, x: Any, data: list[float]) -> Any:
    """Four states that saturate."""
    state, cost = np.zeros(4), 0.0
    for push in x:
        state = m.clip(ROTATION @ state + push, -1.0, 1.0)
        cost += m.norm1(state)
    return cost


MODELS = {model.__name__: model for model in (stock, battery, reservoir, controller)}


def _measure(model: Callable[[Any, Any, list[float]], Any], steps: int) -> list[Row]:
    rng = np.random.default_rng(0)
    size, data = 3 if model is reservoir else steps, rng.integers(0, 3, steps).astype(float).tolist()
    smooth, tied = rng.uniform(-1, 2, size), rng.integers(-1, 3, size).astype(float)
    if model is reservoir:
        smooth, tied = np.array([0.8, 2.3, 0.6]), np.array([1.0, 2.0, 1.0])
    started = time.perf_counter()
    expression = model(lo, lo.Variable(size), data)
    built = time.perf_counter()
    oracle = lo.compile(expression)
    oracle(smooth)
    row = {"build seconds": built - started, "compile seconds": time.perf_counter() - built}
    row["µs per step"] = MICROSECONDS * sum(row.values()) / steps
    difference = 0.0
    for prefix, x in (("", smooth), ("tied ", tied)):
        plain = partial(model, PLAIN, x.tolist(), data)
        ours, theirs = best_microseconds(partial(oracle, x), plain)
        row |= {f"{prefix}µs": ours, f"{prefix}ratio": ours / theirs}
        difference = max(difference, abs(oracle(x)[0] / plain() - 1))
    return [row | {"difference": difference}]


def _prepare(name: str, steps: int) -> Measurement:
    lo.compile(
        MODELS[name](lo, lo.Variable(3 if name == "reservoir" else WARM_UP_STEPS), [1.0] * WARM_UP_STEPS)
    )
    return partial(_measure, MODELS[name], steps)


def recursions(settings: Settings) -> list[Section]:
    """Time loops, compiled, beside the same loops in plain Python."""
    jobs = [
        Job({"problem": name, "size": steps}, partial(_prepare, name, steps))
        for name in settings.among(MODELS)
        for steps in settings.sizes_or(STEPS, QUICK_STEPS)
    ]
    return [Section("recursions", "Time loops", jobs, partial(noted_table, NOTE))]
