"""Submodules that torch's tools have altered: pruned, parametrised, hooked, quantised or given another `forward`.

Our kernels read a submodule's weights without calling it. That is right only while calling it would do nothing else.
"""

from collections.abc import Callable
from itertools import chain

import torch
from torch import Tensor, nn
from torch.nn.functional import linear
from torch.nn.modules.module import _has_any_global_hook
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

LINEAR_FORWARD = nn.Linear.forward  # taken now, so that a later patch of the class is noticed
_WEIGHT_HOOKS = BasePruningMethod, SpectralNorm, WeightNorm


def only_runs(module: nn.Module, forward: Callable) -> bool:
    """Whether a call of the module runs this `forward` and nothing else."""
    if type(module).forward is not forward or "forward" in module.__dict__:
        return False
    if module._forward_hooks or module._forward_pre_hooks or module._backward_hooks or module._backward_pre_hooks:
        return False
    return not _has_any_global_hook()


def refresh_weights(module: nn.Module) -> None:
    """Compute the module's pruned or normalised weights anew. Torch does so only when the module is called."""
    for hook in module._forward_pre_hooks.values():
        if isinstance(hook, _WEIGHT_HOOKS):
            hook(module, ())


def stored_tensor(module: nn.Module, name: str) -> Tensor | None:
    """One with the module's present dtype and device, which its weight of this name lacks if it was pruned and cast.

    It is None for a quantised layer, which has a method in the place of its weight.
    """
    tensor = module._parameters.get(name)
    if tensor is None:
        tensor = next(module.parameters(), None)
    if tensor is None:  # the replicas of nn.DataParallel list no parameters
        tensor = getattr(module, name, None)
    return tensor if isinstance(tensor, Tensor) else None


def in_precision_of(x: Tensor, layer: nn.Linear) -> Tensor:
    """layer(x), computed in the dtype of x."""
    stored = stored_tensor(layer, "weight")
    if stored is None or stored.dtype == x.dtype:
        return layer(x)
    if only_runs(layer, LINEAR_FORWARD):
        bias = None if layer.bias is None else layer.bias.to(x.dtype)
        return linear(x, layer.weight.to(x.dtype), bias)
    tensors = chain(layer.named_parameters(), layer.named_buffers())
    cast = {name: tensor.to(x.dtype) for name, tensor in tensors if tensor.is_floating_point()}
    return torch.func.functional_call(layer, cast, (x,))
