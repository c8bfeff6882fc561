"""The files that a command writes. It replaces only what it could have written itself, unless it is given --force."""

import argparse
import io
import itertools
import os
import stat
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import sigbilinear as sb
from sigbilinear.atomic_files import has_content, is_read_only
from sigbilinear.storage import container
from sigbilinear.storage.model_json import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
_MATPLOTLIB = b"https://matplotlib.org/"  # which it writes near the start of a PNG or an SVG file
_MATPLOTLIB_PDF = b"%PDF-1.4\n%\xac\xdc \xab\xba"


@dataclass(frozen=True)
class Target:
    """A file to write.

    Attributes:
        path: where it goes.
        role: how messages introduce it, such as "--out".
        kind: what it will hold, in words.
        is_of_kind: whether an existing file holds such a thing.
    """

    path: Path
    role: str
    kind: str
    is_of_kind: Callable[[Path], bool]


def add_force_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--force", action="store_true", help="replace a file even if it is of another kind, an input or read-only"
    )


@contextmanager
def guarded(targets: Sequence[Target], sources: Sequence[Path], force: bool) -> Iterator[None]:
    """Surrounds a command's work, and refuses at once what would fail, or destroy data, only at its end.

    `sources` are the files that the command reads. With `force`, a read-only target is writable within the block.
    """
    for target in targets:
        _require_a_place(target)
        if not force and (objection := _objection(target, sources)):
            raise ValueError(f"{target.role} {target.path} {objection}. Choose another name, or give --force.")
    with ExitStack() as restorations:
        for target in targets:
            if is_read_only(target.path):
                mode = stat.S_IMODE(target.path.stat().st_mode)
                target.path.chmod(mode | stat.S_IWUSR)
                restorations.callback(target.path.chmod, mode)
        yield


def is_stream(path: Path) -> bool:
    """Whether it is a pipe or a device, such as /dev/stdout, which is written to and not replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _require_a_place(target: Target) -> None:
    where = f"{target.role} {target.path}"
    if target.path.is_dir():
        raise ValueError(f"{where} is a folder; give a file name.")
    # The new file is first written beside the old one, so even replacing a file needs a writable folder.
    folder = Path(os.path.realpath(target.path)).parent
    if not is_stream(target.path) and not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise ValueError(f"{where} cannot be written: its folder does not exist or is read-only.")


def _objection(target: Target, sources: Sequence[Path]) -> str | None:
    path = target.path
    if not path.is_file():
        return None
    if any(source.exists() and path.samefile(source) for source in sources):
        return "is a file that this command reads"
    if is_read_only(path):
        return "is read-only"
    if has_content(path) and not target.is_of_kind(path):
        return f"already exists, and is not {target.kind}"
    return None


def model_and_plot(out: Path, plot: Path | None) -> list[Target]:
    """The targets of --out and --plot, for a command that makes a model."""
    model = Target(out, "--out", "a model file of sigbilinear", _is_model)
    if plot is None:
        return [model]
    if plot.suffix.lower() not in _PICTURE_SUFFIXES or os.path.realpath(plot) == os.path.realpath(out):
        raise ValueError(f"--plot must be its own file ending in .png, .pdf, .svg or .jpg; got {plot}.")
    return [model, picture(plot, "--plot")]


def picture(path: Path, role: str) -> Target:
    return Target(path, role, "a figure from Matplotlib", _is_figure)


def _is_model(path: Path) -> bool:
    with path.open("rb") as stream:
        try:
            container.read_header(stream, str(path))
        except ValueError:
            return False
    return True


def _is_figure(path: Path) -> bool:
    """A photograph or a report may have the same ending."""
    with path.open("rb") as stream:
        start = stream.read(1024)
    return _MATPLOTLIB in start or start.startswith(_MATPLOTLIB_PDF)


def model_bytes(model: Model) -> bytes:
    """The content of the model's file, for `write_together`."""
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "model")
        sb.save(model, draft)
        return draft.read_bytes()


def picture_bytes(figure: "Figure", path: Path, **options: Any) -> bytes:
    """The content of the figure's file, in the format that the path ends in. The figure is closed."""
    from matplotlib import pyplot

    file_format = path.suffix[1:].lower()
    if file_format == "jpg":  # the one format that Matplotlib does not sign by itself
        options["pil_kwargs"] = {"comment": _MATPLOTLIB}
    stream = io.BytesIO()
    figure.savefig(stream, format=file_format, **options)
    pyplot.close(figure)
    return stream.getvalue()


def sparing(path: Path) -> Path:
    """Where an interrupted command writes: to the path if nothing is lost there, or else to a free name beside it."""
    if not has_content(path):
        return path
    names = (path.with_stem(f"{path.stem}.interrupted-{number}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))
