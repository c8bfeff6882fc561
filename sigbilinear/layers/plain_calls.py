"""The commonest calls of a `BilinearRNN`, which need no conversion and go straight to `quick_blocks`.

On a short call the layer's checks and conversions would take longer than its steps.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import dropout

from sigbilinear.kernels.registration import is_watched
from sigbilinear.layers.blocks import Blocks
from sigbilinear.layers.hooks import only_runs
from sigbilinear.layers.quick_blocks import quick_states

_BLOCKS_FORWARD = Blocks.forward  # taken now, so that a later patch of the class is noticed


def _is_plain(rnn: Any, x: Any, dt: Any, reset: Any) -> bool:
    if rnn.backend != "auto" or rnn.bidirectional or torch.is_autocast_enabled("cpu"):
        return False
    if not (isinstance(dt, int | float) and 0 < dt < math.inf):
        return False
    return reset is None or (
        type(reset) is Tensor and reset.is_cpu and reset.dtype is torch.bool and reset.shape == x.shape[:-1]
    )


def plain_call(rnn: Any, x: Any, hx: Any, dt: Any, reset: Any) -> tuple[Tensor, Tensor] | None:
    """What the layer returns for these arguments, or None if they need its checks and conversions."""
    if type(x) is not Tensor or not x.is_cpu or is_watched() or not _is_plain(rnn, x, dt, reset):
        return None
    shape = x.shape
    if len(shape) not in (2, 3) or shape[-1] != rnn.input_size:
        return None
    layers = rnn._modules["blocks"]._modules.values()
    is_batched = len(shape) == 3
    runs = shape[0 if rnn.batch_first else 1] if is_batched else 1
    state_shape = (1, runs, rnn.hidden_size) if is_batched else (1, rnn.hidden_size)
    if hx is not None and not (isinstance(hx, Tensor) and hx.shape == (len(layers), *state_shape[1:])):
        return None
    # With one run or one step, both layouts are the same in memory.
    is_transposed = is_batched and rnn.batch_first and runs > 1 and shape[1] > 1
    if is_transposed:
        x = x.transpose(0, 1)
        reset = None if reset is None else reset.T
    lasts = []
    for k, blocks in enumerate(layers):
        if type(blocks) is not Blocks or not only_runs(blocks, _BLOCKS_FORWARD):
            return None
        if k and rnn.dropout:
            x = dropout(x, rnn.dropout, rnn.training)
        state = hx if hx is None or len(layers) == 1 else hx[k : k + 1]
        results = quick_states(blocks, x, state, state_shape, float(dt), reset)
        if results is None:
            return None
        x, last = results
        lasts.append(last)
    return x.transpose(0, 1) if is_transposed else x, torch.cat(lasts) if len(lasts) > 1 else lasts[0]
