"""Each suite is a function from the settings to its sections. Its docstring is its line in the help."""

from benchmarks.suites.applications import applications, completion, growth
from benchmarks.suites.applied import constrained, models
from benchmarks.suites.bridges import pyomo
from benchmarks.suites.cases import cases
from benchmarks.suites.conic import conic
from benchmarks.suites.global_search import proofs
from benchmarks.suites.overhead import overhead
from benchmarks.suites.paper import paper, perturbed
from benchmarks.suites.paths import path
from benchmarks.suites.plain import plain
from benchmarks.suites.recursions import recursions
from benchmarks.suites.scaling import million, scaling
from benchmarks.suites.threads import threads
from benchmarks.suites.zoo import studies, zoo

SUITES = {
    suite.__name__: suite
    for suite in (
        zoo,
        studies,
        applications,
        growth,
        completion,
        path,
        cases,
        threads,
        million,
        paper,
        perturbed,
        models,
        constrained,
        scaling,
        overhead,
        recursions,
        pyomo,
        conic,
        plain,
        proofs,
    )
}
