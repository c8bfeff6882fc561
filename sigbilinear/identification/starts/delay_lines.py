"""A model of shifted inputs, with the states that do the shifting put back.

The delay that all inputs share goes behind the outputs, where it is exact for any model. The rest goes before each
late input, which therefore must not multiply the states.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification.candidate import Candidate, moments_of
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.judging.validation import Scored, Validation

_MOST_APPROXIMATING = 48  # states of one line in continuous time
_SAMPLE = 10_000  # rows on which the lines' states are measured


def _line(delay: int, size: int, sampled: bool) -> tuple[Tensor, Tensor, Tensor]:
    """(F, g, h) of l' = F l + g v, with h l ≈ v delayed: a shift register, or Padé's form on Legendre's basis."""
    identity = torch.eye(size, dtype=torch.float64)
    if sampled and size == delay:
        return identity.roll(1, 0).tril() * (size > 1) - identity, identity[0], identity[-1]
    k = torch.arange(size, dtype=torch.float64)
    weights, signs = (2 * k + 1).sqrt(), (-1) ** k
    F = -torch.outer(weights, weights) * torch.where(k.unsqueeze(1) >= k, 1.0, torch.outer(signs, signs))
    generator = pad(torch.cat([F, weights.unsqueeze(1)], dim=1), (0, 0, 0, 1))
    if sampled:  # a held value is half a step late already
        generator = torch.linalg.matrix_exp(generator / max(0.5, delay - 0.5)) - torch.eye(size + 1)
    else:
        generator = generator / delay
    return generator[:-1, :-1], generator[:-1, -1], weights * signs


def line_lengths(delays: tuple[int, ...], outputs: int) -> list[int]:
    """The steps of each input's line, and then of each output's."""
    return [delay - min(delays) for delay in delays] + [min(delays)] * outputs


def with_delays(model: Candidate, delays: tuple[int, ...], states: int, data: Dataset) -> Candidate:
    """The model for the inputs of `data` as they were recorded. The lines share at most so many `states`."""
    lengths, r, m = line_lengths(delays, len(model.C)), model.order, model.inputs
    share = min(1.0, states / sum(lengths))
    sizes = [min(int(share * length), length if model.sampled else _MOST_APPROXIMATING) for length in lengths]
    extra, at = sum(sizes), r
    whole = model.padded(extra)
    A, C, K, start = whole.A, whole.C, whole.K, whole.start
    for place, (length, size) in enumerate(zip(lengths, sizes, strict=True)):
        if size == 0:
            continue
        (F, g, h), new = _line(length, size, model.sampled), slice(at, at + size)
        A[0, new, new], at = F, at + size
        if place < m:
            A[0, :r, new], A[1 + place, :r, 0], A[1 + place, new, 0] = torch.outer(A[1 + place, :r, 0], h), 0, g
            if model.signals:
                K[:, new], K[:, r + extra + place] = torch.outer(K[:, r + extra + place], h), 0
            first = data.u[data.starts, place].mean()
        else:
            A[0, new, :r], first = torch.outer(g, model.C[place - m]), model.C[place - m] @ model.start
            C[place - m, :r], C[place - m, new] = 0, h
        start[new] = -torch.linalg.solve(F, g) * first
    if not model.sampled:
        whole = replace(
            whole, max_step=min(model.max_step, 1 / float(torch.linalg.eigvals(A[0]).abs().max().ceil().clamp(min=1)))
        )
    sample = data.segments(_SAMPLE, _SAMPLE)
    moments = moments_of(whole.run(sample.u, sample.dt, start, None)[0], sample.dt)
    # The model's own moments keep the directions that only its starting states excite.
    mean = torch.cat([model.moments[0], moments[0, r:]])
    own = torch.outer(mean, mean)
    own[:r, :r] = model.moments
    return replace(whole, moments=(moments.nan_to_num(0, 0, 0) + own) / 2)


def lined(scored: Scored, delays: tuple[int, ...], room: float, data: Dataset, fold: Dataset) -> Scored:
    """With delay lines, in so many states in all. Lines that are not exact may raise its error, as seen on the fold."""
    model, needed = scored.candidate, sum(line_lengths(delays, len(scored.rmse)))
    whole = with_delays(model, delays, int(min(needed, room - model.order)), data)
    if whole.sampled and whole.order == model.order + needed:
        return replace(scored, candidate=whole)
    return replace(scored, candidate=whole, rmse=Validation(fold, 2 * max(delays))(whole).rmse.maximum(scored.rmse))
