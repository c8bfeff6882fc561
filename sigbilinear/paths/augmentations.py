"""Channels to add to a path, so that its signature sees more of it."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, relu

from sigbilinear import devices
from sigbilinear.arguments import checks
from sigbilinear.paths import checking


def _even_times(like: Tensor) -> Tensor:
    """From 0 to 1 along the path, (batch, length, 1). Unlike `linspace`, this leaves an exported length free."""
    counts = torch.arange(like.shape[1], dtype=torch.promote_types(like.dtype, torch.float32), device=like.device)
    return (counts / counts[-1:].clamp(min=1)).to(like.dtype).expand(like.shape[:2]).unsqueeze(-1)


def add_time(path: Tensor, times: Tensor | None = None) -> Tensor:
    """The path with time as a last channel. Without one, a signature cannot tell how fast the path is run through.

    Args:
        times: those of the points, (length,) or (batch, length). By default they run evenly from 0 to 1.
    """
    points = checking.path(path)
    if times is None:
        return torch.cat([points, _even_times(points)], dim=-1)
    stamps = checks.as_tensor("times", times)
    if stamps.shape != points.shape[1:2] and stamps.shape != points.shape[:2]:
        raise ValueError(
            f"times must have shape ({points.shape[1]},) or {tuple(points.shape[:2])}, one for each point; got "
            f"{tuple(stamps.shape)}."
        )
    channel = devices.like(stamps, points)
    if channel.dtype != stamps.dtype and checks.is_readable(stamps, channel):
        _require_kept_steps(stamps, channel)
    return torch.cat([points, channel.expand(points.shape[:2]).unsqueeze(-1)], dim=-1)


def _require_kept_steps(stamps: Tensor, rounded: Tensor) -> None:
    """Seconds since 1970, in float32, are 128 apart. A signature would see nothing else of them."""
    exact, kept = (devices.float64(part.detach()).diff().cpu() for part in (stamps, rounded))
    if (kept - exact).abs().sum() > 0.01 * exact.abs().sum():
        raise ValueError(
            f"In the path's {rounded.dtype}, the steps between these times are off by over 1%. Count them from the "
            "first one, times - times[..., :1], or give the path a wider dtype."
        )


def lead_lag(path: Tensor) -> Tensor:
    """(batch, length, C) → (batch, 2·length − 1, 2·C): the path twice, and in each step the second copy moves first.

    The area between the two copies of a channel is half its quadratic variation, which a signature otherwise lacks.
    """
    points = checking.path(path)
    doubled = torch.stack([points, points], dim=2).flatten(1, 2)
    return torch.cat([doubled[:, :-1], doubled[:, 1:]], dim=-1)


class AddTime(nn.Module):
    """`add_time` as a module."""

    def forward(self, path: Tensor, times: Tensor | None = None) -> Tensor:
        return add_time(path, times)


class LeadLag(nn.Module):
    """`lead_lag` as a module."""

    def forward(self, path: Tensor) -> Tensor:
        return lead_lag(path)


class Augment(nn.Module):
    """A small network that slides along a path, as in Bonnier et al., "Deep Signature Transforms", NeurIPS 2019.

    The result has a point for each window. Its channels are the window's last point, then time from 0 to 1, and then
    the network's outputs.

    Args:
        layer_sizes: the width of each of the network's layers. With none, only the first two kinds of channel are left.
        kernel_size: the points in a window. `stride`, `padding`, `dilation` and `bias` are those of `nn.Conv1d`.
        activation: applied between the layers.
    """

    def __init__(
        self,
        in_channels: int,
        layer_sizes: int | Sequence[int],
        kernel_size: int,
        stride: int = 1,
        padding: int = 0,
        dilation: int = 1,
        bias: bool = True,
        activation: Callable[[Tensor], Tensor] = relu,
        include_original: bool = True,
        include_time: bool = True,
    ) -> None:
        super().__init__()
        sizes = [layer_sizes] if isinstance(layer_sizes, int) else layer_sizes
        self.in_channels = checks.whole_number("in_channels", in_channels)
        self.layer_sizes = tuple(checks.whole_number("layer_sizes", size) for size in sizes)
        self.kernel_size = checks.whole_number("kernel_size", kernel_size)
        self.stride = checks.whole_number("stride", stride)
        self.padding = checks.whole_number("padding", padding, least=0)
        self.dilation = checks.whole_number("dilation", dilation)
        self.activation = activation
        self.include_original = bool(include_original)
        self.include_time = bool(include_time)
        if not (self.layer_sizes or include_original or include_time):
            raise ValueError(
                "With no layers, no original and no time, Augment would give no channel. Keep one of them."
            )
        self.convs = nn.ModuleList()
        for before, after in pairwise((self.in_channels, *self.layer_sizes)):
            window = (1, 1, 0, 1) if self.convs else (self.kernel_size, self.stride, self.padding, self.dilation)
            self.convs.append(nn.Conv1d(before, after, *window, bias=bias))

    def forward(self, x: Tensor) -> Tensor:
        x, reach = checking.path(x), self.dilation * (self.kernel_size - 1)
        if x.shape[2] != self.in_channels or x.shape[1] + 2 * self.padding <= reach:
            raise ValueError(
                f"The path must have shape (batch, length, {self.in_channels}), and a length of at least "
                f"{max(1, reach + 1 - 2 * self.padding)} to fill a window; got {tuple(x.shape)}."
            )
        last_points = (pad(x, (0, 0, self.padding, self.padding)) if self.padding else x)[:, reach :: self.stride]
        channels = [last_points] if self.include_original else []
        if self.include_time:
            channels.append(_even_times(last_points))
        if self.convs:
            hidden = x.transpose(1, 2)
            for k, conv in enumerate(self.convs):
                hidden = conv(self.activation(hidden) if k else hidden)
            channels.append(hidden.transpose(1, 2))
        return torch.cat(channels, dim=-1)

    def extra_repr(self) -> str:
        return f"include_original={self.include_original}, include_time={self.include_time}"
