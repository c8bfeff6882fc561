"""A bilinear system that remembers the data it was identified from."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sigbilinear import checks, devices
from sigbilinear.checks import ArrayLike
from sigbilinear.layers.system import BilinearSystem

_RANGE_MARGIN = 0.1  # of the range's width: fresh noise of the same kind goes a little further than the training data


@dataclass(frozen=True)
class Stage:
    """A model that `identify` built on the way, and its errors on the held-out data.

    `error` is the root mean square, over the outputs, of the RMSE divided by the output's standard deviation.
    `rmse` is in each output's own units.
    """

    name: str
    order: int
    error: float
    rmse: tuple[float, ...]
    detail: str = ""


@dataclass(frozen=True)
class Report:
    """The stages of `identify`, and the one whose model was returned."""

    stages: tuple[Stage, ...]
    chosen: Stage
    interrupted: bool = False

    def __str__(self) -> str:
        lines = [f"  {'stage':<14}{'states':>6}  {'validation error':>16}  RMSE"]
        for stage in self.stages:
            rmse = " ".join(f"{value:.4g}" for value in stage.rmse)
            mark = "*" if stage == self.chosen else " "
            lines.append(
                f"{mark} {stage.name:<14}{stage.order:>6}  {stage.error:>16.3%}  {rmse}  {stage.detail}".rstrip()
            )
        return "\n".join(lines + ["Interrupted: * is the best model so far."] * self.interrupted)


class IdentifiedSystem(BilinearSystem):
    """What `identify` returns. It warns when inputs leave `input_range` (2, inputs), and infers states with a prior.

    The states seen in training were about `state_mean + state_spread @ z`, z standard normal, and `output_error`
    (outputs,) is how far `infer_state` trusts a measurement. The first state is the constant 1.
    """

    input_range: Tensor
    state_mean: Tensor
    state_spread: Tensor
    output_error: Tensor

    def __init__(self, A: ArrayLike, C: ArrayLike, s0: ArrayLike, *, sample_time: float | None = None) -> None:
        super().__init__(A, C, s0, sample_time=sample_time)
        start = self.s0.detach()
        self.register_buffer("input_range", start.new_tensor([[-torch.inf], [torch.inf]]).repeat(1, self.inputs))
        self.register_buffer("state_mean", start.clone())
        self.register_buffer("state_spread", torch.diag(torch.ones_like(start)))
        self.register_buffer("output_error", start.new_ones(self.outputs))
        self.report: Report | None = None
        # How the command line read the training files, so that it can read others the same way.
        self.time_name: str | None = None
        self.training_dt: float | None = None
        self.input_names: tuple[str, ...] | None = None
        self.output_names: tuple[str, ...] | None = None

    def _state_prior(self) -> tuple[Tensor, Tensor, Tensor]:
        return devices.float64(self.state_mean), devices.float64(self.state_spread), devices.float64(self.output_error)

    def _unremarkable_inputs(self) -> Tensor:
        return self.input_range

    def _inspect(self, u: Tensor, dt: Tensor, state: Tensor | None) -> None:
        super()._inspect(u, dt, state)
        if not checks.is_readable(self.input_range):
            return
        low, high = devices.like(self.input_range, u)
        margin = _RANGE_MARGIN * (high - low) + 1e-6 * (high.abs() + low.abs())
        outside = (u < low - margin) | (u > high + margin)
        if outside.any() and (channels := (outside & (dt > 0).unsqueeze(-1)).any(dim=(0, 1))).any():
            i = int(channels.nonzero()[0])
            name = i if self.input_names is None else repr(self.input_names[i])
            # No value of u is quoted, so that a control loop gets this once and not at every step.
            checks.warn(
                f"Input {name} leaves the range [{low[i]:.4g}, {high[i]:.4g}] that this system was fitted on; its "
                "predictions there are extrapolations."
            )
