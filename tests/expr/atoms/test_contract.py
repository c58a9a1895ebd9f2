"""Every atom and operator against NumPy for its value, and NumPy's differences for its derivative."""

import inspect
import operator
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from scipy import special

import lipopt as lo
from lipopt.expr.ops import smooth

ONE = [((),), ((4,),), ((2, 3),), ((2, 1, 3),), ((0,),)]
TWO = [((), ()), ((3,), ()), ((), (3,)), ((3,), (3,)), ((2, 3), (3,)), ((2, 1), (1, 3)), ((0,), ())]
THREE = [((), (), ()), ((3,), (), (3,)), ((2, 3), (2, 1), (1, 3))]
MATRICES = [((1, 1),), ((3, 3),), ((2, 4),), ((4, 2),)]
SQUARES = [((1, 1),), ((2, 2),), ((4, 4),), ((2, 3, 3),)]
SYSTEMS = [((1, 1), (1,)), ((3, 3), (3,)), ((3, 3), (3, 2)), ((2, 3, 3), (3,)), ((3, 3), (2, 3, 1))]
RUNS = [((1,),), ((2,),), ((7,),), ((12,),), ((3, 5),), ((2, 3, 2),), ((0,),)]
PRODUCTS = [
    *(((3,), (3,)), ((2, 3), (3,)), ((3,), (3, 2)), ((2, 3), (3, 4)), ((1, 1), (1,)), ((2, 0), (0,))),
    *(((2, 2, 3), (3,)), ((3,), (2, 3, 2)), ((2, 2, 3), (3, 2)), ((2, 3), (2, 3, 2))),
]
REDUCTIONS = [((), None), ((1,), 0), ((5,), None), ((4,), -1), ((3, 4), None), ((3, 4), 0), ((3, 4), 1)]
REDUCTIONS += [((2, 3, 2), (0, 2)), ((2, 3, 2), -2), ((3, 0), 0)]
STEP = 1e-6


@dataclass
class Row:
    name: str
    ours: Any
    reference: Any
    shapes: list
    positive: bool = False


def unary(name, reference, *extra, positive=False):
    return Row(name, lambda x: getattr(lo, name)(x, *extra), reference, ONE, positive)


def both(name, shapes, formula, positive=False):
    """`formula` takes the library first, and reads the same for lipopt and NumPy."""
    return Row(name, lambda *a: formula(lo, *a), lambda *a: formula(np, *a), shapes, positive)


def same(name, shapes, formula, positive=False):
    return Row(name, formula, formula, shapes, positive)


def reductions(name, reference, *extra, least=1):
    for shape, axis in REDUCTIONS:
        if np.prod(shape if axis is None else np.take(shape, axis)) >= least:
            for keepdims in (False, True):
                options = {"axis": axis, "keepdims": keepdims}
                yield Row(
                    name,
                    lambda x, o=options: getattr(lo, name)(x, *extra, **o),
                    lambda x, o=options: reference(x, **o),
                    [(shape,)],
                )


def sum_of_sorted(part):
    def reference(x, axis, keepdims):
        axes = np.atleast_1d(range(x.ndim) if axis is None else axis).astype(int)
        moved = np.moveaxis(x, axes, range(len(axes)))
        table = moved.reshape(int(np.prod(moved.shape[: len(axes)])), *moved.shape[len(axes) :])
        total = np.sort(table, axis=0)[part].sum(axis=0)
        return total.reshape(x.sum(axis=axis, keepdims=keepdims).shape)

    return reference


def norms():
    vector = [((4,), None), ((1,), None), ((3, 2), 0), ((3, 2), -1), ((2, 3, 2), 1)]
    matrix = [((3, 2), None), ((2, 3), (1, 0)), ((2, 3, 2), (0, 1)), ((2, 3, 2), (2, 1))]
    for cases, orders in (
        (vector, (None, 1, 1.5, 2, 3, np.inf)),
        (matrix, (None, 1, -1, 2, np.inf, -np.inf, "fro", "nuc")),
    ):
        for (shape, axis), order in ((case, order) for case in cases for order in orders):
            options = {"ord": order, "axis": axis, "keepdims": axis in (0, (2, 1))}
            yield Row(
                "norm",
                lambda x, o=options: lo.norm(x, **o),
                lambda x, o=options: np.linalg.norm(x, **o),
                [(shape,)],
            )


def huber(x, M):
    return np.where(abs(x) <= M, x**2, 2 * M * abs(x) - M**2)


def pinball(x, q):
    return np.maximum(q * x, (q - 1) * x)


def tv(x):
    if x.ndim == 1:
        return abs(np.diff(x)).sum()
    return np.hypot(np.diff(x, axis=0)[:, :-1], np.diff(x, axis=1)[:-1]).sum()


def eigenvalues(x):
    return np.linalg.eigvalsh((x + x.T) / 2)


def definite(x):
    return x @ np.swapaxes(x, -1, -2) + np.eye(x.shape[-1])


def symmetric(x):
    return (x + np.swapaxes(x, -1, -2)) / 2


def running(ufunc, x, axis):
    return ufunc.accumulate(x.ravel()) if axis is None else ufunc.accumulate(x, axis)


def user_function(a, b):
    return np.sum(abs(a)) * np.sum(b), np.sign(a) * np.sum(b), np.full(np.shape(b), np.sum(abs(a)))


erf = lo.smooth_atom(
    "erf",
    special.erf,
    lambda z: 2 / np.sqrt(np.pi) * np.exp(-z * z),
    lambda z: -4 * z / np.sqrt(np.pi) * np.exp(-z * z),
)
KNOTS, HEIGHTS = [-1.0, -0.2, 0.5, 1.1], [2.0, -1.0, 0.5, 0.0]
BIG = np.random.default_rng(0).normal(size=(700, 3))
MASK = np.array([[True, False, True], [False, False, True]])
KEYS = [
    *(0, -1, np.int64(1), (1, 2), (-1, -3), slice(None, None, -1), (slice(None), 1), (..., None), (), ...),
    *([1, 1, 0], ([0, 1], [2, 0]), np.ix_([1, 0], [0, 2]), MASK, MASK[:, 0], (0, MASK[0]), True),
    *(slice(0, 0), (slice(None), slice(2, 1)), [], np.zeros((2, 3), bool), (None, 1, slice(None, None, 2))),
]

ROWS = [
    *(
        unary(n, getattr(np, n))
        for n in ("abs", "square", "exp", "sin", "cos", "sinh", "cosh", "tanh", "arctan")
    ),
    *(unary(n, getattr(np, n), positive=True) for n in ("sqrt", "log", "log1p")),
    both("tan", ONE, lambda m, x: m.tan(x / 2)),
    *(Row(name, getattr(lo, name), getattr(np, name), ONE) for name in ("real", "imag", "conj")),
    Row("conj", lambda a, b: lo.imag(lo.conj(a + 1j * b) ** 2), lambda a, b: -2 * a * b, TWO),
    Row("abs", lambda a, b: lo.abs(a + 1j * b), np.hypot, TWO),
    unary("pos", lambda x: np.maximum(x, 0)),
    unary("neg", lambda x: np.maximum(-x, 0)),
    unary("softplus", lambda x: np.log(1 + np.exp(x))),
    *(unary("huber", lambda x, M=M: huber(x, M), M) for M in (0, 0.7)),
    unary("huber", lambda x: huber(x, 1)),
    Row("huber", lambda x, M: lo.huber(x, M * M), lambda x, M: huber(x, M * M), TWO),
    *(unary("pinball", lambda x, q=q: pinball(x, q), q) for q in (0, 0.3, 1)),
    Row("pinball", lambda x, q: lo.pinball(x, abs(q) / 2), lambda x, q: pinball(x, abs(q) / 2), TWO),
    unary("interp", lambda x: np.interp(x, KNOTS, HEIGHTS), KNOTS, HEIGHTS),
    unary("interp", lambda x: np.interp(x, [1], [2]), [1], [2]),
    both("interp", [((), (4,)), ((2, 3), (4,))], lambda m, x, fp: m.interp(x, KNOTS, fp)),
    *(unary("power", lambda x, p=p: x**p, p) for p in (0, 1, 2, 3, 4, 5, -1, -2)),
    *(unary("power", lambda x, p=p: x**p, p, positive=True) for p in (0.5, 1.5, -0.5)),
    both("power", TWO, lambda m, a, b: m.power(a, b), positive=True),
    both("power", [((3,),), ((),)], lambda m, x: m.power(x, np.array([0, 2, 3]))),
    *(unary("signed_power", lambda x, p=p: np.sign(x) * abs(x) ** p, p) for p in (0.5, 1, 2.5)),
    Row(
        "signed_power",
        lambda x, p: lo.signed_power(x, p * p),
        lambda x, p: np.sign(x) * abs(x) ** (p * p),
        TWO,
    ),
    Row("smooth_atom", erf, special.erf, ONE),
    Row("function", lambda a, b: lo.function(user_function, a, b), lambda *a: user_function(*a)[0], TWO[:-1]),
    Row(
        "as_expression",
        lambda a, b: lo.as_expression([[a, 1], [b, a]]),
        lambda a, b: np.array([[a, 1], [b, a]]),
        TWO[:1],
    ),
    Row(
        "as_expression",
        lambda a, b: lo.as_expression((a, b)),
        lambda a, b: np.array([a, b]),
        [((2, 3), (2, 3))],
    ),
    both("maximum", TWO, lambda m, a, b: m.maximum(a, b)),
    both("minimum", TWO, lambda m, a, b: m.minimum(a, b)),
    both("maximum", ONE, lambda m, x: m.maximum(0, x) + 2 * m.minimum(x, 0)),
    Row("maximum", lo.maximum, lambda a, b, c: np.maximum(np.maximum(a, b), c), THREE),
    Row("minimum", lambda *a: lo.minimum(list(a)), lambda a, b, c: np.minimum(np.minimum(a, b), c), THREE),
    both("clip", THREE, lambda m, x, a, b: m.clip(x, a, b)),
    both("clip", ONE, lambda m, x: m.clip(x, None, 0.5) * m.clip(x, -0.3, np.inf)),
    both("clip", [((2, 3),), ((),)], lambda m, x: m.clip(x, [-np.inf, 0, -1], [0.5, np.inf, 1])),
    *(
        both("where", THREE, lambda m, c, a, b, test=test: m.where(test(c, a), a, b))
        for test in (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne)
    ),
    both("where", THREE, lambda m, c, a, b: m.where(((c > 0) & ~(a > 0)) | ((b < 0) & (a > c)), a, b)),
    both("where", [((2, 3), ()), ((3,), (2, 3))], lambda m, a, b: m.where(MASK, a, b)),
    both("where", [((2, 3), ())], lambda m, a, b: m.where(MASK & (a > 0) | MASK[::-1], a, b)),
    *(
        row
        for name in ("sum", "mean", "max", "min", "median", "prod")
        for row in reductions(name, getattr(np, name))
    ),
    *reductions("norm1", lambda x, **o: abs(x).sum(**o)),
    *reductions("norm2", lambda x, **o: np.sqrt((x * x).sum(**o))),
    *reductions("norm_inf", lambda x, **o: abs(x).max(**o)),
    *reductions("sum_squares", lambda x, **o: (x * x).sum(**o)),
    *reductions("log_sum_exp", lambda x, **o: np.log(np.exp(x).sum(**o))),
    *(row for k in (1, 3) for row in reductions("sum_largest", sum_of_sorted(slice(-k, None)), k, least=k)),
    *(row for k in (1, 2) for row in reductions("sum_smallest", sum_of_sorted(slice(k)), k, least=k)),
    *norms(),
    both(
        "sum",
        [((0,),), ((0, 2),)],
        lambda m, x: m.sum(x, axis=0) + m.prod(x, axis=0) + np.linalg.norm(x, axis=0),
    ),
    Row("tv", lo.tv, tv, [((1,),), ((5,),), ((3, 4),), ((1, 3),)]),
    Row("lambda_max", lo.lambda_max, lambda x: eigenvalues(x)[-1], MATRICES[:2]),
    Row("lambda_min", lo.lambda_min, lambda x: eigenvalues(x)[0], MATRICES[:2]),
    Row("sigma_max", lo.sigma_max, lambda x: np.linalg.norm(x, 2), MATRICES),
    Row("norm_nuc", lo.norm_nuc, lambda x: np.linalg.norm(x, "nuc"), MATRICES),
    Row(
        "quad_form", lo.quad_form, lambda x, P: x.ravel() @ P @ x.ravel(), [((3,), (3, 3)), ((2, 1), (2, 2))]
    ),
    *(both("sort", RUNS, lambda m, x, a=a: m.sort(x, axis=a)) for a in (None, 0, -1)),
    *(
        row
        for q in (0, 0.3, 1, [0.9, 0.5])
        for row in reductions("quantile", lambda x, q=q, **o: np.quantile(x, q, **o), q)
    ),
    *(
        both("quantile", RUNS[:-1], lambda m, x, way=way: m.quantile(x, [[0.1, 0.5], [0.75, 1]], method=way))
        for way in ("lower", "nearest", "midpoint", "hazen", "inverted_cdf", "averaged_inverted_cdf")
    ),
    *(
        Row(
            name,
            lambda x, n=name, a=a: getattr(lo, n)(x, axis=a),
            lambda x, u=ufunc, a=a: running(u, x, a),
            RUNS,
        )
        for name, ufunc in (("cummax", np.maximum), ("cummin", np.minimum), ("cumprod", np.multiply))
        for a in (None, 0, -1)
    ),
    both(
        "interp",
        [((), (4,), (4,)), ((2, 3), (4,), (4,))],
        lambda m, x, d, fp: m.interp(x, m.cumsum(abs(d)) - 2.5, fp),
    ),
    Row("solve", lo.solve, np.linalg.solve, SYSTEMS),
    Row("inv", lo.inv, np.linalg.inv, SQUARES),
    Row(
        "log_det",
        lambda x: lo.log_det(definite(x) + x - symmetric(x)),
        lambda x: np.linalg.slogdet(definite(x))[1],
        SQUARES,
    ),
    Row("eigvalsh", lo.eigvalsh, lambda x: np.linalg.eigvalsh(symmetric(x)), SQUARES),
    Row("svdvals", lo.svdvals, np.linalg.svdvals, [*MATRICES, ((2, 3, 2),)]),
    Row("spectral_abscissa", lo.spectral_abscissa, lambda x: np.linalg.eigvals(x).real.max(-1), SQUARES),
    Row("spectral_radius", lo.spectral_radius, lambda x: abs(np.linalg.eigvals(x)).max(-1), SQUARES),
    both("cumsum", ONE, lambda m, x: m.cumsum(x)),
    *(both("cumsum", ONE[1:], lambda m, x, a=a: m.cumsum(x, axis=a)) for a in (0, -1)),
    *(both("diff", ONE[1:], lambda m, x, n=n, a=a: m.diff(x, n, axis=a)) for n in (0, 1, 2) for a in (0, -1)),
    *(both("reshape", ONE[2:4], lambda m, x, o=o: m.reshape(x, (3, -1), order=o)) for o in "CF"),
    both("hstack", [((), (2,)), ((2, 1), (2, 3)), ((0,), (2,))], lambda m, a, b: m.hstack([a, b, a])),
    both("vstack", [((), ()), ((3,), (2, 3))], lambda m, a, b: m.vstack([a, b])),
    *(
        both("stack", [((), ()), ((2, 3), (2, 3))], lambda m, a, b, k=k: m.stack([a, b], axis=k))
        for k in (0, -1)
    ),
    *(
        both("concatenate", [((2, 3), (2, 3))], lambda m, a, b, k=k: m.concatenate([a, b], axis=k))
        for k in (0, 1, None)
    ),
    *(both("diag", [((3,),), *MATRICES], lambda m, x, k=k: m.diag(x, k)) for k in (0, 1, -2)),
    both("trace", [*MATRICES, ((2, 2, 3),)], lambda m, x: m.trace(x)),
    both("outer", TWO, lambda m, a, b: m.outer(a, b)),
    *(same(name, TWO, getattr(operator, name)) for name in ("add", "sub", "mul", "truediv")),
    same("pow", TWO, operator.pow, positive=True),
    same("numbers", ONE, lambda x: (2 - x) * 3 + 1.5 / x - (x - 1) / 4 + 2**x + (0 + x) * -1 + (+x)),
    same("negative", ONE, lambda x: -abs(-x)),
    same("matmul", PRODUCTS, operator.matmul),
    same("matmul", [((3,),), ((3, 2),)], lambda x: (BIG @ x)[::100] + (x.T @ BIG.T).T[1::100]),
    Row(
        "matmul",
        lambda x: (lo.Parameter(BIG.shape, value=BIG) @ x)[::99],
        lambda x: (BIG @ x)[::99],
        [((3,),), ((3, 2),)],
    ),
    *(same("index", [((2, 3),)], lambda x, key=key: x[key]) for key in KEYS),
    same("index", [((2, 3, 2),)], lambda x: x[1, 2] * x[-1][0, 1] + x[0, 1, 1] + sum(x[:, 0])),
    same("methods", [((2, 3),)], lambda x: x.T.sum(1) * x.mean(axis=0) + x.max(0) - x.min() + x.prod(0)),
    same(
        "methods", [((2, 3),)], lambda x: x.cumsum(1).reshape(3, 2).dot(x.clip(-1, 1)).trace() * x.diagonal(1)
    ),
    same(
        "methods", [((2, 1, 3),)], lambda x: x.transpose(2, 0, 1).squeeze().copy().ravel() * x.T.flatten("F")
    ),
    same(
        "roots", TWO, lambda a, b: np.sqrt(a**2 + 2 * b * b + 0.5) + np.sqrt(9 - a**2) + np.hypot(a, b) ** 2
    ),
    same(
        "roots", ONE[1:4], lambda x: np.sqrt((x**2 * np.arange(x.shape[-1])).sum(axis=-1)[..., None] + x**2)
    ),
    *(
        same("numpy", ONE[:3], function, positive=True)
        for function in (np.log2, np.log10, np.exp2, np.expm1, np.cbrt, np.reciprocal, np.fabs, np.negative)
    ),
    *(same("numpy", TWO, function) for function in (np.hypot, np.logaddexp, np.append)),
    *(same("numpy", [((3,), (3,)), ((2, 3), (2, 3))], function) for function in (np.inner, np.vdot)),
    same("numpy", PRODUCTS[:4] + TWO[:3], np.dot),
    same("numpy", [((3,), ()), ((3,), (2, 2))], np.polyval),
    same("numpy", [((3,), (3, 2))], lambda a, b: np.column_stack([a, b])),
    *(
        same("numpy", [((2, 3),)], function)
        for function in (
            *(np.var, np.std, np.ptp, np.triu, np.tril, np.flip, np.ravel, np.transpose, np.amax, np.median),
            lambda x: np.std(x, 1, ddof=1, keepdims=True) + np.linalg.norm(x, 1, 0) + np.sum(x, 0),
            lambda x: np.tile(np.roll(x, 1, axis=1), 2) + np.repeat(x, [1, 2, 3], axis=1),
            lambda x: np.take(x, [2, 0], axis=1) * np.delete(x, 1, 1) + np.diff(x) + np.cumsum(x, 0)[:, 1:],
            lambda x: np.where(np.logical_and(x > -1, np.logical_not(x > 1)), 1, 2) * np.clip(x, 0, 1),
            lambda x: np.ones((4, 2)).dot(x) * BIG[:4] + np.sum([x, x]) + np.asarray(x)[1],
        )
    ),
]


def differences(function, point):
    steps = STEP * np.eye(point.size)
    return np.array([(function(point + step) - function(point - step)) / (2 * STEP) for step in steps])


def leaf(kind, value):
    if kind == "data":
        return value
    if not value.size:  # a leaf has at least one entry, so an empty operand is a slice
        return leaf(kind, np.ones(np.maximum(value.shape, 1)))[tuple(map(slice, value.shape))]
    return kind(value.shape, value=value)


def check(row, shapes, kinds):
    rng = np.random.default_rng(zlib.crc32(repr((row.name, shapes)).encode()))
    values = [
        np.array(rng.uniform(0.1, 2, s) * (1 if row.positive else rng.choice([-1, 1], s))) for s in shapes
    ]
    expression = row.ours(*map(leaf, kinds, values))
    expected = np.asarray(row.reference(*values))
    expression = lo.as_expression(expression)
    assert expression.shape == expected.shape
    assert isinstance(expression.value, np.ndarray if expected.ndim else float)
    np.testing.assert_allclose(expression.value, expected, rtol=1e-11, atol=1e-12)
    assert repr(expression) and expression._repr_latex_()

    weights = rng.normal(size=expected.shape)
    oracle = lo.compile(lo.sum(weights * expression))
    free = [i for i, kind in enumerate(kinds) if kind is lo.Variable and values[i].size]

    def reference(point):
        moved = list(values)
        for i, part in zip(free, np.split(point, np.cumsum([values[i].size for i in free]))):
            moved[i] = part.reshape(shapes[i])
        return np.sum(weights * row.reference(*moved))

    if not all(value.size for value in values):
        start = np.concatenate([np.zeros(0), *(np.ravel(x.value) for x in oracle.variables)])
        assert oracle(start)[0] == pytest.approx(np.sum(weights * expected))
        return
    point = np.concatenate([np.zeros(0), *(values[i].ravel() for i in free)])
    value, gradient = oracle(point)
    assert value == pytest.approx(reference(point), rel=1e-11, abs=1e-12)
    np.testing.assert_allclose(gradient, differences(reference, point), rtol=1e-5, atol=1e-6)


def mixtures(count):
    """All variables; all parameters; and one variable in each place, among parameters and among data."""
    yield from ((kind,) * count for kind in (lo.Variable, lo.Parameter))
    if count > 1:
        for other in (lo.Parameter, "data"):
            yield from (tuple(lo.Variable if i == j else other for j in range(count)) for i in range(count))


@pytest.mark.parametrize("name", sorted({row.name for row in ROWS}))
def test_value_and_derivative(name):
    for number, row in enumerate(row for row in ROWS if row.name == name):
        for shapes in row.shapes:
            for kinds in mixtures(len(shapes)):
                try:
                    check(row, shapes, kinds)
                except Exception as error:
                    error.add_note(f"{name} row {number}, shapes {shapes}, operands {kinds}")
                    raise


def test_every_public_atom_has_a_row():
    atoms = {
        name
        for name, item in vars(lo).items()
        if inspect.isfunction(item) and item.__globals__["__name__"].startswith("lipopt.expr.atoms")
    }
    assert len(atoms) > 50
    assert not atoms - {row.name for row in ROWS}


def test_the_checker_catches_a_wrong_value():
    with pytest.raises(AssertionError):
        check(Row("sin", lo.sin, np.sinh, ONE), ((4,),), (lo.Variable,))


def test_the_checker_catches_a_wrong_derivative():
    right, wrong = (lo.smooth_atom("sin", np.sin, lambda z, c=c: c * np.cos(z), np.sin) for c in (1, 1.001))
    check(Row("sin", right, np.sin, ONE), ((4,),), (lo.Variable,))
    with pytest.raises(AssertionError):
        check(Row("sin", wrong, np.sin, ONE), ((4,),), (lo.Variable,))


INSIDE = {
    **dict.fromkeys(("log", "xlogx", "logit", "ndtri"), (0.3, 0.9)),
    **dict.fromkeys(("gamma", "gammaln", "digamma"), (0.3, 4.0, -0.6)),
    "arccosh": (1.3, 5.0),
    "log_ndtr": (0.3, -0.6, -40.0, 50.0),
}
CURVED = [
    (smooth.Arctan2(), [[0.3, -2.0, 0.0], [-1.5, 0.7, 1.0]]),
    *((smooth.Named(name), [INSIDE.get(name, [0.3, 0.9, -0.6, 0.0])]) for name in smooth.RULES),
    *((smooth.Power(p), [[0.3, 1.7, -0.6, 0.0]]) for p in (2.0, 3.0, 4.0, 5.0, 6.0)),
    *((smooth.Power(p), [[0.3, 1.7]]) for p in (0.5, 1.5, -1.0, -2.5)),
    (smooth.Huber(1.0), [[0.3, -0.6, 1.7, -2.0]]),
    (erf(lo.Variable())._op, [[0.3, -0.6]]),
    (smooth.Multiply(), [[0.3, -2.0], [1.5, 0.7]]),
    (smooth.Divide(), [[0.3, -2.0], [1.5, -0.7]]),
    (smooth.GeneralPower(False), [[0.3, 2.0, 0.0], [1.5, -0.7, 4.0]]),
    (smooth.GeneralPower(True), [[0.3, -2.0, -0.4, 0.0], [1.5, 0.7, 3.0, 4.0]]),
]


@pytest.mark.parametrize(("op", "table"), CURVED, ids=lambda item: type(item).__name__)
@np.errstate(all="ignore")
def test_second_derivatives(op, table):
    z = np.array(table)
    hessian = np.zeros((len(z), *z.shape))
    for i, j, entries in op.curvature(z, op.evaluate(z, 0.0)[0]):
        hessian[i, j] = hessian[j, i] = entries
    for i, step in enumerate(STEP * np.eye(len(z))[:, :, None]):
        slope = (op.evaluate(z + step, 0.0)[1] - op.evaluate(z - step, 0.0)[1]) / (2 * STEP)
        np.testing.assert_allclose(hessian[i], slope, rtol=1e-6, atol=1e-7, equal_nan=False)


@np.errstate(all="ignore")
def test_whole_exponents_in_an_array_have_curvature_at_zero():
    op, z = smooth.GeneralPower(False), np.array([[0.0, 0, 0, 0], [0, 1, 2, 3]])
    assert op.curvature(z, op.evaluate(z, 0.0)[0])[0][2].tolist() == [0, 0, 2, 0]


def test_every_curved_op_has_its_second_derivatives_checked():
    curved = {item for item in vars(smooth).values() if getattr(item, "curved", False)} - {smooth.Unary}
    assert curved == {type(op) for op, _ in CURVED}
