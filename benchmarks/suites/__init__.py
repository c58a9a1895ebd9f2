"""Each suite is a function from the settings to its sections. Its docstring is its line in the help."""

from benchmarks.suites.overhead import overhead

SUITES = {suite.__name__: suite for suite in (overhead,)}
