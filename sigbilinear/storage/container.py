"""The safetensors container: a length, that much JSON, and the tensors' bytes. Nothing is read on trust."""

import json
import math
import os
import stat
from dataclasses import dataclass
from typing import Any, BinaryIO

from sigbilinear.arguments import checks
from sigbilinear.storage import errors

# Parsed JSON takes up to 15 times its length, and about 100 bytes more for each list or object.
_LONGEST_HEADER, _MOST_BRACKETS = 2**23, 2**19
_LONGEST_OF_SAFETENSORS = 100_000_000
_CHUNK = 2**24
_MOST_TENSORS, _MOST_AXES = 2**15, 64
_METADATA = "__metadata__"
_DTYPES = {  # the name in torch, and the size
    "F16": ("float16", 2),
    "BF16": ("bfloat16", 2),
    "F32": ("float32", 4),
    "F64": ("float64", 8),
    "BOOL": ("bool", 1),
    "U8": ("uint8", 1),
    "I8": ("int8", 1),
    "I16": ("int16", 2),
    "I32": ("int32", 4),
    "I64": ("int64", 8),
}


@dataclass(frozen=True)
class Entry:
    """A tensor, whose bytes are `start` to `stop` of those after the header."""

    dtype: str
    shape: tuple[int, ...]
    start: int
    stop: int


@dataclass(frozen=True)
class Header:
    """`content` is the file up to its tensors."""

    content: bytes
    metadata: dict[str, str]
    entries: dict[str, Entry]

    @property
    def file_size(self) -> int:
        return len(self.content) + max((entry.stop for entry in self.entries.values()), default=0)


def read_header(stream: BinaryIO, name: str) -> Header:
    """The header of a file of this library, in which the tensors' places agree with their shapes."""
    content = _header_bytes(stream, name)
    if b'"sigbilinear.' not in content:
        raise errors.foreign(
            name,
            "it is a safetensors file from another program. If it holds a state_dict, read it with "
            "safetensors.torch.load_file and pass that to load_state_dict.",
        )
    # The description is JSON within a string, where a bracket may be written as an escape.
    if sum(map(content.count, (b"[", b"{", rb"\u005", rb"\u007"))) > _MOST_BRACKETS:
        raise errors.damaged(name, f"its header has more than the limit of {_MOST_BRACKETS:,} lists and objects")
    try:
        values = json.loads(content[8:].decode())
    except (ValueError, RecursionError):
        raise errors.damaged(name, "its header is not JSON") from None
    metadata = values.pop(_METADATA, None)
    if not isinstance(metadata, dict) or not all(isinstance(value, str) for value in metadata.values()):
        raise errors.damaged(name, "its metadata cannot be read")
    try:
        return Header(content, metadata, _entries(values))
    except errors.MALFORMED as error:
        raise errors.damaged(name, f"its list of tensors cannot be read ({error})") from None


def require_size(stream: BinaryIO, header: Header, name: str) -> None:
    """Raise if the file is seen, without reading it, to be longer or shorter than its header says."""
    status = os.fstat(stream.fileno())
    if stat.S_ISREG(status.st_mode):
        _require_size(status.st_size, header, name)


def read_whole(stream: BinaryIO, header: Header, name: str) -> bytes:
    """The header and the tensors after it. They are not mapped, so the file can be replaced while the model lives."""
    checks.require_memory(2 * header.file_size, f"Reading {name}", "Open it on a larger machine.")
    parts, size = [header.content], len(header.content)
    while part := stream.read(min(_CHUNK, header.file_size + 1 - size)):
        parts.append(part)
        size += len(part)
    _require_size(size, header, name)
    return b"".join(parts)


def _require_size(size: int, header: Header, name: str) -> None:
    if size < header.file_size:
        raise errors.truncated(name, size, header.file_size)
    if size > header.file_size:
        raise errors.damaged(name, f"it goes on after the {header.file_size:,} bytes that its header accounts for")


def _header_bytes(stream: BinaryIO, name: str) -> bytes:
    start = stream.read(9)
    if not start:
        raise ValueError(f"{name} is empty. Copy or save the model again.")
    length = int.from_bytes(start[:8], "little")
    # A length may begin with the same bytes as a pickle, so the test for a header comes first.
    has_header = start[8:] == b"{" and 2 <= length <= _LONGEST_OF_SAFETENSORS
    if has_header and length > _LONGEST_HEADER:
        raise errors.damaged(name, f"its header claims {length:,} bytes, and the limit is {_LONGEST_HEADER:,}")
    if has_header:
        start += stream.read(length - 1)
        if len(start) < 8 + length:
            raise ValueError(
                f"{name} is truncated, or is damaged in its first bytes: it has {len(start):,} bytes of at least "
                f"{8 + length:,}. Copy or save it again."
            )
        return start
    if len(start) < 9 and length <= _LONGEST_OF_SAFETENSORS and (len(start) < 3 or start[2] == 0):
        raise ValueError(f"{name} is truncated: it has {len(start)} bytes of at least 10. Copy or save it again.")
    start += stream.read(64)
    if start.startswith(f'"{_METADATA}"'.encode(), 9):
        raise errors.damaged(name, "its first bytes are not a header's length")
    raise errors.foreign(name, _foreign_kind(start))


def _entries(values: dict[str, Any]) -> dict[str, Entry]:
    if len(values) > _MOST_TENSORS:
        raise ValueError(f"it has more than the limit of {_MOST_TENSORS:,}")
    entries = {}
    for key, value in values.items():
        (dtype, size), shape, (start, stop) = _DTYPES[value["dtype"]], tuple(value["shape"]), value["data_offsets"]
        if len(shape) > _MOST_AXES or not all(type(n) is int and 0 <= n < 2**63 for n in (*shape, start, stop)):
            raise ValueError(f"the shape or the place of {key!r} is not one")
        if stop - start != size * math.prod(shape):
            raise ValueError(f"the shape of {key!r} does not fit its {stop - start:,} bytes")
        entries[key] = Entry(dtype, shape, start, stop)
    end = 0
    for start, stop in sorted((entry.start, entry.stop) for entry in entries.values()):
        if start != end:
            raise ValueError("they overlap or leave a gap")
        end = stop
    return entries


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
