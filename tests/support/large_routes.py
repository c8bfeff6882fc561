"""Sending small systems the way of large ones, and comparing the results."""

import math
from contextlib import contextmanager

import numpy as np
import pytest
import torch

from sigbilinear.reduction import routes, series
from sigbilinear.reduction.low_rank import discounted


@contextmanager
def as_if_large(implicit=False):
    """No dense route, and a subspace that has to grow. With `implicit`, no series in that subspace either."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(routes, "MOST_MADE_DENSE", 0)
        patch.setattr(routes, "QUICK", 0)
        patch.setattr(discounted, "_WHOLE", 0)
        if implicit:
            patch.setattr(series, "cheapest", lambda *_: (math.inf, None))
        yield


def levels(plant, seed=0, count=8, hold=2):
    return 2 * torch.from_numpy(np.random.default_rng(seed).random((count, plant.inputs))).repeat_interleave(hold, 0)


def assert_leading_match(values, expected):
    leading = expected > 1e-3 * expected[0]
    torch.testing.assert_close(values[leading], expected[leading], rtol=1e-4, atol=0)
