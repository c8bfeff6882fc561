"""`forecast` over 100,000 steps at order 12, beside statsmodels' Kalman filter. It needs `pip install ".[peers]"`.

statsmodels is handed each step's matrix, and the time to form those is counted. It keeps no more than the forecasts.
"""

from functools import partial

import numpy as np
import torch
from statsmodels.tsa.statespace import kalman_filter

import sigbilinear as sb
from experiments.timing import best_times
from sigbilinear.estimation.disturbance import Disturbance
from sigbilinear.layers.identified import IdentifiedSystem

ORDER, INPUTS, STEPS, DT, LAGS = 12, 2, 100_000, 0.1, 32
NOISE = {"noise_std": 0.1, "process_cov": 0.01}


def matrices(letters: int, coupled: bool = True) -> tuple[torch.Tensor, ...]:
    """Of a stable system with one output, whose first state is the constant."""
    A = torch.randn(letters, ORDER, ORDER) / ORDER**0.5
    A[0] -= 1.5 * torch.eye(ORDER)
    A[1:, :, 1:] *= 0.2 * coupled
    A[:, 0] = 0
    return A, torch.randn(1, ORDER), torch.eye(ORDER)[0]


def peer(system: sb.BilinearSystem, u: torch.Tensor, y: torch.Tensor) -> np.ndarray:
    """Without the constant state. For a linear system it has one matrix, and stops updating a gain that has settled."""
    A = system.A
    if A[1:, :, 1:].any():
        steps = DT * (A[0] + (u @ A[1:].flatten(1)).unflatten(1, A[0].shape))
        steps = torch.eye(ORDER) + steps if system.sample_time else torch.linalg.matrix_exp(steps)
        first, flow, push = steps[0, 1:, 0], steps[:, 1:, 1:].roll(-1, 0).permute(1, 2, 0), steps[:, 1:, 0]
    else:
        push = DT * (A[0, 1:, 0] + u @ A[1:, 1:, 0])
        first, flow = push[0], torch.eye(ORDER - 1) + DT * A[0, 1:, 1:]
    other, noise = kalman_filter.KalmanFilter(1, ORDER - 1), DT * NOISE["process_cov"] * np.eye(ORDER - 1)
    other.bind((y - system.C[0, 0]).numpy())
    other["design"], other["obs_cov"] = system.C[:, 1:].numpy(), [[NOISE["noise_std"] ** 2]]
    other["transition"], other["state_intercept"] = flow.numpy(), push.roll(-1, 0).T.numpy()
    other["selection"], other["state_cov"] = np.eye(ORDER - 1), noise
    other.initialize_known(first.numpy(), noise)
    other.set_conserve_memory(kalman_filter.MEMORY_CONSERVE & ~kalman_filter.MEMORY_NO_FORECAST)
    result = other._filter()
    return np.stack(
        [np.array(result.forecast)[0] + float(system.C[0, 0]), np.array(result.forecast_error_cov)[0, 0] ** 0.5]
    )


def with_lags() -> IdentifiedSystem:
    """With the largest disturbance model that `identify` fits to one output."""
    system, transition = IdentifiedSystem(*matrices(1 + INPUTS)), torch.diag(torch.ones(LAGS), 1)
    system.state_spread[0] = 0
    transition[1:, 1] = torch.randn(LAGS) / LAGS
    gain = torch.cat([torch.zeros(ORDER), torch.ones(1), transition[1:, 1]]).unsqueeze(1)
    parts = transition, torch.randn(1 + LAGS, 2 + INPUTS), torch.eye(1, 1 + LAGS), gain, torch.eye(1 + LAGS)
    system._disturbance = Disturbance(*parts, sensor=torch.full((1,), 0.01), limit=torch.full((1,), 3.0))
    return system


@torch.no_grad()
def main() -> None:
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    u, y, signals = torch.randn(STEPS, INPUTS), torch.randn(STEPS, 1), torch.randn(4, ORDER + INPUTS + 1) / ORDER**0.5
    feedback = *matrices(5 + INPUTS), signals[:, :ORDER], signals[:, ORDER:-1], signals[:, -1]
    systems = {
        "linear, sampled": sb.BilinearSystem(*matrices(1 + INPUTS, coupled=False), sample_time=DT),
        "bilinear, sampled": sb.BilinearSystem(*matrices(1 + INPUTS), sample_time=DT),
        "bilinear, continuous": sb.BilinearSystem(*matrices(1 + INPUTS)),
        "4 signals, sampled": sb.FeedbackSystem(*feedback, sample_time=DT),
        "4 signals, continuous": sb.FeedbackSystem(*feedback, max_step=DT),
        f"bilinear, continuous, {LAGS} lags": with_lags(),
    }
    print(f"{'':<32}{'ours, s':>9}{'peer, s':>9}{'ratio':>7}{'difference':>12}")
    for name, system in systems.items():
        options = {} if isinstance(system, IdentifiedSystem) else NOISE
        calls = [partial(system.forecast, u, y, DT, **options)]
        calls += [partial(peer, system, u, y)] if type(system) is sb.BilinearSystem else []
        ours, *others = best_times(calls, turns=4)
        print(f"{name:<32}{ours:>9.2f}", end="")
        for theirs in others:
            difference = abs(torch.stack(system.forecast(u, y, DT, **options))[..., 0].numpy() - peer(system, u, y))
            print(f"{theirs:>9.2f}{theirs / ours:>7.1f}{difference.max():>12.0e}", end="")
        print(flush=True)


if __name__ == "__main__":
    main()
