"""Whether the Triton kernels may be used: they are checked against the twins on first use, and dropped if they fail."""

import functools
import importlib
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from sigbilinear.kernels import block_twins, reference
from sigbilinear.kernels.cuda import blocks

# The largest error that the self-check accepts, relative to the largest entry of each result.
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-10}

# A device, a dtype, a tile size and whether it is for feedback systems, which together determine the compiled code.
_Variant = tuple[torch.device, torch.dtype, int, bool]
_trusted: dict[_Variant, bool] = {}


def uses_triton(device: torch.device, dtype: torch.dtype, order: int, feedback: bool = False) -> bool:
    """Whether systems of this order run on the Triton kernels. The first call for a variant compiles and checks it."""
    kernels = _kernels()
    tile = None if kernels is None else kernels.tile_size(order)
    if kernels is None or tile is None:
        return False
    variant = device, dtype, tile, feedback
    if variant not in _trusted:
        try:
            # A new thread has none of the caller's dispatch modes, under which `torch.func` fails. A compiled graph
            # makes its first call under one.
            with ThreadPoolExecutor(1) as pool:
                error = pool.submit(_self_check_error, kernels, *variant).result()
        except torch.OutOfMemoryError:
            raise  # A full device says nothing about the kernels.
        except Exception as failure:
            _distrust(variant, f"could not be compiled or launched, which needs a C compiler ({failure!r})")
        else:
            if error <= TOLERANCE[dtype]:
                _trusted[variant] = True
            else:
                _distrust(variant, f"differ from the torch path by {error:.1e} on a test problem")
    return _trusted[variant]


def fused_or_twin(
    dt: Tensor, order: int, fused: Callable[[ModuleType], Any], twin: Callable[[], Any], feedback: bool = False
) -> Any:
    """`fused(kernels)` if the kernels can serve these steps of a system of this order, and `twin()` if not."""
    # Autocast would run the twin's matrix exponential in half precision, where it gives NaN.
    with torch.autocast(dt.device.type, enabled=False):
        if dt.numel() == 0 or not uses_triton(dt.device, dt.dtype, order, feedback) or (kernels := _kernels()) is None:
            return twin()
        try:
            return fused(kernels)
        except torch.OutOfMemoryError:
            raise
        except Exception as failure:
            # If the arguments are at fault, the twin raises too and the kernels stay in use.
            result = twin()
            _distrust((dt.device, dt.dtype, kernels.tile_size(order), feedback), f"could not be launched ({failure!r})")
            return result


def fused_feedback(*problem: Any) -> tuple[Tensor, Tensor]:
    return importlib.import_module("sigbilinear.kernels.cuda.feedback").feedback(*problem)


@functools.cache
def _kernels() -> ModuleType | None:
    """The module of Triton kernels, or None, with a warning, where it cannot be imported."""
    try:
        return importlib.import_module("sigbilinear.kernels.cuda.rollout")
    except Exception as failure:
        warnings.warn(
            f"Triton could not be loaded ({failure!r}), so bilinear systems on CUDA use the torch path, which launches "
            "kernels step by step. Install the version of triton that your torch requires to get the fused kernels.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None


def _distrust(variant: _Variant, reason: str) -> None:
    device, dtype, tile, feedback = variant
    _trusted[variant] = False
    warnings.warn(
        f"The Triton kernels for {'feedback, ' if feedback else ''}{dtype} and tiles of {tile} states on {device} "
        f"{reason}. Such systems use the torch path from now on, which launches kernels step by step.",
        RuntimeWarning,
        stacklevel=2,
    )


def _self_check_error(
    kernels: ModuleType, device: torch.device, dtype: torch.dtype, tile: int, feedback: bool
) -> float:
    """The largest relative difference between the kernels and the twin on problems that reach every branch.

    The twin runs on the CPU in float64, where TF32 cannot disturb it.
    """
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")

    def moved(arguments: tuple[Any, ...]) -> list[Any]:
        return [item.to(device, dtype) if isinstance(item, Tensor) else item for item in arguments]

    # One state short of the tile, so that every warp has work and the masks matter.
    order = tile - 1
    u, state, A = normal(2, 3, 2), normal(2, order), normal(3, order, order) / order
    # Steps of 4 are long enough for scaling and squaring.
    dt = u.new_tensor([[0.01, 4.0, 0.3], [0.3, 0.0, 0.1]])
    pairs: list[tuple[Tensor, Tensor]] = []
    if feedback:
        for readout, euler in ((normal(9, order), False), (None, True)):
            closed = u, dt / 4, state, readout, normal(6, order, order) / order, normal(3, order + 3) / 4, 1, 0.4, euler
            pairs += zip(fused_feedback(*moved(closed)), reference.feedback(*closed), strict=True)
        return _largest_error(pairs)
    for readout, euler in ((normal(9, order), False), (None, True)):
        problem = u, dt, state, readout, A, euler
        values = reference.rollout(*problem)
        seeded: tuple[Any, ...] = (*(normal(*value.shape) for value in values), *problem)
        expected = *values, *reference.backward(reference.rollout, *seeded)
        actual = *kernels.rollout(*moved(problem)), *kernels.rollout_backward(*moved(seeded), True, True)
        pairs += zip(actual, expected, strict=True)
    # Two runs of two blocks, in which each program must find its own system.
    n = order - 1
    system = normal(2, 2, n * (n - 1) // 2) / order, normal(2, n).abs() / 4, normal(2, 2, n) / order
    side_by_side = normal(2, 2, 2, 1), dt[:, :2, None].expand(2, 2, 2), normal(2, 2, n), *system
    values = block_twins.blocks(*side_by_side)
    seeded = (*(normal(*value.shape) for value in values), *side_by_side)
    actual = *blocks.forward(kernels, *moved(side_by_side)), *blocks.backward(kernels, *moved(seeded))
    pairs += zip(actual, (*values, *block_twins.blocks_backward(*seeded)), strict=True)
    return _largest_error(pairs)


def _largest_error(pairs: list[tuple[Tensor, Tensor]]) -> float:
    errors = [(ours.cpu() - theirs).abs().max() / theirs.abs().max() for ours, theirs in pairs if theirs.numel()]
    # Unlike Python's max, torch's keeps a NaN.
    return float(torch.stack(errors).max())
