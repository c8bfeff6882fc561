"""A module that keeps its `Domain`, and checks each run against it."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from sigbilinear import devices
from sigbilinear.arguments import checks
from sigbilinear.estimation import domain as domains
from sigbilinear.estimation.domain import Domain, Ranges
from sigbilinear.estimation.survey import extremes

DOMAIN_KEY = "_extra_state"  # torch's name for an entry of a state dict that is no parameter or buffer
EARLIER_BUFFERS = "horizon", "input_range"  # in which early releases kept their part of the domain

ESCAPE = 10.0  # an output that is so many widths outside its training range has escaped
_RANGE_MARGIN = 0.1  # of the range's width: fresh noise of the same kind goes a little further than the training data
_PAST_HORIZON = 1.05  # times the horizon, which leaves room for uneven steps
_LIFT = "To run it regardless, set model.domain = None."


@lru_cache(maxsize=256)
def widened(ranges: Ranges, margin: float) -> Ranges:
    """Each range with `margin` times its width on both sides, and with room for single precision's rounding."""
    rooms = [margin * (high - low) + 1e-5 * (abs(high) + abs(low)) for low, high in ranges]
    return tuple((low - room, high + room) for (low, high), room in zip(ranges, rooms, strict=True))


@lru_cache(maxsize=256)
def _limits(ranges: Ranges, dtype: torch.dtype) -> Tensor:
    return torch.tensor(widened(ranges, _RANGE_MARGIN), dtype=dtype, device="cpu").T.contiguous()


def _is_within(values: Tensor, limits: Ranges) -> bool:
    """Whether every value of (..., channels) is within its channel's limits. NaN is not."""
    if values.ndim == 1:
        lowest = highest = values.tolist()
    else:
        lowest, highest = (part.tolist() for part in extremes(values.detach()))
    return all(low <= least and most <= high for (low, high), least, most in zip(limits, lowest, highest, strict=True))


def with_time(state: Tensor, elapsed: float | Tensor | None) -> Tensor:
    """The state, marked with the time that has passed. That of a reduced system does not show the time by itself."""
    if elapsed is not None:
        state._elapsed = elapsed  # type: ignore[attr-defined]
    return state


class Fitted(nn.Module):
    """`domain` is set by every fit and handed on by every reduction. None lifts the checks."""

    inputs: int
    domain: Domain | None = None

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The names of the training data's input columns, by which those of a DataFrame are then taken."""
        return (self.domain and self.domain.input_names) or None

    @input_names.setter
    def input_names(self, names: tuple[str, ...] | None) -> None:
        self.domain = replace(self.domain or Domain(), input_names=tuple(names or ()))

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """Likewise, of the outputs."""
        return (self.domain and self.domain.output_names) or None

    @output_names.setter
    def output_names(self, names: tuple[str, ...] | None) -> None:
        self.domain = replace(self.domain or Domain(), output_names=tuple(names or ()))

    def _warn_of_inputs_outside(self, u: Tensor, dt: Tensor) -> None:
        """u is (..., inputs), and dt (...)."""
        ranges = self.domain.input_range if self.domain else ()
        if not ranges or u.numel() == 0 or _is_within(u, widened(ranges, _RANGE_MARGIN)):
            return
        low, high = u.new_tensor(widened(ranges, _RANGE_MARGIN)).T
        outside = ((u < low) | (u > high)) & (dt > 0).unsqueeze(-1)
        if outside.any():
            i = int(outside.nonzero()[:, -1].min())
            name = i if self.input_names is None else repr(self.input_names[i])
            # No value of u is quoted, so that a control loop gets this once and not at every step.
            checks.warn(
                f"Input {name} leaves the range [{ranges[i][0]:.4g}, {ranges[i][1]:.4g}] that this model was fitted "
                "on; its predictions there are extrapolations."
            )

    def _usual_inputs(self, dtype: torch.dtype) -> Tensor | None:
        """Limits (2, inputs) on the CPU within which u gives no warning, or None if it never does."""
        return _limits(self.domain.input_range, dtype) if self.domain and self.domain.input_range else None

    def _time_at(self, state: Any) -> float | Tensor:
        """How long the runs that led to this state have lasted: a number, or one for each run."""
        return getattr(state, "_elapsed", 0.0)

    def _time_after(self, state: Any, duration: float | Tensor) -> float | Tensor | None:
        """The time at the end of runs of this duration, which must be within the horizon. None if it has none."""
        horizon = self.domain.horizon if self.domain else None
        if horizon is None:
            return None
        elapsed = self._time_at(state) + duration
        latest = elapsed if isinstance(elapsed, float) else float(elapsed.max())
        if latest > _PAST_HORIZON * horizon:
            raise ValueError(
                f"This run lasts {latest:.4g}, past the horizon of {horizon:.4g} that the model was made for. A plain "
                "signature is a polynomial in time and diverges there, as its reductions do. For long runs use "
                f"sigbilinear.fit_signature, whose memory fades, or fit on longer runs. {_LIFT}"
            )
        return elapsed

    def _can_escape(self) -> bool:
        """False for a stable linear model, whose large outputs are only its answer to large inputs."""
        return True

    def _refuse_an_escape(self, y: Tensor, *arguments: Tensor) -> None:
        """Raise if an output (..., outputs) is far outside all that was measured. `arguments` are the call's."""
        ranges = self.domain.output_range if self.domain else ()
        if not ranges or y.numel() == 0 or _is_within(y, widened(ranges, ESCAPE)):
            return
        low, high = y.new_tensor(widened(ranges, ESCAPE)).T
        # A range without width says nothing of how far the output may move.
        escaped = ((y < low) | (y > high)) & y.new_tensor([top > bottom for bottom, top in ranges]).bool()
        if all(argument.isfinite().all() for argument in arguments):
            escaped |= ~y.isfinite()
        if escaped.any() and self._can_escape():
            place = escaped.nonzero()[0].tolist()
            i = place[-1]
            name = i if self.output_names is None else repr(self.output_names[i])
            raise ValueError(
                f"The run escapes: output {name} reaches {y[*place].item():.4g} at y{place}, and it stayed within "
                f"[{ranges[i][0]:.4g}, {ranges[i][1]:.4g}] in the training data. The model does not hold for these "
                f"inputs or this state: fit it on runs like this one. {_LIFT}"
            )

    def _channel_counts(self) -> tuple[int, int]:
        return self.inputs, getattr(self, "outputs", 0)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.domain is not None:
            self.domain.require_channels(*self._channel_counts())
            vector = domains.as_vector(self.domain, *self._channel_counts())
            device = next(self.parameters(), vector).device
            destination[prefix + DOMAIN_KEY] = vector.to(devices.for_float64(device))

    def _size_mismatches(self, state_dict: dict[str, Any], prefix: str) -> list[str]:
        messages = []
        for name, own in *self.named_parameters(), *self.named_buffers():
            shape = getattr(state_dict.get(prefix + name), "shape", own.shape)
            if shape != own.shape:
                messages.append(f"size mismatch for {prefix}{name}: it is {tuple(shape)}, and here {tuple(own.shape)}.")
        return messages

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """New weights bring their own domain, or have none. Those that do not fit change nothing."""
        if mismatches := self._size_mismatches(state_dict, prefix):
            args[-1].extend(mismatches)
            return
        stored = state_dict.pop(prefix + DOMAIN_KEY, None)
        earlier = {name: state_dict.pop(prefix + name) for name in EARLIER_BUFFERS if prefix + name in state_dict}
        if stored is not None and not stored.is_meta:
            domain = domains.from_vector(stored)
            try:
                domain.require_channels(*self._channel_counts())
                self.domain = domain
            except ValueError as error:
                args[-1].append(str(error))  # torch raises these messages together
        elif earlier:
            self.domain = self._earlier_domain(earlier, self.input_names, self.output_names)
        elif any(key.startswith(prefix) for key in state_dict):
            self.domain = None
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        names = state.pop("input_names", None), state.pop("output_names", None)
        super().__setstate__(state)
        earlier = {name: self._buffers.pop(name) for name in EARLIER_BUFFERS if name in self._buffers}
        if earlier:
            self.domain = self._earlier_domain(earlier, *names)

    def _holds_for_ever(self) -> bool:
        """False for a model that holds only for as long as its training runs lasted."""
        return self.domain is None or self.domain.horizon is None

    def _earlier_domain(self, buffers: dict[str, Any], input_names: Any, output_names: Any) -> Domain | None:
        """The domain that an early release's buffers and names amount to."""
        domain = Domain(input_names=tuple(input_names or ()), output_names=tuple(output_names or ()))
        if duration := float(buffers.get("horizon", 0.0)):
            domain = replace(domain, duration=duration, horizon=None if self._holds_for_ever() else duration)
        if "input_range" in buffers:
            ranges = tuple((low, high) for low, high in devices.on_cpu(buffers["input_range"]).T.tolist())
            is_known = any(math.isfinite(end) for pair in ranges for end in pair)
            domain = replace(domain, input_range=ranges if is_known else ())
        return None if domain == Domain() else domain
