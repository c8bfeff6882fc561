import io
import subprocess
import sys

import numpy as np
import pytest
import scipy.signal
import torch
from matplotlib import pyplot

import sigbilinear as sb
from sigbilinear.plots import plot_error_by_order, plot_hankel_values, plot_prediction

# Older releases of matplotlib call functions of pyparsing that are now deprecated.
pytestmark = pytest.mark.filterwarnings("error", "ignore:.*deprecated( -|,) use:DeprecationWarning")


@pytest.fixture(autouse=True)
def headless():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def renders(figure):
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=30)
    return stream.getvalue().startswith(b"\x89PNG")


def test_hankel_values_share_a_panel_and_keep_their_zeros():
    figure = plot_hankel_values(torch.tensor([4.0, 0.5, 0.0], requires_grad=True), label="a")
    (ax,) = figure.axes
    assert plot_hankel_values([2, 1], ax=ax, label="b") is figure
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, 4], [2, 0.5], [3, np.nan]])
    assert (list(ax.lines[1].get_xdata()), ax.lines[1].get_marker()) == ([3], "v")
    assert (ax.get_yscale(), legend(ax)) == ("log", ["a", "b"])
    assert renders(figure)


def test_hankel_values_that_are_all_zero_can_be_drawn():
    assert renders(plot_hankel_values([0, 0]))


def test_errors_are_sorted_by_order_and_a_blow_up_is_marked():
    scalars = list(torch.tensor([0.25, 0.5], requires_grad=True))
    (ax,) = plot_error_by_order([8, 4], {"a": scalars, "b": [np.inf, 1]}, reference={"full": 0.125}).axes
    first, _, blown, level = ax.lines
    np.testing.assert_array_equal(first.get_xydata(), [[4, 0.5], [8, 0.25]])
    assert (list(blown.get_xdata()), blown.get_marker()) == ([8], "^")
    assert list(level.get_ydata()) == [0.125, 0.125]
    assert legend(ax) == ["a", "b", "full"]


def test_labels_stay_text_beside_the_users_own_formula():
    _, ax = pyplot.subplots()
    ax.plot([1, 2], label=r"$\sigma$")
    plot_hankel_values([2, 1], ax=ax, label="_first")
    plot_error_by_order([1], {"cost $^$": [1], "a\x1b\nb": [2]}, reference={"_level": 1}, ax=ax)
    assert legend(ax) == [r"$\sigma$", "_first", "cost $^$", r"a\x1b\nb", "_level"]
    assert ax.get_legend().get_texts()[0].get_parse_math()
    assert renders(ax.figure)


def test_one_unlabelled_curve_has_no_legend():
    assert plot_error_by_order(range(1, 3), [1, 2]).axes[0].get_legend() is None


def test_prediction_scores_what_was_measured():
    y = np.array([[1, np.nan], [np.nan, np.nan], [3, np.nan], [4, np.nan]])
    y_hat = torch.tensor([[3.0, 0], [9, 0], [1, 0], [6, 0]], requires_grad=True)
    figure = plot_prediction(y, y_hat, [1, 2, 1, 1], names=["a", r"cost $\x$"])
    top, error, second, _ = figure.axes
    np.testing.assert_array_equal(error.lines[0].get_xydata(), [[1, 2], [3, np.nan], [4, -2], [5, 2]])
    assert list(top.lines[0].get_markevery()) == [True, False, False, False]
    assert (top.get_ylabel(), top.get_title("right"), second.get_title("right")) == ("a", "RMSE 2", "not measured")
    assert renders(figure)


def test_prediction_takes_vectors_and_time_stamps():
    assert list(plot_prediction([1, 2], [1, 2], 0.5).axes[0].lines[1].get_xdata()) == [0.5, 1]
    assert list(plot_prediction([1, 2], [[1], [2]], time=[7, 9]).axes[0].lines[1].get_xdata()) == [7, 9]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot_hankel_values([[1, 2]]), r"\(n,\), got \(1, 2\)"),
        (lambda: plot_hankel_values([1, -2]), "entry 1 is -2"),
        (lambda: plot_error_by_order([1, 2], {"a": [1]}), r"errors\['a'\] has 1 values for 2 orders"),
        (lambda: plot_error_by_order([1], [1], reference={"a": 0}), "one positive number"),
        (lambda: plot_prediction(np.ones((2, 5, 1)), np.ones((2, 5, 1))), r"y\[0\]"),
        (lambda: plot_prediction(np.ones((2, 500)), np.ones((2, 500))), r"y\.T"),
        (lambda: plot_prediction([1, 2], [1, 2], names=["a", "b"]), "2 entries for 1 outputs"),
        (lambda: plot_prediction([1, 2], [1, 2], -1), "dt must be finite and not negative"),
        (lambda: plot_prediction([1, 2], [1, 2], time=[1]), r"time must have shape \(2,\)"),
    ],
)
def test_bad_arguments_are_named_and_leave_no_figure(call, message):
    with pytest.raises(ValueError, match=message):
        call()
    assert not pyplot.get_fignums()


def test_importing_does_not_load_matplotlib():
    code = "import sys, sigbilinear.plots; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], encoding="utf-8", errors="replace").strip() == "False"


def test_an_identification_shows_its_held_out_part_and_what_the_model_misses():
    u = np.random.default_rng(0).standard_normal((600, 2))
    y = scipy.signal.lfilter([0.3], [1, -0.7], u[:, 0])
    system = sb.identify(u, y, 0.5, effort=0, progress=False)
    inputs, fit, residuals, own, cross = sb.plots.plot_identification(system, u, y + np.roll(u[:, 1], 7), 0.5).axes
    np.testing.assert_allclose(inputs.lines[1].get_ydata(), u[:, 1])
    np.testing.assert_allclose(fit.lines[1].get_ydata()[60:], y[60:], atol=1e-4)
    (held_out,) = residuals.patches
    assert held_out.get_extents().transformed(residuals.transData.inverted()).intervalx == pytest.approx([225, 300])
    assert own.lines[0].get_ydata()[0] == pytest.approx(1)
    lags, correlation = cross.lines[1].get_data()
    assert (lags[correlation.argmin()], round(correlation.min(), 1)) == (7, -1)
    assert not sb.plots.plot_identification(system, u[:100], y[:100], 0.5).axes[1].patches
    with pytest.raises(ValueError, match="recording must be one of the 1"):
        sb.plots.plot_identification(system, u, y, 0.5, recording=1)
