"""SymPy expressions as lipopt expressions."""

import functools
import math
import numbers
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import lipopt as lo
from lipopt._extras import require
from lipopt._pickling import Portable, by_name

# SymPy's class, by name, and what it does to its translated arguments.
RULES: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: sum(terms),
    "Pow": lambda base, p: lo.sqrt(base) if isinstance(p, float) and p == 0.5 else lo.power(base, p),
    "Abs": lo.abs,
    "Max": lo.maximum,
    "Min": lo.minimum,
    **{
        "a" + name: lambda x, name=name: getattr(np, "arc" + name)(lo.as_expression(x))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    **{name: getattr(lo, name) for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "log": lambda x, base=None: lo.log(x) if base is None else lo.log(x) / lo.log(base),
    **dict.fromkeys(("re", "conjugate", "UnevaluatedExpr"), lambda x: x),
    "im": lambda x: 0.0 * x,
    "And": lambda *parts: functools.reduce(operator.and_, parts),
    "Or": lambda *parts: functools.reduce(operator.or_, parts),
    "Not": operator.invert,
    "ITE": lambda test, a, b: (test & a) | (~test & b),
    "ExprCondPair": lambda value, condition: (value, condition),
}
RELATIONS = {
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"==": operator.eq, "!=": operator.ne},
}
# SymPy differentiates these, or some of them, as if the jump were not there.
JUMPS = frozenset(
    ("sign", "Heaviside", "DiracDelta", "KroneckerDelta", "SingularityFunction", "floor", "ceiling", "frac")
    + ("Mod", "arg", "atan2", "acot")
)
# Enough for a float, and for the cancellation in a quotient such as sin(x)/x at LIMIT_STEP from zero.
DIGITS, LIMIT_DIGITS, LIMIT_STEP = 17, 30, 10**-20


def _sympy() -> Any:
    return require("sympy")


def _refuse(part: Any, reason: str) -> lo.ModelError:
    return lo.ModelError(f"from_sympy cannot take {part}: {reason}.")


def _is_builtin(part: Any) -> bool:
    """Whether SymPy itself defines the class of `part`. A user's own may bear any name."""
    return (type(part).__module__ or "").startswith("sympy.")


def _is_unknown(part: Any) -> bool:
    sympy = _sympy()
    return isinstance(part, sympy.Symbol | sympy.Indexed | sympy.matrices.expressions.matexpr.MatrixElement)


class _Formula(Portable):
    """A formula of one private symbol, as a NumPy function. It is NaN where the formula is not real."""

    def __init__(self, formula: Any, symbol: Any) -> None:
        self.formula, self.symbol = formula, symbol

    def __reduce__(self) -> tuple[Any, ...]:
        return by_name(_Formula), (self.formula, self.symbol)

    def substitute(self, argument: Any) -> Any:
        return self.formula.xreplace({self.symbol: argument})

    def _at(self, point: float, digits: int = DIGITS) -> complex:
        try:
            return complex(self.substitute(_sympy().Float(point, 3 * digits)).evalf(digits))
        except (TypeError, ValueError, ArithmeticError):
            return math.nan

    @functools.cached_property
    def _vectorised(self) -> Callable[[Any], Any]:
        """lambdify writes names into source code and runs it, so it sees none but SymPy's own."""
        sympy = _sympy()
        if all(map(_is_builtin, sympy.preorder_traversal(self.formula))):
            try:
                function = sympy.lambdify(self.symbol, self.formula, ["scipy", "numpy"])
                np.asarray(function(np.array([0.25, 2.0])), dtype=complex)
                return function
            except (NameError, TypeError, ValueError, NotImplementedError):
                pass  # SciPy lacks the function, so SymPy evaluates it an entry at a time
        return np.vectorize(self._at, otypes=[complex])

    @functools.cached_property
    def _limit_at_zero(self) -> complex:
        """What a formula such as the derivative of sinc, which reads 0/0 at zero, tends to."""
        left, right = (self._at(side * LIMIT_STEP, LIMIT_DIGITS) for side in (-1, 1))
        agree = abs(left - right) < math.sqrt(LIMIT_STEP) and abs(left) < 1 / LIMIT_STEP
        return (left + right) / 2 if agree else math.nan

    def __call__(self, z: Any) -> Any:
        with np.errstate(all="ignore"):
            result = np.array(np.broadcast_to(self._vectorised(z), z.shape), dtype=complex)
        if (gap := np.isnan(result) & (z == 0)).any():
            result[gap] = self._limit_at_zero
        return np.where(result.imag == 0, result.real, np.nan)

    def can_evaluate(self) -> bool:
        """Whether SymPy gets a number, finite or not, out of the formula."""
        sympy = _sympy()
        if self.formula.has(sympy.Derivative, sympy.Subs):
            return False
        return not self.substitute(sympy.Float(0.25)).evalf().atoms(sympy.Function)


def _smooth_atom(call: Any, symbol: Any) -> Callable[[Any], Any]:
    """The atom for `call`, a function of `symbol` that lipopt lacks."""
    name, first = type(call).__name__, call.diff(symbol)
    formulas = [_Formula(formula, symbol) for formula in (call, first, first.diff(symbol))]
    parts = {type(part).__name__ for f in formulas for part in f.formula.atoms(_sympy().Function)}
    if parts & JUMPS or not all(formula.can_evaluate() for formula in formulas):
        raise _refuse(name, "SymPy cannot evaluate it and two derivatives. Wrap your own code in lo.function")
    return lo.smooth_atom(name, *formulas, symbolic=formulas[0].substitute)


def _natural_order(symbol: Any) -> tuple[Any, ...]:
    """By name, with x2 before x10. Namesakes follow in an order that is the same in every run."""
    pieces = re.split(r"([0-9]+)", str(symbol))
    name = [int(piece) if number % 2 else piece for number, piece in enumerate(pieces)]
    return name, str(symbol), getattr(symbol, "dummy_index", 0), str(sorted(symbol.assumptions0.items()))


def _variable(symbol: Any) -> Any:
    if symbol.is_integer or symbol.is_extended_real is False or symbol.is_commutative is False:
        kind = "an integer" if symbol.is_integer else "not real"
        others = (
            "a number, a Parameter or a Variable(integer=True)"
            if symbol.is_integer
            else "a number or a Parameter"
        )
        raise _refuse(symbol, f"it is declared {kind}. Make it real, or map it to {others}")
    bounds = 0 if symbol.is_extended_nonnegative else None, 0 if symbol.is_extended_nonpositive else None
    return lo.Variable(name=str(symbol), bounds=bounds)


def _number(part: Any) -> float:
    try:
        value = float(part)
    except (TypeError, OverflowError):
        value = math.nan
    if not math.isfinite(value):
        raise _refuse(part, "it is not a finite real number")
    return value


def _written_out(part: Any) -> Any:
    """`part` with a finite sum, a product or a derivative at its top carried out."""
    sympy = _sympy()
    if isinstance(part, sympy.Sum | sympy.Product):
        index, low, high = part.limits[-1]
        if not (low.is_Integer and high.is_Integer and low <= high + 1):
            raise _refuse(part, "its limits must be whole numbers, in order")
        inner = part.func(part.function, *part.limits[:-1]) if len(part.limits) > 1 else part.function
        terms = [inner.subs(index, i) for i in range(low, high + 1)]
        return (sympy.Add if isinstance(part, sympy.Sum) else sympy.Mul)(*terms)
    return part.doit() if isinstance(part, sympy.Derivative | sympy.Trace | sympy.Determinant) else part


def _children(part: Any) -> tuple[Any, ...]:
    sympy = _sympy()
    if _is_unknown(part) or part.is_Atom:
        return ()
    if isinstance(part, sympy.core.function.AppliedUndef):
        raise _refuse(part, "the function is undefined. Substitute a formula for it, or use lo.function")
    if (written := _written_out(part)) != part:
        return (written,)
    if isinstance(part, sympy.Expr) and part.is_number:
        return ()
    name = type(part).__name__
    if name in JUMPS:
        raise _refuse(part, f"{name} is discontinuous. Write the formula with Abs, Max, Min or Piecewise")
    if _is_builtin(part) and (name in RULES or part.is_Mul or part.is_Piecewise or part.is_Relational):
        return part.args
    if not isinstance(part, sympy.Function):
        raise _refuse(part, f"lipopt has nothing like {name}")
    varying = tuple(arg for arg in part.args if arg.free_symbols)
    if len(varying) != 1 or not isinstance(varying[0], sympy.Expr):
        raise _refuse(part, f"{name} can vary in one argument only. Wrap your own code in lo.function")
    return varying


def _walk(roots: list[Any]) -> dict[Any, tuple[Any, ...]]:
    """Each distinct part with its children, after those children."""
    done: dict[Any, tuple[Any, ...]] = {}
    stack: list[tuple[Any, tuple[Any, ...] | None]] = [(root, None) for root in reversed(roots)]
    while stack:
        part, children = stack.pop()
        if children is not None:
            done[part] = children
        elif part not in done:
            children = _children(part)
            stack += [(part, children), *((child, None) for child in reversed(children))]
    return done


def _always_holds(condition: Any) -> bool:
    """By logic alone, knowing that x <= 0 is the opposite of x > 0, or else by SymPy's simplification."""
    sympy = _sympy()
    facts: dict[Any, Any] = {}
    for relation in condition.atoms(sympy.Rel):
        facts[relation] = ~facts[~relation] if ~relation in facts else sympy.Dummy()
    return not sympy.satisfiable(~condition.xreplace(facts)) or sympy.simplify(condition) is sympy.true


def _piecewise(part: Any, pairs: list[tuple[Any, Any]]) -> Any:
    if not _always_holds(_sympy().Or(*(pair.cond for pair in part.args))):
        raise _refuse(part, "it is undefined where no condition holds. End it with a piece (value, True)")
    result = pairs[-1][0]
    for value, condition in reversed(pairs[:-1]):
        result = lo.where(condition, value, result)
    return result


def _product(factors: list[Any]) -> Any:
    if isinstance(factors[0], float) and factors[0] == -1:
        return -functools.reduce(operator.mul, factors[1:])
    return functools.reduce(operator.mul, factors)


class _Translator:
    def __init__(self) -> None:
        self._symbol = _sympy().Dummy("t", real=True)
        self._atoms: dict[Any, Callable[[Any], Any]] = {}  # shared, so that the compiler batches their uses

    def __call__(self, part: Any, children: tuple[Any, ...], args: list[Any]) -> Any:
        sympy, name = _sympy(), type(part).__name__
        if not children:
            return np.bool_(part is sympy.true) if part.is_Boolean else _number(part)
        if _is_builtin(part):
            if part.is_Mul:
                return _product(args)
            if part.is_Piecewise:
                return _piecewise(part, args)
            if part.is_Relational:
                return RELATIONS[part.rel_op](lo.as_expression(args[0]), args[1])
            if name in RULES:
                return RULES[name](*args)
        if not isinstance(part, sympy.Function):
            return args[0]  # it was written out
        call = part.func(*(self._symbol if arg == children[0] else arg for arg in part.args))
        if call not in self._atoms:
            self._atoms[call] = _smooth_atom(call, self._symbol)
        return self._atoms[call](args[0])


def _entries(item: Any) -> Any:
    """`item` as an object array of SymPy scalars."""
    sympy = _sympy()
    if isinstance(item, sympy.MatrixExpr) and not isinstance(item, sympy.MatrixBase):
        if not all(sympy.sympify(side).is_Integer for side in item.shape):
            raise _refuse(item, "its shape must be given in numbers")
        item = item.as_explicit()
    if isinstance(item, sympy.MatrixBase | sympy.NDimArray | np.ndarray):
        item = item.tolist()
    if isinstance(item, list | tuple | sympy.Tuple):
        parts = [_entries(part) for part in item]
        if len({part.shape for part in parts}) > 1:
            raise lo.ModelError("from_sympy needs the items of a list to have one shape.")
        return np.stack(parts) if parts else np.empty(0, dtype=object)
    if not isinstance(item, sympy.Basic | numbers.Real):
        raise lo.ModelTypeError(
            f"from_sympy takes SymPy expressions, not {type(item).__name__}. It never evaluates text: build "
            "the formula from sympy.symbols."
        )
    holder = np.empty((), dtype=object)
    holder[()] = sympy.sympify(item, strict=True)
    return holder


def _given(variables: Any) -> dict[Any, Any]:
    """The caller's mapping, checked, with each matrix symbol split into its entries."""
    if not isinstance(variables, Mapping):
        raise lo.ModelTypeError("The second argument of from_sympy is a dict from symbols to variables.")
    given: dict[Any, Any] = {}
    for key, item in variables.items():
        symbols, value = _entries(key), lo.as_expression(item)
        if not all(map(_is_unknown, symbols.flat)):
            raise lo.ModelTypeError(f"The keys of the mapping must be SymPy symbols, but one is {key}.")
        if [n for n in value.shape if n != 1] != [n for n in symbols.shape if n != 1]:
            raise lo.ModelError(f"{key} has shape {symbols.shape}, but {value} has shape {value.shape}.")
        given.update(zip(symbols.flat, value.flatten() if value.ndim else [value]))
    return given


def from_sympy(expression: Any, variables: Mapping[Any, Any] | None = None) -> tuple[Any, dict[Any, Any]]:
    """Translate a SymPy expression, matrix, array or list.

    Args:
        expression: What to translate. A relation gives a constraint, and a list of relations a list.
        variables: Maps symbols to the variables, parameters or numbers to use for them, and is not changed.
            Every other symbol gets a new scalar variable, in order of name.

    Returns:
        The translation, and a dict from each symbol to what stands for it.

    Example:
        >>> import sympy
        >>> t = sympy.Symbol("t")
        >>> f, variables = lo.from_sympy(sympy.Max(t, t**2))
        >>> variables[t].value = 3
        >>> f.value
        9.0
    """
    entries, known = _entries(expression), _given({} if variables is None else variables)
    parts = _walk(list(entries.flat))
    for symbol in sorted((part for part in parts if _is_unknown(part)), key=_natural_order):
        if symbol not in known:
            known[symbol] = _variable(symbol)
    values, translate = dict(known), _Translator()
    for part, children in parts.items():
        if part not in values:
            values[part] = translate(part, children, [values[child] for child in children])
    results = [values[entry] for entry in entries.flat]
    if not all(isinstance(entry, _sympy().Expr) for entry in entries.flat):
        results = [bool(result) if isinstance(result, np.bool_) else result for result in results]
        return results if entries.ndim else results[0], known
    result = lo.as_expression(results if entries.ndim else results[0])
    return result.reshape(entries.shape) if entries.ndim > 1 else result, known
