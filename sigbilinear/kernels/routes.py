"""Which implementation of an operator a module calls."""

import sys
from collections.abc import Callable

import torch
from torch import Tensor

from sigbilinear.kernels import block_twins, ops, path_ops, path_twins, portable, reference


def is_exporting_to_onnx() -> bool:
    return torch.compiler.is_exporting() and "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def recurrence(name: str, backend: str) -> Callable[..., tuple[Tensor, Tensor]]:
    """The operator for the back end "auto", and otherwise its twin. ONNX gets standard operators from any."""
    if is_exporting_to_onnx():
        return getattr(portable, name)
    return getattr(ops if backend == "auto" else block_twins if name.endswith("blocks") else reference, name)


def path_signature(backend: str) -> Callable[..., Tensor]:
    if is_exporting_to_onnx():
        return portable.path_signature
    return path_ops.path_signature if backend == "auto" else path_twins.path_signature


def signature_logarithm(backend: str) -> Callable[..., Tensor]:
    """An export gets the twin. It has no loop over time, and its tables could not be added to a program afterwards."""
    is_own = backend == "auto" and not torch.compiler.is_exporting()
    return path_ops.signature_logarithm if is_own else path_twins.signature_logarithm
