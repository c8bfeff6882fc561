"""The precision of a recurrence: float32 at least, since in half precision it would lose its small steps."""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor


class Precision(NamedTuple):
    """The dtypes of the work and of its result, and the type of the device if autocast is on there."""

    working: torch.dtype
    result: torch.dtype
    autocast: str | None

    @staticmethod
    def of(values: Tensor) -> "Precision":
        """A result has the dtype of these values, but under autocast stays as it was computed."""
        working, device = torch.float64 if values.dtype == torch.float64 else torch.float32, _device_type(values)
        if device != "meta" and torch.is_autocast_enabled(device):
            return Precision(working, working, device)
        return Precision(working, values.dtype, None)

    def scope(self) -> AbstractContextManager:
        """The context to do the work in."""
        return nullcontext() if self.autocast is None else torch.autocast(self.autocast, enabled=False)


def _device_type(values: Tensor) -> str:
    """A tensor's `device` is built anew each time, and takes two microseconds to name its type."""
    return "cpu" if values.is_cpu else values.device.type
