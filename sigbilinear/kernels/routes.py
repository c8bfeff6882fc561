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


def on_paths(name: str, backend: str) -> Callable[..., Tensor]:
    """The same for the operators of `path_ops`."""
    if is_exporting_to_onnx():
        return getattr(portable, name)
    return getattr(path_ops if backend == "auto" else path_twins, name)
