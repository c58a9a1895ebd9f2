"""To and from SymPy, judged by SymPy's own values and derivatives."""

import pickle

import numpy as np
import pytest
import sympy as sp

import lipopt as lo

a, b, i = sp.symbols("a b i", real=True)
POINTS = [(0.3, 0.8), (-0.7, 0.45), (0.6, -1.3)]


def at(formula, point):
    return float(formula.subs(dict(zip((a, b), point))).doit())


@pytest.mark.parametrize(
    "formula",
    [
        sp.Abs(sp.Abs(a) - 2 * b) + sp.Max(a, b, 0) - sp.Min(a**2, b / 3),
        sp.Piecewise((a * b, a < 0), (a**2, (a < 0.5) | ~(b > 0) & (a < 1)), (b, True)),
        sp.Piecewise((a + b, (a > 0) & (b > 0)), (-b, (a <= 0) | (b <= 0))),
        sp.sqrt(a**2 + b**2) + (1 + a**2) ** b + 2**a + a / b + sp.pi * a**-2 + sp.cbrt(a + 2),
        sp.exp(a) * sp.log(b**2, 10) + sp.sin(a) * sp.cos(b) + sp.tan(a) + sp.atan(a * b),
        sp.sinh(a) + sp.cosh(b) * sp.tanh(a),
        sp.erf(a - b) + sp.asin(a) + sp.asinh(b) + sp.sec(a) + sp.gamma(a + 2) + sp.loggamma(b + 2),
        sp.besselj(1, a * b) + sp.LambertW(a + 1) + sp.sinc(b) + sp.erfi(a),
        sp.Sum(sp.Abs(a - sp.Rational(1, 7) * b * i), (i, 1, 4)) + sp.Product(a + i, (i, 1, 2)),
        sp.Derivative(a**3 * b, a),
    ],
    ids=range(10),
)
def test_values_derivatives_and_the_round_trip(formula):
    expression, variables = lo.from_sympy(formula)
    assert list(variables) == [a, b]
    back, oracle, formula = expression.to_sympy(), lo.compile(expression), formula.doit()
    for point in POINTS:
        value, gradient = oracle(point)
        assert value == pytest.approx(at(formula, point)) == at(back, point)
        assert gradient == pytest.approx([at(formula.diff(symbol), point) for symbol in (a, b)])


x = lo.Variable(4, name="x", value=[0.3, -1.2, 0.8, 2.1])
p = lo.Parameter(name="p", value=1.5)
BIG = np.random.default_rng(0).normal(size=(501, 4))


@pytest.mark.parametrize(
    "expression",
    [
        lo.norm1(abs(np.arange(8).reshape(2, 4) @ x) - p) + lo.norm2(x) * lo.norm_inf(x) + lo.norm(x, 3),
        lo.median(x) + lo.sum_largest(x, 2) - lo.sum_smallest(x**2, 3) + lo.min(x) + lo.tv(x.reshape(2, 2)),
        lo.sum(lo.huber(x) + lo.pinball(x, 0.3) + lo.clip(x, 0, p) + lo.neg(x)),
        lo.sum(lo.interp(x, [0, 1, 2], [1, 0, 3]) + lo.where((x > 0) & (x <= 1), x**2, x)),
        lo.log_sum_exp(x) + lo.prod(x) + lo.sum(lo.softplus(x) * lo.arctan(x) / lo.log1p(x**2)),
        lo.sum(lo.signed_power(x, p) + p**x + lo.cumsum(x) ** 3) + lo.quad_form(x, np.ones((4, 4))),
        (BIG @ x)[7] ** 2,
    ],
    ids=range(7),
)
def test_to_sympy_keeps_values_and_derivatives(expression):
    formula, symbols = expression.to_sympy(), sp.symbols("x_0:4", real=True)
    point = dict(zip((*symbols, sp.Symbol("p", real=True)), map(sp.Float, (*x.value, p.value))))
    assert float(formula.xreplace(point)) == pytest.approx(expression.value)
    for symbol, slope in zip(symbols, expression.subgradient(x)):
        up, down = (formula.xreplace({**point, symbol: point[symbol] + step}) for step in (1e-6, -1e-6))
        assert float(up - down) / 2e-6 == pytest.approx(slope, rel=1e-5)
    again, _ = lo.from_sympy(formula, dict(zip(point, (*x, p))))
    assert again.value == pytest.approx(expression.value)
    assert again.subgradient(x) == pytest.approx(expression.subgradient(x))


def test_to_sympy_gives_the_plain_formula():
    u, v = lo.Variable(name="a"), lo.Variable(name="b")
    assert (lo.minimum(u, v) + lo.sqrt(u) / 3 + lo.pos(v)).to_sympy() == sp.Min(a, b) + sp.sqrt(
        a
    ) / 3 + sp.Max(b, 0)
    assert lo.as_expression([[u, 1], [0.5, v]]).to_sympy() == sp.Array([[a, 1], [sp.S.Half, b]])
    assert (2 * x[1]).to_sympy({a: x[1]}) == 2 * a


def test_the_mapping_brings_back_the_users_own_symbols():
    u, v = sp.Symbol("u"), sp.Symbol("v", positive=True)
    expression, variables = lo.from_sympy(sp.erf(u) + u * v)
    assert expression.to_sympy(variables) == sp.erf(u) + u * v


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        (lo.lambda_max(lo.diag(x)) + 1, "lambda_max"),
        (lo.function(np.sum, x), r"sum\(x\)"),
        (lo.smooth_atom("mine", np.sin, np.cos, np.sin)(x), "mine.*symbolic="),
        (lo.median(lo.Variable(30)), "median.*subsets"),
        (lo.Variable(name="u") + lo.Variable(name="u"), "different names"),
    ],
    ids=range(5),
)
def test_to_sympy_refuses_by_name(expression, words):
    with pytest.raises(lo.ModelError, match=words):
        expression.to_sympy()


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        *(
            (f(a) + 1, f"{f.__name__} is discontinuous")
            for f in (sp.sign, sp.floor, sp.ceiling, sp.Heaviside, sp.acot)
        ),
        (sp.Mod(a, 2), "Mod"),
        (sp.atan2(a, b), "atan2"),
        (sp.Function("g")(a), r"g\(a\).*undefined"),
        (sp.Function("exp")(a), "undefined"),
        (a + sp.Function("g")(1), "undefined"),
        (sp.Piecewise((a, a > 0)), "undefined where"),
        (sp.Integral(sp.exp(b * a**2), (a, 0, 1)), "Integral"),
        (sp.Sum(a**i, (i, 0, b)), "limits"),
        (sp.beta(a, b), "beta"),
        (sp.besselj(a, 1), "besselj"),
        (sp.I * a, "not a finite real"),
        (a + sp.oo, "not a finite real"),
        (sp.Symbol("n", integer=True) + a, "n.*integer"),
        (sp.Symbol("z", imaginary=True) + a, "z.*not real"),
        ([a, [a, b]], "one shape"),
    ],
    ids=str,
)
def test_from_sympy_refuses_by_name(formula, words):
    with pytest.raises(lo.ModelError, match=words):
        lo.from_sympy(formula)


@pytest.mark.parametrize("text", ["a + 1", [a, "b"], b"a", np.array(["a"]), None])
def test_text_is_refused(text):
    with pytest.raises(lo.ModelTypeError, match="never evaluates"):
        lo.from_sympy(text)


def test_names_are_never_evaluated(capsys):
    name = "print('evaluated')"
    own = type(name, (sp.Function,), {"fdiff": lambda self, n=1: sp.cos(self.args[0])})
    own._eval_evalf = lambda self, prec: sp.sin(self.args[0])._eval_evalf(prec)
    symbol = sp.Symbol(name)
    expression, variables = lo.from_sympy(sp.erf(symbol) + own(symbol))
    assert variables[symbol].name == name
    assert lo.compile(expression)([0.5])[0] == pytest.approx(float(sp.erf(0.5) + sp.sin(0.5)))
    assert [s.name for s in expression.to_sympy().free_symbols] == [name]
    assert not capsys.readouterr().out


def test_signs_become_bounds():
    symbols = [sp.Symbol(name, **{name: True}) for name in ("positive", "nonnegative", "negative", "real")]
    _, variables = lo.from_sympy(sum(symbols))
    assert [variables[s].bounds for s in symbols] == [
        (0, np.inf),
        (0, np.inf),
        (-np.inf, 0),
        (-np.inf, np.inf),
    ]


def test_variables_come_in_order_of_name():
    y = sp.IndexedBase("y")
    expression, variables = lo.from_sympy(y[10] * y[9] + sum(sp.symbols("x10 x2 b x1")))
    assert [v.name for v in expression.variables()] == ["b", "x1", "x2", "x10", "y[9]", "y[10]"]
    assert list(map(id, variables.values())) == list(map(id, expression.variables()))


def test_matrices_lists_and_existing_variables():
    given = {a: x[0], b: p}
    for formula in (sp.Matrix([[a, 1], [b, a * b]]), [[a, 1], [b, a * b]], sp.Array([[a, 1], [b, a * b]])):
        np.testing.assert_allclose(lo.from_sympy(formula, given)[0].value, [[0.3, 1], [1.5, 0.45]])
    v = sp.MatrixSymbol("v", 4, 1)
    assert lo.from_sympy(v.T * v, {v: x})[0].value == pytest.approx(np.full((1, 1), x.value @ x.value))
    assert lo.from_sympy(a * b + i, {**given, i: 2})[0].value == pytest.approx(2.45)
    assert lo.from_sympy(sp.Rational(1, 4))[0].value == 0.25
    assert len(given) == 2
    with pytest.raises(lo.ModelError, match="shape"):
        lo.from_sympy(a, {a: x})
    with pytest.raises(lo.ModelTypeError, match="str"):
        lo.from_sympy(a, {"a": p})


def test_relations_become_constraints():
    constraints, _ = lo.from_sympy([a >= 1, sp.Eq(a, b)], {a: x[0], b: p})
    assert [constraint.violation() for constraint in constraints] == pytest.approx([0.7, 1.2])


def test_a_new_atom_is_batched_pickles_and_knows_its_domain():
    expression, _ = lo.from_sympy(sp.erf(a) + sp.erf(b))
    assert len(lo.compile(expression)._unbound.steps) == 1
    oracle = pickle.loads(pickle.dumps(lo.compile(expression)))
    assert oracle([0, 0])[1] == pytest.approx([2 / np.sqrt(np.pi)] * 2)
    assert np.isnan(lo.compile(lo.from_sympy(sp.LambertW(a))[0])([-1])[0])
    value, slope = lo.compile(lo.from_sympy(sp.sinc(a))[0])([0])
    assert (value, slope[0]) == pytest.approx((1, 0))
