"""Adam, with steps measured in units that suit each parameter."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from sigbilinear import devices

_MOMENTUM, _MEMORY = 0.9, 0.99
_EPSILON = 1e-8
ERRORS_PER_STEP = 10  # so that at lr = 0.01 a step moves the predictions by a tenth of their error at most


class ScaledAdam(torch.optim.Optimizer):
    """With m and v the running means of the gradient g and of its square, a step is −lr · scale · m / √v.

    A parameter C (p, n) with a whitening W (n, n) moves as Θ = C W⁻¹ would, and the step is folded back into C at once:
    g is replaced by g Wᵀ, and the step is multiplied by W. One v then serves a whole row, so that a direction that
    holds only rounding noise is not amplified. Scales and whitenings are optimiser state, and are in its checkpoints.
    """

    def __init__(self, parameters: Iterable[nn.Parameter], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def precondition(self, parameter: Tensor, scale: Tensor, whitening: Tensor | None = None) -> None:
        self.state[parameter]["scale"] = devices.like(scale, parameter)
        if whitening is not None:
            self.state[parameter]["whitening"] = devices.like(whitening, parameter)

    def follow_error(self, readout: Tensor, error: Tensor) -> None:
        """Let a whitened readout's steps shrink with a batch's RMS error (p, 1), which is NaN if none was measured.

        Steps then suit any units, and their noise falls as the fit improves. They never outgrow the first ones.
        """
        state = self.state.get(readout, {})
        if "whitening" in state:
            scale = state["scale"]
            wanted = torch.minimum(ERRORS_PER_STEP * devices.like(error, scale), state.setdefault("first_scale", scale))
            state["scale"] = torch.where(wanted.isnan(), scale, scale.lerp(wanted, 1 - _MOMENTUM))

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    with torch.autocast(parameter.device.type, enabled=False):
                        parameter.sub_(_direction(parameter.grad, self.state[parameter]), alpha=group["lr"])
        return loss


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    W = state.get("whitening")
    g = gradient if W is None else gradient @ W.T
    square = g.abs().square() if W is None else g.square().sum(-1, keepdim=True)
    if "step" not in state:
        state.update(step=0, mean=torch.zeros_like(g), square=torch.zeros_like(square))
    state["step"] += 1
    m = state["mean"].lerp_(g, 1 - _MOMENTUM) / (1 - _MOMENTUM ** state["step"])
    # A whole row's square needs little averaging, and a long memory of early gradients would slow the approach.
    memory = _MEMORY if W is None else _MOMENTUM
    v = state["square"].lerp_(square, 1 - memory) / (1 - memory ** state["step"])
    if "scale" not in state:
        return m / (v.sqrt() + _EPSILON)
    # These gradients are in the user's units, in which Adam's usual epsilon may be large.
    direction = state["scale"] * (m / (v.sqrt() + torch.finfo(v.dtype).tiny ** 0.5))
    return direction if W is None else direction @ W
