"""A release's pickles open and work, and today's name nothing that a move could break."""

import copy
import copyreg
import dataclasses
import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import lipopt as lo
from lipopt._pickling import Portable, _address
from tests.release import record

ROOT = Path(__file__).parents[2]
RELEASES = sorted(Path(__file__).parent.glob("*/pickles.zip"))
GROUPS = ["problem", "oracle", "subdifferential", "result", "expression", "cvxpy"]
# The first pickle is what imports lipopt.
OPEN = """
import pickle, sys, zipfile
archive = zipfile.ZipFile(sys.argv[1])
names = [name for name in archive.namelist() if name.startswith(tuple(sys.argv[2:]))]
assert "lipopt" not in sys.modules
items = {name: pickle.loads(archive.read(name)) for name in names}
from tests.release.record import as_json
print(as_json(items))
"""


def assert_same(found, expected, where):
    if isinstance(expected, list):
        assert len(found) == len(expected), where
        for number, pair in enumerate(zip(found, expected)):
            assert_same(*pair, f"{where}[{number}]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-9, nan_ok=True), where
    else:
        assert found == expected, where


def assert_work_in_a_fresh_process(path, *groups):
    command = [sys.executable, "-c", OPEN, path, *(f"{group}/" for group in groups)]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)
    for group in groups:
        for name, expected in json.loads(zipfile.Path(path, f"{group}.json").read_text()).items():
            copies = [key for key in found if key.startswith(f"{group}/{name}.")]
            assert copies
            for key in copies:
                assert_same(found[key], expected, key)


def pickles_in(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist() if "/" in name}


def our_names_in(pickles):
    names = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            names.add((module, name))
            return super().find_class(module, name)

    for data in pickles:
        Listing(io.BytesIO(data)).load()
    return {(module, name) for module, name in names if module.startswith("lipopt")}


@pytest.fixture(scope="module", autouse=True)
def plain_exceptions():
    """Importing Dask puts in its own way to pickle every exception."""
    with pytest.MonkeyPatch.context() as patch:
        for kind in [kind for kind in copyreg.dispatch_table if issubclass(kind, BaseException)]:
            patch.delitem(copyreg.dispatch_table, kind)
        yield


@pytest.fixture(scope="module")
def todays(tmp_path_factory):
    path = tmp_path_factory.mktemp("pickles") / "today.zip"
    record.write_pickles(path, (2, pickle.HIGHEST_PROTOCOL))
    return path


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.parent.name)
def test_a_releases_pickles_work_as_they_did(path, group):
    assert_work_in_a_fresh_process(path, group)


def test_the_first_releases_pickles_hold_each_of_its_ops_and_each_part_of_a_program():
    wanted = """Hinge Ranked SumLargest Where Combine Window SparseMap MatrixProduct RunningSum LeftProduct
    Accumulate Euclidean PNorm LambdaMax SigmaMax NuclearNorm UserFunction Named Custom Power Huber Multiply
    Divide GeneralPower Copy Shift Program Step Wiring Gather _Bands _Segments NotFinite _Formula"""
    assert set(wanted.split()) <= {name for _, name in our_names_in(pickles_in(RELEASES[0]).values())}


def test_an_old_result_has_each_field_that_was_added_since():
    result = pickle.loads(pickles_in(RELEASES[0])["result/multistart.4"])
    for item in (result, result.runs[-1], result.history[0]):
        assert all(hasattr(item, field.name) for field in dataclasses.fields(item))
    assert [type(run) for run in result.runs[:2]] == [ValueError, lo.ModelError]


def test_todays_pickles_work_in_a_fresh_process(todays):
    assert_work_in_a_fresh_process(todays, *GROUPS)


def test_todays_pickles_name_no_private_module(todays):
    """Nor does an old object that is pickled again."""
    again = [pickle.dumps(pickle.loads(data)) for data in pickles_in(RELEASES[0]).values()]
    functions = [item for item in map(vars(lo).get, lo.__all__) if not isinstance(item, type)]
    public = pickle.dumps([*functions, lo.Status.STALLED, lo.DomainError("why"), lo.ShapeWarning("why")])
    names = our_names_in([*pickles_in(todays).values(), *again, public])
    assert {module for module, _ in names} == {"lipopt"}
    assert {name for _, name in names if name.startswith("_")} == {"_blank", "_find"}


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_statuses_errors_and_the_classes_themselves_survive_every_protocol(protocol):
    sent = lo.Status.STALLED, lo.ModelError("why"), lo.Maximize
    status, error, kind = pickle.loads(pickle.dumps(sent, protocol))
    assert status is lo.Status.STALLED and kind is lo.Maximize
    assert (type(error), error.args) == (lo.ModelError, ("why",))


def test_every_portable_class_is_found_by_its_name():
    """Every op is one. Two of one name could not be told apart."""
    kinds = [Portable]
    for kind in kinds:
        kinds += [child for child in kind.__subclasses__() if child.__module__.startswith("lipopt")]
    assert len(kinds) > 30
    assert not [kind for kind in kinds if _address(kind) is None]


def test_an_old_variable_and_parameter_go_into_a_new_model():
    problem = pickle.loads(pickles_in(RELEASES[0])["problem/solved.4"])
    [x], [b] = problem.variables(), problem.parameters()
    result = lo.Problem(lo.Minimize(lo.norm1(x.T[::-1] - 3 * b))).solve()
    assert result.success
    assert x.value == pytest.approx([5, -3, 5], abs=1e-6)


def test_what_the_language_has_gained_since_pickles_by_name_too():
    z, x = lo.Variable(2, complex=True, value=[1 + 2j, -1j]), lo.Variable(2, value=[0.5, 2])
    M = lo.diag(x) + np.array([[2, 1], [0.5, 3]])
    terms = [abs(z * x), lo.sort(x)[0], lo.cummax(x), lo.solve(M, x), lo.log_det(M @ M.T), lo.svdvals(M)]
    formula = sum(map(lo.sum, terms)) + lo.spectral_radius(M)
    data = pickle.dumps((lo.compile(formula), formula.subdifferential(x, 0.1), z))
    assert {module for module, _ in our_names_in([data])} == {"lipopt"}
    oracle, found, restored = pickle.loads(data)
    assert oracle([1, 0, 2, -1, 0.5, 2])[0] == pytest.approx(formula.value)
    assert found.contains(formula.subgradient(x))
    assert restored.value.tolist() == [1 + 2j, -1j]


def test_a_pickled_set_keeps_the_parameters_that_it_was_made_with():
    x, radius = lo.Variable(3, value=0), lo.Parameter(value=2)
    found = (radius * lo.norm2(x)).subdifferential(x)
    radius.value, x.value = 1, 5
    ray = np.array([2, -3, 6]) / 7
    for each in (copy.copy(found), copy.deepcopy(found), pickle.loads(pickle.dumps(found))):
        assert each.contains(1.9999 * ray) and not each.contains(2.0001 * ray)


def test_a_users_subclass_keeps_its_own_address(monkeypatch):
    module = type(sys)("a_users_module")
    module.Variable = type("Variable", (lo.Variable,), {"__module__": module.__name__})
    monkeypatch.setitem(sys.modules, module.__name__, module)
    x = module.Variable(value=2)
    x.unit = "kg"
    [restored] = pickle.loads(pickle.dumps(3 * x)).variables()
    assert (type(restored), restored.value, restored.unit) == (module.Variable, 2, "kg")
