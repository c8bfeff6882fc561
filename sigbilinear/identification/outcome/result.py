"""Between candidates and the modules that users hold."""

from copy import deepcopy
from dataclasses import replace

import torch
from torch.nn.functional import pad

from sigbilinear.arguments.runs import Batch
from sigbilinear.estimation.disturbance import Disturbance
from sigbilinear.estimation.domain import Domain
from sigbilinear.estimation.survey import Survey
from sigbilinear.identification.candidate import FIRST_NOISE, Candidate
from sigbilinear.identification.data.dataset import Dataset
from sigbilinear.identification.task import Found
from sigbilinear.layers.feedback import FeedbackSystem
from sigbilinear.layers.identified import IdentifiedFeedbackSystem, IdentifiedSystem
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.reduction.realisation import Realisation


def _disturbance_in_user_units(disturbance: Disturbance, data: Dataset) -> Disturbance:
    scaling, drive = data.scaling, disturbance.drive
    if drive.numel():
        mean, scale = torch.cat([scaling.u_mean, scaling.y_mean]), torch.cat([scaling.u_scale, scaling.y_scale])
        slopes = drive[:, 1:] * pad(data.u.any(dim=0), (0, len(scaling.y_mean)), value=True) / scale
        drive = torch.cat([drive[:, :1] - slopes @ mean.unsqueeze(1), slopes], dim=1)
    return replace(
        disturbance,
        transition=disturbance.transition.clone(),  # these were made in inference mode
        drive=drive.clone(),
        readout=disturbance.readout * scaling.y_scale.unsqueeze(1),
        gain=disturbance.gain.clone(),
        spread=disturbance.spread.clone(),
        sensor=disturbance.sensor * scaling.y_scale,
        tick=(disturbance.tick or 1) * scaling.step,
        limit=None if disturbance.limit is None else disturbance.limit * scaling.y_scale,
    )


def domain_of(data: Dataset) -> Domain:
    """Of the recordings as they were fitted, without the outputs that screening left out."""
    scaling, lengths = data.scaling, data.lengths.tolist()
    u = scaling.u_mean + scaling.u_scale * data.u
    y = scaling.y_mean + scaling.y_scale * data.y
    recordings = zip(
        *(part[:-1].unsqueeze(0).split(lengths, dim=1) for part in (u, y, scaling.step * data.dt)), strict=True
    )
    return Survey.of_batches([Batch(*parts) for parts in recordings], u.shape[1], y.shape[1], u.device).domain()


def in_user_units(found: Found, data: Dataset) -> IdentifiedSystem | IdentifiedFeedbackSystem:
    model, scaling = found.model, data.scaling
    varying = pad(data.u.any(dim=0), (1, model.signals), value=True)
    A, C = scaling.to_user(model.A * varying[:, None, None], model.C)
    sample_time = scaling.step if model.sampled else None
    system: IdentifiedSystem | IdentifiedFeedbackSystem
    if model.signals:
        K, L = model.K[:, : model.order], model.K[:, model.order :] * data.u.any(dim=0) / scaling.u_scale
        steps = {"sample_time": sample_time, "max_step": None if model.sampled else model.max_step * scaling.step}
        b = K[:, 0] - L @ scaling.u_mean
        system = IdentifiedFeedbackSystem(
            A, C, model.start, pad(K[:, 1:], (1, 0)), L, b, rectifying=model.rectifying, **steps
        )
    else:
        system = IdentifiedSystem(A, C, model.start, sample_time=sample_time)
    system.state_mean.copy_(model.prior.centre)
    system.state_spread.copy_(pad(model.prior.directions, (1, 0)))
    system.output_error.copy_(model.noise * scaling.y_scale)
    system.domain = replace(domain_of(data), output_error=found.report.chosen.rmse)
    system._disturbance = found.disturbance and _disturbance_in_user_units(found.disturbance, data)
    system._uncertainty = deepcopy(found.uncertainty)  # it was made in inference mode
    system.report = found.report
    return system


def as_candidate(system: BilinearSystem | FeedbackSystem, data: Dataset) -> Candidate:
    """The system in unit scale, with a constant first state of 1, which is added if it has none."""
    A, C, s0 = (part.detach().cpu().double() for part in (system.A, system.C, system.s0))
    added, scaling = int(not Realisation(A, C, s0).has_constant_state), data.scaling
    A, C, s0 = pad(A, (added, 0, added, 0)), pad(C, (added, 0)), pad(s0, (added, 0), value=1.0)
    A, C = scaling.from_user(A, C * s0[0])
    coupled = (True,) * (1 + system.inputs) + tuple(A[1 + system.inputs :, :, 1:].any(dim=(1, 2)).tolist())
    start = s0 / s0[0]
    moments = torch.outer(start, start)
    model = Candidate(
        A, C, start, moments, torch.full_like(C[:, 0], FIRST_NOISE), system.sample_time is not None, coupled
    )
    if isinstance(system, BilinearSystem):
        return model
    K, L, b = (part.detach().cpu().double() for part in (system.K, system.L, system.b))
    K = torch.cat([pad(K, (added, 0)) * s0[0], L * scaling.u_scale], dim=1)
    K[:, 0] += b + L @ scaling.u_mean
    return replace(model, K=K, rectifying=system.rectifying, max_step=(system.max_step or scaling.step) / scaling.step)
