"""A reverse sweep over the graph itself. Unlike a compiled program's, it reaches the parameters."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from lipopt._matrices import Array
from lipopt.expr.node import CONSTANT, Node
from lipopt.expr.ops.base import Columnwise
from lipopt.expr.ops.linear import Combine, MatrixProduct, RunningSum, SparseMap, Window

TIE_SEED = 0  # of the generic direction along which a tie is settled


def _through_table(op: Columnwise, joined: Array, weight: Array) -> Array:
    z = joined.reshape(-1, op.width(joined.size, weight.size))
    results, slopes, is_tied = op.evaluate(z, 0.0)
    if is_tied:
        tangent = np.random.default_rng(TIE_SEED).standard_normal(z.shape)
        slopes = op.settle(z, results, slopes, tangent, np.zeros(z.shape))
    pulled = np.empty(z.shape)
    op.pull(slopes, weight, pulled)
    pulled[:, ~weight.reshape(-1, z.shape[1]).any(axis=0)] = 0.0  # a branch not taken may have no slope
    return pulled.ravel()


def _pulled(node: Node, args: list[Array], weight: Array) -> list[Array]:
    """The adjoint of each argument of `node`, from its own."""
    sizes = [arg.size for arg in args]
    joined: Array
    match node._op:
        case Combine(weights=factors):
            return [factor * weight for factor in factors]
        case MatrixProduct(inner=inner):
            left, right = args[0].reshape(-1, inner), args[1].reshape(inner, -1)
            table = weight.reshape(len(left), -1)
            return [(table @ right.T).ravel(), (left.T @ table).ravel()]
        case RunningSum(length=length):
            return [weight.reshape(length, -1)[::-1].cumsum(axis=0)[::-1].ravel()]
        case Window(first=first):
            joined = np.zeros(sizes[0])
            joined[first : first + weight.size] = weight
        case SparseMap(index=index, rows=rows, weights=factors):
            terms = weight if rows is None else weight[rows]
            joined = np.bincount(index, terms if factors is None else terms * factors, sum(sizes))
        case op:
            assert isinstance(op, Columnwise)
            joined = _through_table(op, np.concatenate(args), weight)
    return np.split(joined, np.cumsum(sizes[:-1], dtype=int))


@np.errstate(all="ignore")
def leaf_adjoints(
    order: Sequence[Node], values: Mapping[int, Array], seeds: Iterable[tuple[Node, Array]]
) -> dict[int, Array]:
    """The gradient of the sum of `weight @ node` over the `seeds`, by the id of each leaf that it reaches.

    `order` and `values` are those of `graph.evaluate`.
    """
    adjoints: dict[int, Array] = {}

    def add(pairs: Iterable[tuple[Node, Array]]) -> None:
        for node, weight in pairs:
            if node._kind != CONSTANT:
                adjoints[id(node)] = adjoints.get(id(node), 0.0) + weight

    add(seeds)
    for node in reversed(order):
        if node._op is not None and (weight := adjoints.pop(id(node), None)) is not None and weight.any():
            add(zip(node._args, _pulled(node, [values[id(arg)] for arg in node._args], weight)))
    return adjoints
