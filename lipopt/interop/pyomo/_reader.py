"""Reading Pyomo's expression trees: what is fixed becomes a number, and the rest becomes terms."""

import math
from collections.abc import Sequence
from typing import Any

from pyomo.common.numeric_types import native_types, value
from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational

import lipopt as lo
from lipopt.interop.pyomo._atoms import FUNCTIONS

VARIABLE, LINEAR = "variable", "linear"
_NAMES = (
    (numeric.MaxExpression, "max"),
    (numeric.MinExpression, "min"),
    (numeric.Expr_ifExpression, "if"),
    (logical.AndExpression, "and"),
    (logical.OrExpression, "or"),
    (logical.NotExpression, "not"),
)


class Term:
    """An operation on terms and numbers. A linear one has a weight for each argument."""

    __slots__ = ("args", "op", "uses", "weights")

    def __init__(self, op: str, args: Sequence[Any], weights: Sequence[float] = ()) -> None:
        self.op, self.args, self.weights = op, args, weights
        self.uses = 0
        for arg in args:
            if type(arg) is Term:
                arg.uses += 1


def _number(item: Any) -> float:
    if isinstance(item, complex) or math.isnan(item):
        raise lo.ModelError(f"a fixed part of it is {item}. Check its parameters and fixed variables.")
    return float(item)


def _evaluated(node: Any, args: list[Any] | None = None) -> Any:
    """The value of a fixed node, from its arguments' values if they are given."""
    try:
        result = value(node, exception=False) if args is None else node._apply_operation(args)
    except (ArithmeticError, ValueError, TypeError) as error:
        raise lo.ModelError(f"`{node}` is fixed and cannot be evaluated: {error}.") from None
    if result is None:
        raise lo.ModelError(f"`{node}` is fixed or a parameter, but has no value. Give it one.")
    return result


class Reader:
    """Reads expressions one after another. A node that they share is read once."""

    def __init__(self) -> None:
        self.terms: list[Term] = []  # each after its arguments
        self.variables: dict[Term, Any] = {}
        self._read: dict[int, Any] = {}
        self._roots: list[Any] = []  # kept alive, so that no id is used twice

    def read(self, root: Any) -> Any:
        """`root` as a Term or a number."""
        self._roots.append(root)
        done = self._read
        stack = [root]
        while stack:
            node = stack[-1]
            if id(node) in done:
                stack.pop()
            elif type(node) in native_types or not node.is_expression_type():
                done[id(stack.pop())] = self._leaf(node)
            else:
                needed = self._needed(node)
                waiting = [arg for arg in needed if type(arg) not in native_types and id(arg) not in done]
                if waiting:
                    stack += reversed(waiting)
                else:
                    args = [arg if type(arg) in native_types else done[id(arg)] for arg in needed]
                    done[id(stack.pop())] = self._operation(node, args)
        return self._term(LINEAR, [done[id(root)]], [1.0])

    def _needed(self, node: Any) -> Sequence[Any]:
        """The arguments to read next. Of an Expr_if with a fixed condition, only one branch is read."""
        if not isinstance(node, numeric.Expr_ifExpression):
            if node.is_named_expression_type() and node.expr is None:
                raise lo.ModelError(f"the expression {node.name} is empty. Give it a value.")
            return node.args
        condition = node.arg(0)
        if type(condition) not in native_types:
            if id(condition) not in self._read:
                return [condition]
            condition = self._read[id(condition)]
        return node.args if type(condition) is Term else [node.arg(1 if condition else 2)]

    def _term(self, op: str, args: Sequence[Any], weights: Sequence[float] = ()) -> Term:
        self.terms.append(Term(op, [arg if type(arg) is Term else _number(arg) for arg in args], weights))
        return self.terms[-1]

    def _leaf(self, node: Any) -> Any:
        if type(node) in native_types or not node.is_variable_type() or node.fixed:
            return _evaluated(node)
        if not node.is_numeric_type() or not (node.is_continuous() or node.is_integer()):
            raise lo.ModelError(
                f"the variable {node.name} is Boolean, or has a domain with gaps. Use a binary or an integer "
                "variable, or fix it."
            )
        term = self._term(VARIABLE, ())
        self.variables[term] = node
        return term

    def _operation(self, node: Any, args: list[Any]) -> Any:
        if node.is_named_expression_type() or (
            len(args) == 1 and isinstance(node, numeric.Expr_ifExpression)
        ):
            return args[0]
        if Term not in map(type, args):
            return _evaluated(node, args)
        if isinstance(node, numeric.SumExpression):
            return self._term(LINEAR, args, [1.0] * len(args))
        if isinstance(node, numeric.ProductExpression):
            factor, other = args if type(args[1]) is Term else args[::-1]
            if type(factor) is Term:
                return self._term("*", args)
            return self._term(LINEAR, [other], [_number(factor)])
        if isinstance(node, numeric.NegationExpression):
            return self._term(LINEAR, args, [-1.0])
        if isinstance(node, numeric.DivisionExpression):
            if type(args[1]) is Term:
                return self._term("/", args)
            if args[1] == 0:
                raise lo.ModelError(f"it divides by `{node.arg(1)}`, which is fixed at zero.")
            return self._term(LINEAR, args[:1], [1 / _number(args[1])])
        if isinstance(node, numeric.PowExpression):
            return self._term("**", args)
        if isinstance(node, relational.RelationalExpression):
            return self._relation(node, args)
        return self._term(_name_of(node), args)

    def _relation(self, node: Any, args: list[Any]) -> Term:
        if isinstance(node, relational.RangedExpression):
            sides = zip(node.strict, (args[:2], args[1:]))
            return self._term("and", [self._inequality(strict, *pair) for strict, pair in sides])
        if isinstance(node, relational.InequalityExpression):
            return self._term("and", [self._inequality(node.strict, *args)])
        equal = self._term("==", [self._term(LINEAR, args, [1.0, -1.0])])
        return equal if isinstance(node, relational.EqualityExpression) else self._term("not", [equal])

    def _inequality(self, strict: bool, small: Any, large: Any) -> Any:
        """A comparison with zero, or its truth if that cannot change."""
        ends = [0.0 if type(side) is Term else side for side in (small, large)]
        if Term not in (type(small), type(large)) or any(map(math.isinf, ends)):
            return ends[0] < ends[1] if strict else ends[0] <= ends[1]
        return self._term(">" if strict else ">=", [self._term(LINEAR, [large, small], [1.0, -1.0])])


def _name_of(node: Any) -> str:
    for kind, name in _NAMES:
        if isinstance(node, kind):
            return name
    name = node.getname()
    if isinstance(node, numeric.UnaryFunctionExpression) and name in FUNCTIONS:
        return name
    if name in ("ceil", "floor"):
        raise lo.ModelError(f"{name} jumps. Write it with an integer variable, or round after the solve.")
    raise lo.ModelError(
        f"lipopt has no counterpart of {name} ({type(node).__name__}). Write it with arithmetic, Pyomo's "
        "elementary functions, abs, Expr_if, maximum and minimum."
    )
