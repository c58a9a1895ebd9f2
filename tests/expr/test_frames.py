"""polars and xarray objects as data: an operator gives the right expression, or an error with the mend."""

import operator
import pickle

import numpy as np
import pytest

import lipopt as lo

VECTOR, MATRIX = np.array([2.0, 3.0, 5.0]), np.arange(1.0, 10.0).reshape(3, 3)
ARITHMETIC = "add sub mul truediv pow matmul iadd"
COMPARISONS = "le ge eq ne lt gt"
EVERY = f"{ARITHMETIC} {COMPARISONS} maximum"


def outcome(name, left, right):
    result = (getattr(operator, name, None) or getattr(np, name))(left, right)
    return lo.where(result, 1, 0).value if name in COMPARISONS.split() else lo.as_expression(result).value


@pytest.mark.parametrize(
    "library, kind, raw, refused",
    [
        ("polars", "Series", VECTOR, EVERY),
        ("polars", "Series", VECTOR.astype(int), EVERY),
        ("polars", "Series", VECTOR > 0, EVERY),
        ("polars", "DataFrame", MATRIX, f"add sub mul truediv iadd {COMPARISONS}"),
        ("xarray", "DataArray", VECTOR, "matmul iadd"),
        ("xarray", "DataArray", MATRIX, "matmul iadd"),
    ],
)
def test_each_operator_works_or_gives_the_mend(library, kind, raw, refused):
    data = getattr(pytest.importorskip(library), kind)(raw)
    x = lo.Variable(3, value=[1, 3, 8])
    for name in EVERY.split():
        assert outcome(name, x, data) == pytest.approx(outcome(name, x, raw))
        if name in refused.split():
            with pytest.raises(lo.ModelTypeError, match=r"\.to_numpy\(\)"):
                outcome(name, data, x)
        else:
            assert outcome(name, data, x) == pytest.approx(outcome(name, raw.astype(float), x.value))


def test_a_data_array_on_the_left_gives_a_plain_expression_and_constraint():
    data, x = pytest.importorskip("xarray").DataArray(VECTOR), lo.Variable(3)
    assert isinstance(data - x, lo.Expression) and isinstance(data <= x, lo.Constraint)


@pytest.mark.parametrize("library, kind", [("polars", "Series"), ("xarray", "DataArray")])
def test_their_classes_are_left_alone(library, kind):
    container = getattr(pytest.importorskip(library), kind)
    lo.Variable()
    methods = (getattr(container, f"__{name}__") for name in ("add", "le", "matmul", "array_ufunc"))
    assert not any("lipopt" in method.__code__.co_filename.rsplit("site-packages")[-1] for method in methods)


def test_a_mask_on_the_left_of_a_condition():
    polars, xarray = pytest.importorskip("polars"), pytest.importorskip("xarray")
    positive = lo.Variable(3, value=[1, 1, -1]) > 0
    assert lo.where((xarray.DataArray(VECTOR) > 2) & positive, 1, 0).value.tolist() == [0, 1, 0]
    with pytest.raises(lo.ModelTypeError, match="on the left"):
        _ = (polars.Series(VECTOR) > 2) | positive


def test_an_expression_is_itself_outside_their_operators():
    polars, x = pytest.importorskip("polars"), lo.Variable(name="x")
    assert polars.Series([x], dtype=polars.Object)[0] is x
    assert x.__class__ is lo.Variable and type(pickle.loads(pickle.dumps(x))) is lo.Variable
