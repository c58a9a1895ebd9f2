"""What users write by mistake, or with data in an unexpected form."""

import functools
import math
import operator
import pickle
import subprocess
import sys
import warnings
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import lipopt as lo

x = lo.Variable(3, name="x", value=[1, -2, 3])
t = lo.Variable(name="t", value=2)
A = np.array([[1.0, 0, 1], [0, 1, 1], [1, 1, 0]])


@pytest.mark.parametrize(
    ("slip", "kind", "words"),
    [
        (lambda: 0 <= t <= 1, TypeError, "two constraints.*bounds="),
        (lambda: (t >= 0) and (t <= 1), TypeError, "two constraints"),
        (lambda: 1 if t > 0 else 0, TypeError, "lo.where"),
        (lambda: max(t, 0), TypeError, "lo.maximum"),
        (lambda: min(x), TypeError, "lo.min"),
        (lambda: math.exp(t), TypeError, "lo.exp"),
        (lambda: float(t), TypeError, r"\.value"),
        (lambda: np.array(x, dtype=float), TypeError, "formula"),
        (lambda: lo.max(x, 0), TypeError, "maximum.*axis="),
        (lambda: lo.min(x, 0), TypeError, "minimum.*axis="),
        (lambda: lo.maximum(x), TypeError, "lo.max"),
        (lambda: x ^ 2, TypeError, r"\*\*"),
        (lambda: round(t), TypeError, "jump"),
        (lambda: t % 2, TypeError, "jump"),
        (lambda: operator.setitem(x, 0, 1), TypeError, "lo.stack"),
        (lambda: (x > 0) * x, TypeError, "lo.where"),
        (lambda: np.ones(3) * (x > 0), TypeError, "lo.where"),
        (lambda: np.sum(x > 0), TypeError, "lo.where"),
        (lambda: lo.where(x, 1, 2), TypeError, "comparison"),
        (lambda: x[x > 0], TypeError, "lo.where"),
        (lambda: x[3], IndexError, r"shape \(3,\)"),
        (lambda: x[0, 0], IndexError, r"shape \(3,\)"),
        (lambda: len(t), TypeError, "scalar"),
        (lambda: np.sign(x), TypeError, "np.sign"),
        (lambda: np.argsort(x), TypeError, "np.argsort.*np.sort"),
        (lambda: np.roll(x, t), TypeError, "first argument"),
        (lambda: np.take(x, [7]), ValueError, "take"),
        (lambda: np.sum(x, where=[True, False, True]), TypeError, "where"),
        (lambda: x + np.ones(4), ValueError, r"\(3,\).*\(4,\)"),
        (lambda: np.ones((3, 2)) @ x, ValueError, r"\(3, 2\).*\(3,\)"),
        (lambda: x / [1, 0, 1], ValueError, "entry 1 is zero"),
        (lambda: lo.sum(x, axis=1), ValueError, "axis=1"),
        (lambda: lo.max(x[:0]), ValueError, "at least one"),
        (lambda: lo.norm(x, 0.5), ValueError, "ord >= 1"),
        (lambda: lo.sum_largest(x, 4), ValueError, "from 1 to 3"),
        (lambda: lo.diag(x, 0.5), ValueError, "whole number"),
        (lambda: lo.interp(t, [0, 2, 1], [0, 0, 0]), ValueError, "index 2"),
        (lambda: lo.huber(x, -1), ValueError, "negative"),
        (lambda: lo.pinball(x, 90), ValueError, "from 0 to 1"),
        (lambda: lo.lambda_max(x), ValueError, "square matrix"),
        (lambda: lo.Variable("x"), TypeError, "name="),
        (lambda: lo.Variable(2, bounds=(1, 0)), ValueError, "entry 0"),
        (lambda: lo.compile(x), ValueError, "scalar, but x"),
        (lambda: (t * lo.Parameter(name="rate")).value, ValueError, "rate has no value"),
        (lambda: lo.compile(t * lo.Parameter(name="rate"))([1]), ValueError, "rate has no value"),
        (lambda: x + [1, np.nan, np.nan], ValueError, "nan at index 1"),
        (lambda: x + [t, 1, np.nan], ValueError, "index 2.*nan"),
        (lambda: np.array([[1, 2, 3], [4, 5, np.inf]]) @ x, ValueError, r"inf at index \(1, 2\)"),
        (lambda: sparse.csr_array([[1, 0, 0], [0, 0, np.nan]]) @ x, ValueError, r"\(1, 2\)"),
        (lambda: pd.Series([1, None, 2]) - x, ValueError, "index 1"),
        (lambda: x - np.ma.array([1, 2, 3], mask=[0, 0, 1]), ValueError, "masked entry at index 2"),
        (lambda: np.ma.array([1, 2, 3], mask=[0, 0, 1]) - x, TypeError, "masked"),
        (lambda: x * [1, "2", 3], TypeError, "'2'.*index 1"),
        (lambda: lo.Variable(3, value=[1, 2, 3j]), TypeError, "index 2"),
        (lambda: x * math.inf, ValueError, "inf"),
        (lambda: x + 10**400, ValueError, "too large"),
        (lambda: x + None, TypeError, "None"),
        (lambda: x + [[1, 2], [3]], ValueError, "ragged"),
    ],
)
def test_a_slip_gets_an_error_that_shows_the_way(slip, kind, words):
    with pytest.raises(kind, match=words) as caught:
        slip()
    assert isinstance(caught.value, lo.LipoptError)


def test_a_refused_value_changes_nothing():
    for bad in ([1, 2], [1, np.nan, 3], "123"):
        with pytest.raises(lo.LipoptError):
            x.value = bad
    assert x.value.tolist() == [1, -2, 3]


@pytest.mark.parametrize("operation", [operator.sub, operator.mul, operator.le, lo.maximum, np.add])
def test_a_vector_against_a_column_warns_at_the_users_line(operation):
    with pytest.warns(lo.ShapeWarning, match=r"\(3,\) and \(3, 1\)") as caught:
        result = operation(x, np.ones((3, 1)))
    assert result.shape == (3, 3)
    assert [warning.filename for warning in caught] == [__file__]


def test_intended_broadcasts_do_not_warn():
    X = lo.Variable((3, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        made = [x[:, None] - x[None, :], lo.outer(x, x), x @ X, X @ x, X - x, lo.interp(x, [0, 1, 2], x)]
    assert [each.shape for each in made] == [(3, 3), (3, 3), (3,), (3,), (3, 3), (3,)]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = [
    *(lambda a, kind=kind: a.astype(kind) for kind in (int, bool, np.uint8, np.float32, object)),
    *(read_only, np.asfortranarray, np.ndarray.tolist, pd.DataFrame),
    lambda a: pd.DataFrame(a, index=list("cab")).astype("Int64"),
    lambda a: a.view(np.matrix),
    lambda a: [[Fraction(row[0]), Decimal(row[1]), row[2]] for row in a],
    *(sparse.csr_array, sparse.csc_matrix, sparse.coo_array, sparse.lil_array, sparse.dia_matrix),
]


@pytest.mark.parametrize("form", FORMS)
def test_data_in_any_form_acts_as_float64_on_either_side(form):
    X = lo.Variable((3, 3), value=np.arange(9).reshape(3, 3) - 4.5)
    for operation in (operator.add, operator.sub, operator.mul, operator.matmul, lo.maximum):
        for other in (X, x):
            np.testing.assert_allclose(
                operation(form(A), other).value, lo.as_expression(operation(A, other.value)).value
            )
            np.testing.assert_allclose(
                operation(other, form(A)).value, lo.as_expression(operation(other.value, A)).value
            )
    np.testing.assert_allclose((form(A) <= X).violation(), np.maximum(A - X.value, 0))


def test_series_and_numpy_scalars_give_one_expression():
    series = pd.Series([1.0, 2, 4], index=[7, 5, 6])
    assert (series - x).value.tolist() == [0, 4, 1]
    assert (series @ x).value == (x @ series).value == 9
    assert np.maximum(series, x).value.tolist() == [1, 2, 4]
    assert x[series > 1].value.tolist() == [-2, 3]
    assert lo.where((series > 1) & (x > 0), x, 0).value.tolist() == [0, 0, 3]
    for two in (np.float64(2), np.float32(2), np.int8(2), np.array(2)):
        assert (two * x).value.tolist() == [2, -4, 6]


def test_pandas_still_multiplies_its_own_objects():
    assert (pd.DataFrame(A) @ pd.Series([1, 2, 3])).tolist() == [4, 5, 3]


@pytest.mark.parametrize("name", ["add", "sub", "mul", "truediv", "matmul"])
def test_an_in_place_operator_leaves_the_array_alone(name):
    array = A + 1
    result = getattr(operator, "i" + name)(array, x)
    np.testing.assert_allclose(result.value, getattr(operator, name)(A + 1, x.value))
    assert (array == A + 1).all()


def test_numpy_code_that_does_not_dispatch_keeps_its_meaning():
    assert lo.as_expression(A.dot(x)).value.tolist() == (A @ x.value).tolist()
    assert np.sum([x, x]).value == 4


def test_a_long_python_sum_needs_no_recursion():
    count = 100_000
    total = sum(t for _ in range(count))
    assert len(repr(total)) < 1000
    restored = pickle.loads(pickle.dumps(total))
    value, slope = lo.compile(restored)([2])
    assert (value, slope[0]) == (2 * count, count)


def test_a_long_chain_of_conditions_needs_no_recursion():
    condition = functools.reduce(operator.and_, (t > -i for i in range(1500)))
    assert lo.where(condition, t, 0).value == 2
    assert lo.where(condition & (t > 5), t, 0).value == 0


def test_changing_data_later_changes_neither_the_model_nor_its_formula():
    data, index, mask, matrix = (
        np.ones(3),
        np.array([0, 2]),
        np.array([True, False, True]),
        sparse.csr_array(A),
    )
    listed, knots, counts, axes = [2, 1], np.array([0.0, 1, 2]), np.array([1, 0, 2]), [1, 0]
    y = lo.Variable(3, value=data, bounds=(data, None))
    models = [
        *(
            data * x,
            matrix @ x,
            x[index],
            x[mask],
            x[listed],
            x[None][0, index],
            y + 0,
            lo.where(mask, x, data),
        ),
        *(
            lo.interp(x, knots, data),
            np.repeat(x, counts),
            x[:2].reshape(listed),
            np.transpose(x[None], axes),
        ),
        *(lo.clip(x, data), x**data, lo.huber(x, data)),
    ]

    def state():
        return [(repr(m), m._repr_latex_(), m.value.tolist()) for m in models], y.bounds[0].tolist()

    before = state()
    for array in (data, index, mask, matrix.data, knots, counts):
        array[...] = 0
    listed.reverse()
    axes.reverse()
    assert state() == before


def test_a_returned_value_is_the_callers():
    part, constant = x[:2], lo.as_expression([1.0, 2.0])
    part.value[:] = constant.value[:] = 0
    assert (part.value.tolist(), constant.value.tolist()) == ([1, -2], [1, 2])


def test_import_star_spares_python_and_loads_no_optional_library():
    code = (
        "import sys; from lipopt import *; assert Variable and norm1\n"
        "assert not {'abs', 'max', 'min', 'sum', 'compile'} & set(globals())\n"
        "assert not {'sympy', 'pandas', 'cvxpy'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0
