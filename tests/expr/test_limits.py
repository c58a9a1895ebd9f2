"""A model that is too large for memory is refused before anything is allocated for it."""

import re
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import lipopt as lo

N = 100_000
x, X = lo.Variable(N, name="x"), lo.Variable((500, 500), name="X")
EACH, IDENTITY = np.arange(N), sparse.eye_array(N, format="csr")

TOO_LARGE = {
    "outer(x, x)": lambda: lo.outer(x, x),
    "x[:, None] - x[None, :]": lambda: x[:, None] - x[None, :],
    "maximum(x[:, None], <array 1x100000>)": lambda: lo.maximum(x[:, None], EACH[None]),
    "diag(x)": lambda: lo.diag(x),
    "X @ X": lambda: X @ X,
    "<array 100000x1> @ x[None]": lambda: EACH[:, None] @ x[None],
    "x[:, None] @ x[None]": lambda: x[:, None] @ x[None],
    "<sparse 100000x100000> * x": lambda: IDENTITY * x,
    "inv(<sparse 100000x100000>)": lambda: lo.solve(IDENTITY, x),
    "abs(<sparse 100000x100000>)": lambda: lo.abs(IDENTITY),
    "X[<100000 indices>, <100000 indices>]": lambda: X[np.ix_(EACH % 500, EACH % 500)],
    "stack([x, x, x": lambda: lo.stack([x] * 1000),
    "interp(x, <array 100000>, x)": lambda: lo.interp(x, EACH, x),
    "broadcast_to(x, (100000, 100000))": lambda: np.broadcast_to(x, (N, N)),
    "kron(x, x)": lambda: np.kron(x, x),
    "tile(x, (100000, 1))": lambda: np.tile(x, (N, 1)),
    "repeat(x, 100000)": lambda: x.repeat(N),
    "resize(x, (100000, 100000))": lambda: np.resize(x, (N, N)),
    "take(x[None], <100000 indices>": lambda: np.take(x[None], 0 * EACH, axis=0),
    "pad(x[None], ((0, 99999), (0, 0)))": lambda: np.pad(x[None], ((0, N - 1), (0, 0))),
    "meshgrid(x)": lambda: np.meshgrid(x, x),
    "triu(x)": lambda: np.triu(x),
    "outer(x, <array 100000>)": lambda: np.subtract.outer(x, EACH),
    "vander(x)": lambda: np.vander(x),
    "fft(x)": lambda: np.fft.fft(x),
    "convolve(x, x": lambda: np.convolve(x, x, "same"),
    "Variable((100000, 100000))": lambda: lo.Variable((N, N)),
}


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("formula", TOO_LARGE)
def test_the_error_names_the_expression_its_size_and_the_limit(formula):
    def attempt():
        with pytest.raises(
            lo.ModelError, match=re.escape(f"`{formula}") + r".* take 1\d\d?,000,000.* is 50,000,000"
        ):
            TOO_LARGE[formula]()

    assert peak_bytes(attempt) < 20e6


def test_large_sparse_data_and_long_chains_are_allowed():
    z = lo.Variable(1_000_000)
    assert lo.sum(lo.maximum(z[1:] ** 2, z[:-1])).shape == ()
    assert (np.ones((2, 500, 500)) @ X).shape == (2, 500, 500)
    assert (IDENTITY @ x - x @ IDENTITY).shape == (N,)


@pytest.mark.parametrize("product", [lambda A, v: A @ v, lambda A, v: v @ A])
def test_a_data_matrix_is_copied_once(product):
    A, v = np.ones((1500, 1500)), lo.Variable(1500)
    assert peak_bytes(lambda: product(A, v)) < 1.2 * A.nbytes
