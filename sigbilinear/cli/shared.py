"""What all commands share: how they print, and the checks of the files that they are given."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

_MODEL_SUFFIXES = (".safetensors", ".pt", ".pth", ".ckpt")


def print_fields(title: str, fields: dict[str, str]) -> None:
    """A title, and below it the fields that have a value."""
    width = max(map(len, fields))
    print(title, *(f"  {name:<{width}}  {value}" for name, value in fields.items() if value), sep="\n", flush=True)


def check_target(flag: str, path: Path | None, sources: Sequence[Path]) -> None:
    """Refuse now what would fail, or destroy data, only after the work is done."""
    if path is None:
        return
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise ValueError(f"{flag} {path} is a file that this command reads; choose another name.")
    if path.is_dir():
        raise ValueError(f"{flag} {path} is a folder; give a file name.")
    if not path.exists() and not os.access(path.parent, os.W_OK):
        raise ValueError(f"{flag} {path} cannot be written: its folder does not exist or is read-only.")


def check_plot(path: Path | None, out: Path, sources: Sequence[Path]) -> None:
    check_target("--plot", path, sources)
    if path and (path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg") or path.resolve() == out.resolve()):
        raise ValueError(f"--plot must be its own file ending in .png, .pdf, .svg or .jpg; got {path}.")


def is_model_file(path: Path) -> bool:
    """A model file starts with a length of eight bytes, and then JSON."""
    if path.suffix.lower() in _MODEL_SUFFIXES or not path.is_file():
        return path.suffix.lower() in _MODEL_SUFFIXES
    with path.open("rb") as stream:
        return stream.read(9)[4:] == b"\0\0\0\0{"
