"""The quick way through blocks with feedback on the CPU, at any length: from the parameters straight to the kernels.

It skips the dispatcher and the submodules' calls. So it serves only what is plainly in order: anything that is hooked,
swapped, traced or mistaken is left to the general way, with its errors.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from sigbilinear.kernels.block_forms import Inputs, Sizes, Weights, WithFeedback
from sigbilinear.kernels.registration import are_plain, is_plain_backward_pass, on_use
from sigbilinear.layers.hooks import LINEAR_FORWARD, only_runs

_forward = on_use("cpu.blocks.layer", "forward")
_backward = on_use("cpu.blocks.layer", "backward")


@cache
def _shapes(count: int, size: int, inputs: int, bias: bool, features: int) -> list[tuple[int, ...]]:
    """Of the `Weights` that such blocks have."""
    shapes = WithFeedback(count, size, inputs, bias).shapes(features, gated=True)
    by_field = {name.replace(".", "_"): shape for name, shape in shapes.items()}
    return [by_field[field] for field in Weights._fields if field in by_field]


def _plain_weights(blocks: Any, features: int, dtype: torch.dtype) -> Weights | None:
    """None if something was swapped or hooked, as pruning, adapters and sharding do."""
    # A module's attributes are slow to look up, so these come from its own dictionaries.
    projection, gate = blocks._modules["projection"], blocks._modules["gate"]
    for layer in projection, gate:
        if type(layer) is not nn.Linear or not only_runs(layer, LINEAR_FORWARD):
            return None
    own, of_projection, of_gate = blocks._parameters, projection._parameters, gate._parameters
    try:
        weights = Weights(
            own["skew"],
            own["log_damping"],
            own["drive"],
            blocks._buffers["rate"],
            of_projection["weight"],
            of_gate["weight"],
            of_projection["bias"],
            of_gate["bias"],
        )
    except KeyError:
        return None
    bias = weights.projection_bias is not None or weights.gate_bias is not None
    tensors: Any = weights if bias else weights[:-2]
    shapes = _shapes(blocks.count, blocks.size, blocks.inputs, bias, features)
    return weights if are_plain(tensors, dtype) and [part.shape for part in tensors] == shapes else None


def _named(tensors: Any) -> tuple[Inputs, Weights]:
    count = len(Inputs._fields)
    return Inputs(*tensors[:count]), Weights(*tensors[count:])


class _WithGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, options: tuple, *tensors: Any) -> tuple[Tensor, Tensor]:
        ctx.blocks, ctx.sizes, state_shape, ctx.dt = options
        y, last, v, gate = _forward(ctx.sizes, state_shape, ctx.dt, *_named(tensors))
        ctx.save_for_backward(v, gate, *tensors)
        return y, last

    @staticmethod
    def backward(ctx: Any, by_y: Tensor, by_last: Tensor) -> tuple[Tensor | None, ...]:
        v, gate, *tensors = saved = ctx.saved_tensors
        # Hooks on the saved tensors may have handed back others.
        are_readable = are_plain([part for part in saved if part is not None], by_y.dtype)
        if not (are_readable and is_plain_backward_pass(by_y, by_last)) or torch.is_autocast_enabled("cpu"):
            return None, *_general_gradients(ctx, tensors, by_y, by_last)
        inputs, weights = _named(tensors)
        by_v, by_gate, by_hx, *by_own = _backward(ctx.sizes, ctx.dt, inputs, weights, (v, gate), by_y, by_last)
        by_x = None
        if ctx.needs_input_grad[1]:
            by_x = torch.mm(by_v, weights.projection_weight).addmm_(by_gate, weights.gate_weight).view_as(inputs.x)
        by_inputs = by_x, None if inputs.hx is None else by_hx, None, None
        rows = inputs.x.view(-1, ctx.sizes.features)
        by_biases = (None, None) if weights.gate_bias is None else (by_v.sum(0), by_gate.sum(0))
        return None, *by_inputs, *by_own, None, by_v.T @ rows, by_gate.T @ rows, *by_biases


def _general_gradients(ctx: Any, tensors: list[Any], by_y: Tensor, by_last: Tensor) -> list[Tensor | None]:
    """By taking the steps again in the general way."""
    sizes, is_recorded, needed = ctx.sizes, torch.is_grad_enabled(), ctx.needs_input_grad[1:]
    with torch.enable_grad(), torch.autocast("cpu", enabled=False):
        leaves: list[Any] = [None if part is None else part.view_as(part) for part in tensors]
        inputs, weights = _named(leaves)
        x = inputs.x.reshape(sizes.length, sizes.runs, sizes.features)
        y, last = ctx.blocks.by_operator(
            linear(x, weights.projection_weight, weights.projection_bias),
            linear(x, weights.gate_weight, weights.gate_bias),
            (weights.skew, weights.log_damping, weights.drive, weights.rate),
            x.new_full(x.shape[:2], ctx.dt) if inputs.steps is None else inputs.steps,
            x.new_zeros(sizes.runs, sizes.width) if inputs.hx is None else inputs.hx.reshape(sizes.runs, sizes.width),
            None if inputs.reset is None else inputs.reset.reshape(x.shape[:2]) > 0,
            "auto",
        )
        results = y.reshape(by_y.shape), last.reshape(by_last.shape)
    wanted = [leaf for leaf, is_needed in zip(leaves, needed, strict=True) if is_needed]
    grads = iter(torch.autograd.grad(results, wanted, (by_y, by_last), create_graph=is_recorded))
    return [next(grads) if is_needed else None for is_needed in needed]


def quick_states(
    blocks: Any, x: Tensor, hx: Tensor | None, state_shape: tuple[int, ...], dt: float | Tensor, reset: Tensor | None
) -> tuple[Tensor, Tensor] | None:
    """All states, shaped as x is, and the last; or None if the general way must take the call.

    x holds a row for each run of each step, and `state_shape` ends in (runs, width). `dt` and `reset` have been
    checked, and a `dt` that is a tensor is (L, runs). The caller has made sure that nothing `is_watched`.
    """
    features, dtype = x.shape[-1], x.dtype
    rows = x.numel() // features
    weights = _plain_weights(blocks, features, dtype) if blocks.feedback and rows else None
    if weights is None or weights.rate.requires_grad:
        return None
    steps = None
    if not isinstance(dt, float):
        steps, dt = dt.contiguous(), 1.0
    inputs = Inputs(x.contiguous(), hx, steps, None if reset is None else reset.to(dtype).contiguous())
    if not are_plain([part for part in inputs if part is not None], dtype):
        return None
    runs = state_shape[-2]
    sizes = Sizes(rows // runs, runs, features, blocks.width, blocks.count, blocks.size, blocks.inputs)
    if not torch.is_grad_enabled():
        return _forward(sizes, state_shape, dt, inputs, weights)[:2]
    if steps is not None and steps.requires_grad:
        return None
    return _WithGradients.apply((blocks, sizes, state_shape, dt), *inputs, *weights)
