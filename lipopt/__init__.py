"""Nonsmooth optimisation: write the formula as it stands, kinks included.

Build a formula from `Variable`s and atoms, put it in a `Problem`, and solve it. The examples in all
docstrings assume `import lipopt as lo` and `import numpy as np`.

    >>> x = lo.Variable()
    >>> result = lo.Problem(lo.Minimize(abs(x - 3) + lo.pos(x) / 2)).solve()
    >>> result.status, round(x.value, 4)
    ('stationary', 3.0)

This module only lists the public names. To read the source, begin with `problem.py`.
"""

from lipopt import _pickling
from lipopt._errors import (
    DomainError,
    LabelWarning,
    LipoptError,
    MissingExtraError,
    ModelError,
    ModelTypeError,
    OptionError,
    ShapeWarning,
)
from lipopt._pickling import _blank, _find  # noqa: F401  (pickles call them by this address)
from lipopt.expr.atoms.elementwise import abs as abs
from lipopt.expr.atoms.elementwise import clip, huber, interp, maximum, minimum, neg, pinball, pos, where
from lipopt.expr.atoms.linear import (
    concatenate,
    cumsum,
    diag,
    diff,
    hstack,
    mean,
    outer,
    reshape,
    stack,
    trace,
    vstack,
)
from lipopt.expr.atoms.linear import sum as sum
from lipopt.expr.atoms.matrices import (
    eigvalsh,
    inv,
    log_det,
    solve,
    spectral_abscissa,
    spectral_radius,
    svdvals,
)
from lipopt.expr.atoms.order import cummax, cummin, cumprod, quantile, sort
from lipopt.expr.atoms.reductions import max as max
from lipopt.expr.atoms.reductions import median, norm, norm1, norm2, norm_inf, sum_largest, sum_smallest, tv
from lipopt.expr.atoms.reductions import min as min
from lipopt.expr.atoms.smooth import (
    arctan,
    cos,
    cosh,
    exp,
    log,
    log1p,
    log_sum_exp,
    power,
    prod,
    quad_form,
    signed_power,
    sin,
    sinh,
    softplus,
    sqrt,
    square,
    sum_squares,
    tan,
    tanh,
)
from lipopt.expr.atoms.spectral import lambda_max, lambda_min, norm_nuc, sigma_max
from lipopt.expr.atoms.user import function, smooth_atom
from lipopt.expr.build import as_expression
from lipopt.expr.comparisons import Constraint
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Parameter, Variable
from lipopt.expr.oracle import Oracle
from lipopt.expr.oracle import compile as compile
from lipopt.expr.pairs import conj, imag, real
from lipopt.expr.subdifferential import Subdifferential
from lipopt.interop.sympy import from_sympy
from lipopt.problem import Maximize, Minimize, Problem, minimize
from lipopt.solvers.result import Iterate, Result, Status

# isort: split
from lipopt import _old_pickles
from lipopt.interop.scipy import scipy_method  # last, because it is built on the names above

_pickling.publish(__name__)
_old_pickles.install()

__version__ = "0.4.0"

# abs, compile, max, min and sum are public too. They are left out so that `import *` spares Python's own.
__all__ = [
    "Constraint",
    "DomainError",
    "Expression",
    "Iterate",
    "LabelWarning",
    "LipoptError",
    "Maximize",
    "Minimize",
    "MissingExtraError",
    "ModelError",
    "ModelTypeError",
    "OptionError",
    "Oracle",
    "Parameter",
    "Problem",
    "Result",
    "ShapeWarning",
    "Status",
    "Subdifferential",
    "Variable",
    "arctan",
    "as_expression",
    "clip",
    "concatenate",
    "conj",
    "cos",
    "cosh",
    "cummax",
    "cummin",
    "cumprod",
    "cumsum",
    "diag",
    "diff",
    "eigvalsh",
    "exp",
    "from_sympy",
    "function",
    "hstack",
    "huber",
    "imag",
    "interp",
    "inv",
    "lambda_max",
    "lambda_min",
    "log",
    "log1p",
    "log_det",
    "log_sum_exp",
    "maximum",
    "mean",
    "median",
    "minimize",
    "minimum",
    "neg",
    "norm",
    "norm1",
    "norm2",
    "norm_inf",
    "norm_nuc",
    "outer",
    "pinball",
    "pos",
    "power",
    "prod",
    "quad_form",
    "quantile",
    "real",
    "reshape",
    "scipy_method",
    "sigma_max",
    "signed_power",
    "sin",
    "sinh",
    "smooth_atom",
    "softplus",
    "solve",
    "sort",
    "spectral_abscissa",
    "spectral_radius",
    "sqrt",
    "square",
    "stack",
    "sum_largest",
    "sum_smallest",
    "sum_squares",
    "svdvals",
    "tan",
    "tanh",
    "trace",
    "tv",
    "vstack",
    "where",
]
