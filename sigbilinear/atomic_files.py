"""Writing a file so that a failure or a kill leaves its old content whole."""

import errno
import os
import secrets
import shutil
import stat
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]


def checked_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, as a string or a Path; got {type(path).__name__}.")
    return Path(path)


def has_content(path: Path) -> bool:
    """Whether replacing it would lose anything. An empty file, as `mktemp` makes, only reserves a name."""
    return path.is_file() and path.stat().st_size > 0


def is_read_only(path: Path) -> bool:
    """The superuser may write to any file, so the permission bits are looked at too."""
    return path.is_file() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222)


def _sync(stream: BinaryIO) -> None:
    stream.flush()
    if stat.S_ISREG(os.fstat(stream.fileno()).st_mode):  # a pipe or a device has no disk to wait for
        os.fsync(stream.fileno())


@contextmanager
def atomic_writer(path: FilePath) -> Iterator[BinaryIO]:
    """A binary stream whose content replaces the file at `path` once the block ends without an error.

    A symbolic link is followed. An existing file keeps its permissions, and a new one gets those of `open`.
    A read-only file raises `PermissionError`.
    """
    given = checked_path(path)
    if given.exists() and not given.is_file():  # a pipe or a device must not be replaced, and a folder raises here
        with given.open("wb") as stream:
            yield stream
        return
    if is_read_only(given):  # renaming asks only the folder's permission, and would replace it
        raise PermissionError(errno.EACCES, "Permission denied, as the file is read-only", os.fspath(path))
    target = given.resolve()
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, temporary)
            yield stream
            _sync(stream)
        os.replace(temporary, target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, os.fspath(temporary), os.fspath(target)):
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None  # the user knows no temporary file
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_together(contents: Mapping[Path, bytes]) -> None:
    """Write small files that belong together: an error leaves all of them as they were.

    None is replaced before all are written. If one then cannot be replaced, the others are put back.
    """
    before = {path: path.read_bytes() for path in contents if path.is_file()}
    new = [path for path in contents if not path.exists()]
    try:
        with ExitStack() as writers:
            for path, content in contents.items():
                stream = writers.enter_context(atomic_writer(path))
                stream.write(content)
                _sync(stream)  # a full disk must show now, as it would also stop the putting back
    except BaseException:
        for path in new:
            with suppress(OSError):
                path.resolve().unlink()
        for path, content in before.items():
            with suppress(OSError):
                if path.read_bytes() != content:
                    with atomic_writer(path) as stream:
                        stream.write(content)
        raise
