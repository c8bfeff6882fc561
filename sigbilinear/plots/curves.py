"""Hankel values, errors and predictions, from tensors or arrays."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from sigbilinear.plots.labels import curve_label, draw_legend, set_y_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Values = torch.Tensor | ArrayLike | Sequence[torch.Tensor]
_NORMAL_95 = 1.959964


def plot_hankel_values(values: _Values, *, ax: "Axes | None" = None, label: str | None = None) -> "Figure":
    """The Hankel values (n,) against their index 1, ..., n, on a logarithmic axis.

    Zeros are drawn as triangles on the lower edge. Pass `ax` and `label` to compare several sets in one panel.
    """
    sigma = _magnitudes("values", values)
    figure, ax = _logarithmic_panel(ax, "Index", "Hankel value")
    _draw_magnitudes(ax, np.arange(1, len(sigma) + 1), sigma, "o", label)
    draw_legend(ax)
    return figure


def plot_error_by_order(
    orders: _Values,
    errors: _Values | Mapping[str, _Values],
    *,
    reference: Mapping[str, float | torch.Tensor] | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """The errors (n,) against the orders (n,), on a logarithmic axis.

    `errors` is one curve, or a mapping from labels to curves. `reference` maps labels to levels that are drawn as
    horizontal lines. Zero is drawn as a triangle on the lower edge, and infinity or NaN (a model that blew up) as one
    on the upper edge.
    """
    order = _magnitudes("orders", orders)
    curves = {}
    for label, curve in errors.items() if isinstance(errors, Mapping) else [(None, errors)]:
        name = "errors" if label is None else f"errors[{label!r}]"
        curves[label] = _magnitudes(name, curve)
        if len(curves[label]) != len(order):
            raise ValueError(f"{name} has {len(curves[label])} values for {len(order)} orders")
    levels = {label: _array(f"reference[{label!r}]", level) for label, level in (reference or {}).items()}
    for label, level in levels.items():
        if level.ndim or not 0 < level < np.inf:
            raise ValueError(f"reference[{label!r}] must be one positive number, got {level}")

    figure, ax = _logarithmic_panel(ax, "Order", "Error")
    ascending = np.argsort(order)
    for (label, curve), marker in zip(curves.items(), cycle("osDPX")):
        _draw_magnitudes(ax, order[ascending], curve[ascending], marker, label)
    for (label, level), style in zip(levels.items(), cycle(["--", ":", "-."])):
        ax.axhline(float(level), color="0.25", linestyle=style, linewidth=1.2, label=curve_label(label))
    draw_legend(ax)
    return figure


def plot_prediction(
    y: _Values, y_hat: _Values, dt: _Values = 1.0, *, names: Sequence[str] | None = None, time: _Values | None = None
) -> "Figure":
    """One recording `y` (L, p) and its prediction (L, p): for each output a panel, with the error ŷ − y below it.

    NaN in `y` means not measured. Row k is drawn at the end of step k, with `dt` a number or (L,), or at `time[k]` if
    `time` (L,) is given. `names` labels the outputs.
    """
    from matplotlib import pyplot

    data, model = _array("y", y), _array("y_hat", y_hat)
    data, model = (signal[:, None] if signal.ndim == 1 else signal for signal in (data, model))
    if data.shape != model.shape or data.ndim != 2 or data.size == 0:
        hint = "; pick one recording, as in y[0]" if data.ndim > 2 else ""
        raise ValueError(
            f"y and y_hat must have the same, non-empty shape (L, p), got {data.shape} and {model.shape}{hint}"
        )
    steps, outputs = data.shape
    if outputs > max(steps, 12):
        raise ValueError(f"y has shape {data.shape}, which is {outputs} outputs; if time is the last axis, pass y.T")
    if names is None:
        names = ["y"] if outputs == 1 else [f"y{i + 1}" for i in range(outputs)]
    names = [names] if isinstance(names, str) else names
    if len(names) != outputs:
        raise ValueError(f"names has {len(names)} entries for {outputs} outputs")
    t = _times(dt, time, steps)

    figure, panels = pyplot.subplots(
        2 * outputs, sharex=True, height_ratios=[5, 2] * outputs, figsize=(9, 0.8 + 3 * outputs), layout="constrained"
    )
    for name, truth, prediction, top, bottom in zip(names, data.T, model.T, panels[::2], panels[1::2], strict=True):
        draw_fit(top, bottom, t, truth, prediction, name)
    for panel in panels:
        panel.grid(alpha=0.3)
        panel.margins(x=0.01)
    panels[0].legend(loc="lower left", bbox_to_anchor=(0.08, 1), ncols=2, frameon=False, borderaxespad=0)
    panels[-1].set_xlabel("Time")
    figure.align_ylabels()
    return figure


def draw_fit(top: "Axes", bottom: "Axes", t: np.ndarray, truth: np.ndarray, prediction: np.ndarray, name: str) -> None:
    """One output and its prediction, with their difference below."""
    measured = ~np.isnan(truth)
    # A line does not show a sample that has no measured neighbour.
    alone = measured & ~np.append(measured[1:], False) & ~np.append(False, measured[:-1])
    dots: dict[str, Any] = {"marker": ".", "markevery": alone} if alone.any() else {}
    with np.errstate(all="ignore"):
        error = prediction - truth
        score = f"RMSE {np.sqrt(np.mean(error[measured] ** 2)):.3g}" if measured.any() else "not measured"
    top.plot(t, truth, color="0.6", linewidth=2.2, label="Data", **dots)
    top.plot(t, prediction, color="C0", linewidth=1, label="Model", marker="." if len(t) == 1 else "")
    set_y_label(top, name)
    top.set_title(score, loc="right", fontsize="medium")
    bottom.plot(t, error, color="C3", linewidth=0.8, **dots)
    bottom.set_ylabel("Model − data")


def draw_band(top: "Axes", bottom: "Axes", t: np.ndarray, prediction: np.ndarray, std: np.ndarray) -> None:
    """The 95% band around what `draw_fit` drew. One that runs away leaves the panels as they are."""
    for panel, centre in (top, prediction), (bottom, 0.0):
        low, high = panel.get_ylim()
        reach = np.minimum(_NORMAL_95 * std, 3 * (high - low))
        label = "95% band" if panel is top else None
        panel.fill_between(t, centre - reach, centre + reach, color="C0", alpha=0.2, linewidth=0, label=label)


def _array(name: str, values: Any) -> np.ndarray:
    def detached(value: Any) -> Any:
        return value.detach().to("cpu", torch.float64).numpy() if isinstance(value, torch.Tensor) else value

    plain = [detached(value) for value in values] if isinstance(values, list | tuple) else detached(values)
    try:
        return np.asarray(plain, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a tensor or an array of numbers: {error}") from None


def _magnitudes(name: str, values: Any) -> np.ndarray:
    array = _array(name, values)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must have a non-empty shape (n,), got {array.shape}")
    if (array < 0).any():
        first = np.argmax(array < 0)
        raise ValueError(f"{name} must not be negative, but entry {first} is {array[first]}")
    return array


def _times(dt: Any, time: Any, steps: int) -> np.ndarray:
    if time is not None:
        stamps = _array("time", time)
        if stamps.shape != (steps,):
            raise ValueError(f"time must have shape ({steps},), got {stamps.shape}")
        return stamps
    lengths = _array("dt", dt)
    if lengths.shape not in ((), (1,), (steps,)):
        raise ValueError(f"dt must be a number or have shape ({steps},), got {lengths.shape}")
    if not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise ValueError(f"dt must be finite and not negative, got values from {lengths.min()} to {lengths.max()}")
    return np.broadcast_to(lengths, steps).cumsum()


def _logarithmic_panel(ax: "Axes | None", x_label: str, y_label: str) -> tuple["Figure", "Axes"]:
    from matplotlib.ticker import MaxNLocator

    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")
    ax.set(xlabel=x_label, ylabel=y_label, yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.grid(True, alpha=0.3)
    return ax.figure.figure, ax


def _draw_magnitudes(ax: "Axes", x: np.ndarray, y: np.ndarray, marker: str, label: str | None) -> None:
    """A curve, with the points that a logarithmic axis cannot hold marked on its edges rather than dropped."""
    shown = np.where(np.isfinite(y) & (y > 0), y, np.nan)
    (line,) = ax.plot(x, shown, marker=marker, markersize=4, linewidth=1, label=curve_label(label))
    for outside, edge, arrow in ((y == 0, 0, "v"), (~np.isfinite(y), 1, "^")):
        if outside.any():
            style: dict[str, Any] = {"color": line.get_color(), "transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.plot(x[outside], np.full(outside.sum(), edge), arrow, markersize=5, **style)
