"""The quick forms of a sparse matrix, against SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from lipopt._matrices import Pattern, compressed, transposed


@pytest.mark.parametrize("count", [0, 1, 40, 30_000])
def test_entries_that_repeat_and_cancel(count):
    random = np.random.default_rng(count)
    rows, columns, values = random.integers([[0], [0], [-1]], [[7], [5], [2]], (3, count))
    expected = sparse.coo_array((values * 1.0, (rows, columns)), shape=(8, 6)).toarray()
    matrix = compressed(rows, columns, values * 1.0, (8, 6))
    assert matrix.nnz == np.count_nonzero(expected)
    filled = Pattern(rows, columns, (8, 6)).filled(values * 1.0)
    for made, dense in ((matrix, expected), (transposed(matrix), expected.T), (filled, expected)):
        made.check_format()
        assert_array_equal(made.toarray(), dense)
