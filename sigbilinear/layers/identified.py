"""Systems that remember the data they were identified from."""

from typing import Any, cast

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks, dataframes
from sigbilinear.arguments.checks import ArrayLike, Steps
from sigbilinear.estimation.disturbance import Disturbance
from sigbilinear.estimation.filtering import on_cpu
from sigbilinear.estimation.inference import Prior
from sigbilinear.estimation.report import Report, Stage
from sigbilinear.estimation.uncertainty import Uncertainty
from sigbilinear.layers import simulation
from sigbilinear.layers.dense import DenseSystem
from sigbilinear.layers.feedback import FeedbackSystem
from sigbilinear.layers.system import BilinearSystem

__all__ = ["Identified", "IdentifiedFeedbackSystem", "IdentifiedSystem", "Report", "Stage"]  # pickles name the last two

_RANGE_MARGIN = 0.1  # of the range's width: fresh noise of the same kind goes a little further than the training data


class Identified(DenseSystem):
    """What `identify` returns. It warns when inputs leave `input_range` (2, inputs), and infers states with a prior.

    The states seen in training were about `state_mean + state_spread @ z`, z standard normal, and `output_error`
    (outputs,) is how far `infer_state` trusts a measurement. The first state is the constant 1.
    `forecast` uses the disturbance model that was fitted with the system, and `simulate` some other models of its data.

    `report` says how the search went and how well the model did on validation data. `input_names` and `output_names`
    are the training data's columns, or None if it had no names.
    """

    input_range: Tensor
    state_mean: Tensor
    state_spread: Tensor
    output_error: Tensor
    table_options: dict[str, str | int | bool] | None = None  # the format in which the command line read the data
    _disturbance: Disturbance | None = None  # as it stays in systems that were stored without one
    _uncertainty: Uncertainty | None = None  # likewise

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        start = self.s0.detach()
        self.register_buffer("input_range", start.new_tensor([[-torch.inf], [torch.inf]]).repeat(1, self.inputs))
        self.register_buffer("state_mean", start.clone())
        self.register_buffer("state_spread", torch.diag(torch.ones_like(start)))
        self.register_buffer("output_error", start.new_ones(self.outputs))
        self.report: Report | None = None
        # The training data's columns, and how the command line read its time, so that others are read the same way.
        self.time_name: str | None = None
        self.training_dt: float | None = None
        self.input_names: tuple[str, ...] | None = None
        self.output_names: tuple[str, ...] | None = None

    def _floating(self, name: str, value: ArrayLike) -> Tensor:
        return super()._floating(name, dataframes.in_order(name, value, self.input_names) if name == "u" else value)

    def infer_state(self, u: ArrayLike, y: ArrayLike, dt: Steps) -> Tensor:
        """The state (..., order) at the start of a window that is likeliest, given its outputs and the training data.

        u is (..., L, inputs) and y is (..., L, outputs), with NaN where not measured.
        """
        return super().infer_state(u, y, dt)

    def simulate(self, u: ArrayLike, dt: Steps, start: ArrayLike | None = None) -> tuple[Tensor, Tensor]:
        """A free run, and the size of error to expect against a measurement: a mean and a standard deviation.

        Both are (..., L, outputs), without gradients. The band widens where the training data did not settle the model.

        Args:
            u: (..., L, inputs), held constant over each step.
            dt: a number, or step lengths that broadcast to (..., L).
            start: (..., rows, outputs), the outputs of the first rows, from which the state is inferred. Without it the
                run starts at `s0`, and the band allows for the plant having been elsewhere.
        """
        return simulation.simulate(self, u, dt, start)

    def _outputs_in_order(self, y: ArrayLike) -> ArrayLike:
        return cast(ArrayLike, dataframes.in_order("y", y, self.output_names))

    def _own_disturbance(self) -> Disturbance:
        return self._disturbance or Disturbance.white(on_cpu(self.output_error), self.order)

    def _added_variance(self, u: Tensor, dt: Tensor, states: Tensor) -> Tensor:
        return simulation.added_variance(self, u, dt, states)

    def _start_spread(self) -> Tensor:
        away = (self.state_mean - self.s0).masked_fill(self.state_mean.isclose(self.s0, 1e-6, 0), 0)  # not rounding
        return torch.cat([self.state_spread, away.unsqueeze(1)], dim=1)

    def _state_prior(self) -> Prior:
        return Prior(*map(devices.float64, (self.state_mean, self.state_spread, self.output_error)))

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


class IdentifiedSystem(Identified, BilinearSystem):
    """An identified system that its A, C and s0 describe completely."""

    def __init__(self, A: ArrayLike, C: ArrayLike, s0: ArrayLike, *, sample_time: float | None = None) -> None:
        super().__init__(A, C, s0, sample_time=sample_time)


class IdentifiedFeedbackSystem(Identified, FeedbackSystem):
    """An identified system with feedback. Its arguments are those of `FeedbackSystem`."""
