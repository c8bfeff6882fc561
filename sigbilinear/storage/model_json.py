"""A model's kind, options and tensor layout as plain JSON values, and the model built again from them.

Model files and Lightning checkpoints hold such a description beside the tensors.
"""

import warnings
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from sigbilinear.arguments import checks, matrices
from sigbilinear.estimation import domain as domains
from sigbilinear.kernels.backends.signatory import import_signatory
from sigbilinear.layers.base import BilinearModule
from sigbilinear.layers.dense import DenseSystem
from sigbilinear.layers.feedback import FeedbackSystem
from sigbilinear.layers.fitted import EARLIER_BUFFERS
from sigbilinear.layers.identified import Identified, IdentifiedFeedbackSystem, IdentifiedSystem
from sigbilinear.layers.model import SignatureModel
from sigbilinear.layers.rnn import BilinearRNN
from sigbilinear.layers.signature import Signature, deferring_long_listings
from sigbilinear.layers.sparse import SparseSystem
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.signatures.memory import with_conjugates

Model = Signature | SignatureModel | BilinearSystem | FeedbackSystem | BilinearRNN | SparseSystem
Description = dict[str, Any]

KINDS = (
    Signature,
    SignatureModel,
    BilinearSystem,
    IdentifiedSystem,
    FeedbackSystem,
    IdentifiedFeedbackSystem,
    BilinearRNN,
    SparseSystem,
)
EARLY_LAYER_OPTIONS: dict[str, Any] = {"feedback": False, "block_inputs": 4}  # where a description lacks them
_MOST_RATES = 100_000  # decay rates and poles, which no tensor bounds
_DTYPES = {"float16": torch.float16, "bfloat16": torch.bfloat16, "float32": torch.float32, "float64": torch.float64}


def tensors_of(model: Model) -> dict[str, Tensor]:
    """The model's parameters and buffers, with each sparse tensor as its indices and its values."""
    tensors = {}
    parameters = model.named_parameters(remove_duplicate=False)
    buffers = model.named_buffers(remove_duplicate=False)
    for name, tensor in chain(parameters, buffers):
        if tensor.is_sparse:
            tensors[f"{name}.indices"], tensors[f"{name}.values"] = (
                tensor.coalesce().indices(),
                tensor.coalesce().values(),
            )
        else:
            tensors[name] = tensor.detach()
    return tensors


def description_of(model: Model) -> Description:
    """Everything about a model of one of `KINDS` but the values of its tensors."""
    description: Description = {
        "kind": type(model).__name__,
        "options": _options(model),
        "dtypes": {name: str(tensor.dtype).removeprefix("torch.") for name, tensor in tensors_of(model).items()},
        "frozen": [name for name, parameter in model.named_parameters() if not parameter.requires_grad],
    }
    if any(isinstance(part, Signature) and part._is_double for part in model.modules()):
        description["float64_features"] = True
    if isinstance(model, BilinearModule) and model.domain is not None:
        description["domain"] = domains.as_json(model.domain)
    if isinstance(model, Identified):
        description |= model._findings
        description["time_name"], description["training_dt"] = model.time_name, model.training_dt
        if model.table_options is not None:
            description["table_options"] = _table_options(model.table_options)
    return description


def kind_of(description: Description) -> str:
    return checks.one_of("kind", description["kind"], [each.__name__ for each in KINDS])


def model_of(description: Description, tensors: dict[str, Tensor]) -> Model:
    """The described model on the CPU, given what `tensors_of` gave. `require_shapes` comes first."""
    if kind_of(description) == "SparseSystem":
        return _with_domain(_sparse_system(description["options"], tensors), description)
    model = blank_model(description)
    model.load_state_dict(tensors)
    return _with_domain(model, description) if "domain" in description else model


def _with_domain(model: Model, description: Description) -> Model:
    """Version 1 has only the names in its description. The rest of its domain comes with its tensors."""
    names = {key: description[key] for key in ("input_names", "output_names") if description.get(key) is not None}
    if isinstance(model, BilinearModule) and (values := description.get("domain", names)):
        model.domain = domains.from_json(values)
        model.domain.require_channels(*model._channel_counts())
    return model


def blank_model(description: Description) -> Model:
    """The described model on the CPU, with zeros in its tensors, which must all be dense. No random number is drawn.

    This allocates what the description claims, so `tensor_shapes.require_shapes` comes first.
    """
    kind = kind_of(description)
    build = {"Signature": _signature, "SignatureModel": _signature, "BilinearRNN": _sequence_layer}.get(kind, _system)
    model = build(kind, dict(description["options"]))
    shapes = {name: tensor.shape for name, tensor in tensors_of(model).items()}
    dtypes = {name: dtype for name, dtype in description["dtypes"].items() if name not in EARLIER_BUFFERS}
    if set(dtypes) != set(shapes):
        raise ValueError(f"a {kind} has the tensors {sorted(shapes)}, not {sorted(dtypes)}.")
    blanks = {
        name: torch.zeros(shape, dtype=_DTYPES[checks.one_of(name, dtypes[name], list(_DTYPES))], device="cpu")
        for name, shape in shapes.items()
    }
    model.load_state_dict(blanks, assign=True)
    for part in model.modules():
        if isinstance(part, Signature) and description.get("float64_features"):
            part.double()
    for name in set(description["frozen"]):
        model.get_parameter(name).requires_grad_(False)
    if isinstance(model, Identified):
        model._findings = description
        model.time_name, model.training_dt = description.get("time_name"), description.get("training_dt")
        if description.get("table_options") is not None:
            model.table_options = _table_options(description["table_options"])
    return _with_domain(model, description)


def _options(model: Model) -> dict[str, Any]:
    if isinstance(model, BilinearRNN):
        return model._options()
    if isinstance(model, SparseSystem):
        entries = {name: len(part.coalesce().values()) for name, part in model.named_buffers() if part.is_sparse}
        return {name: getattr(model, name) for name in ("inputs", "outputs", "order", "tolerance")} | {
            "entries": entries
        }
    return _system_options(model) if isinstance(model, DenseSystem) else _signature_options(model)


def _sequence_layer(kind: str, options: dict[str, Any]) -> Model:
    with warnings.catch_warnings(action="ignore"):  # of idle dropout, which was said when the layer was first built
        return BilinearRNN(**EARLY_LAYER_OPTIONS | options, device="meta")


def _signature_options(model: Signature | SignatureModel) -> dict[str, Any]:
    layer = model.features if isinstance(model, SignatureModel) else model
    options = {"inputs": layer.inputs, "depth": layer.depth, **layer._options()}
    if layer._memory.decay is not None:
        options["decay"] = list(layer._memory.decay)
    if layer._memory.poles is not None:
        options["poles"] = [[[pole.real, pole.imag] for pole in bank] for bank in layer._memory.poles]
    if isinstance(model, SignatureModel):
        options["outputs"] = model.outputs
    return options


def described_signature(options: dict[str, Any]) -> Signature:
    """The `Signature` of these options, which may be a `SignatureModel`'s. It is built quickly, whatever its size."""
    with deferring_long_listings():
        return Signature(**_signature_arguments(options))


def _signature_arguments(options: dict[str, Any]) -> dict[str, Any]:
    arguments = {name: value for name, value in options.items() if name != "outputs"}
    inputs, depth = (checks.whole_number(name, options[name]) for name in ("inputs", "depth"))
    if inputs >= 2**63:
        raise ValueError("inputs must be below 2**63.")
    decay, banks = options["decay"], options["poles"]
    if banks is not None and len(banks) != depth:
        raise ValueError(f"poles must have a list for each of the {depth:,} levels; got {len(banks):,} lists.")
    rates = len(decay) if isinstance(decay, list) else 0
    if rates + sum(1 + len(bank) for bank in banks or ()) > _MOST_RATES:
        raise ValueError(f"decay and poles may have at most {_MOST_RATES:,} entries.")
    if banks is not None:
        arguments["poles"] = [with_conjugates([complex(*parts) for parts in bank]) for bank in banks]
    return arguments


def _signature(kind: str, options: dict[str, Any]) -> Model:
    if options["backend"] == "signatory":
        try:
            import_signatory()
        except ImportError:
            checks.warn(
                'This model was saved with backend="signatory", which is not installed. It is opened with '
                'backend="auto", which computes the same values.'
            )
            options["backend"] = "auto"
    layer = described_signature(options)
    if kind == "Signature":
        return layer
    arguments = _signature_arguments(options)
    del arguments["ito"]  # the model's constructor lacks this option, so its features are put in afterwards
    # On the meta device, the readout's random start takes nothing from the global generator.
    with torch.device("meta"), deferring_long_listings():
        model = SignatureModel(outputs=options["outputs"], **arguments)
    model.features = layer
    return model


def _system_options(system: DenseSystem) -> dict[str, Any]:
    own = ("signals", "rectifying", "max_step") if isinstance(system, FeedbackSystem) else ("adjoint",)
    return {name: getattr(system, name) for name in ("inputs", "outputs", "order", "backend", "sample_time", *own)}


def _system(kind: str, options: dict[str, Any]) -> Model:
    m, p, r = (checks.whole_number(name, options.pop(name)) for name in ("inputs", "outputs", "order"))
    h = checks.whole_number("signals", options.pop("signals")) if "Feedback" in kind else 0
    shapes = (m + h + 1, r, r), (p, r), (r,), (h, r), (h, m), (h,)
    A, C, s0, K, L, b = (torch.zeros(shape, device="cpu") for shape in shapes)
    if h:
        return (FeedbackSystem if kind == "FeedbackSystem" else IdentifiedFeedbackSystem)(A, C, s0, K, L, b, **options)
    system = BilinearSystem(A, C, s0, **options)
    if kind == "IdentifiedSystem":
        plain, system = system, IdentifiedSystem(A, C, s0, sample_time=system.sample_time)
        system.backend, system.adjoint = plain.backend, plain.adjoint
    return system


def _sparse_system(options: dict[str, Any], tensors: dict[str, Tensor]) -> Model:
    m, p, n = (options[name] for name in ("inputs", "outputs", "order"))
    shapes = {"A": (n, n), "N": (m, n, n), "B": (n, m), "C": (p, n), "E": (n, n)}
    parts = {
        name: matrices.of_entries(name, tensors[f"{name}.indices"], tensors[f"{name}.values"], shapes[name])
        for name in options["entries"]
    }
    return SparseSystem(**parts, x0=tensors["x0"], tolerance=options["tolerance"])


def _table_options(options: Any) -> dict[str, str | int | bool]:
    if not isinstance(options, dict) or not all(
        isinstance(name, str) and isinstance(value, str | int) for name, value in options.items()
    ):
        raise ValueError(
            f"table_options must map names to strings, whole numbers or truth values; got {options!r:.80}."
        )
    return dict(options)
