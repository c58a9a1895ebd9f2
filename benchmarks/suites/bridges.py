"""Models that come from another modelling language."""

from functools import partial

from benchmarks.plan import Job, Measurement, Section, Settings
from benchmarks.tables import markdown

LIMIT = 300.0  # for the whole measurement, which is several solves


def _prepare(quick: bool) -> Measurement:
    from benchmarks.pyomo_bridge import measure

    return partial(measure, quick)


def pyomo(settings: Settings) -> list[Section]:
    """A Pyomo model's translation and solve, beside the native model."""
    jobs = [
        Job({"problem": name}, partial(_prepare, settings.quick), LIMIT, "pyomo")
        for name in settings.among(["pyomo"])
    ]
    return [Section("pyomo", "The Pyomo bridge", jobs, markdown)]
