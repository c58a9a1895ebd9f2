"""NumPy's functions on what a stand-in holds: data, an expression, or one of three things that plain code
makes and the language has no word for. These are a comparison used as a value, an array with NaN among its
entries, and the entries that a comparison selects.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

import lipopt as lo
from lipopt.interop.scipy._tracing.session import Untraceable, session


@dataclass(frozen=True, eq=False)
class Step:
    """The data `yes` where `margin` is positive, or is zero and not `strict`, and the data `no` elsewhere.

    Arithmetic goes into the two sides, so that `r * (q - (r < 0))` becomes one kink and not a jump.
    """

    margin: lo.Expression
    strict: bool
    yes: Any = np.True_
    no: Any = np.False_

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.margin.shape, np.shape(self.yes), np.shape(self.no))

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.yes, self.no)

    def condition(self) -> Any:
        session().chooses = True
        return self.margin > 0 if self.strict else self.margin >= 0

    def choose(self, yes: Any, no: Any) -> lo.Expression:
        return lo.where(self.condition(), _finite(yes), _finite(no))

    def truth(self) -> "Step":
        """The step that is True where this one is not zero, and False elsewhere."""
        yes, no = np.asarray(self.yes, dtype=bool), np.asarray(self.no, dtype=bool)
        if yes.all() and not no.any():
            return Step(spread(self.margin, self.shape), self.strict)
        if no.all() and not yes.any():
            return Step(-spread(self.margin, self.shape), not self.strict)
        return Step(self.margin * (1.0 * yes - no) + (1.0 * (yes & no) - ~(yes | no)), self.strict)


@dataclass(frozen=True, eq=False)
class Gapped:
    """`values`, with NaN in place of the `missing` entries."""

    values: lo.Expression
    missing: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape


@dataclass(frozen=True, eq=False)
class Selected:
    """`values[chosen]`, whose length depends on the unknowns."""

    values: Any
    chosen: Step

    @property
    def shape(self) -> tuple[int, ...]:
        raise Untraceable(_SELECTION)


FORMULAS = (lo.Expression, Step, Gapped, Selected)
_SELECTION = "The length of a[condition] depends on x. Use np.where(condition, a, 0)."
_NAN = "The data holds NaN. Drop those entries, or skip them with np.nansum or np.nanmean."
_NOT_FINITE = "a branch for values that are not finite"


def refuse_index(*args: Any, **options: Any) -> NoReturn:
    raise Untraceable("An index depends on x. Take the values with np.where, np.sort, np.min or np.interp.")


def _finite(item: Any) -> Any:
    """The language takes no infinite data, so the branch `return np.inf` becomes a division by zero."""
    if not isinstance(item, float) or np.isfinite(item):
        return item
    session().has_domain = session().has_infinity = True
    return (0.0 if np.isnan(item) else np.sign(item)) / lo.Parameter(value=0.0)


def shape_of(item: Any) -> tuple[int, ...]:
    return item.shape if isinstance(item, FORMULAS) else np.shape(item)


def spread(item: lo.Expression, shape: tuple[int, ...]) -> lo.Expression:
    return item if item.shape == shape else item + np.zeros(shape)


def mapped(function: Callable[[Any], Any], item: Any) -> Any:
    """`function` of an argument, or of each of its entries if it is a list or tuple."""
    if type(item) in (list, tuple):
        return type(item)(mapped(function, entry) for entry in item)
    return function(item)


def plain(item: Any) -> Any:
    """`item` as an expression or as data."""
    if isinstance(item, Step):
        return item.choose(item.yes * 1.0, item.no * 1.0)
    if isinstance(item, Gapped | Selected):
        raise Untraceable(_NAN if isinstance(item, Gapped) else _SELECTION)
    return item


def take(item: Any, places: np.ndarray) -> Any:
    """The entries at these flat positions."""
    if isinstance(item, Gapped):
        return gapped(take(item.values, places), item.missing.ravel()[places])
    if isinstance(item, Step):
        yes, no = (take(np.broadcast_to(side, item.shape), places) for side in (item.yes, item.no))
        return Step(take(spread(item.margin, item.shape), places), item.strict, yes, no)
    if not isinstance(item, lo.Expression):
        return np.ravel(item)[places]
    if item.shape == places.shape and np.array_equal(places.ravel(), np.arange(item.size)):
        return item
    return (item if item.ndim == 1 else item.flatten())[places if places.shape else int(places)]


def gapped(values: Any, missing: Any) -> Any:
    if not np.any(missing):
        return values
    if isinstance(values, Gapped):
        values, missing = values.values, values.missing | missing
    if np.all(missing) or not isinstance(values, FORMULAS):
        return np.where(missing, np.nan, 0.0 if isinstance(values, FORMULAS) else values)[()]
    return Gapped(plain(values), np.broadcast_to(missing, values.shape))


def gaps(item: Any) -> Any:
    """Where `item` is NaN at every point."""
    if isinstance(item, Gapped):
        return item.missing
    return np.zeros(item.shape, dtype=bool) if isinstance(item, FORMULAS) else np.isnan(item)


def _has_gaps(item: Any) -> bool:
    if type(item) in (list, tuple):
        return any(map(_has_gaps, item))
    if isinstance(item, np.ndarray):
        return item.dtype.kind == "f" and bool(np.isnan(item).any())
    return isinstance(item, Gapped) or (isinstance(item, float) and item != item)


def _filled(item: Any) -> Any:
    if isinstance(item, Gapped):
        return item.values
    return np.where(np.isnan(item), 1.0, item) if _has_gaps(item) else item


def _around_gaps(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """NumPy shows where the gaps go, when it is given ones in place of the unknown entries."""

    def marked(item: Any) -> Any:
        return np.where(gaps(item), np.nan, 1.0) if isinstance(item, FORMULAS) else item

    values = apply(function, *mapped(_filled, args), **options)
    if function in COMPARISONS:
        missing = gaps(args[0]) | gaps(args[1])
        return apply(np.where, missing, function is np.not_equal, values)
    if function is np.where and isinstance(args[0], Step):
        first, second = (np.where(side, gaps(args[1]), gaps(args[2])) for side in (args[0].yes, args[0].no))
        return gapped(values, first | second)
    with np.errstate(all="ignore"):
        return gapped(values, np.isnan(function(*mapped(marked, args), **options)))


def _skipping_gaps(function: Any, a: Any, *args: Any, axis: int | None = None, **options: Any) -> Any:
    missing = gaps(a)
    if not missing.any():
        return apply(function, a, *args, axis=axis, **options)
    if function in (np.sum, np.cumsum, np.prod, np.cumprod):
        neutral = float(function in (np.prod, np.cumprod))
        return apply(function, apply(np.where, missing, neutral, a), *args, axis=axis, **options)
    places = np.where(missing, -1, np.arange(missing.size).reshape(missing.shape))
    rows = places.ravel() if axis is None else np.moveaxis(places, axis, -1)
    results = [
        apply(function, take(a, row[row >= 0]), *args, **options) if (row >= 0).any() else np.nan
        for row in rows.reshape(-1, rows.shape[-1])
    ]
    return results[0] if rows.ndim == 1 else apply(np.reshape, apply(np.stack, results), rows.shape[:-1])


def _of_selection(function: Any, args: Any, options: dict[str, Any]) -> Any:
    chosen = next(arg.chosen for arg in args if isinstance(arg, Selected))
    values = [arg.values if isinstance(arg, Selected) else arg for arg in args]
    if _is_elementwise(function):
        return Selected(apply(function, *values, **options), chosen)
    if function not in (np.sum, np.mean):
        raise Untraceable(_SELECTION)
    total = apply(np.sum, apply(np.where, chosen, values[0], 0.0))
    return total if function is np.sum else total / apply(np.sum, chosen)


def _compare(function: Any, a: Any, b: Any) -> Any:
    if any(isinstance(side, float) and np.isinf(side) for side in (a, b)):
        if session().has_infinity:
            session().drop(_NOT_FINITE)
        return function(*(np.zeros(side.shape) if isinstance(side, FORMULAS) else side for side in (a, b)))
    if a is b and session().has_domain:  # a test for NaN
        session().drop(_NOT_FINITE)
    margin = plain(b) - plain(a) if function in (np.less, np.less_equal) else plain(a) - plain(b)
    if function in (np.equal, np.not_equal):
        margin = abs(margin) if function is np.not_equal else -abs(margin)
    return Step(margin, function in (np.less, np.greater, np.not_equal))


def _truth(item: Any) -> Step:
    return item.truth() if isinstance(item, Step) else _compare(np.not_equal, item, 0.0)


def _of_steps(function: Any, args: Any) -> Any:
    """An elementwise function of operands, of which some are steps."""
    step, *others = [arg for arg in args if isinstance(arg, Step)]
    if all(other.margin is step.margin and other.strict == step.strict for other in others):
        sides = [[getattr(a, side) if isinstance(a, Step) else a for a in args] for side in ("yes", "no")]
        with np.errstate(all="ignore"):
            yes, no = (apply(function, *side) for side in sides)
        if not isinstance(yes, FORMULAS) and not isinstance(no, FORMULAS):
            return replace(step, yes=yes, no=no)
        return step.choose(plain(yes), plain(no))
    if function in CONNECTIVES and all(arg.dtype == bool for arg in args):
        a, b = map(_truth, args)
        if a.strict != b.strict and session().is_exact:
            pair: Any = (b.margin, -1.0) if CONNECTIVES[function] is lo.minimum else (1.0, b.margin)
            return Step(a.choose(*pair), b.strict)
        return Step(CONNECTIVES[function](a.margin, b.margin), a.strict and b.strict)
    return apply(function, *(arg if arg is step else plain(arg) for arg in args))


def _where(condition: Any, a: Any = None, b: Any = None) -> Any:
    if a is None:
        refuse_index()
    if isinstance(condition, FORMULAS):
        step = _truth(condition)
        if isinstance(a, FORMULAS) or isinstance(b, FORMULAS):
            return step.choose(plain(a), plain(b))
        return replace(step, yes=np.asarray(a)[()], no=np.asarray(b)[()])
    if isinstance(a, Step) != isinstance(b, Step) and not any(isinstance(s, lo.Expression) for s in (a, b)):
        return _of_steps(np.where, (condition, a, b))
    return lo.where(condition, plain(a), plain(b))


def _multiply(a: Any, b: Any) -> Any:
    """A factor of zero, as one side of a step, leaves no formula behind."""
    if any(isinstance(side, np.bool_) and not side for side in (a, b)):
        return np.zeros(np.broadcast_shapes(shape_of(a), shape_of(b)))[()]
    return a * b


def _extreme(function: Any, open_end: float) -> Callable[[Any, Any], Any]:
    """A running minimum starts from infinity, which the language does not take as data."""

    def rule(a: Any, b: Any) -> Any:
        formula, other = (a, b) if isinstance(a, FORMULAS) else (b, a)
        if isinstance(other, FORMULAS) or not np.any(np.equal(other, open_end)):
            return function(a, b)
        return lo.clip(formula, *((other, None) if open_end < 0 else (None, other)))

    return rule


def _levels(a: Any, below: float, at_zero: float) -> Any:
    """1 where `a` is positive. One step makes a kink of `np.sign(r) * r`, but has no third level for zero."""
    if at_zero in (below, 1) or not session().is_exact:
        return Step(a, at_zero == below, 1.0, below)
    return Step(a, True).choose(1.0, Step(a, False).choose(at_zero, below))


def _quantified(extreme: Any) -> Callable[..., Step]:
    def rule(a: Any, axis: Any = None, **options: Any) -> Step:
        step = _truth(a)
        return Step(extreme(step.margin, axis=axis, **options), step.strict)

    return rule


def _is_elementwise(function: Any) -> bool:
    return function is np.clip or (isinstance(function, np.ufunc) and function.signature is None)


COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
CONNECTIVES: dict[Any, Callable[..., lo.Expression]] = {
    **dict.fromkeys((np.logical_and, np.bitwise_and, np.multiply), lo.minimum),
    **dict.fromkeys((np.logical_or, np.bitwise_or), lo.maximum),
}
_SKIPPING = ("sum", "mean", "max", "min", "median", "std", "var", "prod", "cumsum", "cumprod")
SKIPPING_GAPS = {
    getattr(np, "nan" + name): getattr(np, name) for name in (*_SKIPPING, "quantile", "percentile")
}
# Tests for NaN see the gaps alone. Where else a formula is not finite, the solver does not go.
OF_GAPS: dict[Any, Callable[..., Any]] = {
    np.isnan: gaps,
    np.isfinite: lambda a: ~gaps(a),
    np.isinf: lambda a: np.zeros(a.shape, dtype=bool),
    np.nan_to_num: lambda a, nan=0.0, **_: apply(np.where, gaps(a), nan, a),
}
_WITH_DOMAIN = ("log", "sqrt", "arcsin", "arccos", "arctanh", "recip", "gamma", "xlog", "inv", "entr")
_POSITIONS = (np.argmin, np.argmax, np.argsort, np.nonzero, np.searchsorted, np.digitize)
RULES: dict[Any, Callable[..., Any]] = {
    np.multiply: _multiply,
    np.maximum: _extreme(np.maximum, -np.inf),
    np.minimum: _extreme(np.minimum, np.inf),
    np.sign: lambda a: _levels(a, -1.0, 0.0),
    np.heaviside: lambda a, at_zero: _levels(a, 0.0, at_zero),
    np.any: _quantified(lo.max),
    np.all: _quantified(lo.min),
    np.where: _where,
    np.count_nonzero: lambda a, axis=None: np.sum(plain(_truth(a)), axis=axis),
    **dict.fromkeys(_POSITIONS, refuse_index),
}


def _has_domain(function: Any, args: Any) -> bool:
    if function in (np.power, np.float_power):
        return isinstance(args[1], FORMULAS) or bool(np.any(np.abs(np.floor(args[1])) != args[1]))
    if function is np.divide:
        return isinstance(args[1], FORMULAS)
    return getattr(function, "__name__", "").startswith(_WITH_DOMAIN) and function not in CONNECTIVES


def _holds_formula(item: Any) -> bool:
    return any(map(_holds_formula, item)) if type(item) in (list, tuple) else isinstance(item, FORMULAS)


def apply(function: Any, *args: Any, **options: Any) -> Any:
    """NumPy's `function` of data and formulas."""
    if not _holds_formula((*args, *options.values())):
        return function(*args, **options)
    if any(isinstance(arg, Selected) for arg in args):
        return _of_selection(function, args, options)
    session().has_domain |= _has_domain(function, args)
    if function in OF_GAPS:
        if session().has_domain:
            session().drop(_NOT_FINITE)
        return OF_GAPS[function](*args, **options)
    if function in SKIPPING_GAPS:
        return _skipping_gaps(SKIPPING_GAPS[function], *args, **options)
    is_if = function is np.where and not any(map(shape_of, args))  # of which one side may `return np.nan`
    if not is_if and _has_gaps(args):
        return _around_gaps(function, args, options)
    if _is_elementwise(function) and not options and any(isinstance(arg, Step) for arg in args):
        return _of_steps(function, args)
    if function in COMPARISONS:
        return _compare(function, *args)
    if function in RULES:
        return RULES[function](*args, **options)
    return function(*mapped(plain, args), **{name: mapped(plain, item) for name, item in options.items()})
