"""Models written as Python loops over scalars, beside their array forms."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

import lipopt as lo
from benchmarks.model import Array
from benchmarks.plan import Job, Measurement, Row, Section, Settings
from benchmarks.tables import noted_table
from benchmarks.timing import MICROSECONDS, compare_oracles

TERMS, QUICK_TERMS = (1000, 3000, 10_000, 30_000), (100, 300)
WARM_UP_TERMS = 10
NOTE = (
    "`size` is the number of terms. Compiling includes the first evaluation. `µs per term` is building and "
    "compiling, and is level if they take linear time. `ratio` is one evaluation of the loop form over one "
    "of the array form, and `difference` is the largest relative difference of their answers."
)


def chain_loop(terms: int, looped: bool) -> lo.Expression:
    """chained_lq, on the entries of one vector."""

    def term(a: lo.Expression, b: lo.Expression) -> lo.Expression:
        return lo.maximum(-a - b, -a - b + a**2 + b**2 - 1)

    x = lo.Variable(terms + 1)
    return (
        lo.as_expression(sum(term(x[i], x[i + 1]) for i in range(terms)))
        if looped
        else lo.sum(term(x[:-1], x[1:]))
    )


def fit_loop(terms: int, looped: bool) -> lo.Expression:
    """A robust fit of a parabola, with scalar variables and each term's own data."""

    def term(t: Array, y: Array) -> lo.Expression:
        return abs(a * t**2 + b * t + c - y)

    a, b, c = lo.Variable(), lo.Variable(), lo.Variable()
    data = np.random.default_rng(0).standard_normal((2, terms))
    return lo.as_expression(sum(map(term, *data))) if looped else lo.sum(term(*data))


LOOPS = {model.__name__: model for model in (chain_loop, fit_loop)}


def _measure(model: Callable[[int, bool], lo.Expression], terms: int) -> list[Row]:
    started = time.perf_counter()
    expression = model(terms, True)
    built = time.perf_counter()
    oracle = lo.compile(expression)
    oracle(np.ones(oracle.size))
    compiled = time.perf_counter()
    times = {
        "build seconds": built - started,
        "compile seconds": compiled - built,
        "µs per term": MICROSECONDS * (compiled - started) / terms,
    }
    return [times | compare_oracles(oracle.size, loop=oracle, array=lo.compile(model(terms, False)))]


def _prepare(name: str, terms: int) -> Measurement:
    _measure(LOOPS[name], WARM_UP_TERMS)
    return partial(_measure, LOOPS[name], terms)


def section(settings: Settings) -> Section:
    jobs = [
        Job({"problem": name, "size": terms}, partial(_prepare, name, terms))
        for name in settings.among(LOOPS)
        for terms in settings.sizes_or(TERMS, QUICK_TERMS)
    ]
    return Section("scaling_loops", "Loop models", jobs, partial(noted_table, NOTE))
