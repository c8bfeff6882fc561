"""The plain signature, computed by the signatory package."""

from types import ModuleType

import torch
from torch import Tensor

from sigbilinear.kernels.backends.shared import first_order_only, outputs_and_last
from sigbilinear.kernels.reference import increments

_SIGNATORY_INSTALL = "pip install setuptools wheel && pip install --no-build-isolation --no-deps signatory==1.2.6.1.9.0"


def import_signatory() -> ModuleType:
    try:
        import signatory
    except ImportError as error:
        raise ImportError(
            'backend="signatory" needs the signatory package, which builds from source with a C++ compiler in a few '
            f'minutes, after torch is installed:\n    {_SIGNATORY_INSTALL}\nThe default backend="auto" needs neither.'
        ) from error
    return signatory


def signatory_signature(
    u: Tensor, dt: Tensor, state: Tensor, readout: Tensor | None, depth: int
) -> tuple[Tensor, Tensor]:
    path = first_order_only(increments(u, dt).cumsum(dim=1))
    start = first_order_only(state[:, 1:].contiguous())
    stream = readout is None or len(readout) > 0
    levels = import_signatory().signature(path, depth, stream=stream, basepoint=True, initial=start)
    levels = levels if stream else levels.unsqueeze(1)
    y, last = outputs_and_last(torch.cat([torch.ones_like(levels[..., :1]), levels], dim=-1), readout)
    return y.expand(-1, u.shape[1], -1), last
