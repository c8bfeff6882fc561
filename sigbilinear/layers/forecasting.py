"""The arguments of `forecast`, checked and turned into those of the filter."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks, runs
from sigbilinear.arguments.checks import ArrayLike, Steps
from sigbilinear.estimation.disturbance import Disturbance
from sigbilinear.estimation.filtering import FilterState, filtered, first_state, on_cpu

if TYPE_CHECKING:
    from sigbilinear.layers.dense import DenseSystem

_ROUNDING = 1e-5  # of a covariance's largest entry: so far it may be from symmetric and positive


@dataclass(frozen=True)
class Noise:
    """The options of `forecast` that describe noise, as they were given."""

    noise_std: float | ArrayLike | None
    process_cov: float | ArrayLike | None
    state_cov: float | ArrayLike | None


def _disturbance(system: "DenseSystem", noise_std: float | ArrayLike | None) -> Disturbance:
    if noise_std is None:
        if (own := system._own_disturbance()) is None:
            raise ValueError(
                f"This {type(system).__name__} has no model of its noise. Pass noise_std, the standard deviation of "
                "the measurements, with process_cov or state_cov; or fit one to data with sigbilinear.refine."
            )
        return own
    sensor = on_cpu(checks.as_tensor("noise_std", noise_std))
    if sensor.shape not in ((), (1,), (system.outputs,)) or not (sensor.isfinite() & (sensor > 0)).all():
        raise ValueError(
            f"noise_std must be a finite number above zero, or {system.outputs} of them, one an output; got "
            f"{sensor.tolist()}."
        )
    return Disturbance.white(sensor.expand(system.outputs), system.order)


def _covariance(name: str, value: float | ArrayLike, system: "DenseSystem") -> Tensor:
    matrix, r = on_cpu(checks.as_tensor(name, value)), system.order
    if matrix.ndim == 0:
        moving = on_cpu(system.A).any(dim=(0, 2))
        return checks.positive_number(name, matrix, or_zero=True) * torch.diag(moving.double())
    if matrix.shape != (r, r):
        raise ValueError(f"{name} must be a number or have shape ({r}, {r}); got {tuple(matrix.shape)}.")
    slack = _ROUNDING * matrix.abs().max()
    if not (slack.isfinite() and (matrix - matrix.T).abs().max() <= slack) or torch.linalg.eigvalsh(matrix)[0] < -slack:
        raise ValueError(f"{name} must be a covariance: finite, symmetric, and without negative eigenvalues.")
    return (matrix + matrix.T) / 2


def _continued(state: FilterState, system: "DenseSystem", disturbance: Disturbance, ahead: int) -> FilterState:
    beliefs, n = state.means.shape[-2:]
    if (state.order, n, state.levels.shape[-1]) != (system.order, system.order + disturbance.order, system.outputs):
        raise ValueError(
            "state is from another system, or from a call with another noise_std. To carry the system's own state "
            "over, pass state.x."
        )
    if beliefs < ahead:
        raise ValueError(
            f"state is from a call with ahead={beliefs}, so it cannot go on with ahead={ahead}. Use the larger one in "
            "both calls, or pass y=None to forecast every step from the state on."
        )
    if beliefs == ahead:
        return state
    levels = state.levels[..., :ahead, :, :].clone()
    levels[..., 1:, :] = 1  # how the errors grow is known for the other horizon only
    return FilterState(state.means[..., :ahead, :], state.covariances[..., :ahead, :, :], levels, state.order)


def _begun(
    system: "DenseSystem", state: ArrayLike | None, state_cov: float | ArrayLike | None, batch: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """The mean and the covariance of the system's starting state."""
    spread = on_cpu(system._start_spread())[:, : None if state is None else 0]
    covariance = spread @ spread.T if state_cov is None else _covariance("state_cov", state_cov, system)
    if state is None:
        return on_cpu(system.s0), covariance
    mean = system._state(state, batch, spread).reshape(*batch, system.order)
    if not mean.isfinite().all():
        raise ValueError("state must be finite, and it holds NaN or infinity.")
    return mean, covariance


@torch.no_grad()
def forecast(
    system: "DenseSystem",
    u: ArrayLike,
    y: ArrayLike | None,
    dt: Steps,
    state: FilterState | ArrayLike | None,
    ahead: int,
    noise: Noise,
) -> tuple[Tensor, Tensor, FilterState]:
    from sigbilinear.kernels.cpu.filtering.flow import System

    u = checks.with_channels("u", system._floating("u", u), system.inputs)
    batch, disturbance = tuple(u.shape[:-2]), _disturbance(system, noise.noise_std)
    is_plan = y is None and noise.noise_std is None
    y = u.new_full((*u.shape[:-1], system.outputs), math.nan) if y is None else system._outputs_in_order(y)
    (data,) = runs.read_batches(u, y, dt, system.inputs, system.outputs)
    system._inspect(data.u, data.dt, None)
    data = runs.Batch(data.u, data.y, on_cpu(system._own_steps(data.dt)))
    if not disturbance.suits(data.dt):
        checks.warn(
            f"The disturbance model holds for steps of {disturbance.tick:.6g} and their multiples, which those of dt "
            "are not, so the forecasts and their bands may be wrong. Resample the data, or refine the system on it."
        )
    if not isinstance(state, FilterState):
        state = first_state(*_begun(system, state, noise.state_cov, batch), disturbance, ahead)
    elif noise.state_cov is not None:
        raise ValueError("state_cov is for a first call: a state that forecast returned has its own covariance.")
    state = _continued(state, system, disturbance, ahead)
    diffusion = None if noise.process_cov is None else _covariance("process_cov", noise.process_cov, system)
    K, rectifying, max_step = system._signals()
    flow = System(on_cpu(system.A).numpy(), on_cpu(K).numpy(), rectifying, max_step, system.sample_time is not None)
    mean, std, last = filtered(flow, system.C, disturbance, data, state, batch, diffusion)
    if is_plan:
        starts = state.x.expand(*batch, -1).reshape(len(data.u), system.order)
        std = (
            (std**2 + system._added_variance(data.u, data.dt, starts).reshape(std.shape))
            .sqrt()
            .nan_to_num(math.inf, math.inf)
        )
    if not (mean + std).isfinite().all():
        checks.warn(
            "The filter overflowed, so some forecasts are not finite. The system is unstable for these inputs, and the "
            "measurements are too few to hold it."
        )
    return devices.like(mean, u), devices.like(std, u), last
