"""The tensors that a description calls for, found by arithmetic, so that a false size costs no memory."""

from collections.abc import Iterator, Mapping
from typing import Any

from sigbilinear.arguments import checks
from sigbilinear.kernels.block_forms import Exact, WithFeedback
from sigbilinear.storage import model_json
from sigbilinear.storage.model_json import Description

Shape = tuple[int, ...]
Layout = Iterator[tuple[str, Shape]]


def layout(description: Description) -> Layout:
    """Each tensor's name and shape, one at a time: a description may claim any number of layers."""
    kind, options = model_json.kind_of(description), description["options"]
    if kind == "BilinearRNN":
        yield from _sequence_layer(options)
    elif kind == "SignatureModel":
        features = model_json.described_signature({**options, "backend": "auto", "adjoint": False})
        yield "readout.weight", (_size(options, "outputs"), features.order)
        if "horizon" in description["dtypes"]:  # as in version 1
            yield "horizon", ()
    elif kind == "SparseSystem":
        yield from _sparse_system(options)
    elif kind != "Signature":
        yield from _system(kind, options)
        if kind.startswith("Identified") and "input_range" in description["dtypes"]:  # likewise
            yield "input_range", (2, options["inputs"])


def require_shapes(description: Description, shapes: Mapping[str, Shape]) -> None:
    """Raise unless these are the names and shapes of the described model's tensors."""
    kind, others = model_json.kind_of(description), set(shapes)
    for name, shape in layout(description):
        if name not in shapes:
            raise ValueError(f"the tensor {name!r} is missing, which the options of this {kind} call for.")
        if shapes[name] != shape:
            raise ValueError(
                f"{name} has shape {shapes[name]}, where the model's options ({_sizes(description)}) call for {shape}."
            )
        others.remove(name)
    if others:
        raise ValueError(f"this {kind} has no tensor {min(others)!r}.")


def _sizes(description: Description) -> str:
    return ", ".join(f"{name}={value}" for name, value in description["options"].items() if type(value) is int)


def _size(options: dict[str, Any], name: str) -> int:
    return checks.whole_number(name, options[name])


def _system(kind: str, options: dict[str, Any]) -> Layout:
    m, p, r = (_size(options, name) for name in ("inputs", "outputs", "order"))
    h = _size(options, "signals") if "Feedback" in kind else 0
    yield from {"A": (m + h + 1, r, r), "C": (p, r), "s0": (r,)}.items()
    if h:
        yield from {"K": (h, r), "L": (h, m), "b": (h,)}.items()
    if kind.startswith("Identified"):
        yield from {"state_mean": (r,), "state_spread": (r, r), "output_error": (p,)}.items()


def _sparse_system(options: dict[str, Any]) -> Layout:
    _, _, n = (_size(options, name) for name in ("inputs", "outputs", "order"))
    yield "x0", (n,)
    for name in "ANBCE" if "E" in options["entries"] else "ANBC":
        entries = checks.whole_number(f"the entries of {name}", options["entries"][name], least=0)
        yield f"{name}.indices", (3 if name == "N" else 2, entries)
        yield f"{name}.values", (entries,)


def _sequence_layer(options: dict[str, Any]) -> Layout:
    options = model_json.EARLY_LAYER_OPTIONS | options
    names = "input_size", "hidden_size", "num_layers", "block_size", "block_inputs"
    m, width, layers, n, inputs = (_size(options, name) for name in names)
    form = (WithFeedback if options["feedback"] else Exact)(-(-width // n), n, inputs, bool(options["bias"]))
    directions = 2 if options["bidirectional"] else 1
    for k in range(layers * directions):
        for name, shape in form.shapes(m if k < directions else directions * width, bool(options["gated"])).items():
            yield f"blocks.{k}.{name}", shape
