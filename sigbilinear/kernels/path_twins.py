"""The plain torch twins of the operators on paths. A path is (B, L, C), and its signatures lack the constant 1."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.kernels import lyndon, reference
from sigbilinear.kernels.logarithm import signature_logarithm, word_count


def of_path(
    recurrence: Callable[..., tuple[Tensor, Tensor]],
    path: Tensor,
    initial: Tensor | None,
    depth: int,
    stream: bool,
    lyndon_top: bool,
) -> Tensor:
    """initial ⊗ the path's signature, by this `signature_of_increments`: (B, n), or with `stream` (B, L − 1, n).

    With `lyndon_top`, the top level has only its Lyndon words, and there is no `initial`.
    """
    channels = int(path.shape[2])
    size = word_count(channels, depth)
    state = pad(path.new_zeros(path.shape[0], size) if initial is None else initial, (1, 0), value=1.0)
    y, last = recurrence(path[:, 1:] - path[:, :-1], state, None if stream else path.new_zeros(0, 1 + size), depth)
    result = (y if stream else last)[..., 1:]
    if not lyndon_top:
        return result.clone(memory_format=torch.contiguous_format)
    lower, top = result.split([size - channels**depth, channels**depth], dim=-1)
    kept = torch.from_numpy(lyndon.numbers(channels, depth)).to(path.device)
    return torch.cat([lower, top.index_select(-1, kept)], dim=-1)


def path_signature(*arguments: Any) -> Tensor:
    return of_path(reference.signature_of_increments, *arguments)


def path_signature_backward(grad: Tensor, path: Tensor, initial: Tensor | None, *options: Any) -> tuple[Tensor, ...]:
    """The gradients in the path and in `initial`. Without that, the second is (B, 0)."""

    def of_tensors(path: Tensor, given: Tensor) -> tuple[Tensor]:
        return (path_signature(path, None if initial is None else given, *options),)

    return reference.vector_jacobian(of_tensors, (grad,), path, path[:, 0, :0] if initial is None else initial)


def signature_logarithm_backward(grad: Tensor, signatures: Tensor, *options: Any) -> Tensor:
    return reference.vector_jacobian(lambda x: (signature_logarithm(x, *options),), (grad,), signatures)[0]
