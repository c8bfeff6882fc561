"""One direction of one layer of a `BilinearRNN`: its parameters, and the small systems that they stand for."""

import torch
from torch import Tensor, nn
from torch.nn.functional import hardtanh, linear, pad

from sigbilinear.kernels import ops, reference

# Stored parameters get their meaning from these numbers, so a change needs a migration.
BLOCK_INPUTS = 4
_INPUT_LIMIT = 8.0  # of a gated block's inputs: far beyond those of standardised data, yet it bounds a step's cost
_DAMPING = 0.5  # of a block of rate 1, before training
_LEAST_DAMPING = 1e-5  # a hundred times what rounding in float32 can add to a state's norm in a step
_DAMPING_GAIN = 3.0  # so that Adam can take the damping through orders of magnitude in some hundreds of steps
_OSCILLATION, _COUPLING, _DRIVE = 0.8, 0.4, 0.7  # the sizes of S_0, of the other S_i and of the b_i, at rate 1

_SLOWEST_RATE = 1 / 300
_SPREAD = 0.5  # of the first values of c and of the b_i


class Blocks(nn.Module):
    """Systems of `size` states, each of which follows

        h' = (S_0 − D) h + b_0 + Σ v_i (S_i h + b_i),    v = W x + c,

    with skew S_i and a positive diagonal D. The S_i only turn the state, so ‖h‖ never grows past max ‖b(v)‖ / min D.
    With a gate, each block's step is 2 σ(g·x + e) times as long as the one given.

    The blocks' rates r fall geometrically from 1. The terms without an input are scaled by r and those with one by √r,
    so that white noise moves every block equally far within its own memory.
    """

    rate: Tensor

    def __init__(self, inputs: int, width: int, size: int, bias: bool, gated: bool, **factory: object) -> None:
        super().__init__()
        self.width, self.size, self.count = width, size, -(-width // size)

        def empty(*shape: int) -> Tensor:
            return torch.empty(self.count, *shape, **factory)  # type: ignore[call-overload]

        self.projection = nn.Linear(inputs, self.count * BLOCK_INPUTS, bias, **factory)
        self.gate = nn.Linear(inputs, self.count, bias, **factory) if gated else None
        self.skew = nn.Parameter(empty(BLOCK_INPUTS + 1, size * (size - 1) // 2))
        self.log_damping = nn.Parameter(empty(size))
        self.drive = nn.Parameter(empty(BLOCK_INPUTS + bias, size))
        self.register_buffer("rate", empty())
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        for projection, spread in (self.projection, _SPREAD), (self.gate, 0.0):
            if projection is not None:
                projection.weight.normal_(std=projection.in_features**-0.5)
                if projection.bias is not None:
                    projection.bias.normal_(std=spread)
        self.skew.normal_(std=(2 * self.size) ** -0.5)  # so that blocks of any size turn equally fast
        self.log_damping.zero_()
        self.drive.normal_(std=_SPREAD)
        self.drive[:, :-BLOCK_INPUTS] = 0
        self.rate.copy_(_SLOWEST_RATE ** torch.linspace(0, 1, self.count, dtype=torch.float32, device=self.rate.device))

    def _systems(self, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        """(skew, damping, drive) as the operator takes them. The last block's states past the width stay at zero."""
        rate = self.rate.to(dtype).view(-1, 1, 1)
        of_inputs = rate.sqrt().expand(-1, BLOCK_INPUTS, 1)
        skew = self.skew.to(dtype) * torch.cat([_OSCILLATION * rate, _COUPLING * of_inputs], dim=1)
        damping = _LEAST_DAMPING + _DAMPING * rate[:, 0] * (_DAMPING_GAIN * self.log_damping.to(dtype)).exp()
        drive = pad(self.drive.to(dtype), (0, 0, BLOCK_INPUTS + 1 - self.drive.shape[1], 0))
        drive = drive * (_DRIVE * torch.cat([rate, of_inputs], dim=1))
        if self.width % self.size:
            used = torch.arange(self.count * self.size, device=rate.device).view(-1, 1, self.size) < self.width
            _, column = torch.triu_indices(self.size, self.size, 1, device=rate.device)
            skew, drive = skew * used.index_select(-1, column), drive * used
        return skew, damping, drive

    def forward(self, x: Tensor, dt: Tensor, state: Tensor, backend: str) -> tuple[Tensor, Tensor]:
        """x (L, B, inputs), dt (L, B) and the state (B, width) → every state (L, B, width), and the last."""
        v, steps = _projected(self.projection, x), dt.unsqueeze(-1).expand(-1, -1, self.count)
        if self.gate is not None:
            v = hardtanh(v, -_INPUT_LIMIT, _INPUT_LIMIT)
            steps = 2 * _projected(self.gate, x).sigmoid() * steps
        start = pad(state, (0, -self.width % self.size)).unflatten(-1, (self.count, self.size))
        recurrence = ops.blocks if backend == "auto" else reference.blocks
        y, last = recurrence(v.unflatten(-1, (self.count, BLOCK_INPUTS)), steps, start, *self._systems(x.dtype))
        return y.flatten(2)[..., : self.width].contiguous(), last.flatten(1)[:, : self.width]

    def matrices(self, dtype: torch.dtype) -> Tensor:
        """The A_i of the whole ungated layer for the state (1, h), (inputs + 1, width + 1, width + 1)."""
        W, bias = self.projection.weight.to(dtype), self.projection.bias
        c = W.new_zeros(len(W)) if bias is None else bias.to(dtype)
        # Row i gives letter i of a block, of (1, v), in the letters of the whole, (1, x).
        letters = pad(torch.cat([c.unsqueeze(-1), W], dim=-1).unflatten(0, (self.count, -1)), (0, 0, 1, 0))
        letters[:, 0, 0] = 1
        generators = torch.einsum("hij,hirs->hjrs", letters, reference.block_generators(*self._systems(dtype)))
        A = W.new_zeros(W.shape[1] + 1, self.count * self.size + 1, self.count * self.size + 1)
        for block, generator in enumerate(generators):
            own = slice(1 + block * self.size, 1 + (block + 1) * self.size)
            A[:, own, 0], A[:, own, own] = generator[:, 1:, 0], generator[:, 1:, 1:]
        return A[:, : self.width + 1, : self.width + 1]


def _projected(layer: nn.Linear, x: Tensor) -> Tensor:
    """layer(x) in the precision of x."""
    if layer.weight.dtype == x.dtype:
        return layer(x)
    return linear(x, layer.weight.to(x.dtype), None if layer.bias is None else layer.bias.to(x.dtype))
