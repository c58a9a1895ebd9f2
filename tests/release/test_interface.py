"""Every call that a release accepted is still accepted, and means the same."""

import dataclasses
import inspect
import json
from pathlib import Path

import pytest

import lipopt as lo
from lipopt.solvers.options import Options
from tests.release import record

RELEASES = sorted(Path(__file__).parent.glob("*/interface.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Release 0.1.0 took these as **options, so its signatures do not show them.
OPTIONS = {
    **{"method": "auto", "c1": 1e-4, "c2": 0.9, "tol": 1e-8, "verbose": False, "seed": 0},
    **dict.fromkeys(["epsilon", "delta", "memory", "max_iter", "max_eval", "time_limit", "callback"]),
    **dict.fromkeys(["keep_iterates", "starts", "executor"]),
}


def broken_calls(old, new):
    """The ways in which a call that fits the parameters `old` may not fit `new`, or may change meaning."""
    by_name, kinds = {name: (kind, default) for name, kind, default in new}, {kind for _, kind, _ in new}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"no longer takes *{name}"
        elif name not in by_name:
            yield f"lost {name}"
        elif kind in POSITIONAL and not (
            place < len(new) and new[place][0] == name and new[place][1] == kind
        ):
            yield f"moved {name}"
        elif default is not None and by_name[name][1] != default:
            yield f"changed the default of {name}"
    for name, kind, default in new:
        if default is None and not kind.startswith("VAR_") and name not in [each[0] for each in old]:
            yield f"requires {name}"


def breaks(old, new):
    if new is None:
        return ["is gone"]
    found = list(broken_calls(old["parameters"], new.get("parameters", []))) if "parameters" in old else []
    found += [f"is no {base}" for base in old.get("bases", ()) if base not in new.get("bases", ())]
    return found + [
        f"changed: {key}" for key in ("settable", "value") if key in old and old[key] != new.get(key)
    ]


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.parent.name)
def test_the_interface_of_a_release_still_holds(path):
    released, today = json.loads(path.read_text()), record.interface()
    assert {"lipopt.Problem.solve", "lipopt.Result.x", "lipopt.Status.STALLED"} <= set(released)
    assert not [f"{name} {fault}" for name, old in released.items() for fault in breaks(old, today.get(name))]


def test_the_options_keep_their_names_and_defaults():
    assert OPTIONS.items() <= dataclasses.asdict(Options()).items()
    assert set(OPTIONS) <= set(inspect.signature(lo.Problem.solve).parameters)


@pytest.mark.parametrize(
    ("today", "compatible"),
    [
        (lambda a, b=1, *, c=2, **more: 0, True),
        (lambda a=0, b=1, c=2, d=3, **others: 0, True),
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2, **more: 0, False),
        (lambda a, d=0, b=1, *, c=2, **more: 0, False),
        (lambda z, b=1, *, c=2, **more: 0, False),
        (lambda a, b=5, *, c=2, **more: 0, False),
        (lambda a, b=1, *, c, **more: 0, False),
        (lambda a, b=1, *, c=2, d, **more: 0, False),
    ],
)
def test_the_check_tells_a_break_from_an_addition(today, compatible):
    released = record.described(lambda a, b=1, *, c=2, **more: 0)
    assert (not breaks(released, record.described(today))) == compatible
