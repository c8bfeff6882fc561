"""The argument `dt`: its shape, what is refused in it, and the steps of length zero that pad a run."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import checks
from sigbilinear.arguments.checks import Steps

_FEWEST_STAMPS = 20  # fewer steps may well rise by design
_SAME_FACTOR = 0.1  # the share by which the relative rises of a geometric grid may differ
_may_grow: ContextVar[bool] = ContextVar("may_grow", default=False)


@contextmanager
def growing_steps() -> Iterator[None]:
    """In this block, a `dt` that keeps rising is taken for step lengths, and is not refused as time stamps.

    Use it for a grid whose steps really grow, as an adaptive solver's may. It holds for the thread that enters it.
    """
    token = _may_grow.set(True)
    try:
        yield
    finally:
        _may_grow.reset(token)


def _look_like_stamps(run: np.ndarray) -> bool:
    """Whether the values of one run rise many times and never fall, other than by a constant factor.

    Zeros are padding. Repeats are allowed, since stamps are often rounded.
    """
    values = run[run > 0]
    earlier = values[:-1]
    later = values[1:]
    if np.count_nonzero(later < earlier) or np.count_nonzero(later > earlier) + 1 < _FEWEST_STAMPS:
        return False
    if values[-1] == math.inf:
        return False
    rises = ((later - earlier) / earlier)[later > earlier]
    usual = np.median(rises)
    has_one_factor = np.quantile(abs(rises - usual), 0.9) < _SAME_FACTOR * usual
    # Stamps far from time zero also rise by about one factor, but hardly grow in all.
    is_geometric = has_one_factor and values[-1] > 2 * values[0]
    return not is_geometric


def _refuse_stamps(name: str, steps: np.ndarray) -> None:
    """`steps` is (..., L). The longest run speaks for all."""
    if steps.ndim == 0 or steps.shape[-1] < _FEWEST_STAMPS or steps.size == 0 or _may_grow.get():
        return
    if steps.ndim > 1:
        runs = steps.reshape(-1, steps.shape[-1])
        steps = runs[runs.sum(axis=1).argmax()]
    run = steps[: checks.CHECKED_AT_ONCE]
    if _look_like_stamps(run):
        raise ValueError(
            f"{name} keeps rising, up to {run.max():g}, as time stamps do, but it must hold the length of each step. "
            "Pass the stamps' differences, np.diff(t, prepend=start). If the steps really grow so, make the call "
            "inside `with sigbilinear.growing_steps():`."
        )


def _on_host(steps: Tensor) -> np.ndarray:
    """NumPy checks a few values in far less time than torch, but it is no good at half precision."""
    if steps.dtype in (torch.float16, torch.bfloat16):
        steps = steps.float()
    return steps.cpu().numpy(force=True)


def shaped(dt: Steps, shape: Sequence[int], name: str = "dt") -> float | Tensor:
    """`dt` as a checked number, or as a tensor that broadcasts to `shape`, in its own dtype and on its own device."""
    if isinstance(dt, int | float):
        if not 0 <= dt < math.inf:
            raise ValueError(f"{name} must be finite and not negative; got {dt}.")
        return dt
    steps = checks.as_tensor(name, dt)
    pairs = zip(reversed(steps.shape), reversed(shape), strict=False)
    if steps.ndim > len(shape) or any(have != 1 and have != want for have, want in pairs):
        raise ValueError(
            f"{name} must be a number or broadcast to {tuple(shape)}, one length for each step of u; got shape "
            f"{tuple(steps.shape)}. It holds step lengths, not time stamps: for one length per run, pass dt[..., None]."
        )
    return steps


def _expanded(steps: float | Tensor, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    if isinstance(steps, Tensor):
        return devices.to(steps, device, dtype).expand(shape)
    return torch.full((), steps, dtype=dtype, device=device).expand(shape)


def broadcast(dt: Steps, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """`dt` as a tensor of this shape. The values of an array are not looked at."""
    return _expanded(shaped(dt, shape), shape, dtype, device)


def recorded(dt: Steps, shape: Sequence[int], device: torch.device, name: str = "dt") -> Tensor:
    """The step lengths (..., L) of data: in float64, with no gradient, and with every entry checked."""
    given = shaped(dt, shape, name)
    steps = _expanded(given, shape, torch.float64, device).detach()
    if isinstance(given, Tensor):
        rule = "step lengths must be finite and not negative."
        checks.require_entries(name, steps, lambda h: h.isfinite() & (h >= 0), rule)
        _refuse_stamps(name, _on_host(given))
    return steps


def without_padding(u: Tensor, steps: Tensor) -> Tensor:
    """u (..., L, m), with zero for each NaN or infinity under a step (..., L) of length zero.

    Zero times NaN would spoil the state. Finite values stay, since the gradient in the step's length depends on them.
    """
    if u.device.type == "cpu" and checks.is_readable(u) and math.isfinite(u.detach().sum()):
        return u
    return u.masked_fill((steps == 0).unsqueeze(-1) & ~u.isfinite(), 0)


def of_a_call(u: Tensor, dt: Steps, may_wait: bool = False) -> tuple[Tensor, Tensor]:
    """u (..., L, m) without its padding, and the step lengths (..., L) in its dtype and on its device.

    Time stamps and negative steps are refused. But compiled code cannot look at the values, and looking at those on a
    GPU makes the host wait, which is done only if it `may_wait`. A negative step that is not seen becomes NaN.
    """
    given = shaped(dt, u.shape[:-1])
    if not isinstance(given, Tensor):
        may_pad = given == 0
    elif (given.device.type == "cpu" or may_wait) and checks.is_readable(given):
        values = _on_host(given)
        # A single step has one value, which Python reads quicker still.
        may_pad = not (values.item() > 0 if values.size == 1 else (values > 0).all())
        if may_pad and (values < 0).any():
            raise ValueError(f"dt must not be negative; got {values[values < 0][0]:g}. Are the times in order?")
        _refuse_stamps("dt", values)
    else:
        given = devices.like(given, u)
        given = given.masked_fill(given < 0, math.nan)
        may_pad = True
    steps = _expanded(given, u.shape[:-1], u.dtype, u.device)
    if may_pad:
        u = without_padding(u, steps)
    return u, steps
