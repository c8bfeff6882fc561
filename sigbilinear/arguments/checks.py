"""Checks and conversions at the public boundary."""

import math
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import dataframes

ArrayLike: TypeAlias = Tensor | np.ndarray | Sequence[Any]
Steps: TypeAlias = float | ArrayLike
Channels: TypeAlias = float | ArrayLike  # one number for all channels, or one for each

_LIBRARY_FOLDERS = tuple(f"{folder}{os.sep}" for folder in (Path(__file__).parents[1], Path(torch.__file__).parent))
_UNKNOWN_MEMORY = 2**36
CHECKED_AT_ONCE = 2**18
ALWAYS_FITS = 2**28  # bytes


class TooLargeError(MemoryError, ValueError):
    """The work cannot fit in memory."""


def warn(message: str) -> None:
    """Warn at the line of the user's code that led here."""
    frame, level = sys._getframe(1), 2
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_LIBRARY_FOLDERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    # A plain int passes at once, since a short call takes only microseconds.
    if type(value) is int and value >= least:
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")
    return int(value)


def positive_number(name: str, value: Any, or_zero: bool = False) -> float:
    kind = "a finite number, zero or more" if or_zero else "a finite number above zero"
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {kind}; got {value!r}.")
    if not math.isfinite(value) or value < 0 or (value == 0 and not or_zero):
        raise ValueError(f"{name} must be {kind}; got {value}.")
    return float(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return str(value)


def as_tensor(name: str, value: Any) -> Tensor:
    """The value as a real tensor, sharing an array's memory where torch can."""
    if not isinstance(value, Tensor):
        try:
            values = dataframes.numbers(name, value)
            if values.dtype.type is np.longdouble:  # which torch lacks
                values = values.astype(np.float64)
            if any(step < 0 or step % values.itemsize for step in values.strides) or not values.dtype.isnative:
                values = values.astype(values.dtype.newbyteorder("="), order="C")
            # Torch warns of an array that is not writable, but it is only read.
            with nullcontext() if values.flags.writeable else warnings.catch_warnings(action="ignore"):
                value = torch.from_numpy(values)
        except (TypeError, ValueError, IndexError, ZeroDivisionError) as error:
            raise TypeError(
                f"{name} must be a tensor or an array of numbers; got {type(value).__name__} ({error})."
            ) from None
    if value.is_complex():
        raise TypeError(f"{name} must be real; got {value.dtype}. Pass the real and imaginary parts as two channels.")
    return value


def host_float64(name: str, value: Any) -> Tensor:
    """The value as a float64 tensor on the CPU, with no gradient."""
    return devices.to(as_tensor(name, value).detach(), torch.device("cpu"), torch.float64)


def per_channel(name: str, value: Channels, count: int, kind: str = "input") -> list[float]:
    values = devices.float64(as_tensor(name, value).detach()).flatten()
    if len(values) not in (1, count) or not values.isfinite().all():
        raise ValueError(f"{name} must be a finite number, or {count} of them, one an {kind}; got {value!r}.")
    return values.expand(count).tolist()


def positive_channels(name: str, value: Channels, count: int, kind: str = "input") -> list[float]:
    values = per_channel(name, value, count, kind)
    if min(values) <= 0:
        raise ValueError(f"{name} must be above zero; got {value!r}.")
    return values


def with_channels(name: str, values: Tensor, channels: int) -> Tensor:
    """The values as (..., L, channels). A single channel may come as (L,)."""
    if values.ndim == 1 and channels == 1:
        return values.unsqueeze(-1)
    require_channels(name, values, channels)
    return values


def require_channels(name: str, values: Tensor, channels: int) -> None:
    """Raise unless the values are (..., L, channels)."""
    if values.ndim >= 2 and values.shape[-1] == channels:
        return
    message = f"{name} must have shape (..., L, {channels}), time before channels; got {tuple(values.shape)}."
    if values.ndim >= 2 and values.shape[-2] == channels:
        swapped = (*values.shape[:-2], values.shape[-1], channels)
        message += f" If its last two axes are swapped, transpose them: {name}.swapaxes(-1, -2) has shape {swapped}."
    elif channels == 1 and values.ndim >= 1:
        message += f" If it lacks the channel axis, pass {name}[..., None]."
    raise ValueError(message)


def require_entries(
    name: str, values: Tensor, good: Callable[[Tensor], Tensor], rule: str, at: tuple[int, ...] = ()
) -> None:
    """Raise at the first value for which `good` is false, looking at a bounded number of them at a time."""
    if values.ndim == 0:
        if not good(values):
            raise ValueError(f"{name} is {values.item()}; {rule}")
        return None
    if values.numel() > CHECKED_AT_ONCE and len(values) == 1:
        return require_entries(name, values[0], good, rule, (*at, 0))
    rows = max(1, CHECKED_AT_ONCE // max(1, math.prod(values.shape[1:])))
    for first in range(0, len(values), rows):
        part = values[first : first + rows]
        bad = ~good(part)
        if bad.any():
            row, *rest = bad.nonzero()[0].tolist()
            value = part[row, *rest].item()
            raise ValueError(f"{name}{[*at, first + row, *rest]} is {value}, the first such value; {rule}")


def finite_on_host(name: str, value: Any) -> Tensor:
    """`host_float64`, with every entry checked."""
    values = host_float64(name, value)
    require_entries(name, values, torch.isfinite, f"{name} must be finite.")
    return values


def is_readable(*tensors: Tensor) -> bool:
    """Whether Python can branch on the values: not while compiling, exporting or capturing, nor under `torch.func`."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active() or torch.jit.is_tracing():
        return False
    plain = all(type(tensor) in (Tensor, torch.nn.Parameter) and not tensor.is_meta for tensor in tensors)
    return plain and not any(devices.is_capturing(tensor.device) for tensor in tensors)


@cache
def _host_memory() -> int:
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _UNKNOWN_MEMORY
    try:
        return min(limit, int(Path("/sys/fs/cgroup/memory.max").read_bytes()))
    except (OSError, ValueError):  # no container, or one without a limit
        return limit


def _readable_size(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB" if size < 2**70 else f"about 1e{math.log10(size):.0f} bytes"


def require_memory(size: int, what: str, advice: str, device: torch.device | None = None) -> None:
    """Refuse work that needs `size` bytes, before anything is allocated."""
    if size < ALWAYS_FITS:
        return
    on_gpu = device is not None and device.type == "cuda" and torch.cuda.is_available()
    limit = torch.cuda.get_device_properties(device).total_memory if on_gpu else _host_memory()
    if size > limit:
        raise TooLargeError(
            f"{what} would need {_readable_size(size)} of memory, and the limit here is {_readable_size(limit)}. "
            + advice
        )
