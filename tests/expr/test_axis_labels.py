"""pandas objects pair by position. A warning says when their labels would have paired them otherwise."""

import pickle

import numpy as np
import pandas as pd
import pytest

import lipopt as lo

pytestmark = pytest.mark.filterwarnings("error")

FRAME = pd.DataFrame(np.arange(1.0, 13).reshape(4, 3), index=list("wxyz"), columns=list("abc"))
Y, WEIGHTS = FRAME["a"], FRAME.loc["w"]
x, t, X = lo.Variable(3, value=1), lo.Variable(value=2), lo.Variable((3, 2), value=1)

# Each meets the frame's rows with those of y.
MEETINGS = [
    lambda y: y - FRAME @ x,
    lambda y: (FRAME @ x + t) * y,
    lambda y: (2 * (x @ FRAME.T) - 1) / y,
    lambda y: y <= lo.exp(FRAME @ x / 100),
    lambda y: y @ (FRAME @ x),
    lambda y: (y * t) @ FRAME,
    lambda y: (y * t) @ (FRAME @ x),
    lambda y: np.maximum(y, t * Y),
    lambda y: lo.where(y > 2, t * Y, 0),
    lambda y: lo.where(t * y > 2, Y, 0),
    lambda y: lo.sum(FRAME * x, axis=1) - y,
    lambda y: lo.norm2(FRAME - x, axis=1) ** 2 - y,
    lambda y: lo.max(FRAME.T - t, axis=0) - y,
    lambda y: lo.sqrt((Y - t) ** 2 + 1) - y,
    lambda y: lo.cummax(lo.cumsum(FRAME @ x)) - y,
    lambda y: lo.interp(Y * t, [0, 1], [0, 1]) - y,
    lambda y: lo.huber(lo.clip(FRAME @ x, 0, 1)) - y,
    lambda y: (FRAME @ X)[:, 1] - y,
    lambda y: (FRAME @ X).T - y,
    lambda y: (y * t)[:, None] + FRAME,
    lambda y: abs((FRAME * 1j) @ x - y),
    lambda y: (FRAME @ x)[y > 2],
]


@pytest.mark.parametrize("meet", MEETINGS)
def test_labels_in_another_order_warn_at_the_users_line(meet):
    meet(Y), meet(Y.reset_index(drop=True)), meet(Y[::-1].to_numpy())
    with pytest.warns(lo.LabelWarning, match="same in another order: at position 0, .*reindex") as caught:
        result = meet(Y[::-1])
    assert {warning.filename for warning in caught} == {__file__}
    if isinstance(result, lo.Expression):
        np.testing.assert_array_equal(result.value, meet(Y[::-1].to_numpy()).value)


def test_labels_that_overlap_in_part_warn():
    with pytest.warns(lo.LabelWarning, match="overlap only in part: at position 0, 'x' meets 'w'"):
        Y.iloc[1:] - t * Y.iloc[:-1]


def test_columns_are_checked_too():
    FRAME @ (x - WEIGHTS)
    with pytest.warns(lo.LabelWarning, match="'a' meets 'c'"):
        FRAME @ (x - WEIGHTS[::-1])
    with pytest.warns(lo.LabelWarning):
        FRAME * t - WEIGHTS[::-1]


def test_what_is_positional_on_purpose_does_not_warn():
    fit, backwards = FRAME @ x, Y[::-1]
    made = [fit[1:] - fit[:-1], lo.diff(fit), fit[::-1] - backwards, lo.sort(fit) - backwards]
    made += [fit[:, None] - (t * backwards)[None, :], lo.sum(fit) - backwards, lo.tv(FRAME * t), sum(fit)]
    made += [lo.prod(fit), lo.median(FRAME * t, axis=0), lo.quantile(fit, 0.3), lo.outer(fit, backwards)]
    assert all(np.isfinite(each.value).all() for each in made)


def test_missing_and_nested_labels():
    gaps, nested = Y.set_axis([1.0, np.nan, 2, 3]), Y.set_axis(pd.MultiIndex.from_product([[0, 1], [0, 1]]))
    gaps * t - gaps.copy(), nested * t - nested.copy(), nested * t - Y
    with pytest.warns(lo.LabelWarning):
        nested * t - nested[::-1]


def test_a_pickle_needs_no_pandas():
    assert b"pandas" not in pickle.dumps(Y - FRAME @ x)


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda: FRAME.replace(6.0, np.nan) @ x, r"nan at row 'x', column 'c' \(index \(1, 2\)\)"),
        (lambda: FRAME.assign(c=[3, "n/a", 9, 12]) @ x, "'n/a'.* at row 'x', column 'c'"),
        (lambda: Y.astype("Float64").mask(Y == 7) - t, "at row 'y'"),
        (lambda: Y.set_axis(pd.date_range("2020-05-01", periods=4)).replace(4.0, np.inf) * t, "2020-05-02"),
        (lambda: t / (Y - 10), "zero at row 'z'"),
        (lambda: lo.Variable(4, value=Y.shift()), "at row 'w'"),
    ],
)
def test_an_error_about_data_names_its_labels(slip, words):
    with pytest.raises(lo.LipoptError, match=words):
        slip()
