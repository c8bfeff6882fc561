"""The dense rollout on CUDA tensors: the Triton kernels where they are shown to work, the torch twin otherwise.

Shapes: `u` (B, L, m), `dt` (B, L), `state` (B, r), `readout` (p, r) or None for the identity, `A` (m+1, r, r).
"""

import functools
import importlib
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from sigbilinear.kernels import reference

# The largest error that the self-check accepts, relative to the largest entry of each result.
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-10}

# A device, a dtype and a tile size, which together determine the compiled code.
_Variant = tuple[torch.device, torch.dtype, int]
_trusted: dict[_Variant, bool] = {}


def rollout(
    u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, A: Tensor, euler: bool
) -> tuple[Tensor, Tensor]:
    """y_k = readout x_k, (B, L, p), and x_L, (B, r).

    Here x_k = exp(M_k) x_{k−1}, or x_{k−1} + M_k x_{k−1} with `euler`; M_k = Σ_i w_ki A_i and w_k = (dt_k, dt_k·u_k).
    """
    problem = u, dt, state, readout, A, euler
    return _run(u, A, lambda kernels: kernels.rollout(*problem), lambda: reference.rollout(*problem))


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
    """The gradients of `rollout` in w (B, L, m+1), the state, the readout (shape (0,) if there is none) and A.

    The first may be zero unless `need_inputs`, and the last unless `need_matrices`.
    """
    problem = grad_y, grad_last, u, dt, state, readout, A, euler
    return _run(
        u,
        A,
        lambda kernels: kernels.rollout_backward(*problem, need_inputs, need_matrices),
        lambda: reference.backward(reference.rollout, *problem),
    )


def uses_triton(device: torch.device, dtype: torch.dtype, order: int) -> bool:
    """Whether systems of this order run on the Triton kernels. The first call for a variant compiles and checks it."""
    kernels = _kernels()
    tile = None if kernels is None else kernels.tile_size(order)
    if kernels is None or tile is None:
        return False
    variant = device, dtype, tile
    if variant not in _trusted:
        try:
            # A new thread has none of the caller's dispatch modes, under which `torch.func` fails. A compiled graph
            # makes its first call under one.
            with ThreadPoolExecutor(1) as pool:
                error = pool.submit(_self_check_error, kernels, *variant).result()
        except torch.OutOfMemoryError:
            raise  # A full device says nothing about the kernels.
        except Exception as failure:
            _distrust(variant, f"could not be compiled or launched ({failure!r})")
        else:
            if error <= TOLERANCE[dtype]:
                _trusted[variant] = True
            else:
                _distrust(variant, f"differ from the torch path by {error:.1e} on a test problem")
    return _trusted[variant]


def _run(u: Tensor, A: Tensor, fused: Callable[[ModuleType], Any], twin: Callable[[], Any]) -> Any:
    """`fused(kernels)` if the kernels can serve this call, and `twin()` if not."""
    order = A.shape[-1]
    # Autocast would run the twin's matrix exponential in half precision, where it gives NaN.
    with torch.autocast(u.device.type, enabled=False):
        if 0 in u.shape[:2] or not uses_triton(u.device, u.dtype, order) or (kernels := _kernels()) is None:
            return twin()
        try:
            return fused(kernels)
        except torch.OutOfMemoryError:
            raise
        except Exception as failure:
            # If the arguments are at fault, the twin raises too and the kernels stay in use.
            result = twin()
            _distrust((u.device, u.dtype, kernels.tile_size(order)), f"could not be launched ({failure!r})")
            return result


@functools.cache
def _kernels() -> ModuleType | None:
    """The module of Triton kernels, or None, with a warning, where it cannot be imported."""
    try:
        return importlib.import_module("sigbilinear.kernels.cuda.rollout_kernels")
    except Exception as failure:
        warnings.warn(
            f"Triton could not be loaded ({failure!r}), so bilinear systems on CUDA use the torch path, which launches "
            "kernels step by step. Install the version of triton that your torch requires to get the fused kernels.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None


def _distrust(variant: _Variant, reason: str) -> None:
    device, dtype, tile = variant
    _trusted[variant] = False
    warnings.warn(
        f"The Triton kernels for {dtype} and tiles of {tile} states on {device} {reason}. Such systems use the torch "
        "path from now on, which launches kernels step by step.",
        RuntimeWarning,
        stacklevel=2,
    )


def _self_check_error(kernels: ModuleType, device: torch.device, dtype: torch.dtype, tile: int) -> float:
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
    errors = []
    for readout, euler in ((normal(9, order), False), (None, True)):
        problem = u, dt, state, readout, A, euler
        values = reference.rollout(*problem)
        seeded: tuple[Any, ...] = (*(normal(*value.shape) for value in values), *problem)
        expected = *values, *reference.backward(reference.rollout, *seeded)
        actual = *kernels.rollout(*moved(problem)), *kernels.rollout_backward(*moved(seeded), True, True)
        for ours, theirs in zip(actual, expected, strict=True):
            if theirs.numel():
                errors.append((ours.cpu() - theirs).abs().max() / theirs.abs().max())
    # Unlike Python's max, torch's keeps a NaN.
    return float(torch.stack(errors).max())
