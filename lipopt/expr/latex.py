"""Expressions as typeset mathematics."""

from lipopt.expr import printing
from lipopt.expr.expression import Expression


def to_latex(root: Expression) -> str:
    return printing.to_text(root)
