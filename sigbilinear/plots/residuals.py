"""One figure to judge a model by: inputs, fit, held-out part, residuals and their correlations."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch

from sigbilinear.arguments import checks, dataframes, runs
from sigbilinear.arguments.checks import ArrayLike, Steps
from sigbilinear.layers.dense import DenseSystem, first_outputs, free_run
from sigbilinear.layers.identified import Identified
from sigbilinear.plots.curves import draw_band, draw_fit
from sigbilinear.plots.labels import curve_label, draw_legend, set_y_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LAGS, _MOST_INPUTS = 100, 8
_NORMAL_99 = 2.576


def correlation(a: np.ndarray, b: np.ndarray, lags: int) -> np.ndarray:
    """Of a[k] with b[k − lag], for lags from −`lags` to `lags`. What is not finite counts as the mean."""
    spectra = []
    for signal in a, b:
        known = np.isfinite(signal)
        centred = np.where(known, signal - (signal[known].mean() if known.any() else 0.0), 0.0)
        spectra.append(np.fft.rfft(centred / (np.linalg.norm(centred) or 1.0), 2 * len(a)))
    return np.roll(np.fft.irfft(spectra[0] * spectra[1].conj()), lags)[: 2 * lags + 1]


def _draw_correlations(own: "Axes", cross: "Axes", error: np.ndarray, u: np.ndarray, names: Sequence[str]) -> None:
    lags, count = min(_MOST_LAGS, len(u) // 4), max(1, int(np.isfinite(error).sum()))
    alike = correlation(error, error, lags)
    own.plot(np.arange(lags + 1), alike[lags:], color="C3", linewidth=1)
    own.axhspan(-_NORMAL_99 / math.sqrt(count), _NORMAL_99 / math.sqrt(count), color="0.5", alpha=0.2, linewidth=0)
    own.set_title("Residual with itself: outside the band, it is not white noise", fontsize="medium", loc="left")
    for i, name in enumerate(names):
        # Bartlett's formula: signals that change slowly correlate more by chance.
        chance = _NORMAL_99 * math.sqrt(max(1.0, alike @ correlation(u[:, i], u[:, i], lags)) / count)
        with_input = correlation(error, u[:, i], lags)
        cross.plot(np.arange(-lags, lags + 1), with_input, color=f"C{i}", linewidth=1, label=curve_label(name))
        cross.axhspan(-chance, chance, color=f"C{i}", alpha=0.2 / len(names), linewidth=0)
    cross.set_title("With earlier input: outside the band, the model misses dynamics", fontsize="medium", loc="left")
    for panel in own, cross:
        panel.set_xlabel("Lag in steps")


def plot_identification(
    model: DenseSystem, u: ArrayLike, y: ArrayLike, dt: Steps, *, recording: int = 0, window: int = 50
) -> "Figure":
    """A system's free run over one of the recordings, which are given as to `identify`.

    The state is inferred from the first `window` measured rows. An identified system's run has its 95% band, and the
    last rows that `identify` held out first are shaded, if the recording has the length that it had there.
    Correlations have bands within which chance keeps 99% of them.
    A system from `closed_loop=True` shows its forecasts of one step instead, which it was fitted to.
    """
    from matplotlib import pyplot

    if not isinstance(model, DenseSystem):
        raise TypeError(f"model must be a BilinearSystem or a FeedbackSystem; got {type(model).__name__}.")
    input_names = getattr(model, "input_names", None)
    output_names = getattr(model, "output_names", None)
    u, y = dataframes.each_in_order("u", u, input_names), dataframes.each_in_order("y", y, output_names)
    found = list(runs.groups(runs.read_batches(u, y, dt, model.inputs, model.outputs), 1))
    if checks.whole_number("recording", recording, least=0) >= len(found) or not runs.longest(found[recording]):
        raise ValueError(f"recording must be one of the {len(found)} that have rows, counted from 0; got {recording}.")
    batch = runs.padded(found[recording], torch.device("cpu"))
    inputs, data, steps = batch.u[0], batch.y[0], batch.dt[0]
    u, y, dt = (part.to(model.C.dtype).to(model.C.device) for part in (inputs, data, steps))
    report, window = getattr(model, "report", None), checks.whole_number("window", window, least=0)
    if report and report.closed_loop:
        (outputs, std), shown = model.forecast(u, y, dt), slice(min(window, len(u) // 4), None)
        outputs[: shown.start] = math.nan  # the filter is still finding the state
    elif isinstance(model, Identified):
        (outputs, std), shown = model.simulate(u, dt, first_outputs(y, window)), slice(None)
    else:
        outputs, std, shown = free_run(model, u, y, dt, window), None, slice(None)
    fit = outputs.cpu().double().numpy()
    input_names = (input_names or [f"u{i + 1}" for i in range(model.inputs)])[:_MOST_INPUTS]
    output_names = output_names or [f"y{i + 1}" for i in range(model.outputs)]
    time, heights = steps.cumsum(0).numpy(), [3, *[5, 2] * model.outputs, *[3] * model.outputs]
    figure = pyplot.figure(figsize=(11, 1 + 0.5 * sum(heights)), layout="constrained")
    grid, rows = figure.add_gridspec(len(heights), 2, height_ratios=heights), 1 + 2 * model.outputs
    top = figure.add_subplot(grid[0, :])
    timed = [top, *(figure.add_subplot(grid[row, :], sharex=top) for row in range(1, rows))]
    for column, name in zip(inputs.numpy().T, input_names, strict=False):
        top.plot(time, column, linewidth=0.8, drawstyle="steps-pre", label=curve_label(name))
    top.set_ylabel("Inputs")
    for o, name in enumerate(output_names):
        draw_fit(timed[1 + 2 * o], timed[2 + 2 * o], time[shown], data[shown, o].numpy(), fit[shown, o], name)
        if std is not None:
            draw_band(
                timed[1 + 2 * o], timed[2 + 2 * o], time[shown], fit[shown, o], std[shown, o].cpu().double().numpy()
            )
        own, cross = (figure.add_subplot(grid[rows + o, side]) for side in range(2))
        _draw_correlations(own, cross, fit[:, o] - data[:, o].numpy(), inputs.numpy(), input_names)
        set_y_label(own, f"Correlation, {name}")
    first, length = report.held_out[recording] if report and recording < len(report.held_out) else (0, 0)
    for panel in timed if first < length == len(time) else ():
        label = "Held out" if panel is timed[1] else None
        panel.axvspan(time[first] - float(steps[first]), time[-1], color="C2", alpha=0.12, linewidth=0, label=label)
    for panel in figure.axes:
        panel.grid(alpha=0.3)
        panel.margins(x=0.01)
    for panel in timed[:2]:
        draw_legend(
            panel, loc="lower left", bbox_to_anchor=(0.05, 1), ncols=_MOST_INPUTS, frameon=False, borderaxespad=0
        )
    timed[-1].set_xlabel("Time")
    return figure
