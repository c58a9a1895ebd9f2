"""Expressions in SymPy. Each primitive is run on arrays of SymPy objects, so every atom follows from them."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from lipopt._errors import ModelError, ModelTypeError
from lipopt.expr import graph
from lipopt.expr.node import ConstantNode, NamedNode, Node
from lipopt.expr.ops import kinks, linear, matrices, round, smooth, spectra

# The float nearest to a fraction with a denominator up to this is written as that fraction.
MAX_DENOMINATOR = 1000
# Larger whole floats stay floats: beyond this their last digits mean nothing.
MAX_WHOLE = 2.0**53
# SymPy has no order statistics. They are written as a maximum over subsets, of which there may be this many.
MAX_SUBSETS = 500
# A determinant has a term for each permutation of the rows.
MAX_ROWS = 5

Entries = list[Any]

NAMED: dict[str, Callable[[Any], Any]] = {
    "log1p": lambda z: sympy.log(1 + z),
    "softplus": lambda z: sympy.log(1 + sympy.exp(z)),
    **{name: getattr(sympy, name.replace("arc", "a")) for name in smooth.RULES if name.startswith("arc")},
    "expm1": lambda z: sympy.exp(z) - 1,
    "sinc": lambda z: sympy.sinc(sympy.pi * z),
    "expit": lambda z: 1 / (1 + sympy.exp(-z)),
    "logit": lambda z: sympy.log(z / (1 - z)),
    "xlogx": lambda z: z * sympy.log(z),
    "ndtr": lambda z: sympy.erfc(-z / sympy.sqrt(2)) / 2,
    "ndtri": lambda z: sympy.sqrt(2) * sympy.erfinv(2 * z - 1),
    "log_ndtr": lambda z: sympy.log(NAMED["ndtr"](z)),
    "gammaln": lambda z: sympy.log(sympy.Abs(sympy.gamma(z))),
    "i0": lambda z: sympy.besseli(0, z),
    "j0": lambda z: sympy.besselj(0, z),
    "j1": lambda z: sympy.besselj(1, z),
}
RELATIONS = {">": sympy.Gt, ">=": sympy.Ge, "==": sympy.Eq}


class _Inexpressible(Exception):
    """Says why a primitive has no formula."""


def _number(value: float) -> Any:
    if abs(value) < MAX_WHOLE:
        fraction = Fraction(value).limit_denominator(MAX_DENOMINATOR)
        if float(fraction) == value:
            return sympy.Rational(fraction.numerator, fraction.denominator)
    return sympy.Float(value)


def _extreme(kind: Any, items: Sequence[Any]) -> Any:
    """Max or Min, without SymPy's comparison of every pair, which takes seconds for a few dozen."""
    return kind(*items, evaluate=all(item.is_number for item in items))


def _scaled(weight: Any, item: Any) -> Any:
    """weight * item. A minimum is built as -max(-x), and comes out as Min again."""
    if weight == -1 and isinstance(item, sympy.Max) and any(a.could_extract_minus_sign() for a in item.args):
        return _extreme(sympy.Min, [_scaled(weight, arg) for arg in item.args])
    return weight * item


def _subsets(z: Sequence[Any], count: int) -> Any:
    if math.comb(len(z), count) > MAX_SUBSETS:
        raise _Inexpressible(f"its formula would list more than {MAX_SUBSETS} subsets of the entries")
    return itertools.combinations(z, count)


def _hinge(op: kinks.Hinge, z: Sequence[Any]) -> Any:
    if (op.left, op.right) == (-1, 1):
        return sympy.Abs(z[0])
    return _extreme(sympy.Max, [_number(op.left) * z[0], _number(op.right) * z[0]])


def _ranked(op: kinks.Ranked, z: Sequence[Any]) -> Any:
    return _extreme(sympy.Max, [_extreme(sympy.Min, s) for s in _subsets(z, op.rank + 1)] if op.rank else z)


def _huber(op: smooth.Huber, z: Sequence[Any]) -> Any:
    limit, size = _number(op.threshold), sympy.Abs(z[0])
    return sympy.Piecewise((z[0] ** 2, size <= limit), (2 * limit * size - limit**2, True))


def _general_power(op: smooth.GeneralPower, z: Sequence[Any]) -> Any:
    base, p = z
    return sympy.Piecewise((base**p, base >= 0), (-((-base) ** p), True)) if op.signed else base**p


def _p_norm(z: Sequence[Any], p: Any) -> Any:
    return sympy.Add(*((entry if p == 2 else sympy.Abs(entry)) ** p for entry in z)) ** (1 / p)


def _custom(op: smooth.Custom, z: Sequence[Any]) -> Any:
    if op.symbolic is None:
        raise _Inexpressible("it was made by lo.smooth_atom without symbolic=")
    return op.symbolic(z[0])


def _square(op: matrices.MatrixFunction, z: Sequence[Any]) -> Any:
    if op.rows > MAX_ROWS:
        raise _Inexpressible(f"the formula for a matrix of more than {MAX_ROWS} rows is too long")
    return sympy.Matrix(op.rows, op.rows, z[: op.rows**2])


def _det(matrix: Any) -> Any:
    return matrix.det(method="laplace")  # which neither divides nor simplifies


def _solve(op: matrices.Solve, z: Sequence[Any]) -> Entries:
    a, b = _square(op, z), sympy.Matrix(op.rows, len(z) // op.rows - op.rows, z[op.rows**2 :])
    return list(a.adjugate(method="laplace") * b / _det(a))


def _determinant(op: matrices.Determinant, z: Sequence[Any]) -> Any:
    return sympy.log(sympy.Abs(_det(_square(op, z)))) if op.log else _det(_square(op, z))


# The result of a primitive for one column z of its arguments, or a list of its results.
COLUMN_RULES: dict[type, Callable[[Any, Sequence[Any]], Any]] = {
    kinks.Hinge: _hinge,
    kinks.Ranked: _ranked,
    kinks.SumLargest: lambda op, z: _extreme(sympy.Max, [sympy.Add(*s) for s in _subsets(z, op.count)]),
    kinks.Where: lambda op, z: sympy.Piecewise((z[1], RELATIONS[op.relation](z[0], 0)), (z[2], True)),
    round.Euclidean: lambda op, z: _p_norm(z, _number(2)),
    round.PNorm: lambda op, z: _p_norm(z, _number(op.p)),
    spectra.Sort: lambda op, z: [_ranked(kinks.Ranked(rank), z) for rank in reversed(range(op.rows))],
    matrices.Solve: _solve,
    matrices.LogDet: lambda op, z: sympy.log(_det((_square(op, z) + _square(op, z).T) / 2)),
    matrices.Determinant: _determinant,
    smooth.Named: lambda op, z: (NAMED.get(op.name) or getattr(sympy, op.name))(z[0]),
    smooth.Custom: _custom,
    smooth.Power: lambda op, z: z[0] ** _number(op.p),
    smooth.GeneralPower: _general_power,
    smooth.Huber: _huber,
    smooth.Multiply: lambda op, z: z[0] * z[1],
    smooth.Divide: lambda op, z: z[0] / z[1],
    smooth.Arctan2: lambda op, z: sympy.atan2(*z),
    smooth.Shift: lambda op, z: sympy.S.Zero,
}


def _sparse_map(op: linear.SparseMap, joined: Entries, size: int) -> Entries:
    terms: list[Entries] = [[] for _ in range(size)]
    for t, source in enumerate(op.index):
        term = joined[source] if op.weights is None else _number(op.weights[t]) * joined[source]
        terms[t if op.rows is None else op.rows[t]].append(term)
    return [sympy.Add(*row) for row in terms]


def _apply(op: Any, args: list[Entries], size: int) -> Entries:
    if isinstance(op, linear.Window):
        return args[0][op.first : op.first + size]
    if isinstance(op, linear.Pair):
        return [real + sympy.I * imag for real, imag in zip(*args)]
    if isinstance(op, linear.Combine):
        weights, offset = [_number(weight) for weight in op.weights], _number(op.offset)
        return [sympy.Add(*map(_scaled, weights, column), offset) for column in zip(*args)]
    if isinstance(op, linear.MatrixProduct | linear.RunningSum):
        return list(op.apply([np.array(arg, dtype=object) for arg in args], size))
    joined = [entry for arg in args for entry in arg]
    if isinstance(op, linear.SparseMap):
        return _sparse_map(op, joined, size)
    if type(op) not in COLUMN_RULES:
        raise _Inexpressible("eigenvalues, singular values and lo.function have no formula there")
    width = op.width(len(joined), size)
    columns = [COLUMN_RULES[type(op)](op, joined[column::width]) for column in range(width)]
    return list(itertools.chain(*zip(*columns))) if columns and isinstance(columns[0], list) else columns


def _chosen(symbols: Mapping[Any, Any]) -> dict[tuple[int, int], Any]:
    """The caller's symbols, by the leaf and the entry that each stands for."""
    if not isinstance(symbols, Mapping):
        raise ModelTypeError("to_sympy takes a dict from SymPy symbols to variables, as from_sympy returns.")
    chosen = {}
    for symbol, leaf in symbols.items():
        if not isinstance(symbol, sympy.Expr):
            raise ModelTypeError(f"The key {symbol!r} is no SymPy symbol. Make one with sympy.Symbol.")
        entry = 0
        if isinstance(leaf, Node) and leaf._size == 1:
            while isinstance(op := leaf._op, linear.Window):
                leaf, entry = leaf._args[0], entry + op.first
            if isinstance(leaf, NamedNode) and isinstance(op, linear.SparseMap):  # a symmetric variable
                leaf, entry = leaf._args[0], int(op.index[entry])
        elif isinstance(leaf, Node):
            raise ModelError(f"{symbol} stands for one number, but {leaf} has shape {leaf._shape}. Index it.")
        chosen[id(leaf), entry] = symbol
    return chosen


def _symbols(leaf: NamedNode, chosen: Mapping[tuple[int, int], Any], taken: set[Any]) -> Entries:
    entries = []
    for entry, (place, part) in enumerate(graph.entries_of(leaf)):
        symbol = chosen.get((id(leaf), entry))
        if symbol is None:
            words = (*place, part[:2]) if part else place
            symbol = sympy.Symbol("_".join([leaf._name, *map(str, words)]), real=True)
            if symbol in taken:
                raise ModelError(
                    f"Two unknowns would both become the symbol {symbol}. Give them different names."
                )
            taken.add(symbol)
        entries.append(symbol)
    return entries


def _culprit(node: Node, order: list[Node]) -> Node:
    """The nearest call of an atom that `node` is a part of."""
    for later in order:
        called = node._label is not None and node._label.name not in ("-", "+", "*", "negative")
        if not called and any(arg is node for arg in later._args):
            node = later
    return node


def to_sympy(root: Node, symbols: Mapping[Any, Any]) -> Any:
    chosen, order = _chosen(symbols), graph.ordered([root])
    taken = set(chosen.values())
    values: dict[int, Entries] = {}
    for node in order:
        if isinstance(node, NamedNode) and node._op is None:
            values[id(node)] = _symbols(node, chosen, taken)
        elif isinstance(node, ConstantNode):
            values[id(node)] = [_number(value) for value in node._flat().tolist()]
        else:
            try:
                values[id(node)] = _apply(node._op, [values[id(arg)] for arg in node._args], node._size)
            except _Inexpressible as reason:
                raise ModelError(f"{_culprit(node, order)} cannot be written in SymPy: {reason}.") from None
    entries = values[id(root)]
    return sympy.Array(entries, root._shape) if root._shape else entries[0]
