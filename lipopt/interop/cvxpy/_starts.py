"""The starts of a multistart, in CVXPY's terms: `starts`, `best_of` and the variables' `sample_bounds`."""

import numbers
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

import lipopt as lo
from lipopt.interop.cvxpy._leaves import Unknown
from lipopt.interop.cvxpy._model import Model


def _listed(model: Model, start: Any) -> dict[Unknown, Any]:
    if not isinstance(start, Mapping) and len(model.unknowns) == 1:
        start = {model.unknowns[0].leaf: start}
    unknowns = {unknown.leaf.id: unknown for unknown in model.unknowns}
    if not isinstance(start, Mapping) or not all(
        isinstance(key, cp.Variable) and key.id in unknowns for key in start
    ):
        raise lo.OptionError("Each of starts must be a dict from variables of the problem to their values.")
    return {unknowns[key.id]: unknowns[key.id].held(value) for key, value in start.items()}


def _sample_box(unknown: Unknown) -> np.ndarray:
    given, variable = unknown.leaf.sample_bounds, unknown.leaf
    with suppress(TypeError, ValueError):
        box = np.array([unknown.held(np.broadcast_to(side, variable.shape)) for side in given], dtype=float)
        if len(box) == 2 and np.isfinite(box).all() and (box[0] <= box[1]).all():
            return box
    raise lo.OptionError(
        f"The sample_bounds of {variable.name()} must be a finite pair (low, high) that fits its shape "
        f"{variable.shape}, not {given!r}."
    )


def _sampled(model: Model, count: int, seed: Any) -> list[dict[Unknown, Any]]:
    """As in CVXPY: from `sample_bounds`, or else from the bounds of a variable that has no value."""
    boxes = {}
    for unknown in (each for each in model.unknowns if not each.is_empty):
        if unknown.leaf.sample_bounds is not None:
            boxes[unknown] = _sample_box(unknown)
        elif unknown.free.value is None and np.isfinite(unknown.free.bounds).all():
            boxes[unknown] = np.array(unknown.free.bounds)
    try:
        random = np.random.default_rng(0 if seed is None else seed)
    except (TypeError, ValueError):
        raise lo.OptionError(f"seed must be a whole number of at least 0, not {seed!r}.") from None
    return [{unknown: random.uniform(*box) for unknown, box in boxes.items()} for _ in range(count)]


def _is_count(starts: Any) -> bool:
    return isinstance(starts, numbers.Integral) and not isinstance(starts, bool) and int(starts) >= 1


def our_starts(model: Model, starts: Any, best_of: Any, seed: Any, warm_start: bool) -> Any:
    """The option `starts` for our problem. It moves our variables, so `load` afterwards."""
    if best_of is not None and (starts is not None or not _is_count(best_of)):
        raise lo.OptionError(
            f"best_of must be a whole number of at least 1, without starts, not {best_of!r}."
        )
    starts = starts if best_of is None else best_of
    is_sampled = _is_count(starts) and any(each.leaf.sample_bounds is not None for each in model.unknowns)
    if is_sampled:
        model.load(warm_start)
        changes = _sampled(model, starts, seed)
        if best_of is None:  # the first of lipopt's starts is the variables' own value
            changes[0] = {each: value for each, value in changes[0].items() if each.free.value is None}
    elif isinstance(starts, Iterable) and not isinstance(starts, str | Mapping):
        changes = [_listed(model, start) for start in starts]
    else:
        return starts
    points = []
    for change in changes:
        model.load(warm_start, change)
        if is_sampled:  # this moves the point into the domain, if a way there is found
            with suppress(lo.DomainError):
                model.solve(max_iter=0)
        points.append(model.point())
    return points
