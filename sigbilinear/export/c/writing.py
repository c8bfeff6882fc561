"""`export_c`: its arguments, and the two files."""

import torch

from sigbilinear.atomic_files import FilePath, checked_path, write_together
from sigbilinear.export.c import names
from sigbilinear.export.c.header import header
from sigbilinear.export.c.source import source
from sigbilinear.export.c.syntax import Real
from sigbilinear.export.checking import checked_dtype, checked_step, require_system
from sigbilinear.layers.feedback import FeedbackSystem
from sigbilinear.layers.system import BilinearSystem


def export_c(
    model: BilinearSystem | FeedbackSystem,
    path: FilePath,
    dt: float | None = None,
    *,
    dtype: torch.dtype | None = None,
    name: str | None = None,
) -> None:
    """Write a C99 source and its header, which take the model's steps with no allocation and no library but libm.

    For "plant.c", the header "plant.h" declares `plant_state`, `plant_reset`, `plant_step` and `plant_output`.

    Args:
        model: the system. Reduce a `SignatureModel` first.
        path: the source, ending in ".c". The header is written beside it, and an error leaves both as they were.
        dt: the length of every step. A sampled system takes its `sample_time`, which is the default.
        dtype: torch.float32 for float or torch.float64 for double. By default the model's; half becomes float.
        name: what the C names begin with. By default the file's name, made into an identifier.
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
    write_together({target: source_text.encode("ascii"), header_path: header_text.encode("ascii")})
