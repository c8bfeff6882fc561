"""Signatures and log-signatures of paths against pySigLib, as `benchmark.py` times them. The paths are Brownian.

pySigLib is timed through its torch interface on one thread and on two, and the faster counts. Its log-signature is that
of method 1, by Lyndon words, with the tables made beforehand.
"""

from functools import partial

import pysiglib.torch_api as pysiglib
import torch

from experiments.speed.benchmark_cases import Case
from sigbilinear import paths

SHAPES = [  # batch, length, channels and depth
    (20_000, 3, 4, 2),
    (20_000, 3, 4, 4),
    (1024, 20, 3, 3),
    (128, 100, 2, 6),
    (64, 32, 6, 4),
    (32, 128, 4, 4),
    (32, 128, 4, 6),
    (32, 200, 30, 2),
    (16, 1000, 12, 3),
    (4, 1000, 5, 5),
    (1, 100, 3, 3),
    (1, 10_000, 7, 2),
    (1, 10_000, 7, 4),
]
WORKS = {
    "signature": (False, False),
    "with gradient": (False, True),
    "log-signature": (True, False),
    "log, with gradient": (True, True),
}


def case(shape, logarithm, gradient):
    batch, length, channels, depth = shape
    torch.manual_seed(0)
    path = (torch.randn(batch, length, channels) / length**0.5).cumsum(1).requires_grad_(gradient)
    ours, theirs = (paths.logsignature, pysiglib.log_sig) if logarithm else (paths.signature, pysiglib.sig)
    pysiglib.prepare_log_sig(channels, depth, method=1)
    incoming = torch.randn_like(ours(path, depth))

    def call(transform, **options):
        result = transform(path, depth, **options)
        return (result.detach(), *torch.autograd.grad(result, path, incoming)) if gradient else (result,)

    peers = {f"pySigLib on {jobs}": partial(call, theirs, n_jobs=jobs) for jobs in (1, 2)}
    return Case(partial(call, ours), peers, tuple(peers))
