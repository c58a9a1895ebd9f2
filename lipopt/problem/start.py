"""Starting points: reading them, finding one inside the model's domain, and saying why one is outside."""

import time
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from lipopt._errors import DomainError, OptionError, OptionTypeError
from lipopt._matrices import Array
from lipopt.expr import graph
from lipopt.expr.atoms import elementwise, linear, reductions
from lipopt.expr.data import fit
from lipopt.expr.display import printing
from lipopt.expr.expression import Expression
from lipopt.expr.leaves import Variable
from lipopt.expr.node import AFFINE
from lipopt.expr.ops.smooth import GeneralPower, Named, Power
from lipopt.problem.lowering import Lowered, at_entry
from lipopt.solvers.options import Options
from lipopt.solvers.run import NotFinite, run

# What the variables without a value are set to, in turn, when zero is outside the domain.
GUESSES = (1.0, 0.5, -1.0, 0.01, 100.0)
RANDOM_GUESSES, SEED = 12, 3
# Each repair brings one more layer of nested logarithms and roots into its domain.
REPAIRS, REPAIR_ITERATIONS = 5, 100


def initial_point(variables: Sequence[Variable]) -> tuple[Array, Array]:
    """The flat start, and which entries of it the user left open. Those are zero."""
    parts = [
        np.full(v._size, np.nan)
        if v._value is None
        else fit(v._value, v._shape, f"The value of {v._name}").ravel()
        for v in variables
    ]
    x = np.concatenate([np.zeros(0), *parts])
    return np.where(np.isnan(x), 0.0, x), np.isnan(x)


def listed_starts(starts: Any, variables: Sequence[Variable], x0: Array) -> list[Array]:
    """Each start is a flat vector, or a dict from some of the variables to their values."""
    if isinstance(starts, str | Mapping) or not hasattr(starts, "__iter__"):
        raise OptionTypeError(f"starts must be a count or a list of points, not {starts!r}.")
    created = graph.as_created(variables)
    places = dict(zip(map(id, created), np.cumsum([0, *(v._size for v in variables)])))
    points = []
    for number, start in enumerate(starts):
        what = f"Start {number}"
        if not isinstance(start, Mapping):
            whole = len(variables) == 1 and np.shape(start) == created[0]._shape
            points.append((created[0]._checked(start, what) if whole else fit(start, x0.shape, what)).ravel())
            continue
        points.append(x0.copy())
        for variable, value in start.items():
            if id(variable) not in places:
                raise OptionError(
                    f"{what} gives a value for {variable!r}, which is no variable of the problem."
                )
            flat = variable._checked(value, what).ravel()
            points[-1][places[id(variable)] :][: flat.size] = flat
    if not points:
        raise OptionError("starts is an empty list. Give at least one point.")
    return points


def _values_at(lowered: Lowered, x: Array) -> tuple[list[Expression], dict[int, Array]]:
    order = graph.ordered(lowered.roots)
    return order, graph.evaluate(order, lowered.leaves_at(x))


def _sources(order: list[Expression], values: dict[int, Array], roots: list[Expression]) -> list[Expression]:
    """The nodes that go non-finite from finite arguments, on a path of non-finite nodes from a root."""

    def is_bad(node: Expression) -> bool:
        return not np.isfinite(values[id(node)]).all()

    bad = graph.ordered(filter(is_bad, roots), lambda node: list(filter(is_bad, node._args)))
    return [node for node in bad if not any(map(is_bad, node._args))]


def domain_error(lowered: Lowered, x: Array, guessed: bool) -> DomainError:
    order, values = _values_at(lowered, x)
    mend = "No usable start was found, so set" if guessed else "Set"
    mend += " the variables' .value to a point inside the domain, and keep them there with bounds=."
    for node in _sources(order, values, lowered.roots)[:1]:
        first = int(np.argmin(np.isfinite(values[id(node)])))
        inner = [f"{values[id(arg)][first]:g}" for arg in node._args if arg._size == node._size]
        cause = f", where its argument is {' and '.join(inner)}" if inner else ""
        shown = graph.labelled(node, order)
        return DomainError(
            f"At the start, `{printing.to_text(shown)}` is {values[id(node)][first]}"
            f"{at_entry(first, node._shape)}{cause}. {mend}"
        )
    return DomainError(f"At the start, the model's value or subgradient is not finite. {mend}")


def _must_be_positive(node: Expression) -> Expression | None:
    op = node._op
    if not node._args or node._args[0]._kind < AFFINE:
        return None
    if op == Named("log1p"):
        return node._args[0] + 1
    return node._args[0] if op == Named("log") or isinstance(op, Power | GeneralPower) else None


def _repairs(lowered: Lowered, x: Array, seconds: float | None) -> Iterator[Array]:
    """Push the arguments of the failing logarithms and roots up, by solving for that."""
    arguments: list[Expression] = []
    for _ in range(REPAIRS):
        order, values = _values_at(lowered, x)
        found = [a for a in map(_must_be_positive, _sources(order, values, lowered.roots)) if a is not None]
        if not found:
            return
        arguments += [argument.flatten() for argument in found]
        shortfall = elementwise.pos(1 - reductions.min(linear.concatenate(arguments)))
        search = Lowered(shortfall, 1.0, lowered.linear, lowered.variables)
        search.values = lowered.values
        task = search.task()
        try:
            x = run(
                task, x, Options(max_iter=REPAIR_ITERATIONS, time_limit=seconds), time.perf_counter()
            ).result.x
        except NotFinite:
            return
        yield x


def other_starts(lowered: Lowered, x: Array, is_open: Array, seconds: float | None) -> Iterator[Array]:
    """Starts to try after `x` failed. The entries that the user gave stay, until only a repair is left."""
    yield from guesses(lowered, x, is_open)
    yield from _repairs(lowered, x, seconds)


def after_failure(lowered: Lowered, x: Array, is_open: Array, anywhere: bool) -> Iterator[Array]:
    """One plain guess, then random ones. With `anywhere`, they also replace the values that the user gave."""
    found = guesses(lowered, x, is_open | anywhere)
    yield from (guess for guess in islice(found, 1) if (guess != x).any())
    yield from islice(found, len(GUESSES) - 1, None)


def _pattern(variable: Variable) -> Array:
    """A symmetric matrix is guessed as a multiple of the identity, since one of equal entries is singular."""
    made = graph.as_created([variable])[0]
    if made._op is None:
        return np.ones(variable._size)
    return made._checked(np.eye(made._shape[-1]), "The guess")


def guesses(lowered: Lowered, x: Array, is_open: Array) -> Iterator[Array]:
    """`x` with other values in the entries that the user left open."""
    lower, upper = lowered.program.lower, lowered.program.upper
    if is_open.any():
        boxed = np.isfinite(lower) & np.isfinite(upper)
        low, high = np.where(boxed, lower, 0.0), np.where(boxed, upper, 0.0)
        edge = np.where(
            np.isfinite(lower),
            np.maximum(lower, 0.0),
            np.where(np.isfinite(upper), np.minimum(upper - 2, 0.0), 0.0),
        )
        random = np.random.default_rng(SEED)
        pattern = np.concatenate([_pattern(variable) for variable in lowered.variables])
        for guess in GUESSES:
            yield np.where(is_open, np.where(boxed, (low + high) / 2, edge + guess * pattern), x)
        for number in range(RANDOM_GUESSES):
            draw = random.standard_normal(x.size)
            inside = np.where(
                boxed,
                low + (high - low) * random.random(x.size),
                edge + (np.abs(draw) if number % 2 else draw),
            )
            yield np.where(is_open, inside, x)


def is_finite_at(lowered: Lowered, x: Array) -> bool:
    values = _values_at(lowered, x)[1]
    return all(np.isfinite(values[id(root)]).all() for root in lowered.roots)
