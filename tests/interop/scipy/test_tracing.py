"""Plain code becomes a formula that has its values everywhere, or is refused with its line and a mend."""

import functools
import math
import struct
import sys
from dataclasses import dataclass
from math import exp, sqrt

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy import zeros
from numpy.testing import assert_allclose
from scipy import optimize, signal, sparse, spatial, special, stats
from scipy.interpolate import CubicSpline, interp1d
from scipy.optimize import OptimizeWarning
from scipy.spatial.distance import cdist, cityblock, pdist, squareform

import lipopt as lo
from lipopt.interop.scipy._tracing import Trace

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
A, B, T = RNG.standard_normal((12, 4)), RNG.standard_normal(12), np.linspace(0, 1, 12)
GAPPY = np.where(np.arange(12) % 5 == 2, np.nan, B)
SITES = RNG.standard_normal((7, 2))
FRAME = pd.DataFrame({"t": T, "y": GAPPY, "kind": list("abc") * 4}, index=list("abcdefghijkl"))
RETURNS = pd.DataFrame(A / 10, columns=list("wxyz"))
CURVE = interp1d([-9, 0, 1, 9], [3, 0, 2, 3])
LINE = interp1d([-1, 0, 1], [3, 0, 2], fill_value="extrapolate")
SPLINE = CubicSpline([-2, -1, 0, 1, 3], [1, 3, 0, 2, 1])
CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


@case
def filled_zeros(x):
    level = np.zeros(13)
    for t in range(12):
        level[t + 1] = min(max(level[t] + x[t % 4] - B[t], 0), 2)
    return level


@case
def filled_rows_and_views(x):
    states = zeros((5, 2))
    states[0] = x[:2]
    for t in range(4):
        states[t + 1, :] = np.clip(A[:2, :2] @ states[t] + x[2:], -1, 1)
    first = states[:, 0]
    first[1:] *= 2
    return states.T


@case
def filled_after_arithmetic(x):
    a, b, c, d = np.ones(4) * 3, B.copy(), np.full(3, np.nan), np.empty_like(x)
    a[1] += x[0]
    b[::3] -= x
    c[0], c[1:] = 1, x[1]
    d[:] = abs(x)
    return np.r_[a, b, c, d, 1.0]


@case
def changes_its_argument(x):
    x -= 1
    x[0] = 3
    x /= np.abs(x).sum()
    return x


@case
def masks(x):
    r = A @ x - B
    kept = r.copy()
    kept[kept < 0] = 0
    kept[r > 1] = 2 * r[r > 1] - 1
    return kept.sum() + (r[r < 0] ** 2).sum() + np.sum(r[B > 0])


@case
def masked_data(x):
    model, early = np.zeros_like(T), x[0] > T
    model[early] = x[1] * T[early]
    model[~early] = x[1] * x[0] + x[2] * (T[~early] - x[0])
    np.clip(model, -1, 1, out=model)
    return model


@case
def battery(x):
    charge, out, bill = 1.0, [], 0
    for t in range(12):
        flow = x[t % 4] + B[t]
        charge += 0.9 * flow if flow > 0 else flow / 0.9
        if charge > 2:
            charge = 2
        elif charge < 0:
            bill -= 3 * charge
            charge = 0
        out.append(charge)
    return np.array([*out, bill])


@case
def assigns_on_both_sides(x):
    stock, short, log = np.zeros(9), [], {"cost": 0.0}
    for t in range(8):
        have = stock[t] + x[t % 4]
        if have >= B[t]:
            stock[t + 1] = have - B[t]
            short.append(0)
        else:
            missing = B[t] - have
            short.append(missing)
            log["cost"] += missing**2
    return stock.sum() + sum(short) + log["cost"]


def tariff(use, *, rate=2):
    if use <= 0:
        return 0.0
    if use < 1:
        return use
    return 1 + rate * (use - 1)


@case
def early_returns(x):
    return sum(tariff(r) for r in A @ x) + np.vectorize(tariff)(A @ x - B).sum()


@case
def skips_with_continue(x):
    total = 0
    for r in A @ x - B:
        if -0.5 <= r <= 0.5:
            continue
        total += abs(r) - 0.5
    return total


@case
def running_minimum(x):
    total = 0.0
    for site in SITES:
        best, other = float("inf"), math.inf
        for depot in x.reshape(2, 2):
            distance = math.hypot(site[0] - depot[0], site[1] - depot[1])
            if distance < best:
                best = distance
            other = min(other, math.dist(site, depot))
        total += best + other
    return total


@case
def guards(x):
    if not isinstance(x, np.ndarray) or x.ndim != 1:
        raise TypeError("x must be a vector")
    assert np.all(x > -50)
    if np.any(x > 50) or any(v < -40 for v in x):
        return np.inf
    loss = np.abs(A @ x - B).mean()
    print(f"{loss:.3f}", end="")
    return 1e10 if np.isnan(loss) else loss


@dataclass
class Tank:
    size: float
    level: float = 0.0

    def pour(self, amount):
        self.level = max(0.0, self.level + amount)
        if self.level > self.size:
            self.level = self.size
        return self.level


class Plant:
    def __init__(self):
        self.data = B

    def loss(self, x):
        tank = Tank(1.5)
        return sum(math.fabs(tank.pour(x[t % 4]) - b) for t, b in enumerate(self.data))

    __call__ = loss


@case
def nested_functions(x):
    import math as inner

    def soft(r):
        if abs(r) < 1:
            return r * r / 2
        return abs(r) - 0.5

    return inner.fsum([soft(r) for r in A @ x - B])


def decorated(function):
    @functools.wraps(function)
    def wrapper(*args):
        wrapper.calls += 1
        return float(function(*args))

    wrapper.calls = 0
    return wrapper


@case
def degree_days(x):
    model = x[0] + x[1] * (x[2] - FRAME.t).clip(lower=0) + FRAME["t"].clip(upper=x[3])
    return (FRAME.y - model).abs().mean()


@case
def portfolio(x):
    daily = (RETURNS * x).sum(axis=1)
    wealth = (1 + RETURNS @ x).cumprod()
    drawdown = (wealth / wealth.cummax() - 1).min()
    return daily.std() - drawdown + RETURNS.dot(x).quantile(0.2) + x @ RETURNS.cov() @ x + np.mean(daily)


@case
def new_column(x):
    frame = FRAME.copy()
    frame["model"] = x[0] + x[1] * frame.t
    frame["error"] = (frame["y"] - frame["model"]).abs()
    return frame["error"].mean() + np.maximum(frame.model, 0).sum()


CASES |= {
    "asarray": lambda x: np.maximum(np.asarray(x, dtype=float), 0).sum() + np.array(x).max(),
    "lists": lambda x: np.max([x[0], x[1] ** 2, 1]) + np.mean([abs(x), x]) + np.abs([x[2], -1]).sum(),
    "joined": lambda x: np.concatenate(([0], x, [x[0]])) + np.append(x, [1, 2]) + np.hstack([1, x, 2]),
    "builtins": lambda x: max(x) + min(x[0], x[1], 0.2) + sum(x) + sorted(x)[1] + max(map(abs, x)),
    "casts": lambda x: float(x[0]) + np.float64(x[1]) + x.astype(float).tolist()[2] + x[3].item(),
    "math": lambda x: exp(x[0]) + sqrt(1 + x[1] ** 2) + math.log(2 + math.sin(x[2]), 2) + math.atan(x[3]),
    "dot": lambda x: A.dot(x) + np.dot(A, x) + sparse.csr_array(A) @ x + sparse.csr_matrix(A) * x,
    "steps": lambda x: (
        (r := A @ x - B) * (0.3 - (r < 0)) + (r > 0) * r + np.sign(r) * np.maximum(abs(r) - 1, 0)
    ),
    "counts": lambda x: np.mean(A @ x < 0) + ((A @ x > 0) & (A @ x < 1)).astype(int).sum(),
    "select": lambda x: np.select([x < 0, x < 1], [-x, x**2], 1) + np.piecewise(x, [x < 0], [0, lambda v: v]),
    "nan": lambda x: np.nanmean(np.abs(GAPPY - A @ x)) + np.nansum(np.diff(GAPPY * x[0])),
    "nan_masked": lambda x: (GAPPY - A @ x)[~np.isnan(GAPPY)].max() + np.nan_to_num(GAPPY * x[1]).sum(),
    "cdist": lambda x: cdist(SITES, x.reshape(2, 2)).min(axis=1) + cdist([x[:2]], SITES, "cityblock")[0],
    "pdist": lambda x: squareform(pdist(np.vstack([SITES[:2], x.reshape(-1, 2)]), metric="chebyshev")),
    "distances": lambda x: cityblock(x, A[0]) + spatial.distance.euclidean(x, A[1]) + scipy.linalg.norm(x, 1),
    "special": lambda x: special.logsumexp(A @ x) + special.softmax(x)[0],
    "interp1d": lambda x: CURVE(x) + LINE(x[0]) + SPLINE(x),
    "normal": lambda x: -stats.norm.logpdf(B, x[0], 1 + x[1] ** 2).sum() + stats.norm.pdf(x[2]),
    "filters": lambda x: (
        signal.lfilter(x[:2], [2, x[2] / 9], B).sum() + abs(signal.freqz(x, worN=5, fs=8)[1])
    ),
    "filtered_sum": lambda x: sum(r**2 for r in A @ x if r > 0) + np.count_nonzero(A @ x > 1),
    "polynomial": lambda x: abs(np.polynomial.polynomial.polyval(T, x)).max(),
    "eigenvalues": lambda x: (
        max(np.linalg.eigvals(A[:2, :2] + x.reshape(2, 2)).real)
        + x[0] * abs(np.linalg.eigvals(np.diag(x) + 1)).max()
    ),
    "types": lambda x: (
        x[0] * np.finfo(float).eps
        + isinstance(FRAME.t, pd.Series) * FRAME.t.astype(float).sum() * x[1]
        + pd.Series(np.ones(3)).ewm(2).mean().sum()
    ),
    "method": Plant().loss,
    "instance": Plant(),
    "partial": functools.partial(lambda scale, x: scale * max(x[0], 0), 2),
    "decorated": decorated(lambda x: max(x[0], x[1])),
    "rolling": lambda x: (FRAME.y * x[0] + x[1]).rolling(2).mean().diff().abs().sum(),
    "groups": lambda x: (FRAME.y - x[0]).abs().groupby(FRAME.kind).mean().max(),
    "aligned": lambda x: (FRAME.y.sort_values() * x[0] - (FRAME.t + x[1]).iloc[2:]).pow(2).sum(),
    "series": lambda x: (RETURNS * pd.Series(x, index=list("zyxw"))).sum(axis=1).values,
    "pandas_masks": lambda x: (
        (r := FRAME.y - x[0]).where(r > 0, 0).sum() + r[r < 0].sum() + r.fillna(1).max()
    ),
    "pandas_apply": lambda x: (
        (FRAME.t - x[0]).apply(tariff).sum() + FRAME.t.apply(lambda t: max(t, x[1])).sum()
    ),
    "pandas_ufuncs": lambda x: (
        np.sum(np.abs(FRAME.y - np.exp(FRAME.t * x[0]))) + np.maximum(FRAME.y, x[1]).sum()
    ),
}


def traced(fun):
    x = lo.Variable(4)
    return x, Trace(fun, x, (), math.inf)


@pytest.mark.parametrize("name", CASES)
def test_the_formula_has_the_values_of_the_function(name):
    x, trace = traced(CASES[name])
    for point in 1.5 * np.random.default_rng(1).standard_normal((12, 4)):
        x.value = point
        assert_allclose(trace.expression.value, np.ravel(CASES[name](point.copy())), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("name", ["running_minimum", "method"])
def test_an_if_whose_sides_meet_is_a_maximum_or_a_minimum(name):
    assert not traced(CASES[name])[1].chooses


def test_a_function_without_source_is_still_followed():
    namespace = {"math": math}
    exec(
        "def f(x):\n if x[0] > 1:\n  return x[0] - 1\n return max(math.exp(x[1]), 1) * (1 - x[0])",
        namespace,
    )
    x, trace = traced(namespace["f"])
    for x.value in ([2, 0, 0, 0], [0, 1, 0, 0], [-1, -1, 0, 0]):
        assert trace.expression.value == pytest.approx(namespace["f"](x.value))


def test_a_file_that_was_edited_after_its_import_is_not_run(tmp_path):
    path, namespace = tmp_path / "model.py", {}
    exec(compile("def f(x):\n    return abs(x[0] - 1)\n", str(path), "exec"), namespace)
    path.write_text("def f(x):\n    return abs(x[0] - 2)\n")
    x, trace = traced(namespace["f"])
    x.value = np.zeros(4)
    assert trace.expression.value == 1


def minimize(fun, x0=(3.0, 4.0), **keywords):
    return optimize.minimize(fun, x0, method=lo.scipy_method, **keywords)


def test_a_history_holds_real_numbers_only():
    history, latest = [], {}

    def cost(x):
        latest["x"] = x
        history.append((x.copy(), value := abs(x[0] - 1) + abs(x[1])))
        return value if x[0] > -100 else 1e9

    assert minimize(cost).success
    assert all(type(x) is np.ndarray and isinstance(value, float) for x, value in history)
    assert type(latest["x"]) is np.ndarray


def test_a_guard_that_raises_does_not_spoil_the_trace():
    def cost(x):
        if np.abs(x - 3).max() > 1.05:
            raise ValueError("out of range")
        return np.abs(x - 3.1).sum()

    assert_allclose(minimize(cost).x, 3.1, atol=1e-9)


def test_other_libraries_are_left_as_they_are():
    seen, profiler = set(), sys.getprofile()
    sys.setprofile(lambda *event: seen.add((np.zeros, math.exp)))
    try:
        traced(lambda x: np.zeros(4) + math.exp(x[0]))
    finally:
        sys.setprofile(profiler)
    assert set(seen) == {(zeros, exp)}


def test_single_precision_is_traced_and_reported_as_it_is():
    single, target = A.astype(np.float32), B.astype(np.float32)

    def loss(x):
        return float(np.abs(single @ x.astype(np.float32) - target).mean())

    result, exact = minimize(loss, np.ones(4)), minimize(lambda x: np.abs(A @ x - B).mean(), np.ones(4))
    assert result.success and result.fun == loss(result.x) == pytest.approx(exact.fun, rel=1e-6)


def packed(x):
    first = struct.unpack("d", struct.pack("d", x[0]))[0]
    return abs(first - 1) + abs(x[1] + 2)


def iterated(x):
    root = 1.0
    while abs(root**2 - 1 - (x[0] - 1) ** 2) > 1e-13 * root**2:
        root = (root + (1 + (x[0] - 1) ** 2) / root) / 2
    return root + abs(x[1] + 2)


def looked_up(x):
    nearest = [1.0, 50.0][int(abs(x[0]) / 100)]
    return abs(x[0] - nearest) + abs(x[1] + 2)


@pytest.mark.parametrize(
    ("fun", "line", "mend"),
    [
        (packed, "struct.unpack", "NumPy's functions"),
        (iterated, "while abs", "fixed length"),
        (looked_up, "int(", "np.interp"),
    ],
)
def test_a_refusal_gives_the_line_and_a_mend(fun, line, mend):
    with pytest.warns(OptimizeWarning, match="could not be traced") as caught:
        result = minimize(fun)
    (warning,) = caught
    text = str(warning.message)
    assert warning.filename == __file__ and f"{__file__}, line " in text and line in text and mend in text
    assert result.success and "Finite differences" in result.message
    assert_allclose(result.x, [1, -2], atol=2e-3)


def test_no_stand_in_reaches_a_file(tmp_path):
    def cost(x):
        with open(tmp_path / "log", "a") as log:
            log.write(f"{x[0]} {x[1]}\n")
        return abs(x[0] - 1) + abs(x[1] + 2)

    with pytest.warns(OptimizeWarning, match="writes a file"):
        result = minimize(cost)
    assert np.loadtxt(tmp_path / "log").shape == (result.nfev, 2)


def test_a_false_trace_is_found_out():
    def cost(x):
        return np.abs(x - [1, -2] + (x.__class__ is not np.ndarray)).sum()

    with pytest.warns(OptimizeWarning, match="a real call gives"):
        assert_allclose(minimize(cost).x, [1, -2], atol=1e-5)


def test_a_trace_that_is_false_near_the_answer_alone_is_found_out():
    def cost(x):
        return np.abs(x).sum() + (3 * max(1 - x[0], 0) if x.__class__ is np.ndarray else 0)

    with pytest.warns(OptimizeWarning, match="a real call gives"):
        assert_allclose(minimize(cost, [300, 400], bounds=[(None, None)] * 2).x, [1, 0], atol=1e-4)


def random_block(rng, depth):
    """Lines that assign to numbers, an array, a list, a dict and an object, under nested conditions."""

    def term():
        return rng.choice(["a", "b", "x[t]", "B[t]", "out[t]", "log['s']", "kept[0]", "tank.level", "1", "0"])

    def value():
        forms = ["{} + {}", "{} - 0.5 * {}", "max({}, {})", "abs({}) * {}", "({0} if {0} > {1} else -{1})"]
        return rng.choice(forms).format(term(), term())

    lines = []
    for _ in range(rng.integers(1, 3)):
        if depth and rng.random() < 0.7:
            test = rng.choice(["{} > {} + 0.1", "{} <= {} - 0.2 and b < 1.1", "not -1.3 < {} - {} < 0.7"])
            for head in [f"if {test.format(term(), term())}:", "elif x[0] > 0.3:", "else:"][
                : rng.integers(1, 4)
            ]:
                lines += [head, *(" " + line for line in random_block(rng, depth - 1))]
        elif rng.random() < 0.2:
            lines.append(f"b = tanks[0].pour({value()})")
        else:
            target = rng.choice(["a", "b", "out[t + 1]", "log['s']", "kept[0]", "tank.level"])
            lines.append(f"{target} {rng.choice(['=', '+=', '-='])} {value()}")
    return lines


@pytest.mark.parametrize("seed", range(40))
def test_random_programs(seed, tmp_path):
    rng, namespace, path = (
        np.random.default_rng(seed),
        {"np": np, "B": B, "Tank": Tank},
        tmp_path / "program.py",
    )
    body = "\n  ".join([*random_block(rng, 2), "if a > 1.7: continue", *random_block(rng, 1)])
    path.write_text(
        "def f(x):\n a, b, out, log, kept = x[0], 0.5, np.zeros(5), {'s': 0}, [x[1]]\n"
        " tanks = [tank := Tank(1.5)]\n"
        f" for t in range(4):\n  {body}\n return [a, b, *out, log['s'], *kept, tank.level]\n"
    )
    exec(compile(path.read_text(), str(path), "exec"), namespace)
    x, trace = traced(namespace["f"])
    for x.value in rng.standard_normal((8, 4)):
        assert_allclose(trace.expression.value, namespace["f"](x.value.copy()), rtol=1e-9, atol=1e-9)
