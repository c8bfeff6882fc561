"""Systems that remember the data they were identified from."""

import json
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks, runs, step_lengths
from sigbilinear.arguments.checks import ArrayLike, Steps
from sigbilinear.devices import on_cpu
from sigbilinear.estimation import report_json, simulation
from sigbilinear.estimation.disturbance import Disturbance
from sigbilinear.estimation.inference import Prior
from sigbilinear.estimation.report import Report, Stage
from sigbilinear.estimation.uncertainty import Uncertainty
from sigbilinear.layers import hooks, uncertainty_json
from sigbilinear.layers.dense import DenseSystem
from sigbilinear.layers.feedback import FeedbackSystem
from sigbilinear.layers.system import BilinearSystem

__all__ = ["Identified", "IdentifiedFeedbackSystem", "IdentifiedSystem", "Report", "Stage"]  # pickles name the last two

FINDINGS_KEY = "_findings"  # in a state dict


class Identified(DenseSystem):
    """What `identify` returns. It infers states with a prior, and knows the noise and its own uncertainty.

    The states seen in training were about `state_mean + state_spread @ z`, z standard normal, and `output_error`
    (outputs,) is how far `infer_state` trusts a measurement. The first state is the constant 1.
    `forecast` uses the disturbance model that was fitted with the system, and `simulate` some other models of its data.

    `report` says how the search went and how well the model did on validation data.
    """

    state_mean: Tensor
    state_spread: Tensor
    output_error: Tensor
    table_options: dict[str, str | int | bool] | None = None  # the format in which the command line read the data
    _disturbance: Disturbance | None = None  # as it stays in systems that were stored without one
    _uncertainty: Uncertainty | None = None  # likewise

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        start = self.s0.detach()
        self.register_buffer("state_mean", start.clone())
        self.register_buffer("state_spread", torch.diag(torch.ones_like(start)))
        self.register_buffer("output_error", start.new_ones(self.outputs))
        self.report: Report | None = None
        # How the command line read the training data's time, so that other tables are read the same way.
        self.time_name: str | None = None
        self.training_dt: float | None = None

    @property
    def input_range(self) -> Tensor:
        """The domain's lowest and highest inputs, (2, inputs). They are infinite where it does not know them."""
        ranges = (self.domain and self.domain.input_range) or [(-torch.inf, torch.inf)] * self.inputs
        return self.s0.new_tensor(ranges).T

    @property
    def _findings(self) -> dict[str, Any]:
        """The report, the disturbance model and what the bands need, as plain JSON values."""
        values: dict[str, Any] = {"report": None if self.report is None else report_json.values_of(self.report)}
        if self._disturbance is not None:
            values["disturbance"] = uncertainty_json.values_of(self._disturbance)
        if self._uncertainty is not None:
            values["uncertainty"] = uncertainty_json.values_of_uncertainty(self._uncertainty)
        return values

    @_findings.setter
    def _findings(self, values: dict[str, Any]) -> None:
        """All three are read before any is replaced, so that an error leaves the system as it was."""
        report = disturbance = uncertainty = None
        if values["report"] is not None:
            report = report_json.report_of(values["report"])
        if values.get("disturbance") is not None:
            disturbance = uncertainty_json.disturbance_of(values["disturbance"], self)
        if values.get("uncertainty") is not None:
            uncertainty = uncertainty_json.uncertainty_of(values["uncertainty"], self)
        self.report = report
        self._disturbance = disturbance
        self._uncertainty = uncertainty

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """The findings' text has a float for each byte, which survives code that casts or averages a state dict."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        text = np.frombuffer(json.dumps(self._findings).encode(), np.uint8)
        destination[prefix + FINDINGS_KEY] = torch.from_numpy(text.astype(np.float32)).to(self.state_mean.device)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Nothing is loaded if a shape or the findings do not fit.

        Weights without findings, as early releases stored them, leave the system's own in place.
        """
        errors = args[-1]  # torch raises these messages together
        stored = state_dict.pop(prefix + FINDINGS_KEY, None)
        if stored is not None and not stored.is_meta and not self._size_mismatches(state_dict, prefix):
            try:
                self._findings = json.loads(stored.detach().cpu().float().round().byte().numpy().tobytes())
            except (ValueError, TypeError, LookupError) as error:
                errors.append(
                    f"{prefix}{FINDINGS_KEY} is damaged ({error}). It holds the report, the disturbance model and the "
                    "bands, and cannot be mixed with another fit's. To load the weights alone, delete that entry."
                )
                return
        super()._load_from_state_dict(state_dict, prefix, *args)

    def infer_state(self, u: ArrayLike, y: ArrayLike, dt: Steps) -> Tensor:
        """The state (..., order) at the start of a window that is likeliest, given its outputs and the training data.

        u is (..., L, inputs) and y is (..., L, outputs), with NaN where not measured.
        """
        return super().infer_state(u, y, dt)

    @torch.no_grad()
    def simulate(self, u: ArrayLike, dt: Steps, start: ArrayLike | None = None) -> tuple[Tensor, Tensor]:
        """A free run, and the size of error to expect against a measurement: a mean and a standard deviation.

        Both are (..., L, outputs), without gradients. The band widens where the training data did not settle the model.

        Args:
            u: (..., L, inputs), held constant over each step.
            dt: a number, or step lengths that broadcast to (..., L).
            start: (..., rows, outputs), the outputs of the first rows, from which the state is inferred. Without it the
                run starts at `s0`, and the band allows for the plant having been elsewhere.
        """
        hooks.refresh_weights(self)
        u = checks.with_channels("u", self._floating("u", u), self.inputs)
        (data,) = runs.read_batches(u, u.new_zeros(*u.shape[:-1], self.outputs), dt, self.inputs, self.outputs)
        state = None if start is None else self._state_shown_by(start, u, data.dt.reshape(u.shape[:-1]))
        mean = self(u, dt, state=state)
        states = (self.s0 if state is None else state).expand(*u.shape[:-2], -1).reshape(len(data.u), self.order)
        variance = self._usual_error() ** 2 + self._added_variance(data.u, data.dt, states)
        is_start_known = start is not None or (self._uncertainty and self._uncertainty.known_start)
        if data.dt.numel() and not is_start_known:
            known = self.s0, self._start_spread(), data.u, data.dt, mean.reshape(variance.shape)
            variance += simulation.variance_of_start(self._free_runs, *map(on_cpu, known))
        return mean, devices.like(variance.sqrt().nan_to_num(torch.inf, torch.inf).reshape(mean.shape), mean)

    def _state_shown_by(self, start: ArrayLike, u: Tensor, dt: Tensor) -> Tensor:
        y = checks.as_tensor("start", self._outputs_in_order(start))
        lacks_channels = self.outputs == 1 and y.ndim == u.ndim - 1
        y = checks.with_channels("start", y.unsqueeze(-1) if lacks_channels else y, self.outputs)
        rows = y.shape[-2]
        if not 0 < rows <= u.shape[-2] or y.shape[:-2] != u.shape[:-2]:
            raise ValueError(
                f"start must hold the outputs of u's first rows: for u of shape {tuple(u.shape)}, a shape of "
                f"{(*u.shape[:-2], 'rows', self.outputs)} with 1 to {u.shape[-2]} rows; got {tuple(y.shape)}."
            )
        with step_lengths.growing_steps():  # the whole of dt was judged already
            return self.infer_state(u[..., :rows, :], y, dt[..., :rows])

    def _free_runs(self, u: Tensor, dt: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """Of float64 tensors on the CPU, wherever the system is."""
        C = devices.float64(self.C)
        y, last = self._advance(u.to(C.device), dt.to(C.device), states.to(C.device), C)
        return on_cpu(y), on_cpu(last)

    def _usual_error(self) -> Tensor:
        if self._uncertainty is not None:
            return self._uncertainty.error * self._uncertainty.scales[self.inputs :]
        if self.report is None or self.report.closed_loop:
            return on_cpu(self.output_error)
        return torch.tensor(self.report.chosen.rmse, dtype=torch.float64, device="cpu")

    def _own_disturbance(self) -> Disturbance:
        return self._disturbance or Disturbance.white(on_cpu(self.output_error), self.order)

    def _added_variance(self, u: Tensor, dt: Tensor, states: Tensor) -> Tensor:
        if self._uncertainty is None or not dt.numel():
            return torch.zeros(*dt.shape, self.outputs, dtype=torch.float64, device="cpu")
        return simulation.variance_of_model(self._free_runs, self._uncertainty, *map(on_cpu, (u, dt, states)))

    def _start_spread(self) -> Tensor:
        away = (self.state_mean - self.s0).masked_fill(self.state_mean.isclose(self.s0, 1e-6, 0), 0)  # not rounding
        return torch.cat([self.state_spread, away.unsqueeze(1)], dim=1)

    def _state_prior(self) -> Prior:
        return Prior(*map(devices.float64, (self.state_mean, self.state_spread, self.output_error)))


class IdentifiedSystem(Identified, BilinearSystem):
    """An identified system that its A, C and s0 describe completely."""

    def __init__(self, A: ArrayLike, C: ArrayLike, s0: ArrayLike, *, sample_time: float | None = None) -> None:
        super().__init__(A, C, s0, sample_time=sample_time)


class IdentifiedFeedbackSystem(Identified, FeedbackSystem):
    """An identified system with feedback. Its arguments are those of `FeedbackSystem`."""
