"""The operator `feedback` on its Triton kernel. The arguments are those of its twin. Gradients are left to torch."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.kernels.cuda.bilinear import table
from sigbilinear.kernels.cuda.device.feedback import feedback_kernel
from sigbilinear.kernels.cuda.layouts import tile_for
from sigbilinear.kernels.signals import substeps


def forward(
    u: Tensor,
    dt: Tensor,
    state: Tensor,
    readout: Tensor | None,
    A: Tensor,
    K: Tensor,
    rectifying: int,
    max_step: float,
    euler: bool,
) -> tuple[Tensor, ...]:
    (runs, length, inputs), order = u.shape, A.shape[-1]
    tile = tile_for(order)
    C = torch.eye(order, dtype=u.dtype, device=u.device) if readout is None else readout
    counts = substeps(dt, max_step, euler)
    steps = pad(u, (1, 0), value=1.0), dt / counts, counts.nan_to_num(1).int()
    weights = tile.padded(C), table(A.mT, None, tile), torch.cat([tile.padded(K[:, :order]), K[:, order:]], dim=1)
    y, last = u.new_empty(runs, length, len(C)), u.new_empty(state.shape)
    tile.launch(
        feedback_kernel,
        (tile.count(runs),),
        *(*steps, state, *weights, y, last),
        runs=runs,
        length=length,
        known=1 + inputs,
        signals=len(K),
        rectifying=rectifying,
        order=order,
        outputs=len(C),
        euler=euler,
    )
    return y, last
