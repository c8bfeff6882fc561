"""One step of a few runs, on the tensors' own memory. A control loop cannot afford the time that packing them takes."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sigbilinear.kernels.cpu.jit import summing_kernel
from sigbilinear.kernels.cpu.rollout.series import MAX_SUBSTEPS, TAIL_AGAINST_CHANGE
from sigbilinear.kernels.cpu.simd import pointer, pointer_at, skip
from sigbilinear.kernels.cpu.taylor import MAX_TERMS, SUBSTEP_NORM

# For each dtype, an array that tells the kernel its type and holds its rounding.
_ROUNDING = {
    dtype: torch.tensor([torch.finfo(dtype).eps], dtype=dtype, device="cpu").numpy()
    for dtype in (torch.float32, torch.float64)
}


@summing_kernel
def _step(addresses: Any, sizes: Any, dt: float, euler: bool, rounding: np.ndarray) -> bool:
    runs, inputs, outputs, order = sizes
    like = pointer(rounding)
    A, C, limits = pointer_at(addresses[0], like), pointer_at(addresses[1], like), pointer_at(addresses[2], like)
    scratch = np.empty((order + 3, order), rounding.dtype)
    M, flat, term, product, change = scratch[:order], scratch[:order].reshape(-1), scratch[-3], scratch[-2], scratch[-1]
    zero = rounding[0] - rounding[0]  # sums that start from it keep the tensors' precision
    for run in range(runs):
        u, before = (
            skip(pointer_at(addresses[3], like), run * inputs),
            skip(pointer_at(addresses[4], like), run * order),
        )
        y, x = skip(pointer_at(addresses[5], like), run * outputs), skip(pointer_at(addresses[6], like), run * order)
        for e in range(len(flat)):
            flat[e] = A[e]
        for a in range(inputs):
            value, letter = u[a], skip(A, (a + 1) * len(flat))
            if addresses[2] and not limits[a] <= value <= limits[inputs + a]:
                return False
            for e in range(len(flat)):
                flat[e] += value * letter[e]
        square = zero
        for e in range(len(flat)):
            square += flat[e] * flat[e]
        norm = dt * math.sqrt(square)
        if not norm <= (np.finfo(np.float32).max if euler else SUBSTEP_NORM * MAX_SUBSTEPS):
            return False
        substeps = 1 if euler else max(1, math.ceil(norm / SUBSTEP_NORM))
        for i in range(order):
            x[i] = before[i]
        for _ in range(substeps):
            allowed = zero
            for i in range(order):
                term[i], change[i] = x[i], 0
                allowed += rounding[0] * abs(x[i])
            for j in range(1, 2 if euler else MAX_TERMS + 1):
                for i in range(order):
                    total = zero
                    for k in range(order):
                        total += M[i, k] * term[k]
                    product[i] = total * (dt / (substeps * j))
                tail = zero
                for i in range(order):
                    term[i], change[i] = product[i], change[i] + product[i]
                    tail += abs(product[i])
                if j == 1:
                    allowed = min(allowed, TAIL_AGAINST_CHANGE * rounding[0] * tail)
                if not tail * norm / (substeps * (j + 1)) > allowed:
                    break
            for i in range(order):
                x[i] += change[i]
        for o in range(outputs):
            total = zero
            for i in range(order):
                total += C[o * order + i] * x[i]
            y[o] = total
    return True


def step(
    u: Tensor, state: Tensor, A: Tensor, C: Tensor, limits: Tensor | None, dt: float, euler: bool
) -> tuple[Tensor, Tensor] | None:
    """The output and the new state, or None for a step that is stiff, not finite, or outside `limits` (2, m).

    The caller vouches that the tensors are contiguous, on the CPU, of one dtype and of shapes that fit.
    """
    outputs, order = C.shape
    y, after = state.new_empty(*state.shape[:-1], outputs), torch.empty_like(state)
    system = A.data_ptr(), C.data_ptr(), 0 if limits is None else limits.data_ptr()
    addresses = *system, u.data_ptr(), state.data_ptr(), y.data_ptr(), after.data_ptr()
    sizes = state.numel() // order, u.shape[-1], outputs, order
    return (y, after) if _step(addresses, sizes, dt, euler, _ROUNDING[u.dtype]) else None
