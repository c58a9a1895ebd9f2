"""Functions that work entry by entry."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from lipopt._errors import ModelTypeError
from lipopt.expr import algebra, build, pairs
from lipopt.expr.atoms import analytic, elementwise, linear, reductions, smooth
from lipopt.expr.atoms.smooth import named
from lipopt.expr.build import as_expression
from lipopt.expr.dispatch import products
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Constant
from lipopt.expr.node import COMPLEX
from lipopt.expr.ops.smooth import Multiply

Atom = Callable[..., Any]
LOG_2, LOG_10, DEGREE = float(np.log(2)), float(np.log(10)), np.pi / 180
# A constraint such as A @ x >= 0 holds only to rounding, so rel_entr(0, A @ x) must bear this much less.
EDGE_ROUNDING = 1e-10

x_log_x, gammaln = named("xlogx"), named("gammaln")


def _over_pair(reduce: Atom, name: str) -> Atom:
    def atom(a: Any, b: Any) -> Expression:
        both = build.broadcast((build.real_only(a, name), build.real_only(b, name)), name)
        return build.labelled(reduce(linear.stack(both), axis=0), build.label(name, *both))

    return atom


hypot, logaddexp = _over_pair(reductions.norm2, "hypot"), _over_pair(smooth.log_sum_exp, "logaddexp")


def _comparison(compare: Atom) -> Atom:
    return lambda a, b: compare(as_expression(a), b)


def _times_log(log: Atom, a: Any, b: Any) -> Expression:
    """a log(b), which is zero wherever `a` is data that is zero."""
    a = as_expression(a)
    return a * log(b if a.variables() else elementwise.where(a == 0, 1.0, b))


def _xlogy(a: Any, b: Any) -> Expression:
    return x_log_x(a) if a is b else _times_log(smooth.log, a, b)


def _rel_entr(a: Any, b: Any) -> Expression:
    """a log(a / b). Where `a` is data that is zero, it is zero for b >= 0, and undefined below."""
    a = as_expression(a)
    value = x_log_x(a) - _times_log(smooth.log, a, b)
    if a.variables() or (isinstance(a, Constant) and a._flat().all()):
        return value
    # b log b has that domain. It goes through the op, since the operator would drop a product with zero.
    edge = x_log_x(elementwise.where(a == 0, b, 1.0) + EDGE_ROUNDING)
    return value + build.elementwise(Multiply(), "*", 0.0, edge)


def _betaln(a: Any, b: Any) -> Expression:
    return gammaln(a) + gammaln(b) - gammaln(algebra.add(a, b))


def _pseudo_huber(delta: Any, r: Any) -> Expression:
    """delta² (√(1 + (r / delta)²) - 1), in a form that keeps its digits near zero."""
    delta, r = as_expression(delta), as_expression(r)
    return delta**2 * named("expm1")(smooth.log1p((r / delta) ** 2) / 2)


def astype(x: Any, dtype: Any, *, copy: bool = True) -> Expression:
    """`x` as it is, or as a complex expression. Any other type would round it."""
    if np.dtype(dtype) == np.complex128:
        return x if x._kind == COMPLEX else build.paired(*build.parts(x))
    if np.dtype(dtype) != np.float64:
        raise ModelTypeError(f"dtype={np.dtype(dtype)} would round {x}. Leave it out, or use float.")
    return build.real_only(x, "dtype=float")


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Expression:
    return elementwise.clip(a, min if a_min is None else a_min, max if a_max is None else a_max)


def _where(condition: Any, *branches: Any) -> Expression:
    if len(branches) != 2:
        raise ModelTypeError("np.where of an expression needs both branches, since positions jump.")
    return elementwise.where(condition, *branches)


def _angle(z: Any, deg: bool = False) -> Expression:
    real, imag = build.parts(z)
    angle = analytic.arctan2(imag, real)
    return angle / DEGREE if deg else angle


UFUNCS: dict[str, Atom] = {
    "add": algebra.add,
    "subtract": algebra.subtract,
    "multiply": algebra.multiply,
    "divide": algebra.divide,
    "negative": algebra.negate,
    "positive": as_expression,
    "reciprocal": lambda x: 1 / x,
    "conjugate": pairs.conj,
    **dict.fromkeys(("power", "float_power"), smooth.power),
    **dict.fromkeys(("absolute", "fabs"), elementwise.abs),
    **dict.fromkeys(("maximum", "fmax"), elementwise.maximum),
    **dict.fromkeys(("minimum", "fmin"), elementwise.minimum),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * DEGREE),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x / DEGREE),
    "square": smooth.square,
    "sqrt": smooth.sqrt,
    "cbrt": lambda x: smooth.signed_power(x, 1 / 3),
    "hypot": hypot,
    "arctan2": analytic.arctan2,
    "logaddexp": logaddexp,
    "logaddexp2": lambda a, b: logaddexp(algebra.multiply(a, LOG_2), algebra.multiply(b, LOG_2)) / LOG_2,
    "log2": lambda x: smooth.log(x) / LOG_2,
    "log10": lambda x: smooth.log(x) / LOG_10,
    "exp2": lambda x: 2**x,
    **{name: named(name) for name in ("exp", "expm1", "log", "log1p")},
    **{
        name: named(name)
        for kind in ("sin", "cos", "tan")
        for name in (kind, f"{kind}h", f"arc{kind}", f"arc{kind}h")
    },
    "right_shift": _comparison(operator.rshift),
    "left_shift": _comparison(operator.lshift),
    "less": _comparison(operator.lt),
    "less_equal": _comparison(operator.le),
    "greater": _comparison(operator.gt),
    "greater_equal": _comparison(operator.ge),
    "equal": lambda a, b: a == b if isinstance(a, Expression) else b == a,  # as Python reflects it
    "not_equal": _comparison(operator.ne),
    **products.UFUNCS,
}

SPECIAL: dict[str, Atom] = {
    **{name: UFUNCS[name] for name in ("cbrt", "exp2", "expm1", "log1p")},
    **{
        name: named(name) for name in ("expit", "logit", "erf", "erfc", "erfinv", "ndtr", "ndtri", "log_ndtr")
    },
    **{name: named(name) for name in ("gamma", "gammaln", "digamma", "i0", "j0", "j1")},
    "exp10": lambda x: 10**x,
    "log_expit": lambda x: -smooth.softplus(-x),
    "betaln": _betaln,
    "entr": lambda x: -x_log_x(x),
    "xlogy": _xlogy,
    "xlog1py": lambda a, b: _times_log(smooth.log1p, a, b),
    "rel_entr": _rel_entr,
    "kl_div": lambda a, b: _rel_entr(a, b) - a + b,
    "huber": lambda delta, r: elementwise.huber(r, delta) / 2,
    "pseudo_huber": _pseudo_huber,
}

FUNCTIONS: dict[str, Atom] = {
    "clip": _clip,
    "where": _where,
    "interp": elementwise.interp,
    "sinc": named("sinc"),
    "i0": named("i0"),
    "real": pairs.real,
    "imag": pairs.imag,
    "angle": _angle,
    "astype": astype,
    "iscomplexobj": lambda x: x._kind == COMPLEX,
    "isrealobj": lambda x: x._kind != COMPLEX,
}
