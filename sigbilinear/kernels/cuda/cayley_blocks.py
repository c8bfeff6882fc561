"""The operator `cayley_blocks` on the Triton kernels. The arguments are those of its twin."""

from typing import Any

import torch
from torch import Tensor

from sigbilinear.kernels.cuda.device.cayley import cayley_backward_kernel, cayley_kernel
from sigbilinear.kernels.cuda.layouts import marks, tile_for


def _upper_entries(state: Tensor) -> Tensor:
    return torch.triu_indices(state.shape[2], state.shape[2], 1, device=state.device)


def _arguments(
    u: Tensor, dt: Tensor, state: Tensor, skew: Tensor, damping: Tensor, drive: Tensor, reading: Tensor, reset: Any
) -> tuple[tuple[Tensor, ...], dict[str, int]]:
    """The tensors and the numbers that both kernels take."""
    (length, runs, blocks, inputs), order = u.shape, state.shape[2]
    size = tile_for(order).size
    row, column = _upper_entries(state)
    tables = skew.new_zeros(blocks, 1 + inputs, size + 3, size)
    tables[:, :, row, column] = skew
    tables[:, :, column, row] = -skew
    tables[:, :, size, :order] = damping
    tables[:, :, size + 1, :order] = drive
    tables[:, 1:, size + 2, :order] = reading
    numbers = {"length": length, "runs": runs, "inputs": inputs, "order": order, "resetting": reset is not None}
    return (u.contiguous(), dt.contiguous(), state, tables, marks(reset, u)), numbers


def _states(given: tuple[Tensor, ...], numbers: dict[str, int]) -> Tensor:
    state = given[2]
    runs, blocks, order = state.shape
    tile = tile_for(order)
    y = state.new_empty(numbers["length"], *state.shape)
    tile.launch(cayley_kernel, (tile.count(runs), 1, blocks), *given, y, **numbers)
    return y


def forward(*problem: Any) -> tuple[Tensor, ...]:
    y = _states(*_arguments(*problem))
    return y, y[-1].clone()


def backward(grad_y: Tensor, grad_last: Tensor, *problem: Any) -> tuple[Tensor, ...]:
    given, numbers = _arguments(*problem)
    u, dt, state = problem[:3]
    (runs, blocks, order), letters = state.shape, 1 + u.shape[3]
    tile = tile_for(order)
    tiles, groups = tile.count(runs), tile.groups(letters)
    grad_u, grad_dt, grad_state = (like.new_empty(like.shape) for like in (u, dt, state))
    by_skew = u.new_empty(blocks, tiles, groups * tile.letters, tile.size, tile.size)
    by_vectors = u.new_empty(blocks, tiles, groups, 3, tile.letters, tile.size)
    written = grad_u, grad_dt, grad_state, by_skew, by_vectors
    given = *given, _states(given, numbers), grad_y, grad_last
    tile.launch(cayley_backward_kernel, (tiles, groups, blocks), *given, *written, **numbers)

    row, column = _upper_entries(state)
    by_damping, by_drive, by_reading = by_vectors.sum(1).movedim(2, 0).flatten(2, 3)[:, :, :letters, :order]
    return (
        grad_u,
        grad_dt,
        grad_state,
        by_skew.sum(1)[:, :letters, row, column],
        by_damping,
        by_drive,
        by_reading[:, 1:],
    )
