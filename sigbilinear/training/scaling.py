"""The units in which each parameter takes its steps, measured on the training data before the first one."""

from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any, cast

import torch
from lightning.pytorch.strategies import Strategy
from torch import Tensor, nn

from sigbilinear import devices
from sigbilinear.arguments import checks, runs
from sigbilinear.estimation import regression
from sigbilinear.layers.dense import DenseSystem
from sigbilinear.layers.model import SignatureModel
from sigbilinear.training.calling import Batch, Caller
from sigbilinear.training.objective import Objective
from sigbilinear.training.optimiser import ERRORS_PER_STEP, ScaledAdam
from sigbilinear.training.readout import WithReadout

# Directions whose eigenvalue in the features' correlation matrix is far below this hold only rounding, and stay put.
_RESOLUTION = {torch.float64: 1e-11, torch.float32: 1e-8}
# Added to those eigenvalues where the features follow a trainable encoder, as a weak direction may not stay weak.
_DAMPING = 1e-2
# The axes along which a system's entries have one unit: each A_i, each row of C and K, each input's column of L.
_PARTS = {"A": (1, 2), "C": (1,), "s0": (0,), "K": (1,), "L": (0,), "b": (0,)}


def summed(values: Tensor, strategy: Strategy) -> Tensor:
    """The sum over the Trainer's processes, which need not be those of torch's default group."""
    return cast(Tensor, strategy.reduce(values, reduce_op="sum"))


def rms(values: Tensor, dim: tuple[int, ...]) -> Tensor:
    """The root mean square over `dim`, which is kept, with 1 in place of zero."""
    size = devices.float64(values.detach()).square().mean(dim, keepdim=True).sqrt()
    return torch.where(size > 0, size, 1.0)


def scale_systems(net: nn.Module, optimiser: ScaledAdam) -> None:
    """Make the steps of each part of a system relative to that part's own size."""
    for system in (part for part in net.modules() if isinstance(part, DenseSystem)):
        for name, dim in _PARTS.items():
            parameter = getattr(system, name, None)
            if parameter is not None and parameter.requires_grad and parameter.is_leaf:
                optimiser.precondition(parameter, rms(parameter, dim))


def set_time_units(net: nn.Module, batches: Iterable[Batch], strategy: Strategy) -> None:
    """Give each `WithReadout` that lacks a unit of time the mean step."""
    models = [part for part in net.modules() if isinstance(part, WithReadout) and part.time_unit is None]
    if not models:
        return
    sums = [devices.float64(torch.stack([batch.dt.sum(), (batch.dt > 0).sum()])) for batch in batches]
    duration, steps = summed(torch.stack(sums).sum(0), strategy).tolist()
    for model in models:
        model.time_unit = duration / steps if steps else None


class Survey:
    """A forward hook that sums the second moments of a `SignatureModel`'s features, in the rows that are `scored`."""

    def __init__(self, model: SignatureModel) -> None:
        self.model, self.drifts, device = model, False, devices.for_float64(model.readout.weight.device)
        what = f"Whitening {model.order:,} features"
        checks.require_memory(4 * 8 * model.order**2, what, "Lower the depth, or pass precondition=False.", device)
        self.gram = torch.zeros(model.order, model.order, dtype=torch.float64, device=device)
        self.scored: Tensor | None = None

    def __call__(self, model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        given = dict(zip(("u", "dt", "state"), args, strict=False)) | kwargs
        self.drifts |= any(getattr(value, "requires_grad", False) for value in given.values())
        features = self.model.features
        with torch.no_grad():
            (batch,) = runs.read_batches(given["u"], None, given["dt"], features.inputs)
            batch = runs.padded([batch], self.gram.device)
            scored = batch.dt > 0
            if self.scored is not None and self.scored.shape == scored.shape:
                scored &= self.scored.to(scored.device)
            state = given.get("state")
            state = None if state is None else features._state(state, given["u"].shape[:-2], batch.u)
            steps = max(1, 2**21 // (features.order * max(1, len(scored))))
            for u, dt, rows in zip(*(x.split(steps, dim=1) for x in (batch.u, batch.dt, scored)), strict=True):
                x, state = features(u, dt, state, return_state=True)
                regression.add_gram(self.gram, x.flatten(0, 1) if rows.all() else x[rows])

    def whitening(self, strategy: Strategy) -> Tensor:
        """W (n, n), the same in every process, for which W S has unit second moments, its weakest directions aside."""
        self.gram, drifts = (summed(part, strategy) for part in (self.gram, self.gram.new_tensor(float(self.drifts))))
        if not self.gram.isfinite().all():
            raise ValueError(
                "The features overflow float64 on this data. Scale u and dt towards 1, or lower the depth."
            )
        moments = regression.symmetric(self.gram) / self.gram[0, 0].clamp(min=1)
        scale = moments.diagonal().sqrt()
        scale = torch.where(scale > 0, scale, 1.0)
        values, V = torch.linalg.eigh(moments / scale / scale.unsqueeze(-1))
        values = values.clamp(min=0)
        if drifts:
            gain = (values + _DAMPING).rsqrt()
        else:
            gain = values.sqrt() / (values + _RESOLUTION.get(self.model.readout.weight.dtype, _DAMPING))
        W = (gain.unsqueeze(-1) * V.T / scale).contiguous()
        # All take the first one's: machines may differ in the last bits, and eigenvectors in their signs.
        return summed(W if strategy.is_global_zero else torch.zeros_like(W), strategy)


def _trains_its_weight(readout: nn.Module) -> bool:
    """A pruned or parametrised weight is computed from other parameters, which take plain steps."""
    weight = getattr(readout, "weight", None)
    return isinstance(weight, nn.Parameter) and weight.requires_grad


def whiten_readouts(
    net: nn.Module, batches: Iterable[Batch], objective: Objective, optimiser: ScaledAdam, strategy: Strategy
) -> None:
    """Run the network on the batches, and give the optimiser a whitening for each trainable readout in it.

    If the network is one `SignatureModel`, its steps are in units of its error, or of logits. A row of C that predicts
    worse than zero does, as a random one does, starts from zero.
    """
    models = [part for part in net.modules() if isinstance(part, SignatureModel) and _trains_its_weight(part.readout)]
    if not models:
        return
    surveys, alone = [Survey(model) for model in models], models[0] is net
    sums = surveys[0].gram.new_zeros(3, models[0].outputs)  # the count, and the loss of zero and of the model
    predict, predicts_y = Caller(), True
    with ExitStack() as stack:
        for part in net.modules():  # so that batch norms and dropout take no notice of this pass
            stack.callback(setattr, part, "training", part.training)
        net.eval()
        for survey in surveys:
            stack.enter_context(survey.model.register_forward_pre_hook(survey, with_kwargs=True))
        for batch in batches:
            surveys[0].scored = ~batch.y.isnan().all(-1) if alone else None
            y_hat = predict(net, batch).detach()
            if not alone:
                continue
            objective.require_fit(y_hat, batch)
            zero, own = objective.score(torch.zeros_like(y_hat), batch), objective.score(y_hat, batch)
            if zero.errors is not None and own.errors is not None:
                sums += torch.stack([zero.errors[1], zero.errors[0], own.errors[0]])
            else:
                sums += devices.float64(torch.stack([zero.values, zero.loss, own.loss]).detach()).unsqueeze(-1)
                predicts_y = False
    count, of_zero, of_model = summed(sums, strategy).unsqueeze(-1)
    for survey in surveys:
        C = survey.model.readout.weight
        error = (torch.fmin(of_zero, of_model) / count.clamp(min=1)).sqrt() if predicts_y else torch.ones_like(count)
        optimiser.precondition(C, ERRORS_PER_STEP * error if alone else sums.new_ones(()), survey.whitening(strategy))
        if alone:
            C.detach().masked_fill_(~(of_model <= of_zero).to(C.device), 0)
