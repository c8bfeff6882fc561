"""The record of what a model was fitted on, and its stored forms."""

import json
import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

Numbers = tuple[float, ...]
Ranges = tuple[tuple[float, float], ...]

MOST_CORRELATED = 64  # inputs whose correlations are kept, since those grow with the square

_TIMES = "step", "duration", "horizon"
_RANGES = "input_range", "output_range"
_NUMBERS = "input_mean", "input_spread", "correlation_time", "output_mean", "output_spread", "output_error"
_MATRIX = "input_correlation"
_NAMES = "input_names", "output_names"


@dataclass(frozen=True)
class Domain:
    """What a model was made for, and how wrong it is there. It holds none of the training data.

    Each tuple has an entry for every input or output, in the data's units. What is not known is empty, or None.

    Attributes:
        input_names: the columns' names, if the data had any.
        input_range: the lowest and the highest value.
        input_mean: the mean over all rows.
        input_spread: the standard deviation over all rows.
        correlation_time: the time τ for which exp(−t / τ) is about the input's autocorrelation.
        input_correlation: its correlation coefficient with each input, for up to 64 inputs.
        output_names: as for the inputs.
        output_range: as for the inputs.
        output_mean: as for the inputs.
        output_spread: as for the inputs.
        output_error: the RMS error on held-out data. After a reduction it includes what that added.
        step: the mean length of a step.
        duration: that of the longest run.
        horizon: the time past which the model does not hold. None for a model that can run for ever.
    """

    input_names: tuple[str, ...] = ()
    input_range: Ranges = ()
    input_mean: Numbers = ()
    input_spread: Numbers = ()
    correlation_time: Numbers = ()
    input_correlation: tuple[Numbers, ...] = ()
    output_names: tuple[str, ...] = ()
    output_range: Ranges = ()
    output_mean: Numbers = ()
    output_spread: Numbers = ()
    output_error: Numbers = ()
    step: float | None = None
    duration: float | None = None
    horizon: float | None = None

    @property
    def relative_errors(self) -> Numbers:
        """Each output's error over its spread. An output that never moved counts as exact."""
        pairs = zip(self.output_error, self.output_spread, strict=False)
        return tuple(error / spread if spread else 0.0 for error, spread in pairs)

    @property
    def error(self) -> float | None:
        """The mean of `relative_errors`: 0.01 is one per cent. None if no data was held out."""
        errors = self.relative_errors
        return sum(errors) / len(errors) if errors else None

    @property
    def describes_data(self) -> bool:
        """Whether inputs like the training inputs can be drawn from it. Early releases stored too little for that."""
        needed = self.input_range, self.input_mean, self.input_spread, self.correlation_time, self.output_spread
        return all(needed) and bool(self.step and self.duration)

    def require_channels(self, inputs: int, outputs: int) -> None:
        """Raise unless this can be the domain of a model with so many inputs and outputs."""
        for name in *_NAMES, *_RANGES, *_NUMBERS, _MATRIX:
            count = _channels(name, inputs, outputs)
            if len(getattr(self, name)) not in (0, count):
                raise ValueError(
                    f"The domain's {name} must have {count} entries, one for each channel; got {getattr(self, name)!r}."
                )


def _channels(name: str, inputs: int, outputs: int) -> int:
    return outputs if name.startswith("output") else inputs


def as_json(domain: Domain) -> dict[str, Any]:
    """What is known, as plain JSON values. JSON has no infinity, so that is the string which `float` reads."""
    known = {each.name: getattr(domain, each.name) for each in fields(domain) if getattr(domain, each.name)}
    return json.loads(json.dumps(known), parse_constant=str)


def from_json(values: dict[str, Any]) -> Domain:
    """The inverse of `as_json`."""
    known: dict[str, Any] = {}
    for name, value in dict(values).items():
        if name in _TIMES and 0 < float(value) < math.inf:
            known[name] = float(value)
        elif name in _RANGES:
            known[name] = tuple((float(low), float(high)) for low, high in value)
        elif name in _NUMBERS:
            known[name] = tuple(map(float, value))
        elif name == _MATRIX and all(len(row) == len(value) for row in value):
            known[name] = tuple(tuple(map(float, row)) for row in value)
        elif name in _NAMES and isinstance(value, list) and all(isinstance(each, str) for each in value):
            known[name] = tuple(value)
        else:
            raise ValueError(f"a domain cannot have {name}={value!r:.80}.")
    return Domain(**known)


def _shapes(inputs: int, outputs: int) -> dict[str, tuple[int, ...]]:
    """Of the fields that are numbers."""
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_TIMES, ())
    shapes |= {name: (_channels(name, inputs, outputs), 2) for name in _RANGES}
    if inputs <= MOST_CORRELATED:
        shapes[_MATRIX] = inputs, inputs
    return shapes | {name: (_channels(name, inputs, outputs),) for name in _NUMBERS}


def as_vector(domain: Domain, inputs: int, outputs: int) -> Tensor:
    """The domain in float64, for a state dict: the numbers of channels, the other numbers, and the names' bytes.

    Each field of numbers has a fixed place, after a 1 if it is known and a 0 if not. So code that averages the state
    dicts of a model gets a valid one.
    """
    numbers: list[float] = [inputs, outputs]
    for name, shape in _shapes(inputs, outputs).items():
        value = getattr(domain, name)
        numbers += [1, *np.ravel(value)] if value else [0] * (1 + math.prod(shape))
    names = json.dumps({name: getattr(domain, name) for name in _NAMES}).encode()
    return torch.tensor([*numbers, *names], dtype=torch.float64, device="cpu")


def from_vector(vector: Tensor) -> Domain:
    """The inverse of `as_vector`."""
    shapes = _shapes(*map(round, vector[:2].tolist()))
    sizes = [1 + math.prod(shape) for shape in shapes.values()]
    *parts, names = vector[2:].cpu().split([*sizes, len(vector) - 2 - sum(sizes)])
    known = json.loads(bytes(map(round, names.tolist())))
    for (name, shape), part in zip(shapes.items(), parts, strict=True):
        if part[0] > 0.5:
            # In an average with a state dict that lacked the field, the mark shows how much it was diluted.
            known[name] = (part[1:] / part[0]).reshape(shape).tolist()
    return from_json(known)
