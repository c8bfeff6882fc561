"""The description of a model that a checkpoint holds beside its tensors, and the model built again from it."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, Required, TypedDict

import torch
from torch import nn

from sigbilinear.layers.fitted import DOMAIN_KEY
from sigbilinear.layers.identified import FINDINGS_KEY
from sigbilinear.storage import model_json, tensor_shapes
from sigbilinear.training.readout import WithReadout

_TRUSTED_NUMBERS, _NUMBERS_OF_A_TENSOR = 2**23, 2**12  # the second stands for the cost of its Python objects


class Described(TypedDict, total=False):
    """The keys of `model_json.description_of`, and for a `WithReadout` its own arguments beside its layer's.

    LightningCLI parses a checkpoint's hyper-parameters by their types. With a plain dict as the type, a mistake in the
    options of a YAML file's model would pass for a description.
    """

    kind: Required[str]
    options: Any
    dtypes: Any
    frozen: Any
    float64_features: Any
    domain: Any
    input_names: Any
    output_names: Any
    time_name: Any
    training_dt: Any
    table_options: Any
    report: Any
    disturbance: Any
    uncertainty: Any
    readout: Any


def description_of(model: Any) -> model_json.Description | None:
    """None for a model that is not this library's."""
    if type(model) is WithReadout and type(model.layer) in model_json.KINDS:
        readout = {"outputs": model.readout.out_features, "time_unit": model.time_unit}
        return model_json.description_of(model.layer) | {"readout": readout}
    return model_json.description_of(model) if type(model) in model_json.KINDS else None


def _readout_shape(description: model_json.Description) -> tuple[int, int]:
    options = description["options"]
    return description["readout"]["outputs"], options["hidden_size"] * (1 + options["bidirectional"])


def is_small(description: model_json.Description) -> bool:
    """Whether the described model is cheap enough to build before its tensors are seen."""
    shapes = (shape for _, shape in tensor_shapes.layout(description))
    readouts = [_readout_shape(description)] if "readout" in description else []
    sizes = (math.prod(shape) + _NUMBERS_OF_A_TENSOR for shape in itertools.chain(readouts, shapes))
    return all(total <= _TRUSTED_NUMBERS for total in itertools.accumulate(sizes))


def blank_model(description: model_json.Description) -> nn.Module:
    model: Any = model_json.blank_model(description)
    if "readout" not in description:
        return model
    with torch.random.fork_rng(devices=[]):  # loading draws nothing from the global generator
        return WithReadout(model, **description["readout"])


def _under(prefix: str, tensors: Mapping[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(prefix): x for name, x in tensors.items() if name.startswith(prefix)}


def require_tensors(description: model_json.Description, state_dict: Mapping[str, Any]) -> None:
    """Raise unless a `Regressor`'s state dict really holds a model of the described size."""
    own = {name: x for name, x in _under("model.", state_dict).items() if name not in (DOMAIN_KEY, FINDINGS_KEY)}
    try:
        if any(x.numel() * x.element_size() > x.untyped_storage().nbytes() for x in own.values()):
            raise ValueError("its tensors hold fewer numbers than their shapes claim.")
        if "readout" in description:
            if getattr(own.get("readout.weight"), "shape", None) != _readout_shape(description):
                raise ValueError(f"it lacks a readout of shape {_readout_shape(description)}.")
            own = _under("layer.", own)
        tensor_shapes.require_shapes(description, {name: tuple(x.shape) for name, x in own.items()})
    except ValueError as error:
        raise ValueError(f"The checkpoint is inconsistent: {error} Save it again.") from None
