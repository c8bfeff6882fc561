"""Small problems on which each operator's Triton kernels are compared with its twin.

An operator's problems launch every binary that it has for a tile, and reach every branch in them.
"""

from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sigbilinear.kernels import block_twins, reference
from sigbilinear.kernels.cuda.layouts import Tile

_Normal = Callable[..., Tensor]
_Problems = Iterator[tuple[tuple[Any, ...], dict[str, int]]]  # the operator's arguments, and the kernels' options
_LENGTH = 3
_TWO_CHUNKS = {"chunk": 2}


def _steps(normal: _Normal, runs: int) -> Tensor:
    """(runs, length): short steps, and one each that has length zero, is taken in parts, and needs squaring."""
    dt = normal(runs, _LENGTH).sigmoid() / 16
    dt[-1, 2], dt[0, 1], dt[-1, 0] = 0.0, 4.0, 16.0
    return dt


def _rollout(normal: _Normal, runs: int, order: int, letters: int) -> _Problems:
    u, state, A = normal(runs, _LENGTH, letters - 1), normal(runs, order), normal(letters, order, order)
    A = (A - 0.9 * A.mT) / (order * (2 * letters) ** 0.5)  # nearly skew, so that no run outgrows the others
    yield (u, _steps(normal, runs), state, normal(letters, order), A, False), _TWO_CHUNKS
    yield (u, _steps(normal, runs), state, None, A, True), {}


def _feedback(normal: _Normal, runs: int, order: int, letters: int) -> _Problems:
    given = normal(runs, _LENGTH, 2), (_steps(normal, runs) / 4).clamp(max=1), normal(runs, order)
    system = normal(6, order, order) / order, normal(3, order + 3) / 4, 1, 0.4
    yield (*given, normal(2, order), *system, False), {}
    yield (*given, None, *system, True), {}


def _side_by_side(normal: _Normal, runs: int, order: int, letters: int) -> tuple[Tensor, ...]:
    """u, dt, the state, skew, drive and reset of two blocks, in which each program must find its own."""
    dt = _steps(normal, runs).T.unsqueeze(-1).expand(-1, -1, 2)
    skew, drive = normal(2, letters, order * (order - 1) // 2), normal(2, letters, order)
    reset = torch.zeros(_LENGTH, runs, dtype=torch.bool, device="cpu")
    reset[1, -1] = True
    u = normal(_LENGTH, runs, 2, letters - 1) / letters**0.5
    return u, dt, normal(runs, 2, order), skew / order, drive, reset


def _blocks(normal: _Normal, runs: int, order: int, letters: int) -> _Problems:
    *given, drive, reset = _side_by_side(normal, runs, order, 2)
    yield (*given, normal(2, order).abs() / 4, drive, reset), _TWO_CHUNKS


def _cayley_blocks(normal: _Normal, runs: int, order: int, letters: int) -> _Problems:
    u, *given, drive, reset = _side_by_side(normal, runs, order, letters)
    u[0, 0, :, 0] = u.new_tensor([20.0, -20.0])  # which are clipped
    damping, reading = normal(2, letters, order).abs() / letters, normal(2, letters - 1, order) / order
    yield (u, *given, damping, drive, reading, reset), {}


class Operator(NamedTuple):
    """An operator that has Triton kernels for orders up to `largest`."""

    largest: int
    problems: Callable[..., _Problems]
    twin: Callable[..., tuple[Tensor, ...]]
    twin_backward: Callable[..., tuple[Tensor, ...]]


OPERATORS = {
    "rollout": Operator(64, _rollout, reference.rollout, partial(reference.backward, reference.rollout)),
    "feedback": Operator(64, _feedback, reference.feedback, reference.feedback_backward),
    "blocks": Operator(32, _blocks, block_twins.blocks, block_twins.blocks_backward),
    "cayley_blocks": Operator(32, _cayley_blocks, block_twins.cayley_blocks, block_twins.cayley_blocks_backward),
}


def largest_error(kernels: ModuleType, operator: str, device: torch.device, dtype: torch.dtype, tile: Tile) -> float:
    """The largest difference from the twin in any output or gradient, relative to that one's largest entry.

    The twin runs on the CPU in float64, where TF32 cannot disturb it.
    """
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")

    def moved(item: Any) -> Any:
        if not isinstance(item, Tensor):
            return item
        return item.to(device, dtype if item.is_floating_point() else item.dtype)

    _, problems, twin, twin_backward = OPERATORS[operator]
    pairs: list[tuple[Tensor, Tensor]] = []
    # One run and one letter more than a program takes, and one state fewer, so that every mask matters.
    for problem, options in problems(normal, tile.runs + 1, tile.size - 1, tile.letters + 1):
        values = twin(*problem)
        pairs += zip(kernels.forward(*map(moved, problem), **options), values, strict=True)
        if hasattr(kernels, "backward"):
            seeded = *(normal(*value.shape) for value in values), *problem
            pairs += zip(kernels.backward(*map(moved, seeded), **options), twin_backward(*seeded), strict=True)
    errors = [(ours.cpu() - theirs).abs().max() / theirs.abs().max() for ours, theirs in pairs if theirs.numel()]
    # Unlike Python's max, torch's keeps a NaN.
    return float(torch.stack(errors).max())
