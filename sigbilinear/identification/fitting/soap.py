"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of the gradient's row and column covariances.

The simulation error couples the entries of a system's matrices strongly, which plain Adam cannot see. The matrices
are small, so the rotation costs little beside a rollout.
"""

import torch
from torch import Tensor

from sigbilinear.identification import budget

_MOMENTUM, _MEMORY = 0.95, 0.99
_REFRESH = 20


class Soap:
    """Turns the gradients of one matrix into steps whose entries have size about one or less."""

    def __init__(self, like: Tensor) -> None:
        self._covariances = [like.new_zeros(size, size) for size in like.shape]
        self._bases = [torch.eye(size, dtype=like.dtype) for size in like.shape]
        self._momentum, self._variance = torch.zeros_like(like), torch.zeros_like(like)
        self._count = 0

    def _refresh(self) -> None:
        budget.spend_on_algebra(6 * sum(len(part) ** 3 for part in self._covariances))
        new = [torch.linalg.eigh(part.double()).eigenvectors.to(part.dtype) for part in self._covariances]
        left, right = ((basis.T @ old).square() for basis, old in zip(new, self._bases, strict=True))
        self._variance, self._bases = left @ self._variance @ right.T, new

    def direction(self, gradient: Tensor) -> Tensor:
        self._count += 1
        self._covariances[0].addmm_(gradient, gradient.T, beta=_MEMORY)
        self._covariances[1].addmm_(gradient.T, gradient, beta=_MEMORY)
        if self._count in (2, 5, 10) or self._count % (_REFRESH * (1 + gradient.shape[1] // 128)) == 0:
            self._refresh()
        left, right = self._bases
        self._momentum.lerp_(gradient, 1 - _MOMENTUM)
        self._variance.lerp_((left.T @ gradient @ right).square_(), 1 - _MEMORY)
        correction = (1 - _MEMORY**self._count) ** 0.5 / (1 - _MOMENTUM**self._count)
        step = (left.T @ self._momentum @ right).div_(self._variance.sqrt().add_(1e-12)).mul_(correction)
        return left @ step.clamp_(-2, 2) @ right.T
