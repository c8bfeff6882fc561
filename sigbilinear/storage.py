"""Model files: safetensors, with the format version and a JSON description of the model as metadata."""

import json
import os
from typing import Any, BinaryIO

import safetensors
import safetensors.torch
import torch

from sigbilinear import descriptions
from sigbilinear.descriptions import Model
from sigbilinear.files import FilePath, atomic_writer, checked_path

__all__ = ["load", "save"]

_FORMAT_VERSION = 1
_VERSION_KEY, _MODEL_KEY = "sigbilinear.format_version", "sigbilinear.model"
_LONGEST_HEADER = 100_000_000  # the limit of safetensors
_MALFORMED = ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError


def save(model: Model, path: FilePath) -> None:
    """Write a `Signature`, `SignatureModel`, `BilinearSystem`, `FeedbackSystem` or `BilinearRNN` for `load`.

    A file already at `path` keeps its content unless the whole new one is written.
    """
    if type(model) not in descriptions.KINDS:
        advice = "For a network or a subclass of your own, save its state_dict()."
        raise TypeError(
            "model must be a Signature, SignatureModel, BilinearSystem, FeedbackSystem or BilinearRNN; got "
            f"{type(model).__name__}. "
            + ("The call is save(model, path)." if isinstance(model, str | os.PathLike) else advice)
        )
    description = descriptions.description_of(model)
    tensors = {
        name: tensor.cpu().clone(memory_format=torch.contiguous_format) for name, tensor in model.state_dict().items()
    }
    try:
        descriptions.require_layout(descriptions.blank_model(description), tensors)
    except ValueError as error:
        raise ValueError(
            f"model was altered so that its file could not be loaded: {error} Undo that, or save its state_dict()."
        ) from None
    metadata = {_VERSION_KEY: str(_FORMAT_VERSION), _MODEL_KEY: json.dumps(description, allow_nan=False)}
    content = safetensors.torch.save(tensors, metadata)
    with atomic_writer(path) as stream:
        stream.write(content)


def load(path: FilePath, device: torch.device | str = "cpu") -> Model:
    """The model that `save` wrote, on `device` and in the dtype that it was saved in. No code in the file is run.

    Raises:
        ValueError: the file is empty, truncated, foreign, damaged, inconsistent or of a newer format; it says which.
    """
    with checked_path(path).open("rb") as stream:
        name = repr(os.fspath(path))
        start, header = _header(stream, name)
        metadata = _metadata(header, name)
        data = stream.read()  # not mapped, so that the file can be replaced or removed while the model lives
    try:
        needed = max((entry["data_offsets"][1] for key, entry in header.items() if key != "__metadata__"), default=0)
        tensors = safetensors.torch.load(start + data) if len(data) >= needed else None
    except (safetensors.SafetensorError, IndexError, *_MALFORMED) as error:
        raise ValueError(f"{name} is damaged: its tensors cannot be read ({error}). Copy or save it again.") from None
    if tensors is None:
        raise _truncated(name, len(start) + len(data), f"{len(start) + needed:,}")
    try:
        with torch.inference_mode(False):  # or the model could never be trained
            model = descriptions.blank_model(json.loads(metadata[_MODEL_KEY]))
            descriptions.require_layout(model, tensors)
            model.load_state_dict(tensors)
    except _MALFORMED as error:
        cause = f"its description lacks {error}." if isinstance(error, KeyError) else f"{str(error).rstrip('.')}."
        raise ValueError(f"{name} is inconsistent: {cause} Save the model again.") from None
    with torch.inference_mode(False):
        return model.to(device)


def _truncated(name: str, size: int, needed: str) -> ValueError:
    return ValueError(f"{name} is truncated: it has {size:,} bytes of {needed}. Copy or save it again.")


def _header(stream: BinaryIO, name: str) -> tuple[bytes, dict[str, Any]]:
    """The bytes before the tensors, which are a length and that much JSON, and the JSON's value."""
    start = stream.read(9)
    if not start:
        raise ValueError(f"{name} is empty. Copy or save the model again.")
    length = int.from_bytes(start[:8], "little")
    # A length may begin with the same bytes as a pickle, so the test for a header comes first.
    if len(start) == 9 and start[8:] == b"{" and 2 <= length <= _LONGEST_HEADER:
        start += stream.read(length - 1)
        if len(start) < 8 + length:
            raise _truncated(name, len(start), f"at least {8 + length:,}")
        try:
            return start, json.loads(start[8:])
        except (ValueError, RecursionError):
            raise ValueError(f"{name} is damaged: its header is not JSON. Copy or save it again.") from None
    if len(start) < 9 and length <= _LONGEST_HEADER and (len(start) < 3 or start[2] == 0):
        raise _truncated(name, len(start), "at least 10")
    raise ValueError(f"{name} is not a sigbilinear model file: {_foreign_kind(start + stream.read(64))}")


def _foreign_kind(start: bytes) -> str:
    if start.startswith((b"PK\x03\x04", b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        return (
            "it is a pickle or a zip archive, as torch.save and Lightning checkpoints are, and opening those can run "
            "code. If you trust it, open it with what wrote it, and pass the model to sigbilinear.save."
        )
    if start.startswith(b"version https://git-lfs"):
        return "it is a Git LFS pointer. Fetch the file with `git lfs pull`."
    kind = "text" if all(byte >= 32 or byte in b"\t\n\r" for byte in start) else "in another binary format"
    return f"it is {kind}. Pass a file that sigbilinear.save wrote."


def _metadata(header: dict[str, Any], name: str) -> dict[str, str]:
    metadata = header.get("__metadata__")
    if not isinstance(metadata, dict) or _VERSION_KEY not in metadata:
        raise ValueError(
            f"{name} is not a sigbilinear model file: it is a safetensors file from another program. If it holds a "
            "state_dict, read it with safetensors.torch.load_file and pass that to load_state_dict."
        )
    version = str(metadata[_VERSION_KEY])
    if version.isdecimal() and int(version) > _FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than version {_FORMAT_VERSION} that this release "
            "reads. Upgrade sigbilinear."
        )
    if version != str(_FORMAT_VERSION):
        raise ValueError(f"{name} is inconsistent: its format version is {version!r}. Save the model again.")
    return metadata
