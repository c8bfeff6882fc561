"""What all commands share: how they print, and how they tell a model file from a table."""

import argparse
import os
import sys
from pathlib import Path
from typing import TextIO, TypeAlias

from sigbilinear.plain_text import printable

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

_MODEL_SUFFIXES = (".safetensors", ".pt", ".pth", ".ckpt")


def show(*lines: str) -> None:
    """Print lines on standard output. They may quote a file, so their control characters are spelt out."""
    _print(sys.stdout, lines)


def remark(line: str) -> None:
    """Likewise on standard error, which keeps it apart from a result that is piped on."""
    _print(sys.stderr, (line,))


def _print(stream: TextIO, lines: tuple[str, ...]) -> None:
    try:
        print(*map(printable, lines), sep="\n", file=stream, flush=True)
    except BrokenPipeError:  # the reader has left, but the command still has its files to write
        discard_output(stream)


def discard_output(stream: TextIO) -> None:
    """Python flushes the stream again when it exits, and must not find a broken pipe there."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def print_fields(title: str, fields: dict[str, str]) -> None:
    """A title, and below it the fields that have a value."""
    width = max(map(len, fields))
    show(title, *(f"  {name:<{width}}  {value}" for name, value in fields.items() if value))


def is_model_file(path: Path) -> bool:
    """A model file starts with a length of eight bytes, and then JSON."""
    if path.suffix.lower() in _MODEL_SUFFIXES or not path.is_file():
        return path.suffix.lower() in _MODEL_SUFFIXES
    with path.open("rb") as stream:
        return stream.read(9)[4:] == b"\0\0\0\0{"
