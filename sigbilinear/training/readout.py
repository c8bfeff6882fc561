"""A `BilinearRNN` under the call that `Regressor` makes."""

from typing import Any

import torch
from torch import Tensor, nn

from sigbilinear.arguments import checks
from sigbilinear.arguments.checks import Steps
from sigbilinear.layers.rnn import BilinearRNN


def layer_states(layer: BilinearRNN, u: Tensor, dt: Steps, state: Tensor | None) -> tuple[Tensor, Tensor]:
    """The layer's output and final states, with the runs first in every tensor whatever its `batch_first` is."""
    if u.ndim != 3:
        return layer(u, state, dt=dt)
    hx = None if state is None else state.transpose(0, 1)
    if layer.batch_first:
        output, last = layer(u, hx, dt=dt)
        return output, last.transpose(0, 1)
    steps = dt if isinstance(dt, int | float) else checks.as_tensor("dt", dt)
    if isinstance(steps, Tensor) and steps.ndim == 2:
        steps = steps.T
    output, last = layer(u.transpose(0, 1), hx, dt=steps)
    return output.transpose(0, 1), last.transpose(0, 1)


def final_features(layer: BilinearRNN, u: Tensor, dt: Steps) -> Tensor:
    """The last layer's states after the whole run, (..., width). The backward direction's is that at the first step."""
    last = layer_states(layer, u, dt, None)[1]
    return last[..., -2 if layer.bidirectional else -1 :, :].flatten(-2)


class WithReadout(nn.Module):
    """A `BilinearRNN` and a linear map of its states: (B, L, input_size) → (B, L, outputs).

    It is called as this library's other models are. The layer wants steps of about 1, so `dt` is first divided by
    `time_unit`. If that is None, `Regressor` sets it to the training data's mean step, and until then it counts as 1.
    """

    def __init__(self, layer: BilinearRNN, outputs: int, time_unit: float | None = None) -> None:
        super().__init__()
        if not isinstance(layer, BilinearRNN):
            raise TypeError(f"layer must be a BilinearRNN; got {type(layer).__name__}.")
        self.layer = layer
        self.time_unit = None if time_unit is None else checks.positive_number("time_unit", time_unit)
        like = next(layer.parameters())
        width = layer.hidden_size * (1 + layer.bidirectional)
        self.readout = nn.Linear(width, checks.whole_number("outputs", outputs), device=like.device, dtype=like.dtype)

    def _steps(self, dt: Steps) -> Steps:
        return (dt if isinstance(dt, int | float) else checks.as_tensor("dt", dt)) / (self.time_unit or 1.0)

    def forward(self, u: Tensor, dt: Steps, state: Tensor | None = None, *, return_state: bool = False) -> Any:
        """`state` is the layer's `hx` with the runs first, (B, num_layers, hidden_size)."""
        states, last = layer_states(self.layer, u, self._steps(dt), state)
        y = self.readout(states)
        return (y, last) if return_state else y

    def final(self, u: Tensor, dt: Steps) -> Tensor:
        """One prediction for each run, (B, outputs), for which both directions have seen all of it."""
        return self.readout(final_features(self.layer, u, self._steps(dt)))

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.time_unit or 0.0, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.time_unit = float(state) or None

    def extra_repr(self) -> str:
        return f"time_unit={self.time_unit}"
