"""A feedback system's free run as one Triton kernel, laid out as those of `rollout`. Gradients are left to torch."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from sigbilinear.kernels.cuda.rollout import ROWS, block, generator, kernel, launch_options
from sigbilinear.kernels.signals import substeps


@triton.jit
def _field(
    x: tl.tensor,
    M: tl.tensor,
    v: tl.tensor,
    A: tl.tensor,
    K: tl.tensor,
    known: tl.tensor,
    signals: tl.tensor,
    rectifying: tl.tensor,
    order: tl.tensor,
    TILE: tl.constexpr,
) -> tl.tensor:
    """(M + Σ z_j A_{known+j}) x, where M is the part of (1, u), which is at v."""
    index = tl.arange(0, TILE)
    square, in_square = block(0, order, order, TILE, TILE)
    for j in range(signals):
        row = K + j * (order + known)
        a = tl.sum(tl.load(row + index, index < order, other=0.0) * x)
        for i in range(known):
            a += tl.load(row + order + i) * tl.load(v + i)
        root = tl.sqrt(1 + a * a)
        z = tl.where(j < signals - rectifying, a / root, a * (a / (root + 1)))
        M += z * tl.load(A + (known + j) * order * order + square, in_square, other=0.0)
    return tl.sum(M * x[None, :], axis=1)


@kernel
def feedback_kernel(
    v: tl.tensor,  # (B, L, known): (1, u)
    lengths: tl.tensor,  # (B, L), of each step's substeps
    counts: tl.tensor,  # (B, L), int32
    state: tl.tensor,  # (B, order)
    readout: tl.tensor,  # (outputs, order)
    A: tl.tensor,  # (known + signals, order, order)
    K: tl.tensor,  # (signals, order + known)
    y: tl.tensor,  # (B, L, outputs), written
    last: tl.tensor,  # (B, order), written
    length: tl.int64,
    known: tl.int32,
    signals: tl.int32,
    rectifying: tl.int32,
    order: tl.int32,
    outputs: tl.int32,
    euler: tl.int32,
    TILE: tl.constexpr,
) -> None:
    item = tl.program_id(0).to(tl.int64)
    index = tl.arange(0, TILE)
    x = tl.load(state + item * order + index, index < order, other=0.0)
    for k in range(length):
        position = item * length + k
        inputs, h = v + position * known, tl.load(lengths + position)
        M = generator(inputs, A, known, order, TILE)
        for _ in range(tl.load(counts + position)):
            slope = _field(x, M, inputs, A, K, known, signals, rectifying, order, TILE)
            if euler != 0:
                x += h * slope
            else:
                total = slope
                for stage in range(3):
                    ahead = x + tl.where(stage == 2, h, h / 2) * slope
                    slope = _field(ahead, M, inputs, A, K, known, signals, rectifying, order, TILE)
                    total += tl.where(stage == 2, slope, 2 * slope)
                x += h / 6 * total
        for first in range(0, outputs, ROWS):
            offsets, mask = block(first, outputs, order, ROWS, TILE)
            C = tl.load(readout + offsets, mask, other=0.0)
            row = first + tl.arange(0, ROWS)
            tl.store(y + position * outputs + row, tl.sum(C * x[None, :], axis=1), row < outputs)
    tl.store(last + item * order + index, x, index < order)


def feedback(
    u: Tensor,
    dt: Tensor,
    state: Tensor,
    readout: Tensor | None,
    A: Tensor,
    K: Tensor,
    rectifying: int,
    max_step: float,
    euler: bool,
) -> tuple[Tensor, Tensor]:
    """Outputs (B, L, p) and last state (B, r), in one launch. The arguments are those of `reference.feedback`."""
    (batch, length, inputs), order = u.shape, A.shape[-1]
    C = torch.eye(order, dtype=u.dtype, device=u.device) if readout is None else readout
    y, last, counts = u.new_empty(batch, length, len(C)), u.new_empty(state.shape), substeps(dt, max_step, euler)
    given = torch.nn.functional.pad(u, (1, 0), value=1.0), dt / counts, counts.nan_to_num(1).int(), state, C, A, K
    with torch.cuda.device_of(u):
        feedback_kernel[(batch,)](
            *(tensor.contiguous() for tensor in given),
            y,
            last,
            length=length,
            known=1 + inputs,
            signals=len(K),
            rectifying=rectifying,
            order=order,
            outputs=len(C),
            euler=int(euler),
            **launch_options(order),
        )
    return y, last
