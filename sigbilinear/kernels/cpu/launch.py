"""What the CPU kernels' launchers share: arrays in one layout, scratch memory, and long backward passes in pieces."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sigbilinear.kernels.cpu.processor import CACHE_LINE, lane_count

_HISTORY_BYTES = 2**23  # states that one thread keeps for a backward pass

Gradients = tuple[Tensor, Tensor, Tensor, Tensor]


def array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def stream(tensor: Tensor, unit_axis: int | None = None) -> np.ndarray:
    """A tensor as the kernels read it: contiguous, (B, L, channels), with broadcast runs or steps cut to length one."""
    values = tensor.numpy(force=True)
    if unit_axis is not None:
        values = values[:, None] if unit_axis == 1 else values[:, :, None]
    return np.ascontiguousarray(values[: None if values.strides[0] else 1, : None if values.strides[1] else 1])


def kernel_data(u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, padding: int = 0) -> tuple:
    """(u, dt, state, C) as the kernels take them. C is flat, with `padding` zeros after each row, or empty."""
    inputs = array(u)
    C = np.zeros((0, 0), inputs.dtype) if readout is None else array(readout)
    if padding:
        C = np.concatenate([C, np.zeros((len(C), padding), C.dtype)], axis=1)
    return inputs, stream(dt, 2), stream(state, 1), C.reshape(-1)


def gradient_data(grad_y: Tensor, grad_last: Tensor, letters: int) -> tuple:
    """The incoming gradients, and room for those of the increments and the starting state."""
    y, (batch, length, _) = stream(grad_y), grad_y.shape
    grad_w, grad_state = np.zeros((batch, length, letters), y.dtype), np.zeros((batch, 1, grad_last.shape[1]), y.dtype)
    return y, stream(grad_last, 1), grad_w, grad_state


def empty_results(u: np.ndarray, order: int, readout: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
    """Room for (y, last). NumPy asks for huge pages, so a large output costs far fewer page faults than torch's."""
    outputs = order if readout is None else readout.shape[0]
    return np.empty((*u.shape[:2], outputs), u.dtype), np.empty((len(u), 1, order), u.dtype)


def tensor(values: np.ndarray) -> Tensor:
    # An empty array's strides are not the ones that torch gives a contiguous tensor.
    result = torch.from_numpy(values)
    return result if values.size else result.new_empty(values.shape)


def states(values: np.ndarray) -> Tensor:
    """States that a kernel wrote as (B, 1, n), as a tensor (B, n)."""
    return tensor(values.reshape(len(values), values.shape[2]))


def scratch(dtype: Any, *sizes: int) -> tuple[np.ndarray, ...]:
    """Zeroed flat arrays of so many vectors each, aligned to cache lines."""
    lanes = lane_count(np.dtype(dtype).itemsize)
    memory = np.zeros((sum(sizes) + len(sizes) + 2) * lanes, dtype)
    at = -memory.ctypes.data % CACHE_LINE // memory.itemsize
    arrays = []
    for size in sizes:
        arrays.append(memory[at : at + size * lanes])
        at += (size + size % 2) * lanes
    return tuple(arrays)


def room(dtype: np.dtype, sizes: tuple[int, ...], workers: int = 1) -> tuple[np.ndarray, tuple[int, ...]]:
    """As `scratch`, with a row for each worker, which `simd.carved` divides in the kernel.

    Dividing it here would take longer than a short call's work.
    """
    return np.zeros((workers, sum(sizes) * lane_count(dtype.itemsize) + CACHE_LINE), dtype), sizes


def summed(parts: list[np.ndarray], width: int) -> np.ndarray:
    """The sum of the workers' partial sums, and over the lanes where those are runs."""
    total = np.sum(parts, axis=0) if len(parts) > 1 else parts[0].copy()
    return total if width == 1 else np.einsum("ij->i", total.reshape(-1, width))


def history_steps(kept: int, length: int, itemsize: int) -> int:
    """Of so many steps, those whose history, of `kept` vectors each, fits a fixed budget."""
    return max(int(length**0.5), 1, _HISTORY_BYTES // (max(kept, 1) * lane_count(itemsize) * itemsize))


def backward_in_pieces(
    forward: Callable[..., tuple[Tensor, Tensor]],
    backward: Callable[..., Gradients],
    steps: int,
    grad_y: Tensor,
    grad_last: Tensor,
    u: Tensor,
    dt: Tensor,
    state: Tensor,
) -> Gradients:
    """Call `backward(grad_y, grad_last, u, dt, state)` on stretches of so many `steps`, from the last to the first.

    `forward(u, dt, state)` gives the state at the start of each stretch.
    """
    if u.shape[1] <= steps:
        return backward(grad_y, grad_last, u, dt, state)
    pieces = list(zip(grad_y.split(steps, 1), u.split(steps, 1), dt.split(steps, 1), strict=True))
    starts = [state]
    for _, u_piece, dt_piece in pieces[:-1]:
        starts.append(forward(u_piece, dt_piece, starts[-1])[1])
    grads_w, sums = [], None
    for grad_piece, u_piece, dt_piece in reversed(pieces):
        grad_w, grad_last, grad_C, grad_A = backward(grad_piece, grad_last, u_piece, dt_piece, starts.pop())
        grads_w.append(grad_w)
        sums = (grad_C, grad_A) if sums is None else (sums[0] + grad_C, sums[1] + grad_A)
    assert sums is not None
    return torch.cat(grads_w[::-1], dim=1), grad_last, *sums
