"""`export_c`: its arguments, and the two files."""

import re
from pathlib import Path

import torch

from sigbilinear.atomic_files import FilePath, checked_path, has_content, write_together
from sigbilinear.export.c import names
from sigbilinear.export.c.header import header
from sigbilinear.export.c.source import source
from sigbilinear.export.c.syntax import Real
from sigbilinear.export.checking import checked_dtype, checked_step, require_system
from sigbilinear.layers.feedback import FeedbackSystem
from sigbilinear.layers.system import BilinearSystem

_SIGNATURE = re.compile(rb"/\* .*[Ww]ritten by sigbilinear\.")  # how the source and the header both begin


def is_exported_c(path: Path) -> bool:
    with path.open("rb") as stream:
        return _SIGNATURE.match(stream.read(100)) is not None


def export_c(
    model: BilinearSystem | FeedbackSystem,
    path: FilePath,
    dt: float | None = None,
    *,
    dtype: torch.dtype | None = None,
    name: str | None = None,
    force: bool = False,
) -> None:
    """Write a C99 source and its header, which take the model's steps with no allocation and no library but libm.

    For "plant.c", the header "plant.h" declares `plant_state`, `plant_reset`, `plant_step` and `plant_output`.

    Args:
        model: the system. Reduce a `SignatureModel` first.
        path: the source, ending in ".c". The header is written beside it, and an error leaves both as they were.
        dt: the length of every step. A sampled system takes its `sample_time`, which is the default.
        dtype: torch.float32 for float or torch.float64 for double. By default the model's; half becomes float.
        name: what the C names begin with. By default the file's name, made into an identifier.
        force: replace the header even if this library did not write it. Otherwise that raises `FileExistsError`.
    """
    require_system("model", model)
    dt, target = checked_step(model, dt), checked_path(path)
    real = Real(checked_dtype(dtype, torch.promote_types(model.C.dtype, torch.float32)))
    if target.suffix != ".c":
        raise ValueError(f"path must end in .c, and the header is named after it; got {str(target)!r}.")
    name = names.prefix_of(target.stem) if name is None else names.checked_prefix(name)
    header_path, header_text = target.with_suffix(".h"), header(model, name, dt, real)
    declarations = f'#include "{header_path.name}"' if names.can_be_included(header_path.name) else header_text
    source_text = source(model, name, dt, real, declarations)
    # The caller has named only the source, and may not have thought of a header of that name.
    if not force and has_content(header_path) and not is_exported_c(header_path):
        raise FileExistsError(
            f"The header {str(header_path)!r} already exists, and sigbilinear did not write it. Choose another name "
            "for the source, or pass force=True."
        )
    write_together({target: source_text.encode("ascii"), header_path: header_text.encode("ascii")})
