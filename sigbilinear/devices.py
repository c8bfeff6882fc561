"""What differs between devices. Apple's GPUs have no float64, so their work in that type is done on the CPU."""

import torch
from torch import Tensor

_WITHOUT_FLOAT64 = ("mps",)


def for_float64(device: torch.device) -> torch.device:
    """The device itself if it has float64, and otherwise the CPU."""
    return torch.device("cpu") if device.type in _WITHOUT_FLOAT64 else device


def to(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`tensor.to(device, dtype)`, in an order that never puts float64 on a device without it."""
    if tensor.device == device:
        return tensor.to(dtype)
    return tensor.to(device).to(dtype) if dtype == torch.float64 else tensor.to(dtype).to(device)


def like(tensor: Tensor, other: Tensor) -> Tensor:
    return to(tensor, other.device, other.dtype)


def float64(tensor: Tensor) -> Tensor:
    """The tensor in float64, on its own device if it can be."""
    return to(tensor, for_float64(tensor.device), torch.float64)


def on_cpu(tensor: Tensor) -> Tensor:
    """Its values in float64 on the CPU, contiguous and without gradients."""
    return tensor.detach().cpu().double().contiguous()


def is_capturing(device: torch.device) -> bool:
    """Whether work on this device is being recorded in a CUDA graph, during which the host cannot read from it."""
    try:
        return device.type == "cuda" and torch.cuda.is_current_stream_capturing()
    except RuntimeError:  # a build of torch without CUDA
        return False


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin (U, S, Vᵀ). CUDA's default, Jacobi's method, is too coarse for a rank that is read off at rounding."""
    return torch.linalg.svd(matrix, full_matrices=False, driver="gesvd" if matrix.device.type == "cuda" else None)
