"""`save` and `load`."""

import io
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

import safetensors
import safetensors.torch
import torch

from sigbilinear.arguments import checks
from sigbilinear.atomic_files import FilePath, atomic_writer, checked_path
from sigbilinear.storage import checksums, container, errors, model_json, tensor_shapes
from sigbilinear.storage.checksums import MODEL_KEY, VERSION_KEY
from sigbilinear.storage.container import Header
from sigbilinear.storage.model_json import Description, Model

_FORMAT_VERSION = 2


def save(model: Model, path: FilePath) -> None:
    """Write any of the library's modules, or what `identify` returns, for `load`.

    A file already at `path` keeps its content unless the whole new one is written.
    """
    if type(model) not in model_json.KINDS:
        advice = "For a network or a subclass of your own, save its state_dict()."
        raise TypeError(
            "model must be a Signature, SignatureModel, BilinearSystem, FeedbackSystem, SparseSystem or BilinearRNN; "
            f"got {type(model).__name__}. "
            + ("The call is save(model, path)." if isinstance(model, str | os.PathLike) else advice)
        )
    description = model_json.description_of(model)
    tensors = {
        name: tensor.cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in model_json.tensors_of(model).items()
    }
    try:
        tensor_shapes.require_shapes(description, {name: tuple(tensor.shape) for name, tensor in tensors.items()})
        model_json.model_of(description, tensors)
    except ValueError as error:
        raise ValueError(
            f"model was altered so that its file could not be loaded: {error} Undo that, or save its state_dict()."
        ) from None
    metadata = {VERSION_KEY: str(_FORMAT_VERSION), MODEL_KEY: json.dumps(description, allow_nan=False)}
    content = safetensors.torch.save(tensors, metadata)
    metadata |= checksums.checksums(_written_header(content), content)
    content = safetensors.torch.save(tensors, metadata)
    _written_header(content)
    with atomic_writer(path) as stream:
        stream.write(content)


def load(path: FilePath, device: torch.device | str = "cpu") -> Model:
    """The model that `save` wrote, on `device` and in the dtype that it was saved in. No code in the file is run.

    The file's checksums are verified if it has any. The sizes that it claims are checked before anything is allocated.

    Raises:
        ValueError: the file is empty, truncated, foreign, damaged, inconsistent or of a newer format; it says which.
    """
    with checked_path(path).open("rb") as stream:
        name = repr(os.fspath(path))
        header = container.read_header(stream, name)
        _require_known_and_intact(header, name)
        container.require_size(stream, header, name)
        with _as_inconsistency(name):
            description = _description(header)
        content = container.read_whole(stream, header, name)
    if not checksums.tensors_are_intact(header, content):
        raise errors.damaged(name, "its tensors do not match their checksum")
    try:
        tensors = safetensors.torch.load(content)
    except (safetensors.SafetensorError, *errors.MALFORMED) as error:
        raise errors.damaged(name, f"its tensors cannot be read ({error})") from None
    with torch.inference_mode(False):  # or the model could never be trained
        with _as_inconsistency(name):
            model = model_json.model_of(description, tensors)
        return model.to(device)


def _written_header(content: bytes) -> Header:
    try:
        return container.read_header(io.BytesIO(content), "")
    except ValueError:
        raise ValueError(
            "model's description is too large for a model file. If that is due to its report, set model.report = None; "
            "or save its state_dict()."
        ) from None


def _require_known_and_intact(header: Header, name: str) -> None:
    version, intact = header.metadata.get(VERSION_KEY), checksums.description_is_intact(header)
    if version and re.fullmatch("[0-9]{1,9}", version) and int(version) > _FORMAT_VERSION:
        raise ValueError(
            f"{name} {'has' if intact else 'is damaged, or has'} format version {version}, which is newer than version "
            f"{_FORMAT_VERSION} that this release reads. Upgrade sigbilinear."
        )
    if not intact:
        raise errors.damaged(name, "its description does not match its checksum")
    if version is None:
        raise errors.damaged(name, "it has no format version")
    if version not in map(str, range(1, _FORMAT_VERSION + 1)):
        raise errors.inconsistent(name, ValueError(f"its format version is {version!r}"))


def _description(header: Header) -> Description:
    """The file's description, once it is known to call for the tensors that the file lists."""
    description = json.loads(header.metadata[MODEL_KEY])
    tensor_shapes.require_shapes(description, {name: entry.shape for name, entry in header.entries.items()})
    for name, entry in header.entries.items():
        if entry.dtype != (wanted := description["dtypes"][name]):
            raise ValueError(f"{name} is torch.{entry.dtype}, where the description calls for torch.{wanted}.")
    return description


@contextmanager
def _as_inconsistency(name: str) -> Iterator[None]:
    try:
        yield
    except checks.TooLargeError as error:
        raise checks.TooLargeError(f"{name} is inconsistent, or too large for this machine: {error}") from None
    except errors.MALFORMED as error:
        raise errors.inconsistent(name, error) from None
