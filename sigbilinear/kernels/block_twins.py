"""The plain torch twins of the sequence layer's operators: H systems of n states side by side. Time is the first axis.

Each system has its own inputs `u` (L, B, H, m ≥ 1) and step lengths `dt` (L, B, H). `state` is (B, H, n), and is zeroed
before the steps that `reset` (L, B) marks. `skew` (H, m+1, n(n−1)/2) holds the entries of the S_i above the diagonal,
row by row, and `drive` (H, m+1, n) the b_i. Both operators give all states and the last.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.kernels import cayley, reference
from sigbilinear.kernels.exponential import exponential


def block_generators(skew: Tensor, damping: Tensor, drive: Tensor) -> Tensor:
    """Each block's A_i, (H, m+1, n+1, n+1), for the state (1, x): [[0, 0], [b_i, S_i]], less diag(d) in A_0."""
    n = damping.shape[-1]
    D = damping[:, None, :, None] * torch.eye(n, dtype=skew.dtype, device=skew.device)
    square = cayley.skew_matrices(skew, n) - pad(D, (0, 0, 0, 0, 0, skew.shape[1] - 1))
    return pad(torch.cat([drive.unsqueeze(-1), square], dim=-1), (0, 0, 1, 0))


def _after(later: Tensor, earlier: Tensor, reset: Tensor | None) -> Tensor:
    """later · earlier, or after a reset later · [[1, 0], [0, 0]], whatever `earlier` holds."""
    if reset is None:
        return later @ earlier
    anew = pad(later.new_ones(1, 1), (0, earlier.shape[-1] - 1, 0, earlier.shape[-2] - 1))
    return later @ torch.where(reset[..., None, None, None], anew, earlier)


def _scan(E: Tensor, x: Tensor, reset: Tensor | None) -> Tensor:
    """E_k ⋯ E_1 x for every k, in about 3 log₂ L products: steps are joined in pairs, and the pairs scanned."""
    if len(E) == 1:
        return _after(E, x, reset)
    pairs = len(E) // 2
    even, odd, either = (
        (None,) * 3 if reset is None else (reset[::2], reset[1::2], reset[: 2 * pairs : 2] | reset[1::2])
    )
    after_pairs = _scan(_after(E[1::2], E[: 2 * pairs : 2], odd), x, either)
    between = _after(E[::2], torch.cat([x.unsqueeze(0), after_pairs])[: len(E) - pairs], even)
    return torch.cat([torch.stack([between[:pairs], after_pairs], dim=1).flatten(0, 1), between[pairs:]])


def _chunk_length(state: Tensor, matrices: int = 1) -> int:
    batch, count, n = state.shape
    return max(16, reference.CHUNK_ELEMENTS // max(1, batch * count * matrices * (n + 1) ** 2))


def blocks(
    u: Tensor, dt: Tensor, state: Tensor, skew: Tensor, damping: Tensor, drive: Tensor, reset: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """x' = (S_0 − diag(d)) x + b_0 + Σ u_i (S_i x + b_i), solved exactly. `damping` (H, n) is d."""
    A, steps = block_generators(skew, damping, drive), _chunk_length(state)
    outputs = [state.new_zeros(0, *state.shape)]
    for first in range(0, len(u), steps):
        chunk = slice(first, first + steps)
        E = exponential(torch.einsum("kbhi,hirs->kbhrs", reference.increments(u[chunk], dt[chunk]), A))
        start = pad(state, (1, 0), value=1.0).unsqueeze(-1)
        outputs.append(_scan(E, start, None if reset is None else reset[chunk])[..., 1:, 0])
        state = outputs[-1][-1]
    return torch.cat(outputs), state.clone(memory_format=torch.contiguous_format)


def cayley_blocks(u: Tensor, dt: Tensor, state: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    """The steps of `cayley`, for (skew, damping, drive, reading, reset).

    `damping` (H, m+1, n) holds the d_i, and `reading` (H, m, n) is R.
    """
    *system, reset = rest
    outputs = [state.new_zeros(0, *state.shape)]
    for k, (inputs, step) in enumerate(zip(u.unbind(), dt.unbind(), strict=True)):
        state = cayley.step(
            state if reset is None else state.masked_fill(reset[k, :, None, None], 0), inputs, step, *system
        )
        outputs.append(state.unsqueeze(0))
    return torch.cat(outputs), state.clone(memory_format=torch.contiguous_format)


def _gradients(
    twin: Callable[..., tuple[Tensor, Tensor]], steps: int, grad_y: Tensor, grad_last: Tensor, *args: Any
) -> tuple[Tensor, ...]:
    """A twin's gradients in all but its last argument. The graph of so many steps is held at a time."""
    u, dt, state, *system, reset = args
    chunks = [slice(first, first + steps) for first in range(0, max(1, len(u)), steps)]

    def over(chunk: slice) -> Callable[..., tuple[Tensor, Tensor]]:
        return lambda *floats: twin(*floats, None if reset is None else reset[chunk].clone())

    starts = [state]
    for chunk in chunks[:-1]:
        starts.append(over(chunk)(u[chunk], dt[chunk], starts[-1], *system)[1])
    of_steps, of_system = [], []
    for chunk in reversed(chunks):
        problem = u[chunk], dt[chunk], starts.pop(), *system
        grads = reference.vector_jacobian(over(chunk), (grad_y[chunk], grad_last), *problem)
        of_steps.append(grads[:2])
        grad_last = grads[2]
        of_system.append(grads[3:])
    return (
        *(torch.cat(parts[::-1]) for parts in zip(*of_steps, strict=True)),
        grad_last,
        *(torch.stack(parts).sum(0) for parts in zip(*of_system, strict=True)),
    )


def blocks_backward(grad_y: Tensor, grad_last: Tensor, *args: Any) -> tuple[Tensor, ...]:
    return _gradients(blocks, _chunk_length(args[2]), grad_y, grad_last, *(*args, None)[:7])


def cayley_blocks_backward(grad_y: Tensor, grad_last: Tensor, *args: Any) -> tuple[Tensor, ...]:
    state = args[2]
    return _gradients(cayley_blocks, _chunk_length(state, matrices=state.shape[2]), grad_y, grad_last, *args)
