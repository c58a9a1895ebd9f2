"""Fits without constraints, and small models with them, beside general solvers."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial

from benchmarks.constrained_models import CONSTRAINED
from benchmarks.judging import comparison, judged
from benchmarks.model import Model
from benchmarks.models import MODELS
from benchmarks.plan import Job, Section, Settings
from benchmarks.trials import trial

# A model's peer is the first of these that accepts it.
MODEL_PEERS = ("clarabel", "lbfgsb", "ipopt", "uno")
CONSTRAINED_PEERS = ("ipopt", "slsqp", "slsqp_epigraph")
LIMIT = 20.0
QUICK_DATA, QUICK_VARIABLES = 400, 20


def _sized(build: Callable[..., Model], settings: Settings, quick: int) -> dict[int, Callable[[], Model]]:
    """A builder's first argument is its size. One without arguments has only one size."""
    parameters = list(inspect.signature(build).parameters.values())
    if not parameters:
        return {build().x0.size: build}
    return {size: partial(build, size) for size in settings.sizes_or([parameters[0].default], [quick])}


def _jobs(
    builders: dict[str, Callable[..., Model]], peers: Sequence[str], quick: int, settings: Settings
) -> list[Job]:
    return [
        trial({"problem": name, "size": size}, solver, make, settings.limit_for(solver, LIMIT))
        for name in settings.among(builders)
        for size, make in _sized(builders[name], settings, quick).items()
        for solver in settings.solvers_or(["auto", *peers])
    ]


def models(settings: Settings) -> list[Section]:
    """Robust and minimax fits beside Clarabel, L-BFGS-B, Ipopt and Uno."""
    jobs = _jobs(MODELS, MODEL_PEERS, QUICK_DATA, settings)
    report = partial(comparison, settings.limit_or(LIMIT))
    return [Section("models", "Robust and minimax fits", jobs, report, partial(judged, MODEL_PEERS))]


def constrained(settings: Settings) -> list[Section]:
    """Linear, nonlinear and nonsmooth constraints beside Ipopt and SLSQP."""
    jobs = _jobs(CONSTRAINED, CONSTRAINED_PEERS, QUICK_VARIABLES, settings)
    report = partial(comparison, settings.limit_or(LIMIT))
    return [Section("constrained", "Constrained models", jobs, report, partial(judged, CONSTRAINED_PEERS))]
