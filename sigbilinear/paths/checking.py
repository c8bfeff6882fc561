"""The checks of paths, base points and signatures."""

import math
from typing import Any

import torch
from torch import Tensor

from sigbilinear.arguments import checks
from sigbilinear.kernels import logarithm

BACKENDS = "auto", "torch"
_DEEPEST = 256
_COUNTLESS_BITS = 100
_WORKING_BYTES = 256  # for each word: a vector of its values, one of its gradient, and its rows in the kernels' tables


def word_count(channels: int, depth: int) -> int:
    """The size of a signature. A depth at which even this number would take long is refused."""
    if depth > _DEEPEST:
        raise ValueError(f"depth must be at most {_DEEPEST}; got {depth}.")
    return logarithm.word_count(channels, depth)


def require_room(channels: int, depth: int, signatures: int, like: Tensor | None = None) -> None:
    """Refuse so many signatures, in the dtype and on the device of `like`, if they cannot fit in memory."""
    words = word_count(channels, depth)
    if torch.compiler.is_compiling():  # where a look at the batch's size would fix it
        signatures = 0
    size = words * (_WORKING_BYTES + (0 if like is None else signatures * like.itemsize))
    if size >= checks.ALWAYS_FITS:
        count = f"{words:,}" if words.bit_length() < _COUNTLESS_BITS else f"about 1e{math.log10(words):.0f}"
        what = f"{max(signatures, 1):,} × {count} words, of {channels} channels at depth {depth},"
        advice = "Lower the depth, or use fewer channels or paths. A path is (batch, length, channels), in that order."
        checks.require_memory(size, what, advice, None if like is None else like.device)


def floating(name: str, value: Any) -> Tensor:
    values = value if type(value) is Tensor else checks.as_tensor(name, value)
    if not values.is_floating_point():
        raise ValueError(f"{name} must hold floating-point numbers; got {values.dtype}. Convert it with .float().")
    return values


def path(value: Any) -> Tensor:
    points = floating("path", value)
    if points.ndim != 3 or points.shape[2] == 0:
        advice = " For one path, pass path[None]; for one channel, path[..., None]." if points.ndim == 2 else ""
        raise ValueError(
            f"path must have shape (batch, length, channels), with at least one channel; got {tuple(points.shape)}."
            + advice
        )
    return points


def beside(name: str, value: Any, shape: tuple[int, ...], axes: str, like: Tensor) -> Tensor:
    """A tensor of this shape, whose `axes` the message names, on the device and in the dtype of `like`."""
    values = floating(name, value)
    if values.shape != shape:
        raise ValueError(f"{name} must have shape {tuple(shape)}, which is {axes}; got {tuple(values.shape)}.")
    if values.device != like.device:
        raise ValueError(f"{name} is on {values.device} and the path is on {like.device}; move one with .to(device).")
    return values.to(like.dtype)


def with_basepoint(points: Tensor, basepoint: Any) -> Tensor:
    """The whole path, which has at least two points."""
    if basepoint is True:
        points = torch.nn.functional.pad(points, (0, 0, 1, 0))
    elif basepoint is not False:
        if basepoint is None or isinstance(basepoint, int | float):
            raise TypeError(f"basepoint must be True, False or a tensor (batch, channels); got {basepoint!r}.")
        first = beside("basepoint", basepoint, (points.shape[0], points.shape[2]), "(batch, channels)", points)
        points = torch.cat([first.unsqueeze(1), points], dim=1)
    if points.shape[1] < 2:
        raise ValueError(
            f"A path needs at least two points, counting a basepoint; got {points.shape[1]}. Its shape must be "
            "(batch, length, channels), in that order."
        )
    return points


def signatures(name: str, value: Any, channels: int, depth: int, scalar_term: bool, stream: bool = False) -> Tensor:
    """Signatures (batch, words), or with `stream` (batch, length, words), without their constant."""
    values, size = floating(name, value), word_count(channels, depth) + bool(scalar_term)
    if values.ndim != 2 + bool(stream) or values.shape[-1] != size:
        axes = "batch, length" if stream else "batch"
        raise ValueError(
            f"{name} must have shape ({axes}, {size}) for {channels} channels at depth {depth}, with "
            f"scalar_term={bool(scalar_term)}; got {tuple(values.shape)}."
        )
    return values[..., 1:] if scalar_term else values
