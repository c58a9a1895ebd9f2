"""What a user who sets no thread count gets, on an idle machine and on a busy one."""

from dataclasses import replace
from functools import partial

from benchmarks.applications import APPLICATIONS
from benchmarks.judging import comparison, judged
from benchmarks.plan import Row, Section, Settings
from benchmarks.suites.applications import LIMIT, QUICK_FACTOR
from benchmarks.trials import trial

DENSE = ("wide_lasso", "multiclass_svm", "tall_huber", "maxcut_bound", "relu_network")
ONE, DEFAULT = "one thread", "default threads"
COLUMNS = ("problem", "size", "machine", "solver", "BLAS threads", "seconds", "ratio", "f", "gap", "status")
NOTE = (
    f"Every run is lipopt's. `{DEFAULT}` has no thread variable in its environment, and `BLAS threads` is "
    "what the libraries then start with. A `busy` machine runs one other process, which never waits."
)


def _against_one_thread(rows: list[Row]) -> list[Row]:
    return [
        row
        for machine in ("idle", "busy")
        for row in judged([ONE], [row for row in rows if row["machine"] == machine])
    ]


def threads(settings: Settings) -> list[Section]:
    """Default BLAS threads against one thread, idle and beside a busy process."""
    limit = settings.limit_or(LIMIT)
    names = settings.among(APPLICATIONS if settings.problems else DENSE)
    jobs = [
        replace(
            trial({}, "auto", partial(APPLICATIONS[name], factor), limit),
            labels={"problem": name, "size": factor, "machine": machine, "solver": setting},
            threaded=setting == DEFAULT,
            crowded=machine == "busy",
        )
        for setting in (ONE, DEFAULT)
        for machine in ("idle", "busy")
        for name in names
        for factor in settings.factors_or([1.0], [QUICK_FACTOR])
    ]

    def report(rows: list[Row]) -> str:
        return f"{NOTE}\n\n{comparison(limit, rows, COLUMNS)}"

    return [Section("threads", "Threads", jobs, report, _against_one_thread)]
