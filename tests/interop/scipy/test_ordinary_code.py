"""Everyday Python keeps its formula, and a formula that is not said to be partial is right everywhere."""

from __future__ import annotations

import abc
import argparse
import contextlib
import copy
import datetime
import enum
import functools
import heapq
import itertools
import logging
import math
import operator
import os
import random
import statistics
import subprocess
import sys
import time
import types
from collections import OrderedDict, UserDict, defaultdict, deque, namedtuple
from dataclasses import dataclass, field, make_dataclass, replace
from pathlib import Path
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import integrate, optimize, sparse, stats
from scipy.interpolate import CubicSpline

import lipopt as lo
from lipopt.interop.scipy._tracing import Trace, Untraceable

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((70, 3)), RNG.standard_normal(70)
WORK, SPARSE, NORMAL = np.zeros(70), sparse.csr_array(A), stats.norm(0, 2)
DAYS = pd.DataFrame({"y": B, "kind": ["a", "b"] * 35}, pd.date_range("2020-01-01", periods=70))
SETTINGS = types.ModuleType("settings")
SETTINGS.rebate = 0.0
LOG = logging.getLogger(__name__)
REBATE = 0.0
WHOLE, PARTIAL, REFUSED = {}, {}, {}
Site = namedtuple("Site", "east north")
Made = make_dataclass("Made", ["size"])


def listed_in(table):
    return lambda function: table.setdefault(function.__name__, function)


whole, partial, refused = map(listed_in, (WHOLE, PARTIAL, REFUSED))


class Loss(abc.ABC, Generic[TypeVar("T")]):
    __data = B

    def __init__(self, weight):
        self.__weight, self.folder, self.started = weight, Path("runs"), datetime.datetime(2020, 1, 1)

    @abc.abstractmethod
    def term(self, r): ...

    def __call__(self, x):
        total: float = 0.0
        for d in self.__data:
            if x[0] > d:
                gap: float = x[0] - d
                total += self.__weight * self.term(gap)
            else:
                total += self.__half(d - x[0])
        return total

    @staticmethod
    def __half(r):
        return r / 2

    @functools.cached_property
    def scale(self):
        return math.sqrt(self.__weight)


class Scaled(Loss):
    def __init__(self):
        super().__init__(2.0)

    def term(self, r):
        return self.scale * r

    def __call__(self, x):
        if x[1] > 0:  # noqa: SIM108
            total = super().__call__(x) + x[1]
        else:
            total = super().__call__(x)
        return total


class Kind(enum.Enum):
    UNDER, OVER = 1, 2


class Fuel(enum.Enum):
    COAL, GAS = 1.0, 2.0

    @property
    def price(self):
        return 3 * self.value


class Priced(Protocol):
    def price(self, use): ...


class Tariff(NamedTuple):
    free: float
    rate: float = 2.0

    def price(self, use):
        return self.rate * max(use - self.free, 0)


@dataclass(frozen=True, slots=True)
class Vector:
    a: float
    b: float

    def __sub__(self, other):
        return Vector(self.a - other.a, self.b - other.b)

    def __abs__(self):
        return math.hypot(self.a, self.b)

    @classmethod
    def of(cls, x):
        return cls(*x[:2])


@dataclass
class Tank(Priced):
    level: float = 0.0
    spills: list[float] = field(default_factory=list)

    def pour(self, amount):
        self.level += amount
        return self.level

    @property
    def excess(self):
        return self.level - 1 if self.level > 1 else 0.0


class Bag(dict):
    __getattr__ = dict.__getitem__


class Weights(list):
    def __init__(self, entries, scale):
        super().__init__(entries)
        self.scale = scale


class Rejected(ValueError):
    pass


TANKS, PRICES = [Tank() for _ in range(40)], {Kind.UNDER: Tariff(0.2), Kind.OVER: Tariff(1, 3)}
RATES, LAYERS = {"a": 1.0, "b": 2.0}.values(), UserDict(a=2.0)
OPTIONS, NEAR = Bag(rate=2.0), {Vector(0, 1): 2.0}


@functools.cache
def table(n):
    return np.linspace(0, 1, n)


@contextlib.contextmanager
def timed(name):
    start = time.perf_counter()
    yield
    LOG.debug("%s took %.1f s", name, time.perf_counter() - start)


@whole
def objects_with_operators(x):
    here = replace(Vector.of(x), b=x[2])
    return sum(w * abs(here - site) for site, w in NEAR.items()) + abs(Made(x[0]).size) * OPTIONS.rate


@whole
def annotated(x: np.ndarray) -> float:
    def gap(a: float | None, b: list[Site]) -> Vector:
        return a - b

    return sum(gap(x[0], d) if x[0] > d else 0 for d in B)


@whole
def enums_and_match(x):
    total = 0
    for kind, tariff in PRICES.items():
        match kind:
            case Kind.UNDER:
                total += tariff.price(x[0]) * kind.value
            case _:
                total += tariff._replace(rate=1).price(Site(*x[1:]).north)
    return total


@whole
def generators_and_contexts(x):
    def residuals():
        yield from A @ x - B

    with timed("loss"), np.errstate(all="ignore"):
        return functools.reduce(operator.add, map(abs, itertools.islice(residuals(), 9))) + table(3) @ x


@whole
def containers(x):
    sums, queue, heap = defaultdict(float), deque([0.0], maxlen=2), [3, 1]
    heapq.heapify(heap)
    for key, value in OrderedDict(zip("aba", x)).items():
        sums[key] += abs(value)
        if value > 0:
            queue.append(value)
        else:
            queue.append(0)
    return sums["a"] + sum(queue) * heap[0] * statistics.mean([1, 2])


@whole
def work_array(x):
    np.matmul(A, x, out=WORK)
    WORK[:] -= B
    return np.abs(WORK).sum()


@whole
def scaled_under_a_mask(x):
    r = A @ x - B
    r[r < 0] *= -2
    return r.sum()


@whole
def seeded(x):
    np.random.seed(0)  # noqa: NPY002
    draws = np.random.default_rng(1).normal(size=3) + np.random.rand(3) + random.Random(2).random()  # noqa: NPY002
    return np.abs(x - draws - NORMAL.rvs(3, random_state=4)).sum()


@whole
def tank_in_a_long_list(x):
    tanks = copy.deepcopy(TANKS)
    for i in range(3):
        if x[i] > 0:  # noqa: SIM108
            level = tanks[35].pour(x[i])
        else:
            level = 0
    return tanks[35].excess + level


@whole
def users_tank(x):
    TANKS[39].level = 0.0
    if x[0] > 0:
        TANKS[39].pour(x[0])
    return TANKS[39].level


@whole
def global_variable(x):
    global REBATE
    REBATE = 0.0
    if x[0] > 0:
        REBATE = x[0]
    return x[1] - REBATE


@whole
def module_and_class_attributes(x):
    Tank.rebate = SETTINGS.rebate = 0.0
    if x[0] > 0:
        Tank.rebate, SETTINGS.rebate = x[0], 2 * x[0]
    return Tank.rebate + SETTINGS.rebate


@whole
def closure_variable(x):
    total = 0.0

    def charge(amount):
        nonlocal total
        total += amount
        return amount

    last = charge(x[0]) if x[0] > 0 else 0
    if x[1] > 0:
        list(map(charge, [x[1]]))
    return total + last


@whole
def views_and_aliases(x):
    grid, parts = np.zeros((2, 2)), {"a": [0.0]}
    row, alias = grid[1], parts["a"]
    if x[0] > 0:
        row += x[0]
        alias[0] = x[0]
    if x[1] > 0:
        np.add(grid[0], x[1], out=grid[0])
    return grid.sum() + parts["a"][0]


@whole
def local_class_and_import(x):
    from math import fabs

    import numpy.linalg as la

    class Box:
        pass

    box = Box()
    if x[0] > 0:
        box.size = x[0]
    else:
        box.size = 0
    return fabs(box.size) + la.norm(x)


@functools.singledispatch
def size(item):
    return abs(item)


size.register(np.ndarray, lambda item: 2 * abs(item).sum())
size.register(Vector, lambda item: 3 * abs(item))


class Account:
    fee = 0.0


@whole
def default_of_a_class(x):
    account = Account()
    if x[0] > 0:
        account.fee = x[0]
    return account.fee


@whole
def update_at_a_computed_place(x):
    rows, places = [np.zeros(2), np.zeros(2)], iter([1, 0])
    rows[next(places)][1:] += x[1]
    if x[0] > 0:
        rows[int("0")] += x[0]
    return rows[0].sum() + 2 * rows[1].sum()


@whole
def cache_by_text(x):
    known = {}
    return sum(known.setdefault(str(entry), abs(entry)) for entry in x)


@whole
def try_that_catches_no_arithmetic(x):
    try:
        return {}["rate"] * x[0]
    except KeyError:
        return abs(x[0])
    finally:
        LOG.debug("done")


@whole
def pieces(x):
    r = A @ x
    own = np.piecewise(r, [B < 0], [lambda part: part - part.mean(), abs])
    return own.max() + np.piecewise(r, [r < 0, r > 1], [lambda v, k: -k * v, lambda v, k: v - 1], 3).sum()


ARGUMENTS, TOTAL, FIRST = argparse.Namespace(rate=2.0), operator.methodcaller("sum"), operator.itemgetter(0)
WHOLE |= {
    "dispatch": lambda x: size(x) + size(x[0]) + size(Vector.of(x)),
    "getters": lambda x: TOTAL(abs(x)) + FIRST(x) + operator.methodcaller("max", axis=0)(x),
    "types": lambda x: x[0] * (type(x) is np.ndarray) * (type(B.size) is int) + hasattr(x[0], "__len__"),
    "settings": lambda x: ARGUMENTS.rate * x[0] + sys.float_info.dig + len(os.getenv("LIPOPT_UNSET", "ab")),
    "bit_generator": lambda x: x @ np.random.Generator(np.random.PCG64(np.random.SeedSequence(1))).random(3),
    "inheritance": Scaled(),
    "sparse": lambda x: abs(SPARSE @ x - B).sum() + (SPARSE.T @ B) @ x + abs(sparse.eye(3) @ x).sum(),
    "linear_algebra": lambda x: abs(scipy.linalg.toeplitz(B[:3]) @ x + np.linalg.pinv(A) @ B).max(),
    "distributions": lambda x: abs(x[0] - NORMAL.ppf(0.9)) + stats.t.ppf(0.9, 4) * abs(x[1]),
    "spline_of_data": lambda x: abs(CubicSpline([0, 1, 2, 3], B[:4])(0.5) - x[0]) + np.poly1d([1, 2])(3),
    "trapezoid": lambda x: integrate.trapezoid(abs(A @ x)) + np.add.reduce(x) + np.maximum.accumulate(x)[1],
    "dates": lambda x: (
        (DAYS.y - x[0] * DAYS.index.month.to_numpy()).abs().sum()
        + DAYS.groupby("kind")["y"].mean()["a"] * x[1]
        + DAYS.loc[DAYS.kind.str.startswith("a"), "y"].rolling(2).mean().max()
        + sum(abs(row.y - x[2]) for row in DAYS.itertuples())
    ),
    "wrapped": np.errstate(all="ignore")(lambda x: sum(abs(x[0] - v) for v in RATES) + LAYERS["a"] * x[1]),
    "enum_with_code": lambda x: {Fuel.GAS: 2}[Fuel.GAS] * abs(x[0] - Fuel.COAL.price),
    "list_with_attributes": functools.partial(lambda w, x: w.scale * abs(x @ w), Weights([1, 2, 3], 2)),
    "needless_test_for_nan": lambda x: np.nan_to_num(abs(x / 2) + x**2).sum(),
    "rosen": optimize.rosen,
}


@partial
def caught_raise(x):
    def price(use):
        if use > 50:
            raise Rejected
        return abs(use)

    try:
        return price(x[0])
    except Rejected:
        return -1.0


@partial
def caught_domain_error(x):
    try:
        return -math.log(x[0] + 50)
    except ValueError:
        return -99.0


@partial
def suppressed(x):
    with contextlib.suppress(ValueError):
        return -math.log(x[0] + 50)
    return -99.0


@partial
def none_for_no_price(x):
    price = None if x[0] > 50 else abs(x[0])
    return -1.0 if price is None else price


@partial
def key_on_one_side(x):
    flags = {}
    if x[0] > 50:
        flags["far"] = True
    return abs(x[0]) + 0 * len(flags)


@partial
def value_for_nan(x):
    cost = -np.log(x[0] + 50)
    return cost if np.isfinite(cost) else -99.0


@partial
def exits(x):
    if x[0] > 50:
        sys.exit("diverged")
    return abs(x[0])


@partial
def infinity_for_no_price(x):
    price = np.inf if x[0] > 50 else abs(x[0])
    return -1.0 if price == np.inf else price


@partial
def nan_for_no_price(x):
    price = np.nan if x[0] > 50 else abs(x[0])
    return -1.0 if math.isnan(price) else price


@partial
def nan_passed_over(x):
    return np.nansum(-np.log(x + 50))


@partial
def identity_of_a_flag(x):
    is_far = True if x[0] > 50 else False  # noqa: SIM210
    return -1.0 if is_far is True else abs(x[0])


@partial
def key_from_a_chosen_text(x):
    zone = "far" if x[0] > 50 else "near"
    return abs(x[0]) + {"zone far": -99}.get(f"zone {zone}", 0)


class Forgiving:
    def __enter__(self):
        return self

    def __exit__(self, *error):
        return True


@partial
def swallowed(x):
    with Forgiving():
        return -math.log(x[0] + 50)
    return -99.0


@refused
def iterator_under_an_if(x):
    prices = iter([1.0, 2.0, 3.0])
    first = next(prices) * x[0] if x[0] > 0 else 0
    return first + next(prices)


@refused
def set_under_an_if(x):
    broken = set()
    if x[0] > 0:
        broken.add("first")
    return len(broken)


@refused
def array_of_data_under_an_if(x):
    prices = 2 * B
    if x[0] > 0:
        prices += 1
    return prices[0] * x[0]


@refused
def chosen_text(x):
    state = "hot" if x[0] > 0 else "cold"
    return x[0] if state == "hot" else 0


@refused
def chosen_object(x):
    return (TANKS[0] if x[0] > 0 else Tank(3.0)).level


def compare(function):
    x = lo.Variable(3)
    trace = Trace(function, x, (), math.inf)
    for x.value in 1.5 * np.random.default_rng(1).standard_normal((10, 3)):
        assert_allclose(trace.expression.value, function(x.value.copy()), rtol=1e-12, atol=1e-12)
    return trace


@pytest.mark.parametrize("name", WHOLE)
def test_a_whole_formula(name):
    assert compare(WHOLE[name]).dropped is None


@pytest.mark.parametrize("name", PARTIAL)
def test_a_partial_formula_is_never_global(name):
    assert compare(PARTIAL[name]).dropped
    result = optimize.minimize(PARTIAL[name], np.ones(3), method=lo.scipy_method, bounds=[(-9, 9)] * 3)
    assert result.success and result.optimality == "clarke" and "leaves out" in result.message


@pytest.mark.parametrize("name", REFUSED)
def test_what_an_if_cannot_merge_is_refused(name):
    with pytest.raises(Untraceable, match="An `if` on x"):
        compare(REFUSED[name])


HEAD = WORK[:3]


def written_through_another_name(x):
    WORK[:3] = x
    return abs(HEAD).sum()


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (written_through_another_name, "view"),
        (lambda x: np.outer(x, [1, 2, 3])[x > 0].sum(), "An index depends on x"),
        (lambda x: np.piecewise(x, [x < 0], [lambda v: v - v.mean()]).max(), "mixes entries"),
    ],
)
def test_what_would_give_a_false_formula_is_refused(function, cause):
    with pytest.raises(Untraceable, match=cause):
        compare(function)


def test_a_command_line_has_its_source():
    program = """
import lipopt as lo, scipy.optimize
def cost(x):
    total = 0
    for d in range(31):
        if x[0] > d: total += x[0] - d
        else: total += d - x[0]
    return total
result = scipy.optimize.minimize(cost, [0.5], method=lo.scipy_method)
print(round(result.fun, 9))
"""
    run = subprocess.run([sys.executable, "-W", "error", "-c", program, "-c"], capture_output=True, text=True)
    assert run.stdout == "240.0\n", run.stderr
