"""Whether the Triton kernels may be used: they are checked against the twins on first use, and dropped if they fail."""

import functools
import importlib
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from sigbilinear.kernels.cuda import self_check
from sigbilinear.kernels.cuda.layouts import TILES, Tile, tile_for

# The largest error that the self-check accepts, relative to the largest entry of each result.
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-10}


class Variant(NamedTuple):
    """What determines the compiled code. So the binaries that are checked are those that run every later problem."""

    operator: str
    device: torch.device
    dtype: torch.dtype
    tile: Tile


_trusted: dict[Variant, bool] = {}


def uses_triton(device: torch.device, dtype: torch.dtype, order: int, feedback: bool = False) -> bool:
    """Whether systems of this order run on the Triton kernels. The first call for a variant compiles and checks it."""
    return is_trusted("feedback" if feedback else "rollout", device, dtype, order)


def variants(device: torch.device, dtype: torch.dtype) -> list[Variant]:
    """All that can be launched."""
    operators = self_check.OPERATORS.items()
    return [
        Variant(name, device, dtype, tile) for name, each in operators for tile in TILES if tile.size <= each.largest
    ]


def checked_error(variant: Variant) -> float:
    """Compile a variant's kernels, run them on small problems, and give their largest difference from the twin."""
    # A new thread has none of the caller's dispatch modes, under which `torch.func` fails. A compiled graph makes its
    # first call under one.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(self_check.largest_error, _kernels(variant.operator), *variant).result()


def fused_or_twin(
    operator: str,
    dt: Tensor,
    order: int,
    fused: Callable[[ModuleType], tuple[Tensor, ...]],
    twin: Callable[[], tuple[Tensor, ...]],
) -> tuple[Tensor, ...]:
    """`fused(kernels)` if an operator's kernels can serve these steps of a system of this order, or else `twin()`."""
    # Autocast would run the twin's matrix exponential in half precision, where it gives NaN.
    with torch.autocast(dt.device.type, enabled=False):
        if dt.numel() == 0 or not is_trusted(operator, dt.device, dt.dtype, order):
            return twin()
        try:
            return tuple(map(_as_promised, fused(_kernels(operator))))
        except torch.OutOfMemoryError:
            raise
        except Exception as failure:
            # If the arguments are at fault, the twin raises too and the kernels stay in use.
            result = twin()
            _distrust(Variant(operator, dt.device, dt.dtype, tile_for(order)), f"could not be launched ({failure!r})")
            return result


def _as_promised(result: Tensor) -> Tensor:
    """Autograd and the compiler are told that an operator's results are contiguous, and no views."""
    if result.is_contiguous() and result._base is None and result.storage_offset() == 0:
        return result
    return result.clone(memory_format=torch.contiguous_format)


def is_trusted(operator: str, device: torch.device, dtype: torch.dtype, order: int) -> bool:
    if order > self_check.OPERATORS[operator].largest or not _has_triton():
        return False
    variant = Variant(operator, device, dtype, tile_for(order))
    if variant not in _trusted:
        try:
            error = checked_error(variant)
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


def _kernels(operator: str) -> ModuleType:
    """The module with an operator's `forward` and `backward`."""
    return importlib.import_module(f"sigbilinear.kernels.cuda.{operator}")


@functools.cache
def _has_triton() -> bool:
    try:
        importlib.import_module("triton")
    except Exception as failure:
        warnings.warn(
            f"Triton could not be loaded ({failure!r}), so bilinear systems on CUDA use the torch path, which launches "
            "many small kernels. Install the version of triton that your torch requires to get the fused kernels.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


def _distrust(variant: Variant, reason: str) -> None:
    _trusted[variant] = False
    warnings.warn(
        f"The Triton kernels for {variant.operator}, {variant.dtype} and tiles of {variant.tile.size} states on "
        f"{variant.device} {reason}. Such systems use the torch path from now on, which launches many small kernels.",
        RuntimeWarning,
        stacklevel=2,
    )
