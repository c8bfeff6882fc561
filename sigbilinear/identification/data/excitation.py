"""Whether the inputs move enough to show a plant's dynamics."""

import torch
from torch import Tensor

from sigbilinear.identification.data.dataset import Dataset

_STILL = 0.1  # an input's spread within a stretch, against its whole spread, below which it stands still
_LINE_WIDTH = 2  # bins on either side of a spectral line
_LINE_SHARE = 0.99  # of the power, that the lines hold in an input that is only sines
_FEW_RECORDINGS = 3
_LEAST_BINS = 50


def moving_inputs(data: Dataset, rows: Tensor) -> Tensor:
    """Which inputs (m,) change within the recordings' rows that are marked in `rows` (N + 1,)."""
    run = torch.arange(len(data.lengths)).repeat_interleave(data.lengths)[rows[:-1]]
    u = data.u[rows]
    means = u.new_zeros(len(data.lengths), u.shape[1]).index_add_(0, run, u)
    means /= run.bincount(minlength=len(means)).clamp(min=1).unsqueeze(1)
    return (u - means[run]).square().mean(dim=0) > _STILL**2


def only_sines(data: Dataset, lines: int) -> Tensor:
    """Which inputs (m,) hold no more than so many frequencies, in each of a few recordings."""
    found = data.u.any(dim=0) & (len(data.lengths) <= _FEW_RECORDINGS)
    for u in data.u[:-1].split(data.lengths.tolist()) if found.any() else ():
        window = torch.hann_window(len(u), dtype=u.dtype).unsqueeze(1)
        power = torch.fft.rfft((u - (u * window).sum(0) / window.sum()) * window, dim=0).abs().square()
        total, bins = power.sum(dim=0), torch.arange(len(power)).unsqueeze(1)
        # A slow drift also has its power in a few bins: the lowest.
        found &= (power.argmax(dim=0) >= _LINE_WIDTH) & (len(power) >= _LEAST_BINS)
        for _ in range(lines):
            power = power * ((bins - power.argmax(dim=0)).abs() > _LINE_WIDTH)
        found &= power.sum(dim=0) < (1 - _LINE_SHARE) * total
    return found
