"""The command line."""

import argparse
import math
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks import machine
from benchmarks.plan import Settings
from benchmarks.runner import run_suite
from benchmarks.solvers import SOLVERS
from benchmarks.suites import SUITES

COMMAND = "python -m benchmarks"
OUTPUT = Path("output", "benchmarks")
INTERRUPTED = 130  # the shell's exit code for Ctrl-C


def _above_zero(kind: Callable[[str], Any]) -> Callable[[str], Any]:
    def positive(text: str) -> Any:
        if not 0 < kind(text) < math.inf:
            raise ValueError(text)
        return kind(text)

    return positive


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        COMMAND,
        description="Measure lipopt beside its peers, on one thread but for the suite `threads`.",
        epilog="suites:\n" + "\n".join(f"  {name:12} {suite.__doc__}" for name, suite in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="suite", help="the suites to run, before any option (default: all)")
    add("--quick", action="store_true", help="small sizes and short limits")
    add("--out", type=Path, default=OUTPUT, metavar="DIR", help=f"where files go (default: {OUTPUT})")
    add(
        "--sizes", nargs="+", type=_above_zero(int), default=(), metavar="N", help="in place of a suite's own"
    )
    add("--problems", nargs="+", default=(), metavar="NAME", help="only these")
    add(
        "--solvers",
        nargs="+",
        choices=SOLVERS,
        default=(),
        metavar="NAME",
        help=f"in place of a suite's own; from {', '.join(SOLVERS)}",
    )
    add(
        "--limit",
        type=_above_zero(float),
        metavar="SECONDS",
        help="for each solve, in place of a suite's own",
    )
    add("--peer-limit", type=_above_zero(float), metavar="SECONDS", help="another limit for the peers alone")
    add(
        "--factors",
        nargs="+",
        type=_above_zero(float),
        default=(),
        metavar="F",
        help="multiples of the applications' amounts of data",
    )
    add(
        "--seeds",
        nargs=2,
        type=int,
        default=(),
        metavar=("FIRST", "COUNT"),
        help="the fits of the suite `zoo`",
    )
    return parser


def _problems(suites: list[str], settings: Settings) -> list[str]:
    sections = [section for name in suites for section in SUITES[name](Settings(settings.out))]
    return list(dict.fromkeys(job.labels["problem"] for section in sections for job in section.jobs))


def _parse(arguments: list[str]) -> tuple[list[str], Settings]:
    parser = _parser()

    def check(kind: str, given: Any, known: Any) -> None:
        for name in given:
            if name not in known:
                parser.error(f"there is no {kind} {name!r}. Choose from {', '.join(known)}.")

    options = vars(parser.parse_args(arguments))
    suites = options.pop("suites") or list(SUITES)
    settings = Settings(**options)
    if settings.seeds and (settings.seeds[0] < 0 or settings.seeds[1] < 1):
        parser.error("--seeds takes a first seed from 0 and a count from 1.")
    check("suite", suites, SUITES)
    check("problem", settings.problems, _problems(suites, settings))
    try:
        settings.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a directory that can be written to: {error}")
    return suites, settings


def main(arguments: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    suites, settings = _parse(arguments)
    heading = [f"Command: `{COMMAND} {shlex.join(arguments)}`", *machine.describe()]
    try:
        for name in suites:
            sections = SUITES[name](settings)
            if any(section.jobs for section in sections):
                run_suite(name, sections, settings.out, heading)
    except KeyboardInterrupt:
        return INTERRUPTED
    finally:
        print(f"The files are in {settings.out}.")
    return 0
