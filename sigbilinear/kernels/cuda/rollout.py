"""The rollout of a dense bilinear system and its gradients as Triton kernels.

One program takes one batch item through all of its steps, with the state in registers. Nothing is read back to the
host. Sizes and options are run-time arguments, so a dtype and a tile size determine the compiled code: the code that
`trust.py` checks on a small problem is the code that then runs on every other.

A is (letters, order, order), or a stack of several systems that the items take in turn.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from sigbilinear.kernels.cuda.exponential import step, step_adjoint
from sigbilinear.kernels.reference import increments

# Warps per program for each tile size.
WARPS = {16: 1, 32: 4, 64: 8}
# Rows of the readout that are applied at a time.
ROWS = tl.constexpr(8)


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit` without the variants that it would compile for arguments equal to 1 or divisible by 16."""
    names = [name for name in inspect.signature(function).parameters if name != "TILE"]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


@triton.jit
def block(first: tl.tensor, rows: tl.tensor, order: tl.tensor, HEIGHT: tl.constexpr, TILE: tl.constexpr) -> tuple:
    """Offsets and mask of `HEIGHT` rows, from row `first`, of a contiguous (rows, order) matrix."""
    row = first + tl.arange(0, HEIGHT)[:, None]
    column = tl.arange(0, TILE)[None, :]
    return row * order + column, (row < rows) & (column < order)


@triton.jit
def generator(w: tl.tensor, A: tl.tensor, letters: tl.tensor, order: tl.tensor, TILE: tl.constexpr) -> tl.tensor:
    """M = Σ_i w_i A_i."""
    offsets, mask = block(0, order, order, TILE, TILE)
    M = tl.zeros((TILE, TILE), A.dtype.element_ty)
    for i in range(letters):
        M += tl.load(w + i) * tl.load(A + i * order * order + offsets, mask, other=0.0)
    return M


@kernel
def forward_kernel(
    w: tl.tensor,  # (B, L, letters)
    state: tl.tensor,  # (B, order)
    readout: tl.tensor,  # (outputs, order), unused if `identity`
    A: tl.tensor,  # (systems, letters, order, order)
    y: tl.tensor,  # (B, L, outputs), written
    last: tl.tensor,  # (B, order), written
    length: tl.int64,
    systems: tl.int32,
    letters: tl.int32,
    order: tl.int32,
    outputs: tl.int32,
    identity: tl.int32,
    euler: tl.int32,
    TILE: tl.constexpr,
) -> None:
    """x_k = exp(M_k) x_{k−1} and y_k = readout x_k for k = 1, …, L."""
    item = tl.program_id(0).to(tl.int64)
    A += item % systems * letters * order * order
    index = tl.arange(0, TILE)
    inside = index < order
    x = tl.load(state + item * order + index, inside, other=0.0)
    for k in range(length):
        position = item * length + k
        x = step(generator(w + position * letters, A, letters, order, TILE), x, euler)
        if identity != 0:
            tl.store(y + position * order + index, x, inside)
        else:
            for first in range(0, outputs, ROWS):
                offsets, mask = block(first, outputs, order, ROWS, TILE)
                C = tl.load(readout + offsets, mask, other=0.0)
                row = first + tl.arange(0, ROWS)
                tl.store(y + position * outputs + row, tl.sum(C * x[None, :], axis=1), row < outputs)
    tl.store(last + item * order + index, x, inside)


@kernel
def backward_kernel(
    w: tl.tensor,  # (B, L, letters)
    state: tl.tensor,  # (B, order)
    readout: tl.tensor,  # (outputs, order), unused if `identity`
    A: tl.tensor,  # (systems, letters, order, order)
    states: tl.tensor,  # (B, L, order): x_1, …, x_L
    grad_y: tl.tensor,  # (B, L, outputs)
    grad_last: tl.tensor,  # (B, order)
    grad_w: tl.tensor,  # (B, L, letters), written if `need_inputs`
    grad_state: tl.tensor,  # (B, order), written
    grad_readout: tl.tensor,  # (B, outputs, order), added to unless `identity`
    grad_A: tl.tensor,  # (B, letters, order, order), added to if `need_matrices`
    length: tl.int64,
    systems: tl.int32,
    letters: tl.int32,
    order: tl.int32,
    outputs: tl.int32,
    identity: tl.int32,
    euler: tl.int32,
    need_inputs: tl.int32,
    need_matrices: tl.int32,
    TILE: tl.constexpr,
) -> None:
    """The adjoint recurrence λ_{k−1} = exp(M_k)ᵀ (λ_k + readoutᵀ grad_y_k), with the gradients that it yields.

    Each item adds to its own slice of `grad_readout` and `grad_A`, so the order of the sums is fixed. The additions
    are atomic only because a load and a later store of one address may be given to different threads.
    """
    item = tl.program_id(0).to(tl.int64)
    A += item % systems * letters * order * order
    index = tl.arange(0, TILE)
    inside = index < order
    square, in_square = block(0, order, order, TILE, TILE)
    adjoint = tl.load(grad_last + item * order + index, inside, other=0.0)
    for done in range(length):
        k = length - 1 - done
        position = item * length + k
        if identity != 0:
            adjoint += tl.load(grad_y + position * order + index, inside, other=0.0)
        else:
            after = tl.load(states + position * order + index, inside, other=0.0)
            for first in range(0, outputs, ROWS):
                offsets, mask = block(first, outputs, order, ROWS, TILE)
                row = first + tl.arange(0, ROWS)
                g = tl.load(grad_y + position * outputs + row, row < outputs, other=0.0)[:, None]
                adjoint += tl.sum(g * tl.load(readout + offsets, mask, other=0.0), axis=0)
                tl.atomic_add(grad_readout + item * outputs * order + offsets, g * after[None, :], mask, sem="relaxed")

        if k > 0:
            before = tl.load(states + (position - 1) * order + index, inside, other=0.0)
        else:
            before = tl.load(state + item * order + index, inside, other=0.0)
        M = generator(w + position * letters, A, letters, order, TILE)
        grad_M, adjoint = step_adjoint(M, before, adjoint, euler)

        for i in range(letters):
            if need_inputs != 0:
                A_i = tl.load(A + i * order * order + square, in_square, other=0.0)
                tl.store(grad_w + position * letters + i, tl.sum(tl.sum(grad_M * A_i, axis=1), axis=0))
            if need_matrices != 0:
                share = tl.load(w + position * letters + i) * grad_M
                tl.atomic_add(grad_A + (item * letters + i) * order * order + square, share, in_square, sem="relaxed")
    tl.store(grad_state + item * order + index, adjoint, inside)


def tile_size(order: int) -> int | None:
    """The smallest tile that holds an order × order matrix, or None if there is none."""
    return min((tile for tile in WARPS if tile >= order), default=None)


def launch_options(order: int) -> dict[str, Any]:
    tile = tile_size(order)
    if tile is None:
        raise ValueError(f"The Triton kernels take orders up to {max(WARPS)}, not {order}; use the torch path.")
    # Left to itself, ptxas gives the largest tile 32 registers and spills the rest. ROCm has no such option.
    registers = {} if torch.version.hip else {"maxnreg": 255}
    return {"TILE": tile, "num_warps": WARPS[tile], "enable_fp_fusion": True, **registers}


def _launch(
    compiled: Any, u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, A: Tensor, *rest: Tensor, **flags: bool
) -> None:
    """Run a kernel with one program per batch item, on the tensors' device and its current stream."""
    batch, length = u.shape[:2]
    letters, order = A.shape[-3:-1]
    inputs = increments(u, dt), state, A if readout is None else readout, A
    with torch.cuda.device_of(u):
        compiled[(batch,)](
            *(tensor.contiguous() for tensor in inputs),
            *rest,
            length=length,
            systems=A.shape[:-3].numel(),
            letters=letters,
            order=order,
            outputs=order if readout is None else len(readout),
            identity=int(readout is None),
            **{name: int(flag) for name, flag in flags.items()},
            **launch_options(order),
        )


def rollout(
    u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, A: Tensor, euler: bool
) -> tuple[Tensor, Tensor]:
    """Outputs (B, L, p) and last state (B, r), in one launch. The arguments are those of `reference.rollout`."""
    y = u.new_empty(*u.shape[:2], A.shape[-1] if readout is None else len(readout))
    last = u.new_empty(state.shape)
    _launch(forward_kernel, u, dt, state, readout, A, y, last, euler=euler)
    return y, last


def rollout_backward(
    grad_y: Tensor,
    grad_last: Tensor,
    u: Tensor,
    dt: Tensor,
    state: Tensor,
    readout: Tensor | None,
    A: Tensor,
    euler: bool,
    need_inputs: bool,
    need_matrices: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The gradients of `rollout`, in two launches: one recomputes the states, one goes back over them."""
    batch, length = u.shape[:2]
    states, _ = rollout(u, dt, state, None, A, euler)
    grad_w = u.new_zeros(batch, length, A.shape[-3])
    grad_state = u.new_empty(state.shape)
    grad_readout = u.new_zeros(batch, *((0,) if readout is None else readout.shape))
    grad_A = u.new_zeros(batch // A.shape[:-3].numel() if need_matrices else 1, *A.shape)
    _launch(
        backward_kernel,
        *(u, dt, state, readout, A),
        *(states, grad_y.contiguous(), grad_last.contiguous()),
        *(grad_w, grad_state, grad_readout, grad_A),
        euler=euler,
        need_inputs=need_inputs,
        need_matrices=need_matrices,
    )
    return grad_w, grad_state, grad_readout.sum(0), grad_A.sum(0)
