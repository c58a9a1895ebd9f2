"""What is known of each op while its arguments stay in given intervals."""

from typing import NamedTuple

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.ops.base import Columnwise
from lipopt.expr.ops.kinks import Hinge, Ranked, SumLargest, Where
from lipopt.expr.ops.matrices import LogDet
from lipopt.expr.ops.products import Accumulate, LeftProduct
from lipopt.expr.ops.round import Euclidean, LambdaMax, NuclearNorm, PNorm, SigmaMax
from lipopt.expr.ops.smooth import (
    Copy,
    Custom,
    Divide,
    GeneralPower,
    Huber,
    Multiply,
    Named,
    Power,
    Shift,
    Unary,
)
from lipopt.expr.ops.spectra import Eigenvalues, SingularValues, Sort

INF = np.inf
LARGEST, SMALLEST = float(np.finfo(float).max), float(np.finfo(float).tiny)

Flags = Array | bool


class Facts(NamedTuple):
    """The first five fields speak of the results, and the rest of the arguments. Defaults claim nothing."""

    low: Array | float = -INF
    high: Array | float = INF
    convex: Flags = False
    concave: Flags = False
    convex_domain: Flags = True  # given that the arguments meet `floored` and `capped`
    rises: Flags = True  # the result may rise with the argument
    falls: Flags = True
    floored: Flags = False  # the domain cuts the argument off below, so it must be concave
    capped: Flags = False


class Profile(NamedTuple):
    """A function of one argument that falls until `bottom` and rises after it."""

    bottom: float
    convex: tuple[float, float]
    concave: tuple[float, float]
    floor: float = -INF  # where its domain starts


EVERYWHERE, NOWHERE, LEFT, RIGHT = (-INF, INF), (INF, -INF), (-INF, 0.0), (0.0, INF)
BOWL = Profile(0.0, EVERYWHERE, NOWHERE)
PROFILES = {
    **dict.fromkeys(("exp", "expm1", "softplus"), Profile(-INF, EVERYWHERE, NOWHERE)),
    **dict.fromkeys(("tanh", "arctan", "arcsinh", "expit", "erf", "ndtr"), Profile(-INF, LEFT, RIGHT)),
    "held": Profile(-INF, NOWHERE, NOWHERE),
    **dict.fromkeys(("cosh", "i0"), BOWL),
    "sinh": Profile(-INF, RIGHT, LEFT),
    "log": Profile(-INF, NOWHERE, EVERYWHERE, floor=0.0),
    "log1p": Profile(-INF, NOWHERE, EVERYWHERE, floor=-1.0),
    "log_ndtr": Profile(-INF, NOWHERE, EVERYWHERE),
    "xlogx": Profile(1 / np.e, EVERYWHERE, NOWHERE, floor=0.0),
    # The CVXPY bridge's guards are z itself for z >= 0. Below that, one is NaN and the other is infeasible.
    **dict.fromkeys(("positive", "floored"), Profile(-INF, EVERYWHERE, EVERYWHERE, floor=0.0)),
}


def own_name(op: Columnwise) -> str:
    """The name of one of the library's smooth functions. A name that a user gave proves nothing."""
    if isinstance(op, Custom) and str(getattr(op.functions[0], "__module__", "")).startswith("lipopt."):
        return op.name
    return op.name if isinstance(op, Named) else ""


def _within(interval: tuple[float, float], low: Array, high: Array) -> Flags:
    if interval in (EVERYWHERE, NOWHERE):
        return interval == EVERYWHERE
    return (low >= interval[0]) & (high <= interval[1])


def _profiled(op: Unary, profile: Profile, low: Array, high: Array) -> Facts:
    floored: Flags = False
    if profile.floor > -INF:
        floored, low = low <= profile.floor, np.maximum(low, profile.floor)
    least, most = op.value(low), op.value(high)
    if profile.bottom > -INF:
        least, most = op.value(np.minimum(np.maximum(low, profile.bottom), high)), np.maximum(least, most)
    if own_name(op) == "exp":  # its logarithm may be taken: overflow and underflow must not narrow the range
        least, most = np.minimum(least, LARGEST), np.maximum(most, SMALLEST)
    convex = _within(profile.convex, low, high)
    concave = _within(profile.concave, low, high)
    return Facts(least, most, convex, concave, True, high > profile.bottom, low < profile.bottom, floored)


def bowl(low: Array, high: Array, p: float = 2.0) -> Facts:
    """|z| ** p, for p > 1."""
    nearest, farthest = np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)
    return Facts(nearest**p, farthest**p, True, False, True, high > 0, low < 0)


def _power(low: Array, high: Array, p: Array) -> Facts:
    """z ** p. Only a whole power is defined below zero, and a negative one has a pole there."""
    even, odd = p % 2 == 0, p % 2 == 1
    floored = (low < 0) & ~even & ~odd
    low = np.where(floored, 0.0, low)
    right, left = low >= 0, (low < 0) & (high <= 0)
    ends = np.where(right, np.abs(low), low) ** p, np.where(left, -np.abs(high), high) ** p
    across, pole = ~right & ~left, (p < 0) & (low <= 0) & (high >= 0)
    return Facts(
        np.where(across & pole, -INF, np.where(across & even, 0.0, np.minimum(*ends))),
        np.where(across & pole, INF, np.maximum(*ends)),
        convex=(right & ((p >= 1) | (p <= 0))) | even | (p == 1),
        concave=(right & (p >= 0) & (p <= 1)) | (left & odd) | (p == 1) | (p == 0),
        convex_domain=~(across & pole),
        rises=(~left & (p > 0)) | (~right & np.where(even, p < 0, p > 0)),
        falls=(~left & (p < 0)) | (~right & np.where(even, p > 0, p < 0)),
        floored=floored | (pole & right),
        capped=pole & left,
    )


def _general_power(op: GeneralPower, low: Array, high: Array) -> Facts:
    """Known if the exponent is fixed, or the base is fixed and positive."""
    by_base = _power(low[0], high[0], low[1])
    usual = (low[1] == high[1]) & ((low[0] >= 0) | (not op.signed))
    growth = (low[0] == high[0]) & (low[0] > 0) & ~usual
    return Facts(
        np.where(usual, by_base.low, np.where(low[0] >= 0, 0.0, -INF)),
        np.where(usual, by_base.high, INF),
        (usual & by_base.convex) | growth,
        usual & by_base.concave,
        (usual & by_base.convex_domain) | growth,
        np.array([by_base.rises, low[0] > 1]),
        np.array([by_base.falls, low[0] < 1]),
        usual & by_base.floored,
        usual & by_base.capped,
    )


def _product_range(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    corners = np.array([a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]])
    corners[np.isnan(corners)] = 0.0  # zero times no bound
    return corners.min(axis=0), corners.max(axis=0)


def _multiply(low: Array, high: Array) -> Facts:
    fixed = low == high
    linear = fixed[0] | fixed[1]
    least, most = _product_range((low[0], high[0]), (low[1], high[1]))
    return Facts(least, most, linear, linear, True, high[::-1] > 0, low[::-1] < 0)


def _divide(low: Array, high: Array) -> Facts:
    inverse = _power(low[1], high[1], np.array(-1.0))
    fixed, up, down = low == high, high[0] > 0, low[0] < 0
    never = np.zeros_like(up)
    return Facts(
        *_product_range((low[0], high[0]), (np.asarray(inverse.low), np.asarray(inverse.high))),
        convex=fixed[1] | (fixed[0] & np.where(up, inverse.convex, inverse.concave)),
        concave=fixed[1] | (fixed[0] & np.where(up, inverse.concave, inverse.convex)),
        convex_domain=inverse.convex_domain,
        rises=np.array([high[1] > 0, down]),
        falls=np.array([low[1] < 0, up]),
        floored=np.array([never, inverse.floored]),
        capped=np.array([never, inverse.capped]),
    )


def _hinge(op: Hinge, low: Array, high: Array) -> Facts:
    if op.left > 0 or op.right < 0:
        return Facts(convex=True)
    least = np.fmax(np.fmax(op.right * low, op.left * high), 0.0)  # these pass over zero times infinity
    up, down = np.fmax(op.right * high, 0.0), np.fmax(op.left * low, 0.0)
    return Facts(least, np.maximum(up, down), True, (low >= 0) | (high <= 0), True, up > 0, down > 0)


def _maximum(low: Array, high: Array) -> Facts:
    least = low.max(axis=0)
    can_lead = (high > least) | (low == least)
    return Facts(least, high.max(axis=0), True, can_lead.sum(axis=0) == 1, True, can_lead, False)


def _where(op: Where, low: Array, high: Array) -> Facts:
    """It is one of its branches, if the condition cannot change."""
    if op.relation == "==":
        first, second = (low[0] == 0) & (high[0] == 0), (low[0] > 0) | (high[0] < 0)
    else:
        first, second = (low[0] > 0, high[0] <= 0) if op.relation == ">" else (low[0] >= 0, high[0] < 0)
    taken = np.array([np.zeros_like(first), ~second, ~first])
    least = np.where(taken, low, INF).min(axis=0)
    most = np.where(taken, high, -INF).max(axis=0)
    return Facts(least, most, first | second, first | second, True, taken, False)


def _left_product(matrix: Array, low: Array, high: Array) -> Facts:
    """A result that reads an unbounded argument is unbounded on that side."""
    if not (np.isfinite(low).any() or np.isfinite(high).any()):
        return Facts(convex=True, concave=True)
    ends = np.hstack([-low, high])
    unbounded = ~np.isfinite(ends)
    table = np.hstack([np.where(unbounded, 0.0, ends), unbounded])
    swapped = table.reshape(len(table), 2, 2, -1)[:, :, ::-1].reshape(table.shape)
    sums, open_ended = np.hsplit(np.maximum(matrix, 0.0) @ table - np.minimum(matrix, 0.0) @ swapped, 2)
    depth, most = np.hsplit(np.where(open_ended > 0, INF, sums), 2)
    return Facts(-depth, most, True, True)


def facts_of(op: Columnwise, low: Array, high: Array) -> Facts:
    """`low` and `high` bound the op's table of arguments."""
    match op:
        case Hinge():
            return _hinge(op, low, high)
        case Power(p=p):
            return bowl(low, high, p) if p > 0 and p % 2 == 0 else _power(low, high, np.array(p))
        case Multiply():
            return _multiply(low, high)
        case Ranked(rank=0, kinked=True):
            return _maximum(low, high)
        case Ranked():
            return Facts(low.min(axis=0), high.max(axis=0), falls=False)
        case Unary() if own_name(op) in PROFILES:
            return _profiled(op, PROFILES[own_name(op)], low, high)
        case Custom() if own_name(op) == "convex":  # a bridge's word for a formula of affine arguments
            return Facts(convex=True, rises=False, falls=False)
        case Named(name="sin" | "cos"):
            return Facts(-1.0, 1.0)
        case Huber():
            return _profiled(op, BOWL, low, high)
        case Euclidean() | PNorm():
            return Facts(0.0, INF, True, False, True, high > 0, low < 0)
        case LeftProduct():
            return _left_product(op.matrix, low, high)
        case Accumulate():
            return Facts(low.cumsum(axis=0), high.cumsum(axis=0), True, True, falls=False)
        case Copy():
            return Facts(low, high, True, True, falls=False)
        case Shift():  # no output depends on it, so the program with zero in its place is judged
            return Facts(0.0, 0.0)
        case SumLargest(count=count):
            return Facts(count * low.min(axis=0), count * high.max(axis=0), True, falls=False)
        case Divide():
            return _divide(low, high)
        case GeneralPower():
            return _general_power(op, low, high)
        case Where():
            return _where(op, low, high)
        case SigmaMax() | NuclearNorm():
            return Facts(0.0, INF, True)
        case LambdaMax():
            return Facts(convex=True)
        case LogDet():
            return Facts(concave=True, floored=True, capped=True)
        case Sort():  # this and the next two bend only as whole sums do
            return Facts(np.sort(low, axis=0), np.sort(high, axis=0))
        case SingularValues():
            return Facts(0.0)
        case Eigenvalues():
            return Facts()
    return Facts(convex_domain=False)
