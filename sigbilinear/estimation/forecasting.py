"""The options of a forecast, checked and turned into the filter's model of noise and its first state."""

import torch
from torch import Tensor

from sigbilinear.arguments import checks, runs
from sigbilinear.arguments.checks import ArrayLike
from sigbilinear.devices import on_cpu
from sigbilinear.estimation.disturbance import Disturbance
from sigbilinear.estimation.dynamics import Dynamics
from sigbilinear.estimation.filtering import FilterState, filtered, first_state

_ROUNDING = 1e-5  # of a covariance's largest entry: so far it may be from symmetric and positive


def white_noise(system: Dynamics, noise_std: float | ArrayLike) -> Disturbance:
    sensor = on_cpu(checks.as_tensor("noise_std", noise_std))
    if sensor.shape not in ((), (1,), (system.outputs,)) or not (sensor.isfinite() & (sensor > 0)).all():
        raise ValueError(
            f"noise_std must be a finite number above zero, or {system.outputs} of them, one an output; got "
            f"{sensor.tolist()}."
        )
    return Disturbance.white(sensor.expand(system.outputs), system.order)


def _covariance(name: str, value: float | ArrayLike, system: Dynamics) -> Tensor:
    matrix, r = on_cpu(checks.as_tensor(name, value)), system.order
    if matrix.ndim == 0:
        moving = system.A.any(dim=(0, 2))
        return checks.positive_number(name, matrix, or_zero=True) * torch.diag(moving.double())
    if matrix.shape != (r, r):
        raise ValueError(f"{name} must be a number or have shape ({r}, {r}); got {tuple(matrix.shape)}.")
    slack = _ROUNDING * matrix.abs().max()
    if not (slack.isfinite() and (matrix - matrix.T).abs().max() <= slack) or torch.linalg.eigvalsh(matrix)[0] < -slack:
        raise ValueError(f"{name} must be a covariance: finite, symmetric, and without negative eigenvalues.")
    return (matrix + matrix.T) / 2


def continued(state: FilterState, system: Dynamics, disturbance: Disturbance, ahead: int) -> FilterState:
    """The state of an earlier call, for one that looks so many steps `ahead`."""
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


def begun(
    mean: Tensor,
    spread: Tensor,
    state_cov: float | ArrayLike | None,
    system: Dynamics,
    disturbance: Disturbance,
    ahead: int,
) -> FilterState:
    """The state of a first call. The system's has this mean (..., r), and `state_cov` or else spread · spreadᵀ."""
    if not mean.isfinite().all():
        raise ValueError("state must be finite, and it holds NaN or infinity.")
    covariance = spread @ spread.T if state_cov is None else _covariance("state_cov", state_cov, system)
    return first_state(mean, covariance, disturbance, ahead)


def forecast(
    system: Dynamics,
    disturbance: Disturbance,
    process_cov: float | ArrayLike | None,
    data: runs.Batch,
    state: FilterState,
    batch: tuple[int, ...],
) -> tuple[Tensor, Tensor, FilterState]:
    """The means and the standard deviations (*batch, L, p) of the rows of `data`, and the state after them."""
    from sigbilinear.kernels.cpu.filtering.flow import System

    if not disturbance.suits(data.dt):
        raise ValueError(
            f"The disturbance model holds for steps of {disturbance.tick:.6g} and their multiples, which those of dt "
            "are not. Resample the data, refine the system on it, or pass noise_std to use white noise in its place."
        )
    diffusion = None if process_cov is None else _covariance("process_cov", process_cov, system)
    weights = torch.cat([system.K, system.b.unsqueeze(1), system.L], dim=1)
    is_sampled = system.sample_time is not None
    flow = System(system.A.numpy(), weights.numpy(), system.rectifying, system.max_step, is_sampled)
    mean, std, last = filtered(flow, system.C, disturbance, data, state, batch, diffusion)
    overflowed = ~(mean + std).isfinite()
    if overflowed.any():
        raise ValueError(
            f"The filter overflows at y{overflowed.nonzero()[0].tolist()}: the system is unstable for these inputs, "
            "and the measurements are too few to hold it. Forecast fewer steps, or give more measurements."
        )
    return mean, std, last
