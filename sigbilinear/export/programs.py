"""An exported program that needs torch alone."""

from typing import TYPE_CHECKING

import torch

from sigbilinear.kernels import portable

if TYPE_CHECKING:
    from torch.export import ExportedProgram


def standalone(program: "ExportedProgram") -> "ExportedProgram":
    """The same program in standard operators, so that it loads where this library is not installed.

    `program` is what `torch.export.export` gave for a network that holds any of our modules. Its free axes stay free.
    The result is for inference: its recurrences run step by step, without our kernels, and pass no gradient.
    """
    if not isinstance(program, torch.export.ExportedProgram):
        raise TypeError(f"program must be what torch.export.export returns; got {type(program).__name__}.")
    ours = torch.ops.sigbilinear
    return program.run_decompositions({getattr(ours, each.__name__).default: each for each in portable.OPERATORS})
