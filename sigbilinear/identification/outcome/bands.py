"""What a model keeps for its bands, and the warnings that follow from it."""

import math

import torch
from torch import Tensor

from sigbilinear.estimation import uncertainty
from sigbilinear.estimation.uncertainty import EnsembleMember, Uncertainty
from sigbilinear.identification import settings
from sigbilinear.identification.candidate import Candidate
from sigbilinear.identification.committee import entrants
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.data.splitting import everywhere
from sigbilinear.identification.entry import Field
from sigbilinear.identification.judging.validation import EXACT, Validation, overall

_MOST_NUMBERS = 100_000  # in the whole ensemble, which keeps a model's file below a few megabytes
_MOST_ROWS, _MOST_RECORDINGS = 100_000, 500


def ensemble_member(model: Candidate, usual: float = EXACT) -> EnsembleMember:
    K = model.offset_K if model.signals else model.A.new_zeros(0, model.order + 1 + model.inputs)
    W, prior = model.A[model.terms[:, 0], :, model.terms[:, 1]].T, model.prior
    parts = W.contiguous(), model.coupled, model.C.contiguous(), K, model.rectifying, model.max_step, model.sampled
    return EnsembleMember(*parts, prior.centre, prior.directions.contiguous(), model.noise, usual)


def ensemble(model: Candidate, error: float, field: Field) -> tuple[EnsembleMember, ...]:
    """The leading members, other than the model itself, which has this `error`."""
    recordings = Validation(everywhere(field.data))
    # One recipe's members tend to err alike, so each recipe's best comes before any one's second.
    ranked = entrants(field)[: settings.MOST_CONSIDERED]
    recipes = [each.recipe for each in ranked]
    places = sorted(range(len(ranked)), key=lambda place: recipes[:place].count(recipes[place]))
    others = (ranked[place].scored.candidate for place in places if ranked[place].scored.error < math.inf)
    ours, found, numbers = recordings.outputs(model), list[EnsembleMember](), 0
    for other in others:
        distance = float((recordings.outputs(other) - ours)[recordings.runs.dt > 0].square().mean().sqrt())
        size = other.size + other.order**2
        if error / 20 < distance < math.inf and numbers + size <= _MOST_NUMBERS:
            found.append(ensemble_member(other, distance))
            numbers += size
        if len(found) == settings.KEPT:
            break
    return tuple(found)


def _curvature(data: Dataset, times: Tensor, error: float) -> Tensor:
    """Of the sum of squared errors, in the weights of a linear response to the lagged inputs.

    What came before a recording is unknown, so its first input is no step, unless all start from one state.
    """
    lengths = data.lengths[:_MOST_RECORDINGS].clamp(max=_MOST_ROWS // min(len(data.lengths), _MOST_RECORDINGS))
    runs = data.stretches(data.starts[: len(lengths)], lengths, data.y)
    features = uncertainty.lagged(runs.u, times, runs.u[:, :1] * (not data.shared_start))[~runs.y.isnan().all(dim=-1)]
    return features.T @ features / max(error, 1e3 * EXACT) ** 2


def uncertainty_of(
    data: Dataset, delays: tuple[int, ...], error: Tensor, others: tuple[EnsembleMember, ...], memory: int
) -> Uncertainty:
    """For `data` whose inputs are shifted by the delays, and a model with this held-out `error` (p,)."""
    times, scaling = uncertainty.lag_times(memory, data.u.shape[1]), data.scaling
    silent = uncertainty.silence(_curvature(data, times, min(1.0, overall(error))), len(times))
    means, scales = torch.cat([scaling.u_mean, scaling.y_mean]), torch.cat([scaling.u_scale, scaling.y_scale])
    rest = scaling.step, delays, max(1, data.window), data.shared_start
    return Uncertainty(error.nan_to_num(1e100, 1e100), others, times, silent, means, scales, *rest)


def step_deviations(kept: Uncertainty) -> Tensor:
    """(m, times): the standard deviation of the response to a step in one input alone, at each of the lags' times."""
    responses = 1 - (-kept.times.unsqueeze(1).clamp(min=1) / kept.times).exp()
    return (responses @ kept.silent[1:].unflatten(0, (-1, len(kept.times)))).norm(dim=-1)


def undetermined(kept: Uncertainty, data: Dataset) -> list[str]:
    """A warning for each reason why the data leaves the response to a step in some input open."""
    least, most = settings.UNDETERMINED
    is_open = step_deviations(kept).amax(dim=1) > min(most, max(least, 2 * overall(kept.error)))
    varies, u = data.u.any(dim=0), data.u[:-1]
    # The share of each input's variance that the others do not explain.
    own = 1 / torch.linalg.inv(u.T @ u / len(u) + 1e-12 * torch.eye(u.shape[1])).diagonal()
    is_tied = varies & (own < 0.01)
    moves = "Record steps of random size and length"
    if len(data.lengths) > 1 and not data.shared_start:
        moves += ", or if every recording starts from the same state, pass shared_start=True"
    reasons = (
        (~varies, "Input {} of u is constant, so the data cannot determine its effect; the model ignores it."),
        (
            is_open & is_tied,
            "Inputs {} of u are duplicates or combinations of each other, or nearly so. The data cannot determine "
            "their separate effects; the model holds only while they stay so related.",
        ),
        (
            is_open & varies & ~is_tied & (not data.poor),
            "Poor excitation: input {} of u holds only one or two frequencies, or changes too slowly or too seldom. "
            f"The data cannot determine the response to a step in it. {moves}.",
        ),
    )
    return [text.format(inputs.nonzero().flatten().tolist()) for inputs, text in reasons if inputs.any()]
