"""Measuring reduced systems against their model, by running both on the same inputs."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sigbilinear import devices
from sigbilinear.arguments import runs
from sigbilinear.estimation.domain import Domain
from sigbilinear.layers.fitted import ESCAPE, widened
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.reduction import arguments, routes
from sigbilinear.reduction.arguments import Model
from sigbilinear.reduction.low_rank.system import SparseRealisation
from sigbilinear.reduction.realisation import full_realisation

_RUNS_AT_ONCE = 256
_ROUNDING = 1e-9  # an output whose spread is below this share of its size is a constant
_FAR = 1.0  # widths outside an output's training range, where the model says nothing that is worth keeping


class ModelOverflowError(ValueError):
    """The model's own outputs are not finite."""


def _outputs(module: Model, block: runs.Batch) -> Tensor:
    """In float64. They are computed in the module's own precision, without the checks of its domain."""
    own = arguments.own_tensor(module)
    u, dt = (
        devices.to(part, own.device, torch.promote_types(own.dtype, torch.float32)) for part in (block.u, block.dt)
    )
    start = module._start(u).expand(len(u), -1)
    return devices.float64(module._advance(u, dt, start, module._readout().to(u.dtype))[0].detach())


def with_outputs(model: Model, batches: list[runs.Batch]) -> list[runs.Batch]:
    """The inputs in float64 blocks, with the model's outputs as y."""
    device = devices.for_float64(arguments.own_tensor(model).device)
    blocks = [runs.padded(group, device) for group in runs.compact_groups(batches, _RUNS_AT_ONCE)]
    stiff = routes.for_runs(full_realisation(model), batches, False) if isinstance(model, BilinearSystem) else None
    if isinstance(stiff, SparseRealisation):
        return [replace(block, y=stiff.run(block.u, block.dt, stiff.s0, stiff.C)[0]) for block in blocks]
    return [replace(block, y=_outputs(model, block)) for block in blocks]


def while_within(domain: Domain, blocks: list[runs.Batch]) -> list[runs.Batch]:
    """Each run up to where the model goes far from its training data, as a drawn input can make it do."""
    if not domain.output_range:
        return blocks
    kept = []
    for block in blocks:
        low, high = block.y.new_tensor(widened(domain.output_range, _FAR)).T
        has_left = (~((low <= block.y) & (block.y <= high)).all(dim=-1)).cumsum(dim=1) > 0
        kept.append(runs.Batch(block.u, block.y.masked_fill(has_left.unsqueeze(-1), 0), block.dt * ~has_left))
    # A model that is never near its data, as one is after too little training, can only be compared as it is.
    return kept if any(block.dt.any() for block in kept) else blocks


@dataclass(frozen=True)
class Distance:
    """How far a system is from the model.

    Attributes:
        errors: each output's RMS error, in its own units.
        relative: the largest of them, over the output's spread.
        escapes: whether an output went far outside all that the model gave.
    """

    errors: Tensor
    relative: float
    escapes: bool


@dataclass(frozen=True)
class Trial:
    """Runs of a model. For each output, its `spreads` and `widths` on them, and the `sizes` that errors count in."""

    blocks: list[runs.Batch]
    spreads: Tensor
    widths: Tensor
    sizes: Tensor

    @classmethod
    def of(cls, blocks: list[runs.Batch], sizes: Tensor | None) -> "Trial":
        """From what `with_outputs` gave. Without `sizes` (outputs,), each output counts against its own spread."""
        y = torch.cat([block.y[block.dt > 0] for block in blocks])
        if not y.isfinite().all():
            raise ModelOverflowError(
                "The model itself overflows on the inputs in data or check, so nothing can be measured against it."
            )
        dt = torch.cat([block.dt[block.dt > 0] for block in blocks])
        mean = dt @ y / dt.sum()
        spreads = (dt @ (y - mean).square() / dt.sum()).sqrt()
        spreads = spreads.where(spreads > _ROUNDING * mean.abs(), mean.abs())
        widths = torch.maximum(y.amax(dim=0) - y.amin(dim=0), spreads)
        return cls(blocks, spreads, widths, relative_sizes(spreads) if sizes is None else sizes)

    def distance(self, small: BilinearSystem) -> Distance:
        squares, peaks = torch.zeros_like(self.spreads), torch.zeros_like(self.spreads)
        for block in self.blocks:
            misses = (_outputs(small, block) - block.y)[block.dt > 0].abs().nan_to_num(math.inf, math.inf)
            squares += block.dt[block.dt > 0] @ misses.square()
            peaks = torch.cat([misses, peaks.unsqueeze(0)]).amax(dim=0)
        errors = (squares / sum(block.dt.sum() for block in self.blocks)).sqrt()
        relative = float((errors / self.sizes).max()) / (float((self.spreads / self.sizes).max()) or 1.0)
        return Distance(errors, relative, bool((peaks > ESCAPE * self.widths)[self.widths > 0].any()))


def relative_sizes(spreads: Tensor) -> Tensor:
    """Each spread as a share of the largest, so that a single output keeps its units. A constant output has 1."""
    return torch.where(spreads > 0, spreads / spreads.max(), 1.0)
