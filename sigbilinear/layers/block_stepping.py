"""The short way through a `BilinearRNN`'s call of length 1. It serves only what is plainly in order."""

import math
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import dropout, linear

from sigbilinear.kernels.block_forms import WithFeedback
from sigbilinear.kernels.registration import on_use
from sigbilinear.kernels.stepping import are_plain, is_watched
from sigbilinear.layers.blocks import Blocks
from sigbilinear.layers.hooks import LINEAR_FORWARD, only_runs

_MOST_PRODUCTS = 2**17  # multiplications in the projections that take as long as calling torch for them
_NAMES = "skew", "log_damping", "drive", "rate", "projection.weight", "gate.weight", "projection.bias", "gate.bias"
_BLOCKS_FORWARD = Blocks.forward
_launch = on_use("cpu.blocks.step", "launch")


class _Step(NamedTuple):
    """What the kernels need beside the tensors."""

    blocks: Blocks
    sizes: tuple[int, int, int, int]
    dt: float
    is_double: bool

    def launch(self, is_forward: bool, more: int, *addresses: tuple[int, ...]) -> None:
        head = is_forward, self.blocks.size, self.blocks.inputs, more, self.is_double
        _launch(*head, *addresses, self.sizes, WithFeedback.GAINS, self.dt)


@cache
def _shapes(count: int, size: int, inputs: int, bias: bool, features: int) -> list[tuple[int, ...]]:
    shapes = WithFeedback(count, size, inputs, bias).shapes(features, gated=True)
    return [shapes[name] for name in _NAMES if name in shapes]


def _tensors(blocks: Any, x: Tensor) -> list[Tensor] | None:
    """In the order of `_NAMES`. None if something was swapped or hooked, as pruning, adapters and sharding do."""
    projection, gate = blocks._modules["projection"], blocks._modules["gate"]
    if type(blocks) is not Blocks or not only_runs(blocks, _BLOCKS_FORWARD):
        return None
    for layer in projection, gate:
        if type(layer) is not nn.Linear or not only_runs(layer, LINEAR_FORWARD):
            return None
    own, first, second = blocks._parameters.get, projection._parameters.get, gate._parameters.get
    tensors: list[Any] = [
        own("skew"),
        own("log_damping"),
        own("drive"),
        blocks._buffers["rate"],
        first("weight"),
        second("weight"),
    ]
    if bias := first("bias") is not None:
        tensors += first("bias"), second("bias")
    shapes = _shapes(blocks.count, blocks.size, blocks.inputs, bias, x.shape[-1])
    return tensors if are_plain(tensors, x.dtype) and [part.shape for part in tensors] == shapes else None


def _forward(step: _Step, x: Tensor, hx: Tensor | None, tensors: list[Tensor], keep: bool) -> tuple[Tensor, ...]:
    """y and the new state, and then v and the gate if they are to be kept or are torch's work."""
    runs, features, width, bias = step.sizes
    count, inputs = step.blocks.count, step.blocks.inputs
    y, last, kept = x.new_empty(*x.shape[:-1], width), x.new_empty(1, runs, width), []
    if runs * count * (inputs + 1) * features > _MOST_PRODUCTS:
        kept = [linear(x, tensors[4 + k], tensors[6 + k] if bias else None) for k in range(2)]
        step = step._replace(sizes=(runs, 0, width, bias))
    elif keep:
        kept = [x.new_empty(runs, count * inputs), x.new_empty(runs, count)]
    addresses = [part.data_ptr() for part in tensors] + [0, 0]
    v, gate = (kept[0].data_ptr(), kept[1].data_ptr()) if kept else (0, 0)
    data = v, gate, 0 if hx is None else hx.data_ptr(), y.data_ptr(), last.data_ptr()
    step.launch(True, runs * count * (inputs + 1), (x.data_ptr(), *addresses[4:8]), tuple(addresses[:4]), data)
    return y, last, *kept


class _WithGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, step: _Step, x: Tensor, hx: Tensor | None, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        y, last, *ctx.kept = _forward(step, x, hx, list(tensors), keep=True)
        ctx.step = step
        ctx.save_for_backward(x, hx, *tensors)
        return y, last

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        x, hx, *tensors = saved = ctx.saved_tensors
        runs, features, width, bias = ctx.step.sizes
        grad_state = (incoming[1] + incoming[0].reshape(1, runs, width)).contiguous()
        given = [grad_state, *tensors[:4], *(() if hx is None else (hx,))]
        is_mapped = is_watched() or torch._C._functorch.is_legacy_batchedtensor(grad_state)
        if torch.is_grad_enabled() or is_mapped or not are_plain(given, x.dtype):
            return None, *_general_gradients(ctx, saved, grad_state)
        by_own = [torch.zeros_like(part) for part in tensors[:3]]
        by_kept, by_hx = [x.new_empty(runs, len(weight)) for weight in tensors[4:6]], torch.empty_like(grad_state)
        data = *(part.data_ptr() for part in ctx.kept), 0 if hx is None else hx.data_ptr(), grad_state.data_ptr()
        grads = tuple(part.data_ptr() for part in (*by_own, *by_kept, by_hx))
        ctx.step.launch(False, 0, tuple(part.data_ptr() for part in tensors[:4]), data, grads)
        by_x = (by_kept[0] @ tensors[4]).addmm_(by_kept[1], tensors[5]).view_as(x) if ctx.needs_input_grad[1] else None
        by_linears = [grad.T @ x.view(runs, features) for grad in by_kept] + [grad.sum(0) for grad in by_kept if bias]
        return None, by_x, None if hx is None else by_hx, *by_own, None, *by_linears


def _general_gradients(ctx: Any, saved: tuple, grad_state: Tensor) -> list[Tensor | None]:
    """By taking the step again in the general way, for a backward pass that is itself mapped or differentiated."""
    runs, features, width, _ = ctx.step.sizes
    is_recorded, needed = torch.is_grad_enabled(), ctx.needs_input_grad[1:]
    with torch.enable_grad():
        leaves: list[Any] = [None if part is None else part.view_as(part) for part in saved]
        x, hx, *tensors = leaves
        state = x.new_zeros(runs, width) if hx is None else hx[0]
        call = x.view(1, runs, features), x.new_full((1, runs), ctx.step.dt), state, "auto"
        y, _ = torch.func.functional_call(ctx.step.blocks, dict(zip(_NAMES, tensors, strict=False)), call)
    wanted = [leaf for leaf, is_needed in zip(leaves, needed, strict=True) if is_needed]
    grads = iter(torch.autograd.grad(y, wanted, grad_state, create_graph=is_recorded))
    return [next(grads) if is_needed else None for is_needed in needed]


def _layer_step(blocks: Any, x: Tensor, hx: Tensor | None, runs: int, dt: float) -> tuple[Tensor, Tensor] | None:
    """The output, shaped as x is, and the new state (1, runs, width)."""
    tensors = _tensors(blocks, x) if blocks.feedback else None
    if tensors is None:
        return None
    step = _Step(blocks, (runs, x.shape[-1], blocks.width, int(len(tensors) > 6)), dt, x.dtype == torch.float64)
    if torch.is_grad_enabled():
        return _WithGradients.apply(step, x, hx, *tensors)
    return _forward(step, x, hx, tensors, keep=False)[:2]  # type: ignore[return-value]


def _is_plain_call(rnn: Any, x: Any, dt: Any, reset: Any) -> bool:
    if type(x) is not Tensor or x.ndim not in (2, 3) or x.shape[rnn.batch_first and x.ndim == 3] != 1:
        return False
    if reset is not None and not (type(reset) is Tensor and reset.is_cpu and reset.dtype is torch.bool):
        return False
    fits = x.shape[-1] == rnn.input_size and x.numel() > 0 and (reset is None or reset.shape == x.shape[:-1])
    is_usual = rnn.backend == "auto" and not rnn.bidirectional and not torch.is_autocast_enabled("cpu")
    return fits and is_usual and isinstance(dt, int | float) and 0 < dt < math.inf


def quick_call(rnn: Any, x: Any, hx: Any, dt: Any, reset: Any) -> tuple[Tensor, Tensor] | None:
    """What the `BilinearRNN` returns for these arguments, or None if the general way must take them."""
    if is_watched() or not _is_plain_call(rnn, x, dt, reset):
        return None
    layers, runs, is_batched = rnn._modules["blocks"]._modules.values(), x.numel() // rnn.input_size, x.ndim == 3
    x, lasts = x.contiguous(), []
    if not are_plain((x,) if hx is None else (x, hx), x.dtype):
        return None
    if hx is not None:
        if hx.shape != (len(layers), *[runs] * is_batched, rnn.hidden_size):
            return None
        hx = hx if is_batched else hx.unsqueeze(1)
        hx = hx if reset is None else hx.masked_fill(reset.reshape(runs, 1), 0)
    for k, blocks in enumerate(layers):
        if k and rnn.dropout:
            x = dropout(x, rnn.dropout, rnn.training)
        results = _layer_step(blocks, x, hx if hx is None or len(layers) == 1 else hx[k : k + 1], runs, float(dt))
        if results is None:
            return None
        x = results[0]
        lasts.append(results[1])
    last = torch.cat(lasts) if len(lasts) > 1 else lasts[0]
    return x, last if is_batched else last.squeeze(1)
