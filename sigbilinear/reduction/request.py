"""What to balance a model for: the user's arguments, with the model's domain in place of those that were left out."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks, runs
from sigbilinear.arguments.checks import ArrayLike, Channels
from sigbilinear.estimation.domain import Domain
from sigbilinear.estimation.survey import Survey
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.reduction import arguments, excitation, trial
from sigbilinear.reduction.arguments import Inputs, Model
from sigbilinear.reduction.trial import Trial


@dataclass(frozen=True)
class Options:
    """The arguments that `balance` and `reduce` share, as they were given."""

    horizon: float | None = None
    input_scale: Channels | None = None
    input_offset: Channels | None = None
    initial_states: ArrayLike | None = None
    data: Inputs | None = None
    keep_constant: bool | None = None
    output_scale: Channels | None = None

    @property
    def describe_the_inputs(self) -> bool:
        """Whether they say something that only the paper's Gramians can follow."""
        return any(each is not None for each in (self.input_scale, self.input_offset, self.initial_states))


@dataclass(frozen=True)
class Request:
    """The checked and completed options.

    Attributes:
        options: as they were given.
        horizon: of the paper's Gramians. It is infinite if there is none.
        scale: their input_scale.
        offset: their input_offset.
        samples: runs to sample the Gramians along in their place, if any.
        drawn: runs drawn from the domain, if they show how the result will be used.
        trial: what results are measured on, if anything.
        sizes: (outputs,), what the outputs are divided by, if anything shows their sizes.
        levels: (·, inputs), the held inputs under which a stable model must stay so.
        duration: that of a run, if anything shows it.
        overrides_the_domain: whether results are measured on the domain's inputs, though the user described others.
    """

    options: Options
    horizon: float
    scale: list[float]
    offset: list[float]
    samples: list[runs.Batch] | None
    drawn: runs.Batch | None
    trial: Trial | None
    sizes: Tensor | None
    levels: Tensor
    duration: float
    overrides_the_domain: bool


def _drawn(model: Model, domain: Domain, duration: float, seed: int) -> list[runs.Batch]:
    inputs = excitation.drawn_runs(domain, duration, getattr(model, "sample_time", None), seed)
    return trial.while_within(domain, trial.with_outputs(model, [inputs]))


def _recorded(model: Model, options: Options) -> list[runs.Batch] | None:
    if options.data is None:
        return None
    if options.horizon is not None:
        raise ValueError("Give either horizon, for time-limited Gramians, or data=(u, dt), for sampled ones.")
    neutral = (options.input_scale, 1), (options.input_offset, 0)
    is_neutral = all(given is None or (isinstance(given, int | float) and given == value) for given, value in neutral)
    if options.initial_states is not None or not is_neutral:
        raise ValueError("data replaces input_scale, input_offset and initial_states; give those with a horizon.")
    return arguments.read_inputs("data", options.data, model)


def _noise(model: Model, options: Options, domain: Domain | None, horizon: float) -> tuple[list[float], list[float]]:
    """input_scale and input_offset. Without a domain they default to the paper's."""
    scale: Channels = 1.0
    offset: Channels = 0.0
    if domain is not None:
        scale, offset = excitation.white_noise_like(domain, horizon)
    scale = scale if options.input_scale is None else options.input_scale
    offset = offset if options.input_offset is None else options.input_offset
    return (
        checks.positive_channels("input_scale", scale, model.inputs),
        checks.per_channel("input_offset", offset, model.inputs),
    )


def _require_known_inputs(model: Model, options: Options) -> None:
    """A model from an early release was fitted on inputs that it did not record. Unit noise would not suit it."""
    domain = model.domain
    if domain is None or domain.describes_data or not (domain.duration or domain.input_range):
        return
    is_linear = isinstance(model, BilinearSystem) and not model.A[1:, :, 1:].any()
    if not (is_linear or options.describe_the_inputs) and options.horizon is None and options.data is None:
        raise ValueError(
            "This model does not record the statistics of the inputs that it was fitted on. Fit it again, or give "
            "data=(u, dt), or else horizon and input_scale."
        )


def request_for(model: Model, options: Options, check: Inputs | None = None) -> Request:
    _require_known_inputs(model, options)
    samples = _recorded(model, options)
    domain = model.domain if model.domain is not None and model.domain.describes_data else None
    horizon = (domain and domain.horizon) or math.inf
    if options.horizon is not None:
        horizon = checks.positive_number("horizon", options.horizon)
    by_noise = samples is None and options.describe_the_inputs
    duration = horizon
    if domain is not None:
        assert domain.duration is not None
        duration = min(horizon, domain.horizon or horizon) if horizon < math.inf else domain.duration
        horizon = horizon if horizon < math.inf else duration
    scale, offset = _noise(model, options, domain, horizon)

    sizes = None if options.output_scale is None else arguments.output_sizes(model, options.output_scale)
    checked = samples if check is None else arguments.read_inputs("check", check, model)
    measure = None if checked is None else Trial.of(trial.with_outputs(model, checked), sizes)
    levels, drawn = torch.tensor([offset], dtype=torch.float64), None
    if domain is not None:
        # Results are measured on other runs than they were made on.
        measure = measure or Trial.of(_drawn(model, domain, duration, seed=1), sizes)
        levels = excitation.held_inputs(domain)
        if sizes is None:
            sizes = trial.relative_sizes(measure.spreads.new_tensor(domain.output_spread))
        if not by_noise:
            blocks = _drawn(model, domain, duration, seed=0)
            drawn = runs.padded(blocks, blocks[0].u.device)
            samples = samples or ([drawn] if domain.horizon is None else None)
    elif samples is not None:
        seen = Survey.of_batches(samples, model.inputs, 0, devices.for_float64(samples[0].u.device)).domain()
        levels, duration = excitation.held_inputs(seen), seen.duration or duration
    if sizes is None and measure is not None:
        sizes = measure.sizes
    overrides = domain is not None and checked is None and options.describe_the_inputs
    return Request(options, horizon, scale, offset, samples, drawn, measure, sizes, levels, duration, overrides)
