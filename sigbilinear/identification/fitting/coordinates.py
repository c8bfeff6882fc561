"""The coordinates in which a model is fitted, and its parameters as one vector: (W, K, C, start).

W (n, F) holds the entries of A that the model's terms allow.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbilinear.identification import budget
from sigbilinear.identification.candidate import Candidate, moments_of
from sigbilinear.identification.data.dataset import Dataset, Segments

_REACH = 1.0  # of a Runge–Kutta step times the fastest pole: well inside its stable region, and accurate to 1%
_MOST_SUBSTEPS = 8
_JACOBIAN_REACH, _MOST_JACOBIAN_SUBSTEPS = 0.7, 32
_LARGE_INPUT = 1.5  # standard deviations
_MOST_STARTS = 32
_OLD_SHARE = 0.02
_SPEEDS = 1e-4, 1.0  # the least and the most that a state is taken to change in a step


def of_matrices(model: Candidate, A: Tensor) -> Tensor:
    """W, flattened, from each of A (..., letters, r, r)."""
    return A.transpose(-2, -3)[..., 1:, model.terms[:, 0], model.terms[:, 1]].flatten(-2)


def flattened(model: Candidate) -> Tensor:
    return torch.cat([of_matrices(model, model.A), model.K.flatten(), model.C.flatten(), model.start[1:]])


def unflattened(like: Candidate, vector: Tensor) -> Candidate:
    n, A = like.order - 1, torch.zeros_like(like.A)
    W, K, C, start = vector.split([n * len(like.terms), like.K.numel(), like.C.numel(), n])
    A.transpose(0, 1)[1:, like.terms[:, 0], like.terms[:, 1]] = W.view(n, -1)
    return replace(like, A=A, K=K.view_as(like.K), C=C.view_as(like.C), start=pad(start, (1, 0), value=1.0))


def scales(model: Candidate, speeds: Tensor) -> Tensor:
    """Each parameter's natural size: that of its state's change in a step for W, and 1 for the others."""
    W = speeds.repeat_interleave(len(model.terms))
    return pad(W, (0, model.size + model.order - 1 - len(W)), value=1.0)


def starting_states(model: Candidate, data: Dataset, segments: Segments) -> Tensor:
    states, own = model.start.repeat(len(segments.first), 1), ~(segments.opens & data.shared_start)
    if own.any():
        states[own] = model.inferred(*(part[own, : data.window] for part in (segments.u, segments.dt, segments.y)))
    return torch.where(states.isnan(), model.moments[0], states)


def _step_for(drifts: Tensor, reach: float, most: int) -> float:
    """One step over a whole number, of at most `most`, for Runge–Kutta steps with these drifts."""
    poles = torch.linalg.eigvals(drifts)
    fastest = float(torch.hypot(poles.real / 2, poles.imag).max())  # what fades at once needs less care than what turns
    return 1 / min(most, max(1, math.ceil(fastest / reach)))


def _max_step(model: Candidate) -> float:
    """It stays as it is once there is feedback, of whose definition it is then part."""
    if model.sampled or model.signals:
        return model.max_step
    return _step_for(model.A[0], _REACH, _MOST_SUBSTEPS)


def jacobian_step(model: Candidate) -> float:
    """The Runge–Kutta step whose Jacobian stands in for that of a bilinear system's exact step.

    A fit stalls where the two differ. So the step follows the fit, and suits the drift under large inputs too.
    """
    if model.sampled or model.signals:
        return model.max_step
    drifts = model.A[:1]
    if not model.is_linear:
        swings = _LARGE_INPUT * model.A[1:]
        drifts = torch.cat([drifts + swings, drifts - swings])
    budget.spend_on_algebra(100 * len(drifts) * model.order**3, 10)
    return _step_for(drifts, _JACOBIAN_REACH, _MOST_JACOBIAN_SUBSTEPS)


def natural(model: Candidate, data: Dataset, segments: Segments) -> tuple[Candidate, Tensor, Tensor]:
    """The model with states that are white on the segments and change independently of each other.

    Also gives the segments' starting states (B, r), and the root mean square (n,) of each state's change in a step.
    """
    starts = starting_states(model, data, segments)
    states = model.run(segments.u, segments.dt, starts, None)[0]
    moments = moments_of(states, segments.dt)
    if not moments.isfinite().all():
        return model, starts, torch.ones_like(model.start[1:])
    changes = moments_of(states.diff(dim=1, prepend=starts.unsqueeze(1)), segments.dt)
    # A share of the old moments keeps the directions alive that only the starting states excite.
    model = replace(model, moments=moments.lerp(model.moments, _OLD_SHARE), max_step=_max_step(model))
    T = model.whitening()
    budget.spend_on_algebra(20 * model.order**3, 30)
    inverse = T.inverse()
    squares, rotation = torch.linalg.eigh((inverse @ changes @ inverse.T)[1:, 1:])
    T = T @ torch.block_diag(T[:1, :1], rotation)
    return model.transformed(T), torch.linalg.solve(T, starts.T).T, squares.clamp(min=0).sqrt().clamp(*_SPEEDS)


def mean_start(model: Candidate, data: Dataset) -> Tensor:
    """The mean state (r,) at which the recordings, or the first of many, begin."""
    first = data.starts[:_MOST_STARTS]
    beginnings = data.stretches(first, data.lengths[: len(first)].clamp(max=max(1, data.window, data.lead)), data.y)
    states = starting_states(model, data, beginnings)
    return (model.run(beginnings.u, beginnings.dt, states, model.C)[1] if data.lead else states).mean(dim=0)
