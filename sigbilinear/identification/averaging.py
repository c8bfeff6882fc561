"""From the committee to one system: the mean of its models, made as small as it can be without loss."""

import math
from dataclasses import replace

import torch
from torch.nn.functional import pad

from sigbilinear.identification import committee, settings
from sigbilinear.identification.candidate import Candidate, moments_of
from sigbilinear.identification.committee import Committee
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.data.splitting import everywhere
from sigbilinear.identification.entry import Field
from sigbilinear.identification.fitting import coordinates
from sigbilinear.identification.judging.validation import EXACT, Scored, Validation, overall
from sigbilinear.identification.starts import growth, truncation

_ROWS = 10_000  # on which the mean's states are measured, and on which it is balanced
_ORDER_GROWTH = 1.25  # from one truncation to the next


def _mean_of(models: list[Candidate], data: Dataset) -> Candidate:
    """The models side by side in one system. Its moments tell `infer_state` how their states go together."""
    if len(models) == 1:
        return models[0]
    pieces = truncation.pieces_of(data, _ROWS)
    states = []
    for model in models:
        starts = coordinates.starting_states(model, data, pieces)
        later = model.run(pieces.u, pieces.dt, starts, None)[0]
        states.append(torch.cat([starts.unsqueeze(1), later], dim=1)[..., 1:])
    joint = pad(torch.cat(states, dim=-1), (1, 0), value=1.0)
    start = pad(torch.cat([model.start[1:] for model in models]), (1, 0), value=1.0)
    moments = moments_of(joint, pad(pieces.dt, (1, 0), value=1.0))
    return growth.mean_of(models, start, moments) if moments.isfinite().all() else models[0]


def simplicity(model: Candidate) -> tuple[bool, bool, int]:
    """Lower is simpler. A linear model has no surprises beyond the data, and one in continuous time takes any dt."""
    return not model.is_linear, model.sampled, model.size


def simplest_following(field: Field, leaders: Committee, models: list[Candidate]) -> Scored:
    """The simplest system that follows the mean of the committee's `models`, with the error to expect of it.

    It is one of them, another recipe's best model, a truncation of the mean, or the mean itself.
    """
    data, bounds, leader = field.data, field.first_fold.boundedness, leaders.members[0].scored
    mean = _mean_of(models, data)
    origin = leader.origin if len(models) == 1 else f"the mean of {len(models)} models"
    origins = {mean: origin}
    for model, member in zip(models, leaders.members, strict=True):
        origins.setdefault(model, member.scored.origin)
    for other in committee.best_of_each_recipe(field).values():
        origins.setdefault(other.candidate, other.origin)
    if not mean.signals and mean.order > 2 and field.given is None:
        orders = truncation.orders_up_to(mean.order - 1, _ORDER_GROWTH)
        origins |= dict.fromkeys(truncation.of_model(mean, data, _ROWS, orders), f"{origin}, reduced")

    recordings = Validation(everywhere(data))
    target = recordings.outputs(mean)
    allowed = max(EXACT, overall(leaders.rmse) * math.sqrt(math.expm1(2 * settings.FOLLOWS)))
    simpler = (each for each in origins if simplicity(each) < simplicity(mean))
    for model in sorted(simpler, key=simplicity):
        distance = (recordings.outputs(model) - target)[recordings.runs.dt > 0].square().mean(dim=0).sqrt()
        if overall(distance) > allowed or not bounds.withstands_the_data(model):
            continue
        if not bounds.escapes(model) or bounds.escapes(mean):
            return replace(leader, candidate=model, rmse=leaders.rmse.hypot(distance), origin=origins[model])
    return replace(leader, candidate=mean, rmse=leaders.rmse, origin=origin)
