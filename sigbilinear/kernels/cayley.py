"""The step of blocks with feedback, as every implementation takes it. Its cost is the same for any weights and inputs.

A block with the state x and the given inputs u follows

    x' = S(v) x − D(v) (x − b(v)),    v = u + R x / √(1 + mean x²), clipped to ±`INPUT_LIMIT`.

S is skew, S and b are affine in v, and D is diagonal, with the entries `LEAST_DAMPING` + d_0 · positive(Σ v_i d_i).
The state is normalised before it is read, since a large one would otherwise steer itself into chaos.

Over a step of length τ, v is held. The state is turned by an orthogonal matrix, and then drawn towards b implicitly:

    x⁺ = (Q² x + τ D b) / (1 + τ D),    Q = (I − X)⁻¹ (I + X),    X ≈ τ S / 4.

So ‖x‖ never grows past max ‖D b‖ / min D, however long the step. One Cayley transform Q only tends to half a turn as X
grows. Two reach it, which a block needs to keep track of a permutation or a parity.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

# Stored parameters get their meaning from these numbers, so a change needs a migration.
INPUT_LIMIT = 8.0  # far beyond the inputs that standardised data give
LEAST_DAMPING = 1e-5  # a hundred times what rounding in float32 can add to a state's norm in a step
TURN_LIMIT = 4.0  # X saturates at this norm, so that elimination without pivoting stays accurate


def positive(a: Tensor) -> Tensor:
    """exp(asinh a), which is near exp(a) for small a, and grows no faster than 2a."""
    return (1 + a * a).sqrt() + a


def skew_matrices(upper: Tensor, size: int) -> Tensor:
    """Skew matrices (..., size, size) from their entries above the diagonal, row by row."""
    starts = [row * (2 * size - row - 1) // 2 for row in range(size + 1)]
    S = torch.stack([pad(upper[..., starts[row] : starts[row + 1]], (row + 1, 0)) for row in range(size)], dim=-2)
    return S - S.mT


def _inverse(A: Tensor) -> Tensor:
    """Gauss–Jordan elimination without pivoting, in operators that every exporter knows."""
    size = A.shape[-1]
    identity = torch.eye(size, dtype=A.dtype, device=A.device)
    rows = torch.cat([A, identity.expand_as(A)], dim=-1)
    for k in range(size):
        pivot = rows[..., k : k + 1, :] / rows[..., k : k + 1, k : k + 1]
        rows = rows - (rows[..., k : k + 1] - identity[:, k : k + 1]) * pivot
    return rows[..., size:]


def step(x: Tensor, u: Tensor, dt: Tensor, skew: Tensor, damping: Tensor, drive: Tensor, reading: Tensor) -> Tensor:
    """x⁺ (B, H, n) from x, u (B, H, m) and τ (B, H). `block_twins.cayley_blocks` gives the weights' shapes."""
    size, tau = x.shape[-1], dt.unsqueeze(-1)
    normalised = x / (1 + (x * x).mean(-1, keepdim=True)).sqrt()
    v = (u + (reading * normalised.unsqueeze(-2)).sum(-1)).clamp(-INPUT_LIMIT, INPUT_LIMIT)

    def of_inputs(weights: Tensor) -> Tensor:
        return (v.transpose(0, 1) @ weights[:, 1:]).transpose(0, 1)

    Y = tau / 4 * (skew[:, 0] + of_inputs(skew))
    X = Y / (1 + (Y * Y).sum(-1, keepdim=True) / TURN_LIMIT**2).sqrt()
    inverse = _inverse(torch.eye(size, dtype=x.dtype, device=x.device) - skew_matrices(X, size))
    for _ in range(2):
        x = 2 * (inverse * x.unsqueeze(-2)).sum(-1) - x
    pull = tau * (LEAST_DAMPING + damping[:, 0] * positive(of_inputs(damping)))
    return (x + pull * (drive[:, 0] + of_inputs(drive))) / (1 + pull)
