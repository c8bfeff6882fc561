"""Forecasts by a Kalman filter: what it believes, and the way from checked tensors to its kernel."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sigbilinear.arguments import checks, runs
from sigbilinear.devices import on_cpu
from sigbilinear.estimation.disturbance import Disturbance

if TYPE_CHECKING:
    from sigbilinear.kernels.cpu.filtering.flow import System


class FilterState(NamedTuple):
    """What `forecast` carries from one call to the next, in float64 on the CPU.

    It has a belief for each of the `ahead` steps, of which number j has not seen the last j measurements. The n states
    of a belief are the system's and then the disturbance's.

    Attributes:
        means: (..., ahead, n).
        covariances: (..., ahead, n, n).
        levels: (..., ahead, 3, outputs), mean squares of standardised errors: the recent ones of one step, and over a
            longer time those of one step and of `ahead`. A variance is multiplied by first · third / second.
        order: the number of the system's states.
    """

    means: Tensor
    covariances: Tensor
    levels: Tensor
    order: int

    @property
    def x(self) -> Tensor:
        """The system's likeliest state (..., order) after the last row, from which a call of the module can go on."""
        return self.means[..., 0, : self.order]


def first_state(mean: Tensor, covariance: Tensor, disturbance: Disturbance, ahead: int) -> FilterState:
    """From the mean (..., order) and the covariance (order, order) of the system's state."""
    means = torch.nn.functional.pad(mean, (0, disturbance.order)).unsqueeze(-2)
    whole = torch.block_diag(covariance, disturbance.spread @ disturbance.spread.T)
    levels = torch.ones_like(disturbance.sensor)
    return FilterState(
        means.expand(*mean.shape[:-1], ahead, -1),
        whole.expand(ahead, -1, -1),
        levels.expand(ahead, 3, -1),
        len(covariance),
    )


def _for_each_run(state: FilterState, batch: tuple[int, ...]) -> list[np.ndarray]:
    """Copies of the beliefs, (B, ahead, ·)."""
    ahead, n = state.means.shape[-2:]
    size = 8 * int(np.prod(batch)) * ahead * n * n
    checks.require_memory(size, f"Forecasting {ahead:,} steps ahead with {n} states", "Pass fewer runs at a time.")
    arrays = []
    for part, axes in zip(state[:3], (2, 3, 3), strict=True):
        values, shape = on_cpu(part).numpy(), part.shape[-axes:]
        try:
            arrays.append(np.array(np.broadcast_to(values, (*batch, *shape)), order="C").reshape(-1, *shape))
        except ValueError:
            raise ValueError(
                f"state is for runs of shape {tuple(part.shape[:-axes])}, and u has runs of shape {batch}."
            ) from None
    return arrays


def filtered(
    system: "System",
    C: Tensor,
    disturbance: Disturbance,
    data: runs.Batch,
    state: FilterState,
    batch: tuple[int, ...],
    diffusion: Tensor | None = None,
) -> tuple[Tensor, Tensor, FilterState]:
    """The forecasts' means and standard deviations (*batch, L, p), and the state after them.

    `data` has B runs. `diffusion` (order, order) is added to the covariance of the system's state in a unit of time.
    """
    from sigbilinear.kernels.cpu.filtering import kalman

    u, y, dt = map(on_cpu, (data.u, data.y, data.dt))
    counts, kinds = disturbance.ticks(dt).unique(return_inverse=True)
    D, B, Q = (torch.stack(parts).numpy() for parts in zip(*map(disturbance.over, counts.tolist() or [1]), strict=True))
    H, R = torch.cat([on_cpu(C), disturbance.readout], dim=1).numpy(), disturbance.sensor.square().numpy()
    V = np.full_like(R, np.inf) if disturbance.limit is None else disturbance.limit.square().numpy()
    W = np.zeros((0, 0)) if diffusion is None else on_cpu(diffusion).numpy()
    B, E = map(np.ascontiguousarray, np.split(B, [1 + u.shape[-1]], axis=-1))
    noise = kalman.Noise(
        D, np.argwhere(D.any(axis=0)).copy(), B, E, Q, W, H, R, V, float(disturbance.rate), float(disturbance.pull)
    )
    beliefs = kalman.Beliefs(*_for_each_run(state, batch))
    results = kalman.forecasts(system, noise, kalman.Runs(*(part.numpy() for part in (u, y, dt, kinds))), beliefs)
    mean, std = torch.from_numpy(results).reshape(2, *batch, *y.shape[1:])
    means, covariances, levels = (torch.from_numpy(part).reshape(*batch, *part.shape[1:]) for part in beliefs)
    return mean, std, FilterState(means, covariances, levels, state.order)
