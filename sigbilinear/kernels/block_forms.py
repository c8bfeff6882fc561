"""The two forms of a `BilinearRNN`'s blocks: the shapes of their parameters, their first values, and their meaning.

A block's `rate` is 2 over its memory in steps, before training.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardtanh, pad

from sigbilinear.kernels import cayley

# Stored parameters get their meaning from the numbers in this file, first values apart, so a change needs a migration.
DAMPING_GAIN = 3.0  # so that Adam can take the damping through orders of magnitude in some hundreds of steps


@dataclass(frozen=True)
class Form:
    """`count` blocks of `size` states, with so many inputs each."""

    count: int
    size: int
    inputs: int
    bias: bool

    def shapes(self, features: int, gated: bool) -> dict[str, tuple[int, ...]]:
        """Of the tensors in a state dict, for a layer's input of so many features."""
        shapes: dict[str, tuple[int, ...]] = {}
        for name, rows in [("projection", self.count * self.inputs), ("gate", self.count)][: 1 + gated]:
            shapes |= {f"{name}.weight": (rows, features)} | ({f"{name}.bias": (rows,)} if self.bias else {})
        own = {"skew": (self.inputs + 1, self.size * (self.size - 1) // 2), **self._own_shapes(), "rate": ()}
        return shapes | {name: (self.count, *shape) for name, shape in own.items()}

    def _own_shapes(self) -> dict[str, tuple[int, ...]]:
        raise NotImplementedError


class Exact(Form):
    """h' = (S_0 − D) h + b_0 + Σ v_i (S_i h + b_i), with v = W x + c, solved exactly.

    With a gate, v is clipped and each block's step is 2 σ(g·x + e) times as long as the one given. The terms without an
    input are scaled by the rate r and those with one by √r, so that white noise moves every block equally far.
    """

    operator, usual_inputs, usual_memory = "blocks", 4, (2.0, 600.0)
    crowding = 1  # the memories' logarithms are evenly spaced
    OSCILLATION, COUPLING, DAMPING, DRIVE = 0.8, 0.4, 0.5, 0.7

    def _own_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"log_damping": (self.size,), "drive": (self.bias + self.inputs, self.size)}

    def initialise(self, skew: Tensor, drive: Tensor) -> float:
        """Fill these, and give the spread of the linear functions of a standardised input."""
        skew.normal_(std=(2 * self.size) ** -0.5)  # so that blocks of any size turn equally fast
        drive.normal_(std=0.5)
        drive[:, : -self.inputs].zero_()  # a sharded tensor takes no assignment of a number
        return 1.0

    def systems(self, skew: Tensor, log_damping: Tensor, drive: Tensor, rate: Tensor) -> tuple[Tensor, ...]:
        """The operator's weights."""
        rate = rate.view(-1, 1, 1)
        of_inputs = rate.sqrt().expand(-1, self.inputs, 1)
        return (
            skew * torch.cat([self.OSCILLATION * rate, self.COUPLING * of_inputs], dim=1),
            cayley.LEAST_DAMPING + self.DAMPING * rate[:, 0] * (DAMPING_GAIN * log_damping).exp(),
            pad(drive, (0, 0, int(not self.bias), 0)) * (self.DRIVE * torch.cat([rate, of_inputs], dim=1)),
        )

    def gated(self, v: Tensor, gate: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        """The operator's inputs, and the factors of the blocks' step lengths."""
        return hardtanh(v, -cayley.INPUT_LIMIT, cayley.INPUT_LIMIT), 2 * gate.sigmoid()


class WithFeedback(Form):
    """The blocks of `kernels.cayley`. `log_damping` holds log d_0 and then the other d_i; `drive` the b_i and then R.

    b_i also has a fixed 1 at state i, so that a layer whose weights were all set to zero still learns.
    The step length and the damping each take a factor √r: a slow block turns slowly, and forgets more slowly still.
    As training lowers a state's damping, its targets grow, so that white noise goes on moving it equally far.
    """

    operator, usual_inputs, usual_memory = "cayley_blocks", 8, (1.0, 200.0)
    crowding = 5  # most blocks start quick, as text and plants want them, and the last few keep a long memory
    COUPLING, DAMPING, DRIVE = 0.4, 0.5, 1.5
    READING_LIMIT = 0.4  # of R's entries: with more, long training can make the feedback chaotic
    GATE_LIMIT, LOG_DAMPING_LIMIT = 16.0, 4.0  # so that no product overflows

    def _own_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"log_damping": (1 + self.inputs, self.size), "drive": (self.bias + 2 * self.inputs, self.size)}

    def initialise(self, skew: Tensor, drive: Tensor) -> float:
        """A new block is close to a linear filter."""
        skew[:, 0].normal_(std=self.size**-0.5)
        skew[:, 1:].normal_(std=0.15 * self.size**-0.5)
        drive.zero_()
        drive[:, -2 * self.inputs : -self.inputs].normal_(std=0.1)
        return 0.5

    def systems(self, skew: Tensor, log_damping: Tensor, drive: Tensor, rate: Tensor) -> tuple[Tensor, ...]:
        m, limit = self.inputs, self.LOG_DAMPING_LIMIT
        (log_at_rest, selection), (b, R) = log_damping.split([1, m], dim=1), drive.split([self.bias + m, m], dim=1)
        growth = (-DAMPING_GAIN / 2 * hardtanh(log_at_rest, -limit, limit)).exp()
        own = torch.eye(m + 1, self.size + 1, dtype=drive.dtype, device=drive.device)[:, 1:]
        return (
            skew * pad(skew.new_ones(1, 1), (0, 0, 0, m), value=self.COUPLING),
            torch.cat([self.DAMPING * rate.sqrt().view(-1, 1, 1) * growth**-2, selection], dim=1),
            growth * own.add(b if self.bias else pad(b, (0, 0, 1, 0)), alpha=self.DRIVE),
            R / R.abs().mul(1 / self.READING_LIMIT).add(1),
        )

    def gated(self, v: Tensor, gate: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        return v, rate.sqrt() * cayley.positive(hardtanh(gate, -self.GATE_LIMIT, self.GATE_LIMIT) / 2)


class Weights(NamedTuple):
    """The tensors of blocks with feedback, for a kernel that takes the whole layer."""

    skew: Tensor
    log_damping: Tensor
    drive: Tensor
    rate: Tensor
    projection_weight: Tensor
    gate_weight: Tensor
    projection_bias: Tensor | None
    gate_bias: Tensor | None


class Inputs(NamedTuple):
    """The other tensors that such a kernel takes, all of one dtype. Each has its steps first, and then its runs."""

    x: Tensor
    hx: Tensor | None
    steps: Tensor | None  # their lengths
    reset: Tensor | None  # 1 for a mark, and otherwise 0


class Sizes(NamedTuple):
    """Of a call of such a kernel. So many `blocks` of `size` states, with so many `inputs` each, cover the `width`."""

    length: int
    runs: int
    features: int
    width: int
    blocks: int
    size: int
    inputs: int
