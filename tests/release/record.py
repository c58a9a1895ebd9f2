"""Records what a release promises: its public interface, and pickles with what they should do.

Run it once, with the release first on the path: `PYTHONPATH=<checkout> python tests/release/record.py <dir>`.
The tests run the same functions on today's code.
"""

import importlib
import inspect
import json
import pickle
import sys
import zipfile
from functools import singledispatch
from pathlib import Path

import cvxpy as cp
import numpy as np
import sympy
from scipy import sparse

import lipopt as lo
from lipopt import problems
from lipopt.interop.cvxpy import from_cvxpy

PACKAGES = ["lipopt.plot", "lipopt.problems", "lipopt.interop.cvxpy", "lipopt.interop.pyomo"]
NOT_CALLED_BY_USERS = (lo.Expression, lo.Subdifferential, Exception, str, list)
MACHINERY = {"__init__", "__new__", "__setattr__", "__delattr__", "__replace__"}
MACHINERY |= {"__reduce__", "__reduce_ex__", "__getstate__"}
A = np.array([[1.0, 2.0, -1.0], [0.5, -1.5, 2.0], [3.0, 0.25, 1.0], [-2.0, 1.0, 0.75]])
DENSE = (np.arange(130 * 16).reshape(130, 16) % 7 - 2.5) / 100
POINT = [0.3, -0.7, 1.1]


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed]


def members(kind):
    """The public attributes and the operators of a class, but for Python's own."""
    for base in kind.__mro__:
        if base.__module__ not in ("builtins", "enum"):
            for name, item in (
                dict.fromkeys(vars(base).get("__annotations__", ())) | dict(vars(base))
            ).items():
                is_hook = (
                    name.startswith(("__", "_repr_")) and inspect.isfunction(item) and name not in MACHINERY
                )
                if is_hook and name != "__call__":  # only Python calls it, so its parameters' names are free
                    yield name, None
                elif is_hook or not name.startswith("_"):
                    yield name, inspect.getattr_static(kind, name, None)


def described(item):
    if inspect.isclass(item):
        bases = [
            base.__name__
            for base in item.__mro__
            if base.__module__ == "builtins" or base.__name__ in lo.__all__
        ]
        return {"bases": bases} | (
            {} if issubclass(item, NOT_CALLED_BY_USERS) else {"parameters": parameters(item)}
        )
    if inspect.isfunction(item):
        return {"parameters": parameters(item)}
    if isinstance(item, property):
        return {"settable": True} if item.fset else {}
    return {"value": json.loads(json.dumps(item))} if isinstance(item, tuple | str) else {}


def interface():
    """Each public name, with how it may be called."""
    items = {
        f"lipopt.{name}": getattr(lo, name) for name in [*lo.__all__, "abs", "compile", "max", "min", "sum"]
    }
    for package in map(importlib.import_module, PACKAGES):
        items |= {f"{package.__name__}.{name}": getattr(package, name) for name in package.__all__}
    items["lipopt.Result.history"] = type(lo.Problem(lo.Minimize(abs(lo.Variable()))).solve().history)
    found = {}
    for path, item in items.items():
        found |= (
            {f"{path}.{name}": described(m) for name, m in members(item)} if inspect.isclass(item) else {}
        )
        found[path] = described(item)
    return found


def every_op(x):
    """A scalar formula of a vector of three, which holds every op, and every way to write an index."""
    weight, table = lo.Parameter(name="w", value=1.5), lo.Parameter((4, 3), name="T", value=A[::-1])
    other = lo.Variable(3, name="y", value=[0.2, 0.4, -0.9])
    X, u = lo.outer(x, other) + A[:3], A @ x
    wide = lo.sum(lo.sin(x[0] * np.arange(1, 21)))  # a long sum that is used twice is stored
    smooth = [lo.exp, lo.sin, lo.cos, lo.tan, lo.sinh, lo.cosh, lo.tanh, lo.arctan, lo.softplus]
    terms = [
        *(atom(x / 2) for atom in smooth),
        *(lo.log(3 + x), lo.log1p(x**2), lo.sqrt(4 + x), x**3, (2 + x) ** other, lo.signed_power(x, 1.5)),
        *(x * other, x / (2 + other**2), lo.huber(u, 1.25), lo.log_sum_exp(u), lo.prod(x), wide * x + wide),
        *(abs(u), lo.pos(x), lo.neg(x), lo.pinball(x, 0.3), lo.maximum(x, other), lo.clip(u, -1, weight)),
        *(lo.max(u), lo.median(u), lo.sum_largest(u, 2), lo.interp(x, [-1, 0, 2], [1, 0, 3])),
        *(
            lo.where(x > 0, x, 2 * x),
            lo.where((x >= 1) & ~(other == 5), x, 1),
            lo.where([True, False, True], x, 0),
        ),
        *(lo.norm2(u), lo.norm(u, 3), lo.lambda_max(X), lo.sigma_max(X), lo.norm_nuc(X), lo.norm1(X, axis=0)),
        *(abs(table @ x), abs(sparse.csr_array(A) @ x), abs(lo.cumsum(u)), lo.diag(x) ** 2, weight**2 * x),
        *(x[0], x[::-1], x[[2, 0]], X[..., None], X[A[:3] > 0], X.T[1:, 0], lo.hstack([x, 1.0]) ** 2),
        *(
            abs(DENSE @ lo.outer(u, u).ravel()),
            abs(lo.Parameter(DENSE.shape, value=DENSE) @ lo.outer(u, u).ravel()),
        ),
        lo.function(lo.compile(lo.norm1(lo.Variable(3) - 0.5)), x),
        lo.smooth_atom("own", np.sinh, np.cosh, np.sinh)(x),
    ]
    return sum((1 + number / 10) * lo.sum(term) for number, term in enumerate(terms))


def every_later_op():
    """A formula that holds each op, and the kind of variable, that release 0.2.0 added."""
    z = lo.Variable(2, name="z", complex=True, value=[1 + 2j, -1j])
    x = lo.Variable(2, name="x", value=[0.5, 2])
    M = lo.diag(x * lo.Parameter(name="w", value=1.25)) + np.array([[2, 1], [0.5, 3]])
    terms = [
        *(abs(z * x * lo.Parameter(name="c", complex=True, value=1j)), lo.real(lo.conj(z) ** 2)),
        *(lo.sort(x)[0], lo.quantile(M, 0.3), lo.cummax(x), lo.cummin(x), lo.cumprod(x)),
        *(lo.solve(M, x), lo.inv(M), lo.log_det(M @ M.T), lo.eigvalsh(M + M.T)[0], lo.svdvals(M)),
        *(lo.spectral_radius(M), lo.spectral_abscissa(M), np.arctan2(x[0], x[1]), np.hypot(x, 1)),
    ]
    return sum((1 + number / 10) * lo.sum(term) for number, term in enumerate(terms))


def every_cvxpy_function():
    """A translated formula that holds each function that the bridge supplies itself."""
    v = cp.Variable(2, name="v", value=[0.3, 0.6])
    S, T = cp.diag(v) + np.array([[1, 0.2], [0.2, 2]]), cp.diag(v[::-1]) + np.array([[2, 0.1], [0.1, 1]])
    terms = [
        *(cp.sum(atom(v)) for atom in (cp.entr, cp.nlp.asinh, cp.nlp.atanh, cp.nlp.normcdf)),
        *(cp.log_det(S), cp.matrix_frac(v, S), cp.von_neumann_entr(S), cp.quantum_rel_entr(S, T)),
        *(cp.lambda_sum_largest(S, 1), cp.gen_lambda_max(S, T), cp.pf_eigenvalue(S)),
    ]
    return from_cvxpy(sum((1 + number / 10) * term for number, term in enumerate(terms)))[0]


def constrained():
    x, target = lo.Variable(3, name="x", bounds=(-5, 5)), lo.Parameter(3, name="b", value=[2, -1, 3])
    limits = [lo.sum(x) == 1, x[0] >= -0.5, lo.norm1(x[1:]) <= 2]
    return lo.Problem(lo.Maximize(-lo.sum_squares(x - target)), limits)


def solved(problem, **options):
    problem.solve(**options)
    return problem


def multistart():
    """Its runs hold a start outside the domain, and two exceptions from a callback."""
    x, errors = lo.Variable(name="x"), [lo.ModelError("ours"), ValueError("theirs")]

    def callback(iterate):
        if errors:
            raise errors.pop()

    problem = lo.Problem(lo.Minimize(abs(x - 2) - lo.log(x)))
    return problem.solve(starts=[[5.0], [6.0], [-1.0], [7.0], [0.5]], callback=callback)


def samples():
    """Objects to pickle, by group. The tests open each group in a process of its own."""
    x, zero = lo.Variable(3, name="x", value=POINT, bounds=(-4, 4)), lo.Variable(3, name="z", value=0)
    formula, s, times = every_op(x), sympy.Symbol("s"), np.arange(900.0) / 1000
    special = lo.from_sympy(sympy.erf(s) + abs(s), {s: x[0]})[0]
    waves = lo.sin(zero[0] + times)
    banded = lo.norm2(zero) + lo.sum(lo.exp(lo.diff(waves))) + lo.sum(waves) + zero[1]
    return {
        "problem": {
            "unsolved": constrained(),
            "solved": solved(constrained()),
            "every_op": lo.Problem(lo.Minimize(formula), [formula <= 1000, x[0] == x[1] + 1]),
            "standard": problems.get("chained_lq", 4),
        },
        "oracle": {"every_op": lo.compile(formula), "from_sympy": lo.compile(special)},
        "subdifferential": {
            "ball": lo.norm2(zero).subdifferential(zero),
            "exact": lo.norm1(zero).subdifferential(zero),
            "every_op": formula.subdifferential(x, epsilon=0.05),
            "banded": banded.subdifferential(zero),
        },
        "result": {
            "multistart": multistart(),
            "constrained": constrained().solve(),
            "limit": problems.get("chained_lq", 30).solve(method="nqsn", max_iter=2),
        },
        "expression": {
            "condition": (x > 0) & ~(x[0] != 1) | np.array([True, False, False]),
            "constraint": lo.norm1(x) <= 1,
            "from_sympy": special,
            "every_later_op": every_later_op(),
            "data": lo.as_expression(sparse.csr_array(A)),
        },
        "cvxpy": {
            "oracle": lo.compile(every_cvxpy_function()),
            "problem": lo.Problem(lo.Minimize(every_cvxpy_function())),
        },
    }


@singledispatch
def behaviour(condition):
    """What a user can see of an object, as lists, numbers and text."""
    return [repr(condition), lo.where(condition, 1, 0).value]


@behaviour.register
def _(expression: lo.Expression):
    return [repr(expression), expression.value]


@behaviour.register
def _(constraint: lo.Constraint):
    return [repr(constraint), constraint.violation(), constraint.dual_value]


@behaviour.register
def _(oracle: lo.Oracle):
    z = np.concatenate([np.ravel(variable.value) for variable in oracle.variables])
    return [[variable.name for variable in oracle.variables], oracle(z), oracle(0.9 * z + 0.03)]


@behaviour.register
def _(problem: lo.Problem):
    seen = [repr(problem), problem.status, problem.value, problem.objective.value]
    seen += [[x.name, x.value, x.bounds] for x in problem.variables()]
    seen += [constraint.dual_value for constraint in problem.constraints]
    if isinstance(problem, problems.StandardProblem):
        return [
            *seen,
            problem.name,
            problem.x0,
            problem.f_best,
            round(problem.solve().fun, 4),
            problem.x.value.round(3),
        ]
    if isinstance(problem.objective, lo.Maximize):
        problem.parameters()[0].value = [3, -2, 3]
        result = problem.solve()
        return [*seen, result.status, round(result.fun, 4), result.x.round(3)]
    result = problem.solve(max_iter=1)
    return [*seen, result.x.size, bool(np.isclose(result.fun, problem.objective.value))]


@behaviour.register
def _(found: lo.Subdifferential):
    """Just inside a ball, but outside the hull of its vertices, only the probe can say yes."""
    centre, ray = found.vertices.mean(axis=0).round(), np.array([2, -3, 6]) / 7
    with np.errstate(all="ignore"):
        probed = found._probe._both_ways(ray) if found._probe else None
    inside = [found.contains(centre + length * ray) for length in (0.9999, 1.5)]
    return [found.exact, found.vertices[:8], found.min_norm(), inside, probed]


@behaviour.register
def _(result: lo.Result):
    names = "x fun success status message nit nfev stationarity epsilon violation time method qp_counts"
    rows = [result.history[name] for name in ("nit", "fun", "step", "pieces", "violation", "nfev")]
    runs = [behaviour(run) if isinstance(run, lo.Result) else str(run) for run in result.runs]
    shown = result.message in repr(result), result.message in result.explain(), bool(result._repr_html_())
    return [*(getattr(result, name) for name in names.split()), rows, result.history[-1].x, runs, shown]


def as_json(items):
    return json.dumps({name: behaviour(item) for name, item in items.items()}, default=lambda a: a.tolist())


def write_pickles(path, protocols):
    """An archive with `group/name.protocol` for each pickle, and `group.json` for what they should do."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for group, items in samples().items():
            for name, item in items.items():
                for protocol in protocols:
                    # Release 0.1.0 could write no model in protocols 0 and 1.
                    if protocol >= 2 or group == "result":
                        archive.writestr(f"{group}/{name}.{protocol}", pickle.dumps(item, protocol))
            archive.writestr(f"{group}.json", as_json(items))


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in sorted(interface().items())]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    write_pickles(folder / "pickles.zip", (0, 2, 4, 5))
