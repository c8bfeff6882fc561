"""What every export asks of a system, its step and its precision."""

import math

import torch
from torch import Tensor

from sigbilinear.arguments import checks
from sigbilinear.arguments.matrices import require_finite
from sigbilinear.kernels.signals import substeps
from sigbilinear.layers.dense import STEP_TOLERANCE, DenseSystem
from sigbilinear.layers.feedback import FeedbackSystem
from sigbilinear.layers.hooks import refresh_weights
from sigbilinear.layers.model import SignatureModel
from sigbilinear.layers.sparse import SparseSystem


def require_system(name: str, system: DenseSystem) -> None:
    if not isinstance(system, DenseSystem):
        advice = " Reduce it first: small = sigbilinear.reduce(model, order=..., horizon=...)."
        raise TypeError(
            f"{name} must be a BilinearSystem or a FeedbackSystem; got {type(system).__name__}."
            + (advice if isinstance(system, SignatureModel | SparseSystem) else " For other modules, use torch.export.")
        )
    refresh_weights(system)
    require_finite({f"{name}.{key}": part for key, part in system.named_parameters()})


def checked_step(system: DenseSystem, dt: float | None) -> float:
    if system.sample_time is None:
        if dt is None:
            raise ValueError("dt is needed for a continuous-time system, as an export has one step length; got None.")
        return checks.positive_number("dt", dt)
    own = system.sample_time
    if dt is not None and abs(checks.positive_number("dt", dt) - own) > STEP_TOLERANCE * own:
        raise ValueError(f"dt must be {own:.9g}, the sample time of this sampled system, or be left out; got {dt}.")
    return own


def checked_dtype(dtype: torch.dtype | None, default: torch.dtype) -> torch.dtype:
    if dtype is not None and dtype is not torch.float32 and dtype is not torch.float64:
        raise ValueError(f"dtype must be torch.float32 or torch.float64, or None for the model's own; got {dtype!r}.")
    return default if dtype is None else dtype


def substep_count(system: FeedbackSystem, dt: float) -> int:
    """Into how many Runge–Kutta steps the module cuts a step; 1 for a sampled system."""
    count = float(substeps(torch.tensor(dt, dtype=torch.float64), system.max_step or dt, system.max_step is None))
    if math.isnan(count):
        raise ValueError(f"dt is too long for this system, whose max_step is {system.max_step:g}; got {dt}.")
    return int(count)


def exact(part: Tensor) -> Tensor:
    """In float64, on the CPU."""
    return part.detach().cpu().double()


def rounded(name: str, values: Tensor, dtype: torch.dtype) -> Tensor:
    """The values in `dtype`, which must be able to hold them."""
    result = values.to(dtype)
    if not result.isfinite().all():
        advice = "Rescale the model's units" + (", or export it in double." if dtype != torch.float64 else ".")
        raise ValueError(
            f"{name} reaches {values.abs().max():.3g}, which overflows {str(dtype).removeprefix('torch.')}. {advice}"
        )
    return result
