"""polars and xarray objects as data, on either side of an operator."""

import operator

import numpy as np
import pytest

import lipopt as lo

VECTOR, MATRIX = np.array([2.0, 3.0, 5.0]), np.arange(1.0, 10.0).reshape(3, 3)
ARITHMETIC = (operator.add, operator.sub, operator.mul, operator.truediv, operator.pow, operator.matmul)


@pytest.mark.parametrize(
    "library, name, raw",
    [("polars", "Series", VECTOR), ("polars", "DataFrame", MATRIX), ("xarray", "DataArray", MATRIX)],
)
def test_data_works_on_either_side_and_keeps_its_own_arithmetic(library, name, raw):
    data = getattr(pytest.importorskip(library), name)(raw)
    x = lo.Variable(3, value=[1, 2, 4])
    for operation in (*ARITHMETIC, np.maximum):
        assert operation(data, x).value == pytest.approx(operation(raw, x.value))
        assert operation(x, data).value == pytest.approx(operation(x.value, raw))
    for compare in (operator.le, operator.ge, operator.eq):
        assert compare(data, x).violation() == pytest.approx(compare(raw, x).violation())
    assert type(data + data) is type(data) and np.array_equal((data * 2).to_numpy(), 2 * raw)
