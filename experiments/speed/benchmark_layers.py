"""The sequence layer and its peers, as `benchmark.py` times them: 32 runs of 500 steps of standard normal noise.

Unless said, every layer is as its constructor leaves it, and gets the input in the layout that it prefers.
"""

from functools import partial

import slices
import torch

import sigbilinear as sb
from experiments.speed.benchmark_cases import Case, adam_step, without_gradients

SIZES = (3, 32), (12, 64), (64, 128), (256, 256)
STREAMING_SIZES = (2, 16), (16, 20), (8, 32), (64, 64)


def layers(inputs, width, training, small=False, length=500):
    torch.manual_seed(0)
    x = torch.randn(2 if small else length, 32, inputs)
    batch_first = x.transpose(0, 1).contiguous()

    def timed(module):
        call = partial(module, batch_first) if isinstance(module, slices.SLiCE) else lambda: module(x)[0]
        return adam_step(call, module.parameters()) if training else without_gradients(call)

    peers = {
        "nn.LSTM": torch.nn.LSTM(inputs, width),
        "nn.GRU": torch.nn.GRU(inputs, width),
        "slices, recurrent": slices.SLiCE(inputs, width, use_parallel=False),
        "slices, parallel": slices.SLiCE(inputs, width, use_parallel=True),
    }
    return Case(timed(sb.BilinearRNN(inputs, width)), {name: timed(peer) for name, peer in peers.items()}, ())


def scaled_weights(factor):
    """A training step whose weights stay at `factor` times standard normal ones; a new layer's if that is None."""
    torch.manual_seed(0)
    layer, x = sb.BilinearRNN(64, 128), torch.randn(500, 32, 64)
    for parameter in layer.parameters() if factor is not None else ():
        parameter.data.normal_().mul_(factor)
    return lambda: torch.autograd.grad(layer(x)[0].square().mean(), list(layer.parameters()))


def one_step(kind, width, batch, work):
    """Twenty calls of length 1, each from the state that the last one gave."""
    layer, steps = kind(width, width), torch.randn(20, 1, batch, width).unbind()

    @torch.set_grad_enabled(work != "no gradients")
    def calls():
        state = None
        for x in steps:
            y, state = layer(x, state)
        if work == "and backwards":
            y.sum().backward()

    return calls


def short_call(kind, inputs, width, length):
    layer, x = kind(inputs, width), torch.randn(length, 1, inputs)
    with torch.no_grad():
        return partial(layer, x, layer(x)[1])


def longer(training, factor, peer=None):
    case = layers(64, 128, training, length=500 * factor)
    return case.peers[peer] if peer else case.ours


def forward_and_backward(factor):
    """The layer's own share of a training step: the output's gradient is given, so there is no loss to compute."""
    layer, x, incoming = sb.BilinearRNN(64, 128), torch.randn(500 * factor, 32, 64), torch.randn(500 * factor, 32, 128)
    return lambda: torch.autograd.grad(layer(x)[0], list(layer.parameters()), incoming)


INFERENCE = {f"Inference, {m} -> {n}": partial(layers, m, n, False) for m, n in SIZES}
TRAINING = {f"Training step, {m} -> {n}": partial(layers, m, n, True) for m, n in SIZES}
SCALING = {
    "Inference, 64 -> 128, length": partial(longer, False),
    "Training step, 64 -> 128, length": partial(longer, True),
    "The same without the loss": forward_and_backward,
    "nn.LSTM's training step": partial(longer, True, peer="nn.LSTM"),
}
