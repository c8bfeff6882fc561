"""The arguments of `simulate`, checked, and the band of a run."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks, runs
from sigbilinear.arguments.checks import ArrayLike, Steps
from sigbilinear.estimation.filtering import on_cpu

if TYPE_CHECKING:
    from sigbilinear.layers.identified import Identified

_DRAWS = 8  # of an unknown starting state


def _outputs(system: "Identified", u: Tensor, dt: Tensor, states: Tensor) -> Tensor:
    """Of float64 tensors on the CPU, wherever the system is."""
    C = devices.float64(system.C)
    return on_cpu(system._advance(u.to(C.device), dt.to(C.device), states.to(C.device), C)[0])


def added_variance(system: "Identified", u: Tensor, dt: Tensor, states: Tensor) -> Tensor:
    u, dt, states = map(on_cpu, (u, dt, states))
    if (uncertainty := system._uncertainty) is None or not dt.numel():
        return u.new_zeros(*dt.shape, system.outputs)
    rows, ticks = uncertainty.clock(dt)
    u = u.take_along_dim(rows.unsqueeze(-1), dim=1)
    y = _outputs(system, u, torch.full_like(u[..., 0], uncertainty.tick), states)
    return uncertainty.variance(u, y).take_along_dim(ticks.unsqueeze(-1), dim=1)


def _variance_of_start(system: "Identified", u: Tensor, dt: Tensor, mean: Tensor) -> Tensor:
    """Of a run from `s0`, where the plant may have been in any of the states that the training data went through."""
    spread = on_cpu(system._start_spread())
    draws = torch.randn(
        _DRAWS, spread.shape[1], generator=torch.Generator().manual_seed(0), dtype=u.dtype, device="cpu"
    )
    starts = on_cpu(system.s0) + draws @ spread.T
    distances = torch.stack([_outputs(system, u, dt, start.expand(len(u), -1)) - mean for start in starts])
    return distances.square().nanmedian(dim=0).values / 0.455  # the median of a squared standard normal number


def _usual_error(system: "Identified") -> Tensor:
    if (uncertainty := system._uncertainty) is not None:
        return uncertainty.error * uncertainty.scales[system.inputs :]
    if system.report is None or system.report.closed_loop:
        return on_cpu(system.output_error)
    return torch.tensor(system.report.chosen.rmse, dtype=torch.float64, device="cpu")


def _state(system: "Identified", u: Tensor, dt: Tensor, start: ArrayLike) -> Tensor:
    """That which the outputs `start` of the first rows show."""
    y = checks.as_tensor("start", system._outputs_in_order(start))
    lacks_channels = system.outputs == 1 and y.ndim == u.ndim - 1
    y = checks.with_channels("start", y.unsqueeze(-1) if lacks_channels else y, system.outputs)
    rows = y.shape[-2]
    if not 0 < rows <= u.shape[-2] or y.shape[:-2] != u.shape[:-2]:
        raise ValueError(
            f"start must hold the outputs of u's first rows: for u of shape {tuple(u.shape)}, a shape of "
            f"{(*u.shape[:-2], 'rows', system.outputs)} with 1 to {u.shape[-2]} rows; got {tuple(y.shape)}."
        )
    return system.infer_state(u[..., :rows, :], y, dt[..., :rows])


@torch.no_grad()
def simulate(system: "Identified", u: ArrayLike, dt: Steps, start: ArrayLike | None) -> tuple[Tensor, Tensor]:
    u = checks.with_channels("u", system._floating("u", u), system.inputs)
    (data,) = runs.read_batches(u, u.new_zeros(*u.shape[:-1], system.outputs), dt, system.inputs, system.outputs)
    state = None if start is None else _state(system, u, data.dt.reshape(u.shape[:-1]), start)
    mean = system(u, dt, state=state)
    inputs, steps = on_cpu(data.u), on_cpu(data.dt)
    states = (system.s0 if state is None else state).expand(*u.shape[:-2], -1).reshape(len(inputs), system.order)
    variance = _usual_error(system) ** 2 + added_variance(system, inputs, steps, states)
    if start is None and steps.numel() and not (system._uncertainty and system._uncertainty.known_start):
        variance += _variance_of_start(system, inputs, steps, on_cpu(mean).reshape(variance.shape))
    return mean, devices.like(variance.sqrt().nan_to_num(torch.inf, torch.inf).reshape(mean.shape), mean)
