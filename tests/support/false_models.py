"""Model files that claim more than they hold, written with no help from the library's own writer."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path

import torch

import sigbilinear as sb
from sigbilinear.estimation.disturbance import Disturbance
from sigbilinear.layers.identified import IdentifiedFeedbackSystem

DTYPES = {"F16": "float16", "BF16": "bfloat16", "F32": "float32", "F64": "float64"}


def parts(path):
    """The header's entries for the tensors, its metadata, and the bytes after it."""
    content = path.read_bytes()
    end = 8 + int.from_bytes(content[:8], "little")
    entries = json.loads(content[8:end])
    return entries, entries.pop("__metadata__"), content[end:]


def checksums(entries, metadata, data):
    """As docs/internals/model_files.md defines them."""
    ordered = sorted(entries.items())
    lines = [metadata["sigbilinear.format_version"], metadata["sigbilinear.model"]]
    lines += [" ".join([name, DTYPES[entry["dtype"]], *map(str, entry["shape"])]) for name, entry in ordered]
    values = b"".join(data[slice(*entry["data_offsets"])] for _, entry in ordered)
    return {
        "sigbilinear.sha256.description": hashlib.sha256("\n".join(lines).encode()).hexdigest(),
        "sigbilinear.sha256.tensors": hashlib.sha256(values).hexdigest(),
    }


def rewrite(path, edit, with_checksums):
    """Apply edit(description, entries), and give the file valid checksums or none."""
    entries, metadata, data = parts(path)
    description = json.loads(metadata["sigbilinear.model"])
    edit(description, entries)
    metadata = {"sigbilinear.format_version": "1", "sigbilinear.model": json.dumps(description, separators=",:")}
    if with_checksums:
        metadata |= checksums(entries, metadata, data)
    header = json.dumps({"__metadata__": metadata, **entries}, separators=",:").encode()
    path.write_bytes(len(header).to_bytes(8, "little") + header + data)


def system():
    return sb.BilinearSystem(torch.randn(3, 4, 4), torch.randn(2, 4), torch.randn(4))


def identified():
    shapes = (5, 4, 4), (2, 4), (4,), (2, 4), (2, 2), (2,)
    model = IdentifiedFeedbackSystem(*map(torch.randn, shapes), sample_time=0.1)
    model._disturbance = Disturbance.white(torch.ones(2, dtype=torch.float64), 4)
    return model


def readout():
    return sb.SignatureModel(2, 1, 2, decay=1.0)


def signature():
    return sb.Signature(2, 2, decay=1.0)


def layer():
    return sb.BilinearRNN(2, 4)


def options(**claims):
    return lambda description, entries: description["options"].update(claims)


def listed_order(description, entries):
    """Order 12,000 in the list of tensors too."""
    description["options"]["order"], end = 12_000, 0
    for name, shape in {"A": [3, 12_000, 12_000], "C": [2, 12_000], "s0": [12_000]}.items():
        start, end = end, end + 4 * torch.Size(shape).numel()
        entries[name].update(shape=shape, data_offsets=[start, end])


def uneven_disturbance(description, entries):
    description["disturbance"]["transition"] = [[0] * 50_000] + [[]] * 50_000


def empty_tensors(description, entries):
    entries |= {str(k): {"dtype": "F32", "shape": [0], "data_offsets": [0, 0]} for k in range(140_000)}


def padding(value, count):
    return lambda description, entries: description.update(kind=[value] * count)


def banks(poles, depth, **others):
    return options(decay=None, depth=depth, poles=[[[-1, 0]] * poles] * depth, **others)


# The model, the edit, and what the error says.
CLAIMS: dict[str, tuple[Callable, Callable, str]] = {
    "order": (system, options(order=12_000), "order=12000"),
    "order, also in the list of tensors": (system, listed_order, "is truncated"),
    "inputs": (system, options(inputs=50_000_000), "A has shape"),
    "outputs": (system, options(outputs=200_000_000), "C has shape"),
    "signals": (identified, options(signals=20_000_000), "A has shape"),
    "disturbance": (identified, uneven_disturbance, "is inconsistent"),
    "readout's outputs": (readout, options(outputs=100_000_000), "readout.weight has shape"),
    "readout's depth": (readout, options(depth=10), "readout.weight has shape"),
    "readout's inputs": (readout, options(inputs=500), "readout.weight has shape"),
    "readout's time depth": (readout, options(time_depth=50), "readout.weight has shape"),
    "readout's poles": (readout, banks(50_000, 1), "is inconsistent"),
    "readout's poles, mostly unused": (readout, banks(30_000, 3, time_depth=1), "readout.weight has shape"),
    "signature's depth": (signature, options(depth=10**9), "too large"),
    "signature's depth, with no poles": (signature, options(depth=10**9, decay=None, poles=[]), "poles must have"),
    "signature's time depth": (signature, options(inputs=1, depth=256, time_depth=256), "too large"),
    "signature's inputs": (signature, options(inputs=10**4000, depth=300), "inputs must be below"),
    "signature's poles": (signature, banks(380, 256, time_depth=256), "too large"),
    "signature's decay": (signature, options(decay=[1] * 4_000_000), "at most 100,000"),
    "layer's inputs": (layer, options(input_size=10**8), "projection.weight has shape"),
    "layer's states": (layer, options(hidden_size=10**7), "projection.weight has shape"),
    "layer's blocks": (layer, options(block_size=10**5), "skew has shape"),
    "layers": (layer, options(num_layers=10**5), "'blocks.1.projection.weight' is missing"),
    "header's tensors": (system, empty_tensors, "limit of 32,768"),
    "header's length": (system, padding(0, 4_200_000), "limit is 8,388,608"),
    "header's lists": (system, padding([], 2_000_000), "limit of 524,288"),
    "header's lists, within the limit": (system, padding([[[]]], 170_000), "kind must be"),
    "header's numbers, within the limit": (system, padding(0.5, 2_000_000), "kind must be"),
}


def write(claim: str, path: Path, with_checksums: bool) -> None:
    build, edit, _ = CLAIMS[claim]
    sb.save(build(), path)
    rewrite(path, edit, with_checksums)
