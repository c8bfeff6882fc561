"""One direction of one layer of a `BilinearRNN`: its parameters, and the small systems that they stand for."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sigbilinear.kernels import block_twins, routes
from sigbilinear.kernels.block_forms import Exact, WithFeedback
from sigbilinear.kernels.registration import is_watched
from sigbilinear.layers import hooks
from sigbilinear.layers.quick_blocks import quick_states


class Blocks(nn.Module):
    """Systems of `size` states side by side, in one of the forms of `block_forms`."""

    rate: Tensor
    # Layers that were pickled without these attributes have these values.
    feedback, inputs = False, Exact.usual_inputs
    memory: tuple[float, float] | None = None

    def __init__(
        self, features: int, width: int, form: Exact | WithFeedback, gated: bool, memory: Any, **factory: Any
    ) -> None:
        super().__init__()
        self.width, self.size, self.count, self.memory = width, form.size, form.count, memory
        self.feedback, self.inputs = isinstance(form, WithFeedback), form.inputs
        self.projection = nn.Linear(features, form.count * form.inputs, form.bias, **factory)
        self.gate = nn.Linear(features, form.count, form.bias, **factory) if gated else None
        shapes = form.shapes(features, gated)
        self.skew, self.log_damping, self.drive = (
            nn.Parameter(torch.empty(shapes[name], **factory)) for name in ("skew", "log_damping", "drive")
        )
        self.register_buffer("rate", torch.empty(shapes["rate"], **factory))
        self.reset_parameters()

    @property
    def form(self) -> Exact | WithFeedback:
        kind, bias = WithFeedback if self.feedback else Exact, self.drive.shape[1] > self.inputs * (1 + self.feedback)
        return kind(self.count, self.size, self.inputs, bias)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        spread = self.form.initialise(self.skew, self.drive)
        for projection, offset in (self.projection, 0.5), (self.gate, 0.0):
            if projection is not None:
                projection.weight.normal_(std=spread * projection.in_features**-0.5)
                if projection.bias is not None:
                    projection.bias.normal_(std=offset)
        self.log_damping.zero_()
        self._set_rates()

    def _set_rates(self) -> None:
        """The memories' logarithms run from the shortest to the longest, as a power of the blocks' places."""
        shortest, longest = self.memory or self.form.usual_memory
        places = torch.linspace(0, 1, self.count, dtype=torch.float32, device=self.rate.device)
        self.rate.copy_(2 / shortest * (shortest / longest) ** places**self.form.crowding)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        was_blank = self.rate.is_meta
        super()._apply(fn, recurse)
        if was_blank:  # after `to_empty`, programs initialise the parameters and know nothing of this buffer
            self._set_rates()
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Weights of another form are refused at once. Torch would first copy those whose shapes happen to fit."""
        skew = state_dict.get(prefix + "skew")
        log_damping = state_dict.get(prefix + "log_damping")
        if isinstance(skew, Tensor) and isinstance(log_damping, Tensor) and skew.ndim == 3:
            feedback = log_damping.ndim == 3
            inputs = skew.shape[1] - 1
            if feedback != self.feedback or inputs != self.inputs:
                gated = prefix + "gate.weight" in state_dict
                raise RuntimeError(
                    f"The weights under {prefix!r} do not fit this BilinearRNN, which has feedback={self.feedback} and "
                    f"block_inputs={self.inputs}. To open them, build it with gated={gated}, feedback={feedback}, "
                    f"block_inputs={inputs}."
                )
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _own_tensors(self, dtype: torch.dtype) -> tuple[Tensor, ...]:
        return tuple(part.to(dtype) for part in (self.skew, self.log_damping, self.drive, self.rate))

    def _systems(self, own: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """The weights as the operator takes them. The last block's states past the width stay at zero."""
        skew, damping, drive, *rest = self.form.systems(*own)
        if self.width % self.size:
            used = torch.arange(self.count * self.size, device=skew.device).view(-1, 1, self.size) < self.width
            columns = [used[..., row + 1 :] for row in range(self.size)]
            skew, drive = skew * torch.cat(columns, dim=-1), drive * used
        return skew, damping, drive, *rest

    def forward(
        self, x: Tensor, dt: Tensor, state: Tensor, backend: str, reset: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """x (L, B, features), dt and reset (L, B) and the state (B, width) → all states (L, B, width) and the last."""
        if backend == "auto" and not is_watched():
            results = quick_states(self, x, state.contiguous(), tuple(state.shape), dt, reset)
            if results is not None:
                return results
        v = hooks.in_precision_of(x, self.projection)
        gate = None if self.gate is None else hooks.in_precision_of(x, self.gate)
        return self.by_operator(v, gate, self._own_tensors(x.dtype), dt, state, reset, backend)

    def by_operator(
        self,
        v: Tensor,
        gate: Tensor | None,
        own: tuple[Tensor, ...],
        dt: Tensor,
        state: Tensor,
        reset: Tensor | None,
        backend: str,
    ) -> tuple[Tensor, Tensor]:
        """The general way from the input's two projections on. `own` are skew, log_damping, drive and rate."""
        form = self.form
        steps = dt.unsqueeze(-1).expand(-1, -1, self.count)
        if gate is not None:
            v, factors = form.gated(v, gate, own[-1])
            steps = factors * steps
        spare = -self.width % self.size
        start = (pad(state, (0, spare)) if spare else state).unflatten(-1, (self.count, self.size))
        recurrence = routes.recurrence(form.operator, backend)
        y, last = recurrence(v.unflatten(-1, (self.count, self.inputs)), steps, start, *self._systems(own), reset)
        y, last = y.flatten(2), last.flatten(1)
        return (y[..., : self.width].contiguous(), last[:, : self.width]) if spare else (y, last)

    def matrices(self, dtype: torch.dtype) -> Tensor:
        """The A_i of the whole ungated layer for the state (1, h), (inputs + 1, width + 1, width + 1)."""
        W, bias = self.projection.weight.to(dtype), self.projection.bias
        c = W.new_zeros(len(W)) if bias is None else bias.to(dtype)
        # Row i gives letter i of a block, of (1, v), in the letters of the whole, (1, x).
        letters = pad(torch.cat([c.unsqueeze(-1), W], dim=-1).unflatten(0, (self.count, -1)), (0, 0, 1, 0))
        letters[:, 0, 0] = 1
        systems = self._systems(self._own_tensors(dtype))
        generators = torch.einsum("hij,hirs->hjrs", letters, block_twins.block_generators(*systems))
        A = W.new_zeros(W.shape[1] + 1, self.count * self.size + 1, self.count * self.size + 1)
        for block, generator in enumerate(generators):
            own = slice(1 + block * self.size, 1 + (block + 1) * self.size)
            A[:, own, 0], A[:, own, own] = generator[:, 1:, 0], generator[:, 1:, 1:]
        return A[:, : self.width + 1, : self.width + 1]
