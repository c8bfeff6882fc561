"""The arguments that the functions of reduction share, checked."""

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks, dataframes, matrices, runs
from sigbilinear.arguments.checks import ArrayLike, Channels, Steps, per_channel, positive_channels
from sigbilinear.layers import hooks
from sigbilinear.layers.feedback import FeedbackSystem
from sigbilinear.layers.model import SignatureModel
from sigbilinear.layers.rnn import BilinearRNN
from sigbilinear.layers.sparse import SparseSystem, require_usable
from sigbilinear.layers.system import BilinearSystem

Model = SignatureModel | BilinearSystem | SparseSystem
Inputs = tuple[ArrayLike, Steps]


def check_model(model: object, name: str = "model") -> None:
    if isinstance(model, FeedbackSystem):
        raise TypeError(
            "A FeedbackSystem cannot be balanced or reduced, nor its error computed, since Gramians do not see its "
            "feedback. For a smaller one, identify it again with a lower max_order."
        )
    if not isinstance(model, Model):
        advice = " Pass layer.system()." if isinstance(model, BilinearRNN) else ""
        raise TypeError(
            f"{name} must be a SignatureModel or a BilinearSystem, or else a SparseSystem; got "
            f"{type(model).__name__}.{advice}"
        )
    hooks.refresh_weights(model)
    if isinstance(model, SignatureModel):
        model._require_linear_readout()
    if isinstance(model, SparseSystem):
        require_usable(dict(model.named_buffers()))
    owner = "model" if name == "model" else f"{name} model"
    for part, value in model.named_parameters():
        if not value.isfinite().all():
            raise ValueError(f"The {owner}'s {part} holds NaN or infinity, so it has no Gramians. Fit it again.")


def own_tensor(model: Model) -> Tensor:
    """One with the model's dtype and device."""
    return model.x0 if isinstance(model, SparseSystem) else next(model.parameters())


def horizon_and_inputs(
    model: Model, horizon: float, input_scale: Channels, input_offset: Channels
) -> tuple[float, list[float], list[float]]:
    return (
        checks.positive_number("horizon", horizon),
        positive_channels("input_scale", input_scale, model.inputs),
        per_channel("input_offset", input_offset, model.inputs),
    )


def output_sizes(model: Model, output_scale: Channels) -> Tensor:
    """(outputs,), in float64."""
    sizes = positive_channels("output_scale", output_scale, model.outputs, "output")
    return devices.float64(own_tensor(model).new_zeros(())).new_tensor(sizes)


def initial_states_of(model: Model, initial_states: ArrayLike) -> Tensor:
    """The checked S0 in float64, a state in each column.

    A `SparseSystem`'s are for the state (1, x), and also span its constant and its own start, which its reduction has.
    """
    own = devices.float64(own_tensor(model).new_zeros(()))
    S0 = devices.like(matrices.as_dense("initial_states", initial_states), own)
    S0 = S0.unsqueeze(1) if S0.ndim == 1 else S0
    if S0.ndim != 2 or len(S0) != model.order or S0.shape[1] == 0 or not S0.isfinite().all():
        raise ValueError(
            f"initial_states must be finite and of shape ({model.order}, k), a state in each column; "
            f"got {tuple(S0.shape)}."
        )
    if not isinstance(model, SparseSystem):
        return S0
    x0 = devices.float64(model.x0).unsqueeze(1)
    return torch.block_diag(own.new_ones(1, 1), torch.cat([S0, x0], dim=1) if x0.any() else S0)


def read_inputs(name: str, pair: Inputs, model: Model) -> list[runs.Batch]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair (u, dt); got {type(pair).__name__}.")
    batches = runs.read_batches(dataframes.each_in_order(name, pair[0], model.input_names), None, pair[1], model.inputs)
    if not any((batch.dt > 0).any() for batch in batches):
        raise ValueError(f"{name} has no step of positive length.")
    if isinstance(model, BilinearSystem):
        for batch in batches:
            model._require_own_steps(batch.dt)
    return batches
