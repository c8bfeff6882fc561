"""Gramians sampled along recorded inputs, which know the inputs' size, offset and spectrum."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from sigbilinear.arguments import runs
from sigbilinear.estimation import regression
from sigbilinear.reduction.realisation import Realisation

Adder = Callable[[Tensor], None]  # takes rows (·, n), and adds their squares to a Gramian

OVERFLOW = "The model overflows on the inputs in data, so it cannot be balanced on them."
_PULSES = 256  # along each run
_ENOUGH_ROWS, _MAX_REPEATS = 32_000, 32
_GOLDEN = 0.6180339887498949  # its multiples spread evenly over [0, 1)


class Runnable(Protocol):
    """A system in float64, dense or sparse."""

    @property
    def s0(self) -> Tensor: ...

    def run(self, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None) -> tuple[Tensor, Tensor]: ...


def _hides_states(system: Realisation, batches: list[runs.Batch]) -> bool:
    """Whether a fast state could come and go within one step."""
    if system.sample_time is not None:
        return False
    fastest = system.rate if system.A.is_sparse else float(system.A[0].diagonal().abs().max())
    return any(fastest * float(batch.dt.max()) >= 1 for batch in batches if batch.dt.numel())


def _steps(block: runs.Batch, cut: bool) -> tuple[Tensor, Tensor]:
    """(u, dt), if `cut` with each step in two parts, at a place that varies."""
    if not cut:
        return block.u, block.dt
    share = torch.arange(1, block.dt.shape[1] + 1, dtype=block.dt.dtype, device=block.dt.device) * _GOLDEN % 1
    return block.u.repeat_interleave(2, dim=1), (
        block.dt.unsqueeze(-1) * torch.stack([share, 1 - share], dim=1)
    ).flatten(1)


def _weighted(states: Tensor, dt: Tensor) -> Tensor:
    """Rows whose squares sum to Σ x xᵀ dt for the steps `dt`, each of which may have given two states."""
    parts = states.shape[1] // dt.shape[1]
    weights = (dt / parts).sqrt().repeat_interleave(parts, dim=1)
    return states.mul_(weights.unsqueeze(-1)).flatten(0, 1)


def add_states(add: Adder, system: Runnable, batches: list[runs.Batch], cut: bool) -> Tensor:
    """Add ∫ x xᵀ dt over the recorded time, and return that time."""
    duration = system.s0.new_zeros(())
    width, steps = runs.block_shape(batches, len(system.s0))
    for group in runs.compact_groups(batches, width):
        state = system.s0
        for start in range(0, runs.longest(group), steps):
            block = runs.padded(group, system.s0.device, start, start + steps)
            states, state = system.run(*_steps(block, cut), state, None)
            add(_weighted(states, block.dt))
            duration += block.dt.sum()
    return duration


def repeats(batches: list[runs.Batch], enough: int = _ENOUGH_ROWS) -> int:
    """Short data is gone through several times, with fresh signs, or the pulses' products would not average out."""
    return max(1, min(_MAX_REPEATS, enough // sum(batch.dt.numel() for batch in batches)))


def add_adjoints(
    add: Adder, transposed: Runnable, C: Tensor, batches: list[runs.Batch], cut: bool, enough: int = _ENOUGH_ROWS
) -> Tensor:
    """Add ∫_{s<t} Φ(t, s)ᵀ Cᵀ C Φ(t, s) ds at many times t, and return their number. Φ is the flow under the input.

    The transposed system is run backwards and struck by pulses Cᵀξ with random signs ξ, so that the products of
    different pulses average out. The signs are seeded: the result is the same on every call.
    """
    generator, pulses = torch.Generator().manual_seed(0), C.new_zeros(())
    batches = batches * repeats(batches, enough)
    width, steps = runs.block_shape(batches, C.shape[1])
    for group in runs.groups(batches, width):
        length, count = runs.longest(group), sum(len(batch.u) for batch in group)
        spacing = max(1, min(steps, length // min(_PULSES, max(32, 8 * _PULSES // count))))
        stops = range(length, 0, -spacing)
        signs = (2 * torch.randint(2, (len(stops), count, len(C)), generator=generator, device="cpu") - 1).to(C)
        state = C.new_zeros(count, C.shape[1])
        for stop, sign in zip(stops, signs, strict=True):
            block = runs.padded(group, C.device, max(0, stop - spacing), stop)
            struck = (block.dt > 0).any(dim=1, keepdim=True)
            before = state + (sign * struck) @ C
            u, dt = _steps(block, cut)
            states, state = transposed.run(u.flip(1), dt.flip(1), before, None)
            # Each step counts the value at its start, or an output that a step forgets at once would go unseen.
            states = torch.cat([before.unsqueeze(1), states[:, :-1]], dim=1)
            add(_weighted(states, block.dt.flip(1)))
            pulses += struck.sum()
    return pulses


def sampled(system: Realisation, batches: list[runs.Batch]) -> tuple[Tensor, Tensor]:
    """(P, Q) as full matrices: the means of what `add_states` and `add_adjoints` add."""
    P, Q = (system.s0.new_zeros(len(system.s0), len(system.s0)) for _ in range(2))
    cut = _hides_states(system, batches)
    duration = add_states(partial(regression.add_gram, P), system, batches, cut)
    pulses = add_adjoints(partial(regression.add_gram, Q), system.transposed(), system.C, batches, cut)
    if not (P.isfinite().all() and Q.isfinite().all()):
        raise ValueError(OVERFLOW)
    return regression.symmetric(P) / duration, regression.symmetric(Q) / pulses
