"""Two SHA-256 digests in a model file's metadata. That of the description is verified before any tensor is read."""

from hashlib import sha256

from sigbilinear.storage.container import Header

VERSION_KEY, MODEL_KEY = "sigbilinear.format_version", "sigbilinear.model"
_DESCRIPTION_KEY, _TENSORS_KEY = "sigbilinear.sha256.description", "sigbilinear.sha256.tensors"


def checksums(header: Header, content: bytes) -> dict[str, str]:
    """The metadata to add to this file."""
    return {_DESCRIPTION_KEY: _of_description(header), _TENSORS_KEY: _of_tensors(header, content)}


def description_is_intact(header: Header) -> bool:
    """True also of a file without checksums."""
    stored = [header.metadata.get(key) for key in (_DESCRIPTION_KEY, _TENSORS_KEY)]
    if None in stored:
        return stored == [None, None]
    return stored[0] == _of_description(header)


def tensors_are_intact(header: Header, content: bytes) -> bool:
    """True also of a file without checksums."""
    return _TENSORS_KEY not in header.metadata or header.metadata[_TENSORS_KEY] == _of_tensors(header, content)


def _of_description(header: Header) -> str:
    lines = [header.metadata.get(key, "") for key in (VERSION_KEY, MODEL_KEY)]
    lines += [" ".join([name, entry.dtype, *map(str, entry.shape)]) for name, entry in sorted(header.entries.items())]
    return sha256("\n".join(lines).encode(errors="surrogatepass")).hexdigest()


def _of_tensors(header: Header, content: bytes) -> str:
    digest, data = sha256(), memoryview(content)[len(header.content) :]
    for _, entry in sorted(header.entries.items()):
        digest.update(data[entry.start : entry.stop])
    return digest.hexdigest()
