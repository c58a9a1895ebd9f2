"""What each picture holds, read back from its axes."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lipopt as lo
from lipopt import plot

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(ax, label):
    points = [line.get_xydata() for line in ax.lines if line.get_label() == label]
    points = np.vstack([np.zeros((0, 2)), *points])
    return points[np.isfinite(points).all(axis=1)]


@pytest.mark.parametrize(
    ("formula", "kinks"),
    [
        (lambda z: abs(abs(z - 0.123) - 1), [[-0.877, 0], [0.123, 1], [1.123, 0]]),
        (lambda z: lo.pos(z) - lo.pos(-z), []),
        (lambda z: lo.huber(z) + lo.tanh(30 * z), []),
        (lambda z: lo.log(z) + abs(z - 1), [[1, 0]]),
    ],
)
def test_only_true_kinks_of_a_curve_are_marked(formula, kinks):
    z = lo.Variable(name="z", value=0.5)
    ax = plot.function(formula(z), limits=(-2, 2))
    assert_allclose(sorted(drawn(ax, "kink").tolist()), kinks, atol=1e-5)
    assert (ax.get_xlabel(), ax.get_ylabel(), z.value) == ("z", "f", 0.5)


def test_creases_and_apexes_over_contours():
    x, given = lo.Variable(2, name="x"), plt.subplots()[1]
    ax = plot.function(abs(x @ x - 1) + lo.norm2(x - [1.31, 1.52]), resolution=41, ax=given)
    crease = drawn(ax, "kink")
    assert ax is given and len(crease) > 50 and (ax.get_xlabel(), ax.get_ylabel()) == ("x[0]", "x[1]")
    assert_allclose(np.hypot(*crease.T), 1, atol=0.01)
    assert_allclose(drawn(ax, "apex"), [[1.31, 1.52]], atol=1e-3)


def test_path_and_convergence_draw_the_history():
    x = lo.Variable(2, value=[3, 1])
    problem = lo.Problem(lo.Minimize(lo.norm1(x) + lo.sum_squares(x)), [x[0] + x[1] >= 1])
    result = problem.solve()
    ax = plot.path(problem, result, resolution=21)
    assert_allclose(drawn(ax, "auto"), [*result.history["x"], result.x])
    assert "infeasible" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert_allclose(x.value, result.x)
    ax = plot.convergence(result, optimum=1, against="nfev", labels=["run"])
    assert_allclose(drawn(ax, "run"), np.column_stack([result.history["nfev"], result.history["fun"] - 1]))


def test_subdifferential_with_its_shortest_vector():
    x = lo.Variable(2, value=0)
    ax = plot.subdifferential(lo.norm1(x) + 3 * x[0], x)
    assert set(map(tuple, drawn(ax, "subdifferential"))) == {(2, -1), (2, 1), (4, -1), (4, 1)}
    assert_allclose([text.xy for text in ax.texts], [[2, 0], [-2, 0]], atol=1e-9)
    assert len(drawn(plot.subdifferential(lo.norm1(x), x), "0 is inside: stationary")) == 1


def test_performance_profile():
    ax = plot.performance_profile({"a": [1, 4, np.inf], "b": [2, 1, 3]})
    assert_allclose(drawn(ax, "a")[:2], [[1, 1 / 3], [4, 2 / 3]])
    assert_allclose(drawn(ax, "b")[:2], [[1, 2 / 3], [2, 1]])
    assert drawn(ax, "a")[-1, 1] == pytest.approx(2 / 3)


def test_a_name_is_never_read_as_mathematics():
    name = r"$\nosuchcommand{$"
    z = lo.Variable(name=name, value=1)
    problem = lo.Problem(lo.Minimize(abs(z)))
    result = problem.solve()
    for ax in (
        plot.function(abs(z)),
        plot.subdifferential(abs(z), z),
        plot.path(problem, result, labels=[name]),
    ):
        ax.figure.canvas.draw()
        assert name in ax.get_xlabel()


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda: plot.function(lo.norm1(lo.Variable(3))), "one or two unknowns"),
        (lambda: plot.function(abs(lo.Variable()), limits=(1, 0)), "low < high"),
        (lambda: plot.function(lo.log(lo.Variable()), limits=(-2, -1)), "not finite anywhere"),
        (lambda: plot.convergence(1.0), "Result"),
        (lambda: plot.performance_profile({"a": [1], "b": [1, 2]}), "same problems"),
    ],
)
def test_a_bad_request_opens_no_figure(draw, words):
    with pytest.raises(lo.LipoptError, match=words):
        draw()
    assert not plt.get_fignums()
